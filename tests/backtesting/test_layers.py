"""Backtests with several lead times, several quantities, or both."""

import numpy as np
import pandas as pd
import pytest
import scoringrules as sr
import xarray as xr
from typer.testing import CliRunner

import spatialpp as spp
from spatialpp.backtesting import running
from spatialpp.cli import app
from spatialpp.data import layout
from spatialpp.plot.studies import by_lead_time

LEADS = np.array([12, 24, 60], "timedelta64[h]").astype("timedelta64[ns]")
NAMES = ["wind_speed", "temperature"]
ROAD = ["s1", "s2", "s4"]
SCORES = [
    spp.Score("by samples", lambda y, x: spp.scores.crps_ensemble(y, x)),
    spp.Score("of means", lambda y, x: np.linalg.norm(x.mean(axis=0) - y), joint=True),
]
OPTIONS = {"days": 6, "groups": {"road": ROAD}, "fields": 600, "seed": 1, "workers": 1}
OPTIONS["scores"] = SCORES
TABLES = ("daily", "ranks", "parameters")


def simulated(runs=13, stations=8):
    """Return simulated runs in which one error is shared by the lead times and the quantities."""
    generator = np.random.default_rng(3)
    shape = (runs, 3, stations, 2)
    centre = generator.normal(12, 2, (runs, 1, stations, 2)) + generator.normal(0, 0.3, shape)
    error = generator.normal(size=(runs, 1, stations, 1)) + generator.normal(0, 0.2, shape)
    dims = ("issue_time", "lead_time", "station", "quantity")
    members = centre[..., None] + generator.normal(0, 0.3, (*shape, 5))
    coords = {
        "issue_time": pd.date_range("2020-01-01", periods=runs),
        "lead_time": LEADS,
        "station": [f"s{k}" for k in range(stations)],
        "quantity": NAMES,
        "quantity_units": ("quantity", ["m s-1", "degC"]),
        "member": list("abcde"),
        "x": ("station", generator.uniform(0, 300, stations)),
        "y": ("station", generator.uniform(0, 300, stations)),
    }
    values = {"forecast": ((*dims, "member"), members), "observation": (dims, centre + error)}
    return xr.Dataset(values, coords)


@pytest.fixture(scope="module")
def data():
    data = simulated()
    data.observation[4, 1] = np.nan  # so that the lead times' windows differ
    data.observation[10, 0, 1, 0] = data.observation[11, :, 2] = np.nan
    data.forecast[12, :, 4, :, 0] = np.nan
    return data


@pytest.fixture(scope="module")
def result(data):
    return spp.backtest(data, ["raw", "emos-mean"], thresholds={"temperature": 11}, **OPTIONS)


def value(result, score, statistic="station", lead=None, quantity=None, method="raw"):
    rows = result.scores.query("method == @method and statistic == @statistic and score == @score")
    rows = rows[rows["lead_time"].isna() if lead is None else rows["lead_time"] == lead]
    rows = rows[rows["quantity"].isna() if quantity is None else rows["quantity"] == quantity]
    return rows["value"].item()


def test_each_layer_scores_as_it_does_in_a_backtest_of_its_own(data, result):
    period = dict(zip(("start", "end"), result.times[[0, -1]] + LEADS[1], strict=True))
    one = data.sel(lead_time=LEADS[1], quantity="temperature")
    alone = spp.backtest(one, ["raw", "emos-mean"], thresholds=11, **period, **OPTIONS)
    for method in result.methods:
        for score in ("crps", "mae", "rmse", "coverage", "brier", "root_mean_variance"):
            found = value(result, score, "station", LEADS[1], "temperature", method)
            assert found == pytest.approx(value(alone, score, method=method), rel=1e-9)
    found = value(result, "pit_variance", "station", LEADS[1], "temperature", "emos-mean")
    assert found == pytest.approx(value(alone, "pit_variance", method="emos-mean"), rel=1e-9)
    fitted = result.parameters.query("quantity == 'temperature' and lead_time == @LEADS[1]")
    assert fitted["value"].to_numpy() == pytest.approx(alone.parameters["value"].to_numpy())
    assert set(result.scores.query("score == 'brier'")["quantity"]) == {"temperature"}


def test_a_run_trains_on_the_training_window_and_on_nothing_later(data, result):
    assert result.times[0] == pd.Timestamp("2020-01-09")  # 6 days, known 60 h later
    for run in result.times[[0, -1]]:
        window = result.training_data(run, "emos-mean")
        xr.testing.assert_equal(
            window.observation, spp.training_window(data, run, days=6).observation
        )
        assert (
            window.time.values[window.observation.count(["station", "quantity"]) > 0].max() <= run
        )


