"""Boosted EMOS and the distributional forest on 30,000 simulated cases, and on a grid."""

import numpy as np
import xarray as xr
from timing import medians, peak_memory, shown

import spatialpp as spp
from spatialpp.datasets.rain import simulate_rain
from spatialpp.margins.boosted_emos import BoostedEMOS
from spatialpp.margins.distributional_forest import DistributionalForest

NOISE, SIDE = 18, 300


def measure(method: spp.Method, data: xr.Dataset, grid: xr.Dataset, repeats: int) -> None:
    """Time one method."""
    fit = method.fit(data)
    memory = peak_memory(lambda: fit.predict(grid))
    fitting, predicting = medians([lambda: method.fit(data), lambda: fit.predict(grid)], repeats)
    print(
        f"{method.name}, {method.options['family']}: fit on {fit.parameters.training_cases:,} "
        f"SIMULATED cases with {fit.parameters.sizes['covariate']} covariates in {shown(fitting)}; "
        f"{SIDE**2:,} grid points in {shown(predicting)} and {memory / 1e6:.0f} MB"
    )


def run(repeats: int) -> None:
    """Measure both methods."""
    random = np.random.default_rng(1)
    data = simulate_rain(500, 10, 60, seed=1, gaps=0)[["forecast", "observation"]]
    members = random.choice(data.forecast.values.reshape(-1, 10), (SIDE, SIDE))
    coords = {"latitude": np.linspace(47, 55, SIDE), "longitude": np.linspace(6, 15, SIDE)}
    grid = xr.DataArray(members, coords | {"member": data.member.values}).to_dataset(
        name="forecast"
    )
    grid = grid.assign_coords(time=data.time.values[-1])
    for k in range(NOISE):
        data[f"noise{k}"] = data.observation.dims, random.normal(size=data.observation.shape)
        grid[f"noise{k}"] = list(coords), random.normal(size=(SIDE, SIDE))
    forests = [DistributionalForest(family=f"censored-{law}") for law in ("normal", "logistic")]
    for method in BoostedEMOS(), *forests:
        measure(method, data, grid, repeats)
