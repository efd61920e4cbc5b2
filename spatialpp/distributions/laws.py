"""The standard normal and logistic laws, in the forms that censoring needs. Both are symmetric."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import special

from spatialpp.distributions.location_scale import normal_crps, normal_log_loss
from spatialpp.distributions.normal_tail import tail
from spatialpp.newton import Curve

LawName: TypeAlias = Literal["normal", "logistic"]


class Law(NamedTuple):
    """A law with the CDF F. Each `Curve` comes with two derivatives.

    Attributes
    ----------
    log_loss, log_loss_below
        The negative logarithms of the density and of F.
    crps
        Of the whole law.
    squares_below
        The integral of F^2 up to a point, which is what censoring there takes off the CRPS.
    """

    sd: float
    cdf: Callable[[np.ndarray], np.ndarray]
    quantile: Callable[[np.ndarray], np.ndarray]
    log_loss: Callable[[np.ndarray], Curve]
    log_loss_below: Callable[[np.ndarray], Curve]
    crps: Callable[[np.ndarray], Curve]
    squares_below: Callable[[np.ndarray], Curve]


def _normal_log_loss_below(z: np.ndarray) -> Curve:
    beyond = tail(-z)
    return -special.log_ndtr(z), -beyond.hazard, beyond.hazard * beyond.excess


def _normal_squares_below(z: np.ndarray) -> Curve:
    below = special.ndtr(z)
    curvature = below * np.exp(-0.5 * z * z) * math.sqrt(2 / math.pi)
    slope = below * below
    return (
        z * slope + curvature - special.ndtr(z * math.sqrt(2)) / math.sqrt(math.pi),
        slope,
        curvature,
    )


def _logistic_crps(z: np.ndarray) -> Curve:
    small = np.exp(-np.abs(z))
    value = np.abs(z) + 2 * np.log1p(small) - 1
    return value, np.copysign((1 - small) / (1 + small), z), 2 * small / (1 + small) ** 2


def _logistic_log_loss(z: np.ndarray) -> Curve:
    value, slope, curvature = _logistic_crps(z)
    return value + 1, slope, curvature


def _logistic_log_loss_below(z: np.ndarray) -> Curve:
    above = special.expit(-z)
    return -special.log_expit(z), -above, above * special.expit(z)


def _logistic_squares_below(z: np.ndarray) -> Curve:
    below = special.expit(z)
    slope = below * below
    return -special.log_expit(-z) - below, slope, 2 * slope * special.expit(-z)


LAWS: dict[str, Law] = {
    "normal": Law(
        1.0,
        special.ndtr,
        special.ndtri,
        normal_log_loss,
        _normal_log_loss_below,
        normal_crps,
        _normal_squares_below,
    ),
    "logistic": Law(
        math.pi / math.sqrt(3),
        special.expit,
        special.logit,
        _logistic_log_loss,
        _logistic_log_loss_below,
        _logistic_crps,
        _logistic_squares_below,
    ),
}
