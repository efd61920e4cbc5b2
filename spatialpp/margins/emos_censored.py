"""The models of EMOS for amounts that are censored at zero. Each is an `emos.Model`.

A power of the amount is normal or logistic (Messner and others, 2014). Or the amount itself is a
shifted gamma (Scheuerer and Hamill, 2015) or a GEV (Scheuerer, 2014). Those two have a shape, by
which their losses have no closed derivatives, so central differences stand in.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, TypeAlias

import numpy as np
import xarray as xr

from spatialpp import newton
from spatialpp.contract import parameter
from spatialpp.data.cases import Cases
from spatialpp.data.covariates import Covariates
from spatialpp.distributions import Distribution
from spatialpp.distributions.censored import Censored, CensoredShape
from spatialpp.distributions.extreme_value import CensoredGEV
from spatialpp.distributions.laws import LawName
from spatialpp.distributions.shifted_gamma import CensoredGamma
from spatialpp.margins.checks import check_wet
from spatialpp.margins.regression import losses
from spatialpp.margins.regression.log_scale import LogScale
from spatialpp.margins.regression.losses import Loss, Objective
from spatialpp.margins.regression.solver import (
    Design,
    Regression,
    Response,
    Term,
    levelling_off,
    square_root,
)
from spatialpp.newton import Curve, Derivatives

Estimates: TypeAlias = dict[str, tuple[np.ndarray, str, tuple[str, ...]]]
"""By name: a coefficient's values (problem, ...), its meaning, and its further dimensions."""

Lookup: TypeAlias = Callable[[str], np.ndarray]
"""Returns a coefficient of a fit by its name, either for each case or once for all."""

_INDICATOR = "no_spread"  # it is rare in some windows, so a prior keeps its slopes finite

_SHAPES = (-0.278, 0.45)
"""The GEV is skewed to the right above the first, and loses its variance at 1/2."""

_SHIFTS = (1e-4, 20.0)
"""In units of the errors of least squares. Towards the second, the gamma is all but normal."""

_MIDDLE_SHAPE, _SHAPE_REACH = (_SHAPES[1] + _SHAPES[0]) / 2, (_SHAPES[1] - _SHAPES[0]) / 2
_LEAST_SCALE, _KNEE_WIDTH = 0.01, 0.1  # in units of the errors
_DRY_SLOPE_SD = 3.0
"""Of the prior that keeps the slope of rare dry members finite, in units of the errors."""


