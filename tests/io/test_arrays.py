import gzip
import shutil
import sys
import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import spatialpp as spp

HOUR = np.timedelta64(3600 * 10**9, "ns")


def runs(days=3, stations=4, members=2, leads=(12, 36), seed=0):
    rng = np.random.default_rng(seed)
    issued = np.datetime64("2021-03-01", "ns") + 24 * HOUR * np.arange(days)
    forecast = rng.normal(280, 3, (days, len(leads), stations, members)).round(2)
    forecast[rng.random(forecast.shape) < 0.1] = np.nan
    data = xr.Dataset(
        {"forecast": (("issue_time", "lead_time", "station", "member"), forecast, {"units": "K"})},
        {
            "issue_time": issued,
            "lead_time": np.array(leads) * HOUR,
            "station": [f"{44 + 7 * k:05d}" for k in range(stations)],
            "member": [str(k) for k in range(members)],
            "latitude": ("station", 50 + np.arange(stations) / 4),
            "longitude": ("station", 8 - np.arange(stations) / 2),
            "altitude": ("station", 100.0 * np.arange(stations)),
        },
    )
    return data.assign_coords(time=data.issue_time + data.lead_time)


def numbered(data):
    return data.assign_coords(member=data.member.astype(int))


def cf(data):
    names = {"issue_time": "forecast_reference_time", "lead_time": "forecast_period"}
    data = numbered(data).rename(forecast="air_temperature", member="realization", **names)
    data = data.assign_coords(code=("station", data.station.values, {"cf_role": "timeseries_id"}))
    return data.drop_vars("station").rename_dims(station="site")


def improver(data):
    data = cf(data).rename(site="spot_index", code="wmo_id")
    data.wmo_id.attrs.clear()
    seconds = (data.forecast_period / np.timedelta64(1, "s")).values.astype("int32")
    return data.assign_coords(
        spot_index=np.arange(data.sizes["spot_index"]),
        forecast_period=("forecast_period", seconds, {"units": "seconds"}),
    )


def cfgrib(data):
    data = numbered(data).rename(time="valid_time")
    return data.rename(issue_time="time", lead_time="step", member="number", forecast="t2m")


def euppbench(data):
    facts = {name: f"station_{name}" for name in ("latitude", "longitude", "altitude")}
    data = cfgrib(data).drop_vars("valid_time").rename(station="station_id", **facts)
    data = data.assign_coords(model_latitude=data.station_latitude + 0.1)
    return data.expand_dims(surface=[0.0]).transpose("station_id", "number", ...)


DIALECTS = [lambda data: data, cf, improver, cfgrib, euppbench]


def assert_same(found, expected):
    for name in expected.variables:
        assert found[name].dims == expected[name].dims
        np.testing.assert_array_equal(found[name].values, expected[name].values, err_msg=name)


def saved(data, folder, kind):
    if kind == "object":
        return data
    path = folder / f"data.{kind}"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if kind.startswith("zarr"):
            data.to_zarr(folder / "data.zarr", mode="w")
        else:
            data.to_netcdf(path, engine="scipy" if kind == "cdf" else "netcdf4")
    if kind == "zarr.zip":
        shutil.make_archive(folder / "data.zarr", "zip", folder / "data.zarr")
    if kind == "nc.gz":
        path.write_bytes(gzip.compress(path.read_bytes()))
    return path


@given(
    dialect=st.sampled_from(DIALECTS),
    kind=st.sampled_from(["object", "nc", "cdf", "nc.gz", "zarr", "zarr.zip"]),
    shape=st.tuples(st.integers(1, 3), st.integers(1, 4), st.integers(1, 3)),
    seed=st.integers(0, 99),
)
def test_every_dialect_reads_back_equal(tmp_path_factory, dialect, kind, shape, seed):
    data = runs(*shape, seed=seed)
    found = spp.read(saved(dialect(data), tmp_path_factory.mktemp("dialect"), kind))
    assert_same(found, data)
    assert found.forecast.attrs["units"] == "K"


@pytest.mark.parametrize("dialect", DIALECTS)
def test_one_lead_time_comes_by_valid_time(dialect):
    found = spp.read(dialect(runs()), lead_time="36h")
    assert found.time.values[0] == np.datetime64("2021-03-02T12")
    assert found.lead_time == 36 * HOUR
    np.testing.assert_array_equal(found.forecast, runs().forecast[:, 1])


