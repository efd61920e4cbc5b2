import numpy as np
import pytest
import xarray as xr
from scipy import stats

import spatialpp as spp
from spatialpp.margins.bayesian.posterior import (
    posterior_draws,
    posterior_summary,
    selected_covariates,
)
from spatialpp.margins.bayesian.quantile_regression import BayesianQuantileRegression

BRIEF = {"warmup": 100, "draws": 200}


@pytest.fixture
def table(build):
    """Builds one station's data from observations and named columns."""

    def dataset(y, **columns):
        data = build(np.ones((len(y), 1, 2)), y[:, None])
        return data.assign({name: (("time", "station"), x[:, None]) for name, x in columns.items()})

    return dataset


def method(**options):
    return BayesianQuantileRegression(**{"power": 1, "covariates": ["u"]} | options)


@pytest.mark.parametrize(
    "options",
    [
        {"censored": False},
        {"censored": False, "scale": 1},
        {},
        {"scale": 1},
        {"prior": "lasso", "lasso_scale": 0.05},
        {"prior": "lasso", "lasso_scale": 0.05, "scale": 1},
        {"prior": "lasso", "censored": False},
    ],
    ids=str,
)
def test_the_posterior_is_that_of_quadrature(table, options):
    generator, level = np.random.default_rng(1), 0.7
    u = generator.normal(2, 1.5, 40)
    y = np.maximum(-3 + 2 * u + generator.normal(0, 2, 40), 0)
    chosen = method(levels=[level], draws=10_000, **options)
    draws = posterior_draws(chosen.fit(table(y, u=u))).squeeze()

    height, slope = np.meshgrid(np.linspace(-6, 6, 301), np.linspace(-1, 7, 301))
    line = height[..., None] + slope[..., None] * (u - u.mean())
    error = y - (np.maximum(line, 0) if chosen.censored else line)
    loss = np.sum(error * (level - (error < 0)), axis=-1)
    standard = slope * u.std() / y.std()
    log = stats.norm.logpdf(height, 0 if chosen.censored else y.mean(), 10 * y.std())
    log += stats.norm.logpdf(standard, 0, 10)
    if chosen.prior == "lasso":  # a sampled scale integrates out, as does the likelihood's below
        size = np.abs(standard)
        log -= size / chosen.lasso_scale if chosen.lasso_scale else 2 * np.log(size + 0.01)
    log -= loss if chosen.scale == 1 else 41 * np.log(loss + 1e-4 * y.std())
    weights = np.exp(log - log.max())
    assert weights[1:-1, 1:-1].sum() > (1 - 1e-6) * weights.sum()

    for name, values in {"intercept": height - slope * u.mean(), "coefficient": slope}.items():
        mean = np.average(values, weights=weights)
        sd = np.sqrt(np.average((values - mean) ** 2, weights=weights))
        assert draws[name].mean().item() == pytest.approx(mean, abs=0.03 * sd)
        assert draws[name].std().item() == pytest.approx(sd, rel=0.025)
    if chosen.scale == "sampled":
        expected = np.average(loss / 40, weights=weights)
        assert draws.scale.mean().item() == pytest.approx(expected, rel=0.004)


@pytest.mark.parametrize(
    "options", [{}, {"scale": "calibrated"}, {"prior": "lasso"}, {"scale": 1}], ids=str
)
def test_only_a_fixed_scale_makes_the_draws_depend_on_the_units(table, options):
    u, noise = np.random.default_rng(2).normal(size=(2, 200))
    y, chosen = np.maximum(1 + u + noise, 0), method(levels=[0.5], **options, **BRIEF)
    usual = posterior_draws(chosen.fit(table(y, u=u))).coefficient
    other = posterior_draws(chosen.fit(table(y * 25.4, u=3 * u + 273))).coefficient * 3 / 25.4
    if chosen.scale == 1:
        assert other.std() < usual.std() / 3
    else:
        np.testing.assert_allclose(other, usual, rtol=1e-8)


def test_a_calibrated_posterior_and_the_standard_error_match_the_sampling_error(table):
    count, level = 8000, 0.9
    u, noise = np.random.default_rng(3).normal(size=(2, count))
    data, options = table(u + noise, u=u), {"levels": [level], "censored": False, "draws": 300}
    sparsity = 1 / stats.norm.pdf(stats.norm.ppf(level))
    error = sparsity * np.sqrt(level * (1 - level) / count)
    calibrated = method(scale="calibrated", **options).fit(data).parameters
    assert calibrated.scale.item() == pytest.approx(level * (1 - level) * sparsity, rel=0.25)
    assert calibrated.coefficient_draws.std().item() == pytest.approx(error, rel=0.25)
    sampled = method(**options).fit(data).parameters
    assert sampled.coefficient_draws.std() < 0.7 * error
    assert sampled.standard_error.item() == pytest.approx(error, rel=0.25)


