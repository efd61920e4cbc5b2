import warnings

import numpy as np
import pandas as pd
import pytest
import rdata
import xarray as xr

import spatialpp as spp


def test_no_row_of_srft_is_lost(real_file):
    with pytest.warns(spp.SpatialppWarning, match="40 ids") as caught:
        data = spp.read(real_file("srft.csv"), lead_time="48h")
    table = pd.read_csv(real_file("srft.csv"))
    assert len(caught) == 1
    assert dict(data.sizes) == {"time": 52, "station": 1060, "member": 8}
    assert data.member.values.tolist() == list(table.columns[:8])
    assert "KSEA" in data.station
    assert data.altitude.min() > -999
    rows = data.assign(ukmo=data.forecast.sel(member="UKMO", drop=True)).drop_dims("member")
    rows = rows.to_dataframe().dropna(subset="observation")
    found = rows[["latitude", "longitude", "observation", "ukmo"]].to_numpy().tolist()
    assert sorted(found) == sorted(
        table[["latitude", "longitude", "observation", "UKMO"]].to_numpy().tolist()
    )


def frame_of(path):
    with warnings.catch_warnings(action="ignore"):
        return rdata.read_rda(path)[path.stem]


def test_srft_is_the_same_from_r_and_from_csv(real_file, srft):
    with pytest.warns(spp.SpatialppWarning, match="40 ids"):
        xr.testing.assert_identical(spp.read(real_file("srft.rda"), lead_time="48h"), srft)


def test_latitudes_alone_are_not_one_station(real_file):
    with pytest.raises(spp.DataError, match="'station': 'latitude'"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*will count as members")
        spp.read(real_file("prcpDJdata.rda"))


def test_magdeburg_announces_its_high_resolution_run(real_file):
    with pytest.warns(spp.SpatialppWarning, match="'forc.HRES' will count as one of 52"):
        data = spp.read(real_file("Magdeburg.rda"))
    table = frame_of(real_file("Magdeburg.rda"))
    assert (data.station.item(), data.station_name.item()) == ("10361", "Magdeburg")
    np.testing.assert_equal(data.forecast.values[:, 0], table.filter(like="forc.").to_numpy(float))
    np.testing.assert_equal(data.observation.values[:, 0], table["obs"].to_numpy(float))


def test_the_row_names_of_innsbruck_are_its_dates(real_file):
    data = spp.read(real_file("RainIbk.rda"), columns={"observation": "rain"}, lead_time="192h")
    table = frame_of(real_file("RainIbk.rda"))
    assert data.time.dt.strftime("%Y-%m-%d").values.tolist() == table.index.tolist()
    np.testing.assert_equal(data.forecast.values[:, 0], table.iloc[:, 1:].to_numpy(float))


@pytest.mark.slow  # parsing the 77,000 rows of the R file takes seconds
def test_knmi_has_48_lead_times(real_file):
    path = real_file("kepsobs_data.rda")
    data = spp.read(path, columns={"observation": "T", "member": "EM*"})
    assert dict(data.forecast.sizes) == {
        "issue_time": 404,
        "lead_time": 48,
        "station": 4,
        "member": 11,
    }
    case = data.sel(station="Schiphol").isel(issue_time=0, lead_time=0)
    assert case.time == np.datetime64(1549760400, "s")
    assert (case.observation, round(case.forecast.values[0], 4)) == (7.4, 7.4318)


def test_one_variable_of_the_airports_is_chosen(real_file):
    path = real_file("ensBMAtest.rda")
    with pytest.raises(spp.DataError, match="'T2', 'PCP24', 'MAXWSP10'"):
        spp.read(path)
    data = spp.read(path, variable="T2")
    assert (data.sizes["member"], data.lead_time) == (8, np.timedelta64(48, "h"))
    assert data.observation.sum() == pytest.approx(frame_of(path)["T2.obs"].sum())
