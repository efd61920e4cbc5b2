"""A probability of rain, a generalised linear model of its amount, and a tail (Wahl, 2015)."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.polynomial import polynomial
from scipy import special

from spatialpp.contract import Method, Needs, parameter
from spatialpp.data.cases import Cases
from spatialpp.data.covariates import Covariates, check_independent, need_members
from spatialpp.distributions.hurdle import POSITIVE_LAWS, Hurdle
from spatialpp.errors import (
    DataError,
    OptionError,
    check_choice,
    check_flag,
    check_level,
    check_number,
    counted,
)
from spatialpp.margins.checks import check_forecasts, check_power, check_wet
from spatialpp.margins.regression.logistic_fit import fit_logistic
from spatialpp.margins.regression.predictors import line_variables, settle_covariates
from spatialpp.margins.regression.solver import Design, Regression, Term, exponential, levelling_off
from spatialpp.newton import Derivatives

_LEAST_SHAPE = -0.5
"""Of the tail. Below it, the likelihood's maximum is not regular."""

_SERIES = (-1.0) ** np.arange(8) / np.arange(1, 9)  # of log1p(w) / w

_PARTS = {"": "wet amounts' centre", "rain_": "log odds of rain", "tail_": "tail's scale"}
_FARTHEST_LOG_ODDS = 30.0  # neither rain nor its absence is ever ruled out
_GREATEST_TAIL_INDEX = 0.45  # from 0.5 the amount has no standard deviation
_FARTHEST_GROWTH = 10.0  # of the log link, in multiples of the largest amount in training
_EXCESSES_PER_PARAMETER = 5  # of the tail


