import numpy as np
import pytest
from scipy import stats

import spatialpp as spp


@pytest.fixture
def today(today):
    return today.fillna(0)


def ranks(values):
    return stats.rankdata(values, axis=-2)


@pytest.mark.parametrize("form", ["random", "quantile", "transformation"])
def test_every_run_of_ecc_has_the_ranks_of_the_members(train, today, form):
    fields = spp.ECC(spp.EMOS(), form=form).fit(train).predict(today).sample(8 * 1200, seed=1)
    assert (ranks(fields.values.reshape(-1, 8, 60)) == ranks(today.forecast.values.T)).all()


def test_quantile_form_holds_the_equidistant_quantiles(train, today):
    forecast = spp.method("ecc-emos+", form="quantile").fit(train).predict(today)
    expected = stats.norm.ppf(np.arange(1, 10)[:8, None] / 9, forecast.mean(), forecast.std())
    np.testing.assert_allclose(np.sort(forecast.sample(8, seed=1), axis=0), expected)


def test_transformation_form_shifts_and_scales_the_members(train, today):
    forecast = spp.method("ecc-emos+", form="transformation").fit(train).predict(today)
    scores = stats.zscore(today.forecast.values.T, ddof=1)
    expected = forecast.mean().values + forecast.std().values * scores
    np.testing.assert_allclose(forecast.sample(8, seed=1), expected)


@pytest.mark.parametrize("form", ["random", "quantile", "transformation"])
def test_ties_are_broken_at_random(train, today, form):
    today.forecast[:2] = 0.0
    today.forecast[2] = [0, 0, 0, 1, 2, 3, 4, 5]
    fields = spp.ECC(spp.EMOS(), form=form).fit(train).predict(today).sample(8 * 2000, seed=1)
    found = ranks(fields.values.reshape(-1, 8, 60))
    assert stats.chisquare(np.bincount(found[:, 0, 0].astype(int))[1:]).pvalue > 0.001
    assert abs(np.corrcoef(fields[:, 0], fields[:, 1])[0, 1]) < 0.03
    assert found[:, :, 2].mean(axis=0) == pytest.approx([2, 2, 2, 4, 5, 6, 7, 8], abs=0.06)


def test_fewer_fields_than_members_still_have_the_margins(train, today):
    forecast = spp.ECC(spp.EMOS()).fit(train).predict(today).sel(station=["00001"])
    draws = [forecast.sample(1, seed=seed).item() for seed in range(200)]
    assert stats.kstest(draws, stats.norm(forecast.mean(), forecast.std()).cdf).pvalue > 0.001


@pytest.mark.parametrize("template", ["observations", "errors"])
def test_schaake_fields_have_the_ranks_of_the_training_days(train, today, template):
    train["observation"] = train.observation.fillna(train.forecast.mean("member"))
    fit = spp.Schaake(spp.EMOS(), template=template).fit(train)
    past = train.observation
    if template == "errors":
        margins = spp.EMOS().fit(train).predict(train)
        past = (past - margins.mean()) / margins.std()
    fields = fit.predict(today.isel(station=slice(None, None, -1))).sample(60, seed=1)
    assert (ranks(fields.values.reshape(2, 30, 60))[..., ::-1] == ranks(past.values)).all()


def test_schaake_keeps_the_order_of_known_days_and_leaves_a_new_station_independent(train, today):
    train.observation[:10, 1] = np.nan
    with pytest.warns(spp.SpatialppWarning, match="no past for 1 station .'00001'"):
        forecast = spp.Schaake(spp.EMOS()).fit(train.isel(station=slice(1, None))).predict(today)
    fields = forecast.sample(30 * 500, seed=1).values
    known = train.observation[:, 1].notnull().values
    runs = fields.reshape(500, 30, 60)[:, known, 1:2]
    assert (ranks(runs) == ranks(train.observation.values[known, 1:2])).all()
    assert np.abs(np.corrcoef(fields.T)[0, 1:]).max() < 0.04


def test_ecc_refuses_a_single_member(train):
    single = train.isel(member=[0])
    with pytest.raises(spp.DataError, match="only one"):
        spp.ECC(spp.EMOS()).fit(single).predict(single)
