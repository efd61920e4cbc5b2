import numpy as np
import pytest
from scipy import optimize, special, stats

import spatialpp as spp
from spatialpp.margins.bma_em import GammaLikelihood

each_family = pytest.mark.parametrize("family", ["gamma", "gamma0"])


def planted(build, family, days, stations, weights=(0.6, 0.3, 0.1), apart=0.4):
    """Members that differ by about `apart`, and observations from the model."""
    rng, size = np.random.default_rng(3), (days, stations)
    members = rng.gamma(2, 3, (*size, 1)) * rng.lognormal(0, apart, (*size, len(weights)))
    members = np.maximum(members - 2 * (family == "gamma0"), 0)
    f = np.take_along_axis(members, rng.choice(len(weights), (*size, 1), p=weights), 2)[..., 0]
    if family == "gamma":
        mean, variance = 1 + 0.8 * f, (0.6 + 0.15 * f) ** 2
        return build(members, rng.gamma(mean**2 / variance, variance / mean))
    mean, variance = 0.8 + 0.6 * np.cbrt(f), 0.15 + 0.02 * f
    wet = rng.random(size) > special.expit(1 - 1.5 * np.cbrt(f) + 0.7 * (f == 0))
    return build(members, wet * rng.gamma(mean**2 / variance, variance / mean) ** 3)


def with_gaps_and_calms(data):
    data.forecast.values[::3, ::2, 0] = np.nan
    data.observation.values[data.observation.values < 1] = 0
    return data


@each_family
def test_planted_coefficients_are_recovered(build, family):
    expected = {"intercept": 1, "slope": 0.8, "sd_intercept": 0.6, "sd_slope": 0.15}
    if family == "gamma0":
        expected = {"intercept": 0.8, "slope": 0.6, "variance_intercept": 0.15}
        expected |= {"variance_slope": 0.02, "dry_intercept": 1, "dry_slope": -1.5, "dry_jump": 0.7}
    fit = spp.BMA(family=family).fit(planted(build, family, 300, 300, weights=[1]))
    assert {k: fit.parameters[k].item() for k in expected} == pytest.approx(expected, rel=0.07)


@pytest.mark.parametrize("exponent", [1, 2])
def test_planted_weights_and_spread_are_recovered_given_the_means(exponent):
    rng = np.random.default_rng(0)
    f = rng.gamma(2, 0.5, (3, 20_000))
    own = f[rng.choice(3, 20_000, p=[0.6, 0.3, 0.1]), np.arange(20_000)]
    mean, variance = 1 + 4 * own, (0.5 + 0.4 * own) ** exponent
    y = rng.gamma(mean**2 / variance, variance / mean)
    found = GammaLikelihood(y, 1 + 4 * f, f, np.eye(3), exponent=exponent).maximise()
    np.testing.assert_allclose(np.append(*found[:2]), [0.6, 0.3, 0.1, 0.5, 0.4], atol=0.025)


def scipy_log_score(p, family, data, weights, c, d):
    f, y = data.forecast.values.reshape(-1, 3), data.observation.values.reshape(-1, 1)
    w, f = ~np.isnan(f) * weights, np.nan_to_num(f)
    if family == "gamma":
        mean, variance = p.intercept.values + p.slope.values * f, (c + d * f) ** 2
        law, calm = stats.gamma(mean**2 / variance, scale=variance / mean), float(p.calm)
        density = np.where(y > 0, law.pdf(y), law.cdf(calm) / calm)
    else:
        x, root = np.cbrt(f), np.cbrt(np.where(y > 0, y, 1))
        mean, variance = p.intercept.values + p.slope.values * x, c + d * f
        law = stats.gamma(mean**2 / variance, scale=variance / mean)
        odds = p.dry_intercept.values + p.dry_slope.values * x + p.dry_jump.values * (f == 0)
        dry = special.expit(odds)
        density = np.where(y > 0, (1 - dry) * law.pdf(root) / (3 * root**2), dry)
    return -np.log(np.vecdot(w, density) / w.sum(axis=1)).mean()