@dataclass(frozen=True, kw_only=True)
class Mixture(Method):
    """Rain as a point mass at 0 and a positive distribution, each a regression on covariates.

    Parameters
    ----------
    family
        Of a power of the wet amounts: "gamma", "log-normal" or "inverse-gaussian".
    link
        Whether their mean and the tail's scale are linear ("identity"), or their logarithms are
        ("log"). The log-normal family is always a linear model of the logarithm.
    power
        To which amounts are raised, and members before their statistics are taken.
    covariates
        Of the wet amounts. By default "mean_amount", and with members "probability(0)".
    rain_covariates, tail_covariates
        Of the log odds of rain, and of the tail's scale. By default `covariates`.
    tail
        Whether a generalised Pareto distribution takes over above the quantile at `tail_level`.
    """

    family: str = "gamma"
    link: str = "identity"
    power: float = 1 / 3
    covariates: tuple[str, ...] | None = None
    rain_covariates: tuple[str, ...] | None = None
    tail: bool = False
    tail_level: float = 0.95
    tail_covariates: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        check_choice("family", self.family, POSITIVE_LAWS)
        check_choice("link", self.link, ("identity", "log"))
        check_power(self.power)
        check_flag("tail", self.tail)
        check_number("tail_level", self.tail_level, above=0)
        check_level("tail_level", self.tail_level)
        settle_covariates(self, *(f"{part}covariates" for part in _PARTS))
        if not self.tail and (self.tail_covariates is not None or self.tail_level != 0.95):
            raise OptionError("tail_level and tail_covariates describe the tail. Add tail=True.")

    @property
    def needs(self) -> Needs:
        """Amounts of at least 0, and members if a named covariate is made of them."""
        names = [name for part in _PARTS for name in self._named(part) or ()]
        return Needs(members=need_members(names), support=(0, np.inf))

    @property
    def _link(self) -> str:
        return "log" if self.family == "log-normal" else self.link

    def _named(self, part: str) -> tuple[str, ...] | None:
        of_part = getattr(self, f"{part}covariates")
        return self.covariates if of_part is None else of_part

    def _learn(self, part: str, cases: Cases) -> tuple[Covariates, np.ndarray]:
        usual = ("mean_amount", *(() if cases.members is None else ("probability(0)",)))
        named = self._named(part)
        return Covariates.learn(usual if named is None else named, cases, self.power)

    def _check_named(self, part: str, x: np.ndarray, covariates: Covariates, among: str) -> None:
        if self._named(part):
            try:
                check_independent(x, covariates.names)
            except DataError as error:
                raise DataError(f"For the {_PARTS[part]}, fitted to {among}: {error}") from error

    def estimate(self, cases: Cases) -> xr.Dataset:
        """Fit the probability, then the wet amounts, and then what exceeds their quantile."""
        check_forecasts(cases, self.name)
        root, wet = cases.observation**self.power, cases.observation > 0
        (of_rain, z), (of_amount, x) = self._learn("rain_", cases), self._learn("", cases)
        check_wet(root, 1 + x.shape[1])
        self._check_named("rain_", z, of_rain, "all cases")
        self._check_named("", x[wet], of_amount, "the wet cases")
        rain = fit_logistic(z.T[None], wet[None])
        most = _FARTHEST_GROWTH**self.power
        centre, dispersion, converged = fit_glm(x[wet], root[wet], self.family, self._link, most)
        if dispersion * (root[wet].mean() if self.family == "inverse-gaussian" else 1) < 1e-12:
            raise DataError(
                "The wet amounts in training are all the same, or follow the covariates exactly, "
                "so their spread cannot be estimated. Train on more days or stations."
            )
        variables = _variables("rain_", of_rain, rain.intercept[0], rain.slopes[0])
        variables |= _variables("", of_amount, *centre) | {
            "dispersion": parameter(dispersion, "Pearson's dispersion of the wet amounts' power"),
            "converged": parameter(converged and rain.converged[0], "whether the search converged"),
        }
        if not self.tail:
            return xr.Dataset(variables)
        body = self._body(xr.Dataset(variables), z, x)
        excess = root - self._with_tail(body, body.tail_scale, 0.0).threshold
        return xr.Dataset(variables | self._estimate_tail(cases, excess, most))

    def _estimate_tail(
        self, cases: Cases, excess: np.ndarray, most: float
    ) -> dict[str, xr.Variable]:
        covariates, x = self._learn("tail_", cases)
        x, excess = x[excess > 0], excess[excess > 0]
        if len(excess) < (least := _EXCESSES_PER_PARAMETER * (2 + x.shape[1])):
            raise DataError(
                f"The tail needs {least} training cases above their quantile at "
                f"{self.tail_level:g}, but has {counted(len(excess), 'case')}. Train on more days "
                "or stations, lower tail_level, name fewer tail_covariates, or do without a tail."
            )
        self._check_named("tail_", x, covariates, "the cases in the tail")
        greatest = _GREATEST_TAIL_INDEX * self.power
        scale, shape, converged = fit_pareto(x, excess, self.link, most, greatest)
        return _variables("tail_", covariates, *scale) | {
            "tail_shape": parameter(shape, "Pareto shape of the excess of the amount's power"),
            "tail_cases": parameter(len(excess), "training cases that lay in the tail"),
            "tail_converged": parameter(converged, "whether the search for the tail converged"),
        }

    def _body(self, parameters: xr.Dataset, z: np.ndarray, x: np.ndarray) -> Hurdle:
        log_odds = float(parameters.rain_intercept) + z @ parameters.rain_coefficient.values
        wet = special.expit(np.clip(log_odds, -_FARTHEST_LOG_ODDS, _FARTHEST_LOG_ODDS))
        centre, ones = _line(parameters, "").at(x, self._link), np.ones(len(x))
        variance = float(parameters.dispersion) * (
            centre if self.family == "inverse-gaussian" else ones
        )
        return Hurdle(wet, centre, 1 / variance, 0 * ones, ones, 0.0, self.family, self.power)

    def _with_tail(self, body: Hurdle, scale: np.ndarray, shape: float) -> Hurdle:
        # Where rain is unlikely, the quantile at `tail_level` is 0 or drizzle, and no extreme.
        tail = np.minimum(1 - self.tail_level, body.wet / 2)
        return replace(body, tail=tail, tail_scale=scale, tail_shape=shape)

    def distribution(self, parameters: xr.Dataset, cases: Cases) -> Hurdle:
        """Apply the coefficients."""
        check_forecasts(cases, self.name)

        def values(part: str) -> np.ndarray:
            return Covariates.kept_in(parameters, f"{part}covariate", self.power).of(cases)

        body = self._body(parameters, values("rain_"), values(""))
        if not self.tail:
            return body
        scale = _line(parameters, "tail_").at(values("tail_"), self.link)
        return self._with_tail(body, scale, float(parameters.tail_shape))


class Line(NamedTuple):
    """A positive parameter, as the inverse link of ``intercept + slopes @ x``.

    `limit` is the value towards which the identity link levels off, or where the log link stops.
    """

    intercept: float
    slopes: np.ndarray
    limit: float

    def at(self, x: np.ndarray, link: str) -> np.ndarray:
        """Return the parameter for covariates (case, covariate)."""
        linear = self.intercept + x @ self.slopes
        if link == "identity":
            return levelling_off(linear, self.limit)[0]
        return self.limit * np.exp(np.clip(linear - np.log(self.limit), -30, 0))


def _variables(
    part: str, covariates: Covariates, intercept: float, slopes: np.ndarray, limit: float = np.nan
) -> dict[str, xr.Variable]:
    dimension = f"{part}covariate"
    variables = line_variables(part, intercept, slopes, f"the {_PARTS[part]}", along=dimension)
    if not np.isnan(limit):
        meaning = f"least {_PARTS[part]}, or with the log link the greatest"
        variables[f"{part}limit"] = parameter(limit, meaning)
    return variables | covariates.variables(dimension)


def _line(parameters: xr.Dataset, part: str) -> Line:
    intercept, slopes, limit = (
        parameters.variables[part + name].values for name in ("intercept", "coefficient", "limit")
    )
    return Line(float(intercept), slopes, float(limit))


