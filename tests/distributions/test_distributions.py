import tracemalloc

import numpy as np
import pytest
import scoringrules
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from spatialpp.distributions import Censored, Normal, StudentT, location_scale
from spatialpp.distributions.members import Ensemble, NormalMixture
from spatialpp.errors import OptionError
from spatialpp.fields.streams import Stream

nan = np.nan
ONE = np.ones(1)


def mixture_cdf(x):
    return 0.25 * stats.norm.cdf(x, -3, 0.5) + 0.75 * stats.norm.cdf(x, 4, 2)


CASES = {
    "normal": (Normal(2 * ONE, 3 * ONE), stats.norm(2, 3).cdf),
    "t": (StudentT(2 * ONE, 3 * ONE, 5.0), stats.t(5, 2, 3 * np.sqrt(3 / 5)).cdf),
    "mixture with a missing member": (
        NormalMixture([[-3, nan, 4]], [0.5, 1, 2], weights=[0.1, 0.6, 0.3]),
        mixture_cdf,
    ),
}
each_case = pytest.mark.parametrize(("ours", "cdf"), CASES.values(), ids=CASES)


def integral(function, split):
    return sum(
        integrate.quad(function, *part, epsabs=1e-11)[0]
        for part in [(-np.inf, split), (split, np.inf)]
    )


@each_case
def test_cdf_agrees_with_scipy(ours, cdf):
    x = np.linspace(-20, 20, 41)[:, None]
    np.testing.assert_allclose(ours.cdf(x), cdf(x), rtol=1e-12)


@each_case
def test_moments_agree_with_quadrature(ours, cdf):
    mean = integral(lambda x: (x > 0) - cdf(x), 0)
    square = integral(lambda x: 2 * x * ((x > 0) - cdf(x)), 0)
    assert [*ours.mean(), *ours.std()] == pytest.approx([mean, np.sqrt(square - mean**2)], rel=1e-6)


@each_case
@pytest.mark.parametrize("y", [-12.0, 0.3, 5.0])
def test_crps_agrees_with_quadrature(ours, cdf, y):
    expected = integral(lambda x: (cdf(x) - (x >= y)) ** 2, y)
    assert ours.crps(np.array([[y]])).item() == pytest.approx(expected, rel=1e-8)


@each_case
def test_quantiles_invert_the_cdf(ours, cdf):
    levels = np.array([1e-12, 1e-4, 0.1, 0.25, 0.5, 0.9, 1 - 1e-9])[:, None]
    np.testing.assert_allclose(cdf(ours.quantile(levels)), levels, rtol=1e-8)


@each_case
def test_normals_map_to_the_same_level_and_back(ours, cdf):
    z = np.linspace(-6, 5, 97)[:, None]
    block = z.copy()
    ours.from_normal(block)
    np.testing.assert_allclose(cdf(block), stats.norm.cdf(z), rtol=1e-8)
    np.testing.assert_allclose(ours.to_normal(block), z, atol=1e-7)


@each_case
def test_draws_follow_the_distribution(ours, cdf):
    block = np.empty((100_000, 1))
    ours.draw(block, Stream(1, 0, 0))
    assert stats.kstest(block.ravel(), cdf).pvalue > 0.001


@given(st.integers(0, 1000), st.floats(1e-4, 10), st.floats(1e-6, 1 - 1e-6))
def test_quantile_of_any_mixture_has_its_level(seed, sd, level):
    rng = np.random.default_rng(seed)
    centres, weights = rng.normal(270, 5, (1, 6)), rng.dirichlet(np.full(6, 0.3))
    x = NormalMixture(centres, sd, weights=weights).quantile(np.array([[level]]))
    assert weights @ stats.norm.cdf(x, centres, sd)[0] == pytest.approx(level, rel=1e-6)


def test_log_losses_are_negative_log_densities():
    z = np.linspace(-8, 8, 9)
    np.testing.assert_allclose(location_scale.normal_log_loss(z)[0], -stats.norm.logpdf(z))
    expected = -stats.t.logpdf(z, 4, scale=np.sqrt(0.5))
    np.testing.assert_allclose(location_scale.t_log_loss(z, 4)[0], expected)


@pytest.mark.parametrize(("kind", "rest"), [(Normal, ()), (StudentT, (5,)), (Censored, ())])
def test_one_number_serves_as_the_spread_of_every_case(kind, rest):
    centres, blocks = np.array([1.0, 2.0, 3.0]), np.ones((2, 1, 2))
    for spread, block in zip((2, np.full(3, 2.0)), blocks, strict=True):
        kind(centres, spread, *rest).take(np.array([2, 0])).from_normal(block)
    np.testing.assert_array_equal(*blocks)


@pytest.mark.parametrize(
    ("kind", "rest", "message"),
    [
        (StudentT, (2,), "degrees_of_freedom must be a finite number above 2"),
        (Censored, ("logistics",), "Did you mean 'logistic'"),
        (Censored, ("normal", 0), "power must be"),
    ],
)
def test_a_distribution_refuses_impossible_constants(kind, rest, message):
    with pytest.raises(OptionError, match=message):
        kind(np.zeros(1), np.ones(1), *rest)


def test_a_normal_without_spread_is_a_point_mass():
    point, x = Normal(ONE, 0 * ONE), np.array([[0.0], [1.0], [3.0]])
    assert point.cdf(x).ravel().tolist() == [0, 1, 1]
    assert point.crps(x).ravel().tolist() == [1, 0, 2]


def test_ensemble_scores_only_the_members_present():
    ensemble = Ensemble(np.array([[1, 3, nan]]))
    assert ensemble.crps(np.array([[2.0]])).item() == 0.5
    assert ensemble.cdf(np.array([[1.0]])).item() == 0.5
    assert [*ensemble.mean(), *ensemble.std()] == pytest.approx([2, np.sqrt(2)])


@given(st.integers(0, 1000), st.integers(1, 30))
def test_ensemble_agrees_with_scoringrules_and_numpy(seed, size):
    rng = np.random.default_rng(seed)
    members, y = rng.normal(size=(5, size)).round(1), rng.normal(size=5)
    ensemble, levels = Ensemble(members), np.array([0.01, 0.3, 0.5, 0.99])
    expected = scoringrules.crps_ensemble(y, members, estimator="nrg", backend="numpy")
    np.testing.assert_allclose(ensemble.crps(y[None])[0], expected, atol=1e-12)
    expected = np.quantile(members, levels, axis=1, method="weibull")
    np.testing.assert_allclose(ensemble.quantile(levels[:, None]), expected, atol=1e-12)


@pytest.mark.slow
def test_ensemble_crps_takes_memory_in_proportion_to_its_input():
    members = np.random.default_rng(0).normal(size=(10_000, 1000))
    tracemalloc.start()
    Ensemble(members).crps(np.zeros((1, 10_000)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * members.nbytes
