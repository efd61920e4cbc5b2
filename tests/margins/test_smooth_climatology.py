import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import spatialpp as spp
from spatialpp.margins.regression.additive import Design, cross_validated
from spatialpp.margins.smooth_climatology import SmoothClimatology


def network(stations, days, seed, step=1):
    """Stations in a square of 400 km, up to 1,500 m high."""
    rng = np.random.default_rng(seed)
    coords = {
        "time": np.datetime64("2020-01-01", "ns") + np.arange(0, days, step).astype("m8[D]"),
        "station": [f"s{seed}-{k}" for k in range(stations)],
        "x": ("station", rng.uniform(0, 400, stations)),
        "y": ("station", rng.uniform(0, 400, stations)),
        "altitude": ("station", rng.uniform(0, 1500, stations)),
    }
    return xr.Dataset(coords=coords)


def observed(data, values):
    return data.assign(observation=values.transpose("time", "station"))


def noise(data, seed, dims=("time", "station"), law="standard_normal"):
    draw = getattr(np.random.default_rng(seed), law)
    return xr.DataArray(draw(size=[data.sizes[dim] for dim in dims]), dims=dims)


def season(data):
    return np.cos(2 * np.pi * data.time.dt.dayofyear / 365.25)


def rain_climate(data):
    location = 0.5 * np.sin(data.x / 100) + (data.altitude / 1500) ** 2 - 0.4
    location = location + season(data) * (0.2 + (data.y - 200) / 400)
    return location, np.exp(0.2 * season(data) + data.x / 1000 - 0.2)


@pytest.fixture(scope="module")
def temperature():
    """February to June, with a lapse rate of 6 K per km."""
    data = network(15, 180, 1).isel(time=slice(31, None))
    values = -8 * season(data) - 0.006 * data.altitude + data.x / 100 + noise(data, 2)
    return SmoothClimatology().fit(observed(data, values))


@pytest.mark.parametrize(
    ("family", "law", "draw"),
    [
        ("censored-normal", stats.norm, "standard_normal"),
        ("censored-logistic", stats.logistic, "logistic"),
    ],
)
@pytest.mark.slow
def test_planted_fields_are_recovered_from_rain_at_new_places(family, law, draw):
    data, new = network(70, 730, 1), network(30, 365, 2, step=10)
    location, scale = rain_climate(data)
    rain = (location + scale / law.std() * noise(data, 3, law=draw)).clip(min=0) ** 2
    forecast = SmoothClimatology(family=family).fit(observed(data, rain)).predict(new)
    location, scale = rain_climate(new)
    for amount in 0, 2:
        truth = xr.apply_ufunc(law.cdf, (np.sqrt(amount) - location) / scale * law.std())
        assert float((forecast.cdf(amount) - truth).std()) < 0.2 * float(truth.std())
        assert abs(float((forecast.cdf(amount) - truth).mean())) < 0.01


@pytest.mark.slow
def test_leaving_stations_out_keeps_most_of_their_quirks_from_new_places(monkeypatch):
    data, new = network(40, 20, 4), network(40, 1, 5)

    def false_pattern():
        quirks = (noise(data, seed, ["station"]) + noise(data, 99) for seed in range(6))
        fits = (SmoothClimatology().fit(observed(data, values)) for values in quirks)
        return np.mean([fit.predict(new).mean().std() for fit in fits])

    found = false_pattern()
    monkeypatch.setattr("spatialpp.margins.smooth_climatology._STATION_FOLDS", 1)
    assert found < false_pattern() / 2


@pytest.mark.slow
def test_spells_of_weather_are_seldom_taken_for_seasons():
    data, sizes = network(2, 400, 4), []
    for seed in range(10):
        spells = noise(data, seed, ["time"]).rolling(time=5, min_periods=1).sum()
        fit = SmoothClimatology().fit(observed(data, spells + 0.1 * noise(data, 99)))
        sizes.append(float(fit.predict(data).mean().std()))
    # Twelve free waves would have the size sqrt(12 * 5**2 / 400) = 0.87.
    assert np.mean(sizes) < 0.45


def test_one_station_in_a_short_window_gets_the_plain_censored_estimates():
    data = network(1, 60, 1).drop_vars(["x", "y", "altitude"])
    latent = (0.3 + noise(data, 2)).clip(min=0)
    fit = SmoothClimatology(family="censored-logistic", power=1 / 3).fit(observed(data, latent**3))
    values = latent.values.ravel()
    sample = stats.CensoredData.left_censored(values, values == 0)
    expected = stats.logistic(*stats.logistic.fit(sample))
    found = fit.predict(data.isel(time=0)).cdf([0, 8]).values.ravel()
    np.testing.assert_allclose(found, expected.cdf([0, 2]), atol=1e-4)
    for term in "altitude", "position", "season":
        assert term in fit.parameters.left_out.item()
    assert "only a constant" in repr(fit)


def test_a_handful_of_showers_make_no_place_certainly_dry():
    data = network(5, 40, 1)
    rain = observed(data, (noise(data, 2) - 1.9).clip(min=0) ** 2)
    wet = 1 - SmoothClimatology(family="censored-normal").fit(rain).predict(data).cdf(0)
    np.testing.assert_allclose(wet, (rain.observation > 0).mean().item(), rtol=0.1)


def place(time="2020-04-01", x=200.0, altitude=500.0):
    x, altitude = np.broadcast_arrays(np.atleast_1d(x), altitude)
    coords = {"x": x, "y": np.full(len(x), 200.0), "altitude": altitude}
    coords = {name: ("station", values.astype(float)) for name, values in coords.items()}
    labels = [f"new{k}" for k in range(len(x))]
    return xr.Dataset(coords=coords | {"station": labels, "time": np.datetime64(time, "ns")})


