import pickle

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from typer.testing import CliRunner

import spatialpp as spp
from spatialpp import SAMOS, SmoothClimatology
from spatialpp.cli import app


@pytest.fixture(scope="module")
def data():
    return spp.datasets.simulate(stations=12, members=4, days=45, seed=3)


@pytest.fixture(scope="module")
def past(data):
    return data[["observation"]].isel(time=slice(20)).drop_vars("lead_time")


@pytest.fixture(scope="module")
def climatology(past):
    return SmoothClimatology().fit(past)


@pytest.fixture
def window(data):
    return data.isel(time=slice(20, 44))


@pytest.mark.slow
def test_planted_coefficients_are_recovered_from_rain(build):
    rng, shape = np.random.default_rng(1), (80, 150)
    x = np.arange(shape[1]) / shape[1]
    # The forecasts are never dry, so that their anomalies are known. They have the variance 1.
    signal, spread = 0.9 * rng.normal(size=shape), np.exp(rng.normal(-0.94, 0.33, shape))
    members = signal[..., None] + spread[..., None] * rng.normal(size=(*shape, 5))
    mean, log_sd = members.mean(axis=2), np.log(members.std(axis=2, ddof=1))
    sd = np.exp(-0.2 + 0.4 * log_sd)
    anomaly = 0.1 + 0.8 * mean + sd * rng.normal(size=shape)

    def rain(anomaly):
        return np.maximum(0.8 - 1.5 * x + (1 + x) * anomaly, 0) ** 2

    record = build(members, rain(rng.normal(size=shape)))[["observation"]]
    data = build(((8 + 3 * x)[:, None] + (1.3 - x / 2)[:, None] * members) ** 2, rain(anomaly))
    family = "censored-normal"
    given = SmoothClimatology(family=family).fit(record)
    assert 0.4 < (data.observation == 0).mean() < 0.55

    own = SAMOS(family=family).fit(data).parameters
    size = anomaly.std()  # which the window's own climatology divides by
    found = [own[name] for name in ("intercept", "slope", "scale_intercept", "scale_slope")]
    np.testing.assert_allclose(found, [0, 0.8 / size, -0.2 - np.log(size), 0.4], atol=0.05)
    dry = stats.norm.cdf(((1.5 * x - 0.8) / (1 + x) - 0.1 - 0.8 * mean) / sd)
    fit = SAMOS(family=family, climatology=given).fit(data)
    assert np.abs(fit.predict(data).cdf(0) - dry).mean() < 0.02


def test_a_short_window_in_spring_does_not_count_the_season_twice(build):
    rng, days = np.random.default_rng(2), np.arange(830)[:, None]
    weather = 3 * rng.normal(size=(830, 1)) + rng.normal(size=(830, 8)) + 4 * (days > 790)
    truth = weather - 12 * np.cos(2 * np.pi * days / 365.25)
    members = truth[..., None] + 2 + 0.5 * rng.normal(size=(830, 8, 4))
    data = build(members, truth)
    given = SmoothClimatology().fit(data.isel(time=slice(730)))
    fit = SAMOS(climatology=given).fit(data.isel(time=slice(795, 825)))
    new = data.isel(time=slice(825, None))
    assert abs(float((fit.predict(new).mean() - new.observation).mean())) < 0.3


def test_ensembles_that_are_all_dry_get_their_own_chance_of_rain(build):
    rng, shape = np.random.default_rng(3), (60, 12)
    signal = rng.normal(size=shape)
    members = np.maximum(signal[..., None] + 0.4 * rng.normal(size=(*shape, 6)), 0) ** 2
    data = build(members, np.maximum(signal + 0.6 * rng.normal(size=shape), 0) ** 2)
    method = SAMOS(family="censored-logistic")
    dry = method.fit(data).predict(data).cdf(0).values
    none = members.max(axis=2) == 0
    assert dry[none].mean() == pytest.approx((data.observation.values[none] == 0).mean(), abs=0.02)
    with pytest.raises(spp.DataError, match="no negative forecasts"):
        method.fit(data.assign(forecast=data.forecast - 0.1))
    with pytest.raises(spp.DataError, match="Every training observation is 0"):
        method.fit(data * 0)


@pytest.mark.filterwarnings("ignore:The fitted .* ended on a bound")
@pytest.mark.parametrize("wrap", [lambda method: method, spp.Spatial])
def test_it_is_saved_with_its_climatology(wrap, climatology, window, data, tmp_path):
    method = wrap(SAMOS(climatology=climatology))
    fit, today = method.fit(window), data.isel(time=44, station=slice(5))
    fit.save(tmp_path / "model.nc")
    for copy in spp.load(tmp_path / "model.nc"), pickle.loads(pickle.dumps(fit)):
        assert (copy, copy.checksum) == (fit, fit.checksum)
        assert len({copy.method, method}) == 1
        assert (repr(copy), repr(copy.method)) == (repr(fit), repr(method))
        xr.testing.assert_identical(*(f.predict(today).sample(5, seed=1) for f in (copy, fit)))
    assert "\n" not in repr(method)
    assert climatology.checksum[:8] in repr(fit)

    file = xr.load_dataset(tmp_path / "model.nc")
    file[f"fit_{climatology.checksum[:12]}__location"][0, 0] += 1
    file.to_netcdf(tmp_path / "changed.nc")
    with pytest.raises(spp.FileError, match="checksum"):
        spp.load(tmp_path / "changed.nc")


