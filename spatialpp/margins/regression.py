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
    """By problem, the mean ``intercept + slopes @ x`` and the variance ``c + d @ spreads``."""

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
    spreads
        The predictors of the variance, (problem, spread, case). They are never negative.
    observation
        (problem, case).
    used
        Which entries are cases. The others only pad the batch, and must be finite.
    non_negative
        Whether the slopes are held at 0 or above.

    All are centred and scaled here, so that neither the search nor its result depends on units.
    """

    def __init__(
        self,
        predictors: np.ndarray,
        spreads: np.ndarray,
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
        scales = np.sqrt(np.vecdot(x[:, 1:] * x[:, 1:], weights[:, None, :]))
        self._scales = np.where(scales <= 1e-12 * np.abs(self._centres), np.inf, scales)
        x[:, 1:] *= (1 / self._scales)[:, :, None]
        floor = [-np.inf, *[0 if non_negative else -np.inf] * count]
        self._lower = np.array([*floor, _LEAST_VARIANCE, *[0] * spreads.shape[1]])

        # Least squares gives the start, and the size of the errors.
        weighted = x * weights[:, None, :]
        floors = np.tile(floor, (problems, 1))
        start = newton.bounded_step(-np.vecdot(weighted, y[:, None, :]), weighted @ x.mT, floors)
        self.errors = y - (start[:, None, :] @ x)[:, 0]
        self.size = np.sqrt(np.vecdot(self.errors**2, weights))
        self._unit = np.where(self.size > 0, self.size, 1.0)
        self._y = y / self._unit[:, None]
        typical = np.vecdot(spreads, weights[:, None, :])
        self._typical = np.where(typical > 0, typical, np.inf)
        self._z = np.concatenate([x[:, :1], spreads / self._typical[:, :, None]], axis=1)
        shares = 0.25 * (typical > 0)
        rest = np.maximum(0.9 - shares.sum(axis=1, keepdims=True), 0.1)
        self.start = np.hstack([start / self._unit[:, None], rest, shares])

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
        k = x.shape[1]  # the coefficients of the mean come first
        sd = np.sqrt((points[:, None, k:] @ z)[:, 0])
        inverse = 1 / sd
        u = (self._y[rows] - (points[:, None, :k] @ x)[:, 0]) * inverse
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
        hessian[:, :k, :k] = (x * by_mm[:, None]) @ x.mT
        hessian[:, :k, k:] = x @ (z * by_mv[:, None]).mT
        hessian[:, k:, :k] = hessian[:, :k, k:].mT
        hessian[:, k:, k:] = (z * by_vv[:, None]) @ z.mT
        return np.vecdot(value, weights), gradient, hessian

    def coefficients(self, points: np.ndarray) -> Coefficients:
        """Express points of the search in the units of the data."""
        k = self._x.shape[1]
        slopes = points[:, 1:k] * self._unit[:, None] / self._scales
        intercept = self._level + points[:, 0] * self._unit - np.vecdot(slopes, self._centres)
        variances = points[:, k:] * self._unit[:, None] ** 2
        return Coefficients(intercept, slopes, variances[:, 0], variances[:, 1:] / self._typical)
