import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from spatialpp.distributions.quantiles import RainQuantiles

LEVELS = (0.25, 0.5, 0.75, 0.9)


def rain(values, dry, power=1):
    return RainQuantiles([values], LEVELS, -special.logit([dry]), 0.5, censored=True, power=power)


@pytest.mark.parametrize(
    ("values", "dry", "expected_dry", "quantiles"),
    [
        ([1, 2, 3, 4], 0.01, 0.01, [1, 2, 3, 4]),
        ([-1, 2, 3, 4], 0.4, 0.4, [0, 2, 3, 4]),
        ([0.1, 0.2, 3, 4], 0.6, 0.6, [0, 0, 3, 4]),
        ([-2, -1, 3, 4], 0.1, 0.5, [0, 0, 3, 4]),
        ([0, 0, 0, 0], 0.99, 0.99, [0, 0, 0, 0]),
        ([0, 0, 0, 0], 0.5, 0.9, [0, 0, 0, 0]),
        ([1, 2, 3, 4], 0.95, 0.95, [0, 0, 0, 0]),
    ],
)
def test_it_is_dry_where_either_the_odds_or_a_quantile_say_so(values, dry, expected_dry, quantiles):
    ours = rain(values, dry)
    assert ours.cdf(np.zeros(1)) == pytest.approx([expected_dry], abs=1e-12)
    found = ours.quantile(np.array(LEVELS)[:, None])[:, 0]
    np.testing.assert_allclose(found, quantiles, atol=1e-12)
    assert np.isfinite(ours.log_score(np.array([[0], [0.01], [50]]))).all()


@given(
    values=st.lists(st.integers(-2, 4), min_size=4, max_size=4).map(sorted),
    dry=st.sampled_from([1e-20, 0.1, 0.25, 0.5 - 1e-12, 0.5, 0.8, 0.9, 0.97]),
    power=st.sampled_from([1, 0.5]),
)
def test_the_scores_and_probabilities_are_those_of_its_quantiles(values, dry, power):
    ours, levels = rain(values, dry, power), (np.arange(50_000)[:, None] + 0.5) / 50_000
    draws, y = ours.quantile(levels), np.array([[0], [0.3], [2.5], [20]])
    assert (np.diff(draws[:, 0]) >= 0).all()
    pinball = 2 * ((draws > y.T) - levels) * (draws - y.T)
    np.testing.assert_allclose(ours.crps(y)[:, 0], pinball.mean(axis=0), atol=1e-4)
    np.testing.assert_allclose(ours.cdf(y)[:, 0], (draws <= y.T).mean(axis=0), atol=2e-5)
    assert ours.mean() == pytest.approx([draws.mean()], abs=1e-3)
