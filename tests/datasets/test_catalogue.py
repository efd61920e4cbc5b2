import functools
import warnings

import numpy as np
import pandas as pd
import pytest
import rdata
import xarray as xr

import spatialpp as spp

# The file, the lead time in hours, and the units of each data set with one of each.
PLAIN = {
    "uwme_temperature": ("srft.rda", 48, "K"),
    "uwme_grid": ("srftGrid.rda", 48, "K"),
    "uwme_precipitation": ("prcpDJdata.rda", 48, "0.01 inch"),
    "germany_2016": ("germany_2016.nc", 72, "degC"),
    "magdeburg": ("Magdeburg.rda", 24, "degC"),
    "innsbruck_rain": ("RainIbk.rda", 192, "mm"),
    "axams_rain": ("RainAxams.rda", 30, "mm^(1/1.6)"),
}


@pytest.fixture
def raw(real_file):
    """Reads an original table without any of the package's code."""

    def table(name):
        with warnings.catch_warnings(action="ignore"):
            return rdata.read_rda(real_file(f"{name}.rda"))[name]

    return table


@functools.cache  # parsing R's files is slow, and no test changes the data
def load(name):
    with warnings.catch_warnings(action="error", category=UserWarning):
        return spp.datasets.load(name)


def at_rows(data, **labels):
    return data.sel({name: xr.DataArray(np.asarray(v), dims="row") for name, v in labels.items()})


def test_every_data_set_has_a_name():
    assert sorted(spp.datasets.names()) == sorted([*PLAIN, "uwme_airports", "knmi_temperature"])


@pytest.mark.parametrize("function", ["load", "groups", "outlines"])
def test_an_unknown_name_suggests_the_nearest(function):
    with pytest.raises(spp.OptionError, match="Did you mean 'germany_2016'"):
        getattr(spp.datasets, function)("germany2016")


def test_other_data_sets_have_no_groups_or_outlines():
    assert spp.datasets.groups("magdeburg") == {}
    with pytest.raises(spp.OptionError, match="only for 'germany_2016'"):
        spp.datasets.outlines("magdeburg")


@pytest.mark.parametrize("name", PLAIN)
def test_a_data_set_is_credited_and_survives_saving_and_reading(name, real_file, tmp_path):
    file, hours, units = PLAIN[name]
    real_file(file)
    data = load(name)
    assert data.lead_time == np.timedelta64(hours, "h")
    for variable in {"forecast", "forecast_mean", "forecast_sd", "observation"} & set(data):
        assert data[variable].units == units
    assert all(data.attrs[key] for key in ("title", "source", "terms", "comment"))
    data.to_netcdf(tmp_path / "data.nc")
    xr.testing.assert_equal(spp.read(tmp_path / "data.nc"), data)


def test_uwme_temperature_equals_the_csv_file(srft, real_file):
    real_file("srft.rda")
    data = load("uwme_temperature")
    xr.testing.assert_equal(data, srft)
    assert data.sizes == {"time": 52, "station": 1060, "member": 8}


def test_the_grid_folds_into_89_rows_of_92_points(raw):
    table, data = raw("srftGrid"), load("uwme_grid")
    np.testing.assert_array_equal(data.forecast.values.reshape(-1, 8), table[data.member.values])
    assert data.latitude.shape == (89, 92)
    assert (data.latitude.diff("row") > 0).all()
    assert (data.longitude.diff("column") > 0).all()


def test_a_fit_to_the_stations_predicts_on_the_grid(srft, real_file):
    real_file("srftGrid.rda")
    grid = load("uwme_grid")
    fit = spp.EMOS().fit(spp.training_window(srft, grid.time.values[0], days=20))
    assert fit.predict(grid).mean().count() == 89 * 92


def test_the_airports_have_three_quantities_and_62_complete_rows(raw):
    table, data = raw("ensBMAtest"), load("uwme_airports")
    assert data.sizes == {"time": 33, "station": 2, "member": 8, "quantity": 3}
    assert data.forecast.notnull().all(["member", "quantity"]).sum() == 62
    times = pd.to_datetime(table.vdate.astype(str), format="%Y%m%d%H")
    rows = at_rows(data, time=times, station=table.station.astype(str))
    for quantity, prefix, units in [
        ("temperature", "T2", "K"),
        ("wind_speed", "MAXWSP10", "m s-1"),
        ("precipitation", "PCP24", "cm"),
    ]:
        one = rows.sel(quantity=quantity)
        assert one.quantity_units == units
        np.testing.assert_array_equal(one.observation, table[f"{prefix}.obs"])
        members = [f"{prefix}.{member.lower()}" for member in data.member.values]
        np.testing.assert_array_equal(one.forecast, table[members])


