import numpy as np
import pandas as pd
import pytest
import xarray as xr

import spatialpp as spp
from spatialpp.io.request import Request


def test_long_table_gives_the_same_forecasts(read):
    rows = ["time,station,member,member_group,forecast,observation"]
    rows += ["20200113,A,m1,g,1,5", "20200113,A,m2,g,2,5", "20200114,A,m2,g,4,6"]
    data = read("\n".join(rows))
    np.testing.assert_equal(data.forecast.values[:, 0], [[1, 2], [np.nan, 4]])
    assert data.observation.values[:, 0].tolist() == [5, 6]
    assert data.member_group.values.tolist() == ["g", "g"]


def test_the_caller_can_name_columns(read):
    text = "Tag,a,b,wind,T2m\n2020-01-01,1,2,9,3\n"
    data = read(text, columns={"time": "Tag", "observation": "t2m", "member": ["a", "b"]})
    assert data.forecast.values.tolist() == [[[1, 2]]]
    assert (data.observation.item(), data.wind.item()) == (3, 9)


def test_mean_and_spread_stand_in_for_members(read):
    data = read("date,ens_mean,ens_sd,obs (K)\n2020-01-01,271,2,273\n")
    assert (data.forecast_mean.item(), data.forecast_sd.item()) == (271, 2)
    assert data.observation.units == "K"


def test_other_numbers_do_not_become_members_unnoticed(read):
    with pytest.warns(spp.SpatialppWarning, match="'wind' .* covariates"):
        assert read("date,m1,m2,wind,obs\n20200101,1,2,3,4\n").sizes["member"] == 2
    days = pd.date_range("2020-01-01", periods=40)
    rows = [f"{day:%F},{270 + k % 7},{271 + k % 7},{k},270" for k, day in enumerate(days)]
    with pytest.raises(spp.DataError, match="'cloud' is unlike"):
        read("\n".join(["date,GFS,ETA,cloud,obs", *rows]))


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("fc,m1,m2", "'m1', 'm2' kept as covariates"),
        ("ecmwf,gfs,mean", "'ecmwf', 'gfs' kept as covariates"),
        ("t2m,dew,wind", "'t2m', 'dew', 'wind' will count as members"),
    ],
)
def test_a_doubtful_guess_is_announced(read, header, message):
    values = np.random.default_rng(0).normal(5, 3, (40, 3))
    table = pd.DataFrame(values, pd.date_range("2020-01-01", periods=40), header.split(","))
    with pytest.warns(spp.SpatialppWarning, match=message):
        read(table.to_csv(index_label="date"))


def test_plain_names_are_not_taken_for_more_than_they_are(read):
    data = read("id,date,name,forecast (ECMWF),spread\n1,20200101,A,5,2\n2,20200102,A,6,2\n")
    assert data.station.values.tolist() == ["A"]
    assert data.forecast_mean.values.ravel().tolist() == [5, 6]
    assert "units" not in data.forecast_mean.attrs


def test_members_may_be_given_as_a_pattern(read):
    data = read("date,ENS_a,ENS_b,wind\n20200101,1,2,9\n", columns={"member": "ens*"})
    assert data.member.values.tolist() == ["ENS_a", "ENS_b"]


def test_each_column_is_accounted_for(saved, parts_of):
    text = "index,date,year,flag,note,blank,m1,m2,t2m_obs,t2m_mean\n7,20200101,2020,1,ok,,1,2,3,1.5"
    (part,) = parts_of(saved(text), Request())
    assert list(part.meanings.values()) == [
        *("left out: row names", "valid time", "covariate", "covariate", "text", "left out: empty"),
        *("member", "member", "observation", "ensemble mean"),
    ]


@pytest.mark.parametrize("header", ["t500,t850", "lag1,lag2", "p10,p90", "x1,x2", "10361,10382"])
def test_numbered_covariates_are_not_members_unnoticed(read, header):
    with pytest.warns(spp.SpatialppWarning, match="will count as members"):
        read(f"date,{header}\n20200101,1,2\n")


