import math
import os
import warnings
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import xarray as xr
from hypothesis import settings

import spatialpp as spp
from spatialpp import methods

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


SAMPLED = ("bayesian-quantile-regression", "kriged-quantile-regression")


@pytest.fixture(autouse=True)
def _short_chains(request, monkeypatch):
    """Shorten the chains of a sampled method in the tests that run every name.

    Such chains have not mixed, so their verdict is set aside. Each method's test of convergence
    keeps its default chains.
    """
    name = getattr(getattr(request.node, "callspec", None), "params", {}).get("name")
    if not (isinstance(name, str) and name.endswith(SAMPLED)):
        return
    if name in SAMPLED and request.node.originalname.startswith("test_its_fit_converges"):
        return
    short = spp.method(name, chains=2, warmup=20, draws=20)
    monkeypatch.setitem(methods._TABLE, name, short)
    monkeypatch.setattr("spatialpp.margins.bayesian.chains.HIGHEST_R_HAT", math.inf)
    monkeypatch.setattr("spatialpp.margins.bayesian.chains.FEWEST_EFFECTIVE", 0)


@pytest.fixture
def registry(monkeypatch):
    """Forgets the names that a test registers."""
    monkeypatch.setattr(methods, "_REGISTERED", {})


@pytest.fixture(scope="session")
def real_file():
    """Finds a file of real data. Without it a test skips, except in CI, where it fails."""

    def find(name):
        folder = os.environ.get("SPATIALPP_DATA")
        if folder and (Path(folder) / name).is_file():
            return (Path(folder) / name).resolve()
        stop = pytest.fail if os.environ.get("SPATIALPP_REQUIRE_DATA") else pytest.skip
        stop(f"needs {name} in the folder that SPATIALPP_DATA names")

    return find


@pytest.fixture(scope="session")
def srft(real_file):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "40 ids")
        return spp.read(real_file("srft.csv"), lead_time="48h")


@pytest.fixture(scope="session")
def _archive():
    return spp.datasets.simulate(stations=60, members=8, days=32, seed=5, gaps=0.08)


@pytest.fixture
def archive(_archive):
    """A small simulated archive with missing observations, and days with missing members."""
    return _archive.copy(deep=True)


@pytest.fixture
def train(archive):
    return archive.isel(time=slice(0, 30))


@pytest.fixture
def today(archive):
    return archive.isel(time=31)


@pytest.fixture(scope="session")
def build():
    """Builds a Dataset from forecasts (time, station, member), with stations 10 km apart."""

    def dataset(forecast, observation=None, **coords):
        forecast = np.asarray(forecast, dtype=float)
        days, stations, members = forecast.shape
        variables = {"forecast": (("time", "station", "member"), forecast)}
        if observation is not None:
            variables["observation"] = (("time", "station"), np.asarray(observation, dtype=float))
        defaults = {
            "time": np.datetime64("2020-01-01", "ns") + np.arange(days) * np.timedelta64(1, "D"),
            "station": [f"s{k:03d}" for k in range(stations)],
            "member": [f"m{k}" for k in range(members)],
            "x": ("station", 10.0 * np.arange(stations)),
            "y": ("station", np.zeros(stations)),
            "lead_time": np.timedelta64(24, "h").astype("timedelta64[ns]"),
        }
        return xr.Dataset(variables, defaults | coords)

    return dataset
