import bz2
import subprocess
import sys

import eccodes
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import LinearNDInterpolator, RegularGridInterpolator

import spatialpp as spp

DAY = np.datetime64("2020-01-01", "ns")
ERA5 = "grib/era5-levels-members.grib"


def places(latitude, longitude, **more):
    ids = [f"s{k:0{len(str(len(latitude)))}}" for k in range(len(latitude))]
    return pd.DataFrame({"station": ids, "latitude": latitude, "longitude": longitude, **more})


def regular(values, latitude, longitude):
    coords = {"lat": latitude, "lon": longitude, "time": DAY}
    return xr.DataArray(values, coords, ("lat", "lon"), name="t2m")


def at(grid, stations, **options):
    return spp.interpolate(grid, stations, **options).forecast.values.ravel()


def message(sample="regular_ll_sfc_grib2", value=0.0, **keys):
    """Encode one GRIB message, and return it with the latitudes and longitudes of ecCodes."""
    handle = eccodes.codes_grib_new_from_samples(sample)
    for name, setting in keys.items():
        eccodes.codes_set(handle, name, setting)
    eccodes.codes_set_values(handle, np.full(eccodes.codes_get_size(handle, "values"), value))
    where = [eccodes.codes_get_array(handle, name) for name in ("latitudes", "longitudes")]
    raw = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return raw, *where


def member(number, date=20200101):
    kind = {"typeOfProcessedData": 4 if number else 3, "productDefinitionTemplateNumber": 1}
    keys = {"number": number, "dataDate": date, "step": 24, "shortName": "2t"}
    return message(value=270.0 + number + date % 10 * 10, **kind, **keys)[0]


@settings(max_examples=15)
@given(st.sampled_from([0, -180, -35]), st.booleans(), st.booleans(), st.integers(0, 99))
def test_a_global_grid_agrees_with_scipy_across_its_seam(start, descending, turned, seed):
    random = np.random.default_rng(seed)
    north, east = np.array([-80.0, -50, 0, 10, 60]), start + np.arange(0, 360, 30.0)
    values = random.normal(size=(5, 12))
    oracle = RegularGridInterpolator((north, [*east, start + 360]), np.c_[values, values[:, 0]])
    latitude, longitude = random.uniform(-80, 60, 30), random.uniform(-180, 360, 30)
    longitude[0] = start - 1 if start >= 0 else 179
    grid = regular(values, north, east)[:: -1 if descending else 1]
    found = at(grid.T if turned else grid, places(latitude, longitude))
    expected = oracle((latitude, (longitude - start) % 360 + start))
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("interpolation", ["bilinear", "nearest"])
def test_stations_beyond_a_regional_grid_get_nan_and_a_warning(interpolation):
    grid = regular([[1.0, 2, 3], [1, 2, np.nan]], [50, 52], [358, 0, 2])
    stations = places([50, 50, 51, 53, 51], [-2, 2, 3, 0, 180])
    with pytest.warns(spp.SpatialppWarning, match="3 stations.*'s2', 's3', 's4'"):
        found = at(grid, stations, interpolation=interpolation)
    np.testing.assert_array_equal(found, [1, 3, np.nan, np.nan, np.nan])


def test_the_lapse_rate_recovers_a_planted_profile():
    terrain = np.array([[0.0, 400], [900, 1500]])
    grid = regular(288 - 0.0065 * terrain, [50, 51], [8, 9]).to_dataset()
    stations = places([50.2, 50.9], [8.7, 8.1], altitude=[2000, 10])
    with pytest.raises(spp.DataError, match="model's terrain"):
        at(grid, stations, lapse_rate=6.5)
    grid["orog"] = ("lat", "lon"), terrain
    for interpolation in ("bilinear", "nearest"):
        found = at(grid, stations, lapse_rate=6.5, interpolation=interpolation)
        np.testing.assert_allclose(found, [275, 287.935])
    with pytest.warns(spp.SpatialppWarning, match="altitude of 's1'"):
        at(grid, stations.assign(altitude=[5, np.nan]), lapse_rate=6.5)
    with pytest.raises(spp.OptionError, match="stations="):
        spp.read(grid, lapse_rate=6.5)


@pytest.mark.parametrize("name", ["lambert_grid", "reduced_gg", "regular_gg_sfc"])
def test_the_nearest_point_is_that_of_eccodes(name, real_file):
    path, random = real_file(f"grib/{name}.grib"), np.random.default_rng(1)
    box = [(50, 57), (-3, 9)] if name == "lambert_grid" else [(-88, 88), (-180, 180)]
    latitude, longitude = (random.uniform(*ends, 8) for ends in box)
    with path.open("rb") as file:
        handle = eccodes.codes_grib_new_from_file(file)
    expected = [
        eccodes.codes_grib_find_nearest(handle, north, east)[0].value
        for north, east in zip(latitude, longitude, strict=True)
    ]
    eccodes.codes_release(handle)
    found = at(path, places(latitude, longitude), interpolation="nearest")
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_a_plane_is_recovered_on_a_reduced_grid_which_covers_the_poles(real_file):
    grid = spp.read(real_file("grib/reduced_gg.grib"))
    grid["forecast"] = grid.forecast * 0 + 2 * grid.latitude + grid.longitude
    found = at(grid, places([51.3, -70.2, 90], [7.7, -100, 10]))
    np.testing.assert_allclose(found, [110.3, 119.6, 2 * grid.latitude.max() + 10])


