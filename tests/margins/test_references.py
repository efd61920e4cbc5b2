import numpy as np
import pytest
import xarray as xr

import spatialpp as spp

nan = np.nan


@pytest.fixture
def complete(archive):
    return archive.dropna("time", subset=["forecast"]).fillna(0).drop_vars("member_group")


def predicted(name, data):
    return spp.method(name).fit(data).predict(data.isel(time=-1))


def test_raw_fields_are_the_members_in_turn(complete):
    members = complete.forecast[-1].values.T
    fields = predicted("raw", complete).sample(8 * 1000 + 3, seed=1).values
    np.testing.assert_array_equal(fields[:8000], np.tile(members, (1000, 1)))
    assert len({tuple(field) for field in fields[8000:]} & set(map(tuple, members))) == 3


def test_raw_scores_the_members_present_and_gives_nan_for_none(build):
    data = build([[[1, 3, nan], [nan, nan, nan], [0, 0, 0]]], [[2, 2, 2]])
    forecast = predicted("raw", data)
    np.testing.assert_equal(forecast.crps(data.observation).values, [0.5, nan, 2])
    assert set(forecast.sample(300, seed=1).values[:, 0]) == {1, 3}


def test_the_default_interval_of_raw_is_the_range_of_the_members(complete):
    members = complete.forecast[-1].values
    np.testing.assert_allclose(
        predicted("raw", complete).interval(), [members.min(1), members.max(1)]
    )


def test_bias_corrected_members_are_their_regression_lines(complete):
    y = complete.observation.values.ravel()
    members = complete.forecast.values.transpose(2, 0, 1)
    expected = [np.polyval(np.polyfit(member.ravel(), y, 1), member[-1]) for member in members]
    np.testing.assert_allclose(predicted("bias-corrected", complete).sample(8, seed=1), expected)


def test_error_dressing_has_the_mean_and_variance_of_past_errors(complete):
    mean = complete.forecast.mean("member")
    errors, forecast = complete.observation - mean, predicted("error-dressing", complete)
    np.testing.assert_allclose(forecast.mean(), mean[-1] + errors.mean())
    np.testing.assert_allclose(forecast.std(), errors.std(ddof=1))


def test_lmf_is_two_least_squares_lines(complete):
    mean, spread = complete.forecast.mean("member"), complete.forecast.var("member", ddof=1)
    fitted = np.polyval(np.polyfit(np.ravel(mean), np.ravel(complete.observation), 1), mean)
    line = np.polyfit(np.ravel(spread), np.ravel(complete.observation - fitted) ** 2, 1)
    forecast = predicted("lmf", complete)
    np.testing.assert_allclose(forecast.mean(), fitted[-1])
    np.testing.assert_allclose(forecast.std() ** 2, np.polyval(line, spread[-1]))


def test_climatology_is_local_and_a_new_station_gets_the_region(train, today):
    past = train.observation[:, 1:]
    forecast = spp.method("climatology").fit(past.to_dataset()).predict(today)
    np.testing.assert_allclose(forecast.mean(), [past.mean(), *past.mean("time")])
    np.testing.assert_allclose(forecast.std(), [past.std(ddof=1), *past.std("time", ddof=1)])


def test_raw_mean_and_spread_are_a_normal():
    variables = {"forecast_mean": ("time", [1.0]), "forecast_sd": ("time", [2.0])}
    data = xr.Dataset(variables, {"time": [np.datetime64("2020-01-01", "ns")]})
    assert predicted("raw", data).cdf(3).item() == pytest.approx(0.841344746)
