"""The empirical variogram of errors, pooled over days."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from spatialpp.errors import DataError, OptionError, check_choice, check_count, check_number
from spatialpp.variogram import pairs
from spatialpp.variogram.pairs import ErrorFields

Bins: TypeAlias = int | str | Sequence[float] | np.ndarray
ESTIMATORS = ("matheron", "cressie", "dowd", "genton")
_MOST_GENTON_PAIRS = 2000


def empirical(
    errors: xr.DataArray,
    bins: Bins = 100,
    *,
    max_distance: float | None = None,
    estimator: str = "matheron",
    direction: float | None = None,
    tolerance: float = 22.5,
    rule_bins: int = 15,
) -> xr.Dataset:
    """Estimate the semivariance of errors by distance.

    Pairs of stations are formed within a day and pooled over days. Bins are ``[low, high)``.

    Parameters
    ----------
    errors
        A DataArray (time, station) with positions, and NaN for gaps.
    bins
        A number of bins that hold equally many pairs; or edges in km; or one of scikit-gstat's
        rules: "even", "uniform", "sturges", "scott", "fd", "doane", "sqrt", "kmeans", "ward".
    max_distance
        Where the bins end, in km, unless edges are given. By default 90% of the pairs are kept,
        or all of them if there are fewer than 100 pairs of stations.
    estimator
        "matheron" is half the mean squared difference. "cressie", "dowd" and "genton" are
        scikit-gstat's estimators, which resist gross errors.
    direction, tolerance
        Keep only the pairs within `tolerance` degrees of this bearing, clockwise from north.
    rule_bins
        The number of bins for the rules that take one: "even", "uniform", "kmeans" and "ward".

    Returns
    -------
    xarray.Dataset
        `semivariance` and `pairs` for each `bin`, with its `low` and `high` edge and `distance`
        in km. That is the midpoint for edges and rules, and the mean distance of the pairs for
        equal counts, whose bins can be very wide. An empty bin is NaN.
    """
    options = Binning(check_bins(bins), max_distance, estimator, direction, tolerance, rule_bins)
    return options.apply(ErrorFields.from_labelled(errors))


def check_bins(bins: Any) -> int | str | tuple[float, ...]:
    """Check a `bins` option, and make it immutable."""
    if isinstance(bins, str):
        check_choice("binning rule", bins, pairs.RULES)
        return bins
    if isinstance(bins, numbers.Number):
        check_count("bins", bins)
        return int(bins)  # type: ignore[call-overload]
    try:
        edges = np.array(bins, dtype=float)
    except (TypeError, ValueError):
        edges = np.array([])
    rising = edges.ndim == 1 and len(edges) > 1 and (np.diff(edges) > 0).all()
    if not (rising and edges[0] >= 0 and np.isfinite(edges[-1])):
        raise OptionError(f"Bin edges must be two or more rising distances in km, not {bins!r}.")
    return tuple(edges.tolist())


@dataclass(frozen=True)
class Binning:
    """The options of `empirical`."""

    bins: int | str | tuple[float, ...] = 100
    max_distance: float | None = None
    estimator: str = "matheron"
    direction: float | None = None
    tolerance: float = 22.5
    rule_bins: int = 15

    def __post_init__(self) -> None:
        check_choice("estimator", self.estimator, ESTIMATORS)
        check_number("tolerance", self.tolerance, above=0)
        check_count("rule_bins", self.rule_bins)
        if self.direction is not None:
            check_number("direction", self.direction, least=-360)
        if self.max_distance is not None:
            check_number("max_distance", self.max_distance, above=0)
            if isinstance(self.bins, tuple):
                raise OptionError("Bin edges already say where the bins end. Drop max_distance.")

    def apply(self, errors: ErrorFields) -> xr.Dataset:
        """Compute the empirical variogram."""
        errors.check_pairs()
        edges, sums = self._edges(errors)
        if self.estimator == "matheron" and self.direction is None:
            count, squares, lengths = (pairs.sums_by_bin(errors, edges) if sums is None else sums).T
            semivariance = squares / np.where(count > 0, 2 * count, np.nan)
        else:
            count, semivariance, lengths = self._from_differences(errors, edges)
        distance = (edges[:-1] + edges[1:]) / 2
        if isinstance(self.bins, int):
            distance = np.where(count > 0, lengths / np.maximum(count, 1), distance)
        km = {"units": "km"}
        return xr.Dataset(
            {"semivariance": ("bin", semivariance), "pairs": ("bin", count.astype(np.int64))},
            {
                "distance": ("bin", distance, km),
                "low": ("bin", edges[:-1], km),
                "high": ("bin", edges[1:], km),
            },
            {"estimator": self.estimator},
        )

    def _edges(self, errors: ErrorFields) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the edges, and the bins' sums if finding the edges gave them for free."""
        if isinstance(self.bins, tuple):
            return np.array(self.bins), None
        edges, sums = pairs.fine_sums(errors, self.max_distance, keep_all_below=100)
        if not sums[:, 0].any():
            raise DataError(
                f"No two stations are within {self.max_distance:g} km. Raise max_distance."
            )
        if isinstance(self.bins, str):
            return pairs.edges_by_rule(errors, self.bins, self.rule_bins, edges[-1]), None
        starts = pairs.equal_count_starts(sums[:, 0], self.bins)
        return edges[[*starts, -1]], np.add.reduceat(sums, starts)

    def _from_differences(self, errors: ErrorFields, edges: np.ndarray) -> np.ndarray:
        """Hand each bin's differences to the estimator. Return pairs, semivariance and lengths."""
        i, j = np.triu_indices(len(errors.positions), 1)
        distance = errors.positions.pair_distances()
        bin_of_pair = np.searchsorted(edges, distance, side="right") - 1
        if self.direction is not None:
            bearing = np.degrees(np.arctan2(*errors.positions.east_and_north(i, j)))
            off_course = np.abs((bearing - self.direction + 90) % 180 - 90) > self.tolerance + 1e-9
            bin_of_pair[off_course & (distance > 0)] = -1
        order = np.argsort(bin_of_pair, kind="stable")
        starts = np.searchsorted(bin_of_pair[order], np.arange(len(edges)))
        result = []
        for chosen in np.split(order, starts)[1:-1]:
            differences = np.abs(errors.values[:, i[chosen]] - errors.values[:, j[chosen]])
            present = ~np.isnan(differences)
            lengths = present.sum(axis=0) @ distance[chosen]
            result.append([present.sum(), self._estimate(differences[present]), lengths])
        return np.array(result).T

    def _estimate(self, differences: np.ndarray) -> float:
        if len(differences) == 0:
            return np.nan
        if self.estimator == "matheron":
            return float(np.mean(differences**2) / 2)
        if self.estimator == "genton" and len(differences) > _MOST_GENTON_PAIRS:
            raise OptionError(
                f"Genton's estimator compares all pairs of pairs. A bin has {len(differences):,} "
                f"pairs, and {_MOST_GENTON_PAIRS:,} are feasible. Use 'dowd', or more bins."
            )
        from skgstat import estimators

        return float(getattr(estimators, self.estimator)(differences))
