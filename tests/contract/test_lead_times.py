import numpy as np
import pytest
import xarray as xr

import spatialpp as spp
from spatialpp.contract.packing import layer, stack
from spatialpp.data import layout

HOUR = np.timedelta64(1, "h").astype("timedelta64[ns]")
RUN = "2011-01-08"


@pytest.fixture(scope="module")
def singles():
    """Archives for three lead times with their own weather. The last lacks a station."""
    first = spp.datasets.simulate(stations=25, members=4, days=32, seed=1)
    parts = {}
    for hours in (21, 33, 45):
        rng = np.random.default_rng(hours)
        part = first.assign(
            observation=first.observation + rng.normal(hours / 10, 1, first.observation.shape)
        )
        parts[hours] = part.assign_coords(
            time=first.time + (hours - 21) * HOUR, lead_time=hours * HOUR
        )
    parts[45].observation[:, 3] = np.nan
    return parts


@pytest.fixture(scope="module")
def runs(singles):
    return layout.join_lead_times(list(singles.values()))


@pytest.fixture(scope="module")
def fit(runs):
    return spp.SpatialEMOS().fit(spp.training_window(runs, RUN, days=20))


def test_each_lead_time_trains_only_on_what_was_known_when_the_run_was_issued(runs):
    window = spp.training_window(runs, RUN, days=20)
    used = window.time.where(window.observation.notnull().any("station"))
    assert used.count("issue_time").values.tolist() == [20, 20, 20]
    hours_before = ((np.datetime64(RUN) - used) / HOUR).min("issue_time")
    assert hours_before.values.tolist() == [3, 15, 3]


@pytest.mark.parametrize(
    "name", ["spatial-adaptive-emos", "spatial-bma", "schaake-local-emos", "climatology", "raw"]
)
def test_each_lead_time_is_fitted_saved_and_forecast_as_if_alone(runs, singles, name, tmp_path):
    method = spp.method(name)
    method.fit(spp.training_window(runs, RUN, days=20)).save(tmp_path / "model.nc")
    fit = spp.load(tmp_path / "model.nc")
    assert fit.lead_times == tuple(hours * HOUR for hours in singles)
    run = runs.sel(issue_time=RUN).drop_isel(station=3)
    quantiles = fit.predict(run).quantile([0.1, 0.7])
    assert quantiles.dims == ("quantile", "lead_time", "station")
    for hours, data in singles.items():
        time = np.datetime64(RUN) + hours * HOUR
        today = data.sel(time=time).drop_isel(station=3)
        alone = method.fit(spp.training_window(data, time, days=20)).predict(today)
        np.testing.assert_array_equal(
            quantiles.sel(lead_time=hours * HOUR), alone.quantile([0.1, 0.7])
        )
        fields = fit.predict(today).sample(9, seed=1)
        xr.testing.assert_equal(fit.sel(lead_time=hours).predict(today).sample(9, seed=1), fields)
        if not name.startswith(("schaake", "spatial-adaptive")):  # whose leads share a dependence
            np.testing.assert_array_equal(fields, alone.sample(9, seed=1))


def test_fields_of_a_run_have_each_lead_times_margins(fit, runs):
    forecast = fit.predict(runs.sel(issue_time=RUN))
    fields = forecast.sample(20_000, seed=1)
    assert fields.dims == ("sample", "lead_time", "station")
    z = (fields - forecast.mean()) / forecast.std()
    assert abs(z.mean("sample")).max() < 0.03
    assert abs(z.std("sample") - 1).max() < 0.03


def test_raw_fields_follow_one_member_through_the_run(runs):
    run = runs.sel(issue_time=RUN).copy(deep=True)
    run["forecast"] = run.forecast * 0 + xr.DataArray(np.arange(4), dims="member")
    fields = spp.method("raw").fit(runs).predict(run.fillna(0)).sample(7, seed=1)
    assert (fields.std("lead_time") == 0).all()


def test_observations_are_matched_by_run_or_by_valid_time(fit, runs, singles):
    forecast = fit.predict(runs.isel(issue_time=[-3, -2]))
    expected = forecast.crps(runs.observation.isel(issue_time=[-3, -2]).values)
    xr.testing.assert_identical(forecast.crps(runs.observation[::-1, ::-1]), expected)
    by_time = forecast.crps(singles[33].observation)
    xr.testing.assert_identical(by_time.isel(lead_time=1), expected.isel(lead_time=1))
    assert by_time.isel(lead_time=0).count() == 0
    one = forecast.sel(lead_time="33h", issue_time=runs.issue_time[-2])
    np.testing.assert_array_equal(one.crps(runs.observation), expected[1, 1])


def test_a_lead_time_that_the_fit_lacks_is_nan_or_refused(fit, runs):
    run = runs.sel(issue_time=RUN).drop_vars("time")
    with pytest.warns(spp.SpatialppWarning, match="lacks the lead time 5 h"):
        forecast = fit.predict(run.assign_coords(lead_time=[5, 33, 45]))
    assert forecast.sample(2, seed=1).count(["sample", "station"]).values.tolist() == [0, 50, 50]
    with pytest.raises(spp.DataError, match="21 h, 33 h, 45 h, but .* 1 h, 2 h, 3 h"):
        fit.predict(run.assign_coords(lead_time=[1, 2, 3]))
    with pytest.raises(spp.DataError, match="do not state theirs"):
        fit.predict(runs.isel(lead_time=0, issue_time=-1).drop_vars(["lead_time", "issue_time"]))


def test_an_error_names_its_lead_time(runs):
    with pytest.raises(spp.DataError, match="At the lead time 33 h: Too few training days"):
        spp.training_window(runs, RUN, days=29)


def test_stacked_parameters_come_apart_in_their_own_order():
    parts = [
        xr.Dataset({"bias": ("station", values)}, {"station": labels})
        for labels, values in [(["c", "a", "b"], [1.0, 2, 3]), (["d", "a"], [4.0, 5])]
    ]
    stacked = stack(parts, "lead_time", np.array([6, 12], "m8[h]").astype("m8[ns]"))
    for number, part in enumerate(parts):
        xr.testing.assert_equal(layer(stacked, "lead_time", number), part)
