import numpy as np
import pytest
import scoringrules
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import spatialpp as spp

NAMES = ["intercept", "slope", "variance_intercept", "variance_slope"]
FAMILIES = ["truncated-normal", "log-normal"]
each_family = pytest.mark.parametrize("family", FAMILIES)
each_objective = pytest.mark.parametrize("objective", ["crps", "likelihood"])


def law(family, p, members):
    """SciPy's distribution for the coefficients a, b1, b2, c and d."""
    mean, variance = p[0] + members @ p[1:3], p[3] + p[4] * members.var(axis=-1, ddof=1)
    if family == "truncated-normal":
        return stats.truncnorm(-mean / variance**0.5, np.inf, mean, variance**0.5)
    ratio = 1 + variance / mean**2
    return stats.lognorm(np.log(ratio) ** 0.5, 0, mean / ratio**0.5)


def planted(build, family, days, stations, calm=0.0, seed=0):
    rng, shape = np.random.default_rng(seed), (days, stations, 1)
    noise = rng.uniform(0.2, 2, shape) * rng.normal(size=(days, stations, 2))
    members = np.abs(rng.gamma(2, 1.5, shape) + noise)
    wind = law(family, np.array([0.8, 0.6, 0.3, 1, 0.5]), members).ppf(rng.random(shape[:2]))
    return build(members, np.where(wind < calm, 0, wind))


def coefficients(fit):
    return np.hstack([fit.parameters[name] for name in NAMES])


@each_family
@each_objective
def test_planted_coefficients_are_recovered(build, family, objective):
    fit = spp.EMOS(family=family, objective=objective).fit(planted(build, family, 200, 150))
    assert coefficients(fit) == pytest.approx([0.8, 0.6, 0.3, 1, 0.5], abs=0.05)


@each_family
@each_objective
def test_the_optimum_with_calms_is_that_of_scipy_on_an_independent_loss(build, family, objective):
    data = planted(build, family, 10, 30, calm=0.7)
    members, y = data.forecast.values.reshape(-1, 2), data.observation.values.ravel()
    assert (y == 0).sum() > 5

    def loss(p):
        found = law(family, p, members)
        if family == "truncated-normal" and objective == "crps":
            return scoringrules.crps_tnormal(y, *found.args[2:], 0, 1e3, backend="numpy").mean()
        if objective == "crps":
            mu, sigma = np.log(found.args[2]), found.args[0]
            return scoringrules.crps_lognormal(y + 1e-300, mu, sigma, backend="numpy").mean()
        calm = found.logcdf(y[y > 0].min()) if family == "log-normal" else found.logpdf(0)
        return -np.where(y == 0, calm, found.logpdf(y)).mean()

    bounds = [(0.2, None)] + [(0.01, None)] * 4
    theirs = optimize.minimize(loss, [0.8, 0.6, 0.3, 1, 0.5], bounds=bounds, tol=1e-14)
    ours = coefficients(spp.EMOS(family=family, objective=objective, slopes="free").fit(data))
    assert loss(ours) <= theirs.fun + 1e-12
    assert ours == pytest.approx(theirs.x, abs=1e-3)


@each_family
@each_objective
@pytest.mark.parametrize("slopes", ["mean", "free", "non-negative"])
def test_a_local_fit_is_the_regional_fit_of_each_station_alone(build, family, objective, slopes):
    data = planted(build, family, 60, 3)
    data.observation[:7, 1] = np.nan
    options = {"family": family, "objective": objective, "slopes": slopes}
    local = spp.EMOS(local=True, **options).fit(data).predict(data).interval().isel(station=1)
    alone = data.isel(station=[1])
    expected = spp.EMOS(**options).fit(alone).predict(alone).interval().isel(station=0)
    xr.testing.assert_allclose(local, expected, atol=1e-5)


@each_family
def test_a_station_that_is_mostly_calm_gets_the_regional_coefficients(build, family):
    data, method = planted(build, family, 25, 4), spp.EMOS(family=family, slopes="mean", local=True)
    data.observation[5:, 2] = 0
    assert method.fit(data).parameters.station.values.tolist() == ["s000", "s001", "s003"]
    with pytest.raises(spp.DataError, match="10 training cases that are not calm"):
        method.fit(data.isel(station=[2]))


