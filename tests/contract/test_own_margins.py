"""A user's margin: what it may do in a batch, and the faults that are caught."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytest
import xarray as xr

import spatialpp as spp
from spatialpp.data import layout
from spatialpp.distributions import Normal

CALLS = []


@dataclass(frozen=True, kw_only=True)
class Dressed(spp.Method):
    def estimate(self, cases):
        CALLS.append("one")
        return xr.Dataset({"sd": spp.parameter(np.std(cases.observation - cases.mean), "spread")})

    def distribution(self, parameters, cases):
        return Normal(cases.mean, float(parameters.sd))


class Batched(Dressed):
    def estimate_batch(self, batch):
        CALLS.append(len(batch))
        spreads = [np.std(cases.observation - cases.mean) for cases in batch]
        return {k: xr.Dataset({"sd": spp.parameter(spreads[k], "spread")}) for k in (0, 2)}


@pytest.mark.filterwarnings("ignore:The fitted .* ended on a bound")
@pytest.mark.parametrize("wrap", [lambda margin: margin, spp.Spatial, spp.ECC])
def test_a_margin_gets_all_lead_times_at_once_and_the_rest_one_by_one(train, wrap):
    parts = [
        train.assign(observation=train.observation * (1 + k)).assign_coords(
            time=train.time + np.timedelta64(k, "h"),
            lead_time=train.lead_time + np.timedelta64(k, "h"),
        )
        for k in range(3)
    ]
    expected = wrap(Dressed()).fit(layout.join_lead_times(parts)).parameters
    CALLS.clear()
    xr.testing.assert_identical(
        wrap(Batched()).fit(layout.join_lead_times(parts)).parameters, expected
    )
    assert CALLS == [3, "one"]


@dataclass(frozen=True, kw_only=True)
class Faulty(Dressed):
    returns: Any = None

    def distribution(self, parameters, cases):
        return self.returns(cases)


@pytest.mark.parametrize(
    ("returns", "cause"),
    [
        (lambda c: c.mean, "returned the type ndarray"),
        (lambda c: Normal(c.mean[1:], 1.0), r"'location' has the shape \(\d+,\), but there are"),
        (lambda c: Normal(0.0, 1.0), r"has the shape \(\)"),
        (lambda c: Normal(c.filled, 1.0), r"shape \(case,\)"),
        (lambda c: Normal(c.mean[:, None], 1.0), r"shape \(case,\)"),
        (lambda c: Normal(c.mean, np.nan), "NaN or infinite"),
        (lambda c: Normal(np.where(c.station_index == 7, np.nan, 0), 1.0), "NaN.* '00007'"),
        (lambda c: Normal(c.mean, -1.0), "negative spread"),
    ],
)
@pytest.mark.filterwarnings("ignore::spatialpp.SpatialppWarning")
def test_a_wrong_distribution_is_refused_with_the_method_and_the_cause(
    train, today, returns, cause
):
    cause = cause.replace("00007", str(today.station.values[7]))
    for method in Faulty(returns=returns), spp.ECC(Faulty(returns=returns)):
        with pytest.raises(spp.SpatialppError, match=f"of faulty .*{cause}"):
            method.fit(train).predict(today)
    with pytest.raises(spp.SpatialppError, match=f"of faulty .*{cause}"):
        spp.Spatial(Faulty(returns=returns)).fit(train).predict(today)


def test_parameters_must_be_a_dataset(train):
    class Loose(Dressed):
        def estimate(self, cases):
            return {"sd": 1.0}

    with pytest.raises(spp.SpatialppError, match="`estimate` of loose returned the type dict"):
        Loose().fit(train)


def test_a_margin_that_declares_no_new_places_may_be_nan_there(train, today):
    class Local(Dressed):
        gives = spp.Gives(new_places=False)

        def estimate(self, cases):
            return xr.Dataset(coords={"station": cases.station_labels})

        def distribution(self, parameters, cases):
            known = np.isin(cases.station_labels, parameters.station)[cases.station_index]
            return Normal(np.where(known, cases.mean, np.nan), 1.0)

    mean = Local().fit(train.isel(station=slice(1, None))).predict(today).mean()
    assert mean.isnull().values.tolist() == [True] + [False] * 59
