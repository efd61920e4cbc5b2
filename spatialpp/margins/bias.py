"""Bias correction by a least-squares line, and the checks that any such fit needs."""

import numpy as np
import xarray as xr

from spatialpp.contract import parameter
from spatialpp.data.cases import Cases
from spatialpp.errors import DataError, counted


def line(forecast: np.ndarray, observation: np.ndarray) -> tuple[float, float]:
    """Return intercept and slope. Several columns of `forecast` are stacked, and NaN is skipped."""
    columns = forecast.reshape(len(observation), -1)
    present = ~np.isnan(columns)
    x, y = columns[present], np.broadcast_to(observation[:, None], columns.shape)[present]
    centred = x - x.mean()
    slope = centred @ (y - y.mean()) / (centred @ centred) if np.ptp(x) > 0 else 0.0
    return float(y.mean() - slope * x.mean()), float(slope)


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


def _parameters(intercept: float | np.ndarray, slope: float | np.ndarray, *dims: str) -> xr.Dataset:
    return xr.Dataset(
        {
            "intercept": parameter(intercept, "intercept of the bias correction", *dims),
            "slope": parameter(slope, "slope of the bias correction", *dims),
        }
    )


def check_enough(cases: int, parameters: int) -> None:
    """Refuse a fit that could pass through every case."""
    if cases <= parameters:
        raise DataError(
            f"Too few training cases: {counted(cases, 'case')} cannot determine "
            f"{counted(parameters, 'parameter')}. Train on more days or stations, or choose a "
            "method with fewer parameters, such as 'emos-mean'."
        )


def error_size(errors: np.ndarray, observation: np.ndarray) -> float:
    """Return the root mean square of errors, and refuse errors that are only rounding."""
    size = float(np.sqrt(np.nanmean(errors**2)))
    if size <= 1e-9 * np.abs(observation).max():
        cause = (
            f"Every training observation is {observation[0]:g}"
            if np.ptp(observation) == 0
            else "The corrected forecasts equal the training observations"
        )
        raise DataError(
            f"{cause}, so there are no errors to learn a spread from. "
            "Train on more days, and check that the observations are the right column."
        )
    return size
