"""The standard normal beyond a point, in forms that keep their digits however far out that is."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

_FAR, _TERMS = 4.0, 40  # from there on, so many terms of Laplace's fraction reach the last digit


class Tail(NamedTuple):
    """The hazard at a point, and the first three cumulants of the excess over that point.

    As the point moves up, `excess` has the derivative ``-variance``, and that has `third`.
    """

    hazard: np.ndarray
    excess: np.ndarray
    variance: np.ndarray
    third: np.ndarray


def hazard(x: np.ndarray) -> np.ndarray:
    """Return ``phi(x) / (1 - Phi(x))``."""
    with np.errstate(divide="ignore"):
        return math.sqrt(2 / math.pi) / special.erfcx(x * math.sqrt(0.5))


def tail(x: np.ndarray) -> Tail:
    """Describe the standard normal beyond each finite point of an array."""
    rate = hazard(x)
    excess = rate - x
    variance = 1 - rate * excess
    third = rate * (excess * excess - variance)
    far = x > _FAR
    if far.any():  # those differences cancel, but the excess is 1 / (x + 2 / (x + 3 / (x + ...
        point = x[far]
        from_3 = np.zeros_like(point)
        for term in range(_TERMS, 2, -1):
            from_3 = term / (point + from_3)
        from_2 = 2 / (point + from_3)
        excess[far] = from_1 = 1 / (point + from_2)
        variance[far] = from_1 * (from_2 - from_1)
        third[far] = rate[far] * from_1 * from_1 * from_2 * (from_3 - from_2)
    return Tail(rate, excess, variance, third)


def decay(start: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Return ``-log P(Z > start + width | Z > start)``, the hazard's integral over the width."""
    start, width = np.broadcast_arrays(start, width)
    integral = np.empty(start.shape)
    narrow = width * (1 + np.abs(start)) < 1e-2
    upper = ~narrow & (start > 0) & (width < np.inf)
    rest = ~(narrow | upper)

    a, t = start[narrow], width[narrow]  # by Gauss's rule with three points
    middle, side = a + t / 2, t * math.sqrt(0.15)
    integral[narrow] = (
        t * (8 * hazard(middle) + 5 * (hazard(middle - side) + hazard(middle + side))) / 18
    )
    a, t = start[upper], width[upper]
    with np.errstate(over="ignore"):
        integral[upper] = t * (a + t / 2) + np.log(hazard(a + t) / hazard(a))
    a, t = start[rest], width[rest]
    integral[rest] = special.log_ndtr(-a) - special.log_ndtr(-a - t)
    return integral


def width_of(start: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """Return the width over which `decay` reaches `fall`."""
    start, fall = np.broadcast_arrays(start, fall)
    width = -special.ndtri_exp(special.log_ndtr(-start) - fall) - start
    width[fall == 0] = 0
    # Where that difference has cancelled, Newton's method comes down from the tangent at 0.
    rough = (width < 1e-3 * (1 + np.abs(start))) & (fall > 0) | (start > 30) & (fall < np.inf)
    a, goal = start[rough], fall[rough]
    t = goal / np.maximum(hazard(a), 1e-300)
    for _ in range(5):
        t -= (decay(a, t) - goal) / np.maximum(hazard(a + t), 1e-300)
    width[rough] = t
    return width