def test_a_close_covariate_among_named_members_is_announced():
    rng = np.random.default_rng(0)
    values = rng.normal(0, 8, (200, 1)) + rng.normal(0, 1, (200, 5))
    frame = pd.DataFrame(values, pd.date_range("2020", periods=200), list("ABDEF"))
    with pytest.warns(spp.SpatialppWarning, match="If they are stations"):
        spp.read(frame)
    frame["station"] = "Summit"
    assert spp.read(frame).sizes["member"] == 5
    with pytest.warns(spp.SpatialppWarning, match="will count as members"):
        spp.read(frame.assign(G=frame.A - 3))


def test_a_melted_table_has_its_observations_among_the_members(read):
    text = "date,variable,value\n20200101,obs,3\n20200101,m2,2\n20200101,m1,1\n"
    with pytest.raises(spp.DataError, match="columns={'member': 'variable'}"):
        read(text)
    data = read(text, columns={"member": "variable"})
    xr.testing.assert_identical(data, read("date,m1,m2,obs\n20200101,1,2,3\n"))


def test_a_parameter_column_selects_rows_and_their_units(read):
    text = "SID,validdate,parameter,units,meps_mbr000,meps_mbr001_lag1h\n"
    text += "1001,1577836800,T2m,K,270,271\n1001,1577836800,S10m,m/s,3,4\n"
    with pytest.raises(spp.DataError, match="'T2m', 'S10m'.*variable="):
        read(text)
    data = read(text, variable="s10m")
    assert (data.forecast.values.ravel().tolist(), data.forecast.units) == ([3, 4], "m s-1")


@pytest.mark.parametrize(
    "header", ["t_1,t_2,t_obs,ff_1,ff_2,ff_obs", "m1_t,m2_t,obs_t,m1_ff,m2_ff,obs_ff"]
)
def test_one_of_several_variables_is_chosen_from_a_wide_table(read, header):
    text = f"date,{header}\n20200101,1,2,3,4,5,6\n"
    with pytest.raises(spp.DataError, match="'t', 'ff'.*variable="):
        read(text)
    data = read(text, variable="ff")
    assert (data.forecast.values.ravel().tolist(), data.observation.item()) == ([4, 5], 6)


@pytest.mark.parametrize(
    "text",
    [
        "number,time,step,station_id,surface,valid_time,model_altitude,t2m\n"
        "0,2020-01-01,1 days,A,0.0,2020-01-02,88,1\n1,2020-01-01,1 days,A,0.0,2020-01-02,88,2\n",
        "realization,spot_index,wmo_id,altitude,height,time,forecast_reference_time,air_temperature"
        "\n0,0,A,10,1.5,2020-01-02,2020-01-01,1\n1,0,A,10,1.5,2020-01-02,2020-01-01,2\n",
    ],
)
def test_exports_of_euppbench_and_improver_are_understood(read, text):
    data = read(text)
    assert data.forecast.sel(time="2020-01-02", station="A").values.tolist() == [1, 2]
    assert data.lead_time == np.timedelta64(24, "h")


def test_the_lone_value_of_observations_is_the_observation(saved, parts_of):
    paths = saved("STATIONS_ID;MESS_DATUM;QN_9;TT_TU;RF_TU;eor\n 44;2020010112; 3; 1.5; 80;eor\n")
    with pytest.raises(spp.DataError, match="'TT_TU', 'RF_TU'.*variable="):
        parts_of(paths, Request(holds="observations"))
    assert spp.read(paths, variable="TT_TU").observation.item() == 1.5
    (part,) = parts_of(saved("date,t2m\n20200101,4\n"), Request(holds="observations"))
    assert part.data.observation.item() == 4


def test_a_list_of_stations_is_recognised(saved, parts_of):
    (part,) = parts_of(saved("id,name,lat,lon\n044,A,50,7\n045,B,51,8\n"), Request())
    assert dict(part.data.sizes) == {"station": 2}
    assert part.data.latitude.sel(station="045") == 51
    with pytest.warns(spp.SpatialppWarning, match="2 rows .* the last was kept"):
        (part,) = parts_of(saved("id,lat,lon\nA,50,7\nA,51,7\n"), Request(holds="stations"))
    assert part.data.latitude.item() == 51