def test_each_lead_time_is_fitted_and_saved(climatology, window, tmp_path):
    one = window.drop_vars("lead_time").rename(time="issue_time")
    leads = xr.DataArray(np.array([24, 48], "m8[h]").astype("m8[ns]"), dims="lead_time")
    runs = xr.concat([one, one.where(one.station != one.station[0])], leads.rename("lead_time"))
    SAMOS(climatology=climatology).fit(runs).save(tmp_path / "model.nc")
    found = spp.load(tmp_path / "model.nc").predict(runs.isel(issue_time=-1)).mean()
    alone = window.assign_coords(time=window.time + leads.values[1], lead_time=leads.values[1])
    fit = SAMOS(climatology=climatology).fit(alone.isel(station=slice(1, None)))
    expected = fit.predict(alone.isel(time=-1)).mean()
    np.testing.assert_allclose(found.isel(lead_time=1)[1:], expected[1:], atol=1e-6)


def test_the_climatology_must_be_of_the_same_kind(climatology, window):
    for options, message in [
        ({"climatology": "file.nc"}, "spatialpp.load"),
        ({"climatology": spp.EMOS().fit(window)}, "not a fit of emos"),
        ({"climatology": climatology, "family": "censored-normal"}, "has the family 'normal'"),
    ]:
        with pytest.raises(spp.OptionError, match=message):
            SAMOS(**options)


def test_the_units_of_the_climatology_are_converted_or_refused(climatology, window):
    def changed(scale, zero, **units):
        names = ("forecast", "observation")
        values = {n: (window[n] * scale + zero).drop_attrs().assign_attrs(units) for n in names}
        return window.assign(values)

    method, fahrenheit = SAMOS(climatology=climatology), changed(1.8, 32, units="degF")
    usual, other = (method.fit(own).predict(own).interval() for own in (window, fahrenheit))
    np.testing.assert_allclose((other - 32) / 1.8, usual, atol=1e-6)
    with pytest.raises(spp.DataError, match="climatology is in degC"):
        method.fit(changed(1, 0, units="m/s"))
    with pytest.raises(spp.DataError, match="kelvin"):
        method.fit(changed(1, 273.15))


def test_a_backtest_tells_climatologies_apart_and_warns_of_overlap(
    data, past, climatology, tmp_path
):
    def study(fit, **options):
        method, start = SAMOS(climatology=fit), data.time.values[-1]
        return spp.backtest(data, method, days=15, start=start, seed=1, workers=1, **options)

    first = study(climatology, output=tmp_path)
    assert study(SmoothClimatology().fit(past), output=tmp_path).scores.equals(first.scores)
    other = SmoothClimatology().fit(past.assign(observation=past.observation + 1))
    assert SAMOS(climatology=other) != SAMOS(climatology=climatology)
    with pytest.raises(spp.FileError, match="differs in 'methods'"):
        study(other, output=tmp_path)
    whole = SmoothClimatology().fit(data)
    with pytest.warns(spp.SpatialppWarning, match="holds 1 of the valid times"):
        study(whole)
    with pytest.warns(spp.SpatialppWarning, match="holds 1 of the valid times"):
        spp.hindcast(data, SAMOS(climatology=whole), days=15, start=data.time.values[-1])


def test_the_command_line_names_a_saved_climatology(past, window, tmp_path, monkeypatch):
    def run(command):
        return CliRunner().invoke(app, command.split(), catch_exceptions=False)

    monkeypatch.chdir(tmp_path)
    past.to_netcdf("past.nc")
    window.to_netcdf("archive.nc")
    assert not run("fit past.nc -m smooth-climatology --days 20 -o climate.nc").exit_code
    command = "fit archive.nc -m samos --days 24 --option climatology="
    assert not run(f"{command}climate.nc").exit_code
    assert spp.load("model.nc").method == SAMOS(climatology=spp.load("climate.nc"))
    for wrong in "climate.nc -o climate.nc", "absent.nc", "model.nc -o other.nc":
        assert run(command + wrong).exit_code
    assert spp.load("climate.nc").method == SmoothClimatology()


@pytest.mark.slow
def test_with_a_long_record_it_beats_regional_emos_at_real_stations_left_out(real_file):
    data = xr.load_dataset(real_file("germany_2016.nc"))
    record = xr.load_dataset(real_file("germany_observations_2010_2015.nc"))
    known, tested = slice(1, None, 3), slice(None, None, 3)
    record = record.rename(minimum_temperature="observation")[["observation"]]
    given = SmoothClimatology().fit(record.isel(time=slice(None, None, 3), station=known))
    scores = np.zeros(2)
    for day in range(45, 360, 60):
        train = data.isel(time=slice(day - 42, day - 2), station=known)
        new = data.isel(time=slice(day, day + 5), station=tested)
        for k, method in enumerate([SAMOS(climatology=given), spp.EMOS()]):
            scores[k] += method.fit(train).predict(new).crps(new.observation).mean()
    assert scores[0] < scores[1]
