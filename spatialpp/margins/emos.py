"""Ensemble model output statistics (Gneiting, Raftery, Westveld and Goldman, 2005).

`EMOS` fits and applies every family in the same way, and the table `FAMILIES`, at the end, says
what differs. The model with a linear mean and variance is here, and the censored ones are in
`emos_censored`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, Self, get_args

import numpy as np
import xarray as xr
from scipy import optimize

from spatialpp import newton
from spatialpp.contract import Method, Needs, parameter
from spatialpp.data.cases import Cases
from spatialpp.data.covariates import need_members
from spatialpp.distributions import Distribution, Normal, StudentT, location_scale, truncated
from spatialpp.distributions.extreme_value import CensoredGEV
from spatialpp.distributions.log_normal import LogNormal
from spatialpp.distributions.shifted_gamma import CensoredGamma
from spatialpp.errors import DataError, OptionError, check_choice, check_flag, check_number
from spatialpp.margins.checks import check_enough, check_forecasts, check_power, error_size
from spatialpp.margins.emos_censored import Estimates, GammaModel, GEVModel, LogScaleModel, Lookup
from spatialpp.margins.regression import losses
from spatialpp.margins.regression.log_scale import USUAL_POWER
from spatialpp.margins.regression.losses import Loss, Objective
from spatialpp.margins.regression.predictors import settle_covariates
from spatialpp.margins.regression.solver import (
    Design,
    Regression,
    Response,
    Term,
    levelling_off,
    square_root,
)

Slopes = Literal["non-negative", "free", "mean"]
FamilyName = Literal[
    "normal",
    "t",
    "truncated-normal",
    "log-normal",
    "censored-normal",
    "censored-logistic",
    "censored-gamma",
    "censored-gev",
]

_ANY_VALUE, _FROM_ZERO = (-math.inf, math.inf), (0, math.inf)
_T_DEFAULTS = {"degrees_of_freedom": math.nan}  # which has them fitted
_LOG_SCALE_DEFAULTS = {
    "power": USUAL_POWER,
    "covariates": ("mean", "no_spread"),
    "scale_covariates": ("log(sd)", "no_spread"),
}
_FAMILIES_OF_OPTION = {"degrees_of_freedom": "the t family. Add family='t'."} | dict.fromkeys(
    _LOG_SCALE_DEFAULTS,
    "the censored normal and logistic families. "
    "Add family='censored-normal', or for other quantities use 'boosted-emos'.",
)
_NAME_OF_SLOPES = {"non-negative": "emos+", "free": "emos", "mean": "emos-mean"}
_CASES_PER_COEFFICIENT = 2.5  # that a station needs for coefficients of its own
_LEAST_VARIANCE = 1e-6  # as a share of the errors' variance


@dataclass(frozen=True, kw_only=True)
class EMOS(Method):
    """One distribution, with mean ``a + sum(b * member)`` and variance ``c + d * S^2``.

    S^2 is the ensemble variance, and c and d are never negative. The members of a group share one
    b. Without members, `forecast_mean` is the only predictor.

    Parameters
    ----------
    slopes
        "non-negative" (EMOS+) or "free" for a b for each member; "mean" for one on their mean.
    family
        "normal", or "t" for Student's t with the same mean and variance. For wind speed,
        "log-normal" with them, or "truncated-normal", which has them before it is cut at 0. For
        rain, "censored-normal" or "censored-logistic", whose location and log scale are linear;
        "censored-gamma", a shifted gamma whose variance is linear in the ensemble mean; or
        "censored-gev", whose scale is linear in the members' mean difference.
    objective
        "crps" minimises the CRPS, and "likelihood" maximises the likelihood.
    local
        Whether each station gets its own coefficients. A station that is new, has a constant
        observation, or has under 2.5 cases for each coefficient gets the regional ones. Calm
        and dry cases do not count for that.
    degrees_of_freedom
        Of the t family, above 2. By default they are fitted, between 2.1 and 1,000.
    power
        To which the censored normal and logistic raise amounts and members. By default 0.5.
    covariates, scale_covariates
        All predictors of their location and their log scale. By default ("mean", "no_spread") and
        ("log(sd)", "no_spread"). Unless `slopes` is "mean", the members stand in for "mean".
    """

    slopes: Slopes = "non-negative"
    family: FamilyName = "normal"
    objective: Objective = "crps"
    local: bool = False
    degrees_of_freedom: float | None = None
    power: float | None = None
    covariates: Sequence[str] | None = None
    scale_covariates: Sequence[str] | None = None

    def __post_init__(self) -> None:
        check_choice("slopes", self.slopes, get_args(Slopes))
        check_choice("family", self.family, FAMILIES)
        check_choice("objective", self.objective, get_args(Objective))
        check_flag("local", self.local)
        if self.degrees_of_freedom is not None:
            check_number("degrees_of_freedom", self.degrees_of_freedom, above=2)
        for option in self._family_options:
            if option not in FAMILIES[self.family].defaults:
                raise OptionError(f"{option} belongs to {_FAMILIES_OF_OPTION[option]}")
        settle_covariates(self, "covariates", "scale_covariates")
        if self.power is not None:
            check_power(self.power)

    @property
    def name(self) -> str:
        """The nearest name in the table of methods."""
        family = FAMILIES[self.family]
        if self.local and family.local_name:
            return family.local_name
        return family.name or _NAME_OF_SLOPES[self.slopes]

    @property
    def needs(self) -> Needs:
        """What it needs from the data."""
        covariates = (*(self.covariates or ()), *(self.scale_covariates or ()))
        members = bool(covariates) and need_members(covariates)
        return Needs(members=members, support=FAMILIES[self.family].support)

    def estimate(self, cases: Cases) -> xr.Dataset:
        """Fit the regional coefficients, and then the local ones."""
        self._check_forecasts(cases)
        family = FAMILIES[self.family]
        options = {**family.defaults, **self._family_options}
        model = family.model(family.law, cases, self.slopes, **options)

        x, z, y = (column.T[None] for column in model.columns)  # a batch of one problem
        regression = model.regression(x, z, y, np.ones((1, len(cases)), dtype=bool))
        error_size(regression.size, y[0])
        regional = {
            name: parameter(values[0], meaning, *dims)
            for name, (values, meaning, dims) in model.solve(regression, self.objective).items()
        }
        local = self._estimate_local(model, cases) if self.local else {}
        return xr.Dataset(model.parameters(regional, local))

    def distribution(self, parameters: xr.Dataset, cases: Cases) -> Distribution:
        """Apply the coefficients."""
        self._check_forecasts(cases)

        def coefficient(name: str) -> np.ndarray:
            return cases.local(parameters, name) if self.local else parameters[name].values

        family = FAMILIES[self.family]
        return family.model.distribution(family.law, parameters, cases, coefficient)

    @property
    def _family_options(self) -> dict[str, Any]:
        """The options that were given, of those that only some families take."""
        options = {name: getattr(self, name) for name in _FAMILIES_OF_OPTION}
        return {name: value for name, value in options.items() if value is not None}

    def _check_forecasts(self, cases: Cases) -> None:
        if FAMILIES[self.family].support[0] == 0:
            check_forecasts(cases, self.name)

    def _estimate_local(self, model: "Model", cases: Cases) -> dict[str, xr.Variable]:
        """Fit the stations that have enough cases, as one batch."""
        lowest, observed = FAMILIES[self.family].support[0], cases.table(cases.observation)
        least = math.ceil(_CASES_PER_COEFFICIENT * model.coefficient_count)
        # Calm or dry cases alone would draw the coefficients off to infinity, and do not count.
        enough = np.sum(observed > lowest, axis=0) >= least
        enough &= np.fmax.reduce(observed) > np.fmin.reduce(observed)
        if not enough.any():
            which = " that are not calm or dry" if lowest == 0 else ""
            raise DataError(
                f"Local EMOS needs {least} training cases{which} at a station, and no station has "
                "as many. Train on more days, or use regional EMOS."
            )
        x, z, y = (
            np.moveaxis(cases.table(column, 0.0)[:, enough], 0, -1) for column in model.columns
        )
        regression = model.regression(x, z, y, ~np.isnan(observed[:, enough].T))
        return {
            f"local_{name}": parameter(values, meaning, "station", *dims)
            for name, (values, meaning, dims) in model.solve(regression, self.objective).items()
        } | {"station": xr.Variable("station", cases.station_labels[enough])}


class Family(NamedTuple):
    """All that differs between the families of EMOS.

    Attributes
    ----------
    name
        Of the method. None if it is named after its `slopes`.
    support
        The least and the greatest value that it can forecast.
    model
        Its predictors, its regression and the names of its parameters.
    law
        The distribution, in the form that the model takes.
    defaults
        The options of `EMOS` that not every family takes, with their defaults in this one.
    local_name
        Of the method with local coefficients, if that is another.
    """

    name: str | None
    support: tuple[float, float]
    model: type["Model"]
    law: Any
    defaults: Mapping[str, Any] = {}
    local_name: str | None = None


class Model(Protocol):
    """A family's regression on the training cases. It knows nothing of regional and local fits.

    Attributes
    ----------
    columns
        The predictors (case, predictor) of the location, those of the scale, and the response.
    coefficient_count
        How many coefficients the cases must determine.
    """

    columns: tuple[np.ndarray, np.ndarray, np.ndarray]
    coefficient_count: int

    def __init__(self, law: Any, cases: Cases, slopes: str, **options: Any) -> None:
        """Build the columns, and refuse too few cases."""

    def regression(self, x: np.ndarray, z: np.ndarray, y: np.ndarray, real: np.ndarray) -> Any:
        """Return the regressions of a batch of columns, each (problem, ..., case).

        `real` is false where a problem is padded. Their `size` is the error of least squares.
        """

    def solve(self, regression: Any, objective: Objective) -> Estimates:
        """Fit a batch. The first one is regional, and settles what all stations share."""

    def parameters(
        self, regional: dict[str, xr.Variable], local: dict[str, xr.Variable]
    ) -> dict[str, xr.Variable]:
        """Add the constants that a forecast needs to the coefficients, in the saved order."""

    @classmethod
    def distribution(
        cls, law: Any, parameters: xr.Dataset, cases: Cases, coefficient: Lookup
    ) -> Distribution:
        """Return the distributions of new cases."""


class MeanVarianceModel:
    """The `Model` whose mean is linear in the forecasts, and whose variance is in theirs."""

    def __init__(self, law: type["Law"], cases: Cases, slopes: str, **constants: float) -> None:
        by_member = slopes != "mean" and cases.members is not None
        forecasts = (cases.membership.T @ cases.filled.T).T if by_member else cases.mean[:, None]
        self.columns = forecasts, cases.variance[:, None], cases.observation
        self.coefficient_count = forecasts.shape[1] + 3
        check_enough(len(cases), self.coefficient_count)
        self._law = replace(law.suiting(cases.observation), **constants)
        self._non_negative = slopes == "non-negative"
        self._groups = cases.groups if by_member else None

    def regression(
        self, x: np.ndarray, z: np.ndarray, y: np.ndarray, real: np.ndarray
    ) -> "MeanVariance":
        """Return the regressions of a batch of columns."""
        return MeanVariance(x, z, y, real, law=self._law, non_negative=self._non_negative)

    def solve(self, regression: "MeanVariance", objective: Objective) -> Estimates:
        """Fit a batch. Later ones take over any constant of the law that was fitted with it."""
        fitted, self._law = regression.fit(objective)
        slopes = fitted.slopes[:, 0 if self._groups is None else self._groups]
        dims = () if self._groups is None else ("member",)
        return {
            "intercept": (fitted.intercept, "a in the mean a + sum(b * forecast)", ()),
            "slope": (slopes, "b in the mean a + sum(b * forecast)", dims),
            "variance_intercept": (fitted.c, "c in the variance c + d * ensemble variance", ()),
            "variance_slope": (fitted.d[:, 0], "d in the variance c + d * ensemble variance", ()),
            "converged": (fitted.converged, "whether the search converged", ()),
        }

    def parameters(
        self, regional: dict[str, xr.Variable], local: dict[str, xr.Variable]
    ) -> dict[str, xr.Variable]:
        """Add the constants of the law."""
        return regional | self._law.parameters() | local

    @classmethod
    def distribution(
        cls, law: type["Law"], parameters: xr.Dataset, cases: Cases, coefficient: Lookup
    ) -> Distribution:
        """Return the distributions of new cases."""
        forecasts = cases.filled if parameters.slope.ndim else cases.mean[:, None]
        slopes = coefficient("slope").reshape(-1, forecasts.shape[1])
        mean = coefficient("intercept") + np.vecdot(forecasts, slopes)
        c, d = coefficient("variance_intercept"), coefficient("variance_slope")
        return law.from_parameters(parameters).distribution(mean, np.sqrt(c + d * cases.variance))


def _constant(meaning: str, **options: Any) -> Any:
    """Declare a field of a `Law`, with the meaning under which a fit saves it."""
    return field(metadata={"meaning": meaning}, **options)


@dataclass(frozen=True)
class Law(ABC):
    """A distribution of `MeanVariance`, with its loss. Its fields are constants of the region."""

    has_origin: ClassVar[bool] = False
    """Whether 0 is special, so that the observations must not be centred."""

    @classmethod
    def suiting(cls, observation: np.ndarray) -> Self:
        """Return the law with the constants that follow from the training observations."""
        return cls()

    @classmethod
    def from_parameters(cls, parameters: xr.Dataset) -> Self:
        """Return the law of a fit."""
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
        """Return the optimum, and the law with any constants that were fitted along with it."""
        return regression.solve(self.loss(objective), start), self


@dataclass(frozen=True)
class NormalLaw(Law):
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
class StudentLaw(Law):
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
            optimum = regression.solve(StudentLaw(1 / reciprocal).loss(objective), start)
            start = optimum.point
            return float(optimum.value[0])

        best = optimize.minimize_scalar(best_loss, bounds=(1e-3, 1 / 2.1), options={"xatol": 1e-7})
        return replace(self, degrees_of_freedom=1 / best.x).solve(regression, start, objective)


@dataclass(frozen=True)
class _SpeedLaw(Law):
    has_origin = True
    calm: float = _constant("a speed under this may be reported as 0")


@dataclass(frozen=True)
class TruncatedLaw(_SpeedLaw):
    """The normal distribution truncated at zero (Thorarinsdottir and Gneiting, 2010)."""

    @classmethod
    def suiting(cls, observation: np.ndarray) -> Self:
        """Return the law with the limit of calm that suits these observations."""
        return cls(_calm_limit(observation))

    def loss(self, objective: Objective) -> Loss:
        """Return the loss of each case."""
        standard = truncated.truncated_crps if objective == "crps" else truncated.truncated_log_loss
        return losses.cut_at_zero(standard, objective)

    def distribution(self, location: np.ndarray, scale: np.ndarray) -> Distribution:
        """Return the distributions that have this mean and spread before they are truncated."""
        return truncated.TruncatedNormal(location, scale, calm=self.calm)


@dataclass(frozen=True)
class LogNormalLaw(_SpeedLaw):
    """The log-normal distribution, by its mean and standard deviation (Baran and Lerch, 2015)."""

    least_mean: float = _constant("the mean levels off towards this, from twice as much down")

    @classmethod
    def suiting(cls, observation: np.ndarray) -> Self:
        """Return the law with the limit of calm and the least mean for these observations."""
        return cls(_calm_limit(observation), float(observation.mean()) / 50)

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


def _calm_limit(observation: np.ndarray) -> float:
    """Guess where calm ends, without units: at a tenth of the mean speed, as 0.5 m/s is of 5 m/s.

    Data that have calms and nothing just above them show a higher limit, up to half of the mean.
    """
    mean = float(observation.mean())
    gap = observation.min(where=observation > 0, initial=np.inf) if observation.min() == 0 else 0
    return float(np.clip(gap, mean / 10, mean / 2))


@dataclass(frozen=True)
class Coefficients:
    """By problem, the location ``intercept + slopes @ x`` and the variance ``c + d @ spreads``."""

    intercept: np.ndarray
    slopes: np.ndarray
    c: np.ndarray
    d: np.ndarray
    converged: np.ndarray


class MeanVariance:
    """A batch of regressions with a linear location and variance, such as one for each station.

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
        law: Law,
        non_negative: bool,
    ) -> None:
        weights = weights / weights.sum(axis=1, keepdims=True)
        self._law = law
        self._x = x = Design(predictors, weights, centred=True)
        self._z = z = Design(spreads, weights, centred=False)
        lower = [-np.inf, *[0 if non_negative else -np.inf] * predictors.shape[1]]
        self._y = y = Response(observation, weights, x, lower, centred=not law.has_origin)
        terms = [
            law.location(Term(x.values, lower), y),
            Term(z.values, [_LEAST_VARIANCE, *[0] * spreads.shape[1]], square_root),
        ]
        self.regression = Regression(terms, law.known(y), weights)
        # The search starts with the variance of the errors shared out among its terms.
        shares = 0.25 * z.informative
        intercept_share = np.maximum(0.9 - shares.sum(axis=1, keepdims=True), 0.1)
        self.start = np.hstack([y.start, intercept_share, shares])

    @property
    def size(self) -> np.ndarray:
        """The root mean square error of least squares, by problem."""
        return self._y.size

    def fit(self, objective: Objective) -> tuple[Coefficients, Law]:
        """Return the best coefficients, and the law with any constant that was fitted with them."""
        optimum, law = self._law.solve(self.regression, self.start, objective)
        return self._restore(optimum), law

    def _restore(self, optimum: newton.Optimum) -> Coefficients:
        of_location, of_variance = self.regression.split(optimum.point)
        intercept, slopes = self._x.restore(of_location * self._y.unit)
        c, d = self._z.restore(of_variance * self._y.unit**2)
        return Coefficients(self._y.origin + intercept, slopes, c, d, optimum.converged)


FAMILIES = {
    "normal": Family(None, _ANY_VALUE, MeanVarianceModel, NormalLaw, local_name="local-emos"),
    "t": Family("emos-t", _ANY_VALUE, MeanVarianceModel, StudentLaw, _T_DEFAULTS, "local-emos"),
    "truncated-normal": Family("truncated-emos", _FROM_ZERO, MeanVarianceModel, TruncatedLaw),
    "log-normal": Family("lognormal-emos", _FROM_ZERO, MeanVarianceModel, LogNormalLaw),
    "censored-normal": Family(
        "censored-emos", _FROM_ZERO, LogScaleModel, "normal", _LOG_SCALE_DEFAULTS
    ),
    "censored-logistic": Family(
        "censored-emos", _FROM_ZERO, LogScaleModel, "logistic", _LOG_SCALE_DEFAULTS
    ),
    "censored-gamma": Family("csg-emos", _FROM_ZERO, GammaModel, CensoredGamma),
    "censored-gev": Family("gev-emos", _FROM_ZERO, GEVModel, CensoredGEV),
}
