"""The censored, shifted gamma distribution (Scheuerer and Hamill, 2015).

The formulas are for a gamma variable Z with mean 1 and shape k. So the scale is the gamma's mean,
and they keep their digits as k grows and Z nears a normal variable.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from spatialpp.distributions.censored import CensoredShape
from spatialpp.kernels.blocks import scale_and_shift
from spatialpp.kernels.shapes import apply_surface
from spatialpp.newton import Curve, Derivatives

_REACH, _PER_SCORE = 8.5, 16  # of the table of quantiles, in the normal score
_LOG_SHAPES, _PER_LOG_SHAPE = (-9, 12), 8
_MARGIN = 14  # nodes beyond those, over which the effect of the spline's edge dies out


@dataclass(frozen=True, eq=False)
class CensoredGamma(CensoredShape):
    """Gamma distributions with the mean `scale`, moved by `location` <= 0 and censored at 0."""

    @classmethod
    def of(cls, mean: np.ndarray, sd: np.ndarray, shift: np.ndarray | float) -> "CensoredGamma":
        """Return those with this mean and spread before they are shifted to the left."""
        return cls(np.zeros_like(mean) - shift, mean, (mean / sd) ** 2)

    @staticmethod
    def standard_crps(cut: np.ndarray, z: np.ndarray, shape: np.ndarray) -> Derivatives:
        """Return the CRPS of ``max(Z, cut)`` at z >= cut, with its derivatives by cut and z."""
        k = shape
        dry, below = special.gammainc(k, k * cut), special.gammainc(k, k * z)
        at_cut, at_z = np.exp(_log_height(cut, k)), np.exp(_log_height(z, k))
        spread = special.poch(k + 1, -0.5) / math.sqrt(math.pi)  # E |Z - Z'| / 2
        value = (z - 1) * (2 * below - 1) + (1 - cut) * dry * dry + 2 * (at_z - dry * at_cut) / k
        value -= spread * (1 - special.gammainc(2 * k, 2 * k * cut))
        with np.errstate(invalid="ignore"):  # without a shift, there is no derivative at 0
            second = [[-2 * dry * at_cut / cut], [np.zeros_like(value), 2 * at_z / z]]
        return Derivatives(value, [-dry * dry, 2 * below - 1], second)

    @staticmethod
    def standard_log_loss(z: np.ndarray, dry: np.ndarray, shape: np.ndarray) -> Curve:
        """Return minus the log of Z's density, or where `dry` of its CDF."""
        with np.errstate(divide="ignore", invalid="ignore"):
            height = _log_height(z, shape)
            value, slope, curvature = (
                np.log(z) - height,
                shape - (shape - 1) / z,
                (shape - 1) / (z * z),
            )
            z, k, height = z[dry], shape[dry], height[dry]
            mass = np.log(special.gammainc(k, k * z))
            far = mass < -600  # where it underflows, Kummer's function gives the log
            mass[far] = (height[far] - np.log(k[far])) + np.log(
                special.hyp1f1(1, k[far] + 1, (k * z)[far])
            )
            ratio = np.exp(height - mass) / z
            value[dry], slope[dry], curvature[dry] = -mass, -ratio, ratio * (ratio + slope[dry])
        return value, slope, curvature

    def _level(self, z: np.ndarray) -> np.ndarray:
        return np.minimum(special.gammainc(self.shape, self.shape * z), 1)

    def _inverse(self, level: np.ndarray) -> np.ndarray:
        return special.gammaincinv(self.shape, level) / self.shape

    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the variance of ``max(Z - cut, 0)``."""
        k, gap = self.shape, 1 - self._cut
        wet, edge = special.gammaincc(k, k * self._cut), np.exp(_log_height(self._cut, k)) / k
        variance = (wet + edge) / k + gap * gap * wet * (1 - wet) + gap * edge * (1 - 2 * wet)
        return np.maximum(gap * wet + edge, 0), np.maximum(variance - edge * edge, 0)

    def mean(self) -> np.ndarray:
        """Return the means."""
        return self.scale * self._moments()[0]

    def std(self) -> np.ndarray:
        """Return the standard deviations."""
        return self.scale * np.sqrt(self._moments()[1])

    def from_normal(self, block: np.ndarray) -> None:
        """Map standard normals to the quantiles at their levels, in place and by a table."""
        log_shape = np.log(self.shape)
        tabulated = np.fmin(np.fmax(log_shape, _LOG_SHAPES[0]), _LOG_SHAPES[1])
        far = np.flatnonzero(tabulated != log_shape)
        exact = _log_quantile(np.clip(block[:, far], -_REACH, _REACH, dtype=float), self.shape[far])
        rows = _MARGIN + (tabulated - _LOG_SHAPES[0]) * _PER_LOG_SHAPE
        apply_surface(block, rows, _REACH, float(_PER_SCORE), _table())
        block[:, far] = exact
        np.maximum(block, -80, out=block)  # exp is slow where it underflows
        np.exp(block, out=block)
        scale_and_shift(block, self.scale, self.location)
        np.maximum(block, 0, out=block)


def _log_height(z: np.ndarray, k: np.ndarray) -> np.ndarray:
    """Return the log of z times the density."""
    once = 1 / np.maximum(k, 30)
    stirling = once * (1 / 12 - once * once * (1 / 360 - once * once / 1260))
    log_k = np.log(k)
    at_1 = np.where(
        k > 30, (log_k - math.log(2 * math.pi)) / 2 - stirling, k * (log_k - 1) - special.gammaln(k)
    )
    with np.errstate(divide="ignore"):
        return at_1 + k * (np.log(z) - (z - 1))


def _log_quantile(score: np.ndarray, k: np.ndarray) -> np.ndarray:
    """Return the log of the quantile at a normal score, also where the quantile underflows."""
    score, k = np.broadcast_arrays(score, k)
    logs = (special.log_ndtr(score) + special.gammaln(k + 1)) / k  # the limit towards 0
    for side, inverse in (score < 0, special.gammaincinv), (score >= 0, special.gammainccinv):
        exact = side & (logs > -36)
        logs[exact] = np.log(inverse(k[exact], special.ndtr(-np.abs(score[exact]))))
    return logs - np.log(k)


@functools.cache
def _table() -> np.ndarray:
    """Return the spline of `_log_quantile` over (log k, score), which serves every forecast."""
    from scipy import ndimage

    first, last = (end * _PER_LOG_SHAPE for end in _LOG_SHAPES)
    k = np.exp(np.arange(first - _MARGIN, last + _MARGIN + 1) / _PER_LOG_SHAPE)
    reach = _REACH * _PER_SCORE + _MARGIN
    return ndimage.spline_filter(
        _log_quantile(np.arange(-reach, reach + 1) / _PER_SCORE, k[:, None])
    )
