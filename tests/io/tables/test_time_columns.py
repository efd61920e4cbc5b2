import numpy as np
import pytest
import xarray as xr

import spatialpp as spp
from spatialpp.io.request import Request


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("time,step", "2020-01-01,36"),
        ("time,valid_time", "2020-01-01,2020-01-02T12:00"),
        ("forecast_reference_time,time", "2020-01-01,2020-01-02T12:00"),
        ("time,lead_time", "2020-01-02T12:00,36"),
        ("date,hour,lead", "2020-01-02,12,36h"),
        ("date,time,lead", "2020-01-02,12:00,1.5d"),
        ("valid_date,valid_time,lead_time (days)", "2020-01-02,12:00,1.5"),
        ("init_time,forecast_period [s]", "2020-01-01,129600"),
        ("init_date,init_time,lead", "20200101,0000,T+36"),
        ("date,cycle,fhour", "20200101,00,036"),
        ("year,month,day,hour,lead", "2020,01,02,12,PT36H"),
        ("date,timestamp,lead", "2020-01-02,2020-01-02T12:00Z,36"),
        ("fcst_dttm,lead_time,valid_dttm,fcst_cycle", "1577836800,36,1577966400,00"),
        ("forecast_reference_time,time,forecast_period", "2020010100,2020010212,129600"),
        ("time,lead", "2020-01-02 13:00 UTC+1,36"),
        ("date,time,lead", "02.01.2020,07:00 GMT-05:00,36"),
    ],
)
def test_valid_time_is_told_from_issue_time(read, header, cells):
    data = read(f"{header},fc,obs\n{cells},1,2\n")
    assert data.time.values == [np.datetime64("2020-01-02T12")]
    assert data.lead_time == np.timedelta64(36, "h")


def test_seconds_that_look_like_a_date_of_the_1700s_are_seconds(read):
    assert read("time,fc\n1701011100,1\n").time.values == [np.datetime64(1701011100, "s")]


def test_days_since_an_origin_are_read_on_request(read):
    data = read("date,fc\n18262,1\n", date_format="days since 1970-01-01")
    assert data.time.values == [np.datetime64("2020-01-01")]


def test_the_caller_can_name_the_parts_of_a_time(read):
    data = read("J,M,T,h,fc\n2020,1,2,6,1\n", columns={"time": ["J", "M", "T", "h"]})
    assert data.time.values == [np.datetime64("2020-01-02T06")]


RUNS = "init_time,lead,fc,obs\n20200101,24,1,5\n20200101,48,2,6\n20200102,24,3,6\n20200102,72,4,7\n"


def test_several_lead_times_lie_by_run(read):
    data = read(RUNS)
    assert data.forecast.dims == ("issue_time", "lead_time", "station", "member")
    np.testing.assert_equal(data.forecast.values[..., 0, 0], [[1, 2, np.nan], [3, np.nan, 4]])
    assert data.time.dt.day.values.tolist() == [[2, 3, 4], [3, 4, 5]]


def test_lead_times_are_chosen_by_name(read):
    assert read(RUNS, lead_time="24h").forecast.values.ravel().tolist() == [1, 3]
    assert read(RUNS, lead_time=["24h", "3d"]).sizes["lead_time"] == 2
    with pytest.raises(spp.DataError, match="24 h, 48 h, 72 h, not 6 h"):
        read(RUNS, lead_time="6h")


def test_a_date_that_may_be_the_issue_time_does_not_pass_unnoticed(read):
    text = RUNS.replace("init_time", "date")
    with pytest.raises(spp.DataError, match="seems to hold the issue time"):
        read(text)
    with pytest.warns(spp.SpatialppWarning, match="could be the issue time"):
        read("date,lead,fc\n20200103,24,1\n20200103,48,2\n")
    xr.testing.assert_identical(read(text, columns={"issue_time": "date"}), read(RUNS))
    assert read("date,lead,fc,obs\n20200103,24,1,5\n20200103,48,2,5\n").sizes["lead_time"] == 2


def test_observations_keep_their_own_times(saved, parts_of):
    text = "time,step,number,t2m\n20200101,24,0,5\n20200101,48,0,6\n20200102,24,0,6\n"
    request = Request(holds="observations", lead_times=(np.timedelta64(24, "h"),))
    (part,) = parts_of(saved(text), request)
    assert part.data.observation.values.ravel().tolist() == [5, 6]
    assert part.data.time.dt.day.values.tolist() == [2, 3]
    assert "lead_time" not in part.data.coords