def test_a_lambert_grid_is_bilinear_in_its_own_plane(real_file):
    grid = spp.read(real_file("grib/lambert_grid.grib"))
    cone = np.sin(np.radians(54))

    def projected(latitude, longitude):
        radius = 1e4 * np.tan(np.radians(45 - latitude / 2)) ** cone
        return radius * np.exp(1j * cone * np.radians((longitude - 3 + 180) % 360 - 180))

    def plane(*where):
        return projected(*where).real + 2 * projected(*where).imag

    grid["forecast"] = grid.forecast * 0 + plane(grid.latitude, grid.longitude)
    stations = places([50.01, 55.5, 53.2, 40, -54], [-1.3, 7.77, 359.99, 3, -177])
    with pytest.warns(spp.SpatialppWarning, match="'s3', 's4'"):
        found = at(grid, stations)
    expected = plane(stations.latitude.values, stations.longitude.values)
    np.testing.assert_allclose(found, [*expected[:3], np.nan, np.nan], atol=1e-3, rtol=0)


def test_an_unstructured_grid_agrees_with_scipys_triangles():
    random = np.random.default_rng(2)
    points, values = random.uniform(0, 100, (400, 2)), random.normal(size=400)
    coords = {"x": ("cell", points[:, 0]), "y": ("cell", points[:, 1]), "time": DAY}
    wanted = np.r_[random.uniform(20, 80, (30, 2)), [[130, 50]]]
    stations = pd.DataFrame({"station": range(10, 41), "x": wanted[:, 0], "y": wanted[:, 1]})
    with pytest.warns(spp.SpatialppWarning, match="1 station"):
        found = at(xr.DataArray(values, coords, "cell", name="t2m"), stations)
    np.testing.assert_allclose(found, LinearNDInterpolator(points, values)(wanted), atol=1e-10)


def test_a_mesh_in_radians_is_interpolated_across_the_date_line():
    north, east = np.random.default_rng(3).uniform(-1, 1, (2, 500))
    coords = {
        name: ("ncells", np.radians(angle), {"standard_name": role, "units": "radian"})
        for name, role, angle in [("clat", "latitude", north), ("clon", "longitude", 180 + east)]
    }
    grid = xr.DataArray(north + east, coords | {"time": DAY}, "ncells", name="t2m")
    np.testing.assert_allclose(at(grid, places([0.3, 0], [-179.9, 180])), [0.4, 0], atol=1e-4)


def test_a_rotated_pole_gives_the_positions_of_eccodes_and_half_a_pole_is_refused(tmp_path):
    pole = {"latitudeOfSouthernPoleInDegrees": -40, "longitudeOfSouthernPoleInDegrees": 10}
    raw, latitude, longitude = message("rotated_ll_sfc_grib2", **pole)
    axes = {"rlat": np.arange(60.0, -1, -2), "rlon": np.arange(0.0, 31, 2), "time": DAY}
    grid = xr.Dataset({"t2m": (("rlat", "rlon"), np.zeros((31, 16)))}, axes)
    mapping = {"grid_north_pole_latitude": 40, "grid_north_pole_longitude": -170}
    grid["pole"] = (), 0, {"grid_mapping_name": "rotated_latitude_longitude", **mapping}
    grid.to_netcdf(tmp_path / "a.nc")
    (tmp_path / "a.grib").write_bytes(raw)
    for name in ("a.nc", "a.grib"):
        found = spp.read(tmp_path / name)
        np.testing.assert_allclose(found.latitude.values.ravel(), latitude, atol=1e-4)
        turn = (found.longitude.values.ravel() - longitude + 180) % 360 - 180
        assert np.abs(turn[np.abs(latitude) < 89]).max() < 1e-3
    del grid.pole.attrs["grid_north_pole_longitude"]
    with pytest.raises(spp.DataError, match="too little to compute them"):
        spp.read(grid)


