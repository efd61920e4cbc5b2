import numpy as np
import pytest
from scipy import optimize, stats

from spatialpp.margins.emos import (
    LogNormalLaw,
    MeanVariance,
    NormalLaw,
    StudentLaw,
    TruncatedLaw,
)
from spatialpp.margins.regression.solver import Regression, Term, levelling_off
from spatialpp.newton import Derivatives

LAWS = [
    NormalLaw(),
    StudentLaw(4.0),
    TruncatedLaw(calm=0.3),
    LogNormalLaw(calm=0.3, least_mean=0.4),
]
each_law = pytest.mark.parametrize("law", LAWS, ids=lambda f: type(f).__name__)
each_objective = pytest.mark.parametrize("objective", ["crps", "likelihood"])


def columns(cases=50):
    """Two predictors, a spread, and observations of which some are 0."""
    rng = np.random.default_rng(0)
    x, spread = rng.normal(size=(1, 2, cases)), rng.random((1, 1, cases))
    return x, spread, np.maximum(1.2 + 0.5 * x[:, 0] + rng.normal(size=(1, cases)), 0)


def assert_derivatives(regression, loss, point):
    def expand(point):
        return [part[0] for part in regression.expand(loss, point[None], np.array([0]))]

    for order in (0, 1):
        steps = 1e-6 * np.eye(len(point))
        slopes = [(expand(point + h)[order] - expand(point - h)[order]) / 2e-6 for h in steps]
        np.testing.assert_allclose(expand(point)[order + 1], slopes, atol=1e-8)


@each_law
@each_objective
def test_gradient_and_hessian_match_finite_differences(law, objective):
    model = MeanVariance(*columns(), np.arange(50)[None] % 4, law=law, non_negative=False)
    point = np.array([0.9, -0.2, 0.5, 0.7, 0.4])
    assert_derivatives(model.regression, law.loss(objective), point)


@each_law
@each_objective
def test_a_weight_counts_as_so_many_copies_of_the_case(law, objective):
    weights, options = np.arange(50) % 4, {"law": law, "non_negative": False}
    copies = [np.repeat(column, weights, axis=-1) for column in columns()]
    weighted = MeanVariance(*columns(), weights[None], **options).fit(objective)[0]
    copied = MeanVariance(*copies, np.ones_like(copies[2]), **options).fit(objective)[0]
    for name in ("intercept", "slopes", "c", "d"):
        np.testing.assert_allclose(getattr(weighted, name), getattr(copied, name), atol=1e-8)


def test_a_loss_of_three_parameters_with_its_own_links_reaches_the_optimum_of_scipy():
    def normal_of_sum(y, first, sd, second):
        """The mean is the sum of two parameters."""
        _, (by_m, by_s), ((mm,), (ms, ss)) = found = loss(y, first + second, sd)
        return Derivatives(found.value, [by_m, by_s, by_m], [[mm], [ms, ss], [mm, ms, mm]])

    def exponential(linear):
        return (np.exp(linear),) * 3

    loss = NormalLaw().loss("likelihood")
    x, spread, y = columns(200)
    ones = np.ones_like(spread)
    terms = [
        Term(x, [-np.inf] * 2),
        Term(np.hstack([ones, spread]), [-np.inf] * 2, exponential),
        Term(ones, [-np.inf], exponential),
    ]
    regression = Regression(terms, [y], ones[0] / 200)
    assert_derivatives(regression, normal_of_sum, np.array([0.3, -0.2, 0.1, 0.2, 0.4]))

    def theirs(p):
        mean, sd = p[:2] @ x[0] + np.exp(p[4]), np.exp(p[2] + p[3] * spread[0, 0])
        return -stats.norm.logpdf(y[0], mean, sd).mean()

    ours = regression.solve(normal_of_sum, np.zeros((1, 5))).point[0]
    assert ours == pytest.approx(optimize.minimize(theirs, np.zeros(5), tol=1e-9).x, abs=1e-5)


def test_levelling_off_changes_nothing_above_twice_the_least_value():
    found = levelling_off(np.array([-1e9, 0.1, 0.2, 7.0]), 0.1)[0]
    assert found == pytest.approx([0.1, 0.1 + 0.1 / np.e, 0.2, 7.0], rel=1e-15)
