"""The log-normal distribution, and the losses by which regressions fit it.

The formulas are in the mean m and in sigma, the standard deviation of the logarithm.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from spatialpp.distributions.base import Speed
from spatialpp.distributions.checked import Checked
from spatialpp.distributions.location_scale import normal_log_loss
from spatialpp.distributions.normal_tail import tail
from spatialpp.errors import check_number
from spatialpp.kernels.blocks import scale_and_shift
from spatialpp.newton import Derivatives


@dataclass(frozen=True, eq=False)
class LogNormal(Speed, Checked):
    """Log-normal distributions, given by the mean and spread of the quantity itself.

    If its logarithm has the mean mu and the standard deviation sigma, those are
    ``average = exp(mu + sigma**2 / 2)`` and ``sd = average * sqrt(expm1(sigma**2))``.

    Parameters
    ----------
    average
        The means (case,), in the units of the data, above 0.
    sd
        The standard deviations (case,), or one for all cases, above 0.
    calm
        A value under it may be reported as 0, as by an anemometer that stalls. An observed 0 then
        has the log score of the mean density under it, where it would otherwise be impossible. When
        dependence is fitted, it stands for half of `calm`.

    Examples
    --------
    >>> from spatialpp.distributions import LogNormal
    >>> wind = LogNormal([3.0, 6.0], 2.0)
    >>> wind.quantile(0.5).round(3)
    array([2.496, 5.692])
    """

    by_case = ("average", "sd")
    average: np.ndarray
    sd: np.ndarray

    def __post_init__(self) -> None:
        self._check_by_case()
        self._check_positive("average")
        self._check_positive("sd")
        check_number("calm", self.calm, least=0)

    @cached_property
    def _sigma(self) -> np.ndarray:
        return np.sqrt(np.log1p((self.sd / self.average) ** 2))

    @cached_property
    def _mu(self) -> np.ndarray:
        return np.log(self.average) - self._sigma**2 / 2

    def mean(self) -> np.ndarray:
        """Return the means."""
        return self.average

    def std(self) -> np.ndarray:
        """Return the standard deviations."""
        return self.sd

    def _score(self, value: np.ndarray) -> np.ndarray:
        return _score(np.maximum(value, 0), self.average, self._sigma)

    def cdf(self, threshold: np.ndarray) -> np.ndarray:
        """Return the probabilities of a value at or below the threshold."""
        return special.ndtr(self._score(threshold))

    def quantile(self, level: np.ndarray) -> np.ndarray:
        """Return the quantiles."""
        return np.exp(self._mu + self._sigma * special.ndtri(level))

    def crps(self, observation: np.ndarray) -> np.ndarray:
        """Return the CRPS in closed form."""
        inside = np.maximum(observation, 0)
        return log_normal_crps(inside, self.average, self._sigma).value + (inside - observation)

    def log_score(self, observation: np.ndarray) -> np.ndarray:
        """Return the negative log densities. A calm has the mean density under `calm`."""
        impossible = observation < 0 if self.calm else observation <= 0
        y = np.where(impossible, 1, observation)
        scores = log_normal_log_loss(y, self.calm, self.average, self._sigma).value
        return np.where(impossible, np.inf, scores)

    def from_normal(self, block: np.ndarray) -> None:
        """Map standard normals to the quantiles at their levels, in place."""
        scale_and_shift(block, self._sigma, self._mu)
        np.exp(block, out=block)


def log_spread(m: np.ndarray, sd: np.ndarray) -> Derivatives:
    """Return ``sigma = sqrt(log(1 + sd^2 / m^2))``, with its derivatives by m and sd."""
    ratio = sd / m
    sigma, share = np.sqrt(np.log1p(ratio * ratio)), 1 / (1 + ratio * ratio)
    slope = ratio * share / sigma  # by the ratio, like the curvature
    curvature = (share * (2 * share - 1) - slope * slope) / sigma
    both, twice = slope + ratio * curvature, 1 / (m * m)
    second = [[ratio * (slope + both) * twice], [-both * twice, curvature * twice]]
    return Derivatives(sigma, [-slope * ratio / m, slope / m], second)


def log_normal_crps(y: np.ndarray, m: np.ndarray, sigma: np.ndarray) -> Derivatives:
    """Return the CRPS at y >= 0, with its derivatives by m and sigma."""
    z = np.maximum(_score(y, m, sigma), -40)  # where all that depends on it has become 0
    w = z - sigma
    density = np.exp(-w * w / 2) * math.sqrt(2 / math.pi)
    overlap = np.exp(-sigma * sigma / 4) / math.sqrt(math.pi)
    by_m = special.erfc(sigma / 2) - 2 * special.ndtr(w)
    curvature = density / sigma
    return Derivatives(
        y * special.erf(z * math.sqrt(0.5)) + m * by_m,
        [by_m, m * (density - overlap)],
        [[curvature / m], [curvature * z - overlap, m * (curvature * z * w + overlap * sigma / 2)]],
    )


def log_normal_log_loss(
    y: np.ndarray, calm: np.ndarray | float, m: np.ndarray, sigma: np.ndarray
) -> Derivatives:
    """Return the negative log density at y >= 0, with its derivatives by m and sigma.

    There is no density at 0. So that of a calm is the mean density under `calm`, which is above 0.
    """
    moving = np.broadcast_to(y != 0, np.broadcast(y, m).shape)
    y = np.where(moving, y, calm)
    z = _score(y, m, sigma)
    value, slope, curvature = normal_log_loss(z)
    value, slope = value + np.log(sigma), slope.copy()
    below = tail(-z[~moving])
    value[~moving] = -special.log_ndtr(z[~moving])
    slope[~moving], curvature[~moving] = -below.hazard, below.hazard * below.excess
    w, once = z - sigma, 1 / sigma
    twice = once * once
    return Derivatives(
        value + np.log(y),
        [-slope * once / m, (moving - slope * w) * once],
        [
            [(curvature + slope * sigma) * twice / (m * m)],
            [
                (curvature * w + slope) * twice / m,
                (curvature * w * w + slope * (z + w) - moving) * twice,
            ],
        ],
    )


def _score(y: np.ndarray, m: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(y / m) / sigma + sigma / 2