@pytest.mark.parametrize("days", [None, 4])
def test_a_split_by_time_knows_only_what_its_first_run_knew(data, days):
    split = np.datetime64("2020-01-11")
    fixed = spp.backtest(data, "emos-mean", split_time=split, days=days, fields=20, seed=1)
    window = fixed.training_data("2020-01-13", "emos-mean")
    known = window.observation.notnull().any(["station", "quantity"])
    assert list(known.sum("issue_time")) == ([10, 9, 8] if days is None else [4] * 3)
    assert window.time.values[known].max() == split == fixed.times[0]


def test_trajectories_of_the_raw_ensemble_agree_with_scoringrules(data, result):
    runs = data.sel(issue_time=result.times, quantity="wind_speed")
    y, members = runs.observation, runs.forecast.where(runs.observation.notnull())
    for name in ("min", "max", "mean"):
        own = [getattr(array, name)("lead_time").values for array in (y, members)]
        cases = zip(own[0].ravel(), own[1].reshape(-1, 5), strict=True)
        expected = [
            sr.crps_ensemble(a, b[~np.isnan(b)], estimator="nrg", backend="numpy")
            for a, b in cases
            if not np.isnan(a)
        ]
        found = value(result, "crps", f"station_{name}", quantity="wind_speed")
        assert found == pytest.approx(np.mean(expected))
    run = {"issue_time": result.times[2], "station": ROAD}
    y = y.sel(run).values.ravel()
    y, members = y[~np.isnan(y)], members.sel(run).values.reshape(-1, 5)[~np.isnan(y)].T
    daily = result.daily[
        result.daily["lead_time"].isna() & (result.daily["time"] == run["issue_time"])
    ]
    daily = daily.query("method == 'raw' and quantity == 'wind_speed' and group == 'road'")
    daily = daily.set_index(["statistic", "score"])["value"]
    assert len(y) == 8
    assert daily["joint", "energy"] == pytest.approx(sr.es_ensemble(y, members, backend="numpy"))
    lowest = sr.crps_ensemble(y.min(), members.min(axis=1), estimator="nrg", backend="numpy")
    assert daily["min", "crps"] == pytest.approx(lowest)
    assert daily["joint", "of means"] == pytest.approx(np.linalg.norm(members.mean(axis=0) - y))


def test_a_crps_of_the_user_is_ours_at_every_lead_time_quantity_and_trajectory(result):
    ours, theirs = (
        result.scores[result.scores["score"] == name].drop(columns="score").reset_index(drop=True)
        for name in ("crps", "by samples")
    )
    assert len(ours) == 2 * len(NAMES) * (len(LEADS) * 4 + 6)
    is_sampled = (ours["method"] == "emos-mean") & (ours["statistic"] == "station")
    pd.testing.assert_frame_equal(theirs[~is_sampled], ours[~is_sampled], rtol=1e-9)
    pd.testing.assert_frame_equal(theirs[is_sampled], ours[is_sampled], rtol=0.03)
    compared = result.compare("by samples", statistic="station_min", quantity="temperature")
    expected = value(result, "crps", "station_min", quantity="temperature")
    assert compared.loc["raw", "value"] == pytest.approx(expected)


@pytest.mark.parametrize("lead", [None, "12h"])
def test_the_vector_table_pools_the_days_exactly(data, result, lead):
    runs = data.sel(issue_time=result.times, lead_time=lead or slice(None))
    expected = spp.scores.vector_scores(runs.observation, runs.forecast)
    table = result.vector_table(lead)
    assert table.loc["raw"].to_dict() == pytest.approx(expected.to_dict(), abs=1e-7)
    assert table.loc["emos-mean", "cases"] == expected["cases"]
    assert result.compare("energy", lead_time=lead).loc["raw", "value"] == pytest.approx(
        expected["energy"]
    )
    if lead:
        pair = "wind_speed & temperature"
        assert value(result, "correlation_mean", lead=LEADS[0], quantity=pair) == pytest.approx(
            expected["correlation_mean"]
        )


@pytest.mark.filterwarnings("ignore:The fitted .* ended on a bound")
def test_dependence_shows_in_the_minimum_and_in_the_vector():
    methods = ["emos-mean", "spatial-emos-mean"]
    data = simulated(runs=12, stations=60)
    result = spp.backtest(data, methods, split_time="2020-01-09", fields=400, seed=1)
    lowest = {"statistic": "station_min", "quantity": "temperature"}
    independent, joint = (value(result, "reliability_index", method=m, **lowest) for m in methods)
    assert joint < 0.6 * independent
    assert result.compare("crps", **lowest).index[0] == methods[1]
    assert result.compare("energy").index[0] == methods[1]


