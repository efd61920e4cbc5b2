"""Regression of a location and a log scale, each with its own predictors, censored or not.

`Latent` says on which scale a quantity follows such a regression.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Literal, get_args

import numpy as np

from spatialpp.distributions import Censored, Distribution, Normal
from spatialpp.distributions.laws import LAWS, LawName
from spatialpp.errors import OptionError, check_choice
from spatialpp.margins.checks import check_power
from spatialpp.margins.regression import losses
from spatialpp.margins.regression.losses import Objective
from spatialpp.margins.regression.solver import Design, Regression, Response, Term, exponential
from spatialpp.newton import Derivatives

LatentFamily = Literal["normal", "censored-normal", "censored-logistic"]
_LAW_OF: dict[str, LawName] = {"censored-normal": "normal", "censored-logistic": "logistic"}
USUAL_POWER = 0.5


@dataclass(frozen=True)
class Lines:
    """By problem, the location ``intercept + slopes @ x``, and the log scale likewise."""

    intercept: np.ndarray
    slopes: np.ndarray
    scale_intercept: np.ndarray
    scale_slopes: np.ndarray
    converged: np.ndarray


class LogScale:
    """A batch of regressions with a linear location and log scale, such as one for each station.

    Parameters
    ----------
    predictors, scale_predictors
        (problem, predictor, case). There may be none, and a constant one gets the slope 0.
    observation
        (problem, case), after any transform.
    weights
        How much each entry counts. Those of weight 0 only pad the batch, and must be finite.
    limit
        An observation at or below it is censored. One number, or (problem, case). Minus infinity
        censors nothing.
    non_negative
        For each predictor of the location, whether its slope is held at 0 or above.
    """

    def __init__(
        self,
        predictors: np.ndarray,
        scale_predictors: np.ndarray,
        observation: np.ndarray,
        weights: np.ndarray,
        *,
        family: LawName,
        limit: np.ndarray | float = 0.0,
        non_negative: np.ndarray | bool = False,
    ) -> None:
        self._family, self._total = family, weights.sum(axis=1, keepdims=True)
        weights = weights / self._total
        self._x = x = Design(predictors, weights, centred=True)
        self._z = z = Design(scale_predictors, weights, centred=True)
        bounded = np.broadcast_to(non_negative, predictors.shape[1])
        lower = [-np.inf, *np.where(bounded, 0, -np.inf)]
        self._y = y = Response(np.maximum(observation, limit), weights, x, lower, centred=True)
        terms = [
            Term(x.values, lower),
            Term(z.values, [-np.inf] * z.values.shape[1], exponential),
        ]
        limits = np.where(weights > 0, y.convert(limit), -np.inf)
        self.regression = Regression(terms, [y.values, limits], weights)
        self.start = np.hstack([y.start, np.zeros(z.values.shape[:2])])
        self.start[:, len(lower)] = -np.log(LAWS[family].sd)

    @property
    def size(self) -> np.ndarray:
        """The root mean square error of least squares, by problem."""
        return self._y.size

    def fit(
        self,
        objective: Objective,
        shrunk: np.ndarray | bool = False,
        scale_shrunk: np.ndarray | bool = False,
    ) -> Lines:
        """Return the best coefficients.

        The slopes marked as shrunk get a standard normal prior, which weighs like one case. For
        the location its unit is `size`. That keeps the effect of a rare indicator finite.
        """
        per_unit = []
        for design, marked in (self._x, shrunk), (self._z, scale_shrunk):
            slopes = design.restore(np.ones(design.values.shape[:2]))[1] * marked
            per_unit += [np.zeros((len(slopes), 1)), slopes]
        ridge = np.hstack(per_unit) ** 2 / self._total
        solve = partial(self.regression.solve, ridge=ridge)
        optimum = solve(losses.censored(self._family, "likelihood"), self.start)
        if objective == "crps":  # from afar, that search can end on the plateau of "never rain"
            optimum = solve(losses.censored(self._family, "crps"), optimum.point)
        of_location, of_scale = self.regression.split(optimum.point)
        intercept, slopes = self._x.restore(of_location * self._y.unit)
        level, scale_slopes = self._z.restore(of_scale)
        level += np.log(self._y.unit[:, 0])
        return Lines(self._y.origin + intercept, slopes, level, scale_slopes, optimum.converged)


@dataclass(frozen=True)
class Latent:
    """The quantity's `power` follows the `law`, and is censored at `limit`."""

    law: LawName
    power: float
    limit: float

    @classmethod
    def of(cls, family: LatentFamily, power: float | None) -> "Latent":
        """Check the options of a method."""
        check_choice("family", family, get_args(LatentFamily))
        if power is not None:
            check_power(power)
        if family == "normal":
            if power not in (None, 1):
                raise OptionError(
                    "power belongs to the censored families. "
                    "Leave it out, or choose family='censored-normal'."
                )
            return cls("normal", 1.0, -math.inf)
        return cls(_LAW_OF[family], power or USUAL_POWER, 0.0)

    @property
    def censored(self) -> bool:
        """Whether the quantity is an amount."""
        return self.limit == 0

    def loss(
        self, y: np.ndarray, limit: np.ndarray | float, location: np.ndarray, log_scale: np.ndarray
    ) -> Derivatives:
        """Return the negative log-likelihood, with derivatives by the last two arguments."""
        loss, scale = losses.censored(self.law, "likelihood"), exponential(log_scale)
        return loss(y, limit, location, scale[0]).through(1, scale)

    def distribution(self, location: np.ndarray, scale: np.ndarray) -> Distribution:
        """Return the distributions of the quantity itself."""
        if self.censored:
            return Censored(location, scale, self.law, self.power)
        return Normal(location, scale)
