"""How regressions take covariates as options, and save their coefficients in a fit."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from spatialpp.contract import Method, Needs, parameter
from spatialpp.data.cases import Cases
from spatialpp.data.covariates import (
    Covariates,
    check_covariates,
    check_independent,
    need_forecasts,
    need_members,
)
from spatialpp.errors import DataError

_DEFAULT_COVARIATES = ("mean", "sd")


@dataclass(frozen=True, eq=False)
class Predictors:
    """The training `values` (case, column) of those `covariates` that are `used` (covariate,)."""

    covariates: Covariates
    used: np.ndarray
    values: np.ndarray

    @classmethod
    def learn(cls, names: tuple[str, ...] | None, cases: Cases, power: float) -> "Predictors":
        """Refuse a named covariate that is constant or collinear, and skip such a default one."""
        covariates, values = Covariates.learn(
            _DEFAULT_COVARIATES if names is None else names, cases, power
        )
        used = np.ones(values.shape[1], bool)
        if names is None:
            for k in range(len(used)):
                used[k] = _independent(values[:, : k + 1][:, used[: k + 1]])
        elif names:
            check_independent(values, covariates.names)
        return cls(covariates, used, values if used.all() else values[:, used])

    def variables(self, lines: np.ndarray, along: str, of: str) -> dict[str, xr.Variable]:
        """Describe `lines` (along, 1 + column), intercept first. Unused covariates get 0."""
        slopes = self.by_covariate(lines[:, 1:])
        return self.covariates.variables() | line_variables("", lines[:, 0], slopes, of, along)

    def by_covariate(self, values: np.ndarray, fill: float = 0.0) -> np.ndarray:
        """Spread values (..., column) over all covariates, with `fill` for the unused ones."""
        whole = np.full((*values.shape[:-1], len(self.used)), fill)
        whole[..., self.used] = values
        return whole


def settle_covariates(method: Method, *options: str) -> None:
    """Check those of a new method's options that name covariates, and store them as tuples."""
    for option in options:
        if (given := getattr(method, option)) is not None:
            object.__setattr__(method, option, check_covariates(option, given))


def line_variables(
    part: str,
    intercept: np.ndarray | float,
    slopes: np.ndarray,
    of: str,
    *dims: str,
    along: str = "covariate",
) -> dict[str, xr.Variable]:
    """Name a line in covariates as every method does. `part` is "", or a prefix like "scale_"."""
    return {
        f"{part}intercept": parameter(intercept, f"intercept of {of}", *dims),
        f"{part}coefficient": parameter(slopes, f"slope of {of}", *dims, along),
    }


def needs_of(names: tuple[str, ...] | None) -> Needs:
    """Return what a regression on these covariates needs."""
    names = _DEFAULT_COVARIATES if names is None else names
    return Needs(forecasts=need_forecasts(names), members=need_members(names), days=30)


def predict_lines(parameters: xr.Dataset, cases: Cases, power: float) -> np.ndarray:
    """Return the values (case, line) of the lines that `Predictors.variables` described."""
    covariates = Covariates.kept_in(parameters, power=power)
    return line_values(lines_in(parameters), covariates.of(cases), covariates.usual)


def lines_in(parameters: xr.Dataset) -> np.ndarray:
    """Return the lines (line, 1 + covariate) of a fit."""
    return np.column_stack([parameters.variables[n].values for n in ("intercept", "coefficient")])


def line_values(lines: np.ndarray, x: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Return the values (case, line), with 0 where only rounding keeps them from it.

    A quantile's line often passes through dry cases, and must not forecast rain for their like.
    """
    intercepts, slopes = lines[:, 0], lines[:, 1:].T
    values = intercepts + x @ slopes
    values[np.abs(values) < 1e-11 * ((np.abs(x) + np.abs(usual)) @ np.abs(slopes))] = 0
    return values


def _independent(values: np.ndarray) -> bool:
    try:
        check_independent(values, ("",) * values.shape[1])
    except DataError:
        return False
    return True