@pytest.mark.parametrize(
    "name",
    [n for n in spp.method_names() if spp.method(n).needs.quantities > 1 and n.count("-") == 1],
)
def test_joint_methods_are_scored_on_the_cases_of_the_raw_ensemble(name):
    data = (
        simulated(stations=30).isel(lead_time=0).assign_coords(member_group=("member", ["a"] * 5))
    )
    data.observation[12, :3, 0] = np.nan
    result = spp.backtest(data, ["raw", name], split_time="2020-01-12", fields=2000, seed=1)
    table, forecast = (
        result.vector_table(),
        result.fits(result.times[0])[name].predict(data[{"issue_time": [11, 12]}]),
    )
    expected = spp.scores.vector_scores(
        layout.check(data).observation[11:], forecast.sample(2000, seed=2), members=5, seed=1
    )
    assert table["cases"].tolist() == [57, 57]
    assert table.loc[name].to_dict() == pytest.approx(expected.to_dict(), abs=0.04)


def test_comparisons_never_pool_quantities(result):
    with pytest.raises(spp.OptionError, match="Choose a quantity from 'wind_speed', 'temp"):
        result.compare("crps")
    with pytest.raises(spp.OptionError, match="lead time 7 h was not scored"):
        result.compare("crps", quantity="temperature", lead_time="7h")
    with pytest.raises(spp.OptionError, match="not kept by lead time"):
        result.histogram(statistic="station_min", quantity="temperature", lead_time="12h")
    for lead in (None, LEADS[2]):
        found = result.compare("crps", group="road", quantity="temperature", lead_time=lead)
        assert found.loc["raw", "value"] == pytest.approx(
            value(result, "crps", "mean", lead, "temperature")
        )
    assert set(result.ranking("road", quantity="temperature", lead_time="24h")["quantity"]) == {
        "temperature"
    }
    assert result.histogram().sum(axis=1).tolist() == pytest.approx(
        result.vector_table()["cases"].tolist()
    )


def test_bad_requests_are_refused_before_any_work(data):
    with pytest.raises(spp.OptionError, match="Did you mean 'temperature'"):
        spp.backtest(data, "raw", thresholds={"temperatur": 0})
    with pytest.raises(spp.DataError, match="lead time '24 h' has no observation"):
        spp.backtest(data.where(data.lead_time != LEADS[1]), "raw")
    with pytest.raises(spp.DataError, match="no run to be scored has more than 10 days"):
        spp.backtest(data, "emos-mean", days=11)


def assert_same_runs(found, expected):
    for name in TABLES:
        whole = getattr(expected, name)
        rows = whole[whole["time"] >= found.times[0]].reset_index(drop=True)
        pd.testing.assert_frame_equal(
            getattr(found, name), rows, check_exact=True, check_categorical=False
        )


def assert_same_cases(found, whole):
    for statistic in "station", "station_min", "max":
        own, every = (
            r.verify(quantity="temperature", statistic=statistic).cases for r in (found, whole)
        )
        xr.testing.assert_identical(own, every.isel(case=every.time >= found.times[0]))


def test_the_cases_that_are_kept_are_those_of_their_lead_time_and_station(data, result):
    cases = result.verify(quantity="temperature").cases
    labels = {"issue_time": cases.time, "lead_time": cases.lead_time, "station": cases.station}
    own = data.sel(quantity="temperature").sel({n: v.variable for n, v in labels.items()})
    np.testing.assert_array_equal(cases.observation, own.observation)
    chance = (own.forecast <= 11).sum("member") / own.forecast.count("member")
    np.testing.assert_allclose(cases.forecast.sel(label="raw"), chance)
    assert cases.sizes["case"] == data.observation[..., 1].sel(issue_time=result.times).count()

    paths = result.verify(quantity="temperature", statistic="station_min").cases
    lowest = data.observation.sel(quantity="temperature").min("lead_time")
    expected = lowest.sel(issue_time=paths.time.variable, station=paths.station.variable)
    np.testing.assert_array_equal(paths.observation, expected)
    with pytest.raises(spp.OptionError, match="no threshold or level for 'wind_speed'"):
        result.verify(quantity="wind_speed")


@pytest.mark.parametrize(
    "where", [{}, {"lead_time": "60h"}, {"statistic": "station_max"}, {"group": "road"}]
)
def test_the_decomposition_is_of_the_score_that_is_compared(result, where):
    table = result.decomposition(**where).set_index("method")
    compared = result.compare("brier", quantity="temperature", **where)
    assert table["value"].to_dict() == pytest.approx(compared["value"].to_dict(), rel=1e-12)


