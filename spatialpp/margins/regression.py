"""Distributional regression: the mean and the variance are each linear in their own predictors."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from spatialpp import newton
from spatialpp.distributions.location_scale import Curve

Objective: TypeAlias = Literal["crps", "likelihood"]
_LEAST_VARIANCE = 1e-6  # as a share of the errors' variance


@dataclass(frozen=True)
class Coefficients:
    """For each problem, the mean ``intercept + slopes @ x`` and the variance ``c + d * spread``."""

    intercept: np.ndarray
    slopes: np.ndarray
    c: np.ndarray
    d: np.ndarray


class Regression:
    """A batch of regressions with the same predictors, such as one for each station.

    Parameters
    ----------
    predictors
        (problem, predictor, case).
    spread, observation
        The ensemble variance and the outcome, (problem, case).
    used
        Which entries are cases. The others only pad the batch, and must be finite.
    non_negative
        Whether the slopes are held at 0 or above.

    All are centred and scaled here, so that neither the search nor its result depends on units.
    """

    def __init__(
        self,
        predictors: np.ndarray,
        spread: np.ndarray,
        observation: np.ndarray,
        used: np.ndarray,
        *,
        non_negative: bool,
    ) -> None:
        problems, count, cases = predictors.shape
        self._weights = weights = used / used.sum(axis=1, keepdims=True)
        self._centres = np.vecdot(predictors, weights[:, None, :])
        self._level = np.vecdot(observation, weights)
        self._x = x = np.empty((problems, 1 + count, cases))
        x[:, 0] = 1
        np.subtract(predictors, self._centres[:, :, None], out=x[:, 1:])
        y = (observation - self._level[:, None]) * used
        spreads = np.sqrt(np.vecdot(x[:, 1:] * x[:, 1:], weights[:, None, :]))
        constant = spreads <= 1e-12 * np.abs(self._centres)
        self._spreads = np.where(constant, np.inf, spreads)
        x[:, 1:] *= (1 / self._spreads)[:, :, None]
        self._lower = np.array([-np.inf, *[0 if non_negative else -np.inf] * count, 0, 0])

        # Least squares gives the start, and the size of the errors.
        weighted = x * weights[:, None, :]
        floor = np.tile(self._lower[:-2], (problems, 1))
        start = newton.bounded_step(-np.vecdot(weighted, y[:, None, :]), weighted @ x.mT, floor)
        self.errors = y - (start[:, None, :] @ x)[:, 0]
        self.size = np.sqrt(np.vecdot(self.errors**2, weights))
        self._unit = np.where(self.size > 0, self.size, 1.0)
        self._y = y / self._unit[:, None]
        typical = np.vecdot(spread, weights)
        self._typical = np.where(typical > 0, typical, np.inf)
        self._z = np.stack([np.ones_like(spread), spread / self._typical[:, None]], axis=1)
        self._lower[-2] = _LEAST_VARIANCE
        variance = np.where(typical[:, None] > 0, [0.65, 0.25], [0.9, 0.0])
        self.start = np.hstack([start / self._unit[:, None], variance])

    def solve(
        self,
        loss: Callable[[np.ndarray], Curve],
        objective: Objective,
        start: np.ndarray | None = None,
    ) -> newton.Optimum:
        """Minimise the mean loss, which is a function of the standardised error."""

        def expand(points: np.ndarray, problems: np.ndarray) -> newton.Expansion:
            return self.expand(points, problems, loss, objective)

        return newton.minimise(expand, self.start if start is None else start, self._lower)

    def expand(
        self,
        points: np.ndarray,
        problems: np.ndarray,
        loss: Callable[[np.ndarray], Curve],
        objective: Objective,
    ) -> newton.Expansion:
        """Return the mean loss with its gradient and Hessian."""
        rows = slice(None) if len(problems) == len(self._x) else problems
        x, z, weights = self._x[rows], self._z[rows], self._weights[rows]
        sd = np.sqrt((points[:, None, -2:] @ z)[:, 0])
        inverse = 1 / sd
        u = (self._y[rows] - (points[:, None, :-2] @ x)[:, 0]) * inverse
        f, slope, bend = loss(u)
        # Derivatives by the mean m and the standard deviation s, each times its case's weight.
        if objective == "crps":  # the loss is s f(u)
            value, by_m, by_s = sd * f, -slope * weights, (f - u * slope) * weights
            by_mm = bend * inverse * weights
            by_ms = by_mm * u
            by_ss = by_ms * u
        else:  # the loss is log s + f(u)
            once = weights * inverse
            twice = once * inverse
            value, by_m, by_s = np.log(sd) + f, -slope * once, (1 - u * slope) * once
            by_mm, by_ms = bend * twice, (slope + u * bend) * twice
            by_ss = (u * (2 * slope + u * bend) - 1) * twice
        # The chain rule for the variance v = s^2.
        half = inverse / 2
        by_v, by_mv, by_vv = by_s * half, by_ms * half, (by_ss - by_s * inverse) * half * half

        gradient = np.hstack([np.vecdot(x, by_m[:, None]), np.vecdot(z, by_v[:, None])])
        hessian = np.empty((*points.shape, points.shape[1]))
        hessian[:, :-2, :-2] = (x * by_mm[:, None]) @ x.mT
        hessian[:, :-2, -2:] = x @ (z * by_mv[:, None]).mT
        hessian[:, -2:, :-2] = hessian[:, :-2, -2:].mT
        hessian[:, -2:, -2:] = (z * by_vv[:, None]) @ z.mT
        return np.vecdot(value, weights), gradient, hessian

    def coefficients(self, points: np.ndarray) -> Coefficients:
        """Express points of the search in the units of the data."""
        slopes = points[:, 1:-2] * self._unit[:, None] / self._spreads
        intercept = self._level + points[:, 0] * self._unit - np.vecdot(slopes, self._centres)
        c, d = points[:, -2:].T * self._unit**2
        return Coefficients(intercept, slopes, c, d / self._typical)
