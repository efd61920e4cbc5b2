"""A simulated ensemble archive of temperature, whose true parameters are known."""

import numpy as np
import xarray as xr
from scipy import signal

from spatialpp import fields
from spatialpp.datasets.simulated_stations import network
from spatialpp.errors import OptionError, check_count, check_number
from spatialpp.fields.streams import Seed, integer_seed, recorded
from spatialpp.variogram import CovarianceModel, Exponential

_DRIVERS = {"IFS": 0.25, "GME": -0.2, "GFS": 0.1, "GSM": -0.15}  # with the offset of each, in K
_EMOS = {"intercept": 1.0, "slope": 0.95, "variance_intercept": 2.0, "variance_slope": 3.0}
_ERRORS = Exponential(nugget=0.2, partial_sill=0.8, range=150.0)


def simulate(
    stations: int = 514,
    members: int = 20,
    days: int = 356,
    *,
    seed: Seed = None,
    errors: CovarianceModel = _ERRORS,
    station_bias: float = 0.6,
    gaps: float = 0.03,
) -> xr.Dataset:
    """Simulate 21 h forecasts of temperature over Germany, and their observations.

    The design follows the archive of Feldmann (2012): four driving models, which are the member
    groups, times physics variants, from 10 December 2010. The stations and the weather are
    invented. With the ensemble mean F and variance S^2, an observation is::

        1 + 0.95 F + station bias + sqrt(2 + 3 S^2) * error field

    so the ensemble is biased and far too narrow. The attributes record these parameters.

    Parameters
    ----------
    stations, members, days
        The sizes. From 100 stations on there are 14 regions, and 11 stations have the `road` "A3".
    seed
        An integer or a NumPy Generator.
    errors
        The covariance model of the error fields, which are independent from day to day.
    station_bias
        The standard deviation of the stations' own constant errors, which `true_bias` holds.
    gaps
        The share of observations that are missing. On the same share of days, the members of one
        driving model are missing.

    Returns
    -------
    xarray.Dataset
        `forecast` (time, station, member) and `observation` (time, station), in degC.
    """
    for name, size in {"stations": stations, "members": members, "days": days}.items():
        check_count(name, size)
    check_number("station_bias", station_bias, least=0)
    check_number("gaps", gaps, least=0)
    if gaps >= 1:
        raise OptionError(f"gaps is a share, and must be below 1, not {gaps}.")
    seed = integer_seed(seed)
    generator = np.random.default_rng(seed)
    data = network(stations, generator)
    times = np.datetime64("2010-12-10T21", "ns") + np.arange(days) * np.timedelta64(1, "D")
    variants = -(-members // len(_DRIVERS))
    driver, variant = np.divmod(np.arange(members), variants)

    def smooth(count: int, reach: float) -> np.ndarray:
        """Return fields (day, station, count) of variance 1 that are correlated over `reach` km."""
        drawn = fields.sample(Exponential(range=reach), data, days * count, seed=generator)
        return drawn.values.reshape(days, count, stations).transpose(0, 2, 1)

    weather = signal.lfilter([0.6], [1, -0.8], smooth(1, 900)[..., 0], axis=0)  # it lasts for days
    centre = _climate(times, data) + 3 * weather
    departures = 0.4 * smooth(len(_DRIVERS), 300)[..., driver]
    departures += 0.2 * smooth(variants, 80)[..., variant] + 0.1 * smooth(members, 40)
    departures *= np.exp(0.35 * smooth(1, 400))  # some days are harder than others
    forecast = centre[..., None] + np.array(list(_DRIVERS.values()))[driver] + departures

    a, b, c, d = _EMOS.values()
    spread = forecast.var(axis=-1, ddof=1) if members > 1 else 0.0
    bias = station_bias * generator.standard_normal(stations)
    error = np.sqrt(c + d * spread) * fields.sample(errors, data, days, seed=generator).values
    observation = a + b * forecast.mean(axis=-1) + bias + error

    observation[generator.random(observation.shape) < gaps] = np.nan
    if driver.max() > 0:
        for day in np.flatnonzero(generator.random(days) < gaps):
            forecast[day, :, driver == generator.integers(driver.max() + 1)] = np.nan

    celsius = {"units": "degC"}
    return (
        data.assign(
            forecast=(("time", "station", "member"), forecast, celsius),
            observation=(("time", "station"), observation, celsius),
            true_bias=("station", bias, celsius),
        )
        .assign_coords(
            time=times,
            lead_time=np.timedelta64(21, "h").astype("timedelta64[ns]"),
            member=[f"E{number}" for number in range(1, members + 1)],
            member_group=("member", np.array(list(_DRIVERS))[driver]),
        )
        .assign_attrs(
            title="Simulated ensemble forecasts of temperature. These are not real data.",
            seed=recorded(seed),
            station_bias=station_bias,
            **_EMOS,
            **{name: getattr(errors, name) for name in ("nugget", "partial_sill", "range")},
        )
    )


def _climate(times: np.ndarray, stations: xr.Dataset) -> np.ndarray:
    """Return the usual evening temperature (day, station), coldest in mid-January."""
    season = 2 * np.pi * ((times - np.datetime64("2011-01-15")) / np.timedelta64(365, "D"))
    place = -0.0055 * stations.altitude.values - 0.3 * (stations.latitude.values - 51)
    return 9.5 - 8 * np.cos(season)[:, None] + place
