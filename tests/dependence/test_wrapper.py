"""What a wrapper of a user sees, and what is kept for it."""

from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import spatialpp as spp
from spatialpp.dependence import GaussianCopula, Reordering

DIMS = ("issue_time", "lead_time", "quantity", "station")
SEEN = {}


@dataclass(frozen=True)
class Learning(spp.Wrapper):
    """Keeps names and dimensions that a local margin has too."""

    def estimate_dependence(self, past):
        errors, parameters = (
            past.normal_scores,
            {"intercept": past.normal_scores.mean("issue_time")},
        )
        for dim in "lead_time", "quantity":
            other = errors.rename({dim: f"other_{dim}"})
            parameters[f"by_{dim}"] = xr.corr(errors, other, [d for d in DIMS if d != dim])
        SEEN.update(past=past, returned=xr.Dataset(parameters))
        return SEEN["returned"]

    def dependence(self, parameters, runs):
        SEEN.update(parameters=parameters, runs=runs)
        return GaussianCopula(parameters.by_lead_time, parameters.by_quantity)


@pytest.fixture(scope="module")
def gappy(runs):
    gappy = runs.copy(deep=True)
    gappy.observation[4], gappy.observation[..., 2], gappy.observation[7, 1, 0, 0] = [np.nan] * 3
    return gappy


@pytest.fixture(scope="module")
def fit(gappy):
    return Learning(spp.EMOS(slopes="mean", local=True)).fit(gappy)


def test_past_runs_have_the_observations_members_and_scores_of_the_training(fit, gappy):
    past, used = SEEN["past"], gappy.drop_isel(issue_time=4, station=2)
    xr.testing.assert_equal(past.observation, used.observation)
    xr.testing.assert_equal(past.members, used.forecast.where(used.observation.notnull()))
    margin = fit.method.margin.fit(gappy).predict(used)
    expected = stats.norm.ppf(margin.cdf(used.observation))
    np.testing.assert_allclose(past.normal_scores, expected, atol=1e-9)
    np.testing.assert_allclose(past.distances, np.abs(np.subtract.outer(*[used.x.values] * 2)))


def test_new_runs_have_the_quantiles_of_the_margin_and_no_observations(fit, runs):
    forecast, new = fit.predict(runs.isel(issue_time=[8, 9])), SEEN["runs"]
    expected = forecast.quantile([0.1, 0.7]).transpose(..., "quantile")
    np.testing.assert_allclose(new.quantile([0.1, 0.7]), expected)
    levels = xr.DataArray([0.7, 0.1], {"station": ["b", "d"]})
    some = new.quantile(levels)
    np.testing.assert_allclose(some.sel(station="d"), expected.sel(station="d", quantile=0.1))
    assert some.sel(station="a").isnull().all()
    with pytest.raises(spp.DataError, match="only its training runs"):
        _ = new.normal_scores


def test_it_gets_back_what_it_returned_also_from_a_saved_fit(fit, gappy, tmp_path):
    returned = fit.method.fit(gappy) and SEEN["returned"]
    fit.save(tmp_path / "fit.nc")
    loaded = spp.load(tmp_path / "fit.nc")
    assert loaded.checksum == fit.checksum
    for each in fit, loaded:
        each.predict(gappy.isel(issue_time=-1))
        xr.testing.assert_equal(SEEN["parameters"], returned)


def test_a_fit_that_is_cut_down_keeps_its_dependence(fit, runs):
    new, expected = runs.isel(issue_time=-1), fit.parameters.dependence__by_lead_time.values
    fields = fit.sel(quantity="temperature").predict(new.sel(quantity="temperature", drop=True))
    np.testing.assert_allclose(
        np.corrcoef(fields.sample(30_000, seed=1)[..., 0].T), expected, atol=0.025
    )
    fields = fit.sel(lead_time="12h").predict(new.isel(lead_time=1)).sample(30_000, seed=1)
    expected = fit.parameters.dependence__by_quantity.values
    np.testing.assert_allclose(np.corrcoef(fields[..., 0].T), expected, atol=0.025)


def test_a_lead_time_that_the_fit_lacks_is_kept_from_it(fit, runs):
    new = runs.isel(issue_time=-1).assign_coords(lead_time=np.array([3, 12, 24], "m8[h]"))
    with pytest.warns(spp.SpatialppWarning, match="lacks the lead time"):
        fields = fit.predict(new).sample(3, seed=1)
    assert SEEN["runs"].members.sizes["lead_time"] == 2
    assert fields.isnull().all(["sample", "quantity", "station"]).values.tolist() == [1, 0, 0]


def test_it_draws_on_a_grid(runs):
    class Ranked(spp.Wrapper):
        def dependence(self, parameters, runs):
            return Reordering(runs.members)

    data = runs.isel(lead_time=0, quantity=0, drop=False)
    members = np.random.default_rng(1).normal(size=(3, 4, 6))
    grid = xr.Dataset(
        {"forecast": (("y", "x", "member"), members)},
        {
            "y": [0, 9, 18],
            "x": [0, 9, 18, 27],
            "member": runs.member,
            "time": runs.issue_time[-1].values,
        },
    )
    fields = Ranked(spp.EMOS(slopes="mean")).fit(data).predict(grid).sample(6, seed=1)
    np.testing.assert_array_equal(fields.values.argsort(0), members.argsort().transpose(2, 0, 1))


@pytest.mark.parametrize("wrong", [None, np.eye(5), lambda block: None])
def test_only_data_of_the_two_kinds_are_taken_as_dependence(predict, wrong):
    with pytest.raises(spp.SpatialppError, match="stated-error-dressing.*Return a Reordering or"):
        predict(lambda runs: wrong)
