"""The families that EMOS can have. Each joins a loss to the distribution that it scores."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr
from scipy import optimize

from spatialpp import newton
from spatialpp.contract import parameter
from spatialpp.distributions import Distribution, Normal, StudentT, location_scale, truncated
from spatialpp.distributions.log_normal import LogNormal
from spatialpp.margins.regression import losses
from spatialpp.margins.regression.losses import Loss, Objective
from spatialpp.margins.regression.solver import (
    Design,
    Regression,
    Response,
    Term,
    levelling_off,
    square_root,
)


def _constant(meaning: str, **options: Any) -> Any:
    return field(metadata={"meaning": meaning}, **options)


@dataclass(frozen=True)
class Family(ABC):
    """A family with a location and a scale. Its fields are constants that all stations share."""

    support: ClassVar[tuple[float, float]] = (-math.inf, math.inf)

    @classmethod
    def suiting(cls, observation: np.ndarray) -> Self:
        """Return the family with the constants that follow from the training observations."""
        return cls()

    @classmethod
    def kept_in(cls, parameters: xr.Dataset) -> Self:
        """Return the family of a fit."""
        return cls(**{f.name: float(parameters.variables[f.name]) for f in fields(cls)})

    def parameters(self) -> dict[str, xr.Variable]:
        """Return the constants, for a fit to keep."""
        return {
            f.name: parameter(float(getattr(self, f.name)), f.metadata["meaning"])
            for f in fields(self)
        }

    def known(self, response: Response) -> list[np.ndarray]:
        """Return the loss's first arguments, in the units of the search."""
        return [response.values]

    def location(self, linear: Term, response: Response) -> Term:
        """Give the location's linear predictor its link, if it has one."""
        return linear

    @abstractmethod
    def loss(self, objective: Objective) -> Loss:
        """Return the loss of each case."""

    @abstractmethod
    def distribution(self, location: np.ndarray, scale: np.ndarray) -> Distribution:
        """Return the distributions. The location has not yet passed through its link."""

    def solve(
        self, regression: Regression, start: np.ndarray, objective: Objective
    ) -> tuple[newton.Optimum, Self]:
        """Return the optimum, and the family with any constants that were fitted along with it."""
        return regression.solve(self.loss(objective), start), self


@dataclass(frozen=True)
class NormalFamily(Family):
    """The normal distribution."""

    def loss(self, objective: Objective) -> Loss:
        """Return the loss of each case."""
        crps = objective == "crps"
        standard = location_scale.normal_crps if crps else location_scale.normal_log_loss
        return losses.of_error(standard, objective)

    def distribution(self, location: np.ndarray, scale: np.ndarray) -> Distribution:
        """Return the distributions with these means and standard deviations."""
        return Normal(location, scale)


@dataclass(frozen=True)
class TFamily(Family):
    """Student's t. Degrees of freedom that are NaN are fitted, for a batch of one problem."""

    degrees_of_freedom: float = _constant("degrees of freedom of Student's t", default=math.nan)

    def loss(self, objective: Objective) -> Loss:
        """Return the loss of each case."""
        standard = location_scale.t_crps if objective == "crps" else location_scale.t_log_loss
        return losses.of_error(partial(standard, df=self.degrees_of_freedom), objective)

    def distribution(self, location: np.ndarray, scale: np.ndarray) -> Distribution:
        """Return the distributions with these means and standard deviations."""
        return StudentT(location, scale, self.degrees_of_freedom)

    def solve(
        self, regression: Regression, start: np.ndarray, objective: Objective
    ) -> tuple[newton.Optimum, Self]:
        """Profile the degrees of freedom, since the CRPS has no closed derivative in them."""
        if not math.isnan(self.degrees_of_freedom):
            return super().solve(regression, start, objective)

        def best_loss(reciprocal: float) -> float:
            nonlocal start
            optimum = regression.solve(TFamily(1 / reciprocal).loss(objective), start)
            start = optimum.point
            return float(optimum.value[0])

        best = optimize.minimize_scalar(best_loss, bounds=(1e-3, 1 / 2.1), options={"xatol": 1e-7})
        return replace(self, degrees_of_freedom=1 / best.x).solve(regression, start, objective)


@dataclass(frozen=True)
class _SpeedFamily(Family):
    support = (0, math.inf)
    calm: float = _constant("a speed under this may be reported as 0")


def _calm(observation: np.ndarray) -> float:
    """Guess where calm ends, without units: at a tenth of the mean speed, as 0.5 m/s is of 5 m/s.

    Data that have calms and nothing just above them show a higher limit, up to half of the mean.
    """
    mean = float(observation.mean())
    gap = observation.min(where=observation > 0, initial=np.inf) if observation.min() == 0 else 0
    return float(np.clip(gap, mean / 10, mean / 2))