@each_family
def test_scipy_finds_no_higher_likelihood_with_groups_gaps_and_calms(build, family):
    data = with_gaps_and_calms(planted(build, family, 30, 20))
    data = data.assign_coords(member_group=("member", ["a", "b", "b"]))
    fit = spp.BMA(family=family).fit(data)
    p, linear = fit.parameters, "sd" if family == "gamma" else "variance"
    assert all(v[1] == v[2] != v[0] for v in (p.weight, p.intercept, p.slope))

    def score(v):
        return scipy_log_score(p, family, data, np.array([v[0], *[(1 - v[0]) / 2] * 2]), *v[1:])

    ours = [float(v) for v in (p.weight[0], p[f"{linear}_intercept"], p[f"{linear}_slope"])]
    best = optimize.minimize(score, [0.3, 0.5, 0.1], bounds=[(0.01, 0.99), (0.01, 5), (0, 5)])
    assert best.fun - 1e-5 < score(ours) < best.fun + 1e-10
    stated = fit.predict(data).log_score(data.observation).mean()
    assert float(stated) == pytest.approx(score(ours), rel=1e-10)


@pytest.mark.parametrize(("exponent", "calm"), [(1, None), (2, 1.0)])
def test_em_never_falls_and_the_derivatives_are_right(build, exponent, calm):
    data = with_gaps_and_calms(planted(build, "gamma", 15, 10))
    f, y = data.forecast.values.reshape(-1, 3).T, data.observation.values.ravel()
    model = GammaLikelihood(y, 1 + f, f / 6, np.eye(3), exponent=exponent, calm=calm)
    point, values = np.array([0.1, 0.2, 0.7, 5, 0.1]), []
    _, gradient, hessian = model.expand(point[None], None)
    for k, step in enumerate(1e-5 * np.eye(5)):
        up, down = (model.expand((point + sign * step)[None], None) for sign in (1, -1))
        np.testing.assert_allclose((up[0] - down[0]) / 2e-5, gradient[:, k], atol=1e-6)
        np.testing.assert_allclose((up[1] - down[1]) / 2e-5, hessian[:, k], atol=1e-5)
    for _ in range(15):
        values.append(model.expand(point[None], None)[0].item())
        point = model.em_step(point)
    assert (np.diff(values) < 0).all()


@each_family
def test_means_stay_positive_where_the_line_does_not(build, family):
    data = planted(build, family, 20, 20)
    fit = spp.BMA(family=family).fit(data.assign(forecast=data.forecast + 50))
    forecast = fit.predict(0 * data.isel(time=0))
    assert (fit.parameters.intercept < 0).all()
    assert (forecast.mean() > 0).all()
    assert np.isfinite(forecast.crps(3.0) + forecast.std() + forecast.sample(100, seed=1)).all()


def test_the_variance_stops_growing_beyond_the_training_forecasts(build):
    data = planted(build, "gamma0", 50, 50, weights=[1])
    fit, storm = spp.BMA(family="gamma0").fit(data), 0 * data.isel(time=0, station=[0]) + 1000
    p, largest = fit.parameters, data.forecast.where(data.observation > 0).max().item()
    mean = (p.intercept + 10 * p.slope).item()
    variance = (p.variance_intercept + largest * p.variance_slope).item()
    expected = stats.gamma(mean**2 / variance, scale=variance / mean).moment(3)
    assert fit.predict(storm).mean().item() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("kind", ["separated", "never dry", "dry members", "one dry member"])
