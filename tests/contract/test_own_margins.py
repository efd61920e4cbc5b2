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
        (lambda c: spp.distributions.LogNormal(c.mean * np.nan, 1.0), "average must be finite"),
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


def test_changing_its_arrays_harms_neither_its_fit_nor_another_method(archive):
    class Careless(Dressed):
        def estimate(self, cases):
            errors = cases.observation
            errors -= cases.mean
            cases.members.sort(axis=1)
            return xr.Dataset({"sd": spp.parameter(errors.std(), "spread")})

        def distribution(self, parameters, cases):
            parameters.sd.values[...] *= 2
            cases.members.sort(axis=1)
            return super().distribution(parameters, cases)

    data, options = (
        archive.isel(time=slice(27)),
        {"fields": 16, "seed": 1, "groups": {"all": archive.station.values}},
    )
    alone = spp.backtest(data, "ecc-emos+", **options).scores
    beside = spp.backtest(data, [Careless(), "ecc-emos+"], **options).scores
    np.testing.assert_array_equal(beside.query("method == 'ecc-emos+'").value, alone.value)
    fit = spp.ECC(Careless()).fit(data)
    first, second = (fit.predict(archive.isel(time=-1)).sample(8, seed=1) for _ in range(2))
    xr.testing.assert_identical(first, second)
    assert len(np.unique(first.values.argmin(axis=0))) > 1


class WithAnInit(Dressed):
    def __init__(self, factor=1):
        self.factor = factor

    def estimate(self, cases):
        return super().estimate(cases) * self.factor


def test_an_option_outside_the_fields_is_never_lost_unnoticed(archive, train, tmp_path):
    methods = {"one": WithAnInit(1), "five": WithAnInit(5)}
    scores = spp.backtest(archive.isel(time=slice(27)), methods).scores.query("score == 'width'")
    assert scores.value.iloc[1] == pytest.approx(5 * scores.value.iloc[0])
    for lose in (
        lambda: spp.ECC(WithAnInit(5)).fit(train).save(tmp_path / "fit.nc"),
        lambda: spp.register("five", WithAnInit(5)),
    ):
        with pytest.raises(spp.OptionError, match="WithAnInit would lose 'factor'"):
            lose()


@dataclass(frozen=True, kw_only=True)
class Keeping(Dressed):
    option: Any = None
    name_of_extra: str = "extra"

    def estimate(self, cases):
        lags = np.array([90, "NaT"], "m8[m]").astype("m8[ns]")
        parameters = xr.Dataset({self.name_of_extra: ("lag", lags)}, {"lag": lags[:1] * [1, 2]})
        return parameters.assign_attrs(sd=float(cases.observation.std()))

    def distribution(self, parameters, cases):
        return Normal(cases.mean, parameters.attrs["sd"])


def test_durations_and_each_lead_times_attributes_are_kept(train, tmp_path):
    hour = np.timedelta64(1, "h")
    later = train.assign_coords(time=train.time + hour, lead_time=train.lead_time + hour)
    runs = layout.join_lead_times([train, later.assign(observation=3 * later.observation)])
    (fit := Keeping().fit(runs)).save(tmp_path / "fit.nc")
    loaded = spp.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.parameters, fit.parameters)
    sd = loaded.predict(runs.isel(issue_time=-1)).std().max("station")
    np.testing.assert_allclose(sd, np.nanstd(train.observation) * np.array([1, 3]))


@pytest.mark.parametrize(
    "method",
    [
        Keeping(option={"a": 1}),
        Keeping(option=np.timedelta64(1, "ns")),
        Keeping(name_of_extra="a b"),
    ],
)
def test_a_fit_that_would_not_open_again_replaces_no_file(method, train, tmp_path):
    (tmp_path / "fit.nc").write_text("yesterday's")
    with pytest.raises(spp.OptionError, match="cannot be saved"):
        method.fit(train).save(tmp_path / "fit.nc")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["yesterday's"]


def test_parameters_by_station_need_their_labels(train):
    class Unlabelled(Dressed):
        def estimate(self, cases):
            return xr.Dataset({"bias": spp.parameter(np.zeros(60), "bias", "station")})

    with pytest.raises(spp.SpatialppError, match="of unlabelled .* without their labels"):
        Unlabelled().fit(train)