def test_the_lasso_finds_planted_covariates_among_noise(table):
    generator = np.random.default_rng(4)
    x = generator.normal(size=(20, 500))
    y = np.maximum(1 + x[3] - 0.7 * x[8] + 0.5 * x[15] + generator.normal(size=500), 0)
    columns = {f"x{k}": own for k, own in enumerate(x)}
    data, options = table(y, **columns), {"covariates": [*columns], "levels": [0.5, 0.9]}
    lasso = method(prior="lasso", scale="calibrated", warmup=300, draws=300, **options).fit(data)
    assert selected_covariates(lasso).T.to_dict("list") == {
        "x3": ["+", "+"],
        "x8": ["-", "-"],
        "x15": ["+", "+"],
    }
    flat = method(warmup=300, draws=300, **options).fit(data)
    idle = [f.parameters.coefficient.drop_isel(covariate=[3, 8, 15]) for f in (lasso, flat)]
    assert (idle[0] ** 2).sum() < 0.7 * (idle[1] ** 2).sum()


def test_only_the_lasso_takes_collinear_and_constant_covariates(table):
    u, v, noise = np.random.default_rng(5).normal(size=(3, 300))
    data = table(2 * u + noise, u=u, v=v, both=u + v, still=0 * u)
    options = {"covariates": ["u", "v", "still", "both"], "censored": False, "levels": [0.5]}
    with pytest.raises(spp.DataError, match="'still' is constant"):
        method(**options).fit(data)
    with pytest.warns(spp.SpatialppWarning, match="'still' is constant"):
        fit = method(prior="lasso", **options).fit(data)
    assert fit.parameters.coefficient.sel(covariate="still") == 0
    assert np.abs(fit.predict(data).quantile(0.5).values.ravel() - 2 * u).mean() < 0.15


def test_the_draws_depend_on_the_seed_but_not_on_threads_or_other_levels(table, monkeypatch):
    u, noise = np.random.default_rng(6).normal(size=(2, 2000))
    data = table(np.maximum(u + noise, 0), u=u)

    def draws(threads, levels=(0.9,), seed=0):
        monkeypatch.setenv("SPATIALPP_THREADS", str(threads))
        fit = method(levels=levels, seed=seed, **BRIEF).fit(data)
        return posterior_draws(fit).sel(level=0.9)

    xr.testing.assert_identical(draws(1), draws(3, levels=(0.6, 0.9)))
    assert not (draws(1).intercept == draws(1, seed=1).intercept).any()


@pytest.mark.parametrize("wrap", [lambda margin: margin, spp.ECC], ids=["alone", "wrapped"])
def test_short_chains_get_one_warning_when_fitted_and_when_loaded(wrap, tmp_path):
    data = spp.datasets.simulate_rain(stations=5, days=30, seed=1)
    chosen = wrap(BayesianQuantileRegression(levels=[0.25, 0.5, 0.8], warmup=40, draws=12))
    with pytest.warns(spp.SpatialppWarning, match="mixed poorly at .* 0.8.*Raise draws") as said:
        fit = chosen.fit(data)
    assert len(said) == 1
    assert not fit.converged
    fit.save(tmp_path / "fit.nc")
    with pytest.warns(spp.SpatialppWarning, match="mixed poorly"):
        spp.load(tmp_path / "fit.nc")


def test_the_warning_names_only_the_check_that_failed(table, monkeypatch):
    monkeypatch.setattr("spatialpp.margins.bayesian.chains.HIGHEST_R_HAT", np.inf)
    u, noise = np.random.default_rng(7).normal(size=(2, 100))
    with pytest.warns(spp.SpatialppWarning, match="level 0.8: the effective sample size"):
        method(levels=[0.8], draws=12).fit(table(np.maximum(u + noise, 0), u=u))


@pytest.mark.filterwarnings("ignore:.*The observations pile up at 0")
def test_draws_and_their_summary_are_labelled_and_survive_saving(tmp_path):
    data = spp.datasets.simulate_rain(stations=10, days=30, seed=1)
    fit = BayesianQuantileRegression(levels=[0.75, 0.9], prior="lasso", **BRIEF).fit(data)
    fit.save(tmp_path / "fit.nc")
    draws, summary = posterior_draws(spp.load(tmp_path / "fit.nc")), posterior_summary(fit)
    xr.testing.assert_identical(draws, posterior_draws(fit))
    assert set(draws) == {"intercept", "coefficient", "scale", "lasso_scale"}
    assert dict(draws.coefficient.sizes) == {"chain": 4, "draw": 200, "level": 2, "covariate": 2}
    own = draws.coefficient.sel(level=0.9, covariate="sd").values
    np.testing.assert_allclose(
        summary.loc[0.9, "coefficient[sd]"][["mean", "sd", "lower", "upper"]],
        [own.mean(), own.std(), *np.quantile(own, [0.025, 0.975])],
    )
    np.testing.assert_allclose(summary.ess.groupby("level").min(), fit.parameters.ess)
    with pytest.raises(spp.OptionError, match="draws from no posterior"):
        posterior_draws(spp.method("lmf").fit(data))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": "laso"}, "Did you mean 'lasso'"),
        ({"lasso_scale": 0.1}, "Set prior='lasso'"),
        ({"scale": 0}, "scale must be"),
        ({"scale": "fixed"}, "'sampled', 'calibrated'"),
        ({"draws": 5}, "draws must be"),
        ({"levels": [0.5, 1]}, "levels"),
    ],
)
def test_options_are_checked(options, message):
    with pytest.raises(spp.OptionError, match=message):
        BayesianQuantileRegression(**options)
