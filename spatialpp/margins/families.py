"""The families that EMOS can have: fitting one to a regression, and building its distributions."""

from collections.abc import Callable
from functools import partial
from typing import Literal

import numpy as np
import xarray as xr
from scipy import optimize

from spatialpp.contract import parameter
from spatialpp.distributions import Distribution, Normal, StudentT, location_scale
from spatialpp.margins.regression import Coefficients, Objective, Regression

Family = Literal["normal", "t"]


def loss_of(
    family: Family, objective: Objective, df: float
) -> Callable[[np.ndarray], location_scale.Curve]:
    """Return the loss of a standardised error."""
    crps = objective == "crps"
    if family == "normal":
        return location_scale.normal_crps if crps else location_scale.normal_log_loss
    return partial(location_scale.t_crps if crps else location_scale.t_log_loss, df=df)


def solve(
    regression: Regression, family: Family, objective: Objective, df: float | None = None
) -> tuple[Coefficients, dict[str, xr.Variable]]:
    """Fit one regression. Return its coefficients, and the family's own parameters."""
    latest = regression.start

    def best_loss(reciprocal: float) -> float:
        nonlocal latest
        optimum = regression.solve(loss_of(family, objective, 1 / reciprocal), objective, latest)
        latest = optimum.point
        return float(optimum.value[0])

    if family == "t" and df is None:  # profiled, since the CRPS has no closed derivative in them
        bounds = (1 / 1000, 1 / 2.1)
        df = 1 / optimize.minimize_scalar(best_loss, bounds=bounds, options={"xatol": 1e-7}).x
    df = float(df or np.inf)
    optimum = regression.solve(loss_of(family, objective, df), objective, latest)
    found = {"converged": parameter(optimum.converged[0], "whether the search converged")}
    if family == "t":
        found["degrees_of_freedom"] = parameter(df, "degrees of freedom of Student's t")
    return regression.coefficients(optimum.point), found


def distribution_of(
    family: Family, parameters: xr.Dataset, mean: np.ndarray, sd: np.ndarray
) -> Distribution:
    """Return the family's distributions with these means and standard deviations."""
    if family == "t":
        return StudentT(mean, sd, float(parameters.degrees_of_freedom))
    return Normal(mean, sd)
