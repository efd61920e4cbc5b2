"""A subclass that builds on a released method's `estimate` keeps working."""

import numpy as np
import pytest

import spatialpp as spp


def test_a_subclass_of_spatial_may_read_and_change_the_covariance(train, today):
    class Halved(spp.Spatial):
        def estimate(self, cases):
            parameters = super().estimate(cases)
            return parameters.assign(range=parameters["range"] / 2)

    usual, halved = (kind(spp.EMOS()).fit(train) for kind in (spp.Spatial, Halved))
    assert float(halved.parameters["range"]) == pytest.approx(usual.parameters["range"] / 2)
    correlations = [np.corrcoef(f.predict(today).sample(500, seed=1).T) for f in (usual, halved)]
    assert correlations[1].mean() < correlations[0].mean() - 0.05


def test_a_subclass_of_schaake_may_choose_among_the_days(train, today):
    class Latest(spp.Schaake):
        def estimate(self, cases):
            return super().estimate(cases).isel(past_time=slice(-5, None))

    fit = Latest(spp.EMOS(), form="quantile").fit(train)
    np.testing.assert_array_equal(fit.parameters.past_time, train.time[-5:])
    assert len(np.unique(fit.predict(today).sample(50, seed=1)[:, 0])) == 5
