"""The distributions that a margin's author makes, through public names only."""

import dataclasses
from itertools import pairwise

import numpy as np
import pytest
import scoringrules
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import spatialpp as spp
from spatialpp.distributions import (
    Censored,
    Ensemble,
    LogNormal,
    Normal,
    NormalMixture,
    Pool,
    Quantiles,
    StudentT,
    TruncatedNormal,
)

nan = np.nan
LEVELS = [0.05, 0.25, 0.5, 0.75, 0.95]
SCORES = stats.norm.ppf((np.arange(40) + 0.5) / 40)

# Each makes distributions with about this mean (case,) and this one standard deviation.
MAKERS = {
    "truncated": TruncatedNormal,
    "log-normal": LogNormal,
    "mixture": lambda mean, sd: NormalMixture(
        mean[:, None] + sd * np.array([-0.6, 0.6]), np.full((len(mean), 2), 0.8 * sd)
    ),
    "pool": lambda mean, sd: Pool([Normal(mean, sd), StudentT(mean, sd, 6)], weights=[0.7, 0.3]),
    "ensemble": lambda mean, sd: Ensemble(mean[:, None] + sd * SCORES),
    "quantiles": lambda mean, sd: Quantiles(mean[:, None] + sd * stats.norm.ppf(LEVELS), LEVELS),
}
each_kind = pytest.mark.parametrize("kind", MAKERS)


def assert_same_as_scipy(ours, theirs, y):
    levels = np.array([[0.001], [0.4], [0.98]])
    np.testing.assert_allclose(ours.mean(), theirs.mean(), rtol=1e-6)
    np.testing.assert_allclose(ours.std(), theirs.std(), rtol=1e-6)
    np.testing.assert_allclose(ours.quantile(levels), theirs.ppf(levels), rtol=1e-8)
    np.testing.assert_allclose(ours.cdf(y), theirs.cdf(y), rtol=1e-8)
    np.testing.assert_allclose(ours.log_score(y), -theirs.logpdf(y), rtol=1e-8)


def crps_by_quadrature(cdf, y, edges):
    def square(x):
        return (cdf(x) - (x >= y)) ** 2

    return sum(integrate.quad(square, *part)[0] for part in pairwise(sorted([*edges, y])))


def test_a_truncated_normal_is_that_of_scipy_and_scoringrules():
    location, y = np.array([-1.0, 0.5, 6]), np.array([0.2, 3, 5])
    ours = TruncatedNormal(location.tolist(), 2)
    assert_same_as_scipy(ours, stats.truncnorm(-location / 2, np.inf, location, 2), y)
    expected = scoringrules.crps_tnormal(y, location, 2.0, lower=0.0, backend="numpy")
    np.testing.assert_allclose(ours.crps(y), expected, rtol=1e-10)


def test_a_log_normal_has_the_mean_and_spread_that_its_docstring_derives():
    mu, sigma, y = np.array([-1.0, 0.5, 2]), np.array([0.2, 1, 0.5]), np.array([0.3, 3, 5])
    average = np.exp(mu + sigma**2 / 2)
    ours = LogNormal(average, average * np.sqrt(np.expm1(sigma**2)))
    assert_same_as_scipy(ours, stats.lognorm(sigma, scale=np.exp(mu)), y)
    expected = scoringrules.crps_lognormal(y, mu, sigma, backend="numpy")
    np.testing.assert_allclose(ours.crps(y), expected, rtol=1e-10)


def test_the_quantiles_of_a_normal_give_that_normal():
    theirs, y = stats.norm([-3, 1, 9], [0.5, 1, 2]), np.array([-2.0, 1.5, 2])
    ours = Quantiles(theirs.ppf(np.array(LEVELS)[:, None]).T, LEVELS)
    assert_same_as_scipy(ours, theirs, y)
    expected = scoringrules.crps_normal(y, theirs.mean(), theirs.std(), backend="numpy")
    np.testing.assert_allclose(ours.crps(y), expected, rtol=1e-6)


