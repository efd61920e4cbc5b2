"""The least check loss against a linear programme and statsmodels, and the three steps."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special

from spatialpp.margins.quantile_regression import fit_censored, fit_quantiles


def loss(line, x, y, level):
    residuals = y - line[0] - x @ line[1:]
    return np.maximum(level * residuals, (level - 1) * residuals).mean()


def programme(x, y, level):
    """The best line and its loss, from the dual linear programme."""
    design = np.vstack([np.ones(len(y)), x.T])
    best = optimize.linprog(-y, A_eq=design, b_eq=np.zeros(len(design)), bounds=(level - 1, level))
    return -best.eqlin.marginals, -best.fun / len(y)


KINDS = {
    "smooth": lambda x, y: (x, y),
    "ties": lambda x, y: (x.round(), y.round()),
    "mostly dry": lambda x, y: (np.maximum(x, 0), np.maximum(y - 2, 0)),
    "collinear": lambda x, y: (np.column_stack([x, x.sum(axis=1), np.ones(len(y))]), y),
    "exact": lambda x, y: (x, 1 + x.sum(axis=1)),
    "constant": lambda x, y: (x, 0 * y + 3),
    "rare indicator": lambda x, y: (np.column_stack([x, np.arange(len(y)) < 2]), y),
}


@pytest.mark.parametrize("kind", KINDS)
@given(
    seed=st.integers(0, 10**6),
    cases=st.sampled_from([1, 2, 7, 60, 700]),
    columns=st.integers(0, 3),
    level=st.sampled_from([0.001, 0.1, 0.5, 0.75, 0.99]),
)
def test_the_loss_is_that_of_a_linear_programme(kind, seed, cases, columns, level):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(cases, columns))
    x, y = KINDS[kind](x, x.sum(axis=1) + rng.standard_t(2, cases))
    fit = fit_quantiles(x, y, [level])
    assert fit.converged.all()
    assert loss(fit.lines[0], x, y, level) == pytest.approx(programme(x, y, level)[1], abs=1e-10)


@pytest.mark.parametrize("level", [0.05, 0.5, 0.9])
def test_the_line_is_that_of_statsmodels_in_any_units(level):
    rng = np.random.default_rng(1)
    x = rng.gamma(2, size=(2000, 3))
    y = x @ [1, -2, 0] + (1 + x[:, 0]) * rng.normal(size=2000)
    line = fit_quantiles(x, y, [level]).lines[0]
    peer = sm.QuantReg(y, sm.add_constant(x)).fit(level, p_tol=1e-9, max_iter=5000).params
    np.testing.assert_allclose(line, peer, atol=1e-4)
    np.testing.assert_allclose(line, programme(x, y, level)[0], atol=1e-9)
    assert loss(line, x, y, level) <= loss(peer, x, y, level)

    other = x * [1e6, 1e-6, 1] + [0, 0, 1e5]
    moved = fit_quantiles(other, 1e-4 * y + 273, [level]).lines[0]
    found = (moved[0] + other @ moved[1:] - 273) / 1e-4
    np.testing.assert_allclose(found, line[0] + x @ line[1:], atol=1e-7)


def test_the_size_of_a_gross_error_does_not_move_the_line():
    rng = np.random.default_rng(2)
    x = rng.normal(size=(1500, 2))
    y = np.append(100, x[1:, 0] + rng.normal(size=1499))
    fit = fit_quantiles(x, np.append(1e9, y[1:]), [0.7])
    assert fit.converged.all()
    np.testing.assert_allclose(fit.lines[0], programme(x, y, 0.7)[0], atol=1e-7)


def censored(cases, centre=0.0, widening=0.2, seed=3):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-2, 2, (cases, 2))
    noise = (1 + widening * x[:, 0]) * rng.normal(size=cases)
    return x, np.maximum(centre + x @ [1.5, -0.5] + noise, 0)


def bias(fit, widening, samples):
    """The mean error of the lines (level, 3). In one sample the lowest is uncertain by 0.06."""
    levels = [0.1, 0.5, 0.9]
    found = [fit(*censored(40_000, 0, widening, seed), levels).lines for seed in range(samples)]
    planted = np.outer(special.ndtri(levels), [1, widening, 0]) + np.array([0, 1.5, -0.5])
    return np.mean(found, axis=0) - planted


@pytest.mark.slow
def test_planted_censored_quantiles_are_recovered_where_plain_ones_are_biased():
    np.testing.assert_allclose(bias(fit_censored, 0, 20), 0, atol=0.04)
    assert (np.abs(bias(fit_quantiles, 0, 1)).max(axis=1) > 0.5).all()


@pytest.mark.slow
def test_a_first_step_that_misses_a_varying_spread_leaves_under_a_tenth_of_the_plain_bias():
    left, plain = bias(fit_censored, 0.2, 20), bias(fit_quantiles, 0.2, 1)
    assert np.linalg.norm(left) < np.linalg.norm(plain) / 10


@pytest.mark.parametrize("level", [0.3, 0.8])
def test_the_three_steps_are_a_logit_and_two_linear_programmes(level):
    x, y = censored(600)
    chosen = sm.Logit(y > 0, sm.add_constant(x)).fit(disp=False).predict() > 1 - level
    chosen = sm.add_constant(x) @ programme(x[chosen], y[chosen], level)[0] > 1e-9
    expected, _ = programme(x[chosen], y[chosen], level)
    np.testing.assert_allclose(fit_censored(x, y, [level]).lines[0], expected, atol=1e-8)


def test_a_quantile_that_is_nearly_always_zero_leaves_it_where_rain_is_that_likely():
    x, y = censored(400, centre=-3.5)
    fit = fit_censored(x, y, [0.2, 0.95])
    assert fit.implied.tolist() == [True, False]
    new = sm.add_constant(np.random.default_rng(4).uniform(-6, 6, (500, 2)))
    likely = sm.Logit(y > 0, sm.add_constant(x)).fit(disp=False).predict(new) > 0.8
    assert 0 < likely.sum() < 500
    np.testing.assert_array_equal(new @ fit.lines[0] > 0, likely)


def test_without_a_dry_case_censoring_changes_nothing():
    x, y = censored(100, centre=20)
    levels = [0.001, 0.5]
    expected = [programme(x, y, level)[0] for level in levels]
    np.testing.assert_allclose(fit_censored(x, y, levels).lines, expected, atol=1e-8)
