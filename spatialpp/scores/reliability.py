"""Reliability curves: what was observed, given what was forecast, with a bootstrap band."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from spatialpp.errors import OptionError, check_count, check_level, counted, warn
from spatialpp.fields.streams import Seed, integer_seed
from spatialpp.scores.comparison import FEWEST_DAYS, block_for, widened_tail
from spatialpp.scores.decomposition import Bins, Groups
from spatialpp.scores.labelled import Values
from spatialpp.scores.pooled import Pairs, day_numbers, event_pairs, quantile_pairs


def reliability_curve(
    observation: Values,
    probability: Values,
    *,
    threshold: Values = None,
    above: bool = False,
    bins: Bins = None,
    weights: Values = None,
    confidence: float = 0.9,
    resamples: int = 200,
    times: Values = None,
    block: int | None = None,
    seed: Seed = 0,
) -> xr.Dataset:
    """Return how often an event happened, against its forecast probability.

    Parameters
    ----------
    threshold, above, bins
        As in `brier_decomposition`.
    confidence, resamples
        The confidence of the band at each point, and the number of resamples. 0 gives no band.
    times, block
        Whole days are resampled, in circular runs of `block` days, whose length by default follows
        from the autocorrelation. `times` holds the time or day number of each case, and defaults
        to the coordinate `time`. Without either, the cases count as independent.

    Returns
    -------
    xarray.Dataset
        `forecast`, `observed`, `lower` and `upper` along `point`. `count` is the weight of the
        cases in a bin, or without bins, of those above the previous point and up to this one.
    """
    days = day_numbers(times, observation, probability)
    pairs = event_pairs(observation, probability, threshold, above, weights, days)
    return _curve(Groups(pairs, bins), confidence, resamples, block, seed)


def quantile_reliability_curve(
    observation: Values,
    quantile: Values,
    *,
    level: float,
    bins: Bins = None,
    weights: Values = None,
    confidence: float = 0.9,
    resamples: int = 200,
    times: Values = None,
    block: int | None = None,
    seed: Seed = 0,
) -> xr.Dataset:
    """Return the quantile of the observations against the forecast one, as `reliability_curve`."""
    days = day_numbers(times, observation, quantile)
    pairs = quantile_pairs(observation, quantile, level, weights, days)
    curve = _curve(Groups(pairs, bins), confidence, resamples, block, seed)
    units = getattr(observation, "attrs", {}).get("units")
    return curve.assign_attrs(level=pairs.level, **({"units": units} if units else {}))


def _curve(
    groups: Groups, confidence: float, resamples: int, block: int | None, seed: Seed
) -> xr.Dataset:
    check_level("confidence", confidence)
    check_count("resamples", resamples, least=20 if resamples else 0)
    pairs, generator = groups.pairs, np.random.default_rng(integer_seed(seed))
    forecast, observed = groups.forecast(pairs.weights), groups.observed(pairs.weights)
    running = np.cumsum(groups.totals(pairs.weights))
    shown = np.arange(len(forecast)) if groups.binned else _points(forecast, observed, running)
    limits = np.full((2, len(shown)), np.nan)
    days = np.unique(pairs.days, return_inverse=True)[1] if pairs.days is not None else None
    draws = len(pairs.weights) if days is None else int(days.max()) + 1
    if resamples and draws < FEWEST_DAYS:
        warn(
            f"The curve has no band, which needs {FEWEST_DAYS} days, because the cases cover "
            f"{counted(draws, 'day')}. Score a longer period, or pass resamples=0."
        )
    elif resamples:
        if days is None:
            if block is not None:
                raise OptionError("block= needs the day of each case. Give them as times=.")
            days, block = _in_a_fixed_order(pairs), 1
        block = block_for(_daily_residuals(pairs, days, observed.repeat(groups.sizes)), block)
        curves = np.array(
            [
                _curve_at(shown, groups, forecast, groups.observed(pairs.weights * drawn[days]))
                for drawn in _times_drawn(draws, block, resamples, generator)
            ]
        )
        tail, seen = widened_tail(confidence, draws / block), ~np.isnan(curves).all(axis=0)
        limits[:, seen] = np.nanquantile(curves[:, seen], [tail, 1 - tail], axis=0)
        if groups.binned:
            _mend_extreme_bins(limits, groups, observed, tail)
    columns = {
        "forecast": forecast[shown],
        "observed": observed[shown],
        "count": np.diff(running[shown], prepend=0),
        "lower": limits[0],
        "upper": limits[1],
    }
    return xr.Dataset(
        {name: ("point", values) for name, values in columns.items()},
        attrs={"confidence": confidence, "binned": int(groups.binned)},
    )


def _mend_extreme_bins(
    limits: np.ndarray, groups: Groups, observed: np.ndarray, tail: float
) -> None:
    """Mend the limits that resamples cannot reach, as they hold only what a bin has seen."""
    level, (lower, upper) = groups.pairs.level, limits
    if level is None:  # Clopper and Pearson's limit, where all outcomes are the same
        share = tail ** (1 / groups.sizes)
        upper[observed == 0], lower[observed == 1] = 1 - share[observed == 0], share[observed == 1]
    else:  # all cases may well lie on one side of the true quantile
        upper[level**groups.sizes > tail] = lower[(1 - level) ** groups.sizes > tail] = np.nan


def _points(forecast: np.ndarray, observed: np.ndarray, running: np.ndarray) -> np.ndarray:
    """Pick both sides of every step, and for the band, each hundredth of the cases and range."""
    steps, shares = np.flatnonzero(np.diff(observed)), np.linspace(0, 1, 101)
    by_cases = np.searchsorted(running, shares * running[-1])
    by_range = np.searchsorted(forecast, forecast[0] + shares * np.ptp(forecast))
    return np.unique(np.minimum(np.r_[steps, steps + 1, by_cases, by_range], len(forecast) - 1))


def _curve_at(
    shown: np.ndarray, groups: Groups, forecast: np.ndarray, fit: np.ndarray
) -> np.ndarray:
    """Read a resample's curve at the points, which an isotonic one may have to bridge."""
    if groups.binned:
        return fit
    drawn = ~np.isnan(fit)
    return np.interp(forecast[shown], forecast[drawn], fit[drawn])


def _in_a_fixed_order(pairs: Pairs) -> np.ndarray:
    """Number independent cases, so that the band does not depend on how ties were sorted."""
    return np.argsort(np.lexsort((pairs.weights, pairs.observation, pairs.forecast)))


def _daily_residuals(pairs: Pairs, days: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Sum each day's residuals from the curve. Their autocorrelation sets the block length."""
    y = pairs.observation
    residuals = y - fitted if pairs.level is None else (pairs.level - (y < fitted)) * (y != fitted)
    return np.bincount(days, residuals * pairs.weights)


def _times_drawn(
    days: int, block: int, resamples: int, generator: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield how often each day is in a resample."""
    for _ in range(resamples):
        starts = generator.integers(days, size=-(-days // block))
        yield np.bincount(
            (starts[:, None] + np.arange(block)).ravel()[:days] % days, minlength=days
        )
