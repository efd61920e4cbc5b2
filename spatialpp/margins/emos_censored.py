"""EMOS for a power of the amount that is censored at zero (Messner and others, 2014)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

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
from spatialpp.margins.checks import check_wet, error_size
from spatialpp.margins.regression import losses
from spatialpp.margins.regression.log_scale import USUAL_POWER, LogScale
from spatialpp.margins.regression.losses import Loss, Objective
from spatialpp.margins.regression.solver import (
    Design,
    Regression,
    Response,
    Term,
    by_station,
    levelling_off,
    square_root,
)
from spatialpp.newton import Curve, Derivatives

_INDICATOR = "no_spread"


@dataclass(frozen=True)
class CensoredModel:
    """The options of `EMOS` that a censored family uses, with their defaults filled in."""

    law: LawName
    slopes: str
    objective: Objective
    local: bool
    power: float = USUAL_POWER
    covariates: tuple[str, ...] = ("mean", _INDICATOR)
    scale_covariates: tuple[str, ...] = ("log(sd)", _INDICATOR)

    def estimate(self, cases: Cases) -> xr.Dataset:
        """Fit the regional coefficients, and then the local ones."""
        named = self.covariates
        by_member = self.slopes != "mean" and cases.members is not None and "mean" in named
        names = [name for name in named if not (by_member and name == "mean")]
        of_location, x = Covariates.learn(names, cases, self.power)
        of_scale, z = Covariates.learn(self.scale_covariates, cases, self.power)
        sums = _members(cases, self.power) @ cases.membership if by_member else x[:, :0]
        names, scale_names = ["mean"] * sums.shape[1] + [*of_location.names], of_scale.names
        shrunk = [np.array(own, str) == _INDICATOR for own in (names, scale_names)]
        held = (np.array(names, str) == "mean") & (self.slopes == "non-negative")
        count = 2 + int(np.sum(~np.concatenate(shrunk)))
        check_wet(cases.observation, count)

        def fit(
            x: np.ndarray, z: np.ndarray, y: np.ndarray, real: np.ndarray, *dims: str
        ) -> dict[str, xr.Variable]:
            model = LogScale(x, z, y, real, family=self.law, non_negative=held)
            if not dims:
                error_size(model.size, y[0])
            lines = model.fit(self.objective, *shrunk)
            of_members, of_covariates = np.split(lines.slopes, [sums.shape[1]], axis=1)
            found: dict[str, Any] = {
                "intercept": (lines.intercept, "intercept of the location"),
                "coefficient": (of_covariates, "slope of the location", "covariate"),
                "scale_intercept": (lines.scale_intercept, "intercept of the log scale"),
                "scale_coefficient": (lines.scale_slopes, "slope of the same", "scale_covariate"),
                "converged": (lines.converged, "whether the search converged"),
            }
            if by_member:
                found["slope"] = (of_members[:, cases.groups], "slope of the location", "member")
            return {
                name: parameter(value if dims else value[0], meaning, *dims, *own)
                for name, (value, meaning, *own) in found.items()
            }

        columns = (np.hstack([sums, x]), z, cases.observation**self.power)
        x, z, y = (column.T[None] for column in columns)
        found = fit(x, z, y, np.ones_like(y))
        if self.local:
            found |= by_station(
                cases, lambda *own: fit(*own, "station"), *columns, coefficients=count, lowest=0
            )
        found["power"] = parameter(float(self.power), "to which amounts and members are raised")
        return xr.Dataset(found | of_location.variables() | of_scale.variables("scale_covariate"))

    def distribution(self, parameters: xr.Dataset, cases: Cases) -> Censored:
        """Apply the coefficients."""
        power = float(parameters.power)

        def value(name: str) -> np.ndarray:
            return cases.local(parameters, name) if self.local else parameters[name].values

        def line(prefix: str) -> np.ndarray:
            x = Covariates.kept_in(parameters, f"{prefix}covariate", power).of(cases)
            return value(f"{prefix}intercept") + np.vecdot(x, value(f"{prefix}coefficient"))

        location = line("")
        if "slope" in parameters:
            location += np.vecdot(_members(cases, power), value("slope"))
        return Censored(location, np.exp(line("scale_")), self.law, power)


def _members(cases: Cases, power: float) -> np.ndarray:
    return np.maximum(cases.filled, 0) ** power


# The losses of the censored families that have a shape: the shifted gamma and the GEV.
# Derivatives by the shape have no closed form, and are central differences of those that do.


def _at_shape(
    kind: type[CensoredShape],
    objective: Objective,
    y: np.ndarray,
    location: np.ndarray,
    scale: np.ndarray,
    shape: np.ndarray,
) -> Derivatives:
    """Return the loss with its derivatives by location and scale."""
    if objective == "crps":

        def standard(cut: np.ndarray, excess: np.ndarray) -> Derivatives:
            f, (by_cut, by_z), ((bend,), (_, by_zz)) = kind.standard_crps(cut, cut + excess, shape)
            return Derivatives(f, [by_cut + by_z, by_z], [[bend + by_zz], [by_zz, by_zz]])

        return losses.cut_at_zero(standard, objective)(y, location, scale)
    dry = y == 0
    loss = losses.of_error(lambda z: kind.standard_log_loss(z, dry, shape), objective)
    f, (by_location, by_scale), (top, (mixed, bend)) = loss(y, location, scale)
    once = dry / scale  # a mass, unlike a density, is not divided by the scale
    second = [top, [mixed, bend + once * once]]
    return Derivatives(f - dry * np.log(scale), [by_location, by_scale - once], second)


def _differenced(below: Derivatives, at: Derivatives, above: Derivatives, h: float) -> Derivatives:
    """Add a last argument, from the function at three values of it that lie h apart."""
    slope = (above.value - below.value) / (2 * h)
    bend = (above.value - 2 * at.value + below.value) / (h * h)
    mixed = [(up - down) / (2 * h) for up, down in zip(above.first, below.first, strict=True)]
    return Derivatives(at.value, [*at.first, slope], [*at.second, [*mixed, bend]])


def of_censored_gev(objective: Objective) -> Loss:
    """Return the loss of (y, mean, scale, shape), where the mean is that before censoring."""
    h = 5e-5

    def loss(y: np.ndarray, mean: np.ndarray, scale: np.ndarray, shape: np.ndarray) -> Derivatives:
        below, at, above = (
            _at_shape(CensoredGEV, objective, y, mean, scale, shape + step) for step in (-h, 0, h)
        )
        return _differenced(below, at, above, h)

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
        found = _differenced(below, at, above, h).with_last(log_shape)
        f, (by_l, by_m, by_s), ((ll,), (ml, mm), (sl, sm, ss)) = found
        return Derivatives(f, [by_m, by_s, -by_l], [[mm], [sm, ss], [-ml, -sl, ll]])

    return loss


# The regressions of the shifted gamma and the GEV: two linear predictors, and one constant.
# The arguments of both are batches (problem, ..., case), as those of `mean_variance` are.

SHAPES = (-0.278, 0.45)
"""The GEV is skewed to the right above the first, and loses its variance at 1/2."""
SHIFTS = (1e-4, 20.0)
"""In units of the errors of least squares. Towards the second, the gamma is all but normal."""
_MIDDLE, _REACH = (SHAPES[1] + SHAPES[0]) / 2, (SHAPES[1] - SHAPES[0]) / 2
_LEAST_SCALE, _BEND = 0.01, 0.1  # in units of the errors
_DRY_SLOPE_SD = 3.0  # of the prior that keeps the slope of a rare dry member finite, likewise


@dataclass(frozen=True)
class Fitted:
    """By problem, the lines ``intercept + slopes @ x`` and ``c + d * z``, and the constant."""

    intercept: np.ndarray
    slopes: np.ndarray
    c: np.ndarray
    d: np.ndarray
    constant: np.ndarray
    converged: np.ndarray


def _swing(angle: np.ndarray, reach: float) -> Curve:
    """Stay within `reach` of 0. Unlike a sigmoid, a sine lets the search stop on a bound."""
    sine = np.sin(angle / reach)
    return reach * sine, np.cos(angle / reach), -sine / reach


def _shape(linear: np.ndarray) -> Curve:
    """Return a shape within its bounds."""
    swing, slope, bend = _swing(linear, _REACH)
    return _MIDDLE + swing, slope, bend


def _of_shape(shape: np.ndarray | float) -> np.ndarray:
    """Return the predictor of a shape, or of one just inside its bounds."""
    return _REACH * np.arcsin(np.clip((shape - _MIDDLE) / _REACH, -0.95, 0.95))


def _shift(linear: np.ndarray) -> Curve:
    """Return the predictor itself, until it nears the greatest shift.

    Mean and shift can grow together at little cost, and any other link would bend that valley.
    """
    knee = SHIFTS[1] - _BEND
    swing, slope, bend = _swing(np.maximum(linear - knee, 0), _BEND)
    return np.minimum(linear, knee) + swing, slope, bend


def _solve(
    regression: Regression,
    loss: Callable[[Objective], Loss],
    objective: Objective,
    start: np.ndarray,
    off_bound: Callable[[np.ndarray], np.ndarray],
    ridge: np.ndarray | None = None,
) -> newton.Optimum:
    """Maximise the likelihood, or minimise the CRPS both from there and from the start.

    The CRPS is flat wherever no rain is forecast at all, and in a dry window it has several minima.
    `off_bound` moves the constant away from where its link has no slope.
    """
    likely = regression.solve(loss("likelihood"), start, ridge)
    if objective == "likelihood":
        return likely
    warm = np.column_stack([likely.point[:, :-1], off_bound(likely.point[:, -1])])
    first, second = (regression.solve(loss(objective), own, ridge) for own in (warm, start))
    better = second.value < first.value - 1e-8
    return newton.Optimum(
        np.where(better[:, None], second.point, first.point),
        np.where(better, second.value, first.value),
        np.where(better, second.converged, first.converged),
    )


class ShapeRegression:
    """What the two regressions share. No predictor is negative.

    `held` marks the predictors of the mean whose slope is at least 0.
    """

    def __init__(
        self, x: np.ndarray, z: np.ndarray, y: np.ndarray, real: np.ndarray, held: np.ndarray
    ) -> None:
        self._counts = real.sum(axis=1)
        self._weights = weights = real / self._counts[:, None]
        self._x, self._z = (Design(values, weights, centred=False) for values in (x, z))
        lower = [-np.inf, *np.where(held, 0, -np.inf)]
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
        """Return the line of least squares, followed by these."""
        start = np.hstack([self._y.start, np.tile([c, d, constant], (len(self._weights), 1))])
        start[:, -2] *= self._z.informative[:, 0]
        return start

    def gamma(self, objective: Objective, least_mean: float) -> Fitted:
        """Fit the gamma's mean, whose intercept is not negative, its variance and the shift."""
        least, lower = self._y.convert(least_mean), [0, *self._mean.lower[1:]]
        terms = [
            replace(self._mean, lower=lower, link=levelling_off, constants=[least]),
            Term(self._z.values, [_LEAST_SCALE**2, 0], square_root),
            Term(self._ones, [SHIFTS[0]], _shift),
        ]
        start = self._start(0.4, 0.8, 0.3)
        start[:, 0] = np.maximum(start[:, 0], 0) + 0.3
        regression, unit = Regression(terms, [self._y.values], self._weights), self._y.unit
        best = _solve(
            regression,
            of_censored_gamma,
            objective,
            start,
            lambda p: np.minimum(_shift(p)[0], SHIFTS[1] - _BEND),
        )
        mean, variance, constant = regression.split(best.point)
        c, d = self._z.restore(variance * unit**2)
        shift = _shift(constant)[0] * unit
        return Fitted(*self._x.restore(mean * unit), c, d[:, 0], shift[:, 0], best.converged)

    def gev(self, objective: Objective) -> Fitted:
        """Fit the GEV's mean, scale and shape. The last predictor is the share of dry members."""
        terms = [
            self._mean,
            Term(self._z.values, [_LEAST_SCALE, 0]),
            Term(self._ones, [-np.inf], _shape),
        ]
        start = self._start(0.5, 0.25, float(_of_shape(0)))  # only 0 allows any observation
        ridge, per_share = np.zeros_like(start), self._x.restore(np.ones_like(self._y.start))[1]
        ridge[:, per_share.shape[1]] = (per_share[:, -1] / _DRY_SLOPE_SD) ** 2 / self._counts
        regression, unit = Regression(terms, [self._y.values], self._weights), self._y.unit
        best = _solve(
            regression,
            of_censored_gev,
            objective,
            start,
            lambda p: _of_shape(_shape(p)[0]),
            ridge,
        )
        mean, scale, constant = regression.split(best.point)
        c, d = self._z.restore(scale * unit)
        shape = _shape(constant)[0]
        return Fitted(*self._x.restore(mean * unit), c, d[:, 0], shape[:, 0], best.converged)


