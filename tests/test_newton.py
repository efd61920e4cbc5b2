import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from spatialpp import newton


@given(st.integers(0, 10_000), st.integers(1, 12))
def test_bounded_step_agrees_with_nonnegative_least_squares(seed, size):
    rng = np.random.default_rng(seed)
    designs = rng.normal(size=(3, 40, 1)) + 0.2 * rng.normal(size=(3, 40, size))
    targets, start = rng.normal(size=(3, 40)), rng.uniform(0.1, 1, (3, size))
    hessian = designs.mT @ designs
    gradient = (hessian @ start[..., None] - designs.mT @ targets[..., None])[..., 0]
    expected = [optimize.nnls(*problem)[0] for problem in zip(designs, targets, strict=True)]
    found = start + newton.bounded_step(gradient, hessian, -start)
    np.testing.assert_allclose(found, expected, atol=1e-8)


def rosenbrock(points, _):
    parts = (optimize.rosen, optimize.rosen_der, optimize.rosen_hess)
    return tuple(np.array([part(point) for point in points]) for part in parts)


def test_each_problem_of_a_batch_reaches_the_minimum():
    starts = np.array([[-1.2, 1.0], [0.0, 3.0], [1.0, 1.0]])
    optimum = newton.minimise(rosenbrock, starts, np.full(2, -np.inf))
    assert optimum.converged.all()
    np.testing.assert_allclose(optimum.point, 1, atol=1e-8)


def test_a_minimum_on_a_bound_is_exact():
    optimum = newton.minimise(rosenbrock, np.array([[3.0, 0.0]]), np.array([1.5, -np.inf]))
    np.testing.assert_allclose(optimum.point, [[1.5, 2.25]], atol=1e-12)


def test_running_out_of_passes_is_reported():
    start = np.array([[-1.2, 1.0]])
    assert not newton.minimise(rosenbrock, start, np.full(2, -np.inf), most_passes=3).converged[0]
