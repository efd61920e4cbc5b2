import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import spatialpp as spp
from spatialpp.contract.runs import NormalScores
from spatialpp.dependence.conditioning import as_noisy_values
from spatialpp.variogram import Exponential, censored

TRUTH = Exponential(nugget=0.1, partial_sill=0.9, range=80)


def simulated(stations, days, seed):
    options = {"dry": 0.7, "errors": TRUTH, "altitude_slope": 0, "seed": seed}
    return spp.datasets.simulate_rain(stations, 8, days, **options)


@pytest.fixture(scope="module")
def rain():
    return simulated(150, 300, 1)


@pytest.fixture(scope="module")
def fit(rain):
    return spp.method("spatial-censored-emos").fit(rain)


@given(rho=st.floats(-0.9, 0.98), limit=st.floats(-1.5, 0.8), seed=st.integers(0, 99))
def test_two_series_get_the_maximum_of_the_unrounded_likelihood(rho, limit, seed):
    pairs = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).rvs(4000, seed).T
    limit = round(8 * limit) / 8
    dry = pairs < limit
    x, y = np.maximum(pairs, limit)
    wet, one = ~dry.any(axis=0), np.append(x[dry[1] & ~dry[0]], y[dry[0] & ~dry[1]])

    def loss(r):
        both = special.ndtr(limit) - 2 * special.owens_t(limit, np.sqrt((1 - r) / (1 + r)))
        found = stats.multivariate_normal(cov=[[1, r], [r, 1]]).logpdf(np.c_[x, y][wet]).sum()
        found += special.log_ndtr((limit - r * one) / np.sqrt(1 - r * r)).sum()
        return -found - dry.all(axis=0).sum() * np.log(max(both, 1e-300))

    expected = optimize.minimize_scalar(loss, bounds=(-0.95, 0.995)).x
    found = censored.correlation(*censored.cells_of(np.array([x, y]), dry))
    assert found == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("fitting", ["auto", "wls"])
def test_the_latent_range_is_recovered_from_rain_that_is_70_percent_dry(rain, fitting):
    assert float((rain.observation == 0).sum() / rain.observation.count()) > 0.68
    binned, model = spp.method("spatial-censored-emos", fitting=fitting).variogram(rain)
    print(model.summary())
    assert model.range == pytest.approx(80, rel=0.15)
    assert (model.nugget, model.sill) == pytest.approx((0.1, 1), abs=0.04)
    np.testing.assert_allclose(binned.semivariance, TRUTH.variogram(binned.distance), atol=0.06)


def test_a_variogram_of_randomised_levels_would_have_a_large_nugget(rain, fit):
    scores = special.ndtri(fit.predict(rain).pit(rain.observation, seed=1))
    assert spp.variogram.fit_wls(spp.variogram.empirical(scores)).nugget > 0.3


def test_dry_areas_are_coherent_and_each_station_keeps_its_chance_of_rain(rain, fit):
    forecast, n = fit.predict(rain.isel(time=7)), 20_000
    dry, stated = (forecast.sample(n, seed=1) == 0).values, forecast.cdf(0).values
    known = np.flatnonzero((stated > 0.2) & (stated < 0.8))
    np.testing.assert_allclose(dry.mean(axis=0)[known], stated[known], atol=4 * 0.5 / np.sqrt(n))
    latent = fit.method.covariance(fit.parameters).covariance(rain.isel(station=known))
    i, j = np.unravel_index(np.triu(latent, 1).argmax(), latent.shape)
    pair = stats.multivariate_normal(cov=latent[np.ix_([i, j], [i, j])])
    both = dry[:, known[[i, j]]].all(axis=1).mean()
    assert both == pytest.approx(pair.cdf(special.ndtri(stated[known[[i, j]]])), abs=0.015)
    assert both > stated[known[[i, j]]].prod() + 0.05


def test_a_catchments_total_is_the_sum_of_its_fields(rain, fit):
    forecast, basin = fit.predict(rain.isel(time=7)), rain.station.values[:20]
    totals = forecast.stream(50, seed=1).statistics({"basin": basin}, "sum")
    expected = forecast.sample(50, seed=1).sel(station=basin).sum("station")
    np.testing.assert_allclose(totals.squeeze(), expected)


def test_ecc_gives_the_rain_to_any_of_the_dry_members(rain):
    today = rain.isel(time=0, station=[0]).copy(deep=True)
    today.forecast[:] = [0, 0, 0, 0, 0, 0, 9, 30]
    fields = spp.method("ecc-censored-emos").fit(rain).predict(today).sample(16_000, seed=1)
    wet = (fields.values.reshape(-1, 8) > 0).mean(axis=0)
    assert 0.05 < wet[0] < wet[6] < wet[7]
    np.testing.assert_allclose(wet[:6], wet[:6].mean(), atol=0.04)


