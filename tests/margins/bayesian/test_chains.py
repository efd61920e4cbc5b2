import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from spatialpp.margins.bayesian.chains import diagnose


def chains(memory, shift=0, spread=1, length=500):
    """Four autoregressions, of which the first is shifted and spread. RandomState never changes."""
    x = signal.lfilter([1], [1, -memory], np.random.RandomState(1).standard_normal((4, length)))
    x[0] = spread * x[0] + shift
    return x


@pytest.mark.parametrize(
    ("draws", "r_hat", "size"),
    [  # from rhat and ess of ArviZ 0.23.4
        (chains(0), 1.0006823177131392, 2037.901632649413),
        (chains(0.9, length=501), 1.036047448259137, 114.24927796800179),
        (chains(-0.6), 1.0034928104180043, 6602.059991327962),
        (chains(0.5, shift=1), 1.0891608956697658, 35.31633133849494),
        (chains(0, spread=3), 1.1441415796794245, 2077.604894922937),
        (chains(0.7).round(), 1.007500869963123, 433.55092020174226),
    ],
)
def test_r_hat_and_effective_size_are_those_of_arviz(draws, r_hat, size):
    np.testing.assert_allclose(diagnose(draws), (r_hat, size), rtol=1e-10)


@given(st.floats(-0.5, 0.95), st.integers(10, 80))
def test_each_parameter_is_diagnosed_by_its_own_ranks(memory, length):
    x = chains(memory, length=length)
    r_hat, size = diagnose(np.stack([x, np.exp(x), 0 * x], axis=-1))
    np.testing.assert_allclose([r_hat[0], size[0], size[1]], np.take(diagnose(x), [0, 1, 1]))
    assert np.isnan([r_hat[2], size[2]]).all()
