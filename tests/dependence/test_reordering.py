"""A wrapper's template gives its fields their ranks, or is refused with the cause."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import spatialpp as spp
from spatialpp.dependence import Reordering


@settings(max_examples=10)
@given(st.integers(0, 1000), st.integers(2, 9), st.sampled_from(["random", "quantile"]))
def test_fields_have_the_ranks_of_a_template_in_any_order(predict, runs, seed, size, form):
    rng, like = np.random.default_rng(seed), runs.observation.isel(issue_time=[3, 1])
    template = like.expand_dims(member=size).copy(data=rng.normal(size=(size, *like.shape)))
    shuffled = template.isel({dim: rng.permutation(like.sizes[dim]) for dim in like.dims})
    shuffled = shuffled.transpose(*rng.permutation(template.dims))
    forecast = predict(lambda runs: Reordering(shuffled, form=form), issue_time=[3, 1])
    for cycle in np.split(forecast.sample(2 * size, seed=1).values, 2):
        np.testing.assert_array_equal(
            stats.rankdata(cycle, axis=0), stats.rankdata(template, axis=0)
        )


def test_a_station_that_the_template_lacks_is_independent_if_gaps_are_allowed(predict):
    def without_first(runs):
        same_order = xr.DataArray(np.arange(20), dims="member") + 0 * runs.members[0, ..., 0]
        return Reordering(same_order.isel(station=slice(1, None)), allow_gaps=True)

    fields = predict(without_first, lead_time=0, quantity=0).sample(20_000, seed=1)
    correlation = np.corrcoef(fields.T)
    assert np.abs(correlation[0, 1:]).max() < 0.03
    assert correlation[1:, 1:].min() > 0.85


@pytest.mark.parametrize(
    ("template", "cause"),
    [
        (lambda m: m.values, "must be a DataArray"),
        (lambda m: m.assign_coords(station=range(5)), "those of stations are text"),
        (lambda m: m.mean("member"), "needs.*'member'"),
        (lambda m: m.isel(lead_time=0), "needs.*'lead_time'"),
        (lambda m: m.expand_dims(height=2), "has the dimensions .'height'"),
        (lambda m: m.isel(member=[0]), "fewer than two members"),
        (lambda m: m.isel(station=[0, 1, 2, 4]), "lacks 'c' along 'station'"),
        (lambda m: m.isel(lead_time=[0, 2]), "lacks '12 h' along 'lead_time'"),
        (lambda m: m.isel(station=[0, 0, 1, 2, 3, 4]), "repeats a label"),
        (lambda m: m.drop_vars("station").isel(station=[0, 1]), "2 entries along 'station'"),
        (lambda m: m.where((m.station != "e") | (m.member != "m1")), "NaN .* the station 'e'"),
    ],
)
def test_a_wrong_template_is_refused_with_the_method_and_the_cause(predict, template, cause):
    with pytest.raises(spp.SpatialppError, match=f"stated-error-dressing.*{cause}"):
        predict(lambda runs: Reordering(template(runs.members)))
