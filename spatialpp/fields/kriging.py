"""Universal kriging of values from the stations of a fit to new places, with their variances."""

from dataclasses import replace

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from spatialpp import threads
from spatialpp.distances import Positions
from spatialpp.variogram.least_squares import least_squares
from spatialpp.variogram.models import CovarianceModel
from spatialpp.variogram.semivariance import Binning, ErrorFields

FEWEST_STATIONS = 20
_VALUES_AT_ONCE = 2**19
_LEAST_NUGGET = 0.05  # as a share of the sill: two stations in one place still differ


def krige(
    values: np.ndarray,
    known: Positions,
    wanted: Positions,
    known_altitude: np.ndarray,
    wanted_altitude: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the kriged values at new places, and the variances of their errors.

    Where the stations have altitudes, the values may drift with them. A place without one is
    kriged without the drift, and a station without one then takes no part in the drift.
    """
    estimate, variance = np.empty((2, len(wanted)))
    has_altitude = np.isfinite(known_altitude)
    drifts = has_altitude.sum() >= FEWEST_STATIONS and np.ptp(known_altitude[has_altitude]) > 0
    with_drift = np.isfinite(wanted_altitude) & drifts
    if with_drift.any():
        heights = (known_altitude[has_altitude] / 1000, wanted_altitude[with_drift] / 1000)
        estimate[with_drift], variance[with_drift] = _krige(
            values[has_altitude], known.take(has_altitude), wanted.take(with_drift), heights
        )
    if not with_drift.all():
        estimate[~with_drift], variance[~with_drift] = _krige(
            values, known, wanted.take(~with_drift)
        )
    return estimate, variance


def _krige(
    values: np.ndarray,
    known: Positions,
    wanted: Positions,
    heights: tuple[np.ndarray, np.ndarray] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Fit an exponential variogram to the residuals of the trend, and krige with it."""
    trend = np.polyval(np.polyfit(heights[0], values, 1), heights[0]) if heights else values.mean()
    residuals = values - trend
    if residuals.std() <= 1e-9 * np.abs(values).max():
        return np.full(len(wanted), values.mean()), np.zeros(len(wanted))
    binned = Binning(30).apply(ErrorFields(residuals[None], known))
    model = least_squares(binned, "exponential", residuals.var())[0]
    model = replace(model, nugget=max(model.nugget, _LEAST_NUGGET * model.sill))
    return universal_kriging(model, values, known, wanted, heights, residuals)


def universal_kriging(
    model: CovarianceModel,
    values: np.ndarray,
    known: Positions,
    wanted: Positions,
    heights: tuple[np.ndarray, np.ndarray] | None,
    residuals: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Krige with an unknown mean, which is linear in the `heights` of the known and wanted places.

    One field fixes a variogram only roughly. So if the `residuals` of the trend are given, the
    variances are scaled to match the errors of kriging each of them from the others.
    """
    ones = (np.ones(len(known)), np.ones(len(wanted)))
    known_design, wanted_design = (
        np.stack([ones[k], *([heights[k]] if heights else [])]).T for k in (0, 1)
    )
    factor = linalg.cholesky(model._covariance_at(known), lower=True)
    whitening = lapack.dtrtri(factor, lower=True)[0]
    drift, white_values = whitening @ known_design, whitening @ values
    trend_covariance = np.linalg.inv(drift.T @ drift)
    slopes = trend_covariance @ drift.T @ white_values
    estimate, variance = np.empty((2, len(wanted)))
    step = max(_VALUES_AT_ONCE // len(known), 1)

    def solve(piece: int) -> None:
        part = slice(piece * step, (piece + 1) * step)
        covariance = model.sill * model.correlation(wanted.take(part).distances_to(known))
        whitened = covariance @ whitening.T
        gap = wanted_design[part] - whitened @ drift
        estimate[part] = whitened @ white_values + gap @ slopes
        explained = np.einsum("ij,ij->i", whitened, whitened)
        variance[part] = model.sill - explained + np.sum(gap @ trend_covariance * gap, axis=1)

    threads.run(solve, -(-len(wanted) // step))
    if residuals is not None:
        variance *= np.mean(
            (whitening.T @ (whitening @ residuals)) ** 2 / np.sum(whitening**2, axis=0)
        )
    return estimate, variance
