"""Mixtures of gamma distributions for a power of an amount, with or without a point mass at 0."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from spatialpp.distributions.base import FARTHEST_SCORE, Distribution, Speed
from spatialpp.distributions.score_table import ScoreTable
from spatialpp.kernels.gamma_mixtures import fill_constant

_LARGEST_TABLE = 250_000  # cases, at about 3 kB each
_VALUES_AT_ONCE = 2**15
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class GammaMixture(Distribution):
    """An amount that is 0 with the probability `dry`. Otherwise its `power` is a gamma mixture.

    Attributes
    ----------
    weights, shapes, means
        Of the components (case, component). The weights add up to 1.
    """

    by_case = ("dry", "weights", "shapes", "means")
    dry: np.ndarray
    weights: np.ndarray
    shapes: np.ndarray
    means: np.ndarray
    power: float

    @cached_property
    def _rates(self) -> np.ndarray:
        return self.shapes / self.means

    @cached_property
    def _constants(self) -> np.ndarray:
        return gamma_constant(self.shapes)[0]

    def _moments(self, order: int) -> np.ndarray:
        """Return what each component adds to a moment of the amount (case, component)."""
        q = order / self.power
        return (
            (1 - self.dry)[:, None] * self.weights * special.poch(self.shapes, q) / self._rates**q
        )

    def _below(self, amount: np.ndarray, weights: np.ndarray, extra: float = 0) -> np.ndarray:
        """Return a weighted sum of the components' CDFs, with `extra` added to their shapes."""
        x = np.maximum(amount, 0) ** self.power
        parts = zip(weights.T, self.shapes.T, self._rates.T, strict=True)
        return np.asarray(sum(w * special.gammainc(a + extra, x * rate) for w, a, rate in parts))

    def mean(self) -> np.ndarray:
        """Return the means."""
        return self._moments(1).sum(axis=1)

    def std(self) -> np.ndarray:
        """Return the standard deviations."""
        return np.sqrt(np.maximum(self._moments(2).sum(axis=1) - self.mean() ** 2, 0))

    def cdf(self, threshold: np.ndarray) -> np.ndarray:
        """Return the probabilities of a value at or below the threshold."""
        level = self.dry + (1 - self.dry) * self._below(threshold, self.weights)
        return np.where(threshold < 0, 0.0, np.minimum(level, 1))

    def crps(self, observation: np.ndarray) -> np.ndarray:
        """Return the CRPS in closed form, as ``y - 2 E min(Y, y) + E min(Y, Y')``.

        Weighting a gamma density by the amount adds 1 / power to its shape, and the chance that
        one gamma variable lies under another is an incomplete beta function.
        """
        y, moments, q = np.maximum(observation, 0), self._moments(1), 1 / self.power
        capped = self._below(y, moments, q) + y * (1 - self.cdf(y))
        least = np.zeros(len(self.dry))
        for moment, a, rate in zip(moments.T, self.shapes.T, self._rates.T, strict=True):
            share = rate[:, None] / (rate[:, None] + self._rates)
            under = special.betainc(a[:, None] + q, self.shapes, share)
            least += 2 * moment * (1 - self.dry) * np.vecdot(self.weights, under)
        return np.abs(observation) - 2 * capped + least

    def log_score(self, observation: np.ndarray) -> np.ndarray:
        """Return the negative log densities of the amount, and at 0 that of the probability."""
        log = np.log(np.where(observation <= 0, 1, observation))
        t = self.power * log[..., None] - np.log(self.means)
        with np.errstate(divide="ignore", invalid="ignore"):
            parts = np.log(self.weights) + self._constants + self.shapes * (t - np.expm1(t))
            wet = np.logaddexp.reduce(parts, axis=-1) + np.log((1 - self.dry) * self.power) - log
            return -np.select([observation < 0, observation == 0], [-np.inf, self._at_zero()], wet)

    def _at_zero(self) -> np.ndarray:
        return np.log(self.dry)

    def to_normal(self, observation: np.ndarray) -> np.ndarray:
        """Return the observations' normal scores. A dry one gets that of the middle of its atom."""
        level = np.where(observation == 0, self.dry / 2, self.cdf(observation))
        return np.clip(special.ndtri(level), -FARTHEST_SCORE, FARTHEST_SCORE)

    def _bounds(self, rarity: float) -> tuple[np.ndarray, np.ndarray]:
        """Return log amounts beyond which lies at most ``exp(-rarity)``, by Chernoff's bound."""
        c, centre, used = rarity / self.shapes, np.log(self.means), self.weights > 0
        reach = c + np.sqrt(2 * c)
        low = np.min(centre - reach, axis=1, where=used, initial=np.inf)
        high = np.max(centre + np.log1p(reach), axis=1, where=used, initial=-np.inf)
        return np.maximum(low / self.power, -600 / max(self.power, 1)), high / self.power

    def _score_at(
        self, case: np.ndarray, log: np.ndarray, dry: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the normal scores of log amounts, and their slopes, if 0 has the mass `dry`."""
        weights, shapes = self.weights[case], self.shapes[case]
        t = self.power * log[:, None] - np.log(self.means[case])
        ratio = np.exp(t)
        density = np.vecdot(weights, np.exp(self._constants[case] + shapes * (t - ratio + 1)))
        below = np.vecdot(weights, special.gammainc(shapes, shapes * ratio))
        above = 1 - below
        far = above < 1e-4  # where the difference has lost digits
        x = shapes[far] * ratio[far]
        above[far] = np.vecdot(weights[far], special.gammaincc(shapes[far], x))
        below, above = dry + (1 - dry) * below, (1 - dry) * above
        z = special.ndtri(np.maximum(np.minimum(below, above), _TINY))
        slope = (1 - dry) * self.power * density * math.sqrt(2 * math.pi) * np.exp(z * z / 2)
        return np.where(below < above, z, -z), slope

    def quantile(self, level: np.ndarray) -> np.ndarray:
        """Return the quantiles, by Newton's method. They are 0 up to the level `dry`."""
        level, dry = np.broadcast_arrays(level, self.dry)
        quantiles = np.select([level <= dry, level >= 1], [0.0, np.inf], np.nan)
        wet = (level > dry) & (level < 1)
        case, level, dry = np.nonzero(wet)[-1], level[wet], dry[wet]
        below, above = (level - dry) / (1 - dry), (1 - level) / (1 - dry)
        z = np.where(below < above, 1, -1) * special.ndtri(np.minimum(below, above))
        low, high = self._bounds(-math.log(below.min(initial=1e-17)))
        logs = np.empty(len(z))
        for start in range(0, len(z), _VALUES_AT_ONCE):
            part = slice(start, start + _VALUES_AT_ONCE)
            logs[part] = self._solve(case[part], z[part], low[case[part]], high[case[part]])
        quantiles[wet] = np.exp(logs)
        return quantiles

    def _solve(
        self, case: np.ndarray, z: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> np.ndarray:
        """Return the log amounts that have the scores z among wet amounts."""
        log = np.log(np.vecdot(self.weights[case], self.means[case])) / self.power
        solutions, active, last_step = np.empty(len(z)), np.arange(len(z)), high - low
        for _ in range(200):
            score, slope = self._score_at(case[active], log, 0.0)
            miss = z[active] - score
            low, high = np.where(miss > 0, log, low), np.where(miss > 0, high, log)
            with np.errstate(all="ignore"):
                step = miss / slope
            acceptable = (
                (log + step >= low) & (log + step <= high) & (np.abs(step) < 0.9 * last_step)
            )
            step = np.where(acceptable, step, (low + high) / 2 - log)
            solutions[active] = log = log + step
            unfinished = ~(acceptable & (np.abs(miss) < 1e-8)) & (high - low > 1e-13)
            active, log, low, high, last_step = (
                v[unfinished] for v in (active, log, low, high, abs(step))
            )
            if not len(active):
                break
        return solutions

    def from_normal(self, block: np.ndarray) -> None:
        """Map standard normals to the quantiles at their levels, in place, through a table."""
        if 0 < len(self.dry) <= _LARGEST_TABLE:
            self._table.apply(block)
        else:
            super().from_normal(block)

    @cached_property
    def _table(self) -> ScoreTable:
        return ScoreTable.of(
            lambda case, log: self._score_at(case, log, self.dry[case]),
            *self._bounds(32),
            np.maximum(special.ndtri(self.dry), -41),
        )


@dataclass(frozen=True, eq=False)
class GammaSpeed(Speed, GammaMixture):
    """The mixture for wind speed, where `dry` is 0. A calm scores the mean density under `calm`."""

    def _score(self, value: np.ndarray) -> np.ndarray:
        return special.ndtri(self.cdf(value))

    def _at_zero(self) -> np.ndarray:
        parts = log_gamma_cdf(self.shapes, self._rates * self.calm**self.power)
        return np.logaddexp.reduce(np.log(self.weights) + parts, axis=1) - math.log(self.calm)


def gamma_constant(shape: np.ndarray) -> np.ndarray:
    """Return ``g = a log(a) - a - lgamma(a)`` and its two derivatives, along a new first axis.

    If X is gamma with the shape a, ``t = log(X / mean)`` has the log density
    ``g + a (t - expm1(t))``.
    """
    out = np.empty((3, shape.size))
    fill_constant(shape.ravel(), out)
    return out.reshape(3, *shape.shape)


def log_gamma_cdf(shape: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the logarithm of the standard gamma CDF at x > 0, also where the CDF underflows."""
    level = special.gammainc(shape, x)
    logs, far = np.log(np.maximum(level, _TINY)), level < 1e-280
    a, x = shape[far], x[far]
    logs[far] = a * np.log(x) - x - special.gammaln(a + 1) + np.log(special.hyp1f1(1, a + 1, x))
    return logs
