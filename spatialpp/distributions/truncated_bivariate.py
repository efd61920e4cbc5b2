"""The bivariate normal whose first quantity, wind speed, is truncated at zero, and its mixtures.

Their margins are mixtures of extended skew-normals.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from spatialpp.distributions.base import Distribution
from spatialpp.distributions.location_scale import normal_log_loss
from spatialpp.distributions.normal_tail import tail, width_of
from spatialpp.distributions.truncated import TruncatedNormal, truncated_log_score
from spatialpp.distributions.vector import VectorDistribution
from spatialpp.fields.streams import Stream
from spatialpp.kernels import mixtures, skew_normals


@dataclass(frozen=True, eq=False)
class TruncatedBivariate(VectorDistribution):
    """Mixtures of bivariate normals, each given that its wind is not negative.

    In a component, wind is a truncated normal, and temperature given wind is normal.

    Attributes
    ----------
    weights
        (case, component), summing to 1 in each case.
    location
        (case, component, 2), finite even where the weight is 0.
    scale
        The scale matrix (case, 2, 2) that a case's components share.
    """

    by_case = ("weights", "location", "scale")
    weights: np.ndarray
    location: np.ndarray
    scale: np.ndarray

    @cached_property
    def _factor(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The Cholesky factor: wind's scale, and temperature's parts along wind and across it."""
        wind = np.sqrt(self.scale[:, 0, 0])
        lean = self.scale[:, 0, 1] / wind
        return wind, lean, np.sqrt(self.scale[:, 1, 1] - lean * lean)

    def margins(self) -> tuple[Distribution, ...]:
        """Return the distributions of wind and of temperature."""
        sd, lean, noise = self._factor
        wind, temperature = np.moveaxis(self.location, -1, 0)
        cut = -wind / sd[:, None]
        skewed = SkewNormalMixture(self.weights, temperature, cut, lean, noise)
        if wind.shape[1] == 1:
            return TruncatedNormal(wind[:, 0], sd), skewed
        return _WindMixture(self.weights, wind, cut, sd, np.zeros_like(sd)), skewed

    def draw(self, block: np.ndarray, stream: Stream) -> None:
        """Draw a component, its wind, and then temperature given that wind."""
        sd, lean, noise = self._factor
        stream.fill_normal(block)
        location = self.location[:, 0]
        if self.weights.shape[1] > 1:
            sums = np.cumsum(self.weights, axis=1)
            picked = np.empty((len(block), len(sd)), dtype=np.intp)
            uniform = stream.generator.random(picked.shape)
            mixtures.pick_members(uniform, np.ascontiguousarray(sums / sums[:, -1:]), picked)
            location = self.location[np.arange(len(sd)), picked]
        z = block[:, 0].astype(float)
        cut = np.broadcast_to(-location[..., 0] / sd, z.shape)
        wind = z - cut  # in scales
        # A draw with negative wind is replaced. Given that, its level below the cut is uniform, and
        # the same level of the truncated normal takes its place, so that nothing is drawn again.
        low = wind < 0
        decay = special.log_ndtr(cut[low]) - special.log_ndtr(z[low])
        wind[low] = width_of(cut[low], np.maximum(decay, 0))
        block[:, 1] = location[..., 1] + lean * (wind + cut) + noise * block[:, 1]
        block[:, 0] = sd * wind

    def log_score(self, observation: np.ndarray) -> np.ndarray:
        """Return the negative log densities, which are infinite for a negative wind."""
        sd, lean, noise = self._factor
        wind, temperature = self.location.T
        expected = temperature + lean * (observation[0] - wind) / sd
        scores = truncated_log_score(np.broadcast_to(observation[0], wind.shape), wind, sd)
        scores += normal_log_loss((observation[1] - expected) / noise)[0] + np.log(noise)
        with np.errstate(divide="ignore"):
            return -special.logsumexp(np.log(self.weights.T) - scores, axis=0)


