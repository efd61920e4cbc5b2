import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import spatialpp as spp


def series(times, lead="48h"):
    data = xr.Dataset({"observation": ("time", np.ones(len(times)))}, {"time": times})
    return data if lead is None else data.assign_coords(lead_time=pd.Timedelta(lead))


def days_of(window):
    return window.time.dt.day.values.tolist()


JANUARY = pd.date_range("2020-01-01", periods=20)


@pytest.mark.parametrize(
    ("lead", "last"), [("0h", 9), ("21h", 9), ("24h", 9), ("25h", 8), ("72h", 7)]
)
def test_window_ends_at_the_issue_time_and_before_the_target(lead, last):
    window = spp.training_window(series(JANUARY, lead), "2020-01-10", days=3)
    assert days_of(window) == [last - 2, last - 1, last]


def test_days_without_observations_do_not_count():
    data = series(JANUARY)
    data.observation[6] = np.nan
    assert days_of(spp.training_window(data, "2020-01-10", days=3)) == [5, 6, 8]


def test_only_the_same_hour_counts_by_default():
    data = series(pd.date_range("2020-01-01", periods=40, freq="12h"), "24h")
    same = spp.training_window(data, "2020-01-10T12:00", days=3)
    every = spp.training_window(data, "2020-01-10T12:00", days=3, same_hour=False)
    assert (days_of(same), set(same.time.dt.hour.values)) == ([7, 8, 9], {12})
    assert days_of(every) == [8, 9, 9]
    with pytest.raises(spp.DataError, match="several valid times.*T12:00"):
        spp.training_window(data, "2020-01-10", days=3)


def test_a_bare_date_means_the_hour_of_the_data():
    data = series(JANUARY + pd.Timedelta("21h"), "21h")
    assert days_of(spp.training_window(data, "2020-01-10", days=2)) == [8, 9]
    assert days_of(spp.training_window(data, "2020-01-21", days=2)) == [19, 20]


def test_a_target_with_an_offset_is_converted_to_utc():
    assert days_of(spp.training_window(series(JANUARY), "2020-01-09T19:00-05:00", days=1)) == [8]


def test_without_a_target_the_window_ends_at_the_latest_observation():
    assert days_of(spp.training_window(series(JANUARY), days=2)) == [19, 20]


def test_an_unknown_lead_time_counts_as_a_day_and_warns():
    with pytest.warns(spp.SpatialppWarning, match="24 h is assumed") as caught:
        assert days_of(spp.training_window(series(JANUARY, None), "2020-01-10", days=1)) == [9]
    assert caught[0].filename == __file__


def test_too_few_days_says_how_many_there_are():
    with pytest.raises(spp.DataError, match="25 are needed.* 8 days.*days=8"):
        spp.training_window(series(JANUARY), "2020-01-10")


@given(st.permutations(range(20)), st.integers(0, 120), st.integers(1, 5))
def test_window_is_the_latest_known_days_in_any_order_of_rows(order, hours, days):
    window = spp.training_window(series(JANUARY[list(order)], f"{hours}h"), JANUARY[15], days=days)
    known = [day for day in range(1, 16) if (16 - day) * 24 >= hours]
    assert days_of(window) == known[-days:]
