"""Bayesian model averaging (Raftery, Gneiting, Balabdaoui and Polakowski, 2005).

The gamma components follow Sloughter, Gneiting and Raftery (2010) for wind speed, and Sloughter,
Raftery, Gneiting and Fraley (2007) for precipitation, which has a point mass at 0. Regressions give
each member's mean and chance of 0. The likelihood, which `bma_em` maximises, gives the rest.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import xarray as xr
from scipy import optimize, special

from spatialpp.contract import Method, Needs, parameter
from spatialpp.data.cases import Cases
from spatialpp.distributions import Distribution
from spatialpp.distributions.gamma_mixture import GammaMixture, GammaSpeed
from spatialpp.distributions.members import NormalMixture, weights_of_present
from spatialpp.errors import DataError, OptionError, check_choice, check_flag
from spatialpp.margins.bias import corrected, fit_member_lines, line
from spatialpp.margins.bma_em import GammaLikelihood, MixtureLikelihood
from spatialpp.margins.checks import (
    check_enough,
    check_forecasts,
    check_power,
    check_wet,
    error_size,
)
from spatialpp.margins.emos import TruncatedLaw
from spatialpp.margins.regression.logistic_fit import fit_logistic
from spatialpp.margins.regression.solver import levelling_off

_LEAST_CASES = 4
_FARTHEST_LOG_ODDS = 30.0  # neither rain nor its absence is ever ruled out
_DRY = {
    "dry_intercept": "a0 in the log odds of 0, a0 + a1 * forecast^power + a2 * (forecast == 0)",
    "dry_slope": "a1 in the log odds of 0",
    "dry_jump": "a2 in the log odds of 0",
}

Family = Literal["normal", "gamma", "gamma0"]


@dataclass(frozen=True, kw_only=True)
class BMA(Method):
    """A weighted mixture with one component around each bias-corrected member.

    The members of a group share their correction and their weight. Where members are missing,
    the weights of the others are renormalised.

    Parameters
    ----------
    family
        "normal", with one `sd` for all. For wind speed "gamma", whose sd is linear in the member.
        For precipitation "gamma0", a point mass at 0 and a gamma whose variance is linear in it.
    power
        The gamma describes this power of the amount: by default 1 for "gamma", and the cube root
        for "gamma0". Forecasts are of the amount itself.
    refine
        Whether the components' spread is afterwards scaled to minimise the training CRPS.
    """

    family: Family = "normal"
    power: float | None = None
    refine: bool = False

    def __post_init__(self) -> None:
        check_flag("refine", self.refine)
        check_choice("family", self.family, get_args(Family))
        if self.power is not None:
            check_power(self.power)
            if self.family == "normal":
                raise OptionError("power belongs to the gamma families. Add family='gamma0'.")

    @property
    def name(self) -> str:
        """The name in the table of methods."""
        return "bma" if self.family == "normal" else f"{self.family}-bma"

    @property
    def needs(self) -> Needs:
        """Members, and for a gamma family no negative values."""
        return Needs(members=True, support=(-math.inf if self.family == "normal" else 0, math.inf))

    @property
    def _gammas(self) -> "GammaComponents":
        atom = self.family == "gamma0"
        return GammaComponents(atom, self.power or (1 / 3 if atom else 1.0))

    def estimate(self, cases: Cases) -> xr.Dataset:
        """Correct each member by least squares, then fit weights and spread by likelihood."""
        check_enough(len(cases), 3)
        if self.family != "normal":
            return self._estimate_gammas(cases)
        lines = fit_member_lines(cases)
        centres, observation = corrected(lines, cases.ensemble), cases.observation
        errors = observation - np.ascontiguousarray(centres.T)
        size = error_size(np.fmin.reduce(np.abs(errors)), observation)
        weights, sd, converged = MixtureLikelihood(errors / size, cases.membership).maximise()
        sd *= size
        if self.refine:
            sd *= _least_crps(
                lambda factor: NormalMixture(centres, np.array(sd * factor), weights=weights),
                observation,
            )
        return lines.assign(
            weight=parameter(weights, "weight of the member's component", "member"),
            sd=parameter(sd, "standard deviation of every component"),
            converged=parameter(converged, "whether the search converged"),
        )

    def _estimate_gammas(self, cases: Cases) -> xr.Dataset:
        check_forecasts(cases, self.name)
        model = self._gammas
        parameters = model.estimate(cases)
        if not self.refine:
            return parameters
        factor = _least_crps(
            lambda by: model.distribution(model.widened(parameters, by), cases), cases.observation
        )
        return model.widened(parameters, factor)

    def distribution(self, parameters: xr.Dataset, cases: Cases) -> Distribution:
        """Put a component around each corrected member."""
        if self.family != "normal":
            check_forecasts(cases, self.name)
            return self._gammas.distribution(parameters, cases)
        centres = corrected(parameters, cases.ensemble)
        return NormalMixture(centres, parameters.sd.values, weights=parameters.weight.values)


@dataclass(frozen=True)
class GammaComponents:
    """The model of ``amount ** power``, with a point mass at 0 if `atom`."""

    atom: bool
    power: float

    @property
    def spread_names(self) -> tuple[str, str]:
        """The names of c and d. The variance is linear for rain, and the sd for wind."""
        linear = "variance" if self.atom else "sd"
        return f"{linear}_intercept", f"{linear}_slope"

    def estimate(self, cases: Cases) -> xr.Dataset:
        """Fit the regressions, and then the weights and the spread."""
        _check_amounts(cases.observation)
        y, x = cases.observation**self.power, cases.ensemble**self.power
        used = y > 0 if self.atom else np.ones(len(y), dtype=bool)
        parameters = _mean_lines(x[used], y[used], cases)
        means = _means(parameters, x)
        size = error_size(np.fmin.reduce(np.abs(y[:, None] - means)[used], axis=1), y[used])
        predictor = cases.ensemble if self.atom else x
        unit = float(np.nanmean(predictor[used])) or 1.0
        calm, log_chances, converged = None, np.zeros(()), True
        if self.atom:
            coefficients, converged = _dry_regressions(x, y > 0, cases)
            largest = parameter(np.nanmax(predictor[used]), "the variance stops growing here")
            parameters = parameters.assign(coefficients | {"largest_forecast": largest})
            log_chances = special.log_expit(np.where(y > 0, -1, 1) * _log_odds(parameters, x).T)
        else:
            limit = TruncatedLaw.suiting(cases.observation)
            parameters, calm = parameters.assign(limit.parameters()), limit.calm**self.power / size
        exponent = 1 if self.atom else 2
        weights, spread, spread_converged = GammaLikelihood(
            y / size,
            means.T / size,
            predictor.T / unit,
            cases.membership,
            exponent=exponent,
            log_chances=log_chances,
            calm=calm,
        ).maximise()
        c, d = spread * size ** (2 / exponent) / [1, unit]
        formula = "variance c + d * forecast" if self.atom else "sd c + d * forecast^power"
        return parameters.assign(
            {
                "weight": parameter(weights, "weight of the member's component", "member"),
                self.spread_names[0]: parameter(c, f"c in each gamma's {formula}"),
                self.spread_names[1]: parameter(d, f"d in each gamma's {formula}"),
                "converged": parameter(
                    converged and spread_converged, "whether the search converged"
                ),
            }
        )

    def widened(self, parameters: xr.Dataset, factor: float) -> xr.Dataset:
        """Multiply the standard deviation of every gamma by a factor."""
        factor = factor**2 if self.atom else factor
        variables = {name: parameters.variables[name] for name in self.spread_names}
        return parameters.assign({k: v.copy(data=v.values * factor) for k, v in variables.items()})

    def distribution(self, parameters: xr.Dataset, cases: Cases) -> GammaMixture:
        """Put a component at each member that is present and has any weight."""
        weights = weights_of_present(cases.ensemble, parameters.weight.values)
        members = np.ascontiguousarray(np.nan_to_num(cases.ensemble))
        x = members**self.power
        c, d = (float(parameters.variables[name]) for name in self.spread_names)
        means, dry = _means(parameters, x), np.zeros(len(cases))
        if self.atom:
            # A slope learnt on drizzle would, once cubed, turn a storm into an absurd amount.
            variances = c + d * np.minimum(members, float(parameters.largest_forecast))
            log_odds = _log_odds(parameters, x)
            dry = np.vecdot(weights, special.expit(log_odds))
            weights = weights * special.expit(-log_odds)
            weights /= weights.sum(axis=1, keepdims=True)
        else:
            variances = (c + d * x) ** 2
        shapes = means**2 / variances
        weighted = weights.any(axis=0) | (len(cases) == 0)
        weights, shapes, means = (v.compress(weighted, axis=1) for v in (weights, shapes, means))
        if self.atom:
            return GammaMixture(dry, weights, shapes, means, self.power)
        return GammaSpeed(dry, weights, shapes, means, self.power, calm=float(parameters.calm))


def _least_crps(widened: Callable[[float], Distribution], observation: np.ndarray) -> float:
    """Return the factor on the spread that gives the least mean CRPS."""

    def score(log_ratio: float) -> float:
        return widened(np.exp(log_ratio)).crps(observation[None]).mean()

    search = optimize.minimize_scalar(score, bounds=(-4, 2), options={"xatol": 1e-6})
    return float(np.exp(search.x))


def _check_amounts(observation: np.ndarray) -> None:
    check_wet(observation, _LEAST_CASES - 1)
    if np.ptp(observation[observation > 0]) == 0:
        raise DataError(
            f"Every training observation above 0 is {observation.max():g}, so there is no spread "
            "for a gamma distribution to learn. Train on more days or stations."
        )


def _mean_lines(x: np.ndarray, y: np.ndarray, cases: Cases) -> xr.Dataset:
    """Fit a line that never falls for each group. One with too few cases gets that of all."""
    lines = []
    for group in cases.membership.T:
        members = x[:, group > 0]
        enough = np.sum(~np.isnan(members).all(axis=1)) >= _LEAST_CASES
        intercept, slope = line(members if enough else x, y)
        lines.append((intercept, slope) if slope >= 0 else (y.mean(), 0.0))
    intercepts, slopes = np.array(lines)[cases.groups].T
    formula = "the gamma's mean b0 + b1 * forecast^power"
    return xr.Dataset(
        {
            "intercept": parameter(intercepts, f"b0 in {formula}", "member"),
            "slope": parameter(slopes, f"b1 in {formula}", "member"),
            "least_mean": parameter(y.mean() / 50, "the gamma's mean levels off towards this"),
        }
    )


def _means(parameters: xr.Dataset, x: np.ndarray) -> np.ndarray:
    return levelling_off(corrected(parameters, x), float(parameters.least_mean))[0]


def _dry_regressions(
    x: np.ndarray, wet: np.ndarray, cases: Cases
) -> tuple[dict[str, xr.Variable], bool]:
    """Fit each group's chance of 0 on its stacked members. More rain forecast never raises it."""
    rows, converged = [], True
    for group in cases.membership.T:
        members = x[:, group > 0]
        members = x if np.isnan(members).all() else members
        present = ~np.isnan(members)
        values, case = members[present], np.nonzero(present)[0]
        counts = np.full((1, len(case)), 1 / members.shape[1])
        fit = fit_logistic(
            np.array([[values, values > 0]]), wet[None, case], counts, non_negative=True
        )
        slope, jump = fit.slopes[0]
        rows.append((-fit.intercept[0] - jump, -slope, jump))
        converged &= bool(fit.converged[0])
    columns = zip(_DRY.items(), np.array(rows)[cases.groups].T, strict=True)
    return {name: parameter(v, meaning, "member") for (name, meaning), v in columns}, converged


def _log_odds(parameters: xr.Dataset, x: np.ndarray) -> np.ndarray:
    a0, a1, a2 = (parameters.variables[name].values for name in _DRY)
    return np.clip(a0 + a1 * x + a2 * (x == 0), -_FARTHEST_LOG_ODDS, _FARTHEST_LOG_ODDS)
