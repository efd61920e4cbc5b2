"""Quantile regression, plain and censored at zero (Wahl, 2015, section 5.2.2)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from spatialpp.contract import parameter
from spatialpp.data.cases import Cases
from spatialpp.data.covariates import Covariates
from spatialpp.distributions import Distribution
from spatialpp.distributions.quantiles import RainQuantiles
from spatialpp.kernels.check_loss import interior_point
from spatialpp.margins.regression.linear_quantiles import QuantileMethod
from spatialpp.margins.regression.logistic_fit import fit_logistic
from spatialpp.margins.regression.predictors import line_values, line_variables, lines_in

_ON_LINE = 1e-7  # a smaller residual, in units of the observations' spread, may be 0
_ROUNDING = 1e-11

_CASES_PER_COEFFICIENT = 10


@dataclass(frozen=True, kw_only=True)
class QuantileRegression(QuantileMethod):
    """Each quantile is the line in the covariates that has the least quantile score in training.

    Each case's quantiles are sorted, so that they never cross.

    Parameters
    ----------
    levels
        Of the quantiles. Three or more, from 0.25 or less to 0.75 or more, are completed to a
        whole distribution, as the default 13 are. Otherwise it gives only these quantiles.
    covariates
        By name. By default the ensemble's mean and standard deviation, as far as they vary.
    power
        To which observations and members are raised, from 0.1 to 1. Below 1 it needs amounts.
    censored
        Whether the quantile is ``max(0, line)``, as for rain, and fitted in three steps. A whole
        distribution then takes its probability of rain from the first step.
    """

    @property
    def name(self) -> str:
        """The name in the table of methods."""
        return "censored-" * self.censored + "quantile-regression"

    def estimate(self, cases: Cases) -> xr.Dataset:
        """Fit each level on its own."""
        predictors, y = self._training(cases)
        fit = (fit_censored if self.censored else fit_quantiles)(predictors.values, y, self.levels)
        variables = self._variables(predictors, fit.lines)
        variables["converged"] = parameter(fit.converged.all(), "whether every search converged")
        if isinstance(fit, CensoredFit):
            slopes = predictors.by_covariate(fit.log_odds[1:])
            variables |= line_variables(
                "rain_", fit.log_odds[0], slopes, "the log odds of rain"
            ) | {
                "rain_scale": parameter(fit.scale, "scale of the censored logistic distribution"),
                "implied": parameter(fit.implied, "whether the line comes from these", "level"),
            }
        return xr.Dataset(variables)

    def distribution(self, parameters: xr.Dataset, cases: Cases) -> Distribution:
        """Apply the coefficients."""
        return self._distribution(parameters, cases, 0.0)

    def training_distribution(self, parameters: xr.Dataset, cases: Cases) -> Distribution:
        """Separate the lines that meet in an observation, or rounding would decide its level."""
        spread = float(np.std(cases.observation**self.power))
        return self._distribution(parameters, cases, 1e-7 * spread)

    def _distribution(self, parameters: xr.Dataset, cases: Cases, apart: float) -> Distribution:
        covariates = Covariates.kept_in(parameters, power=self.power)
        x = covariates.of(cases)
        values = np.sort(line_values(lines_in(parameters), x, covariates.usual), axis=1)
        if apart:
            # The median moves too, since the dependence of rain is fitted on binned normal scores,
            # and one edge of those bins is the median's score, 0.
            moves = apart * (np.array(self.levels) - 0.499)
            values += moves * ((values != 0) | (not self.censored))
        if not (self.censored and self.gives.cdf):
            return self._through(values)
        # The lines alone give traces of rain too often, as those cost next to no quantile score.
        log_odds = float(parameters.rain_intercept) + x @ parameters.rain_coefficient.values
        scale = float(parameters.rain_scale)
        return RainQuantiles(
            np.sort(values), self.levels, log_odds, scale, censored=True, power=self.power
        )


class QuantileFit(NamedTuple):
    """`lines` (level, 1 + column) with the intercept first, and whether each is the optimum."""

    lines: np.ndarray
    converged: np.ndarray


def fit_quantiles(x: np.ndarray, y: np.ndarray, levels: Sequence[float]) -> QuantileFit:
    """Regress y (case,) on an intercept and x (case, column), both finite and in any units.

    A column that is constant, or collinear with those before it, gets the slope 0. Where many
    lines are equally good, the result is one from their midst.
    """
    basis, to_line = _orthonormal(x)
    origin = np.partition(y, len(y) // 2)[len(y) // 2]
    distances = np.abs(y[y != origin] - origin)
    # The mean distance, unless gross errors dominate it.
    unit = min(distances.mean(), 100 * np.median(distances)) if len(distances) else 1.0
    scaled = (y - origin) / unit
    lines, converged = np.empty((len(levels), 1 + x.shape[1])), np.empty(len(levels), bool)
    for k, level in enumerate(levels):
        b, converged[k] = _solve(basis, scaled, float(level))
        b, corner = _onto_vertex(basis, scaled, level, b)
        lines[k] = unit * b @ to_line
        lines[k, 0] += origin
        if len(corner) and np.ptp(y[corner]) == 0:  # a line through ties is exactly their value
            lines[k, 0], lines[k, 1:] = y[corner[0]], 0
    return QuantileFit(lines, converged)


def _orthonormal(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return uncorrelated rows (row, case) with mean square 1, and each as a line in x."""
    cases, columns = x.shape
    basis, lines, rank = np.ones((1 + columns, cases)), np.eye(1 + columns), 1
    for k, column in enumerate(x.T):
        line = np.zeros(1 + columns)
        line[0], line[1 + k] = -column.mean(), 1
        rest = column + line[0]
        least = max(1e-7 * np.sqrt(rest @ rest / cases), 1e-11 * abs(line[0]))
        shares = basis[:rank] @ rest / cases
        rest -= shares @ basis[:rank]
        if (size := np.sqrt(rest @ rest / cases)) > least:
            basis[rank], lines[rank] = rest / size, (line - shares @ lines[:rank]) / size
            rank += 1
    return basis[:rank], lines[:rank]


