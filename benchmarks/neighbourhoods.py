"""The neighbourhood method on a grid of COSMO-DE's size: time and memory."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from timing import medians, peak_memory, shown

from spatialpp.ensembles.neighbourhoods import neighbourhood

ROWS, COLUMNS, MEMBERS, STATIONS = 461, 421, 20, 457
STATISTICS = ["mean", "sd", "probability(0)", "quantile(0.9)"]


def run(repeats: int) -> None:
    """Time one field of simulated rain: all members, four statistics, and stations alone."""
    rng = np.random.default_rng(1)
    values = np.maximum(rng.standard_normal((ROWS, COLUMNS, MEMBERS), np.float32), 0)
    axes = {"latitude": np.linspace(45, 56, ROWS), "longitude": np.linspace(2, 19, COLUMNS)}
    grid = xr.Dataset({"forecast": ((*axes, "member"), values)}, axes)
    grid = grid.assign_coords(time=np.datetime64("2020-01-01", "ns"))
    stations = pd.DataFrame(rng.uniform([47, 6], [55, 15], (STATIONS, 2)), columns=list(axes))
    print(f"5 x 5 on {ROWS} x {COLUMNS} points with {MEMBERS} SIMULATED members")
    for name, options in {
        "all members": {},
        f"{len(STATISTICS)} statistics": {"statistics": STATISTICS},
        f"all members at {STATIONS} stations": {"stations": stations.assign(id=stations.index)},
    }.items():
        work = partial(neighbourhood, grid, **options)
        peak = peak_memory(work)
        print(f"  {name}: {shown(medians([work], repeats)[0])}, {peak / 1e6:.0f} MB at most")
