"""Distributional regression: each parameter of a family is a link of its own linear predictor.

In `Regression`, the chain rule leads from a loss (see `losses`) through the links, which are the
functions at the end, to the coefficients. A model, such as `emos.MeanVariance`, chooses the terms,
and brings them to order 1 with `Design` and `Response`.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from spatialpp import newton
from spatialpp.margins.regression.losses import Loss
from spatialpp.newton import Curve, Derivatives


@dataclass(frozen=True, eq=False)
class Term:
    """One parameter of the family, as ``link(coefficients @ design, *constants)``.

    Attributes
    ----------
    design
        (problem, coefficient, case). A parameter that all cases share has one row of ones.
    lower
        The least value of each coefficient, which may be minus infinity.
    link
        None if the parameter is the linear predictor itself.
    constants
        Further arguments of the link, each (problem, 1) or (problem, case).
    """

    design: np.ndarray
    lower: Sequence[float]
    link: Callable[..., Curve] | None = None
    constants: Sequence[np.ndarray] = ()


class Regression:
    """A batch of regressions of the same form, such as one for each station.

    Parameters
    ----------
    terms
        One for each parameter of the loss. A point of the search is all their coefficients.
    known
        The loss's first arguments, such as the observation, each (problem, case) or (problem, 1).
    weights
        (problem, case), adding up to 1 in each problem. Entries of weight 0 may pad the batch,
        and must have a finite loss.
    """

    def __init__(
        self, terms: Sequence[Term], known: Sequence[np.ndarray], weights: np.ndarray
    ) -> None:
        self.terms, self.known, self.weights = terms, known, weights
        self.lower = np.concatenate([term.lower for term in terms])
        edges = [0, *itertools.accumulate(len(term.lower) for term in terms)]
        self._spans = [slice(*ends) for ends in itertools.pairwise(edges)]

    def split(self, points: np.ndarray) -> list[np.ndarray]:
        """Return each term's coefficients (problem, coefficient)."""
        return [points[:, span] for span in self._spans]

    def by_case(
        self, loss: Loss, points: np.ndarray, rows: np.ndarray | slice = slice(None)
    ) -> Derivatives:
        """Return each case's loss in these problems, with derivatives by the linear predictors."""
        parameters, curves = [], {}
        for k, (term, coefficients) in enumerate(zip(self.terms, self.split(points), strict=True)):
            linear = (coefficients[:, None, :] @ term.design[rows])[:, 0]
            if term.link:
                curves[k] = term.link(linear, *(constant[rows] for constant in term.constants))
            parameters.append(curves[k][0] if term.link else linear)
        derivatives = loss(*(column[rows] for column in self.known), *parameters)
        for k, curve in curves.items():
            derivatives = derivatives.through(k, curve)
        return derivatives

    def expand(self, loss: Loss, points: np.ndarray, problems: np.ndarray) -> newton.Expansion:
        """Return the mean loss of these problems, with its gradient and Hessian."""
        rows = slice(None) if len(problems) == len(self.weights) else problems
        value, first, second = self.by_case(loss, points, rows)
        designs, weights = [term.design[rows] for term in self.terms], self.weights[rows]
        gradient, hessian = np.empty(points.shape), np.empty((*points.shape, points.shape[1]))
        for i, (span, design) in enumerate(zip(self._spans, designs, strict=True)):
            gradient[:, span] = np.vecdot(design, (first[i] * weights)[:, None])
            for j, curvature in enumerate(second[i]):
                block = (design * (curvature * weights)[:, None]) @ designs[j].mT
                hessian[:, self._spans[j], span] = block.mT
                hessian[:, span, self._spans[j]] = block
        return np.vecdot(value, weights), gradient, hessian

    def solve(
        self, loss: Loss, start: np.ndarray, ridge: np.ndarray | None = None
    ) -> newton.Optimum:
        """Minimise the mean loss, plus half of `ridge` (problem, p) times the point's squares."""

        def objective(points: np.ndarray, problems: np.ndarray) -> newton.Expansion:
            value, gradient, hessian = self.expand(loss, points, problems)
            if ridge is None:
                return value, gradient, hessian
            ridge_gradient, ridge_hessian = (
                ridge[problems] * points,
                ridge[problems, None] * np.eye(len(self.lower)),
            )
            return (
                value + np.vecdot(ridge_gradient, points) / 2,
                gradient + ridge_gradient,
                hessian + ridge_hessian,
            )

        return newton.minimise(objective, start, self.lower)


