import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from spatialpp.distributions import Normal
from spatialpp.distributions.censored import Censored
from spatialpp.distributions.quantiles import RainQuantiles, through

LEVELS = (0.25, 0.5, 0.75, 0.9, 0.99)


@given(
    location=st.floats(-3, 6),
    scale=st.floats(0.2, 3),
    power=st.sampled_from([None, 1, 0.75, 0.5, 1 / 3]),
)
def test_the_quantiles_of_a_normal_power_are_completed_to_it(location, scale, power):
    location, scale = np.array([location, 1.0]), np.array([scale, 2.0])
    values = location[:, None] + scale[:, None] * special.ndtri(LEVELS)
    ours = through(LEVELS, values, power=power or 1, censored=bool(power))
    exact = Censored(location, scale, "normal", power) if power else Normal(location, scale)
    y, levels = np.array([[-2.0], [0], [0.3], [7]]) * [1, 1], np.array([[1e-6], [0.4], [0.9999]])
    for name, *arguments in [
        ("mean",),
        ("std",),
        *((name, y) for name in ("cdf", "crps", "log_score")),
        ("quantile", levels),
    ]:
        found, expected = (getattr(own, name)(*arguments) for own in (ours, exact))
        np.testing.assert_allclose(found, expected, rtol=2e-7, atol=1e-8, err_msg=name)


@pytest.mark.parametrize("censored", [False, True])
@pytest.mark.parametrize(
    "values", [[-1, 0.5, 0.6, 3, 9], [2, 1, 1, 4, 3], [1, 1, 1, 1, 1], [0, 0, 0, 0, 2], [-3] * 5]
)
def test_crossed_and_tied_quantiles_give_a_distribution_that_agrees_with_itself(values, censored):
    ours = through(LEVELS, np.array([values], float), power=1, censored=censored)
    stated = np.sort(values).clip(0 if censored else None)
    np.testing.assert_allclose(ours.quantile(np.array(LEVELS)[:, None])[:, 0], stated, atol=1e-12)
    levels = (np.arange(200_000)[:, None] + 0.5) / 200_000
    draws, y = ours.quantile(levels), np.array([[-4], [0], [1], [1.5], [20]])
    pinball = 2 * ((draws > y.T) - levels) * (draws - y.T)
    np.testing.assert_allclose(ours.crps(y)[:, 0], pinball.mean(axis=0), atol=1e-4)
    np.testing.assert_allclose(
        ours.cdf(y)[:, 0], stats.ecdf(draws[:, 0]).cdf.evaluate(y[:, 0]), atol=1e-4
    )
    np.testing.assert_allclose(
        [ours.mean()[0], ours.std()[0]], [draws.mean(), draws.std()], atol=1e-3
    )


def test_too_few_levels_stay_what_they_are():
    ours = through((0.9, 0.99), np.array([[3.0, -1.0]]), power=0.5, censored=False)
    found = ours.quantile(np.array([[0.9], [0.99], [0.5]]))
    np.testing.assert_array_equal(found[:, 0], [0, 9, np.nan])


def test_no_thread_sees_the_line_before_the_probability_of_rain_is_in_it(monkeypatch):
    rain = RainQuantiles(
        np.array([[0.5, 1, 2]]), (0.25, 0.5, 0.75), np.zeros(1), 1.0, censored=True
    )
    seen, expit = [], special.expit
    monkeypatch.setattr(special, "expit", lambda x: seen.append("_nodes" in vars(rain)) or expit(x))
    assert rain.cdf(np.zeros((1, 1))) == pytest.approx(0.5)
    assert seen == [False]
