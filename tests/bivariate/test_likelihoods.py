import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

from spatialpp.bivariate.bma import BivariateMixture
from spatialpp.bivariate.emos import BivariateRegression
from spatialpp.datasets.wind_and_temperature import simulate_wind_and_temperature

MEMBERSHIP = np.eye(3)[[0, 1, 1, 2]]


def arrays(truth, seed=1, cases=300):
    data = simulate_wind_and_temperature(10, 4, cases // 10, seed=seed, truth=truth)
    return data.forecast.values.reshape(-1, 4, 2), data.observation.values.reshape(-1, 2)


def with_gaps(members, seed=1):
    members[:, 1:][np.random.default_rng(seed).random((len(members), 3)) < 0.2] = np.nan
    return members


def covariances(members):
    return np.array([np.cov(case.T) for case in members])


def log_density(y, location, scale):
    error = (y - location)[..., None]
    distance = (error * np.linalg.solve(scale, error)).sum(axis=(-1, -2))
    kept = stats.norm.logcdf(location[..., 0] / np.sqrt(scale[..., 0, 0]))
    return -(distance + np.linalg.slogdet(2 * np.pi * scale)[1]) / 2 - kept


def mixture_score(components, members, y):
    present = ~np.isnan(members[..., 0])
    location = (
        components.intercept + (components.slopes @ np.nan_to_num(members)[..., None])[..., 0]
    )
    weights = present * components.weight / (present @ components.weight)[:, None]
    logs = log_density(y[:, None], location, components.scale)
    return -special.logsumexp(logs, b=weights, axis=1).mean()


def assert_derivatives_match(expand, point):
    _, gradient, hessian = expand(point)
    pairs = [(expand(point + step), expand(point - step)) for step in 1e-6 * np.eye(len(point))]
    for order, exact in enumerate([gradient, hessian]):
        numerical = np.array([(up[order] - down[order]) / 2e-6 for up, down in pairs])
        assert exact == pytest.approx(numerical, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("shift", [0, -40])
def test_the_derivatives_of_emos_match_finite_differences(shift):
    members, y = arrays("emos")
    regression = BivariateRegression(members.reshape(-1, 8), covariances(members), y)
    point = regression.starts[0] + np.random.default_rng(1).normal(0, 0.1, 25)
    point[0] += shift  # the intercept of wind
    assert_derivatives_match(regression.expand, point)


def test_the_derivatives_of_bma_match_finite_differences():
    members, y = arrays("bma")
    mixture = BivariateMixture(with_gaps(members), MEMBERSHIP, y)
    point = mixture.start + np.random.default_rng(1).normal(0, 0.05, len(mixture.start))
    assert_derivatives_match(lambda p: [part[0] for part in mixture.expand(p[None], None)], point)


def test_bfgs_on_the_papers_formula_finds_no_better_emos():
    members, y = arrays("emos")
    mean, s = members.mean(axis=1), covariances(members)

    def log_score(point):
        b, c, d = point[2:].reshape(3, 2, 2)
        return -log_density(y, point[:2] + mean @ b.T, c @ c.T + d @ s @ d.T).mean()

    peer = optimize.minimize(log_score, np.append([0, 0], [np.eye(2)] * 3))
    fitted, score, converged = BivariateRegression(mean, s, y).solve()
    point = np.append(fitted.intercept, [fitted.slopes, np.linalg.cholesky(fitted.c), fitted.d])
    assert converged
    assert score == pytest.approx(log_score(point), abs=1e-10)
    assert score <= peer.fun + 1e-10
    assert point[:6] == pytest.approx(peer.x[:6], abs=1e-3)


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from([0.0, 3.0]))
def test_em_never_lowers_the_likelihood(seed, lull):
    members, y = arrays("bma", seed)
    members, y[:, 0] = with_gaps(members, seed), np.abs(y[:, 0] - lull)
    mixture = BivariateMixture(members, MEMBERSHIP, y)
    point, scores = mixture.start, []
    for _ in range(30):
        scores.append(mixture_score(mixture.components(point), members, y))
        point, _ = mixture.em_step(point)
    assert np.all(np.diff(scores) < 0)


def test_newtons_method_ends_where_em_alone_does():
    members, y = arrays("bma")
    members = with_gaps(members)
    mixture = BivariateMixture(members, np.ones((4, 1)), y)
    point = mixture.start
    for _ in range(600):
        point, _ = mixture.em_step(point)
    fitted, score, converged = mixture.maximise()
    assert converged
    assert score == pytest.approx(mixture_score(fitted, members, y), abs=1e-10)
    for ours, by_em in zip(fitted, mixture.components(point), strict=True):
        assert ours == pytest.approx(by_em, abs=1e-5)
