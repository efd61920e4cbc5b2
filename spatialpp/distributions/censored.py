"""Amounts such as rain, whose distribution has its mass below zero moved to zero.

`Censored` has a normal or logistic power. `CensoredShape` is the base of the families that have a
shape parameter too, which are the shifted gamma and the GEV.
"""

import functools
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from spatialpp.distributions.base import FARTHEST_SCORE, Distribution
from spatialpp.distributions.laws import LAWS, Law, LawName
from spatialpp.distributions.location_scale import from_normal_by
from spatialpp.errors import check_choice, check_number
from spatialpp.kernels.blocks import censor
from spatialpp.newton import Curve, Derivatives

# The tanh-sinh rule on (0, 1), whose nodes crowd at both ends, where quantiles are singular.
_STEPS = np.arange(-30, 27)[:, None] / 8
_NODES = special.expit(np.pi * np.sinh(_STEPS))
_WEIGHTS = (np.pi / 8 * np.cosh(_STEPS) * _NODES * special.expit(-np.pi * np.sinh(_STEPS))).ravel()
_CASES_AT_ONCE = 2048


@dataclass(frozen=True, eq=False)
class Censored(Distribution):
    """Amounts such as rain: ``max(location + scale * Z, 0) ** (1 / power)``, for a standard Z.

    The CRPS has a closed form for the power 1. Otherwise it comes from quadrature, as the moments
    do, and is good to ten digits.

    Parameters
    ----------
    location
        Before censoring (case,), in the units of the amount's power.
    scale
        Likewise (case,), or one for all cases, above 0.
    family
        Of Z: "normal" or "logistic".
    power
        One number above 0, such as 0.5 for the square root. Every method takes and returns the
        amount itself.
    """

    by_case = ("location", "scale")
    location: np.ndarray
    scale: np.ndarray
    family: LawName = "normal"
    power: float = 1.0

    def __post_init__(self) -> None:
        check_choice("family", self.family, LAWS)
        check_number("power", self.power, above=0)
        self._repeat_numbers()

    @property
    def _law(self) -> Law:
        return LAWS[self.family]

    def _standardise(self, amount: np.ndarray) -> np.ndarray:
        return (np.maximum(amount, 0) ** self.power - self.location) / self.scale

    def _amount(self, z: np.ndarray) -> np.ndarray:
        return np.maximum(self.location + self.scale * z, 0) ** (1 / self.power)

    def _above(self, amount: np.ndarray, function: Callable[..., np.ndarray]) -> np.ndarray:
        """Integrate ``function(excess over the amount, upper tail level, cases)`` over levels."""
        total = self._law.cdf(-self._standardise(amount))
        for start in range(0, len(total), _CASES_AT_ONCE):
            cases = np.arange(start, min(start + _CASES_AT_ONCE, len(total)))
            levels = np.clip(_NODES * total[cases], 1e-300, 1 - 1e-16)
            excess = self.take(cases)._amount(-self._law.quantile(levels)) - amount[cases]
            total[cases] *= _WEIGHTS @ function(excess, levels, cases)
        return total

    def _excess(self, amount: np.ndarray) -> np.ndarray:
        return self._above(amount, lambda excess, *_: excess)

    def mean(self) -> np.ndarray:
        """Return the means."""
        return self._excess(np.zeros(len(self.scale)))

    def std(self) -> np.ndarray:
        """Return the standard deviations."""
        mean, zero = self.mean(), np.zeros(len(self.scale))
        wet = self._above(zero, lambda amounts, _, cases: (amounts - mean[cases]) ** 2)
        return np.sqrt(wet + self.cdf(zero) * mean**2)

    def cdf(self, threshold: np.ndarray) -> np.ndarray:
        """Return the probabilities of a value at or below the threshold."""
        return np.where(threshold < 0, 0.0, self._law.cdf(self._standardise(threshold)))

    def quantile(self, level: np.ndarray) -> np.ndarray:
        """Return the quantiles."""
        return self._amount(self._law.quantile(level))

    def crps(self, observation: np.ndarray) -> np.ndarray:
        """Return the CRPS of the amount itself."""
        inside, zero = np.maximum(observation, 0), np.zeros(len(self.scale))
        if self.power == 1:
            z, limit = self._standardise(inside), self._standardise(zero)
            below, dry, above = (self._law.squares_below(at)[0] for at in (z, limit, -z))
            return self.scale * (below - dry + above) + (inside - observation)
        # The CRPS is E|Y - y| - E|Y - Y'| / 2, and the second term is E Y - E min(Y, Y').
        mean, least = self.mean(), self._above(zero, lambda x, levels, _: 2 * levels * x)
        excess = np.array([self._excess(row) for row in np.atleast_2d(inside)])
        return np.abs(observation) + 2 * (excess.reshape(inside.shape) - mean) + least

    def log_score(self, observation: np.ndarray) -> np.ndarray:
        """Return the negative log densities, or at 0 the negative log probability."""
        z, wet = self._standardise(observation), observation > 0
        stretch = self.power * np.where(wet, observation, 1) ** (self.power - 1)
        density = self._law.log_loss(z)[0] + np.log(self.scale / stretch)
        dry = self._law.log_loss_below(-self.location / self.scale)[0]
        return np.where(wet, density, np.where(observation < 0, np.inf, dry))

    def to_normal(self, observation: np.ndarray) -> np.ndarray:
        """Return the normal scores. That of a dry case is the highest that it can have had."""
        z = self._standardise(observation)
        if self.family != "normal":
            z = np.copysign(special.ndtri(self._law.cdf(-np.abs(z))), z)
        return np.clip(z, -FARTHEST_SCORE, FARTHEST_SCORE)

    def from_normal(self, block: np.ndarray) -> None:
        """Map standard normals to the quantiles at their levels, in place."""
        if self.family == "logistic":
            _normal_to_logistic()(block)
        censor(block, self.scale, self.location, 1 / self.power)


