"""A simulated ensemble archive of wind speed and temperature, whose true parameters are known."""

from typing import Literal, get_args

import numpy as np
import xarray as xr
from scipy import special

from spatialpp.datasets.simulated_stations import network
from spatialpp.errors import check_choice, check_count
from spatialpp.fields.streams import Seed, integer_seed, recorded

Truth = Literal["emos", "bma"]
_INTERCEPT = np.array([-0.8, 1.2])
_SLOPE = np.array([[0.9, 0.03], [0.1, 0.95]])
_SCALE = np.array([[1.6, 0.9], [0.9, 2.0]])
_SPREAD_FACTOR = np.array([[1.1, 0.2], [0.3, 1.3]])


def simulate_wind_and_temperature(
    stations: int = 86,
    members: int = 8,
    days: int = 100,
    *,
    seed: Seed = None,
    truth: Truth = "emos",
) -> xr.Dataset:
    """Simulate 48 h forecasts of wind speed and temperature, and their observations.

    The stations and the weather are invented, and all cases are independent. The observations
    follow one of the two bivariate models exactly, so the raw ensemble is biased and too narrow,
    and its errors of wind and temperature are correlated. Variables that start with ``true_``
    hold the parameters, under the names that a fit gives them.

    Parameters
    ----------
    stations, members, days
        The sizes. The members are not exchangeable: the earlier ones have more weight.
    seed
        An integer or a NumPy Generator.
    truth
        "emos" for the model of `BivariateEMOS`, or "bma" for that of `BivariateBMA`.

    Returns
    -------
    xarray.Dataset
        `forecast` (time, station, member, quantity) and `observation` (time, station, quantity),
        with "wind_speed" in m/s and "temperature" in degC.
    """
    for name, size in {"stations": stations, "members": members, "days": days}.items():
        check_count(name, size)
    check_choice("truth", truth, get_args(Truth))
    seed = integer_seed(seed)
    generator = np.random.default_rng(seed)
    places = network(stations, generator)
    forecast = _ensemble(days * stations, members, generator)
    weight = np.linspace(2, 1, members) / np.linspace(2, 1, members).sum()

    matrix = ("quantity", "by_quantity")
    true: dict[str, tuple[tuple[str, ...], np.ndarray]]
    if truth == "emos":
        location = _INTERCEPT + (weight @ forecast) @ _SLOPE.T
        departures = (forecast - forecast.mean(axis=1, keepdims=True)) @ _SPREAD_FACTOR.T
        scale = _SCALE + departures.mT @ departures / max(members - 1, 1)
        true = {
            "intercept": (("quantity",), _INTERCEPT),
            "slope": (("member", *matrix), weight[:, None, None] * _SLOPE),
            "scale_intercept": (matrix, _SCALE),
            "spread_factor": (matrix, _SPREAD_FACTOR),
        }
    else:
        best = generator.choice(members, len(forecast), p=weight)
        location = _INTERCEPT + forecast[np.arange(len(forecast)), best] @ _SLOPE.T
        scale = _SCALE
        true = {
            "intercept": (("member", "quantity"), np.tile(_INTERCEPT, (members, 1))),
            "slope": (("member", *matrix), np.tile(_SLOPE, (members, 1, 1))),
            "weight": (("member",), weight),
            "scale": (matrix, _SCALE),
        }
    observation = _draw(location, np.linalg.cholesky(scale), generator)

    cases = ("time", "station")
    return (
        places.assign(
            forecast=((*cases, "member", "quantity"), forecast.reshape(days, stations, -1, 2)),
            observation=((*cases, "quantity"), observation.reshape(days, stations, 2)),
        )
        .assign({f"true_{name}": (dims, values.copy()) for name, (dims, values) in true.items()})
        .assign_coords(
            time=np.datetime64("2008-01-01", "ns") + np.arange(days) * np.timedelta64(1, "D"),
            lead_time=np.timedelta64(48, "h").astype("timedelta64[ns]"),
            member=[f"E{number}" for number in range(1, members + 1)],
            quantity=["wind_speed", "temperature"],
            quantity_units=("quantity", ["m s-1", "degC"]),
        )
        .assign_attrs(
            title="Simulated ensemble forecasts of wind and temperature. These are not real data.",
            seed=recorded(seed),
        )
    )


def _ensemble(cases: int, members: int, generator: np.random.Generator) -> np.ndarray:
    """Return forecasts (case, member, 2), whose spread and correlation vary from case to case."""
    wind = 5 * generator.weibull(1.8, cases)
    centre = np.column_stack([wind, 4 + 0.3 * wind + 5 * generator.standard_normal(cases)])
    departures = generator.standard_normal((cases, members, 2))
    angle = generator.uniform(-0.6, 1.2, (cases, 1))
    departures[..., 1] = np.sin(angle) * departures[..., 0] + np.cos(angle) * departures[..., 1]
    forecast = centre[:, None] + departures * generator.lognormal(-0.4, 0.45, (cases, 1, 2))
    forecast[..., 0] = np.abs(forecast[..., 0])
    return forecast


def _draw(location: np.ndarray, factor: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Draw ``location + factor @ z`` for normal z, given that the wind is not negative."""
    z = generator.standard_normal(location.shape)
    mass_above_zero = special.ndtr(location[:, 0] / factor[..., 0, 0])
    z[:, 0] = -special.ndtri(mass_above_zero * special.ndtr(-z[:, 0]))
    return location + (factor @ z[..., None])[..., 0]
