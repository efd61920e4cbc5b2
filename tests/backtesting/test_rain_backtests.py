"""Backtests of rain: methods that give only some answers, and the verification of single cases."""

import gzip
import json
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from typer.testing import CliRunner

import spatialpp as spp
from spatialpp.backtesting.tables import CaseValues
from spatialpp.cli import app
from spatialpp.distributions import Normal

HIGH = spp.method("quantile-regression", levels=(0.9, 0.99))
METHODS = {"raw": "raw", "emos": "censored-emos", "odds": "logistic-regression", "high": HIGH}
OPTIONS = {"days": 20, "fields": 100, "seed": 1, "workers": 1}
LAST = OPTIONS | {"start": "2011-01-30"}


@pytest.fixture(scope="module")
def rain():
    return spp.datasets.simulate_rain(stations=15, members=6, days=30, seed=2)


@pytest.fixture(scope="module")
def result(rain):
    groups = {"some": rain.station[:8]}
    return spp.backtest(rain, METHODS, thresholds=[0, 1], levels=0.5, groups=groups, **OPTIONS)


@pytest.fixture(scope="module")
def hindcast(rain):
    forecast = spp.hindcast(rain, "censored-emos", days=20)
    return forecast, rain.observation.sel(time=forecast.coords["time"])


def test_partial_methods_score_as_in_a_plain_loop_on_the_cases_of_the_others(rain, result):
    losses = {"odds": [], "high": []}
    for time in result.times:
        train, today = spp.training_window(rain, time, days=20), rain.sel(time=time)
        chance = spp.LogisticRegression(thresholds=(0, 1)).fit(train).predict(today).cdf(1).values
        y = today.observation.values
        error = y - HIGH.fit(train).predict(today).quantile(0.9).values
        losses["odds"] += list(((chance - (y <= 1)) ** 2)[~np.isnan(y)])
        losses["high"] += list(np.maximum(0.9 * error, -0.1 * error)[~np.isnan(y)])
    rows = result.scores.query("statistic == 'station'")
    own = rows.query("threshold == 1 or level == 0.9").set_index("method")["value"]
    assert {m: own[m] for m in losses} == pytest.approx({m: np.mean(v) for m, v in losses.items()})
    assert set(rows["cases"]) == {len(losses["odds"])}
    assert result.scores["method"].value_counts()[["odds", "high"]].tolist() == [2, 2]


def test_a_partial_method_is_blank_and_unranked_where_it_has_no_answer(result):
    assert result.partial_methods == ("odds", "high")
    table = result.compare("quantile", level=0.9)
    assert (table.index[-1], table["value"].count()) == ("odds", 3)
    assert table.loc["odds"].isna().all()
    assert result.histogram().loc[["odds", "high"]].isna().all(axis=None)
    ranking = result.ranking()
    assert ranking.groupby("method")["overall"].count().gt(0).to_dict() == {
        "emos": True, "raw": True, "high": False, "odds": False,
    }  # fmt: skip
    assert not ranking["significantly_worse"][ranking["value"].isna()].any()
    assert re.search(r"^odds *$", repr(result), re.M)
    assert "nan" not in repr(result).lower()


def test_partial_methods_leave_the_ranking_of_the_others_as_it_is(rain, result):
    alone = spp.backtest(
        rain, {m: METHODS[m] for m in ("raw", "emos")}, groups=result.groups, **OPTIONS
    )
    with pytest.raises(spp.OptionError, match="kept no probabilities or quantiles"):
        alone.verify()
    expected = alone.ranking()
    main = result.ranking().query("score not in ('brier', 'quantile')").dropna(subset="value")
    pd.testing.assert_frame_equal(main[list(expected)].reset_index(drop=True), expected)
    with pytest.raises(spp.OptionError, match="Run it with thresholds= or levels="):
        alone.decomposition()


@pytest.mark.parametrize(
    ("method", "asked", "fitted", "scored"),
    [
        ("logistic-regression", (), (0,), (0,)),
        ("logistic-regression", (1, 2), (1, 2), (1, 2)),
        (spp.LogisticRegression(thresholds=(0, 0.1)), 2, (0, 0.1), (0, 0.1, 2)),
        (spp.LogisticRegression(thresholds=np.float32(0.1)), 0.1, (np.float32(0.1),), (0.1,)),
    ],
)
def test_a_name_takes_the_thresholds_and_an_object_adds_its_own(
    rain, method, asked, fitted, scored
):
    found = spp.backtest(rain, {"raw": "raw", "odds": method}, thresholds=asked, **LAST)
    assert found.settings["methods"]["odds"].thresholds == fitted
    assert found.settings["thresholds"] == scored
    assert found.decomposition().groupby("method")["value"].count().to_dict() == {
        "odds": len(fitted), "raw": len(scored),
    }  # fmt: skip


