import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

import spatialpp as spp

WIND, TEMPERATURE = ({"quantity": name} for name in ("wind_speed", "temperature"))


@pytest.fixture(scope="module")
def data(build):
    """A truncated normal and a normal around the ensemble means, in a copula of 0.6."""
    rng = np.random.default_rng(2)
    z = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], (40, 60))
    wind = rng.gamma(3, 1, (40, 60, 1)) * rng.uniform(0.8, 1.2, (40, 60, 5))
    heat = rng.normal(5, 4, (40, 60, 1)) + rng.normal(0, 0.5, (40, 60, 5))
    centre = wind.mean(axis=2)
    observed = stats.truncnorm.ppf(special.ndtr(z[..., 0]), -centre / 2, np.inf, centre, 2)
    parts = [build(wind, observed), build(heat, heat.mean(axis=2) + 1 + 1.5 * z[..., 1])]
    return xr.concat(parts, "quantity", coords="minimal").assign_coords(
        quantity=["wind_speed", "temperature"], quantity_units=("quantity", ["m/s", "degC"])
    )


@pytest.fixture(scope="module")
def fit(data):
    return spp.method("copula-emos").fit(data)


@pytest.fixture(scope="module")
def today(data):
    return data.isel(time=-1, station=slice(4))


def normal_scores(forecast):
    return special.ndtri(forecast.cdf(forecast.sample(20_000, seed=1)))


def test_the_planted_copula_is_recovered_and_sampled(fit, today):
    stated = fit.parameters.quantity_correlation.values[0, 1]
    assert stated == pytest.approx(0.6, abs=0.03)
    scores = normal_scores(fit.predict(today)).values.reshape(-1, 8)
    expected = np.kron([[1, stated], [stated, 1]], np.eye(4))
    np.testing.assert_allclose(scores.T @ scores / len(scores), expected, atol=0.04)


def test_independent_margins_are_unrelated(data, today):
    scores = normal_scores(spp.method("independent-emos").fit(data).predict(today))
    np.testing.assert_allclose(np.corrcoef(scores.values.reshape(-1, 8).T), np.eye(8), atol=0.03)


def test_each_quantity_has_the_margin_that_it_would_have_alone(fit, data, today):
    forecast = fit.predict(today)
    for chosen, name, units in (WIND, "truncated-emos", "m s-1"), (TEMPERATURE, "emos+", "degC"):
        alone = spp.method(name).fit(data.sel(chosen)).predict(today.sel(chosen))
        for own in forecast.sel(**chosen), fit.sel(**chosen).predict(today.sel(chosen)):
            np.testing.assert_array_equal(own.quantile([0.01, 0.6]), alone.quantile([0.01, 0.6]))
            assert own.units == alone.units == units
        np.testing.assert_array_equal(
            forecast.crps(today.observation).sel(chosen), alone.crps(today.observation)
        )


@pytest.mark.parametrize("wrap", [None, spp.Spatial, spp.ECC, spp.Schaake])
def test_chosen_margins_are_used_and_saved(wrap, data, today, tmp_path):
    margins = {"temperature": spp.method("bma"), "wind_speed": spp.method("lognormal-emos")}
    method = wrap(spp.IndependentEMOS(margins=margins)) if wrap else spp.CopulaEMOS(margins=margins)
    if wrap is spp.Spatial:
        method = wrap(method.margin, model=spp.variogram.Exponential(range=50), fitting="fixed")
    fit = method.fit(data)
    fit.save(tmp_path / "model.nc")
    loaded = spp.load(tmp_path / "model.nc")
    assert loaded.method == method
    fields = loaded.predict(today).sample(40, seed=1)
    xr.testing.assert_identical(fields, fit.predict(today).sample(40, seed=1))
    alone = margins["temperature"].fit(data.sel(TEMPERATURE)).predict(today.sel(TEMPERATURE))
    np.testing.assert_array_equal(loaded.predict(today).std().sel(TEMPERATURE), alone.std())
    assert "wind_speed in m s-1" in repr(loaded)


def test_observed_wind_shifts_the_temperature_by_the_correlation(fit, today):
    forecast, wind = fit.predict(today), today.observation.where(today.quantity == "wind_speed")
    z = special.ndtri(forecast.cdf(today.observation).sel(WIND).values)
    shift = ((forecast.given(wind).mean() - forecast.mean()) / forecast.std()).sel(TEMPERATURE)
    np.testing.assert_allclose(shift, z * fit.parameters.quantity_correlation.values[0, 1])


def test_other_units_are_converted_for_their_quantity_alone(fit, today):
    kelvin = today.assign(forecast=today.forecast + xr.DataArray([0, 273.15], dims="quantity"))
    with pytest.warns(spp.SpatialppWarning, match="converted"):
        forecast = fit.predict(kelvin.assign_coords(quantity_units=("quantity", ["m/s", "K"])))
    xr.testing.assert_allclose(forecast.mean(), fit.predict(today).mean())


def test_a_missing_quantity_is_named(fit, data, today):
    with pytest.raises(spp.DataError, match="'temperature' is missing"):
        fit.predict(today.sel(WIND))
    with pytest.raises(spp.DataError, match="'temperature' is missing"):
        fit.predict(today.where(today.quantity == "wind_speed"))
    with pytest.raises(spp.DataError, match="quantity is missing.* only 'wind_speed'"):
        fit.method.fit(data.sel(WIND))
    with pytest.raises(spp.DataError, match="'t2m' is missing"):
        spp.CopulaEMOS(margins={"t2m": spp.EMOS()}).fit(data)
    with pytest.raises(spp.DataError, match="this takes one"):
        fit.sel(**WIND).predict(today)


def test_negative_wind_is_refused_and_calm_is_ordinary(fit, data):
    data = data.copy(deep=True)
    data.observation[0, :, 0] = 0
    calm = fit.method.fit(data).parameters.quantity_correlation.values[0, 1]
    assert calm == pytest.approx(0.6, abs=0.06)
    data.observation[0, 0, 0] = -0.5
    with pytest.raises(spp.DataError, match=r"'wind_speed'.*-0\.5"):
        fit.method.fit(data)


def test_a_marker_of_missing_wind_is_announced(data):
    wind = data.sel(WIND).copy(deep=True)
    wind.observation[2, 1] = 9999
    with pytest.warns(spp.SpatialppWarning, match="Gross errors.* 9999 at station 's001'"):
        spp.method("truncated-emos").fit(wind)


@pytest.mark.parametrize("margins", [3, {"a": "emos"}, {"a": spp.SpatialEMOS()}])
def test_what_is_no_margin_is_refused(margins):
    with pytest.raises(spp.OptionError, match="EMOS"):
        spp.CopulaEMOS(margins=margins)


@pytest.mark.parametrize(
    ("name", "units", "wind"),
    [
        *[(name, None, True) for name in ("wind_speed", "ws10", "S10m", "FF", "gust")],
        *[(name, None, False) for name in ("t2m", "wind_direction", "snow")],
        *[(name, "m/s", False) for name in ("u10", "10v", "x_wind_10m", "eastward_wind")],
        ("anything", "knots", True),
        ("wind_chill", "degC", False),
    ],
)
def test_wind_speeds_are_recognised(name, units, wind):
    margins = spp.CopulaEMOS().margins_by_quantity({name: units, "other": "degC"})
    assert (margins.needs(name).support[0] == 0) == wind