@given(
    seed=st.integers(0, 1000),
    sd_shape=st.sampled_from([(), (3,), (4, 1), (4, 3)]),
    weights_by_case=st.booleans(),
)
def test_a_normal_mixture_is_that_of_scipy_and_scoringrules(seed, sd_shape, weights_by_case):
    rng = np.random.default_rng(seed)
    means, sd, y = rng.normal(0, 3, (4, 3)), rng.uniform(0.2, 2, sd_shape), rng.normal(0, 3, 4)
    weights = rng.dirichlet(np.ones(3), 4 if weights_by_case else None)
    ours = NormalMixture(means, sd, weights=weights)
    sd, weights = (np.broadcast_to(array, (4, 3)) for array in (sd, weights))

    def average(values):
        return np.sum(weights * values, axis=1)

    def cdf(x):
        return average(stats.norm.cdf(x[:, None], means, sd))

    np.testing.assert_allclose(ours.cdf(y), cdf(y), rtol=1e-10)
    np.testing.assert_allclose(cdf(ours.quantile(0.3)), 0.3, rtol=1e-8)
    np.testing.assert_allclose(ours.mean(), average(means))
    np.testing.assert_allclose(ours.std() ** 2, average(sd**2 + means**2) - average(means) ** 2)
    density = average(stats.norm.pdf(y[:, None], means, sd))
    np.testing.assert_allclose(ours.log_score(y), -np.log(density))
    expected = scoringrules.crps_mixnorm(y, means, sd, weights, backend="numpy")
    np.testing.assert_allclose(ours.crps(y), expected, rtol=1e-10)
    np.testing.assert_allclose(ours.take(np.array([3, 1])).crps(y[[3, 1]]), expected[[3, 1]])


def test_independent_draws_of_a_mixture_have_each_cases_weights_and_spreads(train, today):
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class TwoModes(spp.Method):
        def estimate(self, cases):
            return xr.Dataset()

        def distribution(self, parameters, cases):
            odd = cases.station_index[:, None] % 2 == 1
            sd, weights = np.where(odd, [1, 3], [2, 0.5]), np.where(odd, [0.2, 0.8], [0.6, 0.4])
            return NormalMixture(np.tile([-4, 4], (len(cases), 1)), sd, weights=weights)

    fields = TwoModes().fit(train).predict(today).sample(5000, seed=1).transpose("station", ...)
    for draws, cdf in [
        (fields[0], lambda x: 0.6 * stats.norm.cdf(x, -4, 2) + 0.4 * stats.norm.cdf(x, 4, 0.5)),
        (fields[1], lambda x: 0.2 * stats.norm.cdf(x, -4, 1) + 0.8 * stats.norm.cdf(x, 4, 3)),
    ]:
        assert stats.kstest(draws.values, cdf).pvalue > 0.001


def test_a_pool_of_a_skewed_and_a_censored_part_has_each_cases_weights():
    mean, weights = np.array([1.0, 4.0]), np.array([[0.3, 0.7], [0.9, 0.1]])
    ours = Pool([LogNormal(mean, mean), Censored(mean - 1, 2)], weights=weights)
    for case, (first, second) in enumerate(weights):
        skewed = stats.lognorm(np.sqrt(np.log(2)), scale=mean[case] / np.sqrt(2))
        normal = stats.norm(mean[case] - 1, 2)

        def cdf(x, first=first, second=second, skewed=skewed, normal=normal):
            return first * skewed.cdf(x) + second * normal.cdf(x)

        assert ours.cdf(0)[case] == pytest.approx(cdf(0))
        assert cdf(ours.quantile(0.8)[case]) == pytest.approx(0.8)
        expected = crps_by_quadrature(cdf, 2, [0, 20, 2000])
        assert ours.crps(2)[case] == pytest.approx(expected, rel=1e-6)
    assert ours.quantile(0.2)[0] == 0


def test_an_ensemble_skips_missing_and_masked_members():
    members = np.ma.masked_equal([[4, 1, -999, 2], [-999, 3, 7, 5]], -999)
    present, y = np.array([[4.0, 1, 2], [3, 7, 5]]), np.array([2.5, 9])
    expected = scoringrules.crps_ensemble(y, present, estimator="nrg", backend="numpy")
    for ours in Ensemble(members), Ensemble(members.astype(float).filled(nan)):
        np.testing.assert_allclose(ours.crps(y), expected)
        np.testing.assert_allclose(ours.std(), present.std(axis=1, ddof=1))