@pytest.mark.slow
def test_a_method_of_some_quantiles_is_blank_for_vectors_and_trajectories(data, tmp_path):
    methods = {"raw": "raw", "high": spp.method("quantile-regression", levels=0.9)}
    options = OPTIONS | {
        "statistics": "max",
        "groups": None,
        "scores": SCORES[0],
        "start": "2020-01-13",
    }
    found = spp.backtest(data, methods, **options)
    own = found.scores.query("method == 'high'")
    assert set(zip(own["statistic"], own["score"], strict=True)) == {("station", "quantile")}
    assert len(own) == len(LEADS) * len(NAMES)
    assert found.vector_table().loc["high"].drop("cases").isna().all()
    assert "nan" not in repr(found).lower().replace("determinant", "")
    spp.write_report(found, tmp_path / "report.html")
    assert "The 0.9 quantile, wind_speed" in (tmp_path / "report.html").read_text("utf-8")


def test_one_logistic_regression_cannot_take_thresholds_by_quantity(data):
    with pytest.raises(spp.OptionError, match="one quantity at a time"):
        spp.backtest(data, "logistic-regression", thresholds={"temperature": 11})


def test_a_lazy_archive_resumes_to_the_same_result(data, result, tmp_path, monkeypatch):
    data.to_netcdf(tmp_path / "runs.nc")
    options = {**OPTIONS, "thresholds": {"temperature": 11}, "output": tmp_path / "study"}
    with xr.open_dataset(tmp_path / "runs.nc", decode_timedelta=True) as lazy:
        first = spp.backtest(lazy, result.methods, start="2020-01-12", **options)
        min((tmp_path / "study" / "days").iterdir()).unlink()
        done, score_day = [], running.score_day
        monkeypatch.setattr(running, "score_day", lambda *a: done.append(a) or score_day(*a))
        resumed = spp.backtest(lazy, result.methods, start="2020-01-12", **options)
    assert len(done) == 1
    assert_same_runs(resumed, result)
    pd.testing.assert_frame_equal(resumed.scores, first.scores, check_exact=True)
    assert_same_cases(resumed, result)


@pytest.mark.slow
def test_workers_do_not_change_the_result(data, result):
    options = {**OPTIONS, "thresholds": {"temperature": 11}, "workers": 2}
    found = spp.backtest(data, result.methods, start="2020-01-11", **options)
    assert_same_runs(found, result)
    assert_same_cases(found, result)


def test_the_figure_by_lead_time_draws_the_scores(result):
    rows = result.scores[result.scores["quantity"] == "temperature"]
    hours, values = by_lead_time(rows).lines[0].get_data()
    assert list(hours) == [12, 24, 60]
    assert list(values) == [value(result, "crps", lead=k, quantity="temperature") for k in LEADS]
    assert by_lead_time(rows, "by samples", units="K").get_ylabel() == "by samples (K)"
    with pytest.raises(spp.DataError, match="several quantities"):
        by_lead_time(result.scores)


@pytest.mark.slow
def test_the_command_reports_on_lead_times_and_quantities(data, result, tmp_path):
    hostile = "<i>$t"
    data.assign_coords(quantity=["wind_speed", hostile]).to_netcdf(tmp_path / "runs.nc")
    flags = "--methods raw --start 2020-01-09 --statistics min --scores rmse,mae"
    flags += f" --thresholds wind_speed=9,12,{hostile}=11"
    done = CliRunner().invoke(
        app, ["backtest", str(tmp_path / "runs.nc"), "-o", str(tmp_path / "out"), *flags.split()]
    )
    assert done.exit_code == 0, done.output
    energy = result.vector_table().loc["raw", "energy"]
    assert f"raw  {energy:.3f}" in done.stdout
    assert "Station CRPS of wind_speed by lead time" in done.stdout
    assert "Station minimum, RMSE" in done.stdout
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert f"{energy:#.4g}" in page
    assert "minimum over the lead times, &lt;i&gt;$t" in page
    assert hostile not in page
    scores = pd.read_csv(tmp_path / "out" / "scores.csv").query("score == 'brier'")
    found = set(zip(scores["quantity"], scores["threshold"], strict=True))
    assert found == {("wind_speed", 9), ("wind_speed", 12), (hostile, 11)}


def test_the_raw_meps_ensemble_has_its_known_energy_score(real_file):
    meps = xr.load_dataset(real_file("meps_wind_temperature.nc"))
    table = spp.backtest(meps, "raw", seed=1, workers=1).vector_table()
    assert table.loc["raw", ["energy", "cases"]].tolist() == pytest.approx([1.677, 2911], abs=5e-4)
