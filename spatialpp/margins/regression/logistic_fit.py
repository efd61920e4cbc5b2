"""Logistic regression with case weights, which stays finite where the data are separated."""

from typing import NamedTuple

import numpy as np
from scipy import special

from spatialpp import newton
from spatialpp.margins.regression.solver import Design, Regression, Term
from spatialpp.newton import Derivatives

_INTERCEPT_SD, _SLOPE_SD = 10.0, 2.5  # of the normal prior, for standardised predictors


class LogisticFit(NamedTuple):
    """The log odds ``intercept + slopes @ predictors`` of each problem.

    `separated` tells where the likelihood had no maximum, so that the fit is penalised.
    """

    intercept: np.ndarray
    slopes: np.ndarray
    separated: np.ndarray
    converged: np.ndarray


def fit_logistic(
    predictors: np.ndarray,
    event: np.ndarray,
    weights: np.ndarray | None = None,
    *,
    non_negative: bool = False,
) -> LogisticFit:
    """Fit a batch of regressions by maximum likelihood, and by a weak ridge where there is none.

    Parameters
    ----------
    predictors
        (problem, predictor, case), finite and in any units. A constant one gets the slope 0.
    event
        (problem, case), true or false.
    weights
        (problem, case): how many cases each entry counts as, against the ridge. 0 pads a batch.
    non_negative
        Whether the slopes are held at or above 0.
    """
    weights = np.ones(event.shape) if weights is None else weights
    counts = weights.sum(axis=1, keepdims=True)
    shares, event = weights / counts, event.astype(float)
    design, slopes = Design(predictors, shares, centred=True), predictors.shape[1]
    lower = [-np.inf] + [0.0 if non_negative else -np.inf] * slopes
    regression = Regression([Term(design.values, lower)], [event], shares)
    start = np.zeros((len(event), 1 + slopes))
    start[:, 0] = special.logit((np.vecdot(event, weights) + 0.5) / (counts[:, 0] + 1))

    def plain(points: np.ndarray, problems: np.ndarray) -> newton.Expansion:
        return regression.expand(logistic_loss, points, problems)

    optimum = newton.minimise(plain, start, regression.lower, tolerance=1e-9, most_passes=50)
    # At a maximum Newton's steps vanish. Without one, each adds about 1 to some log odds for ever.
    _, gradient, hessian = plain(optimum.point, np.arange(len(event)))
    step = newton.bounded_step(gradient, hessian, regression.lower - optimum.point)
    moves = np.abs((step[:, None, :] @ design.values)[:, 0]) * (weights > 0)
    separated = ~optimum.converged | (moves.max(axis=1) > 0.1)
    point, converged = np.maximum(optimum.point + step, regression.lower), optimum.converged.copy()
    if separated.any():
        rows = np.flatnonzero(separated)
        ridge = np.array([_INTERCEPT_SD] + [_SLOPE_SD] * slopes) ** -2 / counts[rows]

        def penalised(points: np.ndarray, problems: np.ndarray) -> newton.Expansion:
            value, gradient, hessian = plain(points, rows[problems])
            ridge_gradient, ridge_hessian = (
                ridge[problems] * points,
                ridge[problems, None] * np.eye(1 + slopes),
            )
            return (
                value + np.vecdot(ridge_gradient, points) / 2,
                gradient + ridge_gradient,
                hessian + ridge_hessian,
            )

        optimum = newton.minimise(penalised, start[rows], regression.lower)
        point[rows], converged[rows] = optimum.point, optimum.converged
    return LogisticFit(*design.restore(point), separated, converged)


def logistic_loss(event: np.ndarray, log_odds: np.ndarray) -> Derivatives:
    """Return the negative log-likelihood of events that are 0 or 1, with its derivatives."""
    small = np.exp(-np.abs(log_odds))
    value = np.log1p(small) + (np.maximum(log_odds, 0) - event * log_odds)
    return Derivatives(value, [special.expit(log_odds) - event], [[small / (1 + small) ** 2]])