def test_control_and_perturbed_members_and_runs_are_joined_and_leave_no_index(tmp_path):
    terrain = message(value=500.0, shortName="orog")[0]
    (tmp_path / "run1").write_bytes(b"".join([*map(member, range(3)), terrain]))
    for number in range(3):
        (tmp_path / f"run2_{number}.bz2").write_bytes(bz2.compress(member(number, 20200102)))
    (tmp_path / "run1.5b7b6.idx").write_bytes(b"\x80\x04")
    grid = spp.read(tmp_path / "run*")
    assert len(list(tmp_path.iterdir())) == 5
    assert grid.forecast.dims == ("time", "latitude", "longitude", "member")
    assert grid.time[0] == np.datetime64("2020-01-02T12") and (grid.altitude == 500).all()
    values = grid.forecast.sel(member=["0", "1", "2"])[:, 3, 4]
    np.testing.assert_array_equal(values, [[280, 281, 282], [290, 291, 292]])
    observed = places([50], [8], time="2020-01-02 12:00", observation=281.5, altitude=1500)
    data = spp.read(tmp_path / "run1", observations=observed, lapse_rate=6.5)
    np.testing.assert_allclose(data.forecast.sortby("member")[0, 0], [273.5, 274.5, 275.5])
    assert data.observation.item() == 281.5


def test_variable_and_level_are_chosen_alike_in_grib_and_netcdf(real_file, tmp_path, monkeypatch):
    source = xr.load_dataset(real_file(ERA5), engine="cfgrib", indexpath="", decode_timedelta=True)
    source.to_netcdf(tmp_path / "a.nc")
    expected = source.t.sel(isobaricInhPa=500).transpose("time", ..., "number")
    monkeypatch.setattr("spatialpp.io.interpolation._VALUES_AT_ONCE", 50_000)
    for path in (real_file(ERA5), tmp_path / "a.nc"):
        with pytest.raises(spp.DataError, match="850.*500.*level="):
            spp.read(path, variable="t")
        np.testing.assert_array_equal(
            spp.read(path, variable="t", vertical_level=500).forecast, expected
        )
        data = spp.read(path, variable="t", vertical_level="500", stations=places([51], [-3]))
        np.testing.assert_allclose(data.forecast[:, 0], expected.sel(latitude=51, longitude=357))


def test_a_cut_off_file_and_different_grids_are_refused(tmp_path):
    (tmp_path / "cut.grib").write_bytes(member(1) + member(2)[:-30])
    with pytest.raises(spp.FileError, match="as GRIB"):
        spp.read(tmp_path / "cut.grib")
    first = regular(np.ones((2, 2)), [50, 51], [8, 9])
    with pytest.raises(spp.DataError, match="not on the grid of"):
        spp.read([first, first.assign_coords(lon=[9, 10])])


def test_inspect_describes_a_grid(real_file):
    text = repr(spp.inspect(real_file("grib/regular_gg_sfc.grib")))
    assert "96 x 192 points on latitude, longitude: regular_gg" in text


@pytest.mark.slow
def test_a_fit_at_the_uwme_stations_is_written_on_the_uwme_grid(srft, real_file, tmp_path):
    real_file("srftGrid.rda")
    grid = spp.datasets.load("uwme_grid")
    fit = spp.method("spatial-adaptive-emos").fit(spp.training_window(srft, "2004-01-27", days=20))
    fit.save(tmp_path / "model.nc")
    grid.to_netcdf(tmp_path / "grid.nc")
    command = "-m spatialpp predict model.nc grid.nc --fields 20 --seed 1 -o out.nc"
    subprocess.run([sys.executable, *command.split()], cwd=tmp_path, check=True)
    fields = xr.load_dataset(tmp_path / "out.nc", decode_timedelta=True).fields
    assert dict(fields.sizes) == {"sample": 20, "row": 89, "column": 92}
    np.testing.assert_allclose(fields, fit.predict(grid).sample(20, seed=1)[:, 0], rtol=1e-6)
    np.testing.assert_array_equal(fields.latitude, grid.latitude)
    assert spp.plot.fields(fields, 1)[0].collections[0].get_array().shape == (89, 92)


def test_the_uwme_grid_at_the_stations_gives_the_published_station_forecasts(srft, real_file):
    real_file("srftGrid.rda")
    grid = spp.datasets.load("uwme_grid")
    with pytest.warns(spp.SpatialppWarning, match="does not cover"):
        found = spp.interpolate(grid, srft)
    errors = abs(found.forecast - srft.forecast)
    assert errors.count() > 4000
    assert errors.median() < 0.001  # they are given to three decimals


def test_a_lapse_rate_moves_the_ensemble_mean_and_leaves_its_spread():
    space, flat = ("latitude", "longitude"), np.ones((2, 2))
    grid = xr.Dataset(
        {"forecast_mean": (space, 10 * flat), "forecast_sd": (space, 2 * flat)},
        {"latitude": [50.0, 51.0], "longitude": [7.0, 8.0], "altitude": (space, 100 * flat)},
    ).assign_coords(time=np.datetime64("2020-01-01", "ns"))
    data = spp.interpolate(grid, places([50.5], [7.5]).assign(altitude=1100), lapse_rate=6.5)
    np.testing.assert_allclose([data.forecast_mean.item(), data.forecast_sd.item()], [3.5, 2])
