"""What every name in the table of methods must do, as far as it declares.

A wrapper treats all margins alike. So each margin runs once and each wrapper on a few typical ones,
and the other wrapped forms are slow tests.
"""

import dataclasses
import pickle
import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import spatialpp as spp
from spatialpp.testing import AWKWARD, answers

pytestmark = [
    pytest.mark.filterwarnings("ignore:The fitted .* ended on a bound"),
    pytest.mark.filterwarnings("ignore:The Schaake shuffle has no past"),
]
TYPICAL = {
    spp.Spatial: ("emos+", "adaptive-emos", "censored-emos", "independent-emos"),
    spp.ECC: ("emos+", "climatology", "censored-emos"),
    spp.Schaake: ("emos+", "bma", "raw"),
}


def margin_of(method):
    return method.margin if isinstance(method, spp.Wrapper) else method


def case(name):
    method = spp.method(name)
    quick = not isinstance(method, spp.Wrapper) or method.margin.name in TYPICAL[type(method)]
    return pytest.param(name, marks=() if quick else pytest.mark.slow)


every = pytest.mark.parametrize("name", list(map(case, spp.method_names())))
of_one_quantity = pytest.mark.parametrize(
    "name", [case(name) for name in spp.method_names() if spp.method(name).needs.quantities == 1]
)


@pytest.fixture
def method(name):
    return spp.method(name)


@pytest.fixture
def archive(archive, name):
    """Twelve stations. Today one of them has no forecast, and another lacks three members.

    For a method of wind or rain, the lowest sixth of the values are exactly 0.
    """
    if spp.method(name).needs.quantities > 1:
        return spp.datasets.simulate_wind_and_temperature(stations=12, members=4, days=32, seed=1)
    archive = archive.isel(station=slice(12)).copy(deep=True)
    if spp.method(name).needs.support[0] == 0:
        zero = float(archive.observation.quantile(1 / 6))
        for values in archive.forecast, archive.observation:
            values[:] = np.maximum(values.values - zero, 0)
            values.attrs["units"] = "mm"
    archive.forecast[31] = archive.forecast[31].fillna(0)
    archive.forecast[31, 3] = np.nan
    archive.forecast[31, 5, :3] = np.nan
    return archive


@every
def test_it_passes_the_checks_that_a_users_method_gets(method, archive):
    spp.testing.check_method(method, data=archive)


@of_one_quantity
def test_its_fit_converges_without_a_warning_and_describes_itself(name, method, train, today):
    fit = method.fit(train)
    assert method.name == name
    assert (fit.converged, fit.lead_time) == (True, np.timedelta64(21, "h"))
    assert fit.units == train.observation.units
    assert fit.training_period == (train.time[0], train.time[-1])
    assert name in repr(fit)
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.method = method

    forecast, copy = fit.predict(today), pickle.loads(pickle.dumps(fit))
    assert copy == fit
    xr.testing.assert_identical(answers(copy.predict(today)), expected := answers(forecast))
    for values in expected.values():
        assert values[..., 3].isnull().all()
    if method.gives.samples:
        fields = forecast.sample(24_000, seed=2)
        single = forecast.sample(24_000, seed=2, dtype="float32")
        assert single.dtype == "float32"
        assert float(np.abs(single - fields).quantile(0.999)) < 1e-4
        ranks = stats.spearmanr(fields.drop_isel(station=3).values).statistic
        assert (np.abs(np.triu(ranks, 1)).max() > 0.05) == method.gives.dependence


@of_one_quantity
def test_a_few_stations_are_forecast_as_among_all(method, train, today):
    fit, chosen = method.fit(train.isel(station=slice(1, None))), [7, 4, 0]
    whole, part = (answers(fit.predict(d)) for d in (today, today.isel(station=chosen)))
    xr.testing.assert_allclose(
        *(d.drop_vars("fields", errors="ignore") for d in (part, whole.isel(station=chosen)))
    )
    for values in part.values():
        assert np.isfinite(values[..., -1]).all() == method.gives.new_places


@of_one_quantity
def test_chunks_and_float32_in_other_units_change_nothing(name, method, train, today):
    whole = answers(usual := method.fit(train).predict(today))
    lazy = method.fit(train.chunk(member=1)).predict(today.chunk(member=1))
    xr.testing.assert_identical(answers(lazy), whole)

    scale, zero = (1 / 25.4, 0) if method.needs.support[0] == 0 else (1, 273.15)

    def changed(data):
        return (data[["forecast", "observation"]] * scale + zero).astype("float32").drop_attrs()

    converted = method
    if thresholds := method.gives.thresholds:  # which are in the units of the data
        converted = spp.method(name, thresholds=[x * scale + zero for x in thresholds])
    other = converted.fit(changed(train)).predict(changed(today))
    if thresholds:
        probabilities = other.cdf(converted.gives.thresholds)
        np.testing.assert_allclose(probabilities, usual.cdf(thresholds), atol=1e-4)
    if method.gives.cdf:
        np.testing.assert_allclose((other.interval() - zero) / scale, usual.interval(), atol=2e-3)
    if method.gives.samples:
        difference = (other.sample(50, seed=1) - zero) / scale - whole.fields
        assert np.abs(difference).quantile(0.98) < 2e-3


@of_one_quantity
def test_it_refuses_data_that_lack_what_it_needs(method, train):
    for needed, message, without in [
        (method.needs.members, "members", train.isel(member=0).rename(forecast="forecast_mean")),
        (method.needs.positions, "positions", train.drop_vars(["latitude", "longitude"])),
        (method.needs.days > 0, "observation", train.drop_vars("observation")),
    ]:
        if needed:
            with pytest.raises(spp.DataError, match=message):
                method.fit(without)


NO_SPREAD_TO_LEARN = ("raw", "bias-corrected", "quantile-regression")
FROM_ERRORS = ("error-dressing", "ar-emos", "ar-ensemble", "slp")
NO_FIELD = {"kriged-quantile-regression": "a field needs at least 3"}
FEW_CASES = dict.fromkeys(["bivariate-emos", "bivariate-bma"], "Too few training cases")
REFUSALS = {
    "constant forecasts": {"samos": "Every training forecast is 273.15"},
    "one day": FEW_CASES
    | {
        "csg-emos": "Only 7 of the 10 training cases had an amount above 0",
        "gev-emos": "Only 7 of the 10 training cases had an amount above 0",
        "local-emos": "needs 10 training cases at a station",
        "boosted-emos": "cannot be cross-validated",
        "distributional-forest": "there is only one",
    },
    "one station": NO_FIELD | {"bivariate-bma": "Too few training cases"},
    "one position": NO_FIELD,
}


def refusal(method, kind):
    """Return the message with which a method must refuse awkward data, or None if it must not."""
    margin = margin_of(method).name
    if kind.startswith("all "):  # the observations are 0, though the errors may still vary
        if margin in NO_SPREAD_TO_LEARN or (kind == "all observations 0" and margin in FROM_ERRORS):
            return None
        return "never exceeded" if method.gives.thresholds else "Every training observation is 0"
    if message := REFUSALS.get(kind, {}).get(margin):
        return message
    return "ranks the training days" if (type(method), kind) == (spp.Schaake, "one day") else None


@every
def test_awkward_data_are_refused_only_where_nothing_can_be_learnt(method, train):
    for kind, change in AWKWARD.items():
        data = change(train)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "No two stations")
            if message := refusal(method, kind):
                with pytest.raises(spp.DataError, match=message):
                    method.fit(data)
            else:
                given = answers(method.fit(data).predict(data.isel(time=0)))
                assert all(np.isfinite(values).all() for values in given.values()), kind
