"""A simulated ensemble archive of daily rain, whose true parameters are known."""

import numpy as np
import xarray as xr
from scipy import optimize, signal, special

from spatialpp import fields
from spatialpp.datasets.simulated_stations import network
from spatialpp.errors import DataError, OptionError, check_count, check_level, check_number
from spatialpp.fields.streams import Seed, integer_seed, recorded
from spatialpp.variogram import CovarianceModel, Exponential

_SLOPE, _SCALE_INTERCEPT, _SCALE_SLOPE, _LEAST_SPREAD = 0.9, 0.3, 0.3, 0.05
_ERRORS = Exponential(nugget=0.1, partial_sill=0.9, range=120.0)


def simulate_rain(
    stations: int | xr.Dataset = 514,
    members: int = 20,
    days: int = 365,
    *,
    seed: Seed = None,
    dry: float = 0.55,
    errors: CovarianceModel = _ERRORS,
    altitude_slope: float = 0.8,
    gaps: float = 0.03,
) -> xr.Dataset:
    """Simulate 30 h forecasts of daily rain in mm over Germany, and their observations.

    The stations and the weather are invented. Days end at 06 UTC, from 1 January 2011, and summer
    is the wet season. With the mean F and the standard deviation S of the members' square roots,
    the square root of an observation is::

        max(0, intercept + 0.9 F + altitude_slope * altitude in km + scale * error field)
        log(scale) = 0.3 + 0.3 log(max(S, 0.05))

    The ensemble is too narrow, is wet too often, misses much of the extra rain on hills, and in
    some cases is all dry. The attributes record the parameters.

    Parameters
    ----------
    stations
        A number, or a Dataset of your own places, with positions and an `altitude` in m along
        `station`.
    members, days
        The sizes. The members are exchangeable.
    seed
        An integer or a NumPy Generator.
    dry
        The expected share of observations that are 0, which sets the intercept.
    errors
        The covariance model of the latent Gaussian error fields, which are independent from day
        to day. The scale above is the true one if its nugget and partial sill add up to 1.
    altitude_slope
        The effect of altitude that the ensemble misses. With 0, one regression holds everywhere.
    gaps
        The share of observations that are missing.

    Returns
    -------
    xarray.Dataset
        `forecast` (time, station, member) and `observation` (time, station), in mm.
    """
    check_count("members", members)
    check_count("days", days)
    check_level("dry", dry)
    check_number("altitude_slope", altitude_slope, least=0)
    check_number("gaps", gaps, least=0)
    if gaps >= 1:
        raise OptionError(f"gaps is a share, and must be below 1, not {gaps}.")
    seed = integer_seed(seed)
    generator = np.random.default_rng(seed)
    places = _places(stations, generator)
    times = np.datetime64("2011-01-01T06", "ns") + np.arange(days) * np.timedelta64(1, "D")
    height = places.altitude.values / 1000

    def draw(model: CovarianceModel, count: int = 1) -> np.ndarray:
        drawn = fields.sample(model, places, days * count, seed=generator).values
        return np.moveaxis(drawn.reshape(days, count, -1), 1, 2)

    summer = np.cos(2 * np.pi * ((times - np.datetime64("2011-07-15")) / np.timedelta64(365, "D")))
    weather = signal.lfilter([0.8], [1, -0.6], draw(Exponential(range=500))[..., 0], axis=0)
    centre = (1.5 + 0.25 * summer[:, None]) * weather + (0.2 + 0.3 * height) * summer[:, None]
    departures = 0.35 * draw(Exponential(range=150), members)
    departures *= np.exp(0.4 * draw(Exponential(range=400)))  # some days are harder than others
    latent = (centre + 0.4 * height)[..., None] + departures
    roots = np.maximum(latent - np.quantile(latent, 0.7 * dry), 0)

    spread = roots.std(axis=-1, ddof=1) if members > 1 else np.zeros_like(centre)
    scale = np.exp(_SCALE_INTERCEPT) * np.maximum(spread, _LEAST_SPREAD) ** _SCALE_SLOPE
    location = _SLOPE * roots.mean(axis=-1) + altitude_slope * height
    deviation = scale * np.sqrt(errors.nugget + errors.partial_sill)
    bound = np.abs(location).max() + 40 * deviation.max()
    intercept = optimize.brentq(
        lambda shift: special.ndtr(-(shift + location) / deviation).mean() - dry, -bound, bound
    )
    observation = np.maximum(intercept + location + scale * draw(errors)[..., 0], 0) ** 2
    observation[generator.random(observation.shape) < gaps] = np.nan

    millimetres = {"units": "mm"}
    return (
        places.assign(
            forecast=(("time", "station", "member"), roots**2, millimetres),
            observation=(("time", "station"), observation, millimetres),
        )
        .assign_coords(
            time=times,
            lead_time=np.timedelta64(30, "h").astype("timedelta64[ns]"),
            member=[f"E{number}" for number in range(1, members + 1)],
            member_group=("member", ["all"] * members),
        )
        .assign_attrs(
            title="Simulated ensemble forecasts of daily rain. These are not real data.",
            seed=recorded(seed),
            dry=dry,
            intercept=intercept,
            slope=_SLOPE,
            altitude_slope=altitude_slope,
            scale_intercept=_SCALE_INTERCEPT,
            scale_slope=_SCALE_SLOPE,
            least_spread=_LEAST_SPREAD,
            **{name: getattr(errors, name) for name in ("nugget", "partial_sill", "range")},
        )
    )


def _places(stations: int | xr.Dataset, generator: np.random.Generator) -> xr.Dataset:
    if not isinstance(stations, xr.Dataset):
        check_count("stations", stations)
        return network(stations, generator)
    facts = {name: v for name, v in stations.variables.items() if v.dims == ("station",)}
    if "altitude" not in facts or not np.isfinite(facts["altitude"].values).all():
        raise DataError("Each place needs an altitude. Add `altitude` in m along `station`.")
    return xr.Dataset(coords=facts)
