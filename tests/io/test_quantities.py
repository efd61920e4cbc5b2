import numpy as np
import pandas as pd
import pytest
import xarray as xr

import spatialpp as spp

NAMES = ["wind", "t2m"]


@pytest.fixture
def both():
    values = np.random.default_rng(3).gamma(5, size=(4, 3, 3, 2)).round(3) + np.array([0, 270])
    return xr.Dataset(
        {
            "forecast": (("time", "station", "member", "quantity"), values[:, :, :2]),
            "observation": (("time", "station", "quantity"), values[:, :, 2]),
        },
        {
            "time": pd.date_range("2020-01-01", periods=4),
            "station": ["A", "B", "C"],
            "member": ["m1", "m2"],
            "quantity": NAMES,
            "quantity_units": ("quantity", ["m s-1", "K"]),
            "latitude": ("station", [50.0, 51.0, 52.0]),
            "longitude": ("station", [7.0, 8.0, 9.0]),
            "lead_time": np.timedelta64(24, "h"),
        },
    )


def by_name(data, role):
    values = data[role].drop_vars("quantity_units").to_dataset("quantity")
    for name, units in zip(NAMES, data.quantity_units.values, strict=True):
        values[name].attrs["units"] = units
    return values


def rows_of(data):
    return data.to_dataframe().reset_index()


def test_a_file_with_the_dimension_is_read_whole_and_a_name_selects(both, tmp_path):
    both.to_netcdf(path := tmp_path / "both.nc")
    xr.testing.assert_equal(spp.read(path), both)
    xr.testing.assert_equal(spp.read(path, variable=NAMES[::-1]), both.sel(quantity=NAMES[::-1]))
    for variable in ("t2m", ["t2m"]):
        one = spp.read(path, variable=variable)
        assert "quantity" not in one.coords and one.forecast.units == "K"


def test_lazy_quantities_stay_lazy(both, tmp_path):
    both.to_netcdf(path := tmp_path / "both.nc")
    with xr.open_dataset(path) as opened:
        for data in (spp.read(path, lazy=True), spp.read(opened)):
            assert data.forecast.chunks
            xr.testing.assert_equal(data.compute(), both)


def test_variables_may_share_a_source_or_have_one_each(both):
    forecasts, observed = by_name(both, "forecast"), by_name(both, "observation")
    xr.testing.assert_equal(spp.read(forecasts, observations=observed, variable=NAMES), both)
    for convert in (lambda values: values, lambda v: v.to_series().reset_index()):
        apart = spp.read(
            [forecasts.t2m, forecasts.wind],
            observations=(convert(observed[name]) for name in NAMES),
            variable=NAMES,
        )
        xr.testing.assert_equal(apart, both)


def test_a_long_table_gives_its_quantities_with_nan_for_what_one_lacks(both):
    rows = rows_of(both)
    xr.testing.assert_equal(spp.read(rows, variable=NAMES), both)
    lacking = (rows.quantity == "wind") & ((rows.station == "A") | (rows.time == "2020-01-02"))
    data = spp.read(rows[~lacking], variable=NAMES).sortby("station")
    gone = (both.quantity == "wind") & ((both.station == "A") | (both.time.dt.day == 2))
    xr.testing.assert_equal(data, both.where(~gone))


def test_quantities_with_different_lead_times_are_laid_out_by_run(both):
    later = rows_of(both.assign_coords(lead_time=np.timedelta64(48, "h")))
    rows = pd.concat([rows_of(both), later[later.quantity == "t2m"]])
    data = spp.read(rows, variable=NAMES)
    assert data.forecast.dims == ("issue_time", "lead_time", "station", "member", "quantity")
    assert data.observation.count(["issue_time", "station"]).values.tolist() == [[12, 12], [0, 12]]
    xr.testing.assert_equal(spp.read(data), data)


def test_units_are_converted_by_quantity(both):
    data = spp.read(both, units={"t2m": "degC", "wind": "km/h"})
    assert data.quantity_units.values.tolist() == ["km h-1", "degC"]
    np.testing.assert_allclose(data.forecast, both.forecast * [3.6, 1] - [0, 273.15])


def test_only_the_named_quantity_gets_the_lapse_rate():
    coords = {"time": pd.date_range("2020-01-01", periods=1), "latitude": [50.0, 51.0]}
    flat = xr.DataArray(np.ones((1, 2, 2)), coords | {"longitude": [7.0, 8.0]})
    grid = xr.Dataset({"wind": 5 * flat, "t2m": 280 * flat})
    grid = grid.assign_coords(altitude=0 * flat.isel(time=0, drop=True))
    assert spp.read(grid, variable=NAMES).forecast.sizes["quantity"] == 2
    peak = pd.DataFrame({"station": ["A"], "lat": 50.5, "lon": 7.5, "altitude": 1000})
    data = spp.read(grid, stations=peak, variable=NAMES, lapse_rate={"t2m": 6.5})
    np.testing.assert_allclose(data.forecast.squeeze(), [5, 273.5])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variable": ["wind", "t3m"]}, "but not 't3m'"),
        ({"variable": ["wind", "Wind"]}, "twice"),
        ({"variable": []}, "a list of names"),
        ({"units": "degC"}, "quantity 'wind'.*cannot be converted"),
        ({"units": {"tm2": "K"}}, "tm2"),
        ({"lapse_rate": 6.5}, "Say which it is for"),
    ],
)
def test_options_that_do_not_suit_the_quantities_are_refused(both, options, message):
    with pytest.raises(spp.SpatialppError, match=message):
        spp.read(both, **options)


def test_one_variable_never_stands_in_for_another(both):
    nameless = both.sel(quantity="wind", drop=True)
    with pytest.raises(spp.DataError, match="A quantity is missing: the forecast is the same"):
        spp.read(nameless, variable=NAMES)
    forecasts = by_name(both, "forecast")
    with pytest.raises(spp.DataError, match="no variable 't2m'"):
        spp.read(forecasts, observations=by_name(both, "observation").wind, variable=NAMES)
    with pytest.raises(spp.DataError, match="from 'rain'"):
        spp.read([forecasts, forecasts.wind.rename("rain")], variable=NAMES)


def test_the_meps_file_is_read_as_it_stands(real_file):
    path = real_file("meps_wind_temperature.nc")
    data, stored = spp.read(path), xr.load_dataset(path)
    xr.testing.assert_equal(data.drop_vars("quantity_units"), stored.drop_vars("quantity_units"))
    assert data.quantity_units.values.tolist() == ["m s-1", "K"]


def test_two_variables_of_a_grib_file_become_quantities(real_file):
    path = real_file("grib/era5-levels-members.grib")
    data = spp.read(path, variable=["t", "z"], vertical_level=850)
    assert data.quantity_units.values.tolist() == ["K", "m**2 s**-2"]
    np.testing.assert_array_equal(
        data.forecast[..., 1], spp.read(path, variable="z", vertical_level=850).forecast
    )
