"""Whole distributions through some quantiles, and for rain through its probability too."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import special

from spatialpp.distributions.base import FARTHEST_SCORE, Distribution
from spatialpp.distributions.checked import Checked
from spatialpp.distributions.partial import Partial
from spatialpp.errors import check_flag, check_number
from spatialpp.kernels.blocks import censor, follow_lines

_TAIL = np.array([1.0, 2.5, 5.0, 9.0])  # the pieces of the quadrature beyond the outer scores
_ROOTS, _WEIGHTS = np.polynomial.legendre.leggauss(12)

_TAIL_SLOPE = 2.5  # of log odds against the normal score, at the level 0.98


@dataclass(frozen=True, eq=False)
class Quantiles(Checked):
    """Whole distributions that pass through given quantiles.

    Between its quantiles, a case's value is linear in the normal score of the level, so those of a
    normal distribution give that distribution exactly. Each tail goes on as the line from the
    outermost quantile to the one about a standard deviation inside it. Equal quantiles make a point
    mass. The moments and the CRPS come from quadrature, and are good to seven digits.

    Parameters
    ----------
    values
        The quantiles (case, level), in the units of the data. They must not fall along a row.
    levels
        Three or more, rising from 0.25 or less to 0.75 or more, and the same for all cases.
    censored
        Whether the quantity is an amount, such as rain. Whatever lies below 0 then stands for 0.
    power
        If `censored`, the `values` may be quantiles of this power of the amount, such as 0.5 for
        the square root. As for `Censored`, every method takes and returns the amount itself.

    Examples
    --------
    >>> from spatialpp.distributions import Quantiles
    >>> rain = Quantiles([[0.0, 0.0, 4.0], [1.0, 3.0, 9.0]], [0.1, 0.5, 0.9], censored=True)
    >>> rain.quantile(0.75).round(2)
    array([2.11, 6.16])
    >>> rain.cdf(0.0).round(3)
    array([0.5  , 0.027])
    """

    by_case: ClassVar[tuple[str, ...]] = ("values",)
    values: np.ndarray
    levels: tuple[float, ...]
    censored: bool = field(default=False, kw_only=True)
    power: float = field(default=1.0, kw_only=True)

    def __post_init__(self) -> None:
        self._check_levels()
        self._check_values()
        check_flag("censored", self.censored)
        check_number("power", self.power, above=0)
        if self.power != 1 and not self.censored:
            raise self._error("power", "is for amounts. Add censored=True, or leave it out.")

    def _check_levels(self) -> None:
        array = self._floats("levels")
        self._require("levels", (array > 0) & (array < 1), "between 0 and 1, such as 0.9 for 90%")
        levels = array.tolist()
        if array.ndim != 1 or not (array[1:] > array[:-1]).all():
            raise self._error("levels", f"must be one row of rising numbers, not {levels}.")
        if not completes(levels):
            raise self._error(
                "levels",
                f"must be three or more, from 0.25 or less to 0.75 or more, since {levels} say too "
                "little about a whole distribution.",
            )
        self._store("levels", tuple(levels))

    def _check_values(self) -> None:
        values = self._check_table("values", "level")
        if values.shape[1] != len(self.levels):
            raise self._error(
                "values",
                f"must be (case, level), with a column for each of the {len(self.levels)} levels, "
                f"but has the shape {values.shape}.",
            )
        self._require("values", np.isfinite(values), "finite")
        if (falls := values[:, 1:] < values[:, :-1]).any():
            case, k = np.argwhere(falls)[0]
            raise self._error(
                f"values[{case}]",
                f"falls from {values[case, k]:g} at the level {self.levels[k]:g} to "
                f"{values[case, k + 1]:g} at {self.levels[k + 1]:g}. Quantiles must not cross, so "
                "sort them with np.sort(values, axis=1).",
            )

    @cached_property
    def _nodes(self) -> tuple[np.ndarray, np.ndarray]:
        # A subclass overrides `_broken_line`. If it called this through super(), the parent's
        # result would be cached for a moment, and other threads could see it.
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
        # The search passes over a flat piece, unless that is a tail.
        if_flat = np.where(root >= start, np.inf, -np.inf)
        score = np.where(slope > 0, z[k] + (root - start) / np.where(slope > 0, slope, 1), if_flat)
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
        return self._in_rows(self._quantile_from_normal, level)

    def crps(self, observation: np.ndarray) -> np.ndarray:
        """Return ``E|Y - y| - E|Y - Y'| / 2``."""
        return self._in_rows(self._crps, observation)

    def _crps(self, rows: np.ndarray) -> np.ndarray:
        lowest = self._lowest
        half = self._above(lowest, lambda x, z: (x - lowest) * special.erf(z / np.sqrt(2)))
        excess = [self._excess(np.maximum(y, lowest)) + np.maximum(lowest - y, 0) for y in rows]
        return rows - self.mean() + 2 * np.reshape(excess, rows.shape) - half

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
class RainQuantiles(Quantiles):
    """Censored quantiles, whose line leaves 0 where the `log_odds` (case,) of rain say.

    If a quantile of 0 lies at a higher level than that, the line leaves 0 there. A quantile at a
    level below the probability of no rain becomes 0, and the others and the upper tail stay as they
    are. If all are 0, the tail is close to that of a logistic distribution with the `scale`.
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
    """Return a distribution through quantiles (case, level) of a power, whole if they allow it.

    They are sorted, so that they never cross (Chernozhukov and others, 2010). If `censored`, or if
    the power is not 1, those below 0 stand for 0.
    """
    values, censored = np.sort(values, axis=1), censored or power != 1
    if completes(levels):
        return Quantiles(values, levels, censored=censored, power=power)
    return Partial(np.maximum(values, 0) ** (1 / power) if censored else values, levels=levels)