class LogScaleModel:
    """A power of the amount has a location and a log scale that are linear in covariates."""

    def __init__(
        self,
        law: LawName,
        cases: Cases,
        slopes: str,
        *,
        power: float,
        covariates: tuple[str, ...],
        scale_covariates: tuple[str, ...],
    ) -> None:
        by_member = slopes != "mean" and cases.members is not None and "mean" in covariates
        others = [name for name in covariates if not (by_member and name == "mean")]
        self._covariates, x = Covariates.learn(others, cases, power)
        self._scale_covariates, z = Covariates.learn(scale_covariates, cases, power)
        group_sums = _member_powers(cases, power) @ cases.membership if by_member else x[:, :0]
        self.columns = np.hstack([group_sums, x]), z, cases.observation**power

        names = np.array(["mean"] * group_sums.shape[1] + [*self._covariates.names], str)
        self._shrunk = (
            names == _INDICATOR,
            np.array(self._scale_covariates.names, str) == _INDICATOR,
        )
        self.coefficient_count = 2 + int(np.sum(~np.concatenate(self._shrunk)))
        check_wet(cases.observation, self.coefficient_count)
        self._law, self._power = law, power
        self._non_negative = (names == "mean") & (slopes == "non-negative")
        self._groups = cases.groups if by_member else None

    def regression(self, x: np.ndarray, z: np.ndarray, y: np.ndarray, real: np.ndarray) -> LogScale:
        """Return the regressions of a batch of columns."""
        return LogScale(x, z, y, real, family=self._law, non_negative=self._non_negative)

    def solve(self, regression: LogScale, objective: Objective) -> Estimates:
        """Fit a batch."""
        lines = regression.fit(objective, *self._shrunk)
        group_count = lines.slopes.shape[1] - len(self._covariates.names)
        estimates: Estimates = {
            "intercept": (lines.intercept, "intercept of the location", ()),
            "coefficient": (lines.slopes[:, group_count:], "slope of the location", ("covariate",)),
            "scale_intercept": (lines.scale_intercept, "intercept of the log scale", ()),
            "scale_coefficient": (lines.scale_slopes, "slope of the same", ("scale_covariate",)),
            "converged": (lines.converged, "whether the search converged", ()),
        }
        if self._groups is not None:
            estimates["slope"] = lines.slopes[:, self._groups], "slope of the location", ("member",)
        return estimates

    def parameters(
        self, regional: dict[str, xr.Variable], local: dict[str, xr.Variable]
    ) -> dict[str, xr.Variable]:
        """Add the power and the covariates."""
        power = parameter(float(self._power), "to which amounts and members are raised")
        of_scale = self._scale_covariates.variables("scale_covariate")
        return regional | local | {"power": power} | self._covariates.variables() | of_scale

    @classmethod
    def distribution(
        cls, law: LawName, parameters: xr.Dataset, cases: Cases, coefficient: Lookup
    ) -> Censored:
        """Return the distributions of new cases."""
        power = float(parameters.power)

        def line(prefix: str) -> np.ndarray:
            x = Covariates.kept_in(parameters, f"{prefix}covariate", power).of(cases)
            slopes = coefficient(f"{prefix}coefficient")
            return coefficient(f"{prefix}intercept") + np.vecdot(x, slopes)

        location = line("")
        if "slope" in parameters:
            location += np.vecdot(_member_powers(cases, power), coefficient("slope"))
        return Censored(location, np.exp(line("scale_")), law, power)


