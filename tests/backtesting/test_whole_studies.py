"""Whole studies on real data, against an independent NumPy trial of the same methods.

The trial fitted the exponential model by least squares, on 100 equal-count bins up to 600 km.
"""

import numpy as np
import pytest

import spatialpp as spp
from spatialpp.distances import positions

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Fits gave warnings")]
TRIAL = spp.SpatialEMOS(max_distance=600, sill="free")
SAARLAND = [460, 3545, 3904, 4336, 5029, 5433, 6217]
A3 = [2968, 2667, 603, 2362, 3340, 6344, 5300, 5541, 1420, 1424, 7341]


def pooled(result, groups, statistic, score):
    rows = result.scores.query("group in @groups and statistic == @statistic and score == @score")
    return rows.groupby("method")["value"].mean()[list(result.methods)].to_numpy()


def test_germany(real_file):
    data = spp.read(real_file("germany_2016.nc"))
    states = {name: rows for name, rows in data.station.groupby("region") if len(rows) >= 5}
    methods = {"emos": "emos+", "trial": TRIAL, "default": "spatial-emos+"}
    result = spp.backtest(
        data, methods, groups=states | {"A3": A3, "seven": SAARLAND}, fields=4000, seed=1
    )
    assert (len(result.times), str(result.times[0].date())) == (339, "2016-01-28")
    assert pooled(result, ["all"], "station", "crps") == pytest.approx([1.182] * 3, rel=0.01)
    for key, (alone, spatial) in [
        ((["A3"], "min", "crps"), (1.483, 1.078)),
        ((["seven"], "joint", "energy"), (3.74, 3.66)),
        ((["seven"], "joint", "variogram"), (15.4, 11.7)),
        ((list(states), "mean", "coverage"), (0.346, 0.905)),
    ]:
        assert pooled(result, *key) == pytest.approx([alone, spatial, spatial], rel=0.03), key


def test_pacific_northwest(srft):
    steady = srft.sel(station=srft.observation.count("time") >= 45)
    points = positions(steady).points
    centres = np.random.default_rng(0).choice(len(points), 400, replace=False)
    nearest = (np.argsort(np.linalg.norm(points - points[k], axis=1))[:11] for k in centres)
    groups = {str(k): steady.station.values[rows] for k, rows in enumerate(nearest)}
    result = spp.backtest(
        srft, ["raw", "emos+", TRIAL], groups=groups, statistics="min", fields=1000, seed=1
    )
    assert len(result.times) == 26
    assert pooled(result, ["all"], "station", "crps") == pytest.approx(
        [2.294, 1.768, 1.768], rel=0.01
    )
    # The trial drew 40 clusters of its own, so its ratios must be likely among draws of 40 of ours.
    rows = result.scores.query("statistic == 'min' and score == 'crps'")
    by_cluster = rows.pivot(index="group", columns="method", values="value")[list(result.methods)]
    draws = np.random.default_rng(0).integers(400, size=(2000, 40))
    raw, alone, spatial = by_cluster.to_numpy()[draws].mean(axis=1).T
    for ratios, trial in [(raw / spatial, 1.81 / 1.49), (alone / spatial, 1.93 / 1.49)]:
        assert np.quantile(ratios, 0.05) < trial < np.quantile(ratios, 0.95)