def test_a_lead_time_that_is_not_there_is_named_with_those_that_are():
    with pytest.raises(spp.DataError, match="12 h, 36 h, not 24 h"):
        spp.read(cfgrib(runs()), lead_time="24h")
    with pytest.raises(spp.DataError, match="not 24 h"):
        spp.read(cfgrib(runs()), lead_time=["12h", "24h"])


def test_a_file_for_each_run_and_lead_time_reads_as_one_archive(tmp_path):
    data = improver(runs())
    for run, lead in np.ndindex(3, 2):
        part = data.isel(forecast_reference_time=run, forecast_period=lead)
        part.to_netcdf(tmp_path / f"spot_{lead}_{run}.nc")
    assert_same(spp.read(tmp_path / "spot_*.nc"), runs())
    assert spp.read(tmp_path / "spot_*.nc", lead_time=12).sizes["time"] == 3


def test_a_time_that_could_be_either_is_asked_about():
    data = runs().drop_vars("time").rename(issue_time="time", lead_time="lead")
    with pytest.raises(spp.DataError, match="issue time or the valid time"):
        spp.read(data)
    assert_same(spp.read(data, columns={"issue_time": "time"}), runs())


def test_several_variables_need_a_choice():
    data = cfgrib(runs())
    data["d2m"] = data.t2m - 2
    with pytest.raises(spp.DataError, match="'t2m', 'd2m'.*variable="):
        spp.read(data)
    np.testing.assert_array_equal(spp.read(data, variable="D2M").forecast, runs().forecast - 2)


def test_every_name_can_be_overridden():
    names = {"issue_time": "Lauf", "lead_time": "Vorlauf", "station": "Ort", "member": "Glied"}
    names |= {"forecast": "Wert", "latitude": "Breite", "longitude": "Laenge", "altitude": "Hoehe"}
    assert_same(spp.read(runs().drop_vars("time").rename(names), columns=names), runs())
    with pytest.raises(spp.DataError, match="no column 'Hohe'.*'Hoehe'"):
        spp.read(runs().drop_vars("time").rename(names), columns=names | {"altitude": "Hohe"})


def test_an_unknown_dimension_is_not_taken_for_members():
    with pytest.raises(spp.DataError, match="also vary along 'level'"):
        spp.read(cfgrib(runs()).expand_dims(level=[850, 500]))


def test_a_data_array_is_read_and_left_unchanged():
    array = cfgrib(runs()).t2m.fillna(-9999)
    before = array.copy(deep=True)
    assert_same(spp.read(array), runs())
    xr.testing.assert_identical(array, before)


def test_lazy_data_stay_lazy_and_give_the_same_values(archive, tmp_path):
    chunked = spp.read(archive.chunk(member=1))
    assert chunked.forecast.chunks is not None
    xr.testing.assert_equal(chunked.compute(), archive)
    archive.to_netcdf(tmp_path / "archive.nc")
    with xr.open_dataset(tmp_path / "archive.nc") as opened:
        lazy = spp.read(opened)
        assert not lazy.forecast.variable._in_memory
        xr.testing.assert_equal(
            lazy.isel(time=[3, 1], member=2), archive.isel(time=[3, 1], member=2)
        )


def test_an_infinite_value_is_located(archive):
    archive.forecast[2, 5, 1] = np.inf
    with pytest.raises(spp.DataError, match=f"inf at station '{archive.station.values[5]}'"):
        spp.read(archive)


def test_positions_whose_attributes_are_swapped_are_refused():
    data = runs()
    data.latitude.attrs["units"] = "degrees_east"
    with pytest.raises(spp.DataError, match="swapped"):
        spp.read(data)


def test_zarr_without_its_extra_says_what_to_install(tmp_path, monkeypatch):
    path = saved(runs(), tmp_path, "zarr")
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(spp.MissingExtraError, match="pip install zarr"):
        spp.read(path)


@pytest.mark.parametrize("kind", ["nc", "cdf", "nc.gz", "zarr.zip"])
@pytest.mark.parametrize("share", [0.001, 0.3, 0.9])
def test_a_file_that_is_cut_short_is_refused(tmp_path, kind, share):
    path = saved(runs(stations=40), tmp_path, kind)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(spp.SpatialppError):
        spp.read(path)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_zarr_store_with_labels_of_any_length_is_read(build, tmp_path):
    data = build(np.ones((2, 2, 2)), np.zeros((2, 2)), station=np.array(["a", "bcd"], object))
    data.assign_coords(region=("station", np.array(["N", "South"], object))).to_zarr(
        tmp_path / "a.zarr"
    )
    assert spp.read(tmp_path / "a.zarr").region.values.tolist() == ["N", "South"]