@each_kind
@pytest.mark.parametrize(
    ("question", "value"), [("cdf", 4), ("crps", 4), ("log_score", 4), ("quantile", 0.3)]
)
def test_an_argument_broadcasts_against_the_cases(kind, question, value):
    answer = getattr(MAKERS[kind](np.array([3.0, 4.5, 6.0]), 1.5), question)
    expected = answer(np.full((1, 3), float(value)))[0]
    for shape in (), (3,), (2, 1), (2, 3), (2, 1, 3):
        whole = np.broadcast_to(expected, np.broadcast_shapes(shape, (3,)))
        np.testing.assert_allclose(answer(np.full(shape, value)), whole, rtol=1e-12, strict=True)


@each_kind
def test_a_selection_or_a_copy_answers_for_its_cases(kind):
    mean, order = np.array([3.0, 4.5, 6.0]), np.array([2, 0])
    whole = MAKERS[kind](mean, 1.5)
    medians = whole.quantile(0.5)
    expected = MAKERS[kind](mean[order], 1.5).quantile(0.5)
    np.testing.assert_array_equal(whole.take(order).quantile(0.5), expected)
    np.testing.assert_array_equal(dataclasses.replace(whole).quantile(0.5), medians)


def test_weights_in_single_precision_are_taken_to_sum_to_one():
    parts = [Normal(np.zeros(1), sd) for sd in (1, 2, 3)]
    assert Pool(parts, weights=np.float32([0.7, 0.2, 0.1])).cdf(99.0) == pytest.approx(1, abs=1e-15)


TWO, ROW = Normal(np.zeros(2), 1), [[1, 2, 3]]
QUARTILES = [0.25, 0.5, 0.75]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: TruncatedNormal([1, 2], [1, -3]),
            r"In TruncatedNormal, scale .* scale\[1\] is -3",
        ),
        (lambda: TruncatedNormal([1, 2], 0), "scale must be finite and above 0"),
        (lambda: TruncatedNormal([1, nan], 1), r"location\[1\] is nan"),
        (lambda: TruncatedNormal([1, 2], [1, 2, 3]), r"shapes \(2,\) and \(3,\)"),
        (lambda: TruncatedNormal([[1], [2]], 1), "one number, or one for each case"),
        (lambda: TruncatedNormal(["high"], 1), "location must be numbers"),
        (lambda: TruncatedNormal(1, 1, calm=-1), "calm must be"),
        (lambda: LogNormal([1, 0], 1), r"average\[1\] is 0"),
        (lambda: LogNormal([1, 2], -1), "sd must be finite and above 0"),
        (lambda: LogNormal(1, 1, calm=nan), "calm must be"),
        (lambda: Ensemble([1, 2, 3]), r"must be \(case, member\)"),
        (lambda: Ensemble(np.empty((2, 0))), "at least one member"),
        (lambda: Ensemble([[1, 2], [3]]), "rows of one length"),
        (lambda: Ensemble([[nan, 2], [nan, nan]]), r"members\[1\] is all NaN"),
        (lambda: NormalMixture([[nan, nan]], 1), r"location\[0\] is all NaN"),
        (lambda: NormalMixture(ROW, [1, 0, 1]), r"sd\[1\] is 0"),
        (lambda: NormalMixture(ROW * 2, [1, 2]), r"for each case \(2, 1\) .* the shape \(2,\)"),
        (lambda: NormalMixture(ROW, 1, weights=[1, 1, 1]), "sum to 3. Divide them"),
        (lambda: NormalMixture(ROW, 1, weights=[1, 0.5, -0.5]), r"weights\[2\] is -0.5"),
        (lambda: NormalMixture(ROW, 1, weights=[1, 0, nan]), r"weights\[2\] is nan"),
        (lambda: Pool([TWO, TWO], weights=[[0.5, 0.5], [0.5, 0.4]]), "sum to 0.9"),
        (lambda: Pool([TWO, TWO], weights=[0.5, 0.25, 0.25]), r"for each part \(2,\)"),
        (lambda: Pool([TWO, Ensemble(ROW)]), "same number of cases, but have 1 and 2"),
        (lambda: Pool([TWO, Normal(0, 1)]), "but have none and 2"),
        (lambda: Pool([TWO, stats.norm()]), "list of distributions"),
        (lambda: Pool(TWO), "list of distributions"),
        (lambda: Pool([]), "list of distributions"),
        (lambda: Quantiles(ROW, [25, 50, 75]), r"between 0 and 1.* levels\[0\] is 25"),
        (lambda: Quantiles(ROW, [0.25, 0.5, 1]), r"levels\[2\] is 1"),
        (lambda: Quantiles(ROW, [0.75, 0.5, 0.25]), "rising"),
        (lambda: Quantiles(ROW, [0.25, 0.75, 0.75]), "rising"),
        (lambda: Quantiles(ROW, [0.5, 0.9, 0.99]), "say too little"),
        (lambda: Quantiles(ROW, LEVELS), "a column for each of the 5 levels"),
        (lambda: Quantiles([[1, nan, 3]], QUARTILES), r"values\[0, 1\] is nan"),
        (lambda: Quantiles([*ROW, [1, 5, 4]], QUARTILES), r"values\[1\] falls from 5 .* np.sort"),
        (lambda: Quantiles(ROW, QUARTILES, power=0.5), "Add censored=True"),
        (lambda: Quantiles(ROW, QUARTILES, censored=True, power=0), "power must be"),
        (lambda: Quantiles(ROW, QUARTILES, censored="no"), "True or False"),
    ],
)
def test_parameters_that_would_give_a_wrong_answer_are_refused(make, message):
    with pytest.raises(spp.OptionError, match=message):
        make()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Dressing(spp.Method):
    """A user's margin: the ensemble mean, with the mean and spread of its past errors."""

    kind: str = "truncated"

    @property
    def name(self):
        return f"{self.kind}-dressing"

    def estimate(self, cases):
        errors = cases.observation - cases.mean
        bias, sd = spp.parameter(errors.mean(), "bias"), spp.parameter(errors.std(), "spread")
        return xr.Dataset({"bias": bias, "sd": sd})

    def distribution(self, parameters, cases):
        return MAKERS[self.kind](cases.mean + float(parameters.bias), float(parameters.sd))


