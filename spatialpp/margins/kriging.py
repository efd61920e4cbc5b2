"""Carry values from the stations of a fit to new places."""

from dataclasses import replace

import numpy as np

from spatialpp.distances import Positions
from spatialpp.variogram.least_squares import least_squares
from spatialpp.variogram.pairs import ErrorFields
from spatialpp.variogram.semivariance import Binning

FEWEST_STATIONS = 20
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
    import gstools

    trend = np.polyval(np.polyfit(heights[0], values, 1), heights[0]) if heights else values.mean()
    rest = values - trend
    if rest.std() <= 1e-9 * np.abs(values).max():
        return np.full(len(wanted), values.mean()), np.zeros(len(wanted))
    binned = Binning(30).apply(ErrorFields(rest[None], known))
    model = least_squares(binned, "exponential", rest.var())[0]
    model = replace(model, nugget=max(model.nugget, _LEAST_NUGGET * model.sill))
    covariance = gstools.Exponential(
        dim=3,
        var=max(model.partial_sill, 1e-9 * model.sill),
        nugget=model.nugget,
        len_scale=model.range,
    )
    known_drift, wanted_drift = heights or (None, None)
    solver = gstools.krige.Krige(
        covariance, known.points.T, values, ext_drift=known_drift, pseudo_inv=False
    )
    estimate, variance = solver(
        wanted.points.T, ext_drift=wanted_drift, chunk_size=10_000, store=False
    )
    # One field fixes a variogram only roughly. So the variance is scaled to match the errors of
    # kriging each station from the others, which the inverse covariance gives all at once.
    precision = np.linalg.inv(model.covariance_at(known))
    return estimate, variance * np.mean((precision @ rest) ** 2 / precision.diagonal())