OWN_PARAMETERS = {
    "censored-gamma": {
        "variance_intercept": "c in the gamma's variance c + d * ensemble mean",
        "variance_slope": "d in the gamma's variance c + d * ensemble mean",
        "shift": "how far the gamma is moved to the left",
    },
    "censored-gev": {
        "scale_intercept": "c in the GEV's scale c + d * mean difference of the members",
        "scale_slope": "d in the GEV's scale c + d * mean difference of the members",
        "shape": "the GEV's shape, which is positive for a heavy upper tail",
    },
}


@dataclass(frozen=True)
class ShapedModel:
    """The options of `EMOS` that these two families use."""

    family: str
    slopes: str
    objective: Objective
    local: bool

    @property
    def _is_gev(self) -> bool:
        return self.family == "censored-gev"

    def estimate(self, cases: Cases) -> xr.Dataset:
        """Fit the regional coefficients, and then the local ones."""
        members = cases.members is not None
        by_member = members and self.slopes != "mean"
        x, z = self._predictors(cases, by_member, members)
        x = x @ cases.membership if by_member else x
        held = np.full(x.shape[1], self.slopes == "non-negative")
        if self._is_gev:
            x, held = np.column_stack([x, _dry_share(cases, members)]), np.append(held, False)
        count = len(held) + 4
        check_wet(cases.observation, count)
        least_mean = float(cases.observation.mean()) / 100

        def fit(
            x: np.ndarray,
            z: np.ndarray,
            y: np.ndarray,
            real: np.ndarray,
            dims: tuple[str, ...] = (),
        ) -> dict[str, xr.Variable]:
            model = ShapeRegression(x, z, y, real, held)
            if not dims:
                error_size(model.size, y[0])
            best = (
                model.gev(self.objective)
                if self._is_gev
                else model.gamma(self.objective, least_mean)
            )
            slopes = best.slopes[:, cases.groups if by_member else 0]
            own = zip(
                OWN_PARAMETERS[self.family].items(), (best.c, best.d, best.constant), strict=True
            )
            found = {
                "intercept": (best.intercept, "a in the uncensored mean a + sum(b * forecast)"),
                "slope": (slopes, "b in the uncensored mean a + sum(b * forecast)"),
                **{name: (value, meaning) for (name, meaning), value in own},
                "converged": (best.converged, "whether the search converged"),
            }
            if self._is_gev:
                found["dry_share_slope"] = (best.slopes[:, -1], "slope of the share of dry members")
            return {
                name: parameter(v if dims else v[0], meaning, *dims, *["member"] * (v.ndim - 1))
                for name, (v, meaning) in found.items()
            }

        everything = np.ones((1, len(cases)), dtype=bool)
        found = fit(x.T[None], z[None, None], cases.observation[None], everything)
        if self.local:
            columns = (x, z[:, None], cases.observation)
            each = partial(fit, dims=("station",))
            found |= by_station(cases, each, *columns, coefficients=count, lowest=0)
        found["from_members"] = parameter(members, "whether it saw members, or only mean and sd")
        if not self._is_gev:
            found["least_mean"] = parameter(least_mean, "the gamma's mean levels off towards this")
        return xr.Dataset(found)

    def distribution(self, parameters: xr.Dataset, cases: Cases) -> Distribution:
        """Apply the coefficients."""

        def value(name: str) -> np.ndarray:
            return cases.local(parameters, name) if self.local else parameters[name].values

        members = bool(parameters.from_members)
        x, z = self._predictors(cases, parameters.slope.ndim > 0, members)
        mean = value("intercept") + np.vecdot(x, value("slope").reshape(-1, x.shape[1]))
        c, d, constant = (value(name) for name in OWN_PARAMETERS[self.family])
        if self._is_gev:
            mean += value("dry_share_slope") * _dry_share(cases, members)
            return CensoredGEV(mean, c + d * z, np.full_like(mean, constant))
        mean = levelling_off(mean, float(parameters.least_mean))[0]
        return CensoredGamma.of(mean, np.sqrt(c + d * z), constant)

    def _predictors(
        self, cases: Cases, by_member: bool, members: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the forecasts (case, forecast), and the predictor of the spread (case,)."""
        if members:
            amounts = np.maximum(cases.filled, 0)  # what fills a gap may be negative
            amounts[np.nanmax(cases.ensemble, axis=1) == 0] = 0
        else:
            amounts = np.maximum(cases.mean, 0)[:, None]
        mean = amounts.mean(axis=1)
        spread = _mean_difference(cases, members) if self._is_gev else mean
        return amounts if by_member else mean[:, None], spread


def _dry_share(cases: Cases, members: bool) -> np.ndarray:
    """Return the share of dry members. A mean can only tell whether all of them are dry."""
    if not members:
        return 1.0 * (cases.mean == 0)
    return np.sum(cases.ensemble == 0, axis=1) / np.sum(cases.ensemble >= 0, axis=1)


def _mean_difference(cases: Cases, members: bool) -> np.ndarray:
    """Return the mean distance between two members, or else that of normal ones with the spread."""
    if not members:
        return 2 * np.sqrt(cases.variance / math.pi)
    gaps = np.nan_to_num(np.diff(np.sort(cases.ensemble, axis=1), axis=1))
    count, below = np.sum(cases.ensemble >= 0, axis=1), np.arange(1, gaps.shape[1] + 1)
    crossing = below * (count[:, None] - below)  # the pairs that span each gap
    return 2 * np.vecdot(gaps, crossing) / np.maximum(count * (count - 1), 1)
