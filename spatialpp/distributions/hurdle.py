"""Amounts with a point mass at 0, a positive law for their power, and perhaps a Pareto tail.

The laws are those of a generalised linear model for a positive X, in ``t = log(X / centre)``. The
centre is the mean, or for the log-normal law the median. The shape is ``1 / variance`` of
``X / centre``, or for the log-normal law of t.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from spatialpp.distributions.base import Distribution
from spatialpp.distributions.gamma_mixture import gamma_constant
from spatialpp.distributions.score_table import ScoreTable

# Integrals use Gauss's rule in panels. Those of the body end at these normal scores among wet
# amounts, and those of the tail at these depths, where a depth is -log P(above | in the tail).
_SCORES = np.array(
    [-7, -5, -3.5, -2.5, -1.5, -0.75, 0, 0.5, 1, 1.5, 2.5, 3.5, 5, 6.5, 8, 10, 13, 17]
)
_DEPTHS = np.append(0, 2.0 ** np.arange(-3, 10))
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_CASES_AT_ONCE = 1024
_LARGEST_TABLE = 250_000  # cases
_TINY = 1e-300
_LOG_2PI = math.log(2 * math.pi)

_Integrand = Callable[[np.ndarray, Callable[[], np.ndarray], np.ndarray], np.ndarray]
"""Takes amounts (node, case), a function that gives the chances above them, and the cases."""

_Function = Callable[[np.ndarray, np.ndarray], np.ndarray]


class PositiveLaw(NamedTuple):
    """Functions of t and the shape. `inverse` takes a normal score instead, and returns t."""

    above: _Function
    log_density: _Function
    inverse: _Function


@dataclass(frozen=True, eq=False)
class Hurdle(Distribution):
    """An amount that is above 0 with the probability `wet`. Its `power` then follows `family`.

    Attributes
    ----------
    centre, shape
        Of that law, which is one of `POSITIVE_LAWS`.
    tail
        The probability of the highest amounts, whose power instead exceeds the law's quantile by
        a generalised Pareto variable. It is below `wet`, and is 0 in all cases or in none.
    tail_scale, tail_shape
        Of that variable. The spread is integrated accurately up to a shape of ``0.45 * power``,
        and is infinite from ``power / 2``.
    """

    by_case = ("wet", "centre", "shape", "tail", "tail_scale")
    wet: np.ndarray
    centre: np.ndarray
    shape: np.ndarray
    tail: np.ndarray
    tail_scale: np.ndarray
    tail_shape: float
    family: str
    power: float

    @property
    def _law(self) -> PositiveLaw:
        return POSITIVE_LAWS[self.family]

    @cached_property
    def threshold(self) -> np.ndarray:
        """The power of the amount at which the tail begins, or infinity."""
        if not self.tail.any():
            return np.full(len(self.wet), np.inf)
        score = -special.ndtri(self.tail / self.wet)
        return self.centre * np.exp(self._law.inverse(score, self.shape))

    def _depth(self, root: np.ndarray, case: np.ndarray) -> np.ndarray:
        z = np.maximum(root - self.threshold[case], 0) / self.tail_scale[case]
        with np.errstate(divide="ignore"):  # a negative shape has a greatest value
            xi = self.tail_shape
            return np.log1p(np.maximum(xi * z, -1)) / xi if xi else z

    def _root_at(self, depth: np.ndarray, case: np.ndarray) -> np.ndarray:
        xi = self.tail_shape
        z = np.expm1(xi * depth) / xi if xi else depth
        return self.threshold[case] + self.tail_scale[case] * z

    def _by_part(
        self, amount: np.ndarray, body: Callable[..., np.ndarray], tail: Callable[..., np.ndarray]
    ) -> np.ndarray:
        """Apply one function of (t, case) in the body, and one of (root, depth, case) above."""
        root, case = np.broadcast_arrays(
            np.clip(amount, _TINY, 1e150) ** self.power, self._case_numbers
        )
        values, in_tail = np.empty(root.shape), root > self.threshold[case]
        values[~in_tail] = body(
            np.log(root[~in_tail] / self.centre[case[~in_tail]]), case[~in_tail]
        )
        values[in_tail] = tail(
            root[in_tail], self._depth(root[in_tail], case[in_tail]), case[in_tail]
        )
        return values

    @property
    def _case_numbers(self) -> np.ndarray:
        return np.arange(len(self.wet))

    def cdf(self, threshold: np.ndarray) -> np.ndarray:
        """Return the probabilities of a value at or below the threshold."""
        above = self._by_part(
            threshold,
            lambda t, c: self.wet[c] * self._law.above(t, self.shape[c]),
            lambda _, depth, c: self.tail[c] * np.exp(-depth),
        )
        return np.select([threshold < 0, threshold == 0], [0.0, 1 - self.wet], 1 - above)

    def log_score(self, observation: np.ndarray) -> np.ndarray:
        """Return the negative log densities of the amount, and at 0 that of the probability."""
        amount = np.where(observation <= 0, 1, observation)
        wet = np.log(amount / self.power) - self._by_part(
            amount,
            lambda t, c: np.log(self.wet[c]) + self._law.log_density(t, self.shape[c]),
            lambda root, depth, c: (
                np.log(self.tail[c] * root / self.tail_scale[c]) - (1 + self.tail_shape) * depth
            ),
        )
        return np.select([observation < 0, observation == 0], [np.inf, -np.log1p(-self.wet)], wet)

    def quantile(self, level: np.ndarray) -> np.ndarray:
        """Return the quantiles, which are exactly 0 up to the probability of 0."""
        level, case = np.broadcast_arrays(level, self._case_numbers)
        above, dry = 1 - level, 1 - self.wet[case]
        root = np.select([level <= dry, level >= 1], [0.0, np.inf], np.nan)
        far = (level > dry) & (above < self.tail[case])
        with np.errstate(divide="ignore"):
            root[far] = self._root_at(np.log(self.tail[case[far]] / above[far]), case[far])
        body = (level > dry) & (level < 1) & ~far
        below, above, case = (level - dry)[body], above[body], case[body]
        score = special.ndtri(np.minimum(below, above) / self.wet[case])
        t = self._law.inverse(np.where(below < above, score, -score), self.shape[case])
        root[body] = self.centre[case] * np.exp(t)
        return root ** (1 / self.power)

    @cached_property
    def _edges(self) -> np.ndarray:
        """The t at `_SCORES` (edge, case). Only the inverse Gaussian's differ by case."""
        shapes, which = np.unique(self.shape, return_inverse=True)
        return self._law.inverse(_SCORES[:, None], shapes)[:, which]

    def _integral(self, function: _Integrand, least: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the expectation of a function that counts only above the amounts `least`."""
        roots = np.broadcast_to(np.maximum(least, _TINY) ** self.power, self.wet.shape)
        total = np.zeros(len(roots))
        for start in range(0, len(roots), _CASES_AT_ONCE):
            case = np.arange(start, min(start + _CASES_AT_ONCE, len(roots)))
            total[case] = self._over_body(function, roots[case], case)
            if self.tail.any():
                total[case] += self._over_tail(function, roots[case], case)
        return total

    def _over_body(self, function: _Integrand, root: np.ndarray, case: np.ndarray) -> np.ndarray:
        centre, shape, wet = self.centre[case], self.shape[case], self.wet[case]
        edges, end = self._edges[:, case], np.log(self.threshold[case] / centre)
        t, weights = _panels(np.clip(edges, np.log(root / centre), np.minimum(end, edges[-1])))
        amounts = (centre * np.exp(t)) ** (1 / self.power)
        values = function(amounts, lambda: wet * self._law.above(t, shape), case)
        return wet * np.sum(weights * np.exp(self._law.log_density(t, shape)) * values, axis=0)

    def _over_tail(self, function: _Integrand, root: np.ndarray, case: np.ndarray) -> np.ndarray:
        first = np.minimum(self._depth(root, case), _DEPTHS[-1])
        depth, weights = _panels(np.minimum(first + _DEPTHS[:, None], _DEPTHS[-1]))
        above = self.tail[case] * np.exp(-depth)
        values = function(self._root_at(depth, case) ** (1 / self.power), lambda: above, case)
        return np.sum(weights * above * values, axis=0)

    def mean(self) -> np.ndarray:
        """Return the means."""
        return self._integral(lambda amounts, *_: amounts)

    def std(self) -> np.ndarray:
        """Return the standard deviations."""
        mean = self.mean()
        wet = self._integral(lambda amounts, _, case: (amounts - mean[case]) ** 2)
        return np.sqrt(wet + (1 - self.wet) * mean**2)

    def crps(self, observation: np.ndarray) -> np.ndarray:
        """Return the CRPS, as ``|y| + 2 E max(Y - y, 0) - 2 E Y + E min(Y, Y')``."""
        rest = self._integral(lambda amounts, above, _: 2 * amounts * (above() - 1))
        inside = np.maximum(observation, 0) + np.zeros(len(rest))

        def excess(y: np.ndarray) -> np.ndarray:
            return self._integral(lambda amounts, _, case: amounts - y[case], y)

        excesses = np.reshape([excess(row) for row in np.atleast_2d(inside)], inside.shape)
        return np.maximum(np.abs(observation) + 2 * excesses + rest, 0)

    def from_normal(self, block: np.ndarray) -> None:
        """Map standard normals to the quantiles at their levels, in place.

        The body comes from a table. The tail does not, since the density jumps where it begins.
        """
        if not 0 < len(self.wet) <= _LARGEST_TABLE:
            return super().from_normal(block)
        if not self.tail.any():
            return self._table.apply(block)
        row, case = np.nonzero(block > -special.ndtri(self.tail))
        depth = np.log(self.tail[case]) - special.log_ndtr(-block[row, case].astype(float))
        self._table.apply(block)
        block[row, case] = self._root_at(depth, case) ** (1 / self.power)

    def _score_at(self, case: np.ndarray, log: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the normal scores that log amounts have without a tail, and their slopes."""
        t, shape, wet = (
            self.power * log - np.log(self.centre[case]),
            self.shape[case],
            self.wet[case],
        )
        z = -special.ndtri(np.clip(wet * self._law.above(t, shape), _TINY, 1 - 1e-16))
        height = np.exp(self._law.log_density(t, shape) + z * z / 2)
        return z, math.sqrt(2 * math.pi) * self.power * wet * height

    @cached_property
    def _table(self) -> ScoreTable:
        ends = np.log(self.centre) + self._edges[np.isin(_SCORES, [-7, 8])]
        low, high = np.maximum(ends / self.power, -600)
        return ScoreTable.of(self._score_at, low, high, np.maximum(-special.ndtri(self.wet), -41))


def _panels(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the nodes and weights (node, case) of the panels between edges (edge, case)."""
    half = np.diff(edges, axis=0)[:, None] / 2
    nodes, weights = edges[:-1, None] + half * (1 + _NODES[:, None]), half * _WEIGHTS[:, None]
    return nodes.reshape(-1, edges.shape[1]), weights.reshape(-1, edges.shape[1])


def _gamma_inverse(score: np.ndarray, k: np.ndarray) -> np.ndarray:
    score, k = np.broadcast_arrays(score, k)
    quantiles = np.full(score.shape, np.nan)
    for side, inverse in (score < 0, special.gammaincinv), (score >= 0, special.gammainccinv):
        quantiles[side] = inverse(k[side], special.ndtr(-np.abs(score[side])))
    return np.log(np.maximum(quantiles, _TINY) / k)


def _wald_tail(t: np.ndarray, k: np.ndarray, side: np.ndarray | int) -> np.ndarray:
    """Return the inverse Gaussian's probability above t if `side` is 1, and below if it is -1."""
    a, b = (np.sqrt(2 * k) * wave(t / 2) for wave in (np.sinh, np.cosh))
    with np.errstate(over="ignore"):
        mirrored = np.exp(-a * a) * special.erfcx(b)  # exp(2 k) erfc(b), which cannot overflow
    return np.clip((special.erfc(side * a) - side * mirrored) / 2, 0, 1)


def _wald_log_density(t: np.ndarray, k: np.ndarray) -> np.ndarray:
    return (np.log(k) - _LOG_2PI - t) / 2 - 2 * k * np.sinh(t / 2) ** 2


def _wald_inverse(score: np.ndarray, k: np.ndarray) -> np.ndarray:
    """Use Newton's method on the log of the nearer tail, which is concave, from outside."""
    score, k = np.broadcast_arrays(np.clip(score, -36, 36), k)
    size, score, k = score.shape, score.ravel(), k.ravel()
    side, tail = np.where(score < 0, -1, 1), special.ndtr(-np.abs(score))
    # The CDF lies between once and twice the normal one of 2 sqrt(k) sinh(t / 2).
    t = 2 * np.arcsinh(np.where(score < 0, special.ndtri(tail / 2), score) / (2 * np.sqrt(k)))
    active = np.arange(len(t))
    for _ in range(60):
        log = np.log(np.maximum(_wald_tail(t[active], k[active], side[active]), _TINY))
        miss = log - np.log(tail[active])
        t[active] += side[active] * miss * np.exp(log - _wald_log_density(t[active], k[active]))
        if not len(active := active[np.abs(miss) > 1e-7]):
            break
    return t.reshape(size)


POSITIVE_LAWS = {
    "gamma": PositiveLaw(
        lambda t, k: special.gammaincc(k, k * np.exp(t)),
        lambda t, k: gamma_constant(k)[0] + k * (t - np.expm1(t)),
        _gamma_inverse,
    ),
    "log-normal": PositiveLaw(
        lambda t, k: special.ndtr(-t * np.sqrt(k)),
        lambda t, k: (np.log(k) - _LOG_2PI - k * t * t) / 2,
        lambda score, k: score / np.sqrt(k),
    ),
    "inverse-gaussian": PositiveLaw(
        lambda t, k: _wald_tail(t, k, 1),
        _wald_log_density,
        _wald_inverse,
    ),
}
