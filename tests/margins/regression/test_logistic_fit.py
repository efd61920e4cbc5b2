import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special

import spatialpp as spp
from spatialpp.margins.regression.logistic_fit import fit_logistic


def odds(fit, x):
    return fit.intercept[:, None] + np.einsum("bp,bpc->bc", fit.slopes, x)


def test_it_agrees_with_glm_on_innsbruck(real_file):
    real_file("RainIbk.rda")
    data = spp.datasets.load("innsbruck_rain").isel(station=0)
    members, wet = data.forecast.values, data.observation.values > 0
    x = np.array([[np.cbrt(members.mean(axis=1)), (members > 0).mean(axis=1)]])
    fit = fit_logistic(x, wet[None])
    assert (fit.converged[0], fit.separated[0]) == (True, False)
    expected = [-3.0914011175, 1.3683928206, 1.3638503481]
    np.testing.assert_allclose([*fit.intercept, *fit.slopes[0]], expected, atol=1e-6)


@given(st.integers(0, 10**6), st.integers(3, 25))
def test_separation_is_found_where_a_linear_programme_finds_it(seed, cases):
    rng = np.random.default_rng(seed)
    x = np.array([rng.normal(size=cases), rng.random(cases) < 0.3])
    event = rng.random(cases) < special.expit(2 * x[0])
    signed = np.where(event, 1, -1)[:, None] * np.column_stack([np.ones(cases), x.T])
    best = optimize.linprog(-signed.sum(axis=0), -signed, np.zeros(cases), bounds=(-1, 1))
    fit = fit_logistic(x[None], event[None])
    assert (fit.separated[0], fit.converged[0]) == (best.fun < -1e-7, True)
    other = 1e4 * x[None] + 273
    np.testing.assert_allclose(
        odds(fit_logistic(other, event[None]), other), odds(fit, x[None]), atol=1e-5
    )


def test_a_batch_penalises_only_its_separated_problems():
    rng = np.random.default_rng(1)
    x = np.tile(rng.normal(size=200), (3, 1, 1))
    event = np.array([rng.random(200) < special.expit(x[0, 0]), x[0, 0] > 0, np.ones(200)])
    fit = fit_logistic(x, event)
    chance = special.expit(odds(fit, x))
    assert fit.separated.tolist() == [False, True, True]
    assert (chance[0] - event[0]) @ x[0, 0] == pytest.approx(0, abs=1e-9)
    assert 5 < fit.slopes[1, 0] < 20
    assert ((chance[2] > 0.99) & (chance[2] < 0.9999)).all()


@pytest.mark.parametrize("noise", [0, 1])
def test_a_weight_counts_as_so_many_cases(noise):
    rng = np.random.default_rng(2)
    x, counts = rng.normal(size=(1, 2, 60)), rng.integers(0, 4, 60)
    event = x[:, 0] + noise * rng.normal(size=60) > 0
    weighted = fit_logistic(x, event, counts[None])
    repeated = fit_logistic(x.repeat(counts, axis=2), event.repeat(counts, axis=1))
    np.testing.assert_allclose(odds(weighted, x), odds(repeated, x), atol=1e-7)
