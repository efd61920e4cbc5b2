"""Bias correction by least-squares lines, of one forecast or of each member."""

import numpy as np
import xarray as xr

from spatialpp.contract import parameter
from spatialpp.data.cases import Cases
from spatialpp.margins.checks import check_enough


def fit_line(forecast: np.ndarray, cases: Cases) -> xr.Dataset:
    """Regress the observations on one forecast."""
    check_enough(len(cases), 2)
    return _parameters(*line(forecast, cases.observation))


def fit_member_lines(cases: Cases) -> xr.Dataset:
    """Regress the observations on each member, or on the stacked members of its group."""
    check_enough(len(cases), 2)
    lines = [line(cases.ensemble[:, group > 0], cases.observation) for group in cases.membership.T]
    intercepts, slopes = np.array(lines)[cases.groups].T
    return _parameters(intercepts, slopes, "member")


def corrected(parameters: xr.Dataset, forecast: np.ndarray) -> np.ndarray:
    """Apply the fitted line or lines."""
    intercept, slope = (parameters.variables[name].values for name in ("intercept", "slope"))
    return intercept + slope * forecast


def line(forecast: np.ndarray, observation: np.ndarray) -> tuple[float, float]:
    """Return intercept and slope. Several columns of `forecast` are stacked, and NaN is skipped."""
    columns = forecast.reshape(len(observation), -1)
    present = ~np.isnan(columns)
    x, y = columns[present], np.broadcast_to(observation[:, None], columns.shape)[present]
    centred = x - x.mean()
    slope = centred @ (y - y.mean()) / (centred @ centred) if np.ptp(x) > 0 else 0.0
    return float(y.mean() - slope * x.mean()), float(slope)


def _parameters(intercept: float | np.ndarray, slope: float | np.ndarray, *dims: str) -> xr.Dataset:
    return xr.Dataset(
        {
            "intercept": parameter(intercept, "intercept of the bias correction", *dims),
            "slope": parameter(slope, "slope of the bias correction", *dims),
        }
    )