def _solve(x: np.ndarray, y: np.ndarray, level: float) -> tuple[np.ndarray, bool]:
    """Merge the cases that a sample's line puts far above, and far below, into one case each.

    Merging never raises a line's loss, and keeps it if all those cases are on their side. So a
    best line that leaves them there is also the best for the whole problem.
    """
    size = int(x.size ** (2 / 3))
    while 3 * size < len(y):
        sample = np.random.default_rng(0).choice(len(y), size, replace=False)
        b, _ = _solve_whole(x[:, sample], y[sample], level)
        scores = (y - b @ x) / np.sqrt(np.einsum("pc,pc->c", x, x))  # by the line's uncertainty
        ranks = np.clip(level * len(y) + np.array([-size, size]) / 2, 0, len(y) - 1).astype(int)
        low, high = np.partition(scores, ranks)[ranks]
        sides = np.array([scores < min(low, 0) - _ON_LINE, scores > max(high, 0) + _ON_LINE])
        for _ in range(4):
            near, merged = ~sides.any(axis=0), 1.0 * sides[sides.any(axis=1)].T
            b, converged = _solve_whole(
                np.hstack([x[:, near], x @ merged]), np.append(y[near], y @ merged), level
            )
            residuals = y - b @ x
            wrong = (sides[0] & (residuals > _ROUNDING)) | (sides[1] & (residuals < -_ROUNDING))
            if converged and not wrong.any():
                return b, True
            if not converged or wrong.sum() > size:
                break
            sides &= ~wrong
        size *= 2
    return _solve_whole(x, y, level)


