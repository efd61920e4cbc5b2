import gstools
import numpy as np
import pytest
import skgstat
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import spatialpp as spp
from spatialpp.variogram import empirical

EDGES = np.arange(0.0, 81, 10)


def errors_at(values, **axes):
    coords = {name: ("station", np.asarray(axis, dtype=float)) for name, axis in axes.items()}
    return xr.DataArray(np.atleast_2d(values), coords, ("time", "station"))


@pytest.fixture
def one_day():
    rng = np.random.default_rng(1)
    x, y = rng.uniform(0, 100, (2, 50))
    return errors_at(rng.normal(size=50) + x / 30, x=x, y=y)


def of_skgstat(errors, kind=skgstat.Variogram, **options):
    points = np.column_stack([errors.x, errors.y])
    return kind(points, errors.values[0], fit_method=None, **options)


def test_bins_are_closed_below_and_an_empty_one_is_nan():
    result = empirical(errors_at([0, 1, 4, 9], x=[0, 1, 2, 100], y=[0] * 4), bins=[0, 1, 2, 3])
    assert result.pairs.values.tolist() == [0, 2, 1]
    np.testing.assert_equal(result.semivariance.values, [np.nan, 2.5, 8])
    assert result.distance.values.tolist() == [0.5, 1.5, 2.5]


def test_days_with_gaps_on_the_globe_agree_with_gstools():
    rng = np.random.default_rng(2)
    latitude, longitude = rng.uniform(45, 55, 300), rng.uniform(-5, 10, 300)
    values = np.where(rng.random((6, 300)) < 0.3, np.nan, rng.normal(size=(6, 300)))
    chords = np.arange(0.0, 801, 50)
    arcs = 2 * np.arcsin(chords / (2 * 6371))
    _, gamma, counts = gstools.vario_estimate(
        (latitude, longitude), values, arcs, latlon=True, return_counts=True
    )
    result = empirical(errors_at(values, latitude=latitude, longitude=longitude), chords)
    np.testing.assert_equal(result.pairs.values, counts)
    np.testing.assert_allclose(result.semivariance, gamma, rtol=1e-10)


@pytest.mark.parametrize("estimator", ["matheron", "cressie", "dowd", "genton"])
def test_estimators_agree_with_scikit_gstat(one_day, estimator):
    theirs = of_skgstat(one_day, bin_func=EDGES[1:], estimator=estimator)
    ours = empirical(one_day, EDGES, estimator=estimator)
    np.testing.assert_allclose(ours.semivariance, theirs.experimental, rtol=1e-10)


@pytest.mark.parametrize(
    "rule", ["even", "uniform", "sturges", "scott", "fd", "doane", "sqrt", "kmeans", "ward"]
)
def test_binning_rules_agree_with_scikit_gstat(one_day, rule):
    theirs = of_skgstat(one_day, bin_func=rule, n_lags=8, maxlag=70)
    ours = empirical(one_day, rule, max_distance=70, rule_bins=8)
    np.testing.assert_allclose(ours.high, theirs.bins)


@pytest.mark.parametrize("bearing", [0, 30, 90, 135, 210])
def test_directions_agree_with_gstools(one_day, bearing):
    towards = [np.sin(np.radians(bearing)), np.cos(np.radians(bearing))]
    _, gamma, counts = gstools.vario_estimate(
        (one_day.x.values, one_day.y.values),
        one_day.values[0],
        EDGES.copy(),
        direction=[towards],
        angles_tol=np.radians(20),
        return_counts=True,
    )
    ours = empirical(one_day, EDGES, direction=bearing, tolerance=20)
    np.testing.assert_equal(ours.pairs.values, counts)
    np.testing.assert_allclose(ours.semivariance.fillna(0), gamma)


def test_directions_on_the_globe_follow_the_compass():
    # From the first station, the second lies due north and the third due east, 111 km away.
    errors = errors_at([0, 2, 4], latitude=[60, 61, 60], longitude=[100, 100, 102])
    found = [
        empirical(errors, [0, 200], direction=d, tolerance=5).semivariance for d in (0, 90, 135)
    ]
    assert np.ravel(found).tolist() == [2, 8, 2]


def test_default_bins_hold_equal_numbers_and_nine_tenths_of_the_pairs():
    errors = spp.fields.sample(
        spp.variogram.Exponential(), np.random.default_rng(0).uniform(0, 500, (300, 2)), 3, seed=1
    )
    result = empirical(errors, 20)
    assert result.sizes["bin"] == 20
    assert result.pairs.max() / result.pairs.min() < 1.02
    assert result.pairs.sum() / (3 * 300 * 299 / 2) == pytest.approx(0.9, abs=0.001)
    by_edges = empirical(errors, np.append(0, result.high))
    np.testing.assert_equal(result.pairs.values, by_edges.pairs.values)
    np.testing.assert_allclose(result.semivariance, by_edges.semivariance)


def test_one_remote_station_does_not_coarsen_the_bins():
    x = np.append(np.random.default_rng(0).uniform(0, 2, 100), 15_000)
    result = empirical(errors_at(np.sin(x), x=x, y=0 * x), 20)
    assert result.pairs.max() / result.pairs.min() < 1.05


@given(st.integers(0, 1000), st.integers(3, 12), st.floats(0, 0.5))
def test_pairs_are_those_of_a_plain_double_loop(seed, stations, share):
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 8, stations)
    values = rng.normal(size=(4, stations))
    values[1:][rng.random((3, stations)) < share] = np.nan
    edges, halves = [1, 2, 4, 7], [[], [], []]
    for day in values:
        for i, j in zip(*np.triu_indices(stations, 1), strict=True):
            for k in range(3):
                if edges[k] <= abs(x[i] - x[j]) < edges[k + 1] and not np.isnan(day[i] - day[j]):
                    halves[k].append((day[i] - day[j]) ** 2 / 2)
    result = empirical(errors_at(values, x=x, y=0 * x), edges)
    np.testing.assert_allclose(result.semivariance, [np.mean(h) if h else np.nan for h in halves])


def test_inputs_are_left_alone(one_day):
    edges, before = EDGES.copy(), one_day.copy(deep=True)
    empirical(one_day, edges)
    np.testing.assert_equal(edges, EDGES)
    xr.testing.assert_identical(one_day, before)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda e: e.values, {}, "must be a DataArray"),
        (lambda e: e.drop_vars("x"), {}, "no positions"),
        (lambda e: e[:, :1], {}, "No two stations"),
        (lambda e: e, {"bins": [3, 2]}, "rising"),
        (lambda e: e, {"bins": "sturgis"}, "Did you mean 'sturges'"),
        (lambda e: e, {"max_distance": 1e-3}, "Raise max_distance"),
    ],
)
def test_bad_input_is_named(one_day, change, options, message):
    with pytest.raises(spp.SpatialppError, match=message):
        empirical(change(one_day), **options)
