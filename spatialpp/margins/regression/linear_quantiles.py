"""What the methods share whose quantiles are linear in covariates."""

import math
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from spatialpp.contract import Gives, Method, Needs
from spatialpp.data.cases import Cases
from spatialpp.distributions import Distribution
from spatialpp.distributions.quantiles import completes, through
from spatialpp.errors import OptionError, check_flag, check_numbers
from spatialpp.margins.checks import check_power, check_wet
from spatialpp.margins.regression.predictors import (
    Predictors,
    needs_of,
    predict_lines,
    settle_covariates,
)

LEVELS = (0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98)


@dataclass(frozen=True, kw_only=True)
class QuantileMethod(Method):
    """A line in the covariates for each quantile of a power of the quantity.

    Attributes
    ----------
    levels
        Of the quantiles. Three or more, from 0.25 or less to 0.75 or more, are completed to a
        whole distribution.
    covariates
        By name. By default the ensemble's mean and standard deviation, as far as they vary.
    power
        To which observations and members are raised. Other than 1, it needs amounts.
    censored
        Whether a line below 0 stands for a quantile of 0.
    """

    levels: tuple[float, ...] = LEVELS
    covariates: tuple[str, ...] | None = None
    power: float = 1.0
    censored: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "levels", check_numbers("levels", self.levels, shares=True))
        if not self.levels:
            raise OptionError("levels is empty. Give at least one, such as 0.5 for the median.")
        settle_covariates(self, "covariates")
        check_power(self.power)
        check_flag("censored", self.censored)

    @property
    def needs(self) -> Needs:
        """What its covariates are made of, and amounts if it censors them or takes a root."""
        lowest = 0 if self.censored or self.power != 1 else -math.inf
        return replace(needs_of(self.covariates), support=(lowest, math.inf))

    @property
    def gives(self) -> Gives:
        """A whole distribution if the levels allow it, and otherwise just their quantiles."""
        return Gives() if completes(self.levels) else Gives.only(levels=self.levels)

    def _training(self, cases: Cases) -> tuple[Predictors, np.ndarray]:
        """Return the checked covariates, and the power of the observations."""
        if self.censored:
            check_wet(cases.observation, 1)
        predictors = Predictors.learn(self.covariates, cases, self.power)
        if self.censored:
            check_wet(cases.observation, 1 + predictors.values.shape[1])
        return predictors, cases.observation**self.power

    def _variables(self, predictors: Predictors, lines: np.ndarray) -> dict[str, xr.Variable]:
        """Describe `lines` (level, 1 + column), intercept first, as `distribution` reads them."""
        levels = {"level": xr.Variable("level", np.array(self.levels))}
        return levels | predictors.variables(lines, "level", "the quantile")

    def distribution(self, parameters: xr.Dataset, cases: Cases) -> Distribution:
        """Apply the coefficients."""
        return self._through(predict_lines(parameters, cases, self.power))

    def _through(self, values: np.ndarray) -> Distribution:
        """Sort and complete the lines' values (case, level), which may lie below 0."""
        return through(self.levels, values, power=self.power, censored=self.censored)