def test_partial_methods_alone_are_ranked_on_what_they_share(rain, tmp_path):
    methods = {"both": HIGH, "one": spp.method("quantile-regression", levels=0.9, power=0.5)}
    with pytest.warns(spp.SpatialppWarning, match="groups are not scored"):
        found = spp.backtest(rain, methods, groups={"a": rain.station[:3]}, **LAST)
    values = found.compare("quantile", level=0.9)["value"]
    overall = found.ranking().groupby("method")["overall"].first()
    assert overall.to_dict() == pytest.approx((values / values.min() - 1).to_dict())
    with pytest.raises(spp.OptionError, match="whole distribution"):
        found.histogram()

    apart = spp.backtest(rain, ["logistic-regression", spp.method(HIGH.name, levels=0.9)], **LAST)
    assert apart.ranking()["overall"].isna().all()
    spp.write_report(apart, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "comes first" not in page
    assert 'class="best"' not in page


@pytest.mark.parametrize("bins", [None, 4])
def test_the_verification_is_that_of_the_functions_on_a_hindcast(result, hindcast, bins):
    (forecast, y), scores = hindcast, spp.scores
    event, level = result.verify(threshold=1), result.verify(level=0.9)
    chance, high, options = (
        1 - forecast.cdf(1),
        forecast.quantile(0.9),
        {"threshold": 1, "above": True},
    )
    assert event.decomposition(bins)["emos"] == pytest.approx(
        scores.brier_decomposition(y, chance, bins=bins, **options)
    )
    parts = scores.quantile_decomposition(y, high, level=0.9, bins=bins)
    row = result.decomposition(bins).query("method == 'emos' and level == 0.9").iloc[0]
    assert list(row[["value", *parts._fields[1:], "skill"]]) == pytest.approx([*parts, parts.skill])
    curve = {"bins": bins, "resamples": 20}
    for found, expected in [
        (
            event.reliability_curve(**curve),
            scores.reliability_curve(y, chance, seed=1, **curve, **options),
        ),
        (
            level.reliability_curve(**curve),
            scores.quantile_reliability_curve(y, high, level=0.9, seed=1, **curve),
        ),
        (event.roc_curve(), scores.roc_curve(y, chance, **options)),
        (event.economic_value(), scores.economic_value(y, chance, **options)),
    ]:
        xr.testing.assert_allclose(found["emos"], expected)
    assert (list(event.roc_curve()), list(level.decomposition())) == (
        ["raw", "emos", "odds"], ["raw", "emos", "high"],
    )  # fmt: skip


def test_the_area_is_mann_and_whitneys_on_either_side(result, hindcast):
    forecast, y = hindcast
    chance, y = forecast.cdf(0).values, y.values
    dry, wet = chance[y == 0], chance[y > 0]
    expected = stats.mannwhitneyu(dry, wet).statistic / dry.size / wet.size
    for above, events in (None, wet), (False, dry):
        own = result.verify(threshold=0, above=above)
        assert own.table().loc["emos", "roc_area"] == pytest.approx(expected)
        assert own.cases.event.sum() == events.size


def test_the_shape_of_the_histogram_shows_the_narrow_ensemble(result):
    shapes = result.histogram_shape()
    assert shapes.loc["raw", "beta_score"] == spp.scores.beta_score(
        result.histogram().loc["raw"].to_numpy()
    )
    assert shapes.loc["raw", "beta_score"] < -0.5 < shapes.loc["emos", "beta_score"]
    assert shapes.loc["odds"].isna().all()


def test_frost_lies_below_and_an_observation_stored_as_the_threshold_is_not_above_it(build):
    data = build(np.zeros((2, 2, 3)), [[0.1, -1], [0.1, 2]]).astype("float32")
    own = spp.backtest(data, "raw", thresholds=0.1, seed=1).verify()
    assert not own.above
    assert own.cases.event.values.tolist() == [True, True, True, False]


def test_the_least_rain_of_a_group_is_scored_but_ranks_only_if_it_is_alone(rain, result):
    assert "min" in set(result.scores["statistic"]) - set(result.ranking()["statistic"])
    alone = spp.backtest(rain, "raw", groups=result.groups, statistics="min", **LAST)
    assert "min" in set(alone.ranking()["statistic"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.verify(), "Choose threshold= or level="),
        (lambda r: r.verify(threshold=3), "Choose a threshold .* from '0.0', '1.0'"),
        (lambda r: r.verify(threshold=0, level=0.5), "not both"),
        (lambda r: r.verify(level=0.5).roc_curve(), "Verify a threshold"),
        (lambda r: r.verify(threshold=0, above="yes"), "True or False"),
    ],
)
def test_a_wrong_choice_names_the_right_ones(result, call, message):
    with pytest.raises(spp.OptionError, match=message):
        call(result)


