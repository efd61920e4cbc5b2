"""The generalised extreme value (GEV) distribution, censored at zero (Scheuerer, 2014).

The standard variable Z has the GEV's scale 1 and the mean 0, so the location is the mean before
censoring. The formulas are in ``t = -log F(z)``, and are smooth through the shape 0.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import special

from spatialpp.distributions.censored import CensoredShape
from spatialpp.distributions.location_scale import normal_log_loss
from spatialpp.kernels.blocks import apply_spline, scale_and_shift
from spatialpp.kernels.shapes import fill_gev_excess
from spatialpp.newton import Curve, Derivatives

_REACH, _STEP = 8.5, 2.0**-6  # of the table of Gumbel quantiles, in the normal score
_NEAR_0 = 0.05  # shapes under this use the series of log Gamma(1 - shape)
_POWERS = np.arange(2.0, 18)
_SERIES = special.zeta(_POWERS) / _POWERS


@dataclass(frozen=True, eq=False)
class CensoredGEV(CensoredShape):
    """GEV distributions with the mean `location` before they are censored at 0.

    Shapes lie between -1 and 1. A positive one has a heavy upper tail and a least value, and a
    negative one has a greatest value.
    """

    @staticmethod
    def standard_crps(cut: np.ndarray, z: np.ndarray, shape: np.ndarray) -> Derivatives:
        """Return the CRPS of ``max(Z, cut)`` at z >= cut, with its derivatives by cut and z.

        It is ``z - cut + 2 E max(Z - z, 0) - E max(M - cut, 0)``, where M is the greater of two Z.
        M is a GEV variable too, with the scale 2^shape.
        """
        offset, growth = _offset(shape), 2**shape
        (t_cut, log_cut), (t, log_t) = _rate(cut + offset, shape), _rate(z + offset, shape)
        greater = (1 + shape * offset) * math.log(2) * special.exprel(shape * math.log(2))  # E M
        of_greater = growth * _excess(2 * np.minimum(t_cut, 1e3), shape, (greater - cut) / growth)
        value = z - cut + 2 * _excess(t, shape, -z) - of_greater
        dry = np.exp(-t_cut)
        second = [
            [-2 * dry * _density(t_cut, log_cut, shape)],
            [np.zeros_like(value), 2 * _density(t, log_t, shape)],
        ]
        return Derivatives(value, [-dry * dry, 2 * np.exp(-t) - 1], second)

    @staticmethod
    def standard_log_loss(z: np.ndarray, dry: np.ndarray, shape: np.ndarray) -> Curve:
        """Return minus the log of Z's density, or where `dry` of its CDF."""
        x = z + _offset(shape)
        t, log_t = _rate(x, shape)
        inside, power = np.isfinite(log_t), np.where(dry, 0, 1 + shape)
        once = np.divide(1, 1 + shape * x, out=np.zeros_like(t), where=inside)
        with np.errstate(invalid="ignore", over="ignore"):
            value = np.where(dry | (t == np.inf), t, t - power * log_t)
            return value, (power - t) * once, (t + shape * (t - power)) * once * once

    def _t(self, z: np.ndarray) -> np.ndarray:
        return _rate(z + self._centre, self.shape)[0]

    @functools.cached_property
    def _centre(self) -> np.ndarray:
        return _offset(self.shape)

    def _level(self, z: np.ndarray) -> np.ndarray:
        return np.exp(-self._t(z))

    def _inverse(self, level: np.ndarray) -> np.ndarray:
        xi = _off_0(self.shape)
        with np.errstate(divide="ignore"):
            return np.expm1(-xi * np.log(-np.log(level))) / xi - self._centre

    def mean(self) -> np.ndarray:
        """Return the means."""
        return self.scale * _excess(self._t(self._cut), self.shape, -self._cut)

    def std(self) -> np.ndarray:
        """Return the standard deviations, which are infinite from the shape 1/2 up."""
        t, finite = self._t(self._cut), self.shape < 0.5
        mean, xi = _excess(t, self.shape, -self._cut), np.where(finite, self.shape, 0)
        # The mean square is an alternating series in t. Beyond t = 20 it would cancel, but there
        # the mass at 0 is so small that only its effect on the mean is left.
        near, term, total = np.minimum(t, 20), np.ones_like(t), np.zeros_like(t)
        for n in range(1, 80):
            total += term / ((n - xi) * (n - 2 * xi))
            term *= -near / (n + 1)
        square = 2 * total * near ** (1 - 2 * xi)
        gained = mean + self._cut
        variance = np.where(
            t < 20, square - mean * mean, _variance(xi) - gained * (mean - self._cut)
        )
        return np.where(finite, self.scale * np.sqrt(np.maximum(variance, 0)), np.inf)

    def from_normal(self, block: np.ndarray) -> None:
        """Map standard normals to the quantiles at their levels, in place and by a table."""
        xi = _off_0(self.shape)
        np.clip(block, -_REACH, _REACH, out=block)
        apply_spline(block, -_REACH, _STEP, _table())
        scale_and_shift(block, xi, np.zeros_like(xi))
        np.expm1(block, out=block)
        scale_and_shift(block, self.scale / xi, self.location - self.scale * self._centre)
        np.maximum(block, 0, out=block)