def test_the_correlation_between_quantities_allows_for_dry_cases():
    first, other = (simulated(40, 200, seed).drop_attrs() for seed in (1, 2))
    random = np.random.default_rng(1)
    latent = random.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], first.observation.shape)
    parts = []
    for k, forecast in enumerate([first.forecast, first.forecast.copy(data=other.forecast)]):
        root = np.sqrt(forecast).mean("member") - 1.2 + latent[..., k]
        parts.append(xr.Dataset({"forecast": forecast, "observation": root.clip(min=0) ** 2}))
    data = xr.concat(parts, "quantity").assign_coords(quantity=["rain", "snow"])
    found = spp.method("spatial-censored-emos", fitting="fixed", model=TRUTH).fit(data).parameters
    assert float((data.observation == 0).mean()) > 0.5
    assert found.quantity_correlation.values[0, 1] == pytest.approx(0.7, abs=0.03)


def test_one_limit_beside_exact_values_leaves_exactly_the_truncated_moments():
    correlation, given = TRUTH.covariance([0, 15, 60]), np.array([0.8, -0.1])
    weights = np.linalg.solve(correlation[1:, 1:], correlation[1:, 0])
    mean, sd = weights @ given, np.sqrt(1 - weights @ correlation[1:, 0])
    expected = stats.truncnorm(-np.inf, (0.3 - mean) / sd, mean, sd)
    values, noise = as_noisy_values(
        NormalScores(np.array([0.3, *given]), np.arange(3) < 1), correlation
    )
    weights = np.linalg.solve(correlation + np.diag(noise), correlation[0])
    found = weights @ values, 1 - weights @ correlation[0]
    assert found == pytest.approx(expected.stats(), abs=1e-3)


def test_several_limits_are_approximated_to_two_percent():
    correlation = TRUTH.covariance([0, 15, 30, 60, 100, 40])
    limits = np.array([0.3, -0.2, 0.5, 1.5, -0.4])
    draws = np.random.default_rng(1).multivariate_normal(np.zeros(6), correlation, 600_000)
    kept = draws[(draws[:, :5] < limits).all(axis=1), 5]
    values, noise = as_noisy_values(NormalScores(limits, np.ones(5, bool)), correlation[:5, :5])
    weights = np.linalg.solve(correlation[:5, :5] + np.diag(noise), correlation[:5, 5])
    found = weights @ values, np.sqrt(1 - weights @ correlation[:5, 5])
    assert found == pytest.approx((kept.mean(), kept.std()), rel=0.02)


def test_dry_reports_condition_a_forecast_as_selecting_its_fields_would(rain, fit):
    forecast = fit.predict(rain.isel(time=7))
    likely = rain.isel(station=np.flatnonzero(abs(forecast.cdf(0) - 0.5) < 0.25))
    near = likely.station.values[np.argsort(-TRUTH.covariance(likely)[0])[:4]]
    forecast = forecast.sel(station=near)
    fields = forecast.sample(200_000, seed=1).values
    left = fields[(fields[:, 1:] == 0).all(axis=1), 0]
    conditional = forecast.given(xr.DataArray(np.zeros(3), {"station": near[1:]}))
    drawn, dry = conditional.sample(40_000, seed=1).values, float(conditional.cdf(0)[0])
    assert not drawn[:, 1:].any()
    assert dry > forecast.cdf(0)[0] + 0.1
    assert [dry, np.mean(drawn[:, 0] == 0)] == pytest.approx([np.mean(left == 0)] * 2, abs=0.015)
    assert float(conditional.log_score(0)[0]) == pytest.approx(-np.log(dry))


@pytest.mark.slow
def test_the_rain_of_german_states_is_calibrated_only_with_dependence(real_file):
    data = xr.load_dataset(real_file("germany_observations_2010_2015.nc"))
    data = data[["precipitation"]].rename(precipitation="observation")
    margin = spp.SmoothClimatology(family="censored-normal")
    test = data.sel(time="2015").isel(time=slice(None, None, 7))
    forecast = spp.Spatial(margin).fit(data.sel(time="2014")).predict(test, stale_after=400)
    joint = forecast.sample(300, seed=1).where(test.observation.notnull())
    apart = joint.copy(data=np.random.default_rng(1).permuted(joint.values, axis=0))
    states = np.unique(data.region, return_counts=True)
    seen, coverage = test.observation.groupby("region").sum(), []
    for fields in apart, joint:
        low, high = fields.groupby("region").sum().quantile([0.05, 0.95], "sample")
        inside = (low <= seen) & (seen <= high)
        coverage.append(float(inside.sel(region=states[0][states[1] >= 5]).mean()))
    assert coverage[0] < 0.5
    assert coverage[1] > 0.85