def fit_glm(
    x: np.ndarray, y: np.ndarray, family: str, link: str, most: float
) -> tuple[Line, float, bool]:
    """Return the centre by maximum likelihood, Pearson's dispersion, and whether it converged.

    With the log link, the centre stops at `most` times the largest value.
    """
    model = _PositiveRegression(x, y, link, 0.01, most)
    regression = model.regression()
    optimum = regression.solve(_LOSSES[family], model.start)
    line = model.line(optimum.point)
    centre = line.at(x, link)
    squares = (np.log(y / centre) if family == "log-normal" else y / centre - 1) ** 2
    squares /= centre if family == "inverse-gaussian" else 1
    freedom = len(y) - np.linalg.matrix_rank(regression.terms[0].design[0])
    return line, float(squares.sum() / freedom), bool(optimum.converged[0])


def fit_pareto(
    x: np.ndarray, excess: np.ndarray, link: str, most: float, greatest_shape: float
) -> tuple[Line, float, bool]:
    """Return the scale and the shape by maximum likelihood, and whether the search converged."""
    model = _PositiveRegression(x, excess, link, 0.05, most)
    ones, start = np.ones((1, 1, len(excess))), np.append(model.start, [[0.0]], axis=1)
    optimum = model.regression(Term(ones, [_LEAST_SHAPE])).solve(pareto_loss, start)
    if (shape := optimum.point[0, -1]) > greatest_shape:  # the search knows only lower bounds
        start = np.append(optimum.point[:, :-1], [[-greatest_shape]], axis=1)
        optimum = model.regression(Term(-ones, [-greatest_shape])).solve(pareto_loss, start)
        shape = max(-optimum.point[0, -1], _LEAST_SHAPE)
    return model.line(optimum.point[:, :-1]), float(shape), bool(optimum.converged[0])


class _PositiveRegression:
    """Positive values in units of their mean, with one parameter that depends on covariates."""

    def __init__(self, x: np.ndarray, y: np.ndarray, link: str, floor: float, most: float) -> None:
        self._unit, self._weights = float(y.mean()), np.full((1, len(y)), 1 / len(y))
        self._design = design = Design(x.T[None], self._weights, centred=True)
        self._y, self._log = y[None] / self._unit, link == "log"
        self._limit = most * float(y.max()) if self._log else floor * self._unit
        free = [-np.inf] * (1 + x.shape[1])
        if self._log:
            self._term = Term(design.values, free, exponential)
        else:
            self._term = Term(design.values, free, levelling_off, [np.array([[floor]])])
        self.start = np.eye(1, len(free)) * (not self._log)

    def regression(self, *others: Term) -> Regression:
        return Regression([self._term, *others], [self._y], self._weights)

    def line(self, point: np.ndarray) -> Line:
        intercept, slopes = self._design.restore(point if self._log else point * self._unit)
        return Line(float(intercept[0] + self._log * np.log(self._unit)), slopes[0], self._limit)


def pareto_loss(excess: np.ndarray, scale: np.ndarray, shape: np.ndarray) -> Derivatives:
    """Return ``log(scale) + (1 + 1 / shape) log1p(shape z)``, smooth through the shape 0."""
    z = excess / scale
    w = shape * z
    small, r = np.abs(w) < 0.01, 1 / (1 + w)
    safe = np.where(small, 1, w)
    g = np.log1p(safe) / safe
    slope = (r - g) / safe
    g, slope, curvature = (
        np.where(small, polynomial.polyval(w, polynomial.polyder(_SERIES, order)), direct)
        for order, direct in enumerate([g, slope, -(r * r + 2 * slope) / safe])
    )
    pull = (1 + shape) * z * r
    first = [(1 - pull) / scale, z * r + z * z * slope]
    second = [
        [(pull * (1 + r) - 1) / scale**2],
        [z * (z - 1) * r * r / scale, z**3 * curvature - (z * r) ** 2],
    ]
    return Derivatives(np.log(scale) + np.log1p(w) + z * g, first, second)


def _gamma_loss(y: np.ndarray, mean: np.ndarray) -> Derivatives:
    ratio = y / mean
    return Derivatives(ratio + np.log(mean), [(1 - ratio) / mean], [[(2 * ratio - 1) / mean**2]])


def _wald_loss(y: np.ndarray, mean: np.ndarray) -> Derivatives:
    ratio = y / mean
    return Derivatives(
        (ratio / 2 - 1) / mean, [(1 - ratio) / mean**2], [[(3 * ratio - 2) / mean**3]]
    )


def _normal_loss(y: np.ndarray, median: np.ndarray) -> Derivatives:
    miss = np.log(median / y)
    return Derivatives(miss**2 / 2, [miss / median], [[(1 - miss) / median**2]])


_LOSSES = {"gamma": _gamma_loss, "inverse-gaussian": _wald_loss, "log-normal": _normal_loss}
