from dataclasses import dataclass
from typing import Any

import numpy as np
import pytest
import xarray as xr

import spatialpp as spp

HOUR = np.timedelta64(1, "h").astype("m8[ns]")
DIMS = ("issue_time", "lead_time", "quantity", "station")


@pytest.fixture(scope="session")
def runs():
    """30 runs of 3 lead times, 2 quantities and 5 stations, which are 50 km apart on a line."""
    rng = np.random.default_rng(1)
    values = rng.normal(0, 4, (30, 3, 2, 5, 1)) + rng.normal(size=(30, 3, 2, 5, 7))
    return xr.Dataset(
        {"forecast": ((*DIMS, "member"), values[..., 1:]), "observation": (DIMS, values[..., 0])},
        {
            "issue_time": np.datetime64("2020-01-01", "ns") + 24 * HOUR * np.arange(30),
            "lead_time": np.array([6, 12, 24]) * HOUR,
            "quantity": ["dew point", "temperature"],
            "station": ["d", "a", "e", "c", "b"],
            "member": [f"m{k}" for k in range(6)],
            "x": ("station", 50.0 * np.arange(5)),
            "y": ("station", np.zeros(5)),
        },
    )


@dataclass(frozen=True)
class Stated(spp.Wrapper):
    """Returns whatever the function `state` makes of the new runs."""

    state: Any = None

    def dependence(self, parameters, runs):
        return self.state(runs)


@pytest.fixture(scope="session")
def predict(runs):
    """Forecasts the last run, or some others, with a dependence that a function states."""

    def forecast(state, **chosen):
        train = runs.isel({dim: k for dim, k in chosen.items() if dim == "quantity"})
        fit = Stated(spp.method("error-dressing"), state).fit(train)
        return fit.predict(runs.isel({"issue_time": -1} | chosen))

    return forecast
