"""Earlier runs as extra members (Hoffman and Kalnay, 1983; Wahl, 2015, section 3.2)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spatialpp.data import layout
from spatialpp.data.members import check_members, stated_groups, with_copies
from spatialpp.data.times import (
    HOUR,
    LeadTimeLike,
    show_lead_time,
    show_lead_times,
    to_lead_time,
)
from spatialpp.errors import DataError, OptionError, one_or_several
from spatialpp.limits import check_memory

_NO_LAG = np.timedelta64(0, "ns")


def time_lagged(
    data: xr.Dataset,
    lags: LeadTimeLike | Sequence[LeadTimeLike],
    *,
    lead_time: LeadTimeLike | Sequence[LeadTimeLike] | None = None,
) -> xr.Dataset:
    """Add to each run the members that earlier runs forecast for the same valid time.

    The run issued at t gets, at the lead time L, the forecasts of the run ``t - lag`` at
    ``L + lag``. No later run is ever used. Where the earlier run is absent, its members are NaN.

    Parameters
    ----------
    data
        Several runs with several lead times, at stations or on a grid. Dask arrays stay lazy.
    lags
        How much earlier each added run was issued, such as ``["3h", "6h", "9h"]``. A bare number
        counts hours. The run itself is always included.
    lead_time
        One lead time or several, to keep. By default those that every lag reaches. At another,
        the members of a lag that falls short are NaN.

    Returns
    -------
    xarray.Dataset
        The layout, by valid `time` if one lead time is left. The member "7" of the run before is
        labelled like "7-3h". Each lag is a `member_group`, or has its own copy of the stated
        groups. Observations and covariates stay those of the run itself.
    """
    earlier = _durations("lags", lags)
    if not (earlier := earlier[earlier > _NO_LAG]).size:
        raise OptionError(f"lags needs at least one that is above 0, such as '24h', not {lags!r}.")
    data = layout.check(data)
    check_members(data, "time_lagged")
    if not layout.several_lead_times(data):
        raise DataError(
            "time_lagged takes the earlier runs' forecasts from longer lead times, but the data "
            "have just one. Read them all, and choose among them here with lead_time=."
        )
    _check_runs(np.ravel(data.issue_time.values), earlier)
    selected = data.sel(lead_time=_selected_lead_times(data.lead_time.values, earlier, lead_time))
    if data.forecast.chunks is None:
        check_memory(
            2.0 * selected.forecast.nbytes * (1 + len(earlier)),
            f"An ensemble of {1 + len(earlier)} runs",
            "Choose fewer lags, keep less with lead_time=, or read the data with lazy=True.",
            DataError,
        )
    copies = [selected.forecast.variable, *(_earlier_run(data, selected, lag) for lag in earlier)]
    forecast = xr.Variable.concat(copies, "member")
    larger = with_copies(selected, forecast, *_labels(data, earlier))
    return larger if layout.several_lead_times(larger) else layout.check(larger.isel(lead_time=0))


def _durations(option: str, given: Any) -> np.ndarray:
    durations = []
    for value in one_or_several(given):
        try:
            durations.append(to_lead_time(getattr(value, "values", value)))
        except OptionError:
            why = ", since a later run is not known at issue time" if option == "lags" else ""
            raise OptionError(
                f"{option} takes durations such as '6h', not {value!r}. None is negative{why}."
            ) from None
    return np.unique(np.array(durations, "timedelta64[ns]"))


def _check_runs(issued: np.ndarray, lags: np.ndarray) -> None:
    if len(issued) < 2:
        raise DataError(
            "The data have just one run, and so no earlier one. Give time_lagged all runs, and "
            "select from its result."
        )
    for lag in lags:
        if not np.isin(issued - lag, issued).any():
            raise DataError(
                f"No run was issued {show_lead_time(lag)} before another: the data's runs are "
                f"{show_lead_times(np.unique(np.diff(np.sort(issued))))} apart. Choose lags that "
                "are the time between two runs, or add the earlier runs."
            )


def _selected_lead_times(available: np.ndarray, lags: np.ndarray, wanted: Any) -> np.ndarray:
    if wanted is None:
        selected = available[np.isin(available[:, None] + lags, available).all(axis=1)]
        if not len(selected):
            raise DataError(
                f"No lead time is reached by all of the lags {show_lead_times(lags)}: each must "
                f"add up with it to another of {show_lead_times(available)}. Choose shorter lags, "
                "or read more lead times."
            )
        return selected
    selected = _durations("lead_time", wanted)
    if not len(selected) or not np.isin(selected, available).all():
        raise DataError(
            f"lead_time={wanted!r} does not choose among the data's {show_lead_times(available)}. "
            "Correct it, or leave it out."
        )
    for lag in lags[~np.isin(selected[:, None] + lags, available).any(axis=0)]:
        raise DataError(
            f"The lag {show_lead_time(lag)} needs the lead time {show_lead_times(selected + lag)}, "
            f"but the data have {show_lead_times(available)}. Choose a shorter lag or lead time."
        )
    return selected


def _earlier_run(data: xr.Dataset, selected: xr.Dataset, lag: np.timedelta64) -> xr.Variable:
    """Return what the run `lag` before each of `selected` forecast for the same valid times."""
    runs = pd.Index(data.issue_time.values).get_indexer(selected.issue_time.values - lag)
    steps = pd.Index(data.lead_time.values).get_indexer(selected.lead_time.values + lag)
    exists = xr.Variable("issue_time", runs >= 0) & xr.Variable("lead_time", steps >= 0)
    # An absent run is read from the run itself, and then masked, so no other chunk is touched.
    runs = np.where(runs >= 0, runs, np.arange(len(runs)))
    return data.forecast.variable.isel(lead_time=steps).isel(issue_time=runs).where(exists)


def _labels(data: xr.Dataset, lags: np.ndarray) -> tuple[list[str], list[str]]:
    """Return the labels and the groups of the members of all lags."""
    members, stated = data.member.values.tolist(), stated_groups(data)
    labels, groups = [], []
    for lag in (_NO_LAG, *lags):
        hours = f"{lag / HOUR:g}h"
        labels += [f"{member}-{hours}" if lag else member for member in members]
        if any(stated):  # a member without a group gets none
            groups += [f"{group}, lag {hours}" if group else "" for group in stated]
        else:
            groups += [f"lag {hours}"] * len(members)
    if len(set(labels)) < len(labels):
        raise DataError(
            "The data already have members of these lags. Give time_lagged the original runs, "
            "and all lags at once."
        )
    return labels, groups