def test_the_lapse_rate_carries_on_for_a_while_and_then_everything_levels_off(temperature):
    forecast = temperature.predict(place(altitude=[1600, 2600, 5000, 9000]))
    mean = forecast.mean().values
    assert mean[1] - mean[0] == pytest.approx(-6, abs=0.6)
    assert mean[2] == pytest.approx(mean[3])
    assert np.ptp(forecast.std().values) < 1e-9
    edge, far, farther = temperature.predict(place(x=[400, 4000, 40_000])).mean().values
    assert abs(far - edge) < 4  # which is the planted change across the region
    assert abs(farther - far) < 0.3


def test_a_season_without_data_lies_between_its_ends_and_is_announced(temperature):
    def mean(time):
        return temperature.predict(place(time), stale_after=np.inf).mean().item()

    with pytest.warns(spp.SpatialppWarning, match="no data within 10. days"):
        assert mean("2020-02-01") < mean("2020-10-15") < mean("2020-06-28")


def test_unknown_places_are_taken_from_the_training_stations(temperature):
    data = network(15, 100, 1).isel(time=99)
    expected = temperature.predict(data).mean().values
    by_label = data.drop_vars(["x", "y", "altitude"])
    nearby = data.drop_vars("altitude").assign_coords(station=list("abcdefghijklmno"))
    for new in by_label, nearby:
        np.testing.assert_allclose(temperature.predict(new).mean(), expected, atol=1e-4)
    with pytest.raises(spp.DataError, match="no position is known for station 'a'"):
        temperature.predict(nearby.drop_vars(["x", "y"]))
    degrees = {"latitude": data.y.variable / 10, "longitude": data.x.variable / 10}
    with pytest.raises(spp.DataError, match="positions as 'x' and 'y'"):
        temperature.predict(by_label.assign_coords(degrees))


@pytest.mark.parametrize(
    ("amounts", "message"),
    [([], "Every training observation is 0"), ([1, 2], "too dry"), ([1, 2, 3, -1], "one is -1")],
)
def test_dry_and_negative_rain_are_refused(amounts, message):
    rain = np.zeros((20, 4))
    rain[: len(amounts), 0] = amounts
    data = network(4, 20, 1).assign(observation=(("time", "station"), rain))
    with pytest.raises(spp.DataError, match=message):
        SmoothClimatology(family="censored-normal").fit(data)


@pytest.mark.parametrize(
    "options", [{"family": "t"}, {"power": 0.5}, {"family": "censored-normal", "power": 0}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(spp.OptionError, match=r"family|power"):
        SmoothClimatology(**options)


@settings(max_examples=15)
@given(st.integers(1, 6), st.integers(1, 5), st.integers(1, 3), st.integers(0, 99))
def test_array_arithmetic_equals_the_design_with_a_row_for_each_case(days, sites, waves, seed):
    rng = np.random.default_rng(seed)
    seasons, places = rng.normal(size=(days, waves)), rng.normal(size=(sites, 7))
    wave, weights, point = rng.integers(waves, size=7), rng.random((days, sites)), rng.random(7)
    design = Design(seasons, places, wave, np.ones((1, 7), bool))
    x = np.array([seasons[t, wave] * places[s] for t in range(days) for s in range(sites)])
    np.testing.assert_allclose(design.table(point).ravel(), x @ point, atol=1e-12)
    np.testing.assert_allclose(design.sums(weights), weights.ravel() @ x, atol=1e-12)
    np.testing.assert_allclose(design.products(weights), x.T * weights.ravel() @ x, atol=1e-12)


def test_the_penalties_are_those_of_refitting_ridge_regressions():
    rng = np.random.default_rng(1)
    x, terms = rng.normal(size=(2, 3, 15, 12)), np.repeat(np.eye(2), 6, axis=1)
    y = x @ (rng.normal(size=12) * np.repeat([1, 0.2], 6)) + rng.normal(size=(2, 3, 15))

    def criterion(logs):
        total = np.sum((logs - 1) ** 2) / 32
        for i, j in np.ndindex(2, 3):
            a, b = np.delete(x[1 - i], j, 0).reshape(-1, 12), np.delete(y[1 - i], j, 0).ravel()
            slopes = np.linalg.solve(a.T @ a + np.diag(np.exp(logs) @ terms), a.T @ b)
            total += np.sum((y[i, j] - x[i, j] @ slopes) ** 2) / 2
        return total

    found = cross_validated(x.mT @ x, (x.mT @ y[..., None])[..., 0], terms, 1, np.ones(2))
    np.testing.assert_allclose(found, optimize.minimize(criterion, np.ones(2)).x, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "family"), [("minimum_temperature", "normal"), ("precipitation", "censored-logistic")]
)
def test_at_real_stations_left_out_it_beats_one_that_is_constant_in_space(real_file, name, family):
    record = xr.load_dataset(real_file("germany_observations_2010_2015.nc"))
    data = record[[name]].rename({name: "observation"})
    train = data.sel(time=slice("2014")).isel(time=slice(None, None, 3), station=slice(1, None, 4))
    new = data.sel(time="2015").isel(time=slice(None, None, 2), station=slice(None, None, 4))
    smooth, constant = (
        SmoothClimatology(family=family).fit(own).predict(new).crps(new.observation).mean()
        for own in (train, train.drop_vars(["latitude", "longitude", "altitude"]))
    )
    assert smooth < constant
