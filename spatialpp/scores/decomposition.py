"""The Brier score and the quantile score, split into reliability, resolution and uncertainty."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import optimize

from spatialpp.errors import DataError, OptionError, check_count, check_numbers
from spatialpp.kernels.isotonic import rising_quantiles
from spatialpp.scores.labelled import Values
from spatialpp.scores.pooled import Pairs, event_pairs, quantile_pairs

Bins: TypeAlias = int | Sequence[float] | np.ndarray | None


class Decomposition(NamedTuple):
    """A mean score, which equals ``reliability - resolution + uncertainty + remainder``.

    Reliability is what recalibration would gain, and resolution what the recalibrated forecast
    gains over climatology, whose score is the uncertainty. The remainder is the score minus that
    of the forecasts averaged within their bins. It is 0 for isotonic regression.
    """

    score: float
    reliability: float
    resolution: float
    uncertainty: float
    remainder: float

    @property
    def skill(self) -> float:
        """The share of climatology's score that the forecast saves."""
        return 1 - self.score / self.uncertainty if self.uncertainty > 0 else np.nan


def brier_decomposition(
    observation: Values,
    probability: Values,
    *,
    threshold: Values = None,
    above: bool = False,
    bins: Bins = None,
    weights: Values = None,
) -> Decomposition:
    """Split the mean Brier score of all cases.

    Parameters
    ----------
    threshold, above
        The event is an observation at or below the threshold, as in `brier_score`, or with
        `above=True` one above it. Without a threshold, the observation is 1 or 0.
    bins
        A number of equally populated bins, or their edges. By default there are none, and the
        forecasts are recalibrated by isotonic regression (CORP).
    """
    return _split(event_pairs(observation, probability, threshold, above, weights), bins)


def quantile_decomposition(
    observation: Values,
    quantile: Values,
    *,
    level: float,
    bins: Bins = None,
    weights: Values = None,
) -> Decomposition:
    """Split the mean quantile score at one level. `bins` are as in `brier_decomposition`."""
    return _split(quantile_pairs(observation, quantile, level, weights), bins)


class Groups:
    """Cases that are recalibrated alike: those of a bin, or else those with equal forecasts."""

    def __init__(self, pairs: Pairs, bins: Bins) -> None:
        self.pairs, self.binned = pairs, bins is not None
        self.ends = pairs.ends_of_ties() if bins is None else _ends_of_bins(pairs, bins)
        self.sizes = np.diff(self.ends, prepend=0)
        self.starts = self.ends - self.sizes
        if self.binned and pairs.level is not None:
            self._ranked = [
                start + np.argsort(pairs.observation[start:end])
                for start, end in zip(self.starts, self.ends, strict=True)
            ]

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Sum over each group."""
        return np.add.reduceat(values, self.starts)

    def forecast(self, weights: np.ndarray) -> np.ndarray:
        """Return each group's mean forecast. That of equal forecasts is exact."""
        lowest = self.pairs.forecast[self.starts]
        return lowest + self._means(self.pairs.forecast - lowest.repeat(self.sizes), weights)

    def observed(self, weights: np.ndarray) -> np.ndarray:
        """Return each group's recalibrated forecast, or NaN if it has no weight."""
        y, level = self.pairs.observation, self.pairs.level
        if level is None:
            shares = self._means(y, weights)
            if not self.binned:
                totals = self.totals(weights)
                used = totals > 0
                shares[used] = optimize.isotonic_regression(shares[used], weights=totals[used]).x
            return shares
        if self.binned:
            return np.array([_quantile(y[cases], weights[cases], level) for cases in self._ranked])
        return rising_quantiles(y, weights, self.ends, level)

    def _means(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        totals = self.totals(weights)
        return self.totals(values * weights) / np.where(totals > 0, totals, np.nan)


def _split(pairs: Pairs, bins: Bins) -> Decomposition:
    groups, everything = Groups(pairs, bins), Groups(pairs, 1)
    score = pairs.mean_score(pairs.forecast)
    binned = pairs.mean_score(groups.forecast(pairs.weights).repeat(groups.sizes))
    recalibrated, uncertainty = (
        pairs.mean_score(grouping.observed(pairs.weights).repeat(grouping.sizes))
        for grouping in (groups, everything)
    )
    # Neither difference can be negative, except by rounding.
    reliability, resolution = (max(loss - recalibrated, 0.0) for loss in (binned, uncertainty))
    return Decomposition(score, reliability, resolution, uncertainty, score - binned)


def _quantile(ascending: np.ndarray, weights: np.ndarray, level: float) -> float:
    """Return the lowest value of least pinball loss. An interpolated quantile can lose more."""
    running = np.cumsum(weights)
    if not running[-1]:
        return np.nan
    return float(ascending[np.searchsorted(running, level * running[-1] * (1 - 1e-12))])


def _ends_of_bins(pairs: Pairs, bins: Bins) -> np.ndarray:
    forecast = pairs.forecast
    if np.ndim(bins) == 0:  # type: ignore[arg-type]
        check_count("bins", bins)
        return _equally_populated(pairs, int(bins))  # type: ignore[arg-type]
    edges = np.array(check_numbers("bins", bins))
    if len(edges) < 2:
        raise OptionError(f"bins must be a number of bins or at least 2 edges, not {bins!r}.")
    # An edge such as 0.30000000000000004, or a forecast in single precision, still counts as met.
    slack = np.minimum(1e-7 * np.abs(edges), 1e-3 * np.diff(edges).min())
    if forecast[0] < edges[0] - slack[0] or forecast[-1] > edges[-1] + slack[-1]:
        raise DataError(
            f"The forecasts run from {forecast[0]:g} to {forecast[-1]:g}, but the bins from "
            f"{edges[0]:g} to {edges[-1]:g}. Widen the bins."
        )
    ends = np.append(np.searchsorted(forecast, (edges - slack)[1:-1]), len(forecast))
    return np.unique(ends[ends > 0])


def _equally_populated(pairs: Pairs, bins: int) -> np.ndarray:
    """Cut between distinct forecasts. After a large tie, the other bins share what is left."""
    ties = pairs.ends_of_ties()
    if len(ties) <= bins:
        return ties
    running = np.cumsum(pairs.weights)[ties - 1]
    cuts, last, done = [], -1, 0.0
    for left in range(bins, 1, -1):
        target = done + (running[-1] - done) / left
        cut = min(int(np.searchsorted(running, target)), len(ties) - 1)
        if cut and target - running[cut - 1] <= (running[cut] - target) * (1 + 1e-9):
            cut -= 1
        last = min(max(cut, last + 1), len(ties) - left)
        cuts.append(last)
        done = running[last]
    return ties[[*cuts, -1]]