@pytest.fixture(scope="module")
def far_above_zero():
    """An archive on which all these families are nearly normal, as its errors are."""
    data = spp.datasets.simulate(stations=25, members=4, days=23, seed=3)
    return data.assign(forecast=data.forecast + 60, observation=data.observation + 60)


@pytest.fixture(scope="module")
def with_normal_margins(far_above_zero):
    fit = spp.Spatial(spp.method("error-dressing")).fit(far_above_zero.isel(time=slice(20)))
    return fit.predict(far_above_zero.isel(time=22)).sample(400, seed=1)


@each_kind
def test_a_users_margin_gives_fields_and_is_saved(
    kind, far_above_zero, with_normal_margins, tmp_path
):
    method, today = spp.Spatial(Dressing(kind=kind)), far_above_zero.isel(time=22)
    fit = method.fit(far_above_zero.isel(time=slice(20)))
    fields = fit.predict(today).sample(400, seed=1)
    # The same seed gives the same normals, so the fields differ only as the margins do.
    spread = with_normal_margins.std("sample").mean()
    assert np.abs(fields - with_normal_margins).mean() < 0.1 * spread

    fit.save(tmp_path / "fit.nc")
    again = spp.load(tmp_path / "fit.nc").predict(today).sample(400, seed=1)
    np.testing.assert_array_equal(again, fields)


def test_users_margins_score_in_a_backtest_as_the_normal_that_they_resemble(far_above_zero):
    methods = ["error-dressing", *(spp.Spatial(Dressing(kind=kind)) for kind in MAKERS)]
    result = spp.backtest(far_above_zero, methods, days=20, fields=50, seed=1, progress=False)
    crps = result.scores.query("statistic == 'station' and score == 'crps'").set_index("method")
    ours = crps.value[[f"spatial-{kind}-dressing" for kind in MAKERS]]
    np.testing.assert_allclose(ours, crps.value["error-dressing"], rtol=0.02)
