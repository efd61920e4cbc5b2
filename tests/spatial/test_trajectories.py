"""Fields that are joint across lead times and quantities."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import spatialpp as spp
from spatialpp.contract.fit import fitted
from spatialpp.contract.layers import Trainer
from spatialpp.contract.runs import NormalScores
from spatialpp.spatial.layer_correlation import between_layers

HOUR = np.timedelta64(1, "h").astype("timedelta64[ns]")
STATIONS, RUNS = 16, 150
X = np.linspace(0, 300, STATIONS)
SPACE = 0.2 * np.eye(STATIONS) + 0.8 * np.exp(-np.abs(X[:, None] - X) / 80)
LEADS = np.array([[1, 0.8, 0.3], [0.8, 1, 0.6], [0.3, 0.6, 1]])
QUANTITIES = np.array([[1, -0.5], [-0.5, 1]])
WHOLE = np.kron(np.kron(LEADS, QUANTITIES), SPACE)
DIMS = ("issue_time", "lead_time", "quantity", "station")


@pytest.fixture(scope="module")
def runs():
    """The members and the observation are exchangeable, with the separable correlation WHOLE."""
    rng = np.random.default_rng(3)
    shape = (RUNS, 3, 2, STATIONS)
    noise = rng.multivariate_normal(np.zeros(len(WHOLE)), WHOLE, (21, RUNS)).reshape(21, *shape)
    values = rng.normal(0, 4, shape) + noise * np.array([1, 3])[:, None]
    return xr.Dataset(
        {"forecast": (("member", *DIMS), values[1:]), "observation": (DIMS, values[0])},
        {
            "issue_time": np.datetime64("2020-01-01", "ns") + 24 * HOUR * np.arange(RUNS),
            "lead_time": np.array([18, 24, 30]) * HOUR,
            "quantity": ["dew point", "temperature"],
            "quantity_units": ("quantity", ["degC", "degF"]),
            "station": [f"s{k:02d}" for k in range(STATIONS)],
            "member": [f"m{k}" for k in range(20)],
            "x": ("station", X),
            "y": ("station", 0 * X),
        },
    )


@pytest.fixture(scope="module")
def fit(runs):
    return spp.method("spatial-emos-mean").fit(runs)


@pytest.fixture(scope="module")
def run(runs):
    return runs.isel(issue_time=-1)


def stated_correlation(fit):
    found = fit.parameters
    space = found.partial_sill.item() * np.exp(-np.abs(X[:, None] - X) / found.range.item())
    space = (space + found.nugget.item() * np.eye(STATIONS)) / (space[0, 0] + found.nugget.item())
    return np.kron(np.kron(found.lead_time_correlation, found.quantity_correlation), space)


def flat(fields):
    return fields.values.reshape(len(fields), -1)


def test_the_planted_correlations_are_recovered(fit):
    np.testing.assert_allclose(fit.parameters.lead_time_correlation, LEADS, atol=0.05)
    np.testing.assert_allclose(fit.parameters.quantity_correlation, QUANTITIES, atol=0.04)
    assert fit.parameters.range.item() == pytest.approx(80, rel=0.15)


def test_fields_have_the_separable_correlation_and_keep_their_margins(fit, run):
    forecast = fit.predict(run)
    fields = forecast.sample(40_000, seed=1)
    assert fields.dims == ("sample", *DIMS[1:])
    z = flat((fields - forecast.mean()) / forecast.std())
    np.testing.assert_allclose(z.T @ z / len(z), stated_correlation(fit), atol=0.03)


def test_a_selection_with_gaps_has_its_part_of_the_correlation(fit, run):
    run = run.copy(deep=True)
    run.forecast[:, 0, 1, 4] = np.nan
    chosen = {"lead_time": ["30h", "18h"], "station": ["s05", "s04"]}
    fields = flat(fit.predict(run).sel(**chosen).sample(40_000, seed=1))
    points = np.arange(len(WHOLE)).reshape(3, 2, STATIONS)[[2, 0]][..., [5, 4]].ravel()
    assert np.isnan(fields).all(axis=0).tolist() == [False] * 7 + [True]
    expected = stated_correlation(fit)[np.ix_(points[:7], points[:7])]
    np.testing.assert_allclose(np.corrcoef(fields[:, :7].T), expected, atol=0.02)


@pytest.mark.parametrize("name", ["spatial-adaptive-emos", "ecc-emos-mean", "schaake-emos-mean"])
def test_trajectories_survive_saving_threads_and_the_order_of_labels(name, runs, run, tmp_path):
    fit = spp.method(name).fit(spp.training_window(runs, run.issue_time.values, days=30))
    fit.save(tmp_path / "model.nc")
    loaded = spp.load(tmp_path / "model.nc")
    xr.testing.assert_identical(loaded.parameters, fit.parameters)
    fields = fit.predict(run).sample(3000, seed=1, threads=1)
    backwards = {name: slice(None, None, -1) for name in ("quantity", "station")}
    other = loaded.predict(run.isel(backwards)).sample(3000, seed=1, threads=2)
    assert other.quantity.values.tolist() == ["temperature", "dew point"]
    xr.testing.assert_allclose(other.isel(backwards), fields, rtol=1e-12)
    single = fit.predict(run).sample(3000, seed=1, dtype="float32")
    assert float(np.abs(single - fields).quantile(0.99)) < 1e-4

    part = loaded.sel(quantity="temperature")
    assert (part.units, part.quantities, part.lead_times) == ("degF", (), fit.lead_times)
    alone = part.predict(run.sel(quantity="temperature"))
    np.testing.assert_array_equal(alone.mean(), fit.predict(run).mean().sel(quantity="temperature"))
    seen = [f.isel(station=0).T.values for f in (alone.sample(3000, seed=2), fields[:, :, 1])]
    np.testing.assert_allclose(*map(np.corrcoef, seen), atol=0.08)


def test_ecc_gives_every_layer_the_ranks_of_the_members(runs, run):
    fields = spp.method("ecc-emos-mean").fit(runs).predict(run).sample(20, seed=1)
    np.testing.assert_array_equal(
        stats.rankdata(fields, axis=0), stats.rankdata(run.forecast, axis=0)
    )


def test_the_schaake_shuffle_follows_the_runs_that_all_lead_times_know(runs, run):
    window = spp.training_window(runs, run.issue_time.values, days=20)
    fields = spp.method("schaake-emos-mean").fit(window).predict(run).sample(19, seed=1)
    # Yesterday's run is not yet verified at 30 h, so that window starts and ends a day earlier.
    past = runs.observation.isel(issue_time=slice(-21, -2))
    np.testing.assert_array_equal(stats.rankdata(fields, axis=0), stats.rankdata(past, axis=0))


@pytest.mark.parametrize("elsewhere", [False, True])
def test_observations_of_the_first_hour_update_the_whole_run(fit, run, elsewhere):
    forecast = fit.predict(run)
    known = xr.zeros_like(run.observation, bool)
    known[0, 1, :3] = known[1, 0, 2] = True
    z = ((run.observation - forecast.mean()) / forecast.std()).values.ravel()
    seen, matrix = known.values.ravel(), stated_correlation(fit)
    weights = np.linalg.solve(matrix[np.ix_(seen, seen)], matrix[seen]).T
    rest = np.tile(np.arange(STATIONS) >= 3, 6)
    covariance = (matrix - weights @ matrix[seen])[np.ix_(rest, rest)]

    observed, far = run.observation.where(known), {"station": run.station.values[3:]}
    if elsewhere:
        near = fit.predict(run.isel(station=slice(3)))
        left = fit.predict(run.sel(far)).given(observed[..., :3], at=near)
    else:
        left = forecast.given(observed)
        np.testing.assert_allclose(left.sample(2, seed=1)[1].where(known), observed)
        left = left.sel(**far)
    mean, sd = forecast.mean().sel(far), forecast.std().sel(far)
    np.testing.assert_allclose(
        ((left.mean() - mean) / sd).values.ravel(), (weights @ z[seen])[rest]
    )
    fields = flat((left.sample(40_000, seed=1) - left.mean()) / sd)
    np.testing.assert_allclose(fields.T @ fields / len(fields), covariance, atol=0.03)
    with pytest.raises(spp.OptionError, match="already conditional"):
        left.given(observed.sel(far))


def lead_time_correlation(table):
    scores = NormalScores(table, np.zeros(table.shape, bool))
    return between_layers(scores, "lead_time")["lead_time_correlation"].values


@given(st.integers(0, 10_000), st.integers(2, 12), st.integers(1, 9), st.floats(0, 0.9))
def test_any_scores_with_gaps_give_a_valid_correlation(seed, leads, days, gaps):
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(days, leads, 1, 2)).cumsum(axis=1)
    scores[rng.random(scores.shape) < gaps] = np.nan
    matrix = lead_time_correlation(scores)
    np.testing.assert_allclose(np.diag(matrix), 1)
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-14)
    assert np.linalg.eigvalsh(matrix)[0] > 1e-6


def test_shrinking_brings_a_short_sample_closer_to_a_planted_chain():
    truth = 0.85 ** np.abs(np.subtract.outer(*[np.arange(24)] * 2))
    scores = np.random.default_rng(1).multivariate_normal(np.zeros(24), truth, (25, 2))
    found = lead_time_correlation(scores.swapaxes(1, 2)[:, :, None])
    plain = np.corrcoef(scores.reshape(-1, 24).T)
    assert np.linalg.norm(found - truth) < 0.7 * np.linalg.norm(plain - truth)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spatialpp.SpatialppWarning")
def test_the_minimum_of_a_dutch_night_is_better_calibrated_than_with_independent_hours(real_file):
    real_file("kepsobs_data.rda")
    data = spp.datasets.load("knmi_temperature").sel(lead_time=slice("18h", "30h"))
    names, scores = ["emos-mean", "spatial-emos-mean", "ecc-emos-mean", "schaake-emos-mean"], []
    for issued in data.issue_time.values[27::12]:
        run, trainer = data.sel(issue_time=issued), Trainer(spp.training_window(data, issued))
        lowest = run.observation.min("lead_time")
        for name in names:
            fields = (
                fitted(spp.method(name), trainer).predict(run).sample(1000, seed=1).min("lead_time")
            )
            inside = np.abs((fields < lowest).mean("sample") - 0.5) < 0.45
            scores.append([spp.scores.crps_ensemble(lowest, fields).mean(), inside.mean()])
    crps, coverage = np.reshape(scores, (-1, len(names), 2)).mean(axis=0).T
    print(names, crps.round(3), coverage.round(3), f"{len(scores) // len(names)} runs")
    assert (crps[1:] < crps[0]).all()
    assert (np.abs(coverage[1:] - 0.9) < np.abs(coverage[0] - 0.9) - 0.1).all()
