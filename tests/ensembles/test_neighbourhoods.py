"""Neighbourhood ensembles against brute force and scipy.ndimage."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import spatialpp as spp
from spatialpp.data import grids
from spatialpp.data.cases import Cases
from spatialpp.data.covariates import Covariates
from spatialpp.ensembles import neighbourhoods
from spatialpp.ensembles.lagging import time_lagged
from spatialpp.ensembles.neighbourhoods import neighbourhood

DIMS = ("time", "latitude", "longitude", "member")
ALL = ["mean", "sd", "min", "max", "probability(0)", "quantile(0.9)"]


def rain(rows=7, columns=8, members=2, days=2, longitude=None, gaps=0.0):
    rng = np.random.default_rng(3)
    longitude = 5.0 + np.arange(columns) if longitude is None else np.asarray(longitude, float)
    values = np.maximum(rng.normal(size=(days, rows, len(longitude), members)), 0) ** 2
    values[rng.random(values.shape) < gaps] = np.nan
    coords = {
        "time": pd.date_range("2020-01-01", periods=days),
        "latitude": np.linspace(47, 53, rows),
        "longitude": longitude,
        "member": [f"m{k}" for k in range(members)],
        "lead_time": np.timedelta64(12, "h").astype("timedelta64[ns]"),
    }
    return xr.Dataset({"forecast": (DIMS, values, {"units": "mm"})}, coords)


def places(*positions):
    table = pd.DataFrame(positions, columns=["latitude", "longitude"])
    return table.assign(station=[f"s{k}" for k in table.index])


@given(st.integers(1, 5), st.integers(2, 5), st.sampled_from([1, 3, 5]), st.sampled_from([0, 0.6]))
def test_members_and_statistics_are_those_of_brute_force(rows, columns, size, gaps):
    grid, half = rain(rows, columns, days=1, gaps=gaps), size // 2
    field, expected = grid.forecast.values[0], np.full((rows, columns, size, size, 2), np.nan)
    for i, j, down, across in np.ndindex(expected.shape[:-1]):
        row, column = i + down - half, j + across - half
        if 0 <= row < rows and 0 <= column < columns and not np.isnan(field[i, j]).all():
            expected[i, j, down, across] = field[row, column]
    expected = expected.reshape(rows, columns, -1)
    np.testing.assert_array_equal(neighbourhood(grid, size).forecast[0], expected)
    found, count = neighbourhood(grid, size, statistics=ALL), np.isfinite(expected).sum(axis=2)
    with warnings.catch_warnings(action="ignore"):
        wanted = [
            np.nanmean(expected, axis=2),
            np.where(count == 1, 0, np.nanstd(expected, axis=2, ddof=1)),
            np.nanmin(expected, axis=2),
            np.nanmax(expected, axis=2),
            (expected > 0).sum(axis=2) / count,
            np.nanquantile(expected, 0.9, axis=2),
        ]
    for name, values in zip(ALL, wanted, strict=True):
        np.testing.assert_allclose(found[f"{name}_{size}x{size}"][0], values, atol=1e-13)
    xr.testing.assert_identical(found.forecast, grid.forecast)


def test_mirrored_edges_are_those_of_ndimage():
    grid = rain(rows=2, members=1, days=1)
    found = neighbourhood(grid, 7, statistics=["mean"], edges="mirror")
    expected = ndimage.generic_filter(grid.forecast.values[0, ..., 0], np.mean, 7, mode="reflect")
    np.testing.assert_allclose(found["mean_7x7"][0], expected)


def test_a_global_grib_file_wraps_in_longitude_and_stops_at_the_poles(real_file):
    pytest.importorskip("cfgrib")
    grid = spp.read(real_file("grib/era5-levels-members.grib"), variable="t", vertical_level=850)
    grid = grid.isel(time=0)
    found, values = neighbourhood(grid, statistics=["mean", "max"]), grid.forecast.values
    mode = ["constant", "wrap"]
    total = ndimage.uniform_filter(values.mean(axis=2, dtype=float), 5, mode=mode)
    share = ndimage.uniform_filter(np.ones(total.shape), 5, mode=mode)
    np.testing.assert_allclose(found["mean_5x5"], total / share, rtol=1e-12)
    highest = ndimage.maximum_filter(values.max(axis=2), 5, mode=mode)
    np.testing.assert_array_equal(found["max_5x5"], highest)
    assert neighbourhood(grid, 3).forecast.dtype == np.float32


def test_a_reduced_grid_takes_the_nearest_points(real_file):
    pytest.importorskip("cfgrib")
    grid = spp.read(real_file("grib/reduced_gg.grib")).isel(time=0)
    found = neighbourhood(grid, 3).forecast.values
    north, east = np.radians(grid.latitude.values), np.radians(grid.longitude.values)
    values = grid.forecast.values[:, 0]
    np.testing.assert_array_equal(found[:, 0], values)
    for k in 0, 500, 6640, 13279:
        near = np.sin(north) * np.sin(north[k])
        near += np.cos(north) * np.cos(north[k]) * np.cos(east - east[k])
        ninth = np.sort(near)[-9]  # which may tie with the tenth
        assert {*values[near > ninth + 1e-12]} <= {*found[k]} <= {*values[near > ninth - 1e-12]}


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("repeated", [False, True])
def test_the_seam_closes_even_if_a_meridian_is_stored_twice(curved, repeated):
    grid = rain(longitude=np.arange(-180, 180, 30), members=1, days=1)
    expected = ndimage.maximum_filter(grid.forecast.values[0, ..., 0], 5, mode=["constant", "wrap"])
    columns = np.arange(12 + repeated)
    grid = grid.isel(longitude=columns % 12).assign_coords(longitude=30.0 * columns - 180)
    if curved:
        north, east = np.meshgrid(grid.latitude, grid.longitude, indexing="ij")
        grid = grid.drop_vars(DIMS[1:3]).rename_dims(latitude="j", longitude="i")
        grid = grid.assign_coords(latitude=(("j", "i"), north), longitude=(("j", "i"), east))
    found = neighbourhood(grid, statistics="max")["max_5x5"][0]
    np.testing.assert_array_equal(found, expected[:, columns % 12])


def test_the_order_in_which_a_grid_is_stored_does_not_matter():
    grid = rain(longitude=[357, 358, 359, 0, 1, 2])
    expected = neighbourhood(grid, 3)
    assert expected.forecast.sel(longitude=2, member="m0@+0+1").isnull().all()
    np.testing.assert_array_equal(
        expected.forecast.sel(longitude=359, member="m0@+0+1"), grid.forecast[:, :, 3, 0]
    )
    other = grid.sortby("longitude").isel(latitude=slice(None, None, -1)).transpose("member", ...)
    found = neighbourhood(other, 3).reindex_like(expected).transpose(*DIMS)
    xr.testing.assert_identical(found, expected)


def test_a_members_neighbours_share_its_group():
    grid = rain(members=3).assign_coords(member_group=("member", ["eps", "eps", ""]))
    assert neighbourhood(grid, 3).member_group.values.tolist() == ["eps", "eps", "around m2"] * 9


def test_covariates_of_the_members_are_the_statistics_up_to_the_corners():
    cases = Cases.gather(grids.flattened(neighbourhood(rain())))
    direct = neighbourhood(rain(), statistics=ALL)
    for name, values in zip(ALL, Covariates.learn(ALL, cases)[1].T, strict=True):
        np.testing.assert_allclose(values, direct[f"{name}_5x5"].values.ravel(), atol=1e-13)


@pytest.mark.parametrize("statistics", [None, ALL])
def test_stations_get_their_nearest_point(statistics):
    grid, stations = rain(gaps=0.1), places((47.1, 5.2), (50.4, 8.6), (10, 10), (52.9, 11.9))
    grid["cape"] = grid.forecast.sum("member")
    with pytest.warns(spp.SpatialppWarning, match="does not cover 1 station"):
        found = neighbourhood(grid, statistics=statistics, stations=stations)
    whole = neighbourhood(grid, statistics=statistics)
    np.testing.assert_array_equal(found.latitude, stations.latitude)
    for name, values in whole.items():
        np.testing.assert_array_equal(
            found[name][:, [0, 1, 3]], values.values[:, [0, 3, 6], [0, 4, 7]]
        )
        assert found[name][:, 2].isnull().all()


@pytest.mark.parametrize("statistics", [None, ["sd", "quantile(0.9)"]])
@pytest.mark.parametrize("stations", [None, places((47.1, 5.2), (50.4, 8.6))])
def test_dask_stays_lazy_and_gives_the_same(statistics, stations, monkeypatch):
    dask = pytest.importorskip("dask")
    monkeypatch.setattr(neighbourhoods, "_VALUES_IN_A_CHUNK", 50 if statistics else 900)
    grid, options = rain(gaps=0.1), {"statistics": statistics, "stations": stations}
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        lazy = neighbourhood(grid.chunk(member=1, latitude=4), **options)
    xr.testing.assert_identical(lazy.compute(), neighbourhood(grid, **options))


def test_statistics_never_hold_the_larger_ensemble():
    grid = rain(150, 150, members=10, days=1, longitude=np.linspace(5, 15, 150))
    tracemalloc.start()
    neighbourhood(grid, 9, statistics="mean")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 81 * grid.forecast.nbytes / 10


def test_lagged_runs_of_several_quantities_take_a_neighbourhood():
    hours = pd.to_timedelta([12, 36, 60], "h")
    grid = rain(days=3).drop_vars("lead_time").rename(time="issue_time")
    grid = grid.expand_dims(lead_time=hours, axis=1).expand_dims(quantity=["a", "b"], axis=-1)
    found = neighbourhood(time_lagged(grid, 24), 3, stations=places((50, 8)))
    assert found.forecast.dims == ("issue_time", "lead_time", "station", "member", "quantity")
    assert {*found.member_group.values} == {"lag 0h", "lag 24h"}
    assert (found.forecast[2].sel(member="m1-24h@+1-1") == grid.forecast[1, 0, 4, 2, 1, 0]).all()


@pytest.mark.parametrize("by_statistics", [False, True])
def test_a_fit_at_stations_finds_a_planted_line_and_forecasts_the_grid(by_statistics, tmp_path):
    grid, rng = rain(12, 12, days=30), np.random.default_rng(5)
    stations = places(*rng.uniform([47, 5], [53, 16], (40, 2)))
    mean = grid.forecast.mean("member").rolling(latitude=5, longitude=5, center=True, min_periods=1)
    truth = (1 + 2 * mean.mean()).rename("observation")
    observed = spp.interpolate(truth.to_dataset(), stations, interpolation="nearest")
    observed["observation"] += 0.01 * rng.normal(size=(30, 40))
    statistics, name = ("mean", "mean_5x5") if by_statistics else (None, "mean")
    train = neighbourhood(grid, statistics=statistics, stations=stations)
    train.to_netcdf(tmp_path / "train.nc")
    train = spp.read(tmp_path / "train.nc", observations=observed)
    fit = spp.method("censored-emos", power=1, covariates=[name], scale_covariates=[]).fit(train)
    forecast = fit.predict(neighbourhood(grid.isel(time=-1), statistics=statistics))
    np.testing.assert_allclose(forecast.mean(), truth[-1], atol=0.005)


def test_the_uwme_grid_agrees_with_ndimage_and_with_interpolation(real_file):
    real_file("srftGrid.rda")
    grid = spp.datasets.load("uwme_grid")
    found, values = neighbourhood(grid, statistics="min"), grid.forecast.values[0]
    expected = ndimage.minimum_filter(values.min(axis=2), 5, mode="nearest")
    np.testing.assert_array_equal(found["min_5x5"][0], expected)
    stations = places((47.45, -122.31), (45.59, -122.6))
    direct = neighbourhood(grid, 3, stations=stations)
    later = spp.interpolate(neighbourhood(grid, 3), stations, interpolation="nearest")
    xr.testing.assert_equal(direct, later)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The grid of")
def test_neighbours_widen_the_uwme_ensemble_at_its_stations(real_file):
    """With `-s` it prints the figures of docs/methods/covariates.md."""
    real_file("srft.rda")
    grid, archive = (spp.datasets.load(name) for name in ("uwme_grid", "uwme_temperature"))
    observed, scores = archive.observation.sel(time=grid.time), []
    for size in 1, 3, 5, 9:
        data = neighbourhood(grid, size, stations=archive)
        crps = spp.method("raw").fit(data).predict(data).crps(observed)
        scores.append(float(crps.mean()))
        print(f"{size} x {size}: CRPS {scores[-1]:.3f} at {int(crps.count())} stations")
    assert scores[2] < scores[0]


def test_wrong_requests_are_refused(archive, monkeypatch):
    grid = rain()
    for own, options, error, message in [
        (grid, {"size": 4}, spp.OptionError, "must be odd"),
        (grid, {"size": 2.5}, spp.OptionError, "whole number"),
        (grid, {"edges": "wrap"}, spp.OptionError, "Unknown edges"),
        (grid, {"statistics": "quantile(90)"}, spp.OptionError, "between 0 and 1"),
        (grid, {"statistics": "quantile"}, spp.OptionError, "not 'quantile'"),
        (grid, {"statistics": "log(sd)"}, spp.OptionError, "can transform"),
        (grid, {"statistics": []}, spp.OptionError, "is empty"),
        (archive, {}, spp.DataError, "these are at stations"),
        (grid.mean("member").rename(forecast="forecast_mean"), {}, spp.DataError, "one member"),
        (grid.where(grid > 0, np.inf), {}, spp.DataError, "infinite"),
        (rain(longitude=[0, 90, 180, 270]), {}, spp.DataError, "some twice"),
    ]:
        with pytest.raises(error, match=message):
            neighbourhood(own, **options)
    monkeypatch.setenv("SPATIALPP_MEMORY", "1MB")
    with pytest.raises(spp.DataError, match="Ask only for statistics="):
        neighbourhood(rain(days=100))
