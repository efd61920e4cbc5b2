import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import scoringrules as sr
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import spatialpp as spp
from spatialpp import scores
from spatialpp.scores.joint_case import JointCase
from spatialpp.scores.joint_ranks import tree_lengths

RNG = np.random.default_rng(0)
Y, FIELDS = RNG.normal(size=(3, 7)), RNG.normal(size=(3, 300, 7))
SHARES, PAIRS = RNG.dirichlet(np.ones(300), 3), RNG.random((7, 7))


def test_scores_agree_with_scoringrules_and_vegan_in_r(srft):
    stations = "KMYL KMWH KALW KBFI KBKE KBLI KCLM KREO KP69 KUIL KDEW".split()  # noqa: SIM905
    day = srft.sel(time="2004-01-31", station=stations)
    y, members = day.observation, day.forecast
    crps = [1.051078125, 1.30496875, 3.32928125, 0.659734375, 1.250828125, 0.494203125,
            0.56815625, 1.16171875, 3.343703125, 0.24059375, 0.25059375]  # fmt: skip
    trees = [22.0713145101, 25.0931874124, 26.4249133664, 26.1728418171, 23.6407792451,
             24.619392789, 25.1953059786, 25.0787528964, 24.5396585733]  # fmt: skip
    assert scores.crps_ensemble(y, members).values == pytest.approx(crps, abs=1e-7)
    assert scores.energy_score(y, members).item() == pytest.approx(5.1393431271, abs=1e-7)
    assert scores.variogram_score(y, members).item() == pytest.approx(43.072541959, abs=1e-7)
    assert scores.variogram_score(y, members, p=1).item() == pytest.approx(678.9854779375, abs=1e-7)
    assert tree_lengths(np.column_stack([y, members])) == pytest.approx(trees, abs=1e-7)
    assert scores.spanning_tree_rank(y, members) == 1


@pytest.mark.parametrize(("ours", "theirs"), [("exact", "nrg"), ("fair", "fair")])
def test_energy_score_agrees_with_scoringrules(ours, theirs):
    expected = sr.es_ensemble(Y, FIELDS, estimator=theirs, backend="numpy")
    np.testing.assert_allclose(scores.energy_score(Y, FIELDS, estimator=ours), expected, rtol=1e-12)


@pytest.mark.parametrize("p", [0.5, 1, 2, 0.7])
def test_variogram_score_agrees_with_scoringrules(p):
    expected = sr.vs_ensemble(Y, FIELDS, np.tile(PAIRS, (3, 1, 1)), p=p, backend="numpy")
    np.testing.assert_allclose(
        scores.variogram_score(Y, FIELDS, p, pair_weights=PAIRS), expected, rtol=1e-11
    )


def test_weighted_fields_agree_with_scoringrules():
    for ours, theirs in [
        (scores.energy_score, sr.es_ensemble),
        (scores.variogram_score, sr.vs_ensemble),
    ]:
        expected = theirs(Y, FIELDS, ens_w=SHARES, backend="numpy")
        np.testing.assert_allclose(ours(Y, FIELDS, member_weights=5 * SHARES), expected, rtol=1e-11)


def test_consecutive_estimate_is_the_formula_of_the_thesis():
    error = np.linalg.norm(FIELDS - Y[:, None], axis=2).mean(axis=1)
    expected = error - np.linalg.norm(np.diff(FIELDS, axis=1), axis=2).sum(axis=1) / (2 * 299)
    np.testing.assert_allclose(scores.energy_score(Y, FIELDS, estimator="consecutive"), expected)


def test_large_cases_agree_on_any_number_of_threads_and_need_little_memory(monkeypatch):
    y, fields = RNG.normal(size=201), RNG.normal(size=(600, 201))
    for ours, theirs in [
        (scores.energy_score, sr.es_ensemble),
        (scores.variogram_score, sr.vs_ensemble),
    ]:
        monkeypatch.setenv("SPATIALPP_THREADS", "1")
        alone = ours(y, fields)
        monkeypatch.setenv("SPATIALPP_THREADS", "2")
        tracemalloc.start()
        assert ours(y, fields) == alone
        assert tracemalloc.get_traced_memory()[1] < 4 * fields.nbytes
        tracemalloc.stop()
        assert alone == pytest.approx(theirs(y, fields, backend="numba"), rel=1e-11)


