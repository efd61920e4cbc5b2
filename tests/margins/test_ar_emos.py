import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal
from statsmodels.regression.linear_model import yule_walker
from statsmodels.tsa.arima_process import arma_acovf

import spatialpp as spp
from spatialpp.data import layout

HOUR = np.timedelta64(3600 * 10**9, "ns")


@pytest.fixture(scope="module")
def planted(build):
    """Builds data whose errors are 1.5 plus an autoregressive series with noise of variance 1."""

    def dataset(a=(0.5, 0.3), days=120, stations=3, members=2, seed=1, hours=24):
        generator = np.random.default_rng(seed)
        noise = generator.standard_normal((days + 100, stations))
        errors = 1.5 + signal.lfilter([1], [1, *-np.array(a)], noise, axis=0)[100:]
        centre = generator.normal(10, 4, (days, stations))
        forecast = centre[..., None] + generator.normal(0, 0.05, (days, stations, members))
        return build(forecast, centre + errors, lead_time=hours * HOUR)

    return dataset


def by_statsmodels(x):
    n = len(x)
    orders = range(1, min(int(10 * np.log10(n)), n - 2) + 1)
    fits = [(np.zeros(0), x.std()), *(tuple(yule_walker(x, p, method="mle"))[:2] for p in orders)]
    a, sd = min(fits, key=lambda fit: n * np.log(fit[1] ** 2) + 2 * len(fit[0]))
    return a, sd**2 * n / (n - len(a) - 1)


def continued(x, mean, a, steps):
    """Forecast every missing value of a series in turn, and then so many more."""
    values = [0.0] * len(a)
    for value in [*(x - mean), *[np.nan] * steps]:
        values.append(np.dot(a, values[::-1][: len(a)]) if np.isnan(value) else value)
    return mean + values[-1]


def test_magdeburg_matches_the_reference(real_file):
    real_file("Magdeburg.rda")
    data = spp.datasets.load("magdeburg").sel(time=slice("2006-06-21", "2007-09-16"))
    forecast = spp.hindcast(data, "ar-emos")
    mean, sd = forecast.mean().squeeze(), forecast.std().squeeze()
    assert (len(mean), mean.time[0]) == (363, np.datetime64("2006-09-19"))
    means = [20.2932559372, 20.3962758085, 23.8233474643, 24.5583653489, 23.6236152882]
    sds = [1.7629896826, 1.7598027963, 1.7506472145, 1.734973392, 1.7413187841]
    np.testing.assert_allclose([mean[:5], sd[:5]], [means, sds], rtol=1e-9)
    assert float(abs(mean - data.observation).mean()) == pytest.approx(1.1438914565, rel=1e-9)
    assert float(forecast.crps(data.observation).mean()) == pytest.approx(0.8423390494, rel=1e-9)

    first = data.isel(time=slice(90))
    first = first.drop_dims("member").assign(forecast_mean=first.forecast.mean("member"))
    found = spp.AREMOS().fit(first).parameters.squeeze()
    assert found.order == 0
    np.testing.assert_allclose(
        [found.local_bias, found.innovation_variance], [0.95408888889, 2.2076363965], rtol=1e-9
    )


@pytest.mark.filterwarnings("ignore::FutureWarning")
@given(st.integers(0, 10**6), st.integers(15, 200), st.floats(-0.6, 0.6), st.floats(-0.39, 0.39))
def test_order_coefficients_and_variances_are_those_of_statsmodels(planted, seed, days, a1, a2):
    data = planted((a1, a2), days, 1, 1, seed)
    a, noise = by_statsmodels((data.observation - data.forecast).values.ravel())
    found = spp.AREMOS().fit(data).parameters.isel(station=0, member=0)
    assert found.order == len(a)
    np.testing.assert_allclose(found.coefficient[: len(a)], a, atol=1e-10)
    stationary = arma_acovf([1, *-a], [1], 1, noise)[0]
    np.testing.assert_allclose(
        [found.innovation_variance, found.local_variance], [noise, stationary]
    )


@pytest.mark.parametrize(("hours", "steps"), [(0, 1), (12, 1), (24, 1), (30, 2), (72, 3)])
def test_errors_unknown_at_the_issue_time_and_in_gaps_are_forecast(planted, hours, steps):
    data = planted(days=400, stations=1, members=1, hours=hours)
    data.observation[[390, 396, 398]] = np.nan
    errors = (data.observation - data.forecast).values.ravel()
    fit = spp.AREMOS().fit(data.drop_isel(time=[393, 399]))
    errors[393] = np.nan
    found = fit.parameters.isel(station=0, member=0)
    assert found.order >= 2
    for day in 395, 398, 399:  # a fit that holds later errors must not use them
        error = continued(
            errors[: day - steps + 1], found.local_bias.item(), found.coefficient.values, steps
        )
        today = data.isel(time=day)
        assert fit.predict(today).mean().item() == pytest.approx(today.forecast.item() + error)


def test_the_correction_fades_to_the_bias_long_after_training(planted):
    data = planted(days=400)
    fit, today = spp.AREMOS().fit(data.isel(time=slice(90))), data.isel(time=-1)
    expected = (today.forecast + fit.parameters.local_bias).mean("member")
    np.testing.assert_allclose(fit.predict(today, stale_after=np.inf).mean(), expected)


