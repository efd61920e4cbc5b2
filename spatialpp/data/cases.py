"""Labelled data as flat arrays. A case is one station at one valid time."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from spatialpp import distances
from spatialpp.data import layout
from spatialpp.data.members import statistic
from spatialpp.data.times import ASSUMED_LEAD_TIME


@dataclass(frozen=True, eq=False)
class Cases:
    """The cases that have a forecast, and for training an observation too.

    Attributes
    ----------
    data
        The Dataset behind them, with a time and a station dimension.
    time_index, station_index
        Where each case lies in `data`.
    members
        The ensemble (case, member), with NaN for a missing member. None if there is none.
    offsets
        How far each member usually lies from the ensemble mean, for filling in missing ones.
    """

    data: xr.Dataset
    time_index: np.ndarray
    station_index: np.ndarray
    members: np.ndarray | None
    offsets: np.ndarray | None

    @classmethod
    def gather(cls, data: xr.Dataset, offsets: np.ndarray | None = None) -> "Cases":
        """Collect the cases of checked data. Each variable of the layout must be present in them.

        The offsets are estimated from these cases unless they are given.
        """
        data = layout.expanded(data)
        usable = np.ones((data.sizes["time"], data.sizes["station"]), dtype=bool)
        members = None
        if "forecast" in data.variables:
            members = layout.values_of(data, "forecast")
            usable &= _row_sums(np.isnan(members)) < members.shape[-1]
        for name in ["observation", *(["forecast_mean", "forecast_sd"] if members is None else [])]:
            if name in data.variables:
                usable &= ~np.isnan(layout.values_of(data, name))
        if members is not None:
            members = members.reshape(usable.size, -1).compress(usable.ravel(), axis=0)
            offsets = _offsets(members) if offsets is None else offsets
        time_index, station_index = np.nonzero(usable)
        return cls(data, time_index, station_index, members, offsets)

    def __len__(self) -> int:
        return len(self.time_index)

    def take(self, index: np.ndarray) -> "Cases":
        """Select cases by number or by mask."""
        return replace(
            self,
            time_index=self.time_index[index],
            station_index=self.station_index[index],
            members=None if self.members is None else self.members[index],
        )

    def column(self, name: str) -> np.ndarray:
        """Return the value of a (time, station) variable in each case."""
        values = self.data.variables[name].transpose("time", "station").values
        return values[self.time_index, self.station_index].astype(float, copy=False)

    def table(self, values: np.ndarray, fill: float = np.nan) -> np.ndarray:
        """Lay out values (case, ...) as (time, station, ...), with `fill` in the gaps."""
        shape = (self.data.sizes["time"], self.data.sizes["station"], *values.shape[1:])
        table = np.full(shape, fill, dtype=np.result_type(values, fill))
        table[self.time_index, self.station_index] = values
        return table

    def rows_in(self, stations: xr.DataArray) -> np.ndarray:
        """Find each case's station among labels that a fit has kept, or -1 if it is new."""
        rows = pd.Index(stations.values).get_indexer(self.station_labels)
        return rows[self.station_index]

    def local(self, parameters: xr.Dataset, name: str) -> np.ndarray:
        """Return each case's `local_<name>`, or the regional `name` if its station has none."""
        values = [parameters[f"local_{name}"].values, parameters[name].values[None]]
        return np.concatenate(values)[self.rows_in(parameters.station)]

    def positions(self) -> distances.Positions:
        """Return the position of every station in `data`. Each that has a case must have one."""
        needed = np.bincount(self.station_index, minlength=self.data.sizes["station"]) > 0
        return distances.positions(self.data, needed)

    @property
    def lead_time(self) -> np.timedelta64:
        """The lead time, or the one that training windows assume if it is not stated."""
        stated = layout.lead_time_of(self.data)
        return ASSUMED_LEAD_TIME if stated is None else stated

    @property
    def quantity(self) -> str | None:
        """The name of the quantity, if it is stated."""
        stated = self.data.variables.get("quantity")
        return None if stated is None else str(stated.values)

    @property
    def issue_times(self) -> np.ndarray:
        """When the forecast for each time in `data` was issued."""
        return self.data.variables["time"].values - self.lead_time

    @cached_property
    def station_labels(self) -> np.ndarray:
        """The labels of all stations in `data`."""
        return self.data.variables["station"].values.astype(str)

    @cached_property
    def observation(self) -> np.ndarray:
        """The observations. Only training cases have them."""
        return self.column("observation")

    @cached_property
    def groups(self) -> np.ndarray:
        """The number of each member's exchangeable group. A member with none has its own."""
        if "member_group" not in self.data.variables:
            return np.arange(self.data.sizes["member"])
        names = np.broadcast_to(self.data.member_group.values, self.data.sizes["member"])
        keys = [k if pd.isna(name) or name == "" else str(name) for k, name in enumerate(names)]
        return pd.factorize(np.array(keys, dtype=object))[0]

    @cached_property
    def membership(self) -> np.ndarray:
        """A matrix (member, group) that is 1 where the member belongs to the group."""
        return np.eye(self.groups.max() + 1)[self.groups]

    @property
    def ensemble(self) -> np.ndarray:
        """`members`, for methods that have declared that they need them."""
        if self.members is None:
            raise TypeError("This method reads members, so it must declare Needs(members=True).")
        return self.members

    @cached_property
    def filled(self) -> np.ndarray:
        """The members with each gap filled by its group's mean, or else the adjusted mean."""
        missing = np.isnan(self.ensemble)
        if not missing.any():
            return self.ensemble
        rows = np.flatnonzero(missing.any(axis=1))
        members, present = self.ensemble[rows], ~missing[rows]
        peers = (present @ self.membership)[:, self.groups]
        totals = (np.nan_to_num(members) @ self.membership)[:, self.groups]
        adjusted = np.nanmean(members - self.offsets, axis=1, keepdims=True) + self.offsets
        guess = np.where(peers > 0, totals / np.maximum(peers, 1), adjusted)
        filled = self.ensemble.copy()
        filled[rows] = np.where(present, members, guess)
        return filled

    @cached_property
    def mean(self) -> np.ndarray:
        """The ensemble mean."""
        if self.members is None:
            return self.column("forecast_mean")
        return _row_sums(self.filled) / self.filled.shape[1]

    @cached_property
    def variance(self) -> np.ndarray:
        """The variance of the M members present, with the divisor M - 1. Of one member it is 0."""
        if self.members is None:
            known = "forecast_sd" in self.data.variables
            return self.column("forecast_sd") ** 2 if known else np.zeros(len(self))
        deviations = self.filled - self.mean[:, None]
        squares = np.einsum("cm,cm->c", deviations, deviations)
        # Identical members must give exactly 0, and not the rounding error of their mean.
        squares[squares < 1e-26 * self.mean**2] = 0
        variance = squares / max(self.filled.shape[1] - 1, 1)
        if self.filled is not self.members:  # means that fill gaps would narrow the ensemble
            gappy = np.isnan(self.members).any(axis=1)
            variance[gappy] = statistic("sd", np.nan, self.members[gappy]) ** 2
        return variance


def _row_sums(values: np.ndarray) -> np.ndarray:
    # Several times faster than `sum` along a short last axis.
    return values @ np.ones(values.shape[-1])


def _offsets(members: np.ndarray) -> np.ndarray:
    """Fit forecast = case effect + member offset by least squares, with offsets that sum to 0."""
    missing = np.isnan(members)
    count = members.shape[1]
    if not missing.any():
        means = np.ones(len(members)) @ members / max(len(members), 1)
        return means - means.mean()
    present = 1.0 - missing
    deviations = np.nansum(members - np.nanmean(members, axis=1, keepdims=True), axis=0)
    normal_matrix = np.diag(present.sum(axis=0)) - (present.T / _row_sums(present)) @ present
    return np.linalg.lstsq(normal_matrix, deviations, rcond=count * 1e-12)[0]
