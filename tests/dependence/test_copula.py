"""A wrapper's correlation matrix is that of its fields, or is refused with the cause."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import spatialpp as spp
from spatialpp.dependence import GaussianCopula

X = 50.0 * np.arange(5)
SPACE = np.exp(-np.abs(X[:, None] - X) / 80)
LEADS = np.array([[1, 0.8, 0.3], [0.8, 1, 0.6], [0.3, 0.6, 1]])
QUANTITIES = np.array([[1, -0.5], [-0.5, 1]])
N = 40_000
CLOSE = 4.5 / np.sqrt(N)


def matrix(values, dim, runs):
    labels = runs.members[dim].values
    return xr.DataArray(values, {dim: labels, f"other_{dim}": labels})


def in_space(runs):
    return np.exp(-runs.distances / 80)


def separable(runs):
    leads, pair = matrix(LEADS, "lead_time", runs), matrix(QUANTITIES, "quantity", runs)
    return GaussianCopula(in_space(runs), pair, leads)


def travelling(runs):
    """Errors that move along the line at 10 km/h, which no product of matrices can describe."""
    hours = runs.members.lead_time / np.timedelta64(1, "h")
    place = runs.members.x.reset_coords(drop=True) - 10 * hours
    other = place.rename(station="other_station", lead_time="other_lead_time")
    return GaussianCopula(np.exp(-abs(place - other) / 80))


def correlation(fields):
    return np.corrcoef(fields.values.reshape(len(fields), -1).T)


def test_matrices_along_several_dimensions_multiply(predict):
    expected = np.kron(np.kron(LEADS, QUANTITIES), SPACE)
    assert np.abs(correlation(predict(separable).sample(N, seed=1)) - expected).max() < CLOSE


def test_a_dimension_without_a_matrix_is_independent(predict):
    fields = predict(lambda runs: GaussianCopula(SPACE)).sample(N, seed=1)
    assert np.abs(correlation(fields) - np.kron(np.eye(6), SPACE)).max() < CLOSE


def test_one_matrix_may_join_stations_and_lead_times(predict):
    forecast = predict(travelling)
    place = (X - 10 * np.array([[6], [12], [24]])).ravel()
    expected = np.exp(-np.abs(place[:, None] - place) / 80)
    fields = forecast.sample(N, seed=1).transpose("sample", "quantity", ...)
    assert np.abs(correlation(fields) - np.kron(np.eye(2), expected)).max() < CLOSE
    some = forecast.sel(quantity="temperature", station=["e", "d"]).sample(N, seed=1)
    chosen = (np.array([2, 0]) + 5 * np.arange(3)[:, None]).ravel()
    assert np.abs(correlation(some) - expected[np.ix_(chosen, chosen)]).max() < CLOSE


def test_each_run_may_have_its_own_matrix(predict):
    def by_run(runs):
        reach = xr.DataArray([20, 300], {"issue_time": runs.members.issue_time})
        return GaussianCopula(np.exp(-runs.distances / reach))

    fields = predict(by_run, issue_time=[9, 4], lead_time=0, quantity=0).sample(N, seed=1)
    for number, reach in enumerate([300, 20]):
        assert np.abs(correlation(fields[:, number]) - SPACE ** (80 / reach)).max() < CLOSE


@settings(max_examples=8)
@given(st.permutations(range(5)), st.sampled_from([separable, travelling]))
def test_the_order_of_the_stations_changes_no_field(predict, order, state):
    usual, other = (predict(state, station=k).sample(5, seed=1) for k in (slice(None), order))
    xr.testing.assert_allclose(other.sel(station=usual.station), usual, rtol=1e-12)


def test_observations_are_kriged_to_the_whole_run(predict, runs):
    forecast, observed = predict(separable), runs.observation.isel(issue_time=-1)
    seen = np.zeros(observed.shape, bool)
    seen[0, 1, [0, 3]] = True
    left, seen = forecast.given(observed.where(seen)), seen.ravel()
    mean, sd = forecast.mean().values.ravel(), forecast.std().values.ravel()
    whole = np.kron(np.kron(LEADS, QUANTITIES), SPACE) * np.outer(sd, sd)
    weights = np.linalg.solve(whole[np.ix_(seen, seen)], whole[seen])
    expected = mean + (observed.values.ravel() - mean)[seen] @ weights
    np.testing.assert_allclose(left.mean().values.ravel(), expected)
    fields = left.sample(N, seed=1).values.reshape(N, -1)
    covariance = whole - whole[:, seen] @ weights
    assert np.abs(np.cov(fields.T) - covariance).max() < 1.5 * CLOSE * sd.max() ** 2
    with pytest.raises(spp.OptionError, match="only between the places of one forecast"):
        predict(separable, station=[1]).given(observed, at=forecast)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_singular_matrix_is_drawn(predict, dtype):
    singular = np.corrcoef(np.random.default_rng(1).normal(size=(5, 3))).astype(dtype)
    fields = predict(lambda runs: GaussianCopula(singular), lead_time=0, quantity=0)
    assert np.abs(correlation(fields.sample(N, seed=1)) - singular).max() < CLOSE


def test_a_station_without_a_forecast_needs_no_position_and_no_row(runs):
    class Near(spp.Wrapper):
        def dependence(self, parameters, runs):
            return GaussianCopula(in_space(runs))

    new = runs.isel(issue_time=-1, lead_time=0).copy(deep=True)
    new.forecast[:, 1], new.x[1] = np.nan, np.nan
    fields = Near(spp.method("lmf")).fit(runs).predict(new)
    fields = fields.sample(N, seed=1)[:, 0]
    assert fields[:, 1].isnull().all()
    others = [0, 2, 3, 4]
    assert np.abs(correlation(fields[:, others]) - SPACE[np.ix_(others, others)]).max() < CLOSE


def changed(row, column, value):
    values = SPACE.copy()
    values[row, column] = value
    return values


@pytest.mark.parametrize(
    ("matrices", "cause"),
    [
        (lambda r: [SPACE[:4, :4]], "4 entries along 'station', but the runs have 5"),
        (lambda r: [SPACE[0]], r"of the shape \(5,\)"),
        (lambda r: [in_space(r)[1:, 1:]], "lacks 'd' along 'station'"),
        (lambda r: [in_space(r).isel(other_station=0)], "needs pairs"),
        (lambda r: [changed(0, 1, np.nan)], "NaN"),
        (lambda r: [2 * SPACE], "2 on its diagonal"),
        (lambda r: [changed(0, 1, 0.1)], "not symmetric"),
        (lambda r: [changed([0, 1], [1, 0], -0.99)], "not positive semi-definite.*eigenvalue -0"),
        (lambda r: [matrix(1.5 - np.eye(3) / 2, "lead_time", r)], "lead_time.* not positive"),
        (lambda r: [SPACE, SPACE], "at most one matrix for each"),
        (lambda r: [], "at least one"),
    ],
)
def test_what_is_no_correlation_is_refused_with_the_method_and_the_cause(predict, matrices, cause):
    with pytest.raises(spp.SpatialppError, match=f"stated-error-dressing.*{cause}"):
        predict(lambda runs: GaussianCopula(*matrices(runs)))
