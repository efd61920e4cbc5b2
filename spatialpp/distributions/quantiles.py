"""A whole distribution through some quantiles."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import special

from spatialpp.distributions.base import FARTHEST_SCORE, Distribution
from spatialpp.distributions.partial import Partial
from spatialpp.kernels.blocks import censor, follow_lines

_TAIL = np.array([1.0, 2.5, 5.0, 9.0])  # the pieces of the quadrature beyond the outer scores
_ROOTS, _WEIGHTS = np.polynomial.legendre.leggauss(12)

_TAIL_SLOPE = 2.5  # of log odds against the normal score, at the level 0.98


@dataclass(frozen=True, eq=False)
class Completed(Distribution):
    """A power of the quantity is a broken line in the normal score, through `values` (case, level).

    So a normal power is completed exactly. Each tail goes on as the line from the outermost
    quantile to the one about a standard deviation inside it. The moments and the CRPS come from
    quadrature, and are good to seven digits.
    """

    by_case: ClassVar[tuple[str, ...]] = ("values",)
    values: np.ndarray
    levels: tuple[float, ...]
    power: float
    censored: bool

    @cached_property
    def _nodes(self) -> tuple[np.ndarray, np.ndarray]:
        # Override the method: through super(), this would show other threads the parent's result.
        return self._broken_line()

    def _broken_line(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the scores (node,) and the values (case, node), with those of the tails."""
        z, x = special.ndtri(self.levels), self.values
        low, high = 1 + np.abs(z[1:] - z[0] - 1).argmin(), np.abs(z[-1] - z[:-1] - 1).argmin()
        below = x[:, :1] - np.outer(x[:, low] - x[:, 0], _TAIL[::-1] / (z[low] - z[0]))
        above = x[:, -1:] + np.outer(x[:, -1] - x[:, high], _TAIL / (z[-1] - z[high]))
        return np.concatenate([z[0] - _TAIL[::-1], z, z[-1] + _TAIL]), np.hstack([below, x, above])

    def _amount(self, root: np.ndarray) -> np.ndarray:
        return np.maximum(root, 0) ** (1 / self.power) if self.censored else root

    def _score(self, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the highest score at which the quantile is at most the value, and its slope."""
        (z, x), cases = self._nodes, np.arange(len(self.values))
        root = np.maximum(value, 0) ** self.power if self.censored else value
        k = np.zeros(np.broadcast(root, cases).shape, int)
        for inner in x.T[1:-1]:
            k += inner <= root
        start, slope = x[cases, k], (x[cases, k + 1] - x[cases, k]) / (z[k + 1] - z[k])
        level = np.where(root >= start, np.inf, -np.inf)  # only a tail can be found to be level
        score = np.where(slope > 0, z[k] + (root - start) / np.where(slope > 0, slope, 1), level)
        return np.where(self.censored & (value < 0), -np.inf, score), slope

    def _above(self, value: np.ndarray, function: Callable[..., np.ndarray]) -> np.ndarray:
        """Average ``function(quantile, score)`` over the scores at which it exceeds the value."""
        (z, x), start = self._nodes, self._score(value)[0]
        total, share = np.zeros(len(x)), ((_ROOTS[:, None] + 1) / 2) ** 2
        weights = _WEIGHTS * (_ROOTS + 1) / 2  # squaring the nodes smooths the start from 0
        for k in range(len(z) - 1):
            width = np.clip(z[k + 1] - start, 0, z[k + 1] - z[k])
            at = z[k + 1] - width * (1 - share)
            root = x[:, k] + (x[:, k + 1] - x[:, k]) * (at - z[k]) / (z[k + 1] - z[k])
            total += width * (weights @ (function(self._amount(root), at) * np.exp(-at * at / 2)))
        return total / np.sqrt(2 * np.pi)

    @property
    def _lowest(self) -> np.ndarray:
        return self._amount(self._nodes[1][:, 0])

    def _excess(self, value: np.ndarray) -> np.ndarray:
        return self._above(value, lambda x, _: x - value)

    def mean(self) -> np.ndarray:
        """Return the means."""
        return self._lowest + self._excess(self._lowest)

    def std(self) -> np.ndarray:
        """Return the standard deviations."""
        mean, lowest = self.mean(), self._lowest
        rest = self._above(lowest, lambda x, _: (x - mean) ** 2)
        return np.sqrt(rest + self.cdf(lowest) * (lowest - mean) ** 2)

    def cdf(self, threshold: np.ndarray) -> np.ndarray:
        """Return the probabilities of a value at or below the threshold."""
        return special.ndtr(self._score(threshold)[0])

    def quantile(self, level: np.ndarray) -> np.ndarray:
        """Return the quantiles."""
        block = special.ndtri(level * np.ones(len(self.values)))
        self.from_normal(np.atleast_2d(block))
        return block

    def crps(self, observation: np.ndarray) -> np.ndarray:
        """Return ``E|Y - y| - E|Y - Y'| / 2``."""
        lowest, rows = self._lowest, np.atleast_2d(observation)
        half = self._above(lowest, lambda x, z: (x - lowest) * special.erf(z / np.sqrt(2)))
        excess = [self._excess(np.maximum(y, lowest)) + np.maximum(lowest - y, 0) for y in rows]
        return observation - self.mean() + 2 * np.reshape(excess, np.shape(observation)) - half

    def log_score(self, observation: np.ndarray) -> np.ndarray:
        """Return the negative log densities, or for a censored 0 the negative log probability."""
        (z, slope), dry = self._score(observation), self.censored & (observation <= 0)
        stretch = self.power * np.abs(np.where(dry, 1, observation)) ** (self.power - 1)
        width = np.sqrt(2 * np.pi) * np.where(slope > 0, slope, 1) / stretch
        return np.where(dry, -special.log_ndtr(z), z * z / 2 + np.log(width))

    def from_normal(self, block: np.ndarray) -> None:
        """Map standard normals to the quantiles at their levels, in place."""
        follow_lines(block, *self._nodes)
        if self.censored:
            censor(block, np.ones(block.shape[1]), np.zeros(block.shape[1]), 1 / self.power)


@dataclass(frozen=True, eq=False)
class CompletedRain(Completed):
    """The broken line leaves 0 where the `log_odds` (case,) of rain say, or else as soon as it may.

    A quantile of 0 stays 0, one at a level below the probability of no rain becomes 0, and the
    others and the upper tail stay as they are. If all are 0, the tail is close to that of a
    logistic distribution with the `scale`.
    """

    by_case = ("values", "log_odds")
    log_odds: np.ndarray
    scale: float

    def _broken_line(self) -> tuple[np.ndarray, np.ndarray]:
        z, x = super()._broken_line()
        top = np.searchsorted(z, special.ndtri(self.levels[-1]))
        start = -special.ndtri(special.expit(self.log_odds))
        start = np.clip(start, -FARTHEST_SCORE, FARTHEST_SCORE)
        # Only fitted quantiles can hold the start back, and not those of the lower tail.
        fitted = z[top + 1 - len(self.levels) : top + 1]
        start = np.maximum(start, np.where(self.values <= 0, fitted, -np.inf).max(axis=1))
        wet = (x > 0) & (z > start[:, None]) & (z[top] > start[:, None])
        first = wet.argmax(axis=1)
        rise = x[np.arange(len(x)), first] / np.maximum(z[first] - start, 1e-9)
        slope = np.where(wet.any(axis=1), rise, _TAIL_SLOPE * self.scale)
        return z, np.where(wet, x, slope[:, None] * (z - start[:, None]))


def completes(levels: Sequence[float]) -> bool:
    """Whether quantiles at these rising levels say enough about a whole distribution."""
    return len(levels) >= 3 and levels[0] <= 0.25 and levels[-1] >= 0.75


def through(
    levels: tuple[float, ...], values: np.ndarray, *, power: float, censored: bool
) -> Distribution:
    """Return what quantiles (case, level) of a power of the quantity amount to.

    They are sorted, so that they never cross (Chernozhukov and others, 2010). If `censored`, or if
    the power is not 1, those below 0 stand for 0.
    """
    values, censored = np.sort(values, axis=1), censored or power != 1
    if completes(levels):
        return Completed(values, levels, power, censored)
    return Partial(np.maximum(values, 0) ** (1 / power) if censored else values, levels=levels)
