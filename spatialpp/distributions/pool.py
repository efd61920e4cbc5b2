"""Linear pools of any distributions, and the adjustment of their spread."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from spatialpp.distributions.base import FARTHEST_SCORE, Distribution
from spatialpp.distributions.checked import Checked
from spatialpp.distributions.location_scale import Normal
from spatialpp.distributions.members import Ensemble
from spatialpp.kernels.tabulated import look_up

_TABLE_SCORES = 7.5 * np.sinh(np.linspace(-1.5, 1.5, 121)) / math.sinh(1.5)  # closer near 0
_PANEL_SCORES = np.linspace(-7, 7, 29)
_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(5)
_CASES_AT_ONCE = 4096
_LARGEST_TABLE = 50_000  # cases, at 5 kB for each component
_BISECTIONS = 64


@dataclass(frozen=True, eq=False)
class Pool(Checked):
    """Mixtures of any distributions: the CDF is the weighted mean of theirs (a linear pool).

    Quantiles come from bisection. The CRPS has a closed form between `Normal` parts, and comes
    from quadrature between others. There is a log score if every part has one.

    Parameters
    ----------
    parts
        Distributions of the same cases, which may be of different families.
    weights
        (part,) or (case, part), at least 0 and summing to 1. By default they are equal.

    Examples
    --------
    >>> import numpy as np
    >>> from spatialpp.distributions import LogNormal, Pool, TruncatedNormal
    >>> speed = np.array([3.0, 8.0])
    >>> pool = Pool([TruncatedNormal(speed, 1.5), LogNormal(speed, 2.0)], weights=[0.7, 0.3])
    >>> pool.quantile(0.9).round(2)
    array([ 5.03, 10.09])
    """

    by_case = ("weights",)
    parts: Sequence[Distribution]
    weights: np.ndarray = field(default=None, kw_only=True)  # type: ignore[arg-type]

    def __post_init__(self) -> None:
        parts = tuple(self.parts) if isinstance(self.parts, Iterable) else ()
        if not (parts and all(isinstance(part, Distribution) for part in parts)):
            raise self._error(
                "parts", "must be a list of distributions, as in [Normal(...), StudentT(...)]."
            )
        self._store("parts", parts)
        lengths = {np.shape(getattr(part, name))[:1] for part in parts for name in part.by_case}
        if len(lengths) != 1 or () in lengths:
            counts = " and ".join(
                str(length[0]) if length else "none" for length in sorted(lengths)
            )
            raise self._error(
                "parts",
                f"must have arrays for the same number of cases, but have {counts}. "
                "Give each part one location for each case.",
            )
        shape = (*lengths.pop(), len(parts))
        self._check_weights("weights", shape, "part")
        self._store("weights", np.broadcast_to(self.weights, shape))

    def take(self, index: np.ndarray) -> Self:
        """Select cases."""
        selection = super().take(index)
        selection._store("parts", tuple(part.take(index) for part in self.parts))
        return selection

    def _average(self, values: Sequence[np.ndarray]) -> np.ndarray:
        return np.asarray(sum(w * v for w, v in zip(self.weights.T, values, strict=True)))

    def mean(self) -> np.ndarray:
        """Return the means."""
        return self._average([part.mean() for part in self.parts])

    def std(self) -> np.ndarray:
        """Return the root of the variance between the parts plus that within them."""
        mean = self.mean()
        return np.sqrt(self._average([_variance(p) + (p.mean() - mean) ** 2 for p in self.parts]))

    def cdf(self, threshold: np.ndarray) -> np.ndarray:
        """Return the probabilities of a value at or below the threshold."""
        return self._in_rows(self._cdf, threshold)

    def _cdf(self, threshold: np.ndarray) -> np.ndarray:
        return np.minimum(self._average([part.cdf(threshold) for part in self.parts]), 1.0)

    def cdf_below(self, value: np.ndarray) -> np.ndarray:
        """Return the probabilities of less than the value."""
        return np.minimum(self._average([part.cdf_below(value) for part in self.parts]), 1.0)

    def quantile(self, level: np.ndarray) -> np.ndarray:
        """Return the lowest values whose CDF reaches the levels, by bisection."""
        return self._in_rows(self._quantile, level)

    def _quantile(self, level: np.ndarray) -> np.ndarray:
        of_parts = np.array([_inverse_cdf(part, level) for part in self.parts])
        low, high = of_parts.min(axis=0), of_parts.max(axis=0)
        high = np.where(self._cdf(low) >= level, low, high)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            reached = self._cdf(middle) >= level
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return high

    def crps(self, observation: np.ndarray) -> np.ndarray:
        """Return the weighted CRPS of the parts, less ``w w' distance(F, F')`` for each pair."""
        return self._in_rows(self._crps, observation)

    def _crps(self, observation: np.ndarray) -> np.ndarray:
        scores = self._average([part.crps(observation) for part in self.parts])
        return scores - np.einsum("ck,klc,cl->c", self.weights, self.distances(), self.weights) / 2

    def distances(self) -> np.ndarray:
        """Return the integrals of ``(F - F')^2`` between the parts, as (part, part, case)."""
        count = len(self.weights)
        distances = np.zeros((len(self.parts), len(self.parts), count))
        for start in range(0, count, _CASES_AT_ONCE):
            cases = np.arange(start, min(start + _CASES_AT_ONCE, count))
            for (k, one), (m, other) in itertools.combinations(enumerate(self.parts), 2):
                distance = _distance(one.take(cases), other.take(cases), len(cases))
                distances[k, m, cases] = distances[m, k, cases] = distance
        return distances

    def log_score(self, observation: np.ndarray) -> np.ndarray:
        """Return the negative log densities, or NaN if a part has none."""
        return self._in_rows(self._log_score, observation)

    def _log_score(self, observation: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            pairs = zip(np.log(self.weights.T), self.parts, strict=True)
            return -np.logaddexp.reduce([w - part.log_score(observation) for w, part in pairs])

    def to_normal(self, observation: np.ndarray) -> np.ndarray:
        """Return the observations' normal scores. One on an atom gets that of its middle."""
        level = self.pit(observation, np.array(0.5))
        return np.clip(special.ndtri(level), -FARTHEST_SCORE, FARTHEST_SCORE)

    def from_normal(self, block: np.ndarray) -> None:
        """Map standard normals to the quantiles at their levels, in place, through a table."""
        if len(self.weights) > _LARGEST_TABLE:
            super().from_normal(block)
        else:
            look_up(block, *self._table)

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        """The exact scores and slopes at the parts' quantiles, which lie dense at every mode."""
        values = _nodes(self.parts, _TABLE_SCORES, len(self.weights))
        level, below = self.cdf(values), self.cdf_below(values)
        scores, before = (special.ndtri(np.clip(p, 1e-300, 1 - 1e-16)) for p in (level, below))
        above = np.nextafter(values, np.inf)  # on an atom, the log score is not of a density
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            densities = [np.nan_to_num(np.exp(-part.log_score(above))) for part in self.parts]
            density = math.sqrt(2 * math.pi) * self._average(densities)
            slopes = [np.exp(-(z.T**2) / 2) / density.T for z in (scores, before)]
        nodes = np.stack([values.T, before.T, *slopes], axis=-1)
        return np.ascontiguousarray(np.maximum.accumulate(scores).T), np.ascontiguousarray(nodes)


def spread_adjusted(parts: Sequence[Distribution], weights: np.ndarray, spread: np.ndarray) -> Pool:
    """Adjust the spread (case,) of the parts, and pool those that have any weight (case, part)."""
    used = [k for k, column in enumerate(weights.T) if column.any() or not len(column)]
    return Pool([_stretched(parts[k], spread) for k in used], weights=weights[:, used])


def _stretched(part: Distribution, spread: np.ndarray) -> Distribution:
    """Scale each case's distribution by its `spread`, about its median."""
    if (spread == 1).all():
        return part
    if isinstance(part, Normal):
        return Normal(part.location, spread * part.sd)
    median = part.quantile(np.full((1, len(spread)), 0.5))[0]
    if isinstance(part, Ensemble):
        return Ensemble(median[:, None] + spread[:, None] * (part.members - median[:, None]))
    return Stretched(median, spread, part)


@dataclass(frozen=True, eq=False)
class Stretched(Distribution):
    """The distribution of ``median + spread * (X - median)``, where X follows `part`."""

    by_case = ("median", "spread")
    median: np.ndarray
    spread: np.ndarray
    part: Distribution

    def take(self, index: np.ndarray) -> Self:
        """Select cases."""
        return replace(super().take(index), part=self.part.take(index))

    def _stretch(self, value: np.ndarray) -> np.ndarray:
        return self.median + self.spread * (value - self.median)

    def _unstretch(self, value: np.ndarray) -> np.ndarray:
        return self.median + (value - self.median) / self.spread

    def mean(self) -> np.ndarray:
        """Return the means."""
        return self._stretch(self.part.mean())

    def std(self) -> np.ndarray:
        """Return the standard deviations."""
        return self.spread * self.part.std()

    def cdf(self, threshold: np.ndarray) -> np.ndarray:
        """Return the probabilities of a value at or below the threshold."""
        return self.part.cdf(self._unstretch(threshold))

    def quantile(self, level: np.ndarray) -> np.ndarray:
        """Return the quantiles."""
        return self._stretch(self.part.quantile(level))

    def crps(self, observation: np.ndarray) -> np.ndarray:
        """Return the continuous ranked probability scores."""
        return self.spread * self.part.crps(self._unstretch(observation))

    def log_score(self, observation: np.ndarray) -> np.ndarray:
        """Return the negative log densities."""
        return np.log(self.spread) + self.part.log_score(self._unstretch(observation))

    def from_normal(self, block: np.ndarray) -> None:
        """Map standard normals to the quantiles at their levels, in place."""
        self.part.from_normal(block)
        block[:] = self._stretch(block)


def _variance(part: Distribution) -> np.ndarray:
    """Return the variance, which for an ensemble has the divisor M here."""
    return np.nanvar(part.members, axis=1) if isinstance(part, Ensemble) else part.std() ** 2


def _inverse_cdf(part: Distribution, level: np.ndarray) -> np.ndarray:
    if not isinstance(part, Ensemble):
        return part.quantile(level)
    values = np.ascontiguousarray(special.ndtri(level * (1 - 1e-12)))  # a tie takes the lower one
    part.from_normal(values)  # its quantiles would interpolate between the members
    return values


def _nodes(parts: Sequence[Distribution], scores: np.ndarray, count: int) -> np.ndarray:
    """Return sorted values (node, case), between which the CDF of every part is smooth."""
    by_part = []
    for part in parts:
        values = np.repeat(scores[:, None], count, axis=1)
        part.from_normal(values)
        if isinstance(part, Ensemble):
            values = np.vstack([values[0], np.fmax(part.members.T, values[0])])
        by_part.append(values)
    return np.sort(np.vstack(by_part), axis=0)


def _distance(one: Distribution, other: Distribution, count: int) -> np.ndarray:
    """Return the integral of the squared difference of two CDFs."""
    if isinstance(one, Normal) and isinstance(other, Normal):
        # It is E|X - Y| - E|X - X'| / 2 - E|Y - Y'| / 2, and X - Y is normal too.
        gap = Normal(one.location - other.location, np.hypot(one.sd, other.sd))
        return gap.crps(np.zeros(count)) + (gap.sd - one.sd - other.sd) / math.sqrt(math.pi)
    edges = _nodes([one, other], _PANEL_SCORES, count)
    middles, halves = (edges[1:] + edges[:-1]) / 2, np.diff(edges, axis=0) / 2
    total = np.zeros(count)
    for point, weight in zip(_GAUSS_POINTS, _GAUSS_WEIGHTS, strict=True):
        values = middles + point * halves
        total += weight * np.sum(halves * (one.cdf(values) - other.cdf(values)) ** 2, axis=0)
    return total
