import numpy as np
import pytest
import scoringrules
import xarray as xr
from scipy import optimize

import spatialpp as spp
from spatialpp.data import layout
from spatialpp.distributions import Normal
from spatialpp.margins.slp import tune

QUICK = {"margins": (spp.method("error-dressing"), spp.AREMOS()), "windows": (10, 20)}
WIND = spp.method("truncated-emos"), spp.EMOS(family="log-normal")


@pytest.fixture(scope="module")
def data():
    return spp.datasets.simulate(stations=5, members=8, days=101, seed=3, gaps=0.08)


def alone(method, data, days):
    return method.fit(data.isel(time=slice(-1 - days, -1))).predict(data.isel(time=-1))


def test_by_default_it_halves_local_emos_on_25_days_and_ar_emos_on_90(data):
    parts = alone(spp.method("local-emos"), data, 25), alone(spp.AREMOS(), data, 90)
    pool, y = alone(spp.SLP(), data, 100), data.observation[-1].fillna(0)
    means, sds = (
        xr.concat([f(p) for p in parts], "member") for f in (spp.Forecast.mean, spp.Forecast.std)
    )
    assert spp.SLP().needs.days == 90
    np.testing.assert_allclose(pool.cdf(y), (parts[0].cdf(y) + parts[1].cdf(y)) / 2, rtol=1e-12)
    np.testing.assert_allclose(pool.crps(y), spp.scores.crps_mixture(y, means, sds), rtol=1e-12)


def test_any_margins_are_pooled_about_their_medians_and_saved(data, tmp_path):
    margins, windows = [spp.BMA(), spp.method("emos-t"), spp.method("raw")], [30, 20, 1]
    method = spp.SLP(margins=margins, windows=windows, weight=[0.5, 0.3, 0.2], spread=0.8)
    method.fit(data.isel(time=slice(-1))).save(tmp_path / "pool.nc")
    fit, expected = spp.load(tmp_path / "pool.nc"), 0
    for margin, days, weight in zip(margins, windows, method.weight, strict=True):
        part = alone(margin, data, days)
        median, y = part.quantile(0.5).drop_vars("quantile"), data.observation[-1].fillna(0)
        expected += weight * part.cdf(median + (y - median) / 0.8)
    assert fit.method == method
    np.testing.assert_allclose(fit.predict(data.isel(time=-1)).cdf(y), expected, rtol=1e-9)


def test_a_member_that_a_short_window_lacks_is_left_out_of_that_margin(data):
    data = data.copy(deep=True)
    data.forecast[-30:-1, :, 0] = np.nan
    pool = alone(spp.SLP(margins=(spp.BMA(), spp.AREMOS()), weight=1), data, 90)
    np.testing.assert_allclose(
        pool.mean(), alone(spp.BMA(), data.isel(member=slice(1, None)), 25).mean()
    )


@pytest.mark.parametrize("hours", [pytest.param(21, marks=pytest.mark.slow), 72])
def test_auto_minimises_the_crps_of_forecasts_made_without_their_day(data, hours):
    train = data.isel(time=slice(45)).assign_coords(lead_time=np.timedelta64(hours, "h"))
    method = spp.SLP(**QUICK, weight="auto", spread="auto", tuning_days=15)
    found, past = method.fit(train).parameters, train.isel(time=slice(-15, None))
    forecasts = [
        [
            margin.fit(spp.training_window(train, time, days=days)).predict(train.sel(time=time))
            for margin, days in zip(*QUICK.values(), strict=True)
        ]
        for time in past.time.values
    ]
    means, sds = (
        np.array([[f(part) for part in day] for day in forecasts]).transpose(0, 2, 1)
        for f in (spp.Forecast.mean, spp.Forecast.std)
    )

    def crps(point):
        y, weights = past.observation.values, [point[0], 1 - point[0]]
        return np.nanmean(spp.scores.crps_mixture(y, means, point[1] * sds, member_weights=weights))

    best = optimize.minimize(crps, [0.5, 1], bounds=[(0, 1), (0.3, 3)], tol=1e-14)
    assert (method.needs.days, found.tuned_on, found.fallback) == (35, 15, "none")
    np.testing.assert_allclose([found.weight[0], found.spread], best.x, atol=1e-4)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e4])
