"""The normal and Student's t distribution, and the losses by which regressions fit them.

Each loss is a function of z = (observation - mean) / sd, and comes with two derivatives in z.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from spatialpp.distributions.base import FARTHEST_SCORE, Distribution
from spatialpp.errors import check_number
from spatialpp.kernels.blocks import apply_spline, scale_and_shift
from spatialpp.newton import Curve

_SPLINE_LIMIT, _SPLINE_STEP = 9.0, 2.0**-8


@dataclass(frozen=True, eq=False)
class Normal(Distribution):
    """Normal distributions.

    Parameters
    ----------
    location
        The means (case,), in the units of the data.
    sd
        The standard deviations (case,), or one for all cases. 0 is a point mass.
    """

    by_case = ("location", "sd")
    location: np.ndarray
    sd: np.ndarray

    def __post_init__(self) -> None:
        self._repeat_numbers()

    def mean(self) -> np.ndarray:
        """Return the means."""
        return self.location

    def std(self) -> np.ndarray:
        """Return the standard deviations."""
        return self.sd

    def _standardise(self, value: np.ndarray) -> np.ndarray:
        return (value - self.location) / np.where(self.sd > 0, self.sd, 1)

    def cdf(self, threshold: np.ndarray) -> np.ndarray:
        """Return the probabilities of a value at or below the threshold."""
        z = self._standardise(threshold)
        return np.where(self.sd > 0, special.ndtr(z), z >= 0)

    def quantile(self, level: np.ndarray) -> np.ndarray:
        """Return the quantiles."""
        return self.location + self.sd * special.ndtri(level)

    def crps(self, observation: np.ndarray) -> np.ndarray:
        """Return the CRPS in closed form."""
        z = self._standardise(observation)
        return np.where(self.sd > 0, self.sd * normal_crps(z)[0], np.abs(z))

    def log_score(self, observation: np.ndarray) -> np.ndarray:
        """Return the negative log densities, with NaN for a point mass."""
        sd = np.where(self.sd > 0, self.sd, np.nan)
        return np.log(sd) + normal_log_loss((observation - self.location) / sd)[0]

    def to_normal(self, observation: np.ndarray) -> np.ndarray:
        """Return the standardised errors, with NaN for a point mass."""
        scores = np.clip(self._standardise(observation), -FARTHEST_SCORE, FARTHEST_SCORE)
        return np.where(self.sd > 0, scores, np.nan)

    def from_normal(self, block: np.ndarray) -> None:
        """Scale and shift standard normals, in place."""
        scale_and_shift(block, self.sd, self.location)


@dataclass(frozen=True, eq=False)
class StudentT(Distribution):
    """Student's t distributions, given by their means and standard deviations.

    Parameters
    ----------
    location
        The means (case,), in the units of the data.
    sd
        The standard deviations (case,), or one for all cases, above 0. The t's own scale is
        ``sd * sqrt(1 - 2 / degrees_of_freedom)``.
    degrees_of_freedom
        One number above 2, for all cases.
    """

    by_case = ("location", "sd")
    location: np.ndarray
    sd: np.ndarray
    degrees_of_freedom: float

    def __post_init__(self) -> None:
        check_number("degrees_of_freedom", self.degrees_of_freedom, above=2)
        self._repeat_numbers()

    @property
    def _scale(self) -> np.ndarray:
        return self.sd * math.sqrt(1 - 2 / self.degrees_of_freedom)

    def mean(self) -> np.ndarray:
        """Return the means."""
        return self.location

    def std(self) -> np.ndarray:
        """Return the standard deviations."""
        return self.sd

    def cdf(self, threshold: np.ndarray) -> np.ndarray:
        """Return the probabilities of a value at or below the threshold."""
        return special.stdtr(self.degrees_of_freedom, (threshold - self.location) / self._scale)

    def quantile(self, level: np.ndarray) -> np.ndarray:
        """Return the quantiles."""
        return self.location + self._scale * special.stdtrit(self.degrees_of_freedom, level)

    def crps(self, observation: np.ndarray) -> np.ndarray:
        """Return the CRPS in closed form."""
        return self.sd * t_crps((observation - self.location) / self.sd, self.degrees_of_freedom)[0]

    def log_score(self, observation: np.ndarray) -> np.ndarray:
        """Return the negative log densities."""
        return (
            np.log(self.sd)
            + t_log_loss((observation - self.location) / self.sd, self.degrees_of_freedom)[0]
        )

    def from_normal(self, block: np.ndarray) -> None:
        """Map standard normals to the quantiles at their levels, in place."""
        _normal_to_t(self.degrees_of_freedom)(block)
        scale_and_shift(block, self._scale, self.location)


def normal_crps(z: np.ndarray) -> Curve:
    """Return the CRPS of the standard normal, ``z (2 Phi - 1) + 2 phi - 1 / sqrt(pi)``."""
    slope = special.erf(z * math.sqrt(0.5))
    curvature = np.exp(-0.5 * z * z) * math.sqrt(2 / math.pi)
    return z * slope + curvature - 1 / math.sqrt(math.pi), slope, curvature


def normal_log_loss(z: np.ndarray) -> Curve:
    """Return the negative log density of the standard normal."""
    return (z * z + math.log(2 * math.pi)) / 2, z, np.ones_like(z)


def t_crps(z: np.ndarray, df: float | np.ndarray) -> Curve:
    """Return the CRPS of Student's t with `df` degrees of freedom and variance 1."""
    scale = np.sqrt(1 - 2 / df)
    t, density = z / scale, np.exp(-t_log_loss(z, df)[0])
    slope = 2 * special.stdtr(df, t) - 1
    half_spread = special.beta(0.5, df - 0.5) / special.beta(0.5, df / 2) ** 2
    rest = scale * density * (df + t * t) - np.sqrt(df) * half_spread
    return z * slope + 2 * scale / (df - 1) * rest, slope, 2 * density


def t_log_loss(z: np.ndarray, df: float | np.ndarray) -> Curve:
    """Return the negative log density of Student's t with variance 1."""
    constant = special.betaln(0.5, df / 2) + np.log(df - 2) / 2
    spread = df - 2 + z * z
    value = constant + (df + 1) / 2 * np.log1p(z * z / (df - 2))
    return value, (df + 1) * z / spread, (df + 1) * (df - 2 - z * z) / spread**2


def from_normal_by(quantile: Callable[[np.ndarray], np.ndarray]) -> Callable[[np.ndarray], None]:
    """Return what maps each z of a block to a symmetric law's quantile at Phi(z), to 9 digits.

    It is a spline. Inverting the law for every draw would take up to a hundred times as long.
    """
    from scipy.interpolate import CubicSpline

    z = np.arange(-_SPLINE_LIMIT, _SPLINE_LIMIT + _SPLINE_STEP / 2, _SPLINE_STEP)
    values = -np.sign(z) * quantile(special.ndtr(-np.abs(z)))
    cubics = np.ascontiguousarray(CubicSpline(z, values).c.T)
    return lambda block: apply_spline(block, -_SPLINE_LIMIT, _SPLINE_STEP, cubics)


@functools.lru_cache(maxsize=8)
def _normal_to_t(df: float) -> Callable[[np.ndarray], None]:
    return from_normal_by(functools.partial(special.stdtrit, df))
