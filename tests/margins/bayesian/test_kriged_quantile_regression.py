import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist, pdist

import spatialpp as spp
from spatialpp.margins.bayesian.kriged_quantile_regression import KrigedQuantileRegression
from spatialpp.margins.bayesian.posterior import (
    kriged_coefficients,
    posterior_draws,
    posterior_summary,
)

short_chains = pytest.mark.filterwarnings("ignore:.*(mixed poorly|did not converge)")


@pytest.fixture(scope="module")
def network(build):
    """Builds data from points (station, 2), and y and the covariate u (time, station)."""

    def dataset(points, y, u):
        places = {"x": ("station", points[:, 0]), "y": ("station", points[:, 1])}
        return build(np.ones((*y.shape, 2)), y, **places).assign(u=(("time", "station"), u))

    return dataset


def method(**options):
    return KrigedQuantileRegression(**{"power": 1, "covariates": ["u"]} | options)


def from_the_prior(points, average, generator):
    """Draw a field with these averages at all points. The last is new, and counts for none."""
    count, known = len(average), points[:-1]
    nearest = np.sort(cdist(known, known))[:, 1]
    ranges = np.geomspace(np.median(nearest), pdist(known).max(), 12)
    roots = np.linalg.cholesky(np.exp(-cdist(points, points) / ranges[:, None, None]))
    k, (a, b) = generator.integers(12, size=count), generator.normal(0, 0.5, (2, count, 1))
    smooth, rough = generator.normal(size=(2, count, len(points)))
    field = a * np.einsum("nij,nj->ni", roots[k], smooth) + b * rough
    field += (average - field[:, :-1].mean(axis=1))[:, None]
    return np.column_stack([field, a**2, b**2, ranges[k]])


# Censored, noisier data would give weight to lines far below 0, which the proposal hardly reaches.
@pytest.mark.parametrize(
    ("options", "heights", "noise"),
    [
        pytest.param({"scale": 1}, [3, 3.5, 2, 0.5], 1.5, marks=pytest.mark.slow),
        ({"scale": "sampled", "censored": False}, [3, 3, 2, 1.5], 2),
    ],
    ids=["censored", "plain"],
)
def test_the_posterior_is_that_of_importance_sampling(network, options, heights, noise):
    generator, level, count = np.random.default_rng(1), 0.6, 300_000
    points = np.array([[0, 0], [10, 0], [0, 25], [90, 60], [5, 3.0]])
    u = generator.normal(size=(6, 4))
    y = np.maximum(heights + u * [2, 1.5, 1, 1] + generator.normal(0, noise, (6, 4)), 0)
    u = (u - u.mean()) / u.std()
    chosen = method(levels=[level], draws=6000, **options)
    fit = chosen.fit(network(points[:4], y, u))

    centre, unit = 0 if chosen.censored else y.mean(), y.std()
    proposal = stats.t(5, [[(2.8 - centre) / unit], [1.3 / unit]], 0.25)
    averages = proposal.rvs((2, count), random_state=generator)
    terms = np.stack([from_the_prior(points, own, generator) for own in averages], axis=1)
    terms *= [unit] * 5 + [unit**2, unit**2, 1]
    terms[:, 0, :5] += centre
    line = terms[:, None, 0, :4] + terms[:, None, 1, :4] * u
    error = y - (np.maximum(line, 0) if chosen.censored else line)
    loss = np.sum(error * (level - (error < 0)), axis=(1, 2))
    log = np.sum(stats.norm.logpdf(averages, 0, 10) - proposal.logpdf(averages), axis=0)
    log -= loss if chosen.scale == 1 else 25 * np.log(loss + 1e-4 * unit)
    weights = np.exp(log - log.max())
    assert weights.sum() ** 2 / np.sum(weights**2) > 5000
    mean = np.average(terms, 0, weights)
    sd = np.sqrt(np.average((terms - mean) ** 2, 0, weights))

    own, draws = fit.parameters.squeeze(), posterior_draws(fit).squeeze().mean(["chain", "draw"])
    new = kriged_coefficients(fit, xr.Dataset(coords={"x": 5.0, "y": 3.0})).squeeze()
    found = np.column_stack([own.field.T, new, draws.partial_sill, draws.nugget, draws["range"]])
    np.testing.assert_allclose((found - mean) / sd, 0, atol=0.05)
    np.testing.assert_allclose(own.field_sd.T, sd[:, :4], rtol=0.04)


