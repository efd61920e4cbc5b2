"""Calibration at one station: the PIT, ranks, and the shape of their histogram."""

import numpy as np
import xarray as xr
from scipy import optimize, special

from spatialpp.errors import DataError, check_count
from spatialpp.fields.streams import Seed, integer_seed
from spatialpp.scores.labelled import (
    Values,
    aligned,
    apply,
    check_range,
    checked_weights,
    member_dimension,
    or_equal,
)
from spatialpp.scores.summaries import average


def pit(cdf: Values, cdf_below: Values = None, *, seed: Seed = None) -> Values:
    """Return the probability integral transform, which is uniform for a calibrated forecast.

    `cdf` is P(X <= y) at the observation y. Where y may sit on an atom, such as no rain, give
    P(X < y) as `cdf_below`, and the value is drawn between the two. `Forecast.pit` does both.
    """
    generator = np.random.default_rng(integer_seed(seed))

    def formula(upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
        check_range("A probability", np.append(upper, lower), 0, 1)
        if (lower > upper).any():
            raise DataError("cdf_below is above cdf. They may be swapped.")
        return lower + generator.random(np.shape(upper - lower)) * (upper - lower)

    return apply("pit", formula, cdf, cdf if cdf_below is None else cdf_below)


def pit_variance(pit: Values, *, weights: Values = None) -> float:
    """Return the variance of PIT values. Above 1/12, the forecasts are too narrow."""
    deviations = apply("pit", np.subtract, pit, float(average(pit, weights=weights)))
    return float(average(deviations**2, weights=weights))


def rank(
    observation: Values, ensemble: Values, *, seed: Seed = None, member_dim: str | None = None
) -> Values:
    """Return the observation's rank among M members, from 1 to M + 1, with random ties.

    A case with fewer members is spread at random over the ranks that correspond to its own, so
    that missing members do not tilt the histogram.
    """
    generator = np.random.default_rng(integer_seed(seed))

    def formula(y: np.ndarray, members: np.ndarray) -> np.ndarray:
        below, ties = (members < y[..., None]).sum(axis=-1), (members == y[..., None]).sum(axis=-1)
        present = (~np.isnan(members)).sum(axis=-1)
        level = (below + generator.random(below.shape) * (ties + 1)) / (present + 1)
        return np.where(np.isnan(y) | (present == 0), np.nan, to_rank(level, members.shape[-1] + 1))

    dim = member_dimension(ensemble, member_dim)
    return apply("rank", formula, observation, ensemble, core=[[], [dim]])


def to_rank(level: np.ndarray | float, bins: int) -> np.ndarray:
    """Return the bin, from 1 to `bins`, of levels between 0 and 1."""
    return np.minimum(np.floor(level * bins) + 1, bins)


def rank_histogram(ranks: Values, members: int, *, weights: Values = None) -> Values:
    """Count ranks of any kind, among this many members, in `members` + 1 bins."""
    check_count("members", members)
    ranks, weights = aligned(ranks, or_equal(weights))
    shares = apply("weights", lambda r, w: np.where(np.isnan(r), 0.0, w), ranks, weights)
    values = np.ravel(apply("rank", lambda _, r: r + 0 * _, shares, ranks))
    check_range("A rank", values, 1, members + 1)
    bins = np.nan_to_num(values).astype(int)
    counts = np.bincount(bins, checked_weights(np.ravel(shares)), members + 2)[1:]
    if isinstance(ranks, xr.DataArray):
        return xr.DataArray(counts, {"rank": np.arange(1, members + 2)}, name="count")
    return counts


def pit_histogram(pit: Values, bins: int = 10, *, weights: Values = None) -> Values:
    """Count PIT values in bins of equal width, which are labelled as ranks."""
    check_count("bins", bins, least=2)

    def formula(values: np.ndarray) -> np.ndarray:
        check_range("A PIT value", values, 0, 1)
        return to_rank(values, bins)

    return rank_histogram(apply("pit_histogram", formula, pit), bins - 1, weights=weights)


def reliability_index(histogram: Values) -> Values:
    """Return ``sum(|share - 1 / bins|)`` for counts along `rank` or the last axis. 0 is flat."""

    def formula(counts: np.ndarray) -> np.ndarray:
        total = checked_weights(counts).sum(axis=-1, keepdims=True)
        return np.abs(counts / np.where(total > 0, total, np.nan) - 1 / counts.shape[-1]).sum(
            axis=-1
        )

    return apply("reliability_index", formula, histogram, core=[["rank"]])


def beta_score(histogram: Values) -> Values:
    """Return ``1 - sqrt(1 / (alpha * beta))`` for counts along `rank` or the last axis.

    Alpha and beta are those of a beta distribution that is fitted to a PIT or rank histogram.
    0 is flat. Below 0 the forecasts are too narrow, and above 0 too wide.
    """

    def formula(counts: np.ndarray) -> np.ndarray:
        return 1 - _beta_shapes(counts).prod(axis=-1) ** -0.5

    return apply("beta_score", formula, histogram, core=[["rank"]])


def beta_bias(histogram: Values) -> Values:
    """Return ``beta - alpha`` for counts as in `beta_score`. Above 0 the forecasts are too high."""
    return apply(
        "beta_bias", lambda c: np.diff(_beta_shapes(c))[..., 0], histogram, core=[["rank"]]
    )


def _beta_shapes(counts: np.ndarray) -> np.ndarray:
    if counts.shape[-1] < 3:
        raise DataError(
            f"A beta distribution needs a histogram of at least 3 bins, not {counts.shape[-1]}."
        )
    rows = checked_weights(counts).reshape(-1, counts.shape[-1])
    return np.reshape([_fit_beta(row) for row in rows], (*counts.shape[:-1], 2))


def _fit_beta(counts: np.ndarray) -> np.ndarray:
    """Return the alpha and beta under which the counts are most likely, or NaN if none are."""
    filled = np.flatnonzero(counts)
    if not counts[1:-1].any() or np.ptp(filled) < 2:  # the best fit is a limit: 0 or infinity
        return np.full(2, np.nan)
    if np.ptp(counts) == 0:
        return np.ones(2)
    shares = counts[filled] / counts.sum()
    low, high = filled / len(counts), (filled + 1) / len(counts)

    def loss(logs: np.ndarray) -> float:
        a, b = np.exp(logs)
        from_below = special.betainc(a, b, high) - special.betainc(a, b, low)
        from_above = special.betainc(b, a, 1 - low) - special.betainc(b, a, 1 - high)
        chances = np.where(low < a / (a + b), from_below, from_above)  # exact in either tail
        return float(-shares @ np.log(np.maximum(chances, 1e-300)))

    middles = (low + high) / 2
    mean = shares @ middles
    size = mean * (1 - mean) / (shares @ (middles - mean) ** 2) - 1
    start = np.log([mean * size, (1 - mean) * size])
    options = {"xatol": 1e-7, "initial_simplex": start + 0.2 * np.eye(3, 2)}
    return np.exp(optimize.minimize(loss, start, method="Nelder-Mead", options=options).x)
