import numpy as np
import pytest
import xarray as xr

import spatialpp as spp


@pytest.fixture(scope="module")
def year():
    return spp.datasets.simulate(seed=1)


def test_the_default_archive_has_the_design_of_the_thesis(year):
    assert dict(year.sizes) == {"time": 356, "station": 514, "member": 20}
    assert np.unique(year.member_group, return_counts=True)[1].tolist() == [5] * 4
    assert len(np.unique(year.region)) == 14
    assert ((year.region == "Saarland").sum(), (year.road == "A3").sum()) == (7, 11)
    assert 47 < year.latitude.min() < year.latitude.max() < 55.1
    assert year.observation.isnull().mean() == pytest.approx(0.03, abs=0.002)
    assert year.forecast.isnull().any()


def test_the_ensemble_is_biased_and_too_narrow(year):
    year = year.dropna("time", subset=["forecast"])
    inside = (year.forecast.min("member") < year.observation) & (
        year.observation < year.forecast.max("member")
    )
    assert inside.mean() < 0.5
    assert (year.observation - year.forecast.mean("member")).mean() > 0.3


def test_observations_follow_the_recorded_parameters(year):
    year = year.dropna("time", subset=["forecast"])
    mean = year.intercept + year.slope * year.forecast.mean("member") + year.true_bias
    variance = year.variance_intercept + year.variance_slope * year.forecast.var("member", ddof=1)
    z = (year.observation - mean) / np.sqrt(variance)
    assert [z.mean(), z.std()] == pytest.approx([0, 1], abs=0.04)
    assert year.true_bias.std() == pytest.approx(year.station_bias, rel=0.1)
    binned = spp.variogram.empirical(z, 10)
    expected = year.nugget + year.partial_sill * (
        1 - np.exp(-binned.distance / year.attrs["range"])
    )
    np.testing.assert_allclose(binned.semivariance, expected, rtol=0.05)


@pytest.mark.parametrize("sizes", [(1, 1, 1), (5, 2, 3), (100, 7, 2)])
def test_any_size_is_repeatable(sizes):
    first = spp.datasets.simulate(*sizes, seed=np.random.default_rng(0))
    assert first.forecast.shape == (sizes[2], sizes[0], sizes[1])
    xr.testing.assert_identical(first, spp.datasets.simulate(*sizes, seed=first.seed))