def test_gaps_neither_weaken_persistence_nor_inflate_the_order(planted):
    data = planted([0.85], days=600, stations=40, members=1)
    gaps = np.random.default_rng(2).random(data.observation.shape) < 0.3
    found = spp.AREMOS().fit(data.assign(observation=data.observation.where(~gaps))).parameters
    assert float(found.coefficient.sel(lag=1).mean()) == pytest.approx(0.85, abs=0.02)
    assert float(found.local_variance.mean()) == pytest.approx(1 / (1 - 0.85**2), rel=0.1)
    assert found.order.median() == 1


def test_twice_daily_data_have_lags_of_twelve_hours(planted):
    data = planted([0.8], stations=1, members=1)
    data = data.assign_coords(time=data.time.values[0] + 12 * HOUR * np.arange(120))
    fit = spp.AREMOS(max_order=1).fit(data)
    found, errors = fit.parameters.squeeze(), (data.observation - data.forecast).values.ravel()
    error = found.local_bias + found.coefficient**2 * (errors[-3] - found.local_bias)
    assert found.step_hours == 12
    assert fit.predict(data.isel(time=-1)).mean().item() == pytest.approx(
        data.forecast[-1].item() + error.item()
    )
    uneven = data.time.values + np.timedelta64(7, "m") * (np.arange(120) == 5)
    with pytest.raises(spp.DataError, match="regular clock"):
        spp.AREMOS().fit(data.assign_coords(time=uneven))


def test_short_constant_and_new_stations_get_the_regional_bias_and_variance(planted):
    data = planted(stations=4, members=1)
    data.observation[:-6, 1] = np.nan
    data.observation[:, 2] = data.forecast[:, 2, 0] + 0.1
    train, today = data.isel(time=slice(-1), station=slice(3)), data.isel(time=-1)
    fit, errors = spp.AREMOS().fit(train), train.observation - train.forecast
    forecast = fit.predict(today)
    np.testing.assert_allclose(forecast.mean()[1:], today.forecast[1:, 0] + errors.mean())
    np.testing.assert_allclose(forecast.std()[1:], errors.std(ddof=1))
    assert fit.parameters.regional.values.tolist() == [False, True, True]
    assert "regional bias and variance at 2 stations" in repr(fit)
    assert "'s001', 's002'" in fit.parameters.fallback.item()


def test_the_corrected_ensemble_has_the_forecasts_mean_and_keeps_its_gaps(planted):
    data = planted(members=4)
    data.forecast[-1, 0, 2] = np.nan
    train, today = data.isel(time=slice(-1)), data.isel(time=-1)
    fit = spp.method("ecc-ar-emos").fit(train)
    members = spp.corrected_ensemble(fit, today)
    xr.testing.assert_equal(members.isnull(), today.forecast.isnull())
    np.testing.assert_allclose(members.mean("member"), fit.predict(today).mean())
    alone = spp.AREMOS().fit(train.isel(member=[1])).predict(today.isel(member=[1]))
    np.testing.assert_allclose(members[:, 1], alone.mean())
    fields = spp.method("ar-ensemble").fit(train).predict(today).sample(4, seed=1)
    np.testing.assert_allclose(np.sort(fields[:, 1]), np.sort(members[1]))
    with pytest.raises(spp.OptionError, match="got one of emos"):
        spp.corrected_ensemble(spp.EMOS().fit(train), today)


@pytest.mark.parametrize("name", ["ar-emos", "slp"])
def test_several_lead_times_are_saved_and_equal_one_at_a_time(planted, name, tmp_path):
    parts = [planted(days=60, members=3, seed=hours, hours=hours) for hours in (24, 72)]
    parts[1].observation[:50, 1] = np.nan
    data, run = layout.join_lead_times(parts), np.datetime64("2020-02-25")
    spp.method(name).fit(spp.training_window(data, run, days=40)).save(tmp_path / "fit.nc")
    fit, today = spp.load(tmp_path / "fit.nc"), data.sel(issue_time=run)
    for part in parts:
        lead = part.lead_time.values
        own = spp.method(name).fit(spp.training_window(part, run + lead, days=40))
        expected = own.predict(part.sel(time=run + lead)).mean()
        np.testing.assert_allclose(fit.predict(today).mean().sel(lead_time=lead), expected)
        if name == "ar-emos":
            members = spp.corrected_ensemble(fit, today).sel(lead_time=lead)
            np.testing.assert_allclose(members.mean("member"), expected)
            with pytest.raises(spp.DataError, match="several lead times"):
                spp.corrected_ensemble(fit, part.drop_vars("lead_time"))


@pytest.mark.parametrize("name", ["ar-emos", "slp"])
@pytest.mark.parametrize(("hours", "share"), [(24, 1 - 0.8**2), (72, 1 - 0.8**6)])
def test_dependence_is_fitted_on_errors_as_large_as_the_lead_times(planted, name, hours, share):
    margin = spp.AREMOS() if name == "ar-emos" else spp.SLP(weight=0)
    days, stations = (90, 150) if name == "slp" else (600, 20)
    data = planted([0.8], days, stations, 1, hours=hours)
    scores = spp.Schaake(margin, template="errors").fit(data).parameters.template
    # A short window's sample variance is low, which raises the share a little.
    assert float((scores**2).mean()) == pytest.approx(share, abs=0.07)


@pytest.mark.parametrize("options", [{"max_order": -1}, {"max_order": 1.5}, {"min_days": 2}])
def test_wrong_options_are_refused(options):
    with pytest.raises(spp.OptionError, match=next(iter(options))):
        spp.AREMOS(**options)
