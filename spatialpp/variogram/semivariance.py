"""The empirical variogram of errors: same-day pairs of stations, pooled in bins of distance."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from spatialpp import distances, threads
from spatialpp.errors import DataError, OptionError, check_choice, check_count, check_number
from spatialpp.kernels.pairs import add_pair_sums

Bins: TypeAlias = int | str | Sequence[float] | np.ndarray
ESTIMATORS = ("matheron", "cressie", "dowd", "genton")
_MOST_GENTON_PAIRS = 2000
RULES = ("even", "uniform", "sturges", "scott", "fd", "doane", "sqrt", "kmeans", "ward")
_KEPT_SHARE = 0.9
_CELLS = 2**14


@dataclass(frozen=True)
class ErrorFields:
    """Errors (time, station), with NaN for gaps, at the stations that have any.

    If some are only upper limits of standard normal scores, `dry` marks them.
    """

    values: np.ndarray
    positions: distances.Positions
    dry: np.ndarray | None = None

    @classmethod
    def of(
        cls, values: np.ndarray, positions: distances.Positions, dry: np.ndarray | None = None
    ) -> "ErrorFields":
        """Keep the stations that have an error on some day."""
        used = ~np.isnan(values).all(axis=0)
        dry = dry[:, used] if dry is not None and dry.any() else None
        return cls(np.ascontiguousarray(values[:, used]), positions.take(used), dry)

    @classmethod
    def from_labelled(cls, errors: xr.DataArray) -> "ErrorFields":
        """Take a DataArray with positions. Each entry of its other dimensions is one field."""
        if not isinstance(errors, xr.DataArray) or "station" not in errors.dims:
            given = getattr(errors, "dims", type(errors).__name__)
            raise DataError(
                "The errors must be a DataArray with the dimensions (time, station) and the "
                f"stations' positions, not {given}."
            )
        values = np.asarray(errors.variable.transpose(..., "station").values, dtype=float)
        values = values.reshape(-1, errors.sizes["station"])
        if np.isinf(values).any():
            raise DataError("The errors have infinite values. Replace them with NaN.")
        return cls.of(values, distances.positions(errors, ~np.isnan(values).all(axis=0)))

    def has_pairs(self) -> bool:
        """Whether two stations ever have an error on the same day."""
        return bool(((~np.isnan(self.values)).sum(axis=1) > 1).any())

    def check_pairs(self) -> None:
        """Refuse errors that say nothing about dependence."""
        if not self.has_pairs():
            raise DataError(
                "No two stations have an error on the same day, so there are no pairs to learn "
                "from. Add stations, or check that their times agree."
            )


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
        check_choice("binning rule", bins, RULES)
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
            count, squares, lengths = (sums_by_bin(errors, edges) if sums is None else sums).T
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
        edges, sums = fine_sums(errors, self.max_distance, keep_all_below=100)
        if not sums[:, 0].any():
            raise DataError(
                f"No two stations are within {self.max_distance:g} km. Raise max_distance."
            )
        if isinstance(self.bins, str):
            return edges_by_rule(errors, self.bins, self.rule_bins, edges[-1]), None
        starts = equal_count_starts(sums[:, 0], self.bins)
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


def sums_by_bin(errors: ErrorFields, edges: np.ndarray) -> np.ndarray:
    """Return (bin, 3): the number of pairs, and their summed squared differences and distances."""
    stations = errors.values.shape[1]
    axes = np.ascontiguousarray(errors.positions.points.T)
    cell_starts = np.arange(_CELLS + 1) * (edges[-1] / _CELLS * (1 - 1e-12))
    guide = np.maximum(np.searchsorted(edges, cell_starts, side="right") - 1, 0).astype(np.uint32)
    # The split depends on the data alone, so that sums round alike on any number of threads.
    parts = min(1 + stations // 256, 16)

    def part(first: int) -> np.ndarray:
        sums, rows = np.zeros((len(edges) - 1, 3)), np.arange(first, stations, parts)
        add_pair_sums(axes, errors.values, edges, guide, rows, np.empty((3, stations)), sums)
        return sums

    return np.sum(threads.run(part, parts), axis=0)


def fine_sums(
    errors: ErrorFields, max_distance: float | None, keep_all_below: int
) -> tuple[np.ndarray, np.ndarray]:
    """Sum the pairs in cells that are far narrower than any bin. Return their edges and sums.

    Without `max_distance`, the longest tenth of the pairs is left out, because few stations at
    the rim make up most of them. A network with under `keep_all_below` distances keeps them all.
    """
    points = errors.positions.points
    diameter = 2 * np.linalg.norm(points - points.mean(axis=0), axis=1).max()
    # The odd factor keeps the round distances of a regular grid off the cells' edges.
    span = max_distance or max(diameter, 1e-6) * (1 + np.pi * 1e-6)
    while True:
        edges = np.linspace(0, span, _CELLS + 1)
        sums = sums_by_bin(errors, edges)
        running = np.cumsum(sums[:, 0])
        if max_distance is not None:
            return edges, sums
        few = len(points) * (len(points) - 1) // 2 < keep_all_below
        cells = int(np.searchsorted(running, running[-1] * (1 if few else _KEPT_SHARE))) + 1
        if cells > _CELLS // 16 or few:
            return edges[: cells + 1], sums[:cells]
        span = max_distance = edges[cells]  # a few remote stations made the cells too wide


def equal_count_starts(pairs: np.ndarray, bins: int) -> np.ndarray:
    """Return the cells at which bins start, so that each holds about as many pairs."""
    occupied = np.flatnonzero(pairs)
    middles = np.cumsum(pairs[occupied]) - pairs[occupied] / 2
    bin_of_cell = (middles * bins // pairs.sum()).astype(int)
    return np.concatenate([[0], occupied[1:][np.diff(bin_of_cell) > 0]])


def edges_by_rule(errors: ErrorFields, rule: str, bins: int, max_distance: float) -> np.ndarray:
    """Return the edges that one of scikit-gstat's rules gives for the stations' distances."""
    from skgstat import binning

    lags = errors.positions.pair_distances()
    if rule in ("kmeans", "ward") and len(lags) > 3000:
        # Clustering takes memory in the square of its input. Quantiles keep the input's shape.
        lags = np.quantile(lags[lags <= max_distance], np.linspace(0, 1, 3000))
    with_count = {
        "even": binning.even_width_lags,
        "uniform": binning.uniform_count_lags,
        "kmeans": binning.kmeans,
        "ward": binning.ward,
    }
    if rule in with_count:
        distinct = len(np.unique(lags[lags <= max_distance]))
        upper, _ = with_count[rule](lags, min(bins, distinct), max_distance)
    else:
        upper, _ = binning.auto_derived_lags(lags, rule, max_distance)
    return np.unique(np.concatenate([[0.0], upper]))
