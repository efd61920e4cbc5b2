import itertools

import numpy as np
import pytest
import scores as oracle
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import spatialpp as spp
from spatialpp import scores
from spatialpp.scores.joint_ranks import PRE_RANKS
from spatialpp.variogram import Exponential

JOINT_RANKS = [
    scores.spanning_tree_rank,
    scores.multivariate_rank,
    scores.average_rank,
    scores.band_depth_rank,
]


def flatness(ranks, members):
    return stats.chisquare(scores.rank_histogram(ranks, members)).pvalue


def correlated(rho, shape, seed):
    rng = np.random.default_rng(seed)
    return np.sqrt(rho) * rng.normal(size=(*shape[:-1], 1)) + np.sqrt(1 - rho) * rng.normal(
        size=shape
    )


@pytest.mark.parametrize("rank", JOINT_RANKS)
def test_a_true_forecaster_is_flat_and_a_wrong_correlation_is_not(rank):
    y = correlated(0.7, (2000, 4), 0)
    assert flatness(rank(y, correlated(0.7, (2000, 9, 4), 1), seed=1), 9) > 0.001
    assert flatness(rank(y, correlated(0.0, (2000, 9, 4), 1), seed=1), 9) < 1e-9


def test_too_little_correlation_makes_the_documented_u():
    for rank in scores.average_rank, scores.band_depth_rank:
        ranks = rank(correlated(0.8, (1000, 10), 0), correlated(0, (1000, 9, 10), 1), seed=1)
        counts = scores.rank_histogram(ranks, 9)
        assert min(counts[0], counts[-1]) > 2 * counts[3:7].max()


@pytest.mark.parametrize("rank", JOINT_RANKS)
def test_fields_that_are_all_zero_give_a_flat_histogram(rank):
    assert flatness(rank(np.zeros((1000, 3)), np.zeros((1000, 5, 3)), seed=1), 5) > 0.001


@given(st.integers(0, 1000))
def test_pre_ranks_order_fields_as_their_definitions_do(seed):
    pool = np.random.default_rng(seed).integers(0, 4, (3, 6)).astype(float)
    pairs = list(itertools.combinations(pool.T, 2))
    expected = {
        "multivariate": [sum((other <= x).all() for other in pool.T) for x in pool.T],
        "average": stats.rankdata(pool, axis=1).sum(axis=0),
        "band_depth": [
            sum(((np.minimum(*p) <= x) & (x <= np.maximum(*p))).sum() for p in pairs)
            for x in pool.T
        ],
    }
    for kind, pre_ranks in expected.items():
        np.testing.assert_equal(stats.rankdata(PRE_RANKS[kind](pool)), stats.rankdata(pre_ranks))


def test_rank_histogram_agrees_with_the_scores_package(archive):
    day = archive.dropna("time", subset=["forecast"])
    counts = scores.rank_histogram(scores.rank(day.observation, day.forecast, seed=1), 8)
    expected = oracle.probability.rank_histogram(day.forecast, day.observation, "member")
    np.testing.assert_allclose(counts / counts.sum(), expected)


def test_ties_and_missing_members_keep_ranks_flat():
    rng = np.random.default_rng(0)
    assert flatness(scores.rank(np.zeros(5000), np.zeros((5000, 8)), seed=1), 8) > 0.001
    rain = np.maximum(rng.normal(size=(20_000, 9)), 0).round()
    members = np.where(rng.random((20_000, 8)) < 0.3, np.nan, rain[:, 1:])
    assert flatness(scores.rank(rain[:, 0], members, seed=1), 8) > 0.001
    assert flatness(scores.rank(rain[:, 0], members / 2, seed=1), 8) < 1e-9


def test_pit_is_uniform_when_it_is_randomised_at_an_atom():
    rain = np.maximum(np.random.default_rng(0).normal(size=20_000), 0)
    cdf = stats.norm.cdf(rain)
    pit = scores.pit(cdf, np.where(rain > 0, cdf, 0), seed=1)
    assert stats.kstest(pit, "uniform").pvalue > 0.001
    assert scores.pit_variance(pit) == pytest.approx(1 / 12, rel=0.02)
    np.testing.assert_equal(scores.pit(cdf), cdf)


def test_a_perfect_raw_ensemble_has_a_uniform_pit(build):
    values = np.random.default_rng(0).normal(size=(100, 100, 4)).round()
    data = build(values[..., 1:], values[..., 0])
    pit = spp.method("raw").fit(data).predict(data).pit(data.observation, seed=1)
    assert stats.kstest(pit.values.ravel(), "uniform").pvalue > 0.001


def test_histograms_take_weights_and_the_reliability_index_measures_them():
    counts = scores.rank_histogram([1, 1, 3, np.nan], 3, weights=[1, 2, 1, 5])
    assert counts.tolist() == [3, 0, 1, 0]
    assert scores.reliability_index([counts, [2, 2, 2, 2]]).tolist() == [1, 0]
    with pytest.raises(spp.DataError, match="between 1 and 4"):
        scores.rank_histogram([0], 3)


def test_the_envelope_spans_the_variograms_of_the_fields(archive):
    fields = spp.fields.sample(Exponential(range=100), archive, 6, seed=1)
    y = archive.observation[0]
    edges = [0, 1e-3, 100, 200, 400]
    envelope = scores.variogram_envelope(y, fields, edges)
    each = [
        spp.variogram.empirical(field.where(y.notnull()), edges).semivariance for field in fields
    ]
    np.testing.assert_allclose([envelope.lower, envelope.upper], [np.min(each, 0), np.max(each, 0)])
    xr.testing.assert_allclose(
        envelope.semivariance, spp.variogram.empirical(y, edges).semivariance
    )


def test_variogram_coverage_is_nominal_only_with_the_right_correlation(archive):
    def days(model, count, seed):
        drawn = spp.fields.sample(model, archive, 150 * count, seed=seed)
        return xr.DataArray(
            drawn.values.reshape(150, count, -1), drawn.coords, ("time", "sample", "station")
        )

    truth = Exponential(nugget=0.1, partial_sill=0.9, range=600)
    y = days(truth, 1, 0)[:, 0]
    right = scores.variogram_coverage(y, days(truth, 20, 1), 10)
    wrong = scores.variogram_coverage(y, days(Exponential(range=1), 20, 1), 10)
    assert right.mean() == pytest.approx(19 / 21, abs=0.04)
    assert wrong.mean() < 0.4