def planted(points):
    """Return the intercept and the slope of the median."""
    east, north = points.T / 100
    return 1 + np.sin(3 * east) * north, 1 + 0.6 * np.cos(4 * north)


@pytest.fixture(scope="module")
def study(network):
    """Simulated amounts at 70 stations, and a fit to the first 45."""
    generator = np.random.default_rng(2)
    points, (u, noise) = generator.uniform(0, 100, (70, 2)), generator.normal(size=(2, 80, 70))
    intercept, slope = planted(points)
    data = network(points, np.maximum(intercept + slope * u + noise / 2, 0), u)
    return data, method(levels=[0.5], warmup=200, draws=400).fit(data.isel(station=slice(45)))


def test_planted_fields_are_recovered_at_stations_left_out(study):
    data, fit = study
    new = data.isel(station=slice(45, None))
    found = kriged_coefficients(fit, new).squeeze()
    for own, truth in zip(found.values, planted(np.c_[new.x, new.y]), strict=True):
        assert np.mean((own - truth) ** 2) < 0.15 * truth.var()
    assert posterior_summary(fit).loc[0.5, "range[u]"]["lower"] > 15


def test_forecasts_apply_the_coefficients_of_known_and_new_stations(study):
    data, fit = study
    today = data.isel(time=-1, station=slice(None, None, -1))
    intercept, slope = lines = kriged_coefficients(fit, today).squeeze()
    expected = np.maximum(intercept + slope * today.u, 0)
    np.testing.assert_allclose(fit.predict(today).quantile(0.5), expected, atol=1e-12)
    np.testing.assert_array_equal(lines.sel(station="s007"), fit.parameters.field[0, 7])


def test_a_grid_is_kriged_like_stations_and_tends_to_the_mean(study):
    fit, grid = study[1], xr.Dataset(coords={"x": [20.0, 50, 9000], "y": [30.0, 60]})
    found = kriged_coefficients(fit, grid)
    one = kriged_coefficients(fit, xr.Dataset(coords={"x": ("p", [50]), "y": ("p", [30])}))
    assert found.dims == ("level", "term", "x", "y")
    np.testing.assert_allclose(found.sel(x=50, y=30), one[..., 0])
    np.testing.assert_allclose(found.sel(x=9000, y=30), fit.parameters.field_mean)
    with pytest.raises(spp.DataError, match="positions as 'x' and 'y'"):
        kriged_coefficients(fit, xr.Dataset(coords={"latitude": [50], "longitude": [8]}))


@short_chains
def test_the_draws_depend_on_neither_threads_nor_units(study, monkeypatch):
    data, chosen = study[0].isel(station=slice(20)), method(levels=[0.8], warmup=40, draws=30)
    monkeypatch.setenv("SPATIALPP_THREADS", "1")
    fit = chosen.fit(data)
    monkeypatch.setenv("SPATIALPP_THREADS", "3")
    assert chosen.fit(data) == fit
    other = chosen.fit(data.assign(observation=data.observation * 10, x=data.x * 2, y=data.y * 2))
    np.testing.assert_allclose(other.parameters.field, fit.parameters.field * 10, rtol=1e-6)
    np.testing.assert_allclose(other.parameters.range_draws, fit.parameters.range_draws * 2)


@short_chains
def test_stations_may_share_a_place_or_have_one_case_but_need_three_places(study):
    data, chosen = study[0].isel(station=slice(6)), method(levels=[0.5], warmup=40, draws=40)
    data = data.assign_coords(x=("station", [0.0, 0, 0, 5, 5, 9]), y=("station", np.zeros(6)))
    data["observation"] = data.observation.where(
        (data.station != "s000") | (data.time == data.time[0])
    )
    assert np.isfinite(chosen.fit(data).predict(data).quantile(0.5)).all()
    with pytest.raises(spp.DataError, match="lie in 2 places"):
        chosen.fit(data.isel(station=slice(5)))


@pytest.mark.slow
def test_the_default_chains_mix_on_simulated_rain():
    data = spp.datasets.simulate_rain(stations=20, days=30, seed=1)
    assert KrigedQuantileRegression().fit(data).parameters.ess.min() > 400
