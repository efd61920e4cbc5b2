"""The log-normal distribution, and the losses by which regressions fit it.

The formulas are in the mean m and in sigma, the standard deviation of the logarithm.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from spatialpp.distributions.base import Speed
from spatialpp.distributions.location_scale import normal_log_loss
from spatialpp.distributions.normal_tail import tail
from spatialpp.kernels.blocks import scale_and_shift
from spatialpp.newton import Derivatives


def log_spread(m: np.ndarray, sd: np.ndarray) -> Derivatives:
    """Return ``sigma = sqrt(log(1 + sd^2 / m^2))``, with its derivatives by m and sd."""
    ratio = sd / m
    sigma, share = np.sqrt(np.log1p(ratio * ratio)), 1 / (1 + ratio * ratio)
    slope = ratio * share / sigma  # by the ratio, like the bend
    bend = (share * (2 * share - 1) - slope * slope) / sigma
    both, twice = slope + ratio * bend, 1 / (m * m)
    second = [[ratio * (slope + both) * twice], [-both * twice, bend * twice]]
    return Derivatives(sigma, [-slope * ratio / m, slope / m], second)


def _score(y: np.ndarray, m: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(y / m) / sigma + sigma / 2


def log_normal_crps(y: np.ndarray, m: np.ndarray, sigma: np.ndarray) -> Derivatives:
    """Return the CRPS at y >= 0, with its derivatives by m and sigma."""
    z = np.maximum(_score(y, m, sigma), -40)  # where all that depends on it has become 0
    w = z - sigma
    density = np.exp(-w * w / 2) * math.sqrt(2 / math.pi)
    overlap = np.exp(-sigma * sigma / 4) / math.sqrt(math.pi)
    by_m = special.erfc(sigma / 2) - 2 * special.ndtr(w)
    bend = density / sigma
    return Derivatives(
        y * special.erf(z * math.sqrt(0.5)) + m * by_m,
        [by_m, m * (density - overlap)],
        [[bend / m], [bend * z - overlap, m * (bend * z * w + overlap * sigma / 2)]],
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
    value, slope, bend = normal_log_loss(z)
    value, slope = value + np.log(sigma), slope.copy()
    below = tail(-z[~moving])
    value[~moving] = -special.log_ndtr(z[~moving])
    slope[~moving], bend[~moving] = -below.hazard, below.hazard * below.excess
    w, once = z - sigma, 1 / sigma
    twice = once * once
    return Derivatives(
        value + np.log(y),
        [-slope * once / m, (moving - slope * w) * once],
        [
            [(bend + slope * sigma) * twice / (m * m)],
            [(bend * w + slope) * twice / m, (bend * w * w + slope * (z + w) - moving) * twice],
        ],
    )


@dataclass(frozen=True, eq=False)
class LogNormal(Speed):
    """Log-normal distributions with a given mean and standard deviation, both positive."""

    by_case = ("average", "sd")
    average: np.ndarray
    sd: np.ndarray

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
        found = log_normal_log_loss(y, self.calm, self.average, self._sigma).value
        return np.where(impossible, np.inf, found)

    def from_normal(self, block: np.ndarray) -> None:
        """Map standard normals to the quantiles at their levels, in place."""
        scale_and_shift(block, self._sigma, self._mu)
        np.exp(block, out=block)