@given(st.integers(0, 1000), st.integers(1, 300))
def test_at_one_station_they_are_the_crps_and_the_error_of_the_median(seed, count):
    members = np.random.default_rng(seed).normal(size=count)
    assert scores.energy_score([0.3], members[:, None]) == pytest.approx(
        scores.crps_ensemble(0.3, members)
    )
    if count % 2:
        assert scores.euclidean_error([0.3], members[:, None]) == abs(np.median(members) - 0.3)


def test_spatial_median_minimises_the_mean_distance():
    fields = FIELDS[0, :30] ** 3
    expected = optimize.minimize(
        lambda x: np.linalg.norm(fields - x, axis=1).mean(), Y[0], tol=1e-12
    ).x
    np.testing.assert_allclose(scores.spatial_median(fields), expected, atol=1e-6)
    assert scores.euclidean_error(Y[0], fields) == pytest.approx(np.linalg.norm(expected - Y[0]))


def test_spatial_median_may_be_one_of_the_fields():
    for fields in [[0, 0], [0, 0], [0, 0], [5, 1], [4, 3]], [[0, 0], [3, 0], [-3, 0]], [[0, 0]] * 2:
        np.testing.assert_allclose(scores.spatial_median(fields), [0, 0], atol=1e-9)


def test_determinant_sharpness_is_the_root_of_the_determinant():
    for weights in None, SHARES[0]:
        expected = np.linalg.det(np.cov(FIELDS[0].T, aweights=weights)) ** (1 / 14)
        assert scores.determinant_sharpness(FIELDS[0], member_weights=weights) == pytest.approx(
            expected
        )
    assert scores.determinant_sharpness(FIELDS[0, :7]) == 0


@pytest.mark.parametrize("noise", [1, 1e-4])
def test_the_quick_forms_for_samples_keep_four_digits(noise):
    rows = 101_325 + 100 * (RNG.normal(size=(10_000, 1)) + noise * RNG.normal(size=(10_000, 12)))
    exact = JointCase.of(rows[0] + RNG.normal(size=12) * 50, rows, np.ones(10_000))
    quick = replace(exact, sampled=True)
    assert quick.variogram(0.5) == pytest.approx(exact.variogram(0.5), rel=1e-4)
    assert quick.sharpness() == pytest.approx(exact.sharpness(), rel=1e-4)
    if noise == 1:  # along a line, the mean distance is too flat to fix the median as closely
        assert quick.euclidean_error() == pytest.approx(exact.euclidean_error(), rel=1e-4)


@pytest.mark.parametrize(
    "score", [scores.energy_score, scores.variogram_score, scores.euclidean_error]
)
def test_missing_stations_and_members_are_left_out(score):
    y, fields = Y.copy(), FIELDS.copy()
    y[0, 2] = fields[0, :, 4] = fields[0, 10, 0] = y[1] = np.nan
    kept = [0, 1, 3, 5, 6]
    expected = [
        score(Y[0, kept], np.delete(FIELDS[0], 10, 0)[:, kept]),
        np.nan,
        score(Y[2], FIELDS[2]),
    ]
    np.testing.assert_allclose(score(y, fields), expected)


def test_pair_weights_follow_the_stations_labels():
    labels = list("gfedcba")
    y = xr.DataArray(Y[0], {"station": labels}).sortby("station")
    fields = xr.DataArray(FIELDS[0], {"station": labels}, ("sample", "station"))
    labelled = xr.DataArray(PAIRS, {"one": labels, "other": labels}).sortby("one")
    expected = scores.variogram_score(Y[0], FIELDS[0], pair_weights=PAIRS)
    for weights in PAIRS, labelled:
        assert scores.variogram_score(y, fields, pair_weights=weights).item() == pytest.approx(
            expected
        )


def test_transposed_fields_are_refused():
    with pytest.raises(spp.DataError, match=r"takes \(..., station\) and \(..., member, station\)"):
        scores.energy_score(Y[0], FIELDS[0].T)