def test_no_row_of_uwme_precipitation_is_merged(raw):
    table, data = raw("prcpDJdata"), load("uwme_precipitation")
    cases = data.stack(case=["time", "station"]).dropna("case", subset=["observation"])
    assert cases.sizes == {"case": 4043, "member": 9}
    day = cases.time.dt.strftime("%Y%m%d").astype(int)
    found = np.column_stack([day, cases.latitude, cases.observation, cases.forecast.T])
    columns = ["dates", "latitude", "observations", *data.member.values]
    assert sorted(found.tolist()) == sorted(table[columns].to_numpy(float).tolist())


def test_magdeburg_has_one_group_of_50_members_and_two_runs_beside_it(raw):
    table, data = raw("Magdeburg"), load("magdeburg").squeeze("station")
    assert data.time.dt.strftime("%Y%m%d").values.tolist() == table.date.tolist()
    np.testing.assert_array_equal(data.forecast, table[[f"forc.{k}" for k in range(1, 51)]])
    np.testing.assert_array_equal(data.observation, table.obs)
    np.testing.assert_array_equal(data.high_resolution, table["forc.HRES"])
    np.testing.assert_array_equal(data.control, table["forc.CTRL"])
    assert data.member_group.values.tolist() == ["ensemble"] * 50


def test_innsbruck_is_dated_by_its_row_names_and_trains_eight_days_back(raw):
    table, data = raw("RainIbk"), load("innsbruck_rain")
    assert data.sizes == {"time": 4971, "station": 1, "member": 11}
    assert data.time.dt.strftime("%Y-%m-%d").values.tolist() == table.index.tolist()
    np.testing.assert_array_equal(data.observation[:, 0], table.rain)
    np.testing.assert_array_equal(data.forecast[:, 0], table.drop(columns="rain"))
    assert spp.training_window(data, "2005-06-20").time[-1] == np.datetime64("2005-06-12")


def test_axams_has_867_july_days_and_keeps_its_predictors_untransformed(raw):
    table, data = raw("RainAxams"), load("axams_rain").squeeze("station")
    assert data.time.dt.month.values.tolist() == [7] * 867
    np.testing.assert_array_equal(data.time.dt.year, table.year)
    renamed = {"robs": "observation", "tppow_mean": "forecast_mean", "tppow_sprd": "forecast_sd"}
    for column in table.columns.drop(["station", "year", "day"]):
        np.testing.assert_array_equal(data[renamed.get(column, column)], table[column])


@pytest.mark.slow  # parsing the 77,000 rows of the R file takes seconds
def test_knmi_keeps_every_row_and_one_lead_time_can_be_fitted(raw):
    table, data = raw("kepsobs_data"), load("knmi_temperature")
    assert data.sizes == {"issue_time": 404, "lead_time": 48, "station": 4, "member": 11}
    assert data.time.dims == ("issue_time", "lead_time")
    rows = at_rows(
        data,
        issue_time=pd.to_datetime(table.init_time, unit="s"),
        lead_time=pd.to_timedelta(table.leadtime.astype(int), unit="h"),
        station=table.name,
    )
    np.testing.assert_array_equal(rows.time, pd.to_datetime(table.valid_time, unit="s"))
    np.testing.assert_array_equal(rows.forecast, table.filter(like="EM0"))
    np.testing.assert_array_equal(rows.observation, table["T"])
    np.testing.assert_array_equal(rows.latitude, table.lat)
    np.testing.assert_array_equal(rows.longitude, table.lon)
    assert data.forecast.units == data.observation.units == "degC"

    day_ahead = data.sel(lead_time="24h")
    fit = spp.EMOS().fit(spp.training_window(day_ahead, "2021-05-18", days=60))
    forecast = fit.predict(day_ahead.sel(issue_time="2021-05-17"))
    assert forecast.mean().time == np.datetime64("2021-05-18")
    assert forecast.mean().count() == 4