class Design:
    """A row of ones, and predictors (problem, predictor, case) brought to order 1.

    They get mean 0 and variance 1 under the weights (problem, case). If not `centred`, they are
    only divided by their mean, so that what is never negative stays so. A predictor that is not
    `informative`, such as a constant if they are centred, becomes 0, and so does its slope.
    """

    def __init__(self, predictors: np.ndarray, weights: np.ndarray, *, centred: bool) -> None:
        problems, count, cases = predictors.shape
        means = np.vecdot(predictors, weights[:, None, :])
        self._centres = means if centred else np.zeros_like(means)
        self.values = np.empty((problems, 1 + count, cases))
        self.values[:, 0] = 1
        scaled = np.subtract(predictors, self._centres[:, :, None], out=self.values[:, 1:])
        scales = np.sqrt(np.vecdot(scaled * scaled, weights[:, None, :])) if centred else means
        self.informative = scales > 1e-12 * np.abs(self._centres)
        self._scales = np.where(self.informative, scales, np.inf)
        scaled *= (1 / self._scales)[:, :, None]

    def restore(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the intercepts and the slopes that apply to the predictors as they were given."""
        slopes = coefficients[:, 1:] / self._scales
        return coefficients[:, 0] - np.vecdot(slopes, self._centres), slopes


class Response:
    """The observations (problem, case), in units of the error that least squares leaves.

    Attributes
    ----------
    size
        The root mean square of that error. It is the `unit`, unless it is 0.
    origin
        The mean observation if `centred`, and otherwise 0, for families in which 0 is special.
    start
        The coefficients of least squares in the new units, none of them under `lower`.
    """

    def __init__(
        self,
        observation: np.ndarray,
        weights: np.ndarray,
        design: Design,
        lower: Sequence[float],
        *,
        centred: bool,
    ) -> None:
        x, level = design.values, np.vecdot(observation, weights)
        self.origin = level if centred else np.zeros_like(level)
        y = (observation - self.origin[:, None]) * (weights > 0)
        weighted, floors = x * weights[:, None, :], np.tile(lower, (len(x), 1))
        start = newton.bounded_step(-np.vecdot(weighted, y[:, None, :]), weighted @ x.mT, floors)
        self.size = np.sqrt(np.vecdot((y - (start[:, None, :] @ x)[:, 0]) ** 2, weights))
        self.unit = np.where(self.size > 0, self.size, 1.0)[:, None]
        self.values, self.start = y / self.unit, start / self.unit

    def convert(self, value: np.ndarray | float) -> np.ndarray:
        """Express a value of the observed quantity, such as a threshold, in the new units."""
        return (value - self.origin[:, None]) / self.unit


def square_root(variance: np.ndarray) -> Curve:
    """Return the standard deviation, so that it is the variance that is linear."""
    sd = np.sqrt(variance)
    slope = 0.5 / sd
    return sd, slope, -0.5 * slope / variance


def levelling_off(linear: np.ndarray, least: np.ndarray | float) -> Curve:
    """Return the predictor itself above ``2 * least``. Below, it levels off towards `least`."""
    levelled = linear < 2 * least
    slope = np.exp(np.minimum(linear / least - 2, 0))
    return np.where(levelled, least * (1 + slope), linear), slope, levelled * slope / least


def exponential(logarithm: np.ndarray) -> Curve:
    """Return a positive parameter, so that it is its logarithm that is linear."""
    value = np.exp(logarithm)
    return value, value, value
