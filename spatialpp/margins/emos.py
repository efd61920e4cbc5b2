"""Ensemble model output statistics (Gneiting, Raftery, Westveld and Goldman, 2005)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import xarray as xr

from spatialpp.contract import Method, Needs, parameter
from spatialpp.data.cases import Cases
from spatialpp.data.covariates import need_members
from spatialpp.distributions import Distribution
from spatialpp.errors import OptionError, check_choice, check_flag, check_number
from spatialpp.margins.checks import check_enough, check_forecasts, check_power, error_size
from spatialpp.margins.emos_censored import OWN_PARAMETERS, CensoredModel, ShapedModel
from spatialpp.margins.emos_families import FAMILIES, Coefficients, Family, MeanVariance, TFamily
from spatialpp.margins.regression.log_scale import LAW_OF
from spatialpp.margins.regression.losses import Objective
from spatialpp.margins.regression.predictors import settle_covariates
from spatialpp.margins.regression.solver import by_station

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
_NAMES = {
    "truncated-normal": "truncated-emos",
    "log-normal": "lognormal-emos",
    "censored-normal": "censored-emos",
    "censored-logistic": "censored-emos",
    "censored-gamma": "csg-emos",
    "censored-gev": "gev-emos",
}
_OF_CENSORED = ("power", "covariates", "scale_covariates")
_MEANINGS = {
    "intercept": "a in the mean a + sum(b * forecast)",
    "slope": "b in the mean a + sum(b * forecast)",
    "variance_intercept": "c in the variance c + d * ensemble variance",
    "variance_slope": "d in the variance c + d * ensemble variance",
}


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
        check_choice("family", self.family, get_args(FamilyName))
        check_choice("objective", self.objective, get_args(Objective))
        check_flag("local", self.local)
        if self.degrees_of_freedom is not None:
            check_number("degrees_of_freedom", self.degrees_of_freedom, above=2)
            if self.family != "t":
                raise OptionError("degrees_of_freedom belongs to the t family. Add family='t'.")
        for name in (name for name in _OF_CENSORED if getattr(self, name) is not None):
            if self.family not in LAW_OF:
                raise OptionError(
                    f"{name} belongs to the censored normal and logistic families. "
                    "Add family='censored-normal', or for other quantities use 'boosted-emos'."
                )
        settle_covariates(self, "covariates", "scale_covariates")
        if self.power is not None:
            check_power(self.power)

    @property
    def name(self) -> str:
        """The nearest name in the table of methods."""
        if self.family in _NAMES:
            return _NAMES[self.family]
        if self.local or self.family == "t":
            return "local-emos" if self.local else "emos-t"
        return {"non-negative": "emos+", "free": "emos", "mean": "emos-mean"}[self.slopes]

    @property
    def needs(self) -> Needs:
        """What it needs from the data."""
        if self.family not in FAMILIES:
            members = need_members((*(self.covariates or ()), *(self.scale_covariates or ())))
            return Needs(members=members, support=(0, np.inf))
        return Needs(support=FAMILIES[self.family].support)

    def estimate(self, cases: Cases) -> xr.Dataset:
        """Fit the regional coefficients, and then the local ones."""
        self._check_forecasts(cases)
        if self.family not in FAMILIES:
            return self._censored.estimate(cases)
        by_member = self.slopes != "mean" and cases.members is not None
        predictors = cases.membership.T @ cases.filled.T if by_member else cases.mean[None]
        check_enough(len(cases), len(predictors) + 3)
        columns = (
            predictors,
            cases.variance[None],
            cases.observation,
            np.ones(len(cases), dtype=bool),
        )
        family = FAMILIES[self.family].suiting(cases.observation)
        if self.degrees_of_freedom is not None:
            family = TFamily(self.degrees_of_freedom)
        model = self._model(family, *(column[None] for column in columns))
        error_size(model.size, cases.observation)
        fitted, family = model.fit(self.objective)
        groups = cases.groups if by_member else None
        found = _parameters(fitted, groups)
        found |= family.parameters()
        if self.local:

            def fit(*padded: np.ndarray) -> dict[str, xr.Variable]:
                own, _ = self._model(family, *padded).fit(self.objective)
                return _parameters(own, groups, "station")

            found |= by_station(
                cases,
                fit,
                *(column.T for column in columns[:3]),
                coefficients=len(predictors) + 3,
                lowest=family.support[0],
            )
        return xr.Dataset(found)

    def distribution(self, parameters: xr.Dataset, cases: Cases) -> Distribution:
        """Apply the coefficients."""
        self._check_forecasts(cases)
        if self.family not in FAMILIES:
            return self._censored.distribution(parameters, cases)
        a, b, c, d = (
            cases.local(parameters, name) if self.local else parameters[name].values
            for name in _MEANINGS
        )
        predictors = cases.filled if parameters.slope.ndim else cases.mean[:, None]
        mean = a + np.vecdot(predictors, b.reshape(-1, predictors.shape[1]))
        family = FAMILIES[self.family].kept_in(parameters)
        return family.distribution(mean, np.sqrt(c + d * cases.variance))

    def _check_forecasts(self, cases: Cases) -> None:
        if self.needs.support[0] == 0:
            check_forecasts(cases, self.name)

    @property
    def _censored(self) -> CensoredModel | ShapedModel:
        if self.family in OWN_PARAMETERS:
            return ShapedModel(self.family, self.slopes, self.objective, self.local)
        given = {n: value for n in _OF_CENSORED if (value := getattr(self, n)) is not None}
        return CensoredModel(LAW_OF[self.family], self.slopes, self.objective, self.local, **given)

    def _model(self, family: Family, *columns: np.ndarray) -> MeanVariance:
        return MeanVariance(*columns, family=family, non_negative=self.slopes == "non-negative")


def _parameters(
    fitted: Coefficients, groups: np.ndarray | None, *dims: str
) -> dict[str, xr.Variable]:
    slopes = fitted.slopes[:, 0 if groups is None else groups]
    values = (fitted.intercept, slopes, fitted.c, fitted.d[:, 0], fitted.converged)
    meanings = _MEANINGS | {"converged": "whether the search converged"}
    return {
        name: parameter(value if dims else value[0], meaning, *dims, *["member"] * (value.ndim - 1))
        for (name, meaning), value in zip(meanings.items(), values, strict=True)
    }
