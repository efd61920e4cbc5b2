"""Each family's loss in each case, with its first two derivatives by the family's parameters.

A loss takes what is known of the cases, such as the observation, and then the parameters. It knows
nothing of predictors, links or weights.
"""

from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np

from spatialpp.distributions import log_normal
from spatialpp.distributions.laws import LAWS, LawName
from spatialpp.newton import Curve, Derivatives

Objective: TypeAlias = Literal["crps", "likelihood"]
Loss: TypeAlias = Callable[..., Derivatives]
_NOTHING_BELOW = 400.0  # scales under the location, where the square of either CDF underflows


def of_error(standard: Callable[[np.ndarray], Curve], objective: Objective) -> Loss:
    """Return the loss of (y, location, scale), from its form f(u) in the standardised error u."""

    def loss(y: np.ndarray, location: np.ndarray, scale: np.ndarray) -> Derivatives:
        per_scale = 1 / scale
        u = (y - location) * per_scale
        f, slope, curvature = standard(u)
        if objective == "crps":  # the loss is scale * f
            curvature = curvature * per_scale
            mixed = curvature * u
            return Derivatives(
                scale * f, [-slope, f - u * slope], [[curvature], [mixed, mixed * u]]
            )
        return _log_loss((f, slope, curvature), u, scale, 1.0)

    return loss


def censored(family: LawName, objective: Objective) -> Loss:
    """Return the loss of (y, limit, location, scale), where y at its limit stands for any less.

    No y lies below its limit, which may be minus infinity.
    """
    law = LAWS[family]
    whole, below_limit = of_error(law.crps, "crps"), of_error(law.squares_below, "crps")

    def crps(
        y: np.ndarray, limit: np.ndarray, location: np.ndarray, scale: np.ndarray
    ) -> Derivatives:
        limit = np.maximum(limit, location - _NOTHING_BELOW * scale)
        a, b = whole(y, location, scale), below_limit(limit, location, scale)
        second = [[*map(np.subtract, *rows)] for rows in zip(a.second, b.second, strict=True)]
        return Derivatives(a.value - b.value, [*map(np.subtract, a.first, b.first)], second)

    def likelihood(
        y: np.ndarray, limit: np.ndarray, location: np.ndarray, scale: np.ndarray
    ) -> Derivatives:
        u = (y - location) / scale
        exact = np.broadcast_to(y > limit, u.shape)
        cut, curve = np.flatnonzero(~exact), np.array(law.log_loss(u))
        curve.reshape(3, -1)[:, cut] = law.log_loss_below(u.take(cut))
        return _log_loss((curve[0], curve[1], curve[2]), u, scale, exact)

    return crps if objective == "crps" else likelihood


def cut_at_zero(
    standard: Callable[[np.ndarray, np.ndarray], Derivatives], objective: Objective
) -> Loss:
    """Return the loss of (y, location, scale), from its form in the standardised cut and excess.

    Those are ``a = -location / scale`` and ``t = y / scale``.
    """

    def loss(y: np.ndarray, location: np.ndarray, scale: np.ndarray) -> Derivatives:
        per_scale = 1 / scale
        a, t = -location * per_scale, y * per_scale
        f, (by_a, by_t), ((by_aa,), (by_at, by_tt)) = standard(a, t)
        slope, mixed = a * by_a + t * by_t, a * by_aa + t * by_at
        curvature = a * mixed + t * (a * by_at + t * by_tt)
        if objective == "crps":  # the loss is scale * f
            second = [[by_aa * per_scale], [mixed * per_scale, curvature * per_scale]]
            return Derivatives(scale * f, [-by_a, f - slope], second)
        per_square = per_scale * per_scale  # the loss is log(scale) + f
        second = [
            [by_aa * per_square],
            [(by_a + mixed) * per_square, (2 * slope + curvature - 1) * per_square],
        ]
        return Derivatives(np.log(scale) + f, [-by_a * per_scale, (1 - slope) * per_scale], second)

    return loss


def of_log_normal(objective: Objective) -> Loss:
    """Return the loss of (y, calm, mean, sd), where a speed under `calm` may be reported as 0."""

    def loss(y: np.ndarray, calm: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> Derivatives:
        sigma = log_normal.log_spread(mean, sd)
        if objective == "crps":
            return log_normal.log_normal_crps(y, mean, sigma.value).with_last(sigma)
        return log_normal.log_normal_log_loss(y, calm, mean, sigma.value).with_last(sigma)

    return loss


def _log_loss(
    curve: Curve, u: np.ndarray, scale: np.ndarray, exact: np.ndarray | float
) -> Derivatives:
    """Return ``f(u) + exact * log(scale)``. A density has that term, and a probability has not."""
    (f, slope, curvature), per_scale = curve, 1 / scale
    per_square, mixed = per_scale * per_scale, slope + u * curvature
    second = [
        [curvature * per_square],
        [mixed * per_square, (u * (slope + mixed) - exact) * per_square],
    ]
    first = [-slope * per_scale, (exact - u * slope) * per_scale]
    return Derivatives(exact * np.log(scale) + f, first, second)