def _solve_whole(x: np.ndarray, y: np.ndarray, level: float) -> tuple[np.ndarray, bool]:
    b = np.empty(len(x))
    return b, interior_point(np.ascontiguousarray(x), y, level, b)


def _onto_vertex(
    x: np.ndarray, y: np.ndarray, level: float, b: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Put the line exactly through the cases that determine it, if any do, and return them too."""
    residuals = y - b @ x
    near = np.flatnonzero(np.abs(residuals) < _ON_LINE)
    if len(near) < len(x):
        return b, near[:0]
    corner = near
    if len(near) > len(x):
        from scipy.linalg import qr

        # Pivoting prefers the nearest cases, as far as they are independent.
        closeness = 1 / np.maximum(np.abs(residuals[near]), _ROUNDING)
        corner = near[qr(x[:, near] * closeness, mode="r", pivoting=True)[1][: len(x)]]
    vertex, _, rank, _ = np.linalg.lstsq(x[:, corner].T, y[corner], rcond=1e-10)
    loss, before = check_loss(y - vertex @ x, level), check_loss(residuals, level)
    if rank < len(x) or loss > before + 1e-14 * (1 + before):
        return b, near[:0]
    return vertex, corner


def check_loss(residuals: np.ndarray, level: float) -> float:
    """Return the mean quantile score of observations minus quantiles."""
    return float(np.mean(residuals * (level - (residuals < 0))))


class CensoredFit(NamedTuple):
    """As `QuantileFit`, with the first step's censored logistic distribution.

    That has the line `log_odds` of rain, and the `scale` that gives the observed mean amount.
    A level's line is `implied` if it comes from these alone.
    """

    lines: np.ndarray
    converged: np.ndarray
    implied: np.ndarray
    log_odds: np.ndarray
    scale: float


def fit_censored(x: np.ndarray, y: np.ndarray, levels: Sequence[float]) -> CensoredFit:
    """Fit ``max(0, line)`` to amounts y (case,), of which some are above 0, on x (case, column).

    The first of three steps is a logistic regression of rain, and the others are `_refined`. Where
    a quantile is 0 in nearly all cases, those have nothing to fit. Its line is then the first
    step's, which rises above 0 just where the probability of rain exceeds ``1 - level``.
    """
    rain = fit_logistic(x.T[None], y[None] > 0)
    odds_line = np.append(rain.intercept, rain.slopes)
    log_odds = odds_line[0] + x @ odds_line[1:]
    scale = y.sum() / np.logaddexp(0, log_odds).sum()
    lines = np.tile(scale * odds_line, (len(levels), 1))
    lines[:, 0] += scale * special.logit(levels)
    converged, implied = np.repeat(rain.converged, len(levels)), np.ones(len(levels), bool)
    never_dry = (y > 0).all()
    for k, level in enumerate(levels):
        if refined := _refined(x, y, level, (log_odds > -special.logit(level)) | never_dry):
            lines[k], implied[k] = refined[0], False
            converged[k] &= refined[1]
    return CensoredFit(lines, converged, implied, odds_line, scale)


def _refined(
    x: np.ndarray, y: np.ndarray, level: float, chosen: np.ndarray
) -> tuple[np.ndarray, bool] | None:
    """Fit on the chosen cases, and again on those whose quantile is then above 0."""
    enough, converged = min(_CASES_PER_COEFFICIENT * (1 + x.shape[1]), len(y) / 2), True
    for _ in range(2):
        if chosen.sum() < enough:
            return None
        fit = fit_quantiles(x[chosen], y[chosen], [level])
        quantiles = np.maximum(line_values(fit.lines, x, x.mean(axis=0))[:, 0], 0)
        converged &= bool(fit.converged[0])
        before, chosen = chosen, quantiles > 0
        if np.array_equal(before, chosen):
            break
    useful = check_loss(y - quantiles, level) < check_loss(y, level)
    return (fit.lines[0], converged) if useful else None
