import numpy as np
import pytest
import xarray as xr
from scipy import signal, stats
from scores.stats.statistical_tests import diebold_mariano

import spatialpp as spp
from spatialpp import scores


def persistent(rho, count, days):
    noise = np.random.default_rng(0).normal(size=(count, days + 50))
    return signal.lfilter([1], [1, -rho], noise)[:, 50:]


def test_skill_is_the_share_of_the_reference_that_is_saved():
    np.testing.assert_equal(scores.skill_score([1, 3, 1], [4, 2, 0]), [0.75, -0.5, np.nan])


@pytest.mark.parametrize("horizon", [1, 3])
def test_the_classic_test_agrees_with_the_scores_package(horizon):
    gaps = persistent(0.5, 1, 80) + 0.3
    series = xr.DataArray(gaps, {"series": [0], "h": ("series", [horizon])}, ("series", "day"))
    expected = diebold_mariano(series, "series", "h", method="HLN", statistic_distribution="t")
    found = scores.diebold_mariano(gaps[0], 0, horizon=horizon)
    assert found.statistic == pytest.approx(expected.dm_test_stat.item())
    assert found.p_value == pytest.approx(2 * (1 - expected.confidence_gt_0.item()))


@pytest.mark.parametrize(("rho", "days"), [(0, 26), (0.5, 26), (0.6, 330)])
def test_the_default_test_holds_its_level_under_autocorrelation(rho, days):
    series = persistent(rho, 2000, days)
    rejected = np.mean([scores.diebold_mariano(gap, 0).p_value < 0.05 for gap in series])
    assert 0.035 < rejected < 0.075
    assert (np.mean(stats.ttest_1samp(series, 0, axis=1).pvalue < 0.05) > 0.2) == (rho > 0)


def test_a_real_difference_is_found_and_none_is_not():
    gap = persistent(0.5, 1, 330)[0]
    found = scores.diebold_mariano(gap + 0.6, 0)
    assert found.p_value < 0.001 < 3 < found.statistic
    assert scores.diebold_mariano(gap, gap) == (0, 0, 1)


@pytest.mark.parametrize(("rho", "days"), [(0, 26), (0.6, 200)])
def test_bootstrap_intervals_cover_the_true_mean(rho, days):
    found = [
        scores.block_bootstrap(gap, resamples=500, seed=1) for gap in persistent(rho, 500, days)
    ]
    assert 0.91 < np.mean([interval.lower < 0 < interval.upper for interval in found]) < 0.98


def test_days_are_weighted_and_missing_ones_left_out():
    values, weights = [1, 2, np.nan, 4, 5, 6], [1, 1, 9, 1, 1, 6]
    assert scores.block_bootstrap(values, weights=weights, seed=1).mean == 4.8
    assert scores.diebold_mariano(values, 0, weights=weights).difference == 4.8


def test_series_that_cannot_be_tested_are_refused():
    with pytest.raises(spp.DataError, match="at least 5 days"):
        scores.diebold_mariano([1, 2], [2, 3])
    with pytest.raises(spp.DataError, match="Average over the stations"):
        scores.block_bootstrap(np.ones((9, 9)))


def test_a_labelled_series_is_put_in_the_order_of_time():
    gap = xr.DataArray(persistent(0.7, 1, 60)[0], {"time": np.arange(60)})
    shuffled = gap[np.random.default_rng(0).permutation(60)]
    assert scores.diebold_mariano(shuffled, 0) == scores.diebold_mariano(gap.values, 0)