@each_family
@each_objective
@settings(max_examples=5)
@given(st.integers(0, 1000), st.floats(1e-3, 1e3))
def test_forecasts_follow_any_change_of_scale(build, family, objective, seed, factor):
    data = planted(build, family, 10, 20, calm=0.5, seed=seed)
    method = spp.EMOS(family=family, objective=objective)
    plain, other = (method.fit(d).predict(d).interval() for d in (data, factor * data))
    np.testing.assert_allclose(other / factor, plain, atol=1e-6)


def test_the_log_normal_mean_stays_positive_where_the_line_does_not(build):
    data = planted(build, "log-normal", 20, 20)
    fit = spp.EMOS(family="log-normal").fit(data.assign(forecast=data.forecast + 10))
    forecast = fit.predict(0 * data.isel(time=0))
    assert fit.parameters.intercept < -5
    np.testing.assert_allclose(forecast.mean(), float(data.observation.mean()) / 50)
    assert np.isfinite(forecast.crps(3.0)).all()
    assert (forecast.sample(100, seed=1) > 0).all()


@each_family
def test_negative_speeds_are_refused(build, family):
    data, method = planted(build, family, 10, 5), spp.EMOS(family=family)
    fit, wrong = method.fit(data), data.copy(deep=True)
    wrong.forecast[3, 2, 1] = -0.25
    for use in method.fit, fit.predict:
        with pytest.raises(spp.DataError, match="-0.25, at station 's002' on 2020-01-04"):
            use(wrong)
    data.observation[3, 2] = -0.5
    with pytest.raises(spp.DataError, match="one is -0.5"):
        method.fit(data)


@each_family
def test_a_window_that_is_all_calm_is_refused(build, family):
    data = planted(build, family, 10, 5, calm=np.inf)
    with pytest.raises(spp.DataError, match="Every training observation is 0"):
        spp.EMOS(family=family).fit(data)


@each_family
def test_calms_leave_the_correlation_of_fields_as_it_was(build, family):
    rng, km = np.random.default_rng(1), 10.0 * np.arange(40)
    members = np.abs(rng.gamma(2, 1.5, (150, 40, 1)) + rng.normal(size=(150, 40, 2)))
    latent = rng.multivariate_normal(0 * km, np.exp(-np.abs(km[:, None] - km) / 50), 150)
    wind = law(family, np.array([0.8, 0.6, 0.3, 1, 0.5]), members).ppf(stats.norm.cdf(latent))
    data = build(members, np.where(wind < np.quantile(wind, 0.05), 0, wind))
    forecast = spp.Spatial(spp.EMOS(family=family)).fit(data).predict(data.isel(time=0))
    ranks = stats.spearmanr(forecast.sample(5000, seed=1).values).statistic
    neighbours = 2 * np.sin(np.pi / 6 * np.diagonal(ranks, 1).mean())
    assert neighbours == pytest.approx(np.exp(-10 / 50), abs=0.04)


def crps_of(family, objective, train, test):
    method = spp.EMOS(family=family, objective=objective) if family else spp.method("raw")
    return float(method.fit(train).predict(test).crps(test.observation).mean())


def assert_all_beat_the_raw_ensemble(halves):
    """Each half is forecast from the other. `-s` prints the table of docs/methods/wind.md."""
    scores = {
        key: np.mean([crps_of(*key, *halves), crps_of(*key, *halves[::-1])])
        for key in [(None, None)]
        + [(f, o) for f in ("normal", *FAMILIES) for o in ("crps", "likelihood")]
    }
    print("", *(f"{key}: {value:.3f}" for key, value in scores.items()), sep="\n")
    assert scores.pop((None, None)) > max(scores.values())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The observations pile up at 0.* emos. is not bounded")
def test_real_wind_at_unseen_stations_beats_the_raw_ensemble(real_file):
    data = spp.read(real_file("meps_wind_temperature.nc"), variable="wind_speed")
    assert_all_beat_the_raw_ensemble([data.isel(station=slice(k, None, 2)) for k in (0, 1)])


@pytest.mark.filterwarnings("ignore:The fit is stale")
@pytest.mark.slow
def test_real_wind_on_unseen_days_beats_the_raw_ensemble(real_file):
    real_file("ensBMAtest.rda")
    data = spp.datasets.load("uwme_airports").sel(quantity="wind_speed")
    data = data.assign_coords(member_group=("member", ["all"] * 8))
    assert_all_beat_the_raw_ensemble([data.isel(time=slice(17)), data.isel(time=slice(17, None))])