@dataclass(frozen=True)
class TruncatedFamily(_SpeedFamily):
    """The normal distribution truncated at zero (Thorarinsdottir and Gneiting, 2010)."""

    @classmethod
    def suiting(cls, observation: np.ndarray) -> Self:
        """Return the family with the limit of calm that suits these observations."""
        return cls(_calm(observation))

    def loss(self, objective: Objective) -> Loss:
        """Return the loss of each case."""
        standard = truncated.truncated_crps if objective == "crps" else truncated.truncated_log_loss
        return losses.cut_at_zero(standard, objective)

    def distribution(self, location: np.ndarray, scale: np.ndarray) -> Distribution:
        """Return the distributions that have this mean and spread before they are truncated."""
        return truncated.TruncatedNormal(location, scale, calm=self.calm)


@dataclass(frozen=True)
class LogNormalFamily(_SpeedFamily):
    """The log-normal distribution, by its mean and standard deviation (Baran and Lerch, 2015)."""

    least_mean: float = _constant("the mean levels off towards this, from twice as much down")

    @classmethod
    def suiting(cls, observation: np.ndarray) -> Self:
        """Return the family with the limit of calm and the least mean for these observations."""
        return cls(_calm(observation), float(observation.mean()) / 50)

    def known(self, response: Response) -> list[np.ndarray]:
        """Return the observations and the limit of calm."""
        return [response.values, response.convert(self.calm)]

    def location(self, linear: Term, response: Response) -> Term:
        """Keep the mean positive, whatever the coefficients and the forecasts are."""
        least = response.convert(self.least_mean)
        return replace(linear, link=levelling_off, constants=[least])

    def loss(self, objective: Objective) -> Loss:
        """Return the loss of each case."""
        return losses.of_log_normal(objective)

    def distribution(self, location: np.ndarray, scale: np.ndarray) -> Distribution:
        """Return the distributions with these means, kept positive, and standard deviations."""
        return LogNormal(levelling_off(location, self.least_mean)[0], scale, calm=self.calm)


FAMILIES: dict[str, type[Family]] = {
    "normal": NormalFamily,
    "t": TFamily,
    "truncated-normal": TruncatedFamily,
    "log-normal": LogNormalFamily,
}


_LEAST_VARIANCE = 1e-6  # as a share of the errors' variance


@dataclass(frozen=True)
class Coefficients:
    """By problem, the location ``intercept + slopes @ x`` and the variance ``c + d @ spreads``."""

    intercept: np.ndarray
    slopes: np.ndarray
    c: np.ndarray
    d: np.ndarray
    converged: np.ndarray


class MeanVariance:
    """A batch of such regressions with the same predictors, such as one for each station.

    Parameters
    ----------
    predictors
        (problem, predictor, case).
    spreads
        The predictors of the variance, (problem, spread, case). They are never negative.
    observation
        (problem, case).
    weights
        How much each entry counts. Those of weight 0 only pad the batch, and must be finite.
    non_negative
        Whether the slopes are held at 0 or above.
    """

    def __init__(
        self,
        predictors: np.ndarray,
        spreads: np.ndarray,
        observation: np.ndarray,
        weights: np.ndarray,
        *,
        family: Family,
        non_negative: bool,
    ) -> None:
        weights = weights / weights.sum(axis=1, keepdims=True)
        self._family = family
        self._x = x = Design(predictors, weights, centred=True)
        self._z = z = Design(spreads, weights, centred=False)
        lower = [-np.inf, *[0 if non_negative else -np.inf] * predictors.shape[1]]
        unbounded = family.support == (-np.inf, np.inf)
        self._y = y = Response(observation, weights, x, lower, centred=unbounded)
        terms = [
            family.location(Term(x.values, lower), y),
            Term(z.values, [_LEAST_VARIANCE, *[0] * spreads.shape[1]], square_root),
        ]
        self.regression = Regression(terms, family.known(y), weights)
        shares = 0.25 * z.informative
        rest = np.maximum(0.9 - shares.sum(axis=1, keepdims=True), 0.1)
        self.start = np.hstack([y.start, rest, shares])

    @property
    def size(self) -> np.ndarray:
        """The root mean square error of least squares, by problem."""
        return self._y.size

    def fit(self, objective: Objective) -> tuple[Coefficients, Family]:
        """Return the best coefficients, and the family with whatever it has fitted of its own."""
        optimum, family = self._family.solve(self.regression, self.start, objective)
        return self._restore(optimum), family

    def _restore(self, optimum: newton.Optimum) -> Coefficients:
        of_location, of_variance = self.regression.split(optimum.point)
        intercept, slopes = self._x.restore(of_location * self._y.unit)
        c, d = self._z.restore(of_variance * self._y.unit**2)
        return Coefficients(self._y.origin + intercept, slopes, c, d, optimum.converged)