def _off_0(shape: np.ndarray) -> np.ndarray:
    """Stand in for a shape of 0 where it only divides an expm1 or a log1p of its own multiple."""
    return np.where(np.abs(shape) < 1e-18, 1e-18, shape)


def _offset(shape: np.ndarray) -> np.ndarray:
    """Return ``(Gamma(1 - shape) - 1) / shape``, by which the mean exceeds the usual location."""
    xi = _off_0(shape)
    series = xi * (np.euler_gamma + xi * polyval(xi, _SERIES[:11]))
    return np.expm1(np.where(np.abs(xi) < _NEAR_0, series, special.gammaln(1 - xi))) / xi


def _variance(shape: np.ndarray) -> np.ndarray:
    """Return ``(Gamma(1 - 2 shape) - Gamma(1 - shape)^2) / shape^2``, for shapes under 1/2."""
    xi = _off_0(shape)
    series = xi * xi * polyval(xi, _SERIES * (2**_POWERS - 2))
    direct = special.gammaln(1 - 2 * xi) - 2 * special.gammaln(1 - xi)
    log_ratio = np.where(np.abs(xi) < _NEAR_0, series, direct)
    return (special.gamma(1 - xi) / xi) ** 2 * np.expm1(log_ratio)


def _rate(x: np.ndarray, shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return t and its log, at ``x = z + offset``. Both are infinite below the support."""
    xi = _off_0(shape)
    with np.errstate(divide="ignore", over="ignore"):
        log_t = -np.log1p(np.maximum(xi * x, -1)) / xi
        return np.exp(log_t), log_t


def _density(t: np.ndarray, log_t: np.ndarray, shape: np.ndarray) -> np.ndarray:
    return np.exp((1 + shape) * np.minimum(log_t, 700) - t)


def _excess(t: np.ndarray, shape: np.ndarray, gap: np.ndarray) -> np.ndarray:
    out = np.empty(t.shape)
    t, shape, gap = (np.broadcast_to(v, out.shape).astype(float).ravel() for v in (t, shape, gap))
    fill_gev_excess(t, shape, gap, out.reshape(-1))
    return out


@functools.cache
def _table() -> np.ndarray:
    """Return cubics for the Gumbel quantile ``-log(-log Phi(score))``."""
    from scipy.interpolate import CubicHermiteSpline

    score = np.arange(-_REACH, _REACH + _STEP, _STEP)
    t = -special.log_ndtr(score)
    slope = np.exp(t - normal_log_loss(score)[0]) / t
    return np.ascontiguousarray(CubicHermiteSpline(score, -np.log(t), slope).c.T)