class Bounded(Normal):
    def log_score(self, observation):
        return np.where(observation > 3, np.inf, super().log_score(observation))


@dataclass(frozen=True, kw_only=True)
class RulesOutHeavyRain(spp.Method):
    def estimate(self, cases):
        return xr.Dataset()

    def distribution(self, parameters, cases):
        return Bounded(cases.mean, np.ones(len(cases)))


@pytest.mark.filterwarnings("ignore:.*The observations pile up at 0")
def test_an_infinite_log_score_comes_last_and_is_not_tested(rain):
    found = spp.backtest(rain, {"bounded": RulesOutHeavyRain(), "lmf": "lmf"}, **OPTIONS)
    table = found.compare("log")
    assert table["value"].tolist()[1:] == [np.inf]
    assert table.loc["bounded", ["skill", "lower", "upper", "p_value"]].isna().all()
    assert found.compare("log", reference="bounded")["p_value"].isna().all()
    assert spp.plot.score_differences(table).texts[0].get_text() == "no finite difference"


def test_a_saved_day_without_its_cases_is_done_again(rain, tmp_path):
    options = OPTIONS | {"start": "2011-01-28", "levels": 0.5, "output": tmp_path}
    first = spp.backtest(rain, "raw", **options)
    path = min((tmp_path / "days").iterdir())
    day = json.loads(gzip.decompress(path.read_bytes()))
    del day["kept"], day["values"]
    path.write_bytes(gzip.compress(json.dumps(day).encode()))
    resumed = spp.backtest(rain, "raw", **options)
    xr.testing.assert_identical(resumed.verify().cases, first.verify().cases)


@given(st.lists(st.tuples(st.lists(st.floats(0, 1), min_size=1), st.booleans()), min_size=1))
def test_any_selection_of_rows_finds_its_own_values(runs):
    rows = pd.DataFrame({"cases": [len(values) for values, _ in runs]})
    stored = CaseValues(rows, np.concatenate([values for values, _ in runs]))
    found = stored.values_of(rows[[chosen for _, chosen in runs]])
    assert found.tolist() == [value for values, chosen in runs if chosen for value in values]


@pytest.mark.slow
@pytest.mark.parametrize(("flag", "title"), [("", "Above 1 mm"), ("--below", "At or below 1 mm")])
def test_the_command_fits_its_thresholds_and_reports_them(rain, result, tmp_path, flag, title):
    rain.to_netcdf(tmp_path / "rain.nc")
    flags = f"--methods raw,logistic-regression --thresholds 1 --days 20 --workers 1 {flag}"
    command = ["backtest", str(tmp_path / "rain.nc"), "-o", str(tmp_path / "out"), *flags.split()]
    done = CliRunner().invoke(app, command)
    assert done.exit_code == 0, done.output
    assert re.findall(r"Brier score at \S+", done.stdout) == ["Brier score at 1"]
    expected = result.verify(threshold=1).table().loc["raw"]
    written = pd.read_csv(tmp_path / "out" / "decomposition.csv").query("method == 'raw'")
    assert written["recalibration"].tolist() == ["isotonic", "10 bins"]
    assert written[expected.index].iloc[0].tolist() == pytest.approx(expected.tolist())
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    section = page[page.index(f"<h3>{title}</h3>") :]
    assert f"{expected['skill']:.1%}" in section
    assert f">{expected['roc_area']:.3f}<" in section
    assert not re.search(r">[^<]*\bnan\b", page)
