"""Time-lagged ensembles against brute force, and for leaks."""

import itertools

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import spatialpp as spp
from spatialpp.ensembles.lagging import time_lagged

HOUR = np.timedelta64(1, "h").astype("timedelta64[ns]")
START = np.datetime64("2020-01-01", "ns")


def runs(issued=(0, 3, 6, 12, 15), leads=(0, 3, 6, 9, 12)):
    rng, dims = np.random.default_rng(1), ("issue_time", "lead_time", "station")
    shape = len(issued), len(leads), 2
    return xr.Dataset(
        {
            "forecast": ((*dims, "member"), rng.random((*shape, 2)), {"units": "mm"}),
            "observation": (dims, rng.random(shape)),
            "cape": (dims, rng.random(shape)),
        },
        {
            "issue_time": START + HOUR * np.array(issued),
            "lead_time": HOUR * np.array(leads),
            "station": ["A", "B"],
            "member": ["a", "b"],
        },
    )


@given(st.permutations([0, 3, 6, 9, 15, 18, 27]), st.sets(st.sampled_from([3, 6, 9]), min_size=1))
def test_each_member_is_the_earlier_runs_forecast_for_the_same_time(issued, lags):
    leads = [12, 0, 3, 9, 6]
    data = runs(issued, leads)
    found = time_lagged(data, lags, lead_time=leads)
    expected = np.full((7, 5, 2, 1 + len(lags), 2), np.nan)
    for (i, run), (j, lead), (k, lag) in itertools.product(
        enumerate(issued), enumerate(sorted(leads)), enumerate([0, *sorted(lags)])
    ):
        if run - lag in issued and lead + lag in leads:
            source = issued.index(run - lag), leads.index(lead + lag)
            expected[i, j, :, k] = data.forecast.values[source]
    np.testing.assert_array_equal(found.forecast, expected.reshape(7, 5, 2, -1))
    for name in "observation", "cape":
        np.testing.assert_array_equal(found[name], data[name].sortby("lead_time"))


@pytest.mark.parametrize("run", range(5))
def test_nothing_that_came_after_the_issue_time_reaches_a_run(run):
    data = runs()
    spoilt = data.assign(
        forecast=data.forecast.where(data.issue_time <= data.issue_time[run], 1e6),
        observation=data.observation + 1e6,
    )
    clean, other = (time_lagged(own, [3, 6]).forecast for own in (data, spoilt))
    xr.testing.assert_identical(clean[run], other[run])
    assert run == 4 or other[run + 1].max() == 1e6


def test_lags_are_groups_and_the_lead_times_are_those_that_all_reach():
    found = time_lagged(runs(), ["6h", 0, np.timedelta64(3, "h")])
    assert found.member.values.tolist() == ["a", "b", "a-3h", "b-3h", "a-6h", "b-6h"]
    assert found.member_group.values.tolist() == [f"lag {h}h" for h in (0, 0, 3, 3, 6, 6)]
    np.testing.assert_array_equal(found.lead_time / HOUR, [0, 3, 6])
    assert found.forecast.units == "mm"
    grouped = time_lagged(runs().assign_coords(member_group=("member", ["", "eps"])), 3)
    assert grouped.member_group.values.tolist() == ["", "eps, lag 0h", "", "eps, lag 3h"]


def test_one_lead_time_comes_back_by_valid_time():
    data = runs()
    found = time_lagged(data, "3h", lead_time="6h")
    assert found.forecast.dims == ("time", "station", "member")
    np.testing.assert_array_equal(found.time, data.issue_time + 6 * HOUR)
    np.testing.assert_array_equal(found.forecast[1, :, 2:], data.forecast[0, 3])


def test_a_deterministic_grid_stays_lazy():
    dask = pytest.importorskip("dask")
    grid = runs().isel(member=0, drop=True).rename(station="x").assign_coords(x=[0.0, 1])
    grid = grid.expand_dims(y=[0.0, 1, 2], axis=2)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        lazy = time_lagged(grid.chunk(issue_time=1), [3, 6])
    assert lazy.sizes["member"] == 3
    xr.testing.assert_identical(lazy.compute(), time_lagged(grid, [3, 6]))


def test_wrong_requests_are_refused():
    data = runs()
    for own, lags, lead, error, message in [
        (data, "-3h", None, spp.OptionError, "later run is not known"),
        (data, [], None, spp.OptionError, "at least one"),
        (data, 2, None, spp.DataError, "runs are 3 h, 6 h apart"),
        (data, 15, None, spp.DataError, "No lead time is reached"),
        (data, 3, 12, spp.DataError, "needs the lead time 15 h"),
        (data, 3, 5, spp.DataError, "does not choose"),
        (data.isel(lead_time=0), 3, None, spp.DataError, "have just one. Read them all"),
        (data.isel(issue_time=0), 3, None, spp.DataError, "just one run"),
        (data.drop_dims("member"), 3, None, spp.DataError, "needs members"),
        (time_lagged(data, 3), 3, None, spp.DataError, "already have"),
    ]:
        with pytest.raises(error, match=message):
            time_lagged(own, lags, lead_time=lead)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit is stale")
def test_yesterdays_run_at_knmi(real_file):
    """With `-s` it prints the figures of docs/methods/covariates.md."""
    real_file("kepsobs_data.rda")
    data = spp.datasets.load("knmi_temperature")
    lagged = time_lagged(data, "24h", lead_time=[6, 12, 18, 24])
    at_noon = lagged.sel(issue_time="2020-06-02", lead_time="12h").forecast
    before = data.sel(issue_time="2020-06-01", lead_time="36h").forecast
    assert before.notnull().all()
    np.testing.assert_array_equal(at_noon[:, 11:], before)
    latest = lagged.isel(member=slice(11))
    scores = {}
    for name, (size, own) in itertools.product(["raw", "emos+"], {11: latest, 22: lagged}.items()):
        train, test = own.isel(issue_time=slice(200)), own.isel(issue_time=slice(202, None))
        crps = spp.method(name).fit(train).predict(test).crps(test.observation)
        scores[name, size] = float(crps.mean())
        print(f"{name}, {size} members: CRPS {scores[name, size]:.3f} in {int(crps.count())} cases")
    assert scores["emos+", 22] < scores["raw", 22]