def test_the_weights_of_four_margins_are_those_that_scipy_finds(unit):
    y = np.random.default_rng(3).normal(size=200)
    means, sds = np.array([-0.6, 0.5, 0.1, 6.0]), np.array([0.7, 0.6, 2.0, 0.5])
    rows = np.ones((len(y), 1))

    def crps(w):
        return scoringrules.crps_mixnorm(y, rows * means, rows * sds, rows * w / w.sum()).mean()

    best = optimize.minimize(crps, np.ones(4), method="SLSQP", bounds=[(0, None)] * 4, tol=1e-14).x
    parts = [Normal(np.full(len(y), unit * m), unit * sd) for m, sd in zip(means, sds, strict=True)]
    weights = tune(parts, unit * y, None, 1.0)[0]
    np.testing.assert_allclose(weights, best / best.sum(), atol=1e-5)
    assert weights[3] == 0
    twins = tune([*parts, parts[0]], unit * y, None, 1.0)[0]
    np.testing.assert_allclose(twins[[0, 4]], weights[0] / 2, atol=1e-5)


def test_auto_shuns_a_poor_margin_and_keeps_what_is_given(data):
    margins = spp.method("emos-t"), spp.method("raw")
    method = spp.SLP(margins=margins, weight="auto", spread=1.1, tuning_days=10)
    found = method.fit(data.isel(time=slice(35))).parameters
    assert (found.weight[0] > 0.75, found.spread) == (True, 1.1)


def test_too_short_a_history_to_tune_on_is_reported(data):
    with pytest.warns(spp.SpatialppWarning, match="Only 5 days.*Train on 150 days"):
        fit = spp.SLP(weight="auto", spread="auto").fit(data.isel(time=slice(95)))
    assert "Nothing was tuned" in fit.parameters.fallback.item()
    assert (fit.parameters.weight.values.tolist(), fit.parameters.spread) == ([0.5, 0.5], 1)


def test_a_margin_that_cannot_be_fitted_is_left_out_and_reported(data):
    fit = spp.SLP().fit(data.isel(time=slice(-6, -1)))
    assert "local-emos is left out" in fit.parameters.fallback.item()
    np.testing.assert_allclose(
        fit.predict(data.isel(time=-1)).std(), alone(spp.AREMOS(), data, 5).std()
    )
    with pytest.raises(spp.DataError, match="No margin.*Local EMOS needs"):
        spp.SLP(weight=1).fit(data.isel(time=slice(5)))


def test_a_margin_may_be_left_out_at_one_lead_time_only(data, tmp_path):
    data = data[["forecast", "observation"]].isel(time=slice(30))
    short = data.assign_coords(lead_time=data.lead_time + np.timedelta64(1, "D"))
    short["observation"] = short.observation.where(short.time > short.time[-6])
    both = layout.join_lead_times([data, short])
    spp.SLP().fit(both).save(tmp_path / "pool.nc")
    fit = spp.load(tmp_path / "pool.nc")
    assert fit.parameters.weight.values.tolist() == [[0.5, 0.5], [0, 1]]
    assert fit.predict(both.isel(issue_time=-2)).mean().notnull().all()


def test_a_short_window_does_not_take_the_drift_of_seasons_for_error(data):
    drifting = data.assign(observation=data.observation + 0.2 * np.arange(101)[:, None])
    method = spp.Schaake(spp.SLP(weight=1), template="errors")
    scores = method.fit(drifting).parameters.template
    assert abs(scores[:25].mean()) < 0.3


def test_a_pool_of_winds_is_never_negative(data):
    wind = data.assign(forecast=abs(data.forecast) / 3 + 0.1, observation=abs(data.observation) / 3)
    method = spp.Spatial(spp.SLP(margins=WIND))
    forecast = alone(method, wind, 25)
    assert method.needs.support[0] == 0
    assert (forecast.cdf(-1e-9) == 0).all()
    assert forecast.sample(2000, seed=1).min() >= 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"margins": ("emos", "bma")}, "spatialpp.method"),
        ({"margins": (spp.EMOS(),)}, "two or more"),
        ({"margins": (spp.EMOS(), spp.ECC(spp.EMOS()))}, "wrap the pool"),
        ({"margins": (WIND[0], spp.AREMOS())}, "same support"),
        ({"margins": WIND, "spread": "auto"}, "move the bounds"),
        ({"windows": 25}, "each margin"),
        ({"windows": (25, 0)}, "at least 1"),
        ({"weight": 1.2}, "sum to 1"),
        ({"weight": (0.5, 0.6)}, "sum to 1"),
        ({"weight": "fit"}, "'auto'"),
        ({"spread": 0}, "above 0"),
        ({"tuning_days": 3}, "at least 10"),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(spp.OptionError, match=message):
        spp.SLP(**options)
