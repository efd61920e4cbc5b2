"""The normal distribution truncated at zero, and the losses by which regressions fit it.

The formulas are in ``a = -location / scale`` and ``t = value / scale``. They use the excess over a
point where the usual ones divide by ``Phi(-a)``, which is 0 in floating point beyond a = 38.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from spatialpp.distributions.base import Speed
from spatialpp.distributions.checked import Checked
from spatialpp.distributions.location_scale import normal_log_loss
from spatialpp.distributions.normal_tail import Tail, decay, tail, width_of
from spatialpp.errors import check_number
from spatialpp.kernels import truncation
from spatialpp.newton import Derivatives

_ROOT_2 = math.sqrt(2)
_LAST_TABULATED_CUT = 5.0


@dataclass(frozen=True, eq=False)
class TruncatedNormal(Speed, Checked):
    """Normal distributions truncated at zero, as for wind speed.

    The mass below 0 is shared out over the rest, where `Censored` would put it at 0.

    Parameters
    ----------
    location
        The means before truncation (case,), in the units of the data. They may be negative.
    scale
        The standard deviations before truncation (case,), or one for all cases, above 0.
    calm
        A value under it may be reported as 0, as by an anemometer that stalls. When dependence is
        fitted, an observed 0 stands for half of it. The distribution itself does not change.

    Examples
    --------
    >>> from spatialpp.distributions import TruncatedNormal
    >>> wind = TruncatedNormal([0.0, 5.0], 2.0)
    >>> wind.mean().round(3)
    array([1.596, 5.035])
    """

    by_case = ("location", "scale")
    location: np.ndarray
    scale: np.ndarray

    def __post_init__(self) -> None:
        self._check_by_case()
        self._check_positive("scale")
        check_number("calm", self.calm, least=0)

    @property
    def _cut(self) -> np.ndarray:
        return -self.location / self.scale

    def _decay(self, value: np.ndarray) -> np.ndarray:
        return decay(self._cut, np.maximum(value, 0) / self.scale)

    def mean(self) -> np.ndarray:
        """Return the means."""
        return self.scale * tail(self._cut).excess

    def std(self) -> np.ndarray:
        """Return the standard deviations."""
        return self.scale * np.sqrt(tail(self._cut).variance)

    def cdf(self, threshold: np.ndarray) -> np.ndarray:
        """Return the probabilities of a value at or below the threshold."""
        return -np.expm1(-self._decay(threshold))

    def quantile(self, level: np.ndarray) -> np.ndarray:
        """Return the quantiles."""
        with np.errstate(divide="ignore"):
            return self.scale * width_of(self._cut, -np.log1p(-level))

    def crps(self, observation: np.ndarray) -> np.ndarray:
        """Return the CRPS in closed form."""
        inside = np.maximum(observation, 0)
        standard = truncated_crps(self._cut, inside / self.scale).value
        return self.scale * standard + (inside - observation)

    def log_score(self, observation: np.ndarray) -> np.ndarray:
        """Return the negative log densities. The density at 0 is its limit from above."""
        return truncated_log_score(observation, self.location, self.scale)

    def _score(self, value: np.ndarray) -> np.ndarray:
        return -special.ndtri_exp(-self._decay(value))

    @functools.cached_property
    def _kernel_parameters(self) -> np.ndarray:
        masses = special.ndtr(self._cut), special.ndtr(-self._cut)
        return np.array([self.location, self.scale, *masses], dtype=float)

    def from_normal(self, block: np.ndarray) -> None:
        """Map standard normals to the quantiles at their levels, in place, to 1e-9 of the scale."""
        far = np.flatnonzero(self._cut > _LAST_TABULATED_CUT)
        fall = -special.log_ndtr(-block[:, far], dtype=float)
        truncation.truncate(block, self._kernel_parameters, *_tables())
        if len(far):
            block[:, far] = self.scale[far] * width_of(self._cut[far], fall)


def truncated_crps(a: np.ndarray, t: np.ndarray) -> Derivatives:
    """Return the CRPS at t >= 0, with its derivatives by a and t.

    It is ``t - E X + 2 E max(X - t, 0) - E |X - X'| / 2``.
    """
    whole, beyond = tail(a), tail(a + t)
    above = np.exp(-decay(a, t))
    rise = np.where(a > 0, t + beyond.excess - whole.excess, beyond.hazard - whole.hazard)
    spread, spread_by_a, spread_by_aa = _half_mean_difference(a, whole)
    curvature = (rise * rise + beyond.variance - whole.variance) * beyond.excess
    curvature += 2 * rise * beyond.variance + beyond.third
    by_a = whole.variance - 2 * above * (rise * beyond.excess + beyond.variance) - spread_by_a
    by_aa = 2 * above * curvature - whole.third - spread_by_aa
    return Derivatives(
        t - whole.excess + 2 * above * beyond.excess - spread,
        [by_a, 1 - 2 * above],
        [[by_aa], [2 * above * rise, 2 * above * beyond.hazard]],
    )


def truncated_log_loss(a: np.ndarray, t: np.ndarray) -> Derivatives:
    """Return the negative log density at t >= 0, with its derivatives by a and t."""
    whole, z, one = tail(a), a + t, np.ones_like(t)
    near = normal_log_loss(z)[0] + special.log_ndtr(-a)
    far = t * (a + t / 2) - np.log(np.where(a > 0, whole.hazard, 1))
    second = [[whole.variance], [one, one]]
    return Derivatives(np.where(a > 0, far, near), [t - whole.excess, z], second)


def truncated_log_score(
    observation: np.ndarray, location: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """Return the negative log density, for parameters of any shape."""
    standard = truncated_log_loss(-location / scale, observation / scale).value
    return np.where(observation < 0, np.inf, np.log(scale) + standard)


def _half_mean_difference(a: np.ndarray, whole: Tail) -> np.ndarray:
    """Return ``E |X - X'| / 2`` and its two derivatives by a.

    It is ``ratio - hazard``, with ``ratio = Phi(-a sqrt 2) / (sqrt(pi) Phi(-a)^2)``. For a > 0
    those cancel, and it is written ``gap + gap^2 / base``.
    """
    pair = tail(a * _ROOT_2)
    base, gap_by_a = pair.hazard / _ROOT_2, pair.variance - whole.variance

    low, gap = np.minimum(a, 0), whole.hazard - base
    ratio = special.ndtr(-low * _ROOT_2) / (math.sqrt(math.pi) * special.ndtr(-low) ** 2)
    near = (
        ratio - whole.hazard,
        2 * ratio * gap - whole.hazard * whole.excess,
        2 * ratio * (2 * gap * gap + gap_by_a) - whole.third,
    )
    if not (a > 0).any():
        return np.array(near)

    base, gap = np.where(a > 0, base, np.inf), whole.excess - pair.excess / _ROOT_2
    base_by_a, base_by_aa, share = 1 - pair.variance, _ROOT_2 * pair.third, gap / base
    far = (
        gap * (1 + share),
        gap_by_a * (1 + 2 * share) - share * share * base_by_a,
        (whole.third - base_by_aa) * (1 + 2 * share)
        + 2 * (gap_by_a - share * base_by_a) ** 2 / base
        - share * share * base_by_aa,
    )
    return np.where(a > 0, far, near)


@functools.cache
def _tables() -> tuple[np.ndarray, np.ndarray]:
    """Return cubics for the standard normal's upper tail, and for its quantiles."""
    from scipy.interpolate import CubicHermiteSpline

    z = np.arange(0, truncation.REACH + 1.5 * truncation.STEP, truncation.STEP)
    tails = CubicHermiteSpline(z, special.ndtr(-z), -np.exp(-normal_log_loss(z)[0]))
    within = 1 + np.arange(truncation.PIECES) / truncation.PIECES
    levels = np.outer(2.0 ** np.arange(-truncation.OCTAVES, 0), within).ravel()
    z = special.ndtri(levels)
    quantiles = CubicHermiteSpline(levels, z, np.exp(normal_log_loss(z)[0]))
    return np.ascontiguousarray(tails.c.T), np.ascontiguousarray(quantiles.c.T)
