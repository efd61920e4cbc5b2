"""Bivariate EMOS for wind speed and temperature (Baran and Möller, equations 3.2 and 3.3)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from spatialpp import newton
from spatialpp.bivariate.likelihood import (
    ENTRIES,
    FULL,
    IDENTITY,
    TRIANGULAR,
    Design,
    LogScore,
    as_matrix,
    factor_of,
    floored_scale,
    units_of,
)
from spatialpp.bivariate.pair import MATRIX, WindPair, described, stacked
from spatialpp.contract import parameter
from spatialpp.data.cases import Cases
from spatialpp.distributions.truncated_bivariate import TruncatedBivariate

# Turning D changes D S D' little, but a turn never leads to its mirror image. So the likelihood
# can have a maximum for each sign of D's determinant.
_STARTS = np.array([[0.5, 0, 0, 0.5], [0.5, 0, 0, -0.5]])


@dataclass(frozen=True, kw_only=True)
class BivariateEMOS(WindPair):
    """A bivariate normal with wind truncated at 0, fitted by maximum likelihood.

    Its location is ``A + sum(B @ member)`` and its scale matrix is ``C + D @ S @ D.T``, where S is
    the ensemble's covariance matrix. The members of a group share one B, so m groups make 4 m + 9
    parameters. A missing member is filled in as for `EMOS`.

    Parameters
    ----------
    wind
        The name of the quantity to truncate. By default it is recognised by its units or its name.
    """

    @property
    def name(self) -> str:
        """The name in the table of methods."""
        return "bivariate-emos"

    def estimate_together(self, cases: Mapping[str, Cases]) -> xr.Dataset:
        """Maximise the likelihood."""
        wind, _ = cases.values()
        observation = self._observation(cases, 4 * wind.membership.shape[1] + 9)
        sums = (wind.membership.T @ stacked(cases, "filled")).reshape(len(wind), -1)
        fitted, score, converged = BivariateRegression(
            sums, _covariance(cases), observation
        ).solve()
        slopes = fitted.slopes.reshape(2, -1, 2).swapaxes(0, 1)[wind.groups]
        location, scale = "the location A + sum(B forecast)", "the scale matrix C + D S D'"
        return described(
            cases,
            score,
            converged,
            intercept=parameter(fitted.intercept, f"A in {location}", "quantity"),
            slope=parameter(slopes, f"B in {location}", "member", *MATRIX),
            scale_intercept=parameter(fitted.c, f"C in {scale}", *MATRIX),
            spread_factor=parameter(fitted.d, f"D in {scale}", *MATRIX),
        )

    def vector_distribution(
        self, parameters: xr.Dataset, cases: Mapping[str, Cases]
    ) -> TruncatedBivariate:
        """Apply the coefficients."""
        a, b, c, d = (
            parameters[name].values
            for name in ("intercept", "slope", "scale_intercept", "spread_factor")
        )
        location = a + np.tensordot(stacked(cases, "filled"), b, ((1, 2), (0, 2)))
        scale = c + d @ _covariance(cases) @ d.T
        return TruncatedBivariate(np.ones((len(location), 1)), location[:, None], scale)


class Coefficients(NamedTuple):
    """The location ``intercept + slopes @ x`` and the scale matrix ``c + d @ S @ d.T``."""

    intercept: np.ndarray
    slopes: np.ndarray
    c: np.ndarray
    d: np.ndarray


class BivariateRegression:
    """The mean log score of `observation` (case, 2), with wind first.

    The location is linear in `predictors` (case, predictor), and `covariance` (case, 2, 2) is S.
    A point holds the coefficients of wind and of temperature, C's triangular factor, and D.
    """

    def __init__(
        self, predictors: np.ndarray, covariance: np.ndarray, observation: np.ndarray
    ) -> None:
        self._design = Design(predictors)
        self._x = x = self._design.columns(predictors)
        least_squares = np.linalg.solve(x @ x.T, x @ observation).T
        errors = observation.T - least_squares @ x
        self._units = units = units_of(errors, observation.T)
        self._y = np.ascontiguousarray(observation.T / units[:, None])
        spreads = np.sqrt(covariance.mean(axis=0).diagonal())
        self._spreads = np.where(spreads > 0, spreads, np.inf)
        standard = covariance / np.outer(self._spreads, self._spreads)
        self._s = np.array([x[0], *standard[:, *ENTRIES].T])
        correlation = errors @ errors.T / len(observation) / np.outer(units, units)
        shared = [*(least_squares / units[:, None]).ravel(), *factor_of(0.75 * correlation)]
        self.starts = np.array([[*shared, *d] for d in _STARTS])

    def solve(self) -> tuple[Coefficients, float, bool]:
        """Return the better of the two maxima, its log score, and whether it was reached."""

        def expand(points: np.ndarray, _: np.ndarray) -> newton.Expansion:
            values, gradients, hessians = zip(*map(self.expand, points), strict=True)
            return np.array(values), np.array(gradients), np.array(hessians)

        minima = newton.minimise(expand, self.starts, np.full(self.starts.shape[1], -np.inf))
        best = np.argmin(minima.value + 1e-9 * ~minima.converged)
        score = float(minima.value[best] + np.log(self._units).sum())
        return self.coefficients(minima.point[best]), score, bool(minima.converged[best])

    def expand(self, point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the mean log score with its gradient and Hessian."""
        x, s, cases = self._x, self._s, self._x.shape[1]
        lines, factor, d = point[:-7].reshape(2, -1), point[-7:-4], point[-4:]
        # Each entry of the scale matrix is linear in 1 and the entries of S, as a location is in x.
        linear = np.column_stack([floored_scale(factor), FULL.entries(d, np.eye(3))])
        score = LogScore(self._y, lines @ x, linear @ s)
        first, rows = score.gradient(), (x, x, s, s, s)
        by_linear = first[2:] @ s.T
        gradient = np.append(first[:2] @ x.T, by_linear)
        ends = np.cumsum([0, *map(len, rows)])
        hessian = np.empty((len(gradient), len(gradient)))
        for (i, j), second in score.hessian().items():
            here, there = slice(ends[i], ends[i + 1]), slice(ends[j], ends[j + 1])
            hessian[here, there] = block = rows[i] @ (rows[j] * second).T
            hessian[there, here] = block.T

        # The chain rule leads from those twelve coefficients to the seven of C and D.
        of_scale = np.zeros((3, 4, 7))
        of_scale[:, 0, :3] = TRIANGULAR.jacobian(factor, IDENTITY)
        of_scale[:, 1:, 3:] = FULL.jacobian(d, np.eye(3)).mT
        jacobian = np.eye(len(gradient), len(point))
        jacobian[-12:, -7:] = of_scale.reshape(12, 7)
        hessian = jacobian.T @ hessian @ jacobian
        hessian[-7:-4, -7:-4] += TRIANGULAR.curvature(np.outer(by_linear[:, 0], IDENTITY))
        hessian[-4:, -4:] += FULL.curvature(by_linear[:, 1:])
        return score.value.mean(), gradient @ jacobian / cases, hessian / cases

    def coefficients(self, point: np.ndarray) -> Coefficients:
        """Express a point in the units of the data."""
        lines, factor, d = np.split(point, [-7, -4])
        units, d = self._units[:, None], FULL.matrix(d) / self._spreads
        c = as_matrix(floored_scale(factor)) * units * units.T
        sign = -1 if d.flat[np.argmax(d != 0)] < 0 else 1  # D and -D are the same model
        return Coefficients(*self._design.lines(lines.reshape(2, -1) * units), c, sign * d * units)


def _covariance(cases: Mapping[str, Cases]) -> np.ndarray:
    """Return S (case, 2, 2), with the divisor M - 1. Identical members give exactly 0."""
    departures = stacked(cases, "filled") - stacked(cases, "mean")[:, None]
    departures *= stacked(cases, "variance")[:, None] > 0
    return departures.mT @ departures / max(departures.shape[1] - 1, 1)
