"""What every method for several quantities must do."""

import pickle

import numpy as np
import pytest
import xarray as xr

import spatialpp as spp
from spatialpp.data import layout

NAMES = [name for name in spp.method_names() if spp.method(name).needs.quantities > 1]
pytestmark = [
    pytest.mark.parametrize("name", NAMES),
    pytest.mark.filterwarnings("ignore:The fitted .* ended on a bound"),
]


@pytest.fixture(scope="module")
def archive():
    return spp.datasets.simulate_wind_and_temperature(stations=14, members=3, days=31, seed=1)


@pytest.fixture
def today(archive):
    """One station has no forecast, and another lacks a member."""
    today = archive.isel(time=30).copy(deep=True)
    today.forecast[{"station": 3}] = np.nan
    today.forecast[{"station": 5, "member": 0}] = np.nan
    return today


def answers(forecast):
    found = {"mean": forecast.mean(), "crps": forecast.crps(1.0), "bounds": forecast.interval()}
    return xr.Dataset(found | {"fields": forecast.sample(30, seed=1)})


def test_it_fits_predicts_saves_and_matches_by_label(name, train, today, tmp_path):
    fit = spp.method(name).fit(train)
    assert (fit.converged, set(fit.quantities)) == (True, {"wind_speed", "temperature"})
    found = answers(fit.predict(today))
    assert found.fields.dims == ("sample", "quantity", "station")
    for values in found.values():
        assert values[..., 3].isnull().all()
        assert np.isfinite(values.drop_isel(station=3)).all()

    fit.save(tmp_path / "model.nc")
    backwards = dict.fromkeys(("station", "member", "quantity"), slice(None, None, -1))
    for copy in spp.load(tmp_path / "model.nc"), pickle.loads(pickle.dumps(fit)):
        xr.testing.assert_identical(copy.parameters, fit.parameters)
        other = answers(copy.predict(today.isel(backwards)))
        xr.testing.assert_allclose(other.isel(backwards, missing_dims="ignore"), found, rtol=1e-12)
    turned = spp.method(name).fit(train.isel(quantity=[1, 0]))
    xr.testing.assert_allclose(answers(turned.predict(today)), found, rtol=1e-9)


def test_samples_of_a_run_follow_the_stated_margins(name, archive, tmp_path):
    later = archive.assign(observation=archive.observation * 1.2).assign_coords(
        time=archive.time + np.timedelta64(6, "h"),
        lead_time=archive.lead_time + np.timedelta64(6, "h"),
    )
    runs = layout.join_lead_times([archive, later])
    spp.method(name).fit(runs).save(tmp_path / "model.nc")
    fit, n = spp.load(tmp_path / "model.nc"), 12_000
    forecast = fit.predict(runs.isel(issue_time=-1, station=slice(4)))
    alone = spp.method(name).fit(later).predict(later.isel(time=-1, station=slice(4)))
    np.testing.assert_allclose(forecast.mean().isel(lead_time=1), alone.mean())
    for part in forecast, forecast.sel(quantity="temperature", station=archive.station[[2, 0]]):
        fields = part.sample(n, seed=2, threads=2)
        xr.testing.assert_identical(fields, part.sample(n, seed=2, threads=1))
        for level in 0.05, 0.5, 0.9:
            seen = (fields <= part.quantile(level)).mean("sample")
            assert (np.abs(seen - level) < 4.5 * np.sqrt(level * (1 - level) / n)).all()


def test_a_missing_quantity_is_refused(name, train, today):
    with pytest.raises(spp.DataError, match="quantity is missing"):
        spp.method(name).fit(train.sel(quantity="temperature"))
    with pytest.raises(spp.DataError, match="'wind_speed' is missing"):
        spp.method(name).fit(train).predict(today.sel(quantity=["temperature"]))