class _ShapedModel(ABC):
    """The mean before censoring is linear in the forecasts, and the spread in one predictor."""

    meanings: ClassVar[dict[str, str]]
    """Of the spread's intercept and slope, and of the one constant."""

    def __init__(self, cases: Cases, slopes: str, *more_predictors: np.ndarray) -> None:
        self._from_members = cases.members is not None
        by_member = self._from_members and slopes != "mean"
        x, z = self._predictors(cases, by_member, self._from_members)
        x = x @ cases.membership if by_member else x
        self.columns = np.column_stack([x, *more_predictors]), z[:, None], cases.observation
        self._non_negative = np.array(
            [slopes == "non-negative"] * x.shape[1] + [False] * len(more_predictors)
        )
        self._groups = cases.groups if by_member else None
        self.coefficient_count = len(self._non_negative) + 4
        check_wet(cases.observation, self.coefficient_count)

    def regression(
        self, x: np.ndarray, z: np.ndarray, y: np.ndarray, real: np.ndarray
    ) -> "ShapeRegression":
        """Return the regressions of a batch of columns."""
        return ShapeRegression(x, z, y, real, self._non_negative)

    def parameters(
        self, regional: dict[str, xr.Variable], local: dict[str, xr.Variable]
    ) -> dict[str, xr.Variable]:
        """Add which predictors it had, since those of a mean and a spread differ."""
        meaning = "whether it saw members, or only mean and sd"
        return regional | local | {"from_members": parameter(self._from_members, meaning)}

    def _named(self, fitted: "ShapeCoefficients") -> Estimates:
        slopes = fitted.slopes[:, 0 if self._groups is None else self._groups]
        dims = () if self._groups is None else ("member",)
        others = zip(self.meanings.items(), (fitted.c, fitted.d, fitted.constant), strict=True)
        return {
            "intercept": (fitted.intercept, "a in the uncensored mean a + sum(b * forecast)", ()),
            "slope": (slopes, "b in the uncensored mean a + sum(b * forecast)", dims),
            **{name: (values, meaning, ()) for (name, meaning), values in others},
            "converged": (fitted.converged, "whether the search converged", ()),
        }

    @classmethod
    def _apply(
        cls, parameters: xr.Dataset, cases: Cases, coefficient: Lookup
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the line in the forecasts, the line of the spread, and the constant."""
        x, z = cls._predictors(cases, parameters.slope.ndim > 0, bool(parameters.from_members))
        mean = coefficient("intercept") + np.vecdot(x, coefficient("slope").reshape(-1, x.shape[1]))
        c, d, constant = map(coefficient, cls.meanings)
        return mean, c + d * z, constant

    @classmethod
    def _predictors(
        cls, cases: Cases, by_member: bool, from_members: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the forecasts (case, forecast), and the predictor of the spread (case,)."""
        if from_members:
            amounts = np.maximum(cases.filled, 0)  # what fills a gap may be negative
            amounts[np.nanmax(cases.ensemble, axis=1) == 0] = 0
        else:
            amounts = np.maximum(cases.mean, 0)[:, None]
        mean = amounts.mean(axis=1)
        return amounts if by_member else mean[:, None], cls._spread(cases, mean, from_members)

    @staticmethod
    @abstractmethod
    def _spread(cases: Cases, mean: np.ndarray, from_members: bool) -> np.ndarray:
        """Return the predictor of the spread, given the ensemble's mean amount."""


class GammaModel(_ShapedModel):
    """A shifted gamma, whose variance is linear in the ensemble mean."""

    meanings: ClassVar[dict[str, str]] = {
        "variance_intercept": "c in the gamma's variance c + d * ensemble mean",
        "variance_slope": "d in the gamma's variance c + d * ensemble mean",
        "shift": "how far the gamma is moved to the left",
    }

    def __init__(self, law: type[CensoredGamma], cases: Cases, slopes: str) -> None:
        super().__init__(cases, slopes)
        self._least_mean = float(cases.observation.mean()) / 100

    def solve(self, regression: "ShapeRegression", objective: Objective) -> Estimates:
        """Fit a batch."""
        return self._named(regression.fit_gamma(objective, self._least_mean))

    def parameters(
        self, regional: dict[str, xr.Variable], local: dict[str, xr.Variable]
    ) -> dict[str, xr.Variable]:
        """Add the least mean too."""
        least_mean = parameter(self._least_mean, "the gamma's mean levels off towards this")
        return super().parameters(regional, local) | {"least_mean": least_mean}

    @classmethod
    def distribution(
        cls, law: type[CensoredGamma], parameters: xr.Dataset, cases: Cases, coefficient: Lookup
    ) -> Distribution:
        """Return the distributions of new cases."""
        linear, variance, shift = cls._apply(parameters, cases, coefficient)
        mean = levelling_off(linear, float(parameters.least_mean))[0]
        return law.of(mean, np.sqrt(variance), shift)

    @staticmethod
    def _spread(cases: Cases, mean: np.ndarray, from_members: bool) -> np.ndarray:
        return mean


class GEVModel(_ShapedModel):
    """A GEV, whose mean also follows the share of dry members, and its scale their differences."""

    meanings: ClassVar[dict[str, str]] = {
        "scale_intercept": "c in the GEV's scale c + d * mean difference of the members",
        "scale_slope": "d in the GEV's scale c + d * mean difference of the members",
        "shape": "the GEV's shape, which is positive for a heavy upper tail",
    }

    def __init__(self, law: type[CensoredGEV], cases: Cases, slopes: str) -> None:
        super().__init__(cases, slopes, _dry_share(cases, cases.members is not None))

    def solve(self, regression: "ShapeRegression", objective: Objective) -> Estimates:
        """Fit a batch."""
        fitted = regression.fit_gev(objective)
        dry_share_slope = fitted.slopes[:, -1], "slope of the share of dry members", ()
        return self._named(fitted) | {"dry_share_slope": dry_share_slope}

    @classmethod
    def distribution(
        cls, law: type[CensoredGEV], parameters: xr.Dataset, cases: Cases, coefficient: Lookup
    ) -> Distribution:
        """Return the distributions of new cases."""
        mean, scale, shape = cls._apply(parameters, cases, coefficient)
        mean += coefficient("dry_share_slope") * _dry_share(cases, bool(parameters.from_members))
        return law(mean, scale, np.full_like(mean, shape))

    @staticmethod
    def _spread(cases: Cases, mean: np.ndarray, from_members: bool) -> np.ndarray:
        return _mean_difference(cases, from_members)


def _member_powers(cases: Cases, power: float) -> np.ndarray:
    return np.maximum(cases.filled, 0) ** power


def _dry_share(cases: Cases, from_members: bool) -> np.ndarray:
    """Return the share of dry members. A mean can only tell whether all of them are dry."""
    if not from_members:
        return 1.0 * (cases.mean == 0)
    return np.sum(cases.ensemble == 0, axis=1) / np.sum(cases.ensemble >= 0, axis=1)


def _mean_difference(cases: Cases, from_members: bool) -> np.ndarray:
    """Return the mean distance between two members, or else that of normal ones with the spread."""
    if not from_members:
        return 2 * np.sqrt(cases.variance / math.pi)
    gaps = np.nan_to_num(np.diff(np.sort(cases.ensemble, axis=1), axis=1))
    count, below = np.sum(cases.ensemble >= 0, axis=1), np.arange(1, gaps.shape[1] + 1)
    crossing = below * (count[:, None] - below)  # the pairs that span each gap
    return 2 * np.vecdot(gaps, crossing) / np.maximum(count * (count - 1), 1)


@dataclass(frozen=True)
class ShapeCoefficients:
    """By problem, the lines ``intercept + slopes @ x`` and ``c + d * z``, and the constant."""

    intercept: np.ndarray
    slopes: np.ndarray
    c: np.ndarray
    d: np.ndarray
    constant: np.ndarray
    converged: np.ndarray


class ShapeRegression:
    """A batch of regressions of the shifted gamma or the GEV: two lines, and one constant.

    The predictors `x` of the mean and `z` of the spread are (problem, predictor, case), and never
    negative. `real` is false where a problem is padded. `non_negative` marks the predictors of the
    mean whose slope is at least 0.
    """

    def __init__(
        self,
        x: np.ndarray,
        z: np.ndarray,
        y: np.ndarray,
        real: np.ndarray,
        non_negative: np.ndarray,
    ) -> None:
        self._counts = real.sum(axis=1)
        self._weights = weights = real / self._counts[:, None]
        self._x, self._z = (Design(values, weights, centred=False) for values in (x, z))
        lower = [-np.inf, *np.where(non_negative, 0, -np.inf)]
        self._y = Response(y, weights, self._x, lower, centred=False)
        # Padding repeats a real case, so that it lies in the support whenever the data do.
        first = real.argmax(axis=1)[:, None, None]
        for values in self._x.values, self._z.values, self._y.values[:, None]:
            np.copyto(values, np.take_along_axis(values, first, axis=2), where=~real[:, None])
        self._mean, self._ones = Term(self._x.values, lower), self._x.values[:, :1]

    @property
    def size(self) -> np.ndarray:
        """The root mean square error of least squares, by problem."""
        return self._y.size

    def _start(self, c: float, d: float, constant: float) -> np.ndarray:
        """Return a point of the search: the line of least squares, and then these three."""
        start = np.hstack([self._y.start, np.tile([c, d, constant], (len(self._weights), 1))])
        start[:, -2] *= self._z.informative[:, 0]
        return start

    def fit_gamma(self, objective: Objective, least_mean: float) -> ShapeCoefficients:
        """Fit the gamma's mean, whose intercept is not negative, its variance and the shift."""
        least, lower = self._y.convert(least_mean), [0, *self._mean.lower[1:]]
        terms = [
            replace(self._mean, lower=lower, link=levelling_off, constants=[least]),
            Term(self._z.values, [_LEAST_SCALE**2, 0], square_root),
            Term(self._ones, [_SHIFTS[0]], _shift_link),
        ]
        start = self._start(0.4, 0.8, 0.3)
        start[:, 0] = np.maximum(start[:, 0], 0) + 0.3
        regression, unit = Regression(terms, [self._y.values], self._weights), self._y.unit
        best = _solve_from_two_starts(
            regression,
            of_censored_gamma,
            objective,
            start,
            lambda p: np.minimum(_shift_link(p)[0], _SHIFTS[1] - _KNEE_WIDTH),
        )
        mean, variance, constant = regression.split(best.point)
        c, d = self._z.restore(variance * unit**2)
        shift = _shift_link(constant)[0] * unit
        return ShapeCoefficients(
            *self._x.restore(mean * unit), c, d[:, 0], shift[:, 0], best.converged
        )

    def fit_gev(self, objective: Objective) -> ShapeCoefficients:
        """Fit the GEV's mean, scale and shape. The last predictor is the share of dry members."""
        terms = [
            self._mean,
            Term(self._z.values, [_LEAST_SCALE, 0]),
            Term(self._ones, [-np.inf], _shape_link),
        ]
        # Only with the shape 0 does every observation lie in the support.
        start = self._start(0.5, 0.25, float(_inverse_shape_link(0)))
        ridge, per_share = np.zeros_like(start), self._x.restore(np.ones_like(self._y.start))[1]
        ridge[:, per_share.shape[1]] = (per_share[:, -1] / _DRY_SLOPE_SD) ** 2 / self._counts
        regression, unit = Regression(terms, [self._y.values], self._weights), self._y.unit
        best = _solve_from_two_starts(
            regression,
            of_censored_gev,
            objective,
            start,
            lambda p: _inverse_shape_link(_shape_link(p)[0]),
            ridge,
        )
        mean, scale, constant = regression.split(best.point)
        c, d = self._z.restore(scale * unit)
        shape = _shape_link(constant)[0]
        return ShapeCoefficients(
            *self._x.restore(mean * unit), c, d[:, 0], shape[:, 0], best.converged
        )


def _solve_from_two_starts(
    regression: Regression,
    loss: Callable[[Objective], Loss],
    objective: Objective,
    start: np.ndarray,
    inside_bounds: Callable[[np.ndarray], np.ndarray],
    ridge: np.ndarray | None = None,
) -> newton.Optimum:
    """Maximise the likelihood, or minimise the CRPS both from there and from the start.

    The CRPS is flat wherever no rain is forecast at all, and in a dry window it has several minima.
    `inside_bounds` moves the constant away from where its link has no slope.
    """
    most_likely = regression.solve(loss("likelihood"), start, ridge)
    if objective == "likelihood":
        return most_likely
    warm = np.column_stack([most_likely.point[:, :-1], inside_bounds(most_likely.point[:, -1])])
    first, second = (regression.solve(loss(objective), point, ridge) for point in (warm, start))
    better = second.value < first.value - 1e-8
    return newton.Optimum(
        np.where(better[:, None], second.point, first.point),
        np.where(better, second.value, first.value),
        np.where(better, second.converged, first.converged),
    )


def _shape_link(linear: np.ndarray) -> Curve:
    """Return a shape within its bounds."""
    offset, slope, curvature = _sine_bounded(linear, _SHAPE_REACH)
    return _MIDDLE_SHAPE + offset, slope, curvature


def _inverse_shape_link(shape: np.ndarray | float) -> np.ndarray:
    """Return the predictor of a shape, or of one just inside its bounds."""
    return _SHAPE_REACH * np.arcsin(np.clip((shape - _MIDDLE_SHAPE) / _SHAPE_REACH, -0.95, 0.95))


def _shift_link(linear: np.ndarray) -> Curve:
    """Return the predictor itself, until it nears the greatest shift.

    The loss hardly changes as mean and shift grow together. With any other link that valley would
    be curved, and slow for Newton's method to follow.
    """
    knee = _SHIFTS[1] - _KNEE_WIDTH
    offset, slope, curvature = _sine_bounded(np.maximum(linear - knee, 0), _KNEE_WIDTH)
    return np.minimum(linear, knee) + offset, slope, curvature


def _sine_bounded(angle: np.ndarray, reach: float) -> Curve:
    """Stay within `reach` of 0. Unlike a sigmoid, a sine lets the search stop on a bound."""
    sine = np.sin(angle / reach)
    return reach * sine, np.cos(angle / reach), -sine / reach


def of_censored_gev(objective: Objective) -> Loss:
    """Return the loss of (y, mean, scale, shape), where the mean is that before censoring."""
    h = 5e-5

    def loss(y: np.ndarray, mean: np.ndarray, scale: np.ndarray, shape: np.ndarray) -> Derivatives:
        below, at, above = (
            _at_shape(CensoredGEV, objective, y, mean, scale, shape + step) for step in (-h, 0, h)
        )
        return _with_differences(below, at, above, h)

    return loss


def of_censored_gamma(objective: Objective) -> Loss:
    """Return the loss of (y, mean, sd, shift), where mean and sd are those before the shift."""
    h = 2e-4  # in the log of the shape

    def loss(y: np.ndarray, mean: np.ndarray, sd: np.ndarray, shift: np.ndarray) -> Derivatives:
        shape, zero = (mean / sd) ** 2, np.zeros_like(mean)
        below, at, above = (
            _at_shape(CensoredGamma, objective, y, -shift, mean, shape * np.exp(step))
            for step in (-h, 0, h)
        )
        log_shape = Derivatives(
            np.log(shape),
            [zero, 2 / mean, -2 / sd],
            [[zero], [zero, -2 / (mean * mean)], [zero, zero, 2 / (sd * sd)]],
        )
        # The arguments are now the location l = -shift, the mean m and the sd s.
        derivatives = _with_differences(below, at, above, h).with_last(log_shape)
        f, (by_l, by_m, by_s), ((ll,), (ml, mm), (sl, sm, ss)) = derivatives
        return Derivatives(f, [by_m, by_s, -by_l], [[mm], [sm, ss], [-ml, -sl, ll]])

    return loss


def _at_shape(
    law: type[CensoredShape],
    objective: Objective,
    y: np.ndarray,
    location: np.ndarray,
    scale: np.ndarray,
    shape: np.ndarray,
) -> Derivatives:
    """Return the loss with its derivatives by location and scale."""
    if objective == "crps":

        def standard(cut: np.ndarray, excess: np.ndarray) -> Derivatives:
            f, (by_cut, by_z), ((by_cut_twice,), (_, by_zz)) = law.standard_crps(
                cut, cut + excess, shape
            )
            return Derivatives(f, [by_cut + by_z, by_z], [[by_cut_twice + by_zz], [by_zz, by_zz]])

        return losses.cut_at_zero(standard, objective)(y, location, scale)
    dry = y == 0
    loss = losses.of_error(lambda z: law.standard_log_loss(z, dry, shape), objective)
    f, (by_location, by_scale), (first_row, (mixed, by_scale_twice)) = loss(y, location, scale)
    dry_per_scale = dry / scale  # a mass, unlike a density, is not divided by the scale
    second = [first_row, [mixed, by_scale_twice + dry_per_scale * dry_per_scale]]
    return Derivatives(f - dry * np.log(scale), [by_location, by_scale - dry_per_scale], second)


def _with_differences(
    below: Derivatives, at: Derivatives, above: Derivatives, h: float
) -> Derivatives:
    """Add a last argument, from the function at three values of it that lie h apart."""
    slope = (above.value - below.value) / (2 * h)
    curvature = (above.value - 2 * at.value + below.value) / (h * h)
    mixed = [(up - down) / (2 * h) for up, down in zip(above.first, below.first, strict=True)]
    return Derivatives(at.value, [*at.first, slope], [*at.second, [*mixed, curvature]])