@dataclass(frozen=True, eq=False)
class SkewNormalMixture(Distribution):
    """Mixtures of ``location + lean * Z + noise * E``, for standard normals with Z above `cut`.

    Without noise a component is a truncated normal. The moments and the density have closed
    forms. The CDF, the quantiles and the CRPS come from a quadrature that is good to 10 digits.

    Attributes
    ----------
    weights, location, cut
        (case, component). The weights of a case sum to 1.
    lean, noise
        (case,).
    """

    by_case = ("weights", "location", "cut", "lean", "noise")
    weights: np.ndarray
    location: np.ndarray
    cut: np.ndarray
    lean: np.ndarray
    noise: np.ndarray

    @property
    def _anchor(self) -> np.ndarray:
        """The mode of each component before its noise is added."""
        return self.location + self.lean[:, None] * np.maximum(self.cut, 0)

    def _means(self) -> np.ndarray:
        beyond = tail(self.cut)
        shift = np.where(self.cut > 0, beyond.excess, beyond.hazard)
        return self._anchor + self.lean[:, None] * shift

    def mean(self) -> np.ndarray:
        """Return the means."""
        return np.vecdot(self.weights, self._means())

    def std(self) -> np.ndarray:
        """Return the standard deviations."""
        between = (self._means() - self.mean()[:, None]) ** 2
        within = self.lean[:, None] ** 2 * tail(self.cut).variance
        return np.sqrt(np.vecdot(self.weights, between + within) + self.noise**2)

    def cdf(self, threshold: np.ndarray) -> np.ndarray:
        """Return the probabilities of a value at or below the threshold."""
        return self._answer(skew_normals.CDF, threshold)

    def quantile(self, level: np.ndarray) -> np.ndarray:
        """Return the quantiles."""
        return self._answer(skew_normals.QUANTILE, level)

    def crps(self, observation: np.ndarray) -> np.ndarray:
        """Return the continuous ranked probability scores."""
        return self._answer(skew_normals.CRPS, observation)

    def log_score(self, observation: np.ndarray) -> np.ndarray:
        """Return the negative log densities."""
        lean, noise = self.lean[:, None], self.noise[:, None]
        scale = np.hypot(lean, noise)
        t = (observation[..., None] - self.location) / scale
        room = lean / scale * t - self.cut  # of Z's mean above the cut, given the value
        with np.errstate(divide="ignore", invalid="ignore"):
            q = np.where(room == 0, np.where(noise > 0, 0, np.inf), room * scale / noise)
            logs = special.log_ndtr(q) - special.log_ndtr(-self.cut) - t * t / 2
            total = special.logsumexp(logs + np.log(self.weights), axis=-1)
        return np.log(scale[:, 0] * math.sqrt(2 * math.pi)) - total

    def _answer(self, question: int, values: np.ndarray) -> np.ndarray:
        far = np.log(special.erfcx(np.maximum(self.cut, 0) * math.sqrt(0.5)) / 2)
        constant = np.where(self.cut > 0, far, special.log_ndtr(-self.cut))
        parts = np.stack([self.weights, self._anchor, -self.cut, constant], axis=-1)
        shape = (len(values), len(parts))
        answers = np.array(np.broadcast_to(values, shape), dtype=float, order="C")
        arrays = (
            np.array(array, dtype=float, order="C") for array in (parts, self.lean, self.noise)
        )
        skew_normals.answer(question, answers, *arrays)
        return answers


@dataclass(frozen=True, eq=False)
class _WindMixture(SkewNormalMixture):
    """Mixtures of truncated normals, which start at exactly 0 and not at a rounding error."""

    @property
    def _anchor(self) -> np.ndarray:
        return np.maximum(self.location, 0)

    def cdf(self, threshold: np.ndarray) -> np.ndarray:
        return np.where(threshold <= 0, 0.0, super().cdf(threshold))

    def quantile(self, level: np.ndarray) -> np.ndarray:
        return np.maximum(super().quantile(level), 0)