@dataclass(frozen=True, eq=False)
class CensoredShape(Distribution):
    """Amounts ``max(location + scale * Z, 0)``, where the standard variable Z has a shape.

    A subclass describes Z, in ``z = (value - location) / scale``. `cut` is the z of the value 0.
    """

    by_case = ("location", "scale", "shape")
    location: np.ndarray
    scale: np.ndarray
    shape: np.ndarray

    @staticmethod
    @abstractmethod
    def standard_crps(cut: np.ndarray, z: np.ndarray, shape: np.ndarray) -> Derivatives:
        """Return the CRPS of ``max(Z, cut)`` at z >= cut, with its derivatives by cut and z."""

    @staticmethod
    @abstractmethod
    def standard_log_loss(z: np.ndarray, dry: np.ndarray, shape: np.ndarray) -> Curve:
        """Return minus the log of Z's density, or where `dry` of its CDF. Nothing broadcasts."""

    @abstractmethod
    def _level(self, z: np.ndarray) -> np.ndarray:
        """Return Z's CDF."""

    @abstractmethod
    def _inverse(self, level: np.ndarray) -> np.ndarray:
        """Return Z's quantiles."""

    def _standardised(self, value: np.ndarray | float) -> np.ndarray:
        return (np.maximum(value, 0) - self.location) / self.scale

    @property
    def _cut(self) -> np.ndarray:
        return self._standardised(0.0)

    def cdf(self, threshold: np.ndarray) -> np.ndarray:
        """Return the probabilities of a value at or below the threshold."""
        return np.where(threshold < 0, 0.0, self._level(self._standardised(threshold)))

    def quantile(self, level: np.ndarray) -> np.ndarray:
        """Return the quantiles, which are exactly 0 up to the probability of 0."""
        value = np.maximum(self.location + self.scale * self._inverse(level), 0)
        dry = self._level(self._cut)
        return np.where((level <= dry) & (dry > 0), 0.0, value)

    def crps(self, observation: np.ndarray) -> np.ndarray:
        """Return the CRPS in closed form."""
        standard = self.standard_crps(self._cut, self._standardised(observation), self.shape).value
        return self.scale * np.maximum(standard, 0) + np.maximum(-observation, 0)

    def log_score(self, observation: np.ndarray) -> np.ndarray:
        """Return the negative log densities, and for an observation of 0 that of the mass there."""
        z, dry, shape = np.broadcast_arrays(
            self._standardised(observation), observation == 0, self.shape
        )
        scores = self.standard_log_loss(z, dry, shape)[0] + ~dry * np.log(self.scale)
        return np.where(observation < 0, np.inf, scores)


@functools.cache
def _normal_to_logistic() -> Callable[[np.ndarray], None]:
    return from_normal_by(special.logit)
