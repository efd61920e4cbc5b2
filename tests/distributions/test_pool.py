from itertools import pairwise

import numpy as np
import pytest
import scoringrules
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from spatialpp.distributions import Normal, StudentT
from spatialpp.distributions.members import Ensemble, NormalMixture
from spatialpp.distributions.pool import Pool, spread_adjusted

MEMBERS = np.array([-1.0, 0.25, 0.25, 2.0, 3.5])
# Each has its CDF about a median that is known, from SciPy.
PARTS = {
    "normal": (Normal(np.array([1.0]), np.array([0.7])), 1, stats.norm(1, 0.7).cdf),
    "far": (Normal(np.array([9.0]), np.array([0.2])), 9, stats.norm(9, 0.2).cdf),
    "t": (StudentT(np.array([-1.0]), np.array([2.0]), 4), -1, stats.t(4, -1, 2**0.5).cdf),
    "mixture": (
        NormalMixture([[-2, 2]], 1),
        0,
        lambda x: (special.ndtr(x + 2) + special.ndtr(x - 2)) / 2,
    ),
    "ensemble": (
        Ensemble(np.append(MEMBERS, np.nan)[None]),
        0.25,
        lambda x: np.mean(np.asarray(x)[..., None] >= MEMBERS, axis=-1),
    ),
}
SMOOTH = [("normal", "far"), ("normal", "t"), ("t", "mixture", "far")]
POOLS = [*SMOOTH, ("ensemble", "normal")]


def pooled(names, spread):
    weights = np.arange(1, len(names) + 1) / np.arange(1, len(names) + 1).sum()
    parts = [PARTS[name] for name in names]

    def cdf(x):
        return sum(w * f(m + (x - m) / spread) for w, (_, m, f) in zip(weights, parts, strict=True))

    return spread_adjusted([part[0] for part in parts], weights[None], np.array([spread])), cdf


def integral(function, at):
    far = [sign * 5.0**power for sign in (-1, 1) for power in range(1, 7)]
    edges = sorted({*(0.25 + 0.75 * (MEMBERS - 0.25)), at, 8, 10, *far})
    return sum(integrate.quad(function, a, b, epsabs=2e-8)[0] for a, b in pairwise(edges))


@pytest.mark.parametrize("names", POOLS)
def test_cdf_moments_and_crps_match_quadrature(names):
    pool, cdf = pooled(names, 0.75)
    x = np.linspace(-6.1, 10, 40)[:, None]
    np.testing.assert_allclose(pool.cdf(x), cdf(x), atol=1e-9)
    mean = integral(lambda x: (x > 0) - cdf(x), 0)
    variance = integral(lambda x: 2 * (x - mean) * ((x > mean) - cdf(x)), mean)
    crps = integral(lambda x: (cdf(x) - (x > 1.3)) ** 2, 1.3)
    found = pool.mean().item(), pool.std().item() ** 2, pool.crps(np.array([[1.3]])).item()
    np.testing.assert_allclose(found, [mean, variance, crps], rtol=1e-7)


@pytest.mark.parametrize("names", SMOOTH)
def test_quantiles_invert_the_cdf_and_the_density_is_its_slope(names):
    pool, cdf = pooled(names, 1.25)
    levels = np.array([1e-9, 0.01, 0.3, 0.5, 0.9, 1 - 1e-9])[:, None]
    x = pool.quantile(levels)
    np.testing.assert_allclose(cdf(x), levels, rtol=1e-8)
    slope = (cdf(x + 1e-5) - cdf(x - 1e-5)) / 2e-5
    np.testing.assert_allclose(np.exp(-pool.log_score(x))[:-1], slope[:-1], rtol=1e-6)


@pytest.mark.parametrize("names", POOLS)
def test_normals_map_in_order_to_the_values_at_their_levels(names):
    pool = pooled(names, 0.75)[0]
    z = np.linspace(-9, 9, 20_001)[:, None]
    x = z.copy()
    pool.from_normal(x)
    assert (np.diff(x, axis=0) >= 0).all()
    assert (pool.cdf(x - 1e-12) - 1e-6 <= special.ndtr(z)).all()
    assert (special.ndtr(z) <= pool.cdf(x) + 1e-6).all()
    tails = (abs(z) > 2) & (abs(z) < 6)
    np.testing.assert_allclose(x[tails], pool.quantile(special.ndtr(z))[tails], rtol=1e-4)


@pytest.mark.parametrize("atom", [0.3, 3 * 0.1, 3 * 0.7, float(np.float32(0.3))])
def test_an_atom_within_rounding_of_a_decimal_keeps_its_mass(atom):
    parts = Ensemble(np.array([[atom, 5.0]])), Normal(np.array([atom]), np.ones(1))
    pool = Pool(parts)  # the atom spans the levels 0.25 to 0.5
    np.testing.assert_allclose(pool.pit(np.array([[atom]]), np.array(0.2)), 0.3)
    x = special.ndtri([[0.24], [0.26], [0.49], [0.51]])
    pool.from_normal(x)
    assert np.sign(x - atom).ravel().tolist() == [-1, 0, 0, 1]


def test_a_quantile_on_an_atom_is_the_atom():
    pool = pooled(("ensemble", "normal"), 1.0)[0]
    level = pool.cdf(np.array([[2.0]])) - 0.03
    assert pool.quantile(level).item() == pytest.approx(2.0, abs=1e-14)


@given(st.floats(-30, 30), st.floats(0.01, 9), st.floats(0, 1), st.floats(0.3, 3), st.floats(-9, 9))
def test_the_crps_of_normals_is_that_of_scoringrules(mean, sd, weight, spread, y):
    means, sds, weights = np.array([[0, mean], [1, sd], [weight, 1 - weight]])
    parts = [Normal(means[[k]], sds[[k]]) for k in range(2)]
    found = spread_adjusted(parts, weights[None], np.array([spread])).crps(np.array([[y]]))
    expected = scoringrules.crps_mixnorm(y, means, spread * sds, weights, backend="numpy")
    assert found.item() == pytest.approx(expected, rel=1e-11)
