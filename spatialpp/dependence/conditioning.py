"""Simple kriging of normal scores, which conditions a Gaussian copula on observations."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg

from spatialpp.contract.runs import NormalScores
from spatialpp.distributions.normal_tail import tail
from spatialpp.fields.sampling import Fill, Sampling
from spatialpp.fields.streams import Stream
from spatialpp.limits import check_memory

if TYPE_CHECKING:
    from spatialpp.dependence.gaussian import Field

_VALUES_AT_ONCE = 2**21
_LEAST_VARIANCE = 1e-12  # below which a kriging variance is rounding error
_MOST_NOISE, _LEAST_NOISE, _MOST_ROUNDS = 1e4, 1e-8, 100


@dataclass(frozen=True, eq=False)
class Kriging:
    """Simple kriging of a field from its `observed` points, each with a variance of `noise`."""

    field: "Field"
    observed: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(
        cls, field: "Field", observed: np.ndarray, scores: NormalScores
    ) -> tuple["Kriging", np.ndarray]:
        """Also return the values to krige. A dry case becomes a noisy value of the same effect."""
        count = len(observed)
        check_memory(40.0 * count**2, f"Kriging from {count:,} observations", "Give fewer.")
        if not scores.dry.any():
            return cls(field, observed, np.zeros(count)), scores.values
        values, noise = as_noisy_values(scores, field.correlation(observed, observed))
        return cls(field, observed, noise), values

    @cached_property
    def _root(self) -> np.ndarray:
        """A root of the inverse correlation. Two points that must agree count as their mean."""
        matrix = self.field.correlation(self.observed, self.observed)
        values, vectors = linalg.eigh(matrix + np.diag(self.noise))
        kept = values > _LEAST_VARIANCE * values[-1]
        return vectors[:, kept] / np.sqrt(values[kept])

    def _in_parts(self, points: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Yield parts of the points, with their weights and their errors' standard deviations."""
        step = max(_VALUES_AT_ONCE // len(self.observed), 1)
        for part in (slice(start, start + step) for start in range(0, len(points), step)):
            whitened = self.field.correlation(points[part], self.observed) @ self._root
            variance = 1 - np.sum(whitened**2, axis=1)
            yield part, whitened @ self._root.T, np.sqrt(variance * (variance > _LEAST_VARIANCE))

    def predict(self, points: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the points' means and standard deviations, given the observed `scores`."""
        mean, sd = np.empty(len(points)), np.empty(len(points))
        for part, weights, spread in self._in_parts(points):
            mean[part], sd[part] = weights @ scores, spread
        return mean, sd

    def errors(self, points: np.ndarray, sampling: Sampling) -> Fill:
        """Prepare to draw a whole field, and to keep what kriging misses, with unit variance."""
        check_memory(
            8.0 * len(points) * len(self.observed),
            f"Kriging {len(points):,} points from {len(self.observed):,} observations",
            "Select fewer points before sampling.",
        )
        weights = np.empty((len(points), len(self.observed)), sampling.dtype)
        stretch = np.zeros(len(points))
        for part, run_weights, spread in self._in_parts(points):
            weights[part], stretch[part] = run_weights, 1 / np.where(spread > 0, spread, np.inf)
        drawn = np.append(points, self.observed[~np.isin(self.observed, points)])
        order = np.argsort(drawn)
        observed = order[np.searchsorted(drawn[order], self.observed)]
        fill_scores = self.field.scores(drawn, sampling)

        def fill(block: np.ndarray, stream: Stream) -> None:
            scores = np.empty((len(block), len(drawn)), block.dtype)
            fill_scores(scores, stream)
            seen = scores[:, observed]
            if self.noise.any():
                seen += np.sqrt(self.noise) * stream.generator.standard_normal(seen.shape)
            np.subtract(scores[:, : len(points)], seen @ weights.T, out=block)
            block *= stretch

        return fill


def as_noisy_values(scores: NormalScores, correlation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return values and variances of noise that say nearly what the scores and their limits say.

    This is expectation propagation (Minka, 2001). Given all others, each dry case's value and noise
    leave its score with the mean and variance that it has below its limit.
    """
    dry, limits = scores.dry, scores.values[scores.dry]
    values, noise = np.where(dry, 0, scores.values), _MOST_NOISE * dry
    for _ in range(_MOST_ROUNDS):
        inverse = linalg.inv(correlation + np.diag(noise + _LEAST_NOISE))
        left_out = 1 / np.diag(inverse)[dry]
        mean = values[dry] - (inverse @ values)[dry] * left_out
        sd = np.sqrt(np.maximum(left_out - noise[dry], _LEAST_NOISE))
        below = tail((mean - limits) / sd)
        wanted = below.hazard * below.excess / (below.variance * sd**2)
        # Precisions and pulls move a third of the way, since all cases move at once.
        precision = np.maximum((2 / noise[dry] + wanted) / 3, 1 / _MOST_NOISE)
        pull = (2 * values[dry] / noise[dry] + wanted * (mean - sd / below.excess)) / 3
        change = sd * np.abs(pull - values[dry] / noise[dry])
        change += sd**2 * np.abs(precision - 1 / noise[dry])
        values[dry], noise[dry] = pull / precision, 1 / precision
        if change.max() < 1e-4:
            break
    return values, noise
