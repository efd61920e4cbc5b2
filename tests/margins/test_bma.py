import numpy as np
import pytest
import scoringrules
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import spatialpp as spp
from spatialpp.margins.bma_em import MixtureLikelihood


def mixture_errors(seed, cases=400, gaps=0.0, weights=(0.5, 0.3, 0.15, 0.05)):
    """Errors (member, case), of which one member's is N(0, 0.7^2), chosen among those present."""
    rng = np.random.default_rng(seed)
    centres = 1.5 * rng.normal(size=(len(weights), cases))
    centres[:-1][rng.random(centres[:-1].shape) < gaps] = np.nan
    odds = np.cumsum(np.array(weights)[:, None] * ~np.isnan(centres), axis=0)
    best = np.sum(rng.random(cases) * odds[-1] > odds, axis=0)
    return centres[best, np.arange(cases)] + 0.7 * rng.normal(size=cases) - centres


def log_likelihood(errors, weights, sd):
    weights = weights[:, None] * ~np.isnan(errors)
    logs = stats.norm.logpdf(np.nan_to_num(errors), 0, sd)
    return special.logsumexp(logs, b=weights / weights.sum(axis=0), axis=0).sum()


@pytest.mark.parametrize("gaps", [0, 0.3])
def test_planted_weights_are_recovered(gaps):
    weights, sd, converged = MixtureLikelihood(
        mixture_errors(0, 50_000, gaps), np.eye(4)
    ).maximise()
    assert converged
    assert [*weights, sd] == pytest.approx([0.5, 0.3, 0.15, 0.05, 0.7], abs=0.01)


@pytest.mark.parametrize("gaps", [0, 0.3])
@pytest.mark.parametrize("groups", [[0, 1, 2, 3], [0, 0, 1, 0]])
def test_the_maximum_is_that_of_scipy(gaps, groups):
    errors, count = mixture_errors(1, gaps=gaps), max(groups) + 1

    def deviance(p):
        return -log_likelihood(errors, np.exp(p[groups]), np.exp(p[-1]))

    theirs = optimize.minimize(deviance, np.zeros(count + 1))
    weights, sd, _ = MixtureLikelihood(errors, np.eye(count)[groups]).maximise()
    assert log_likelihood(errors, weights, sd) == pytest.approx(-theirs.fun, abs=1e-6)


@given(st.integers(0, 1000), st.sampled_from([0, 0.4]))
def test_em_never_lowers_the_likelihood(seed, gaps):
    errors = mixture_errors(seed, 60, gaps)
    likelihood, point, values = MixtureLikelihood(errors, np.eye(4)), np.array([0.25] * 4 + [1]), []
    for _ in range(8):
        values.append(log_likelihood(errors, point[:-1], point[-1] ** -0.5))
        point = likelihood.em_step(point)
    assert (np.diff(values) > -1e-10).all()


def test_gradient_and_hessian_match_finite_differences():
    likelihood = MixtureLikelihood(mixture_errors(2, gaps=0.2), np.eye(3)[[0, 0, 1, 2]])

    def expand(point):
        return [part[0] for part in likelihood.expand(point[None], None)]

    point, steps = np.array([0.2, 0.4, 0.3, 1.3]), 1e-6 * np.eye(4)
    for order in (0, 1):
        slopes = [(expand(point + h)[order] - expand(point - h)[order]) / 2e-6 for h in steps]
        np.testing.assert_allclose(expand(point)[order + 1], slopes, atol=1e-7)


def test_a_gross_error_does_not_break_the_fit():
    errors = mixture_errors(3, 20_000)
    errors[:, 0] += 300
    weights, sd, converged = MixtureLikelihood(errors, np.eye(4)).maximise()
    assert converged
    assert np.isfinite(log_likelihood(errors, weights, sd))


def test_a_dominant_member_may_be_missing(build):
    rng = np.random.default_rng(0)
    truth = rng.normal(0, 5, (20, 30))
    forecast = truth[..., None] + rng.normal(size=(20, 30, 3)) * [0.3, 6, 6]
    forecast[:2, :, 0] = np.nan
    data = build(forecast, truth)
    fit = spp.BMA().fit(data)
    assert fit.converged
    assert fit.parameters.weight[0] > 0.9
    assert np.isfinite(fit.predict(data).crps(data.observation)).all()


def test_a_group_is_corrected_by_one_line_through_its_stacked_members(train):
    pair = train.sel(member=["E3", "E4"])
    stacked = (
        pair[["forecast", "observation"]].to_dataframe().dropna(subset=["forecast", "observation"])
    )
    slope, intercept = np.polyfit(stacked.forecast, stacked.observation, 1)
    found = spp.BMA().fit(train).parameters.sel(member=["E3", "E4"])
    assert [*found.slope, *found.intercept] == pytest.approx([slope] * 2 + [intercept] * 2)
    assert found.weight[0] == found.weight[1]


def test_weights_are_renormalised_over_the_members_present(train, today):
    fit = spp.BMA().fit(train)
    p, station = fit.parameters, today.fillna(0).isel(station=0)
    station.forecast[:3] = np.nan
    weights = p.weight[3:] / p.weight[3:].sum()
    expected = weights.values @ stats.norm.cdf(
        1, (p.intercept + p.slope * station.forecast)[3:], p.sd
    )
    assert fit.predict(station).cdf(1).item() == pytest.approx(expected)


def test_refinement_finds_the_sd_with_the_least_crps(train):
    train = train.dropna("time", subset=["forecast"]).fillna(0)
    plain, refined = (spp.BMA(refine=refine).fit(train).parameters for refine in (False, True))
    centres = (plain.intercept + plain.slope * train.forecast).transpose(..., "member").values
    weights = np.broadcast_to(plain.weight, centres.shape)

    def crps(sd):
        scales = np.full_like(centres, sd)
        return scoringrules.crps_mixnorm(
            train.observation.values, centres, scales, weights, backend="numpy"
        ).mean()

    assert refined.sd == pytest.approx(optimize.minimize_scalar(crps, bounds=(0.5, 5)).x, rel=1e-4)
    assert refined.weight.equals(plain.weight)