def test_rain_without_a_logistic_optimum_is_forecast(build, kind):
    data = planted(build, "gamma0", 20, 20, apart=0)
    if kind == "separated":
        data["observation"] = (data.observation + 0.1) * (data.forecast[..., 0] > 0)
    elif kind == "never dry":
        data["observation"] += 0.1
    else:
        data.forecast[..., : 3 if kind == "dry members" else 1] = 0
    fit = spp.BMA(family="gamma0").fit(data)
    forecast, dry = fit.predict(data), data.observation == 0
    assert fit.converged
    assert float(forecast.cdf(0).mean()) == pytest.approx(float(dry.mean()), abs=0.01)
    assert np.isfinite(forecast.log_score(1.0 * dry) + forecast.crps(1.0)).all()


@each_family
def test_refining_lowers_the_training_crps(build, family):
    data = planted(build, family, 10, 10)
    fits = [spp.BMA(family=family, power=0.5, refine=flag).fit(data) for flag in (False, True)]
    plain, refined = (float(fit.predict(data).crps(data.observation).mean()) for fit in fits)
    assert refined < plain


@each_family
def test_bad_data_are_refused_by_their_cause(build, family):
    data, method = planted(build, family, 10, 5), spp.BMA(family=family)
    wrong = data.copy(deep=True)
    wrong.forecast[3, 2, 1] = -0.25
    for use in method.fit, method.fit(data).predict:
        with pytest.raises(spp.DataError, match="-0.25, at station 's002'"):
            use(wrong)
    y = data.observation
    for values, message in [
        (y * 0 - 0.5, "one is -0.5"),
        (y * 0, "Every training observation is 0"),
        (y * (y == y.max()), "Only 1 of the 50"),
        (2.0 * (y > 3), "above 0 is 2"),
    ]:
        with pytest.raises(spp.DataError, match=message):
            method.fit(data.assign(observation=values))


def test_options_that_do_not_apply_are_refused():
    for options in {"power": 0.5}, {"family": "gamma0", "power": 0}, {"family": "gama"}:
        with pytest.raises(spp.OptionError, match="power|family"):
            spp.BMA(**options)
    with pytest.raises(spp.OptionError, match="no option 'family'"):
        spp.method("spatial-bma", family="gamma")


def assert_beats_the_raw_ensemble(family, *splits):
    """With `-s` it prints the figures of docs/methods/wind.md and docs/methods/rain.md."""

    def crps(method):
        return np.mean([method.fit(a).predict(b).crps(b.observation).mean() for a, b in splits])

    raw, ours = crps(spp.method("raw")), crps(spp.BMA(family=family))
    print(f"\nraw: {raw:.3f}, {family}-bma: {ours:.3f}")
    assert ours < raw


@pytest.mark.filterwarnings("ignore:The fit is stale")
class TestRealData:
    def test_real_rain_at_innsbruck(self, real_file):
        real_file("RainIbk.rda")
        data = spp.datasets.load("innsbruck_rain")
        split = data.sel(time=slice("2009-12-31")), data.sel(time=slice("2010-01-09", None))
        assert_beats_the_raw_ensemble("gamma0", split)

    def test_real_rain_of_uwme(self, real_file):
        real_file("prcpDJdata.rda")
        data = spp.datasets.load("uwme_precipitation")
        half = data.sizes["time"] // 2
        split = data.isel(time=slice(half)), data.isel(time=slice(half, None))
        assert_beats_the_raw_ensemble("gamma0", split)

    @pytest.mark.slow
    def test_real_wind_of_meps(self, real_file):
        data = spp.read(real_file("meps_wind_temperature.nc"), variable="wind_speed")
        halves = [data.isel(station=slice(k, None, 2)) for k in (0, 1)]
        assert_beats_the_raw_ensemble("gamma", halves, halves[::-1])

    @pytest.mark.slow
    def test_real_wind_of_uwme(self, real_file):
        real_file("ensBMAtest.rda")
        data = spp.datasets.load("uwme_airports").sel(quantity="wind_speed")
        data = data.assign_coords(member_group=("member", ["all"] * 8))
        halves = [data.isel(time=slice(17)), data.isel(time=slice(17, None))]
        assert_beats_the_raw_ensemble("gamma", halves, halves[::-1])
