"""Scores of the user's own, ours by name, and what `compare` makes of each direction."""

import json
import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scoringrules as sr
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import spatialpp as spp
from spatialpp.backtesting import running, score_table
from spatialpp.backtesting.comparison import against_reference

ROAD = ["00003", "00005", "00007", "00011"]
METHODS = ["raw", "emos+", "ecc-emos+", "logistic-regression"]
OPTIONS = {"days": 24, "groups": {"road": ROAD}, "thresholds": 0, "fields": 2000, "seed": 1}
ONE_DAY = {"end": "2010-12-10", "seed": 1}


def frost_crps(observation, samples):
    return sr.twcrps_ensemble(observation, samples, b=0, estimator="qd", backend="numpy")


def cold_energy(observation, fields):
    return spp.scores.energy_score(np.minimum(observation, 0), np.minimum(fields[:100], 0))


def vandal(observation, samples):
    observation[:] = samples[:] = 0
    return observation


FROST = spp.Score("frost", frost_crps)
SCORES = [
    spp.Score("vandal", vandal, better=None),
    spp.Score("joint vandal", lambda *arrays: vandal(*arrays)[0], joint=True, better=None),
    FROST,
    spp.Score("cold field", cold_energy, joint=True),
    spp.Score("sampled", spp.scores.crps_ensemble),
    spp.Score("gain", lambda y, x: 100 - spp.scores.crps_ensemble(y, x), better="higher"),
    spp.Score("size", lambda y, x: np.full(len(y), x.shape[1]), better=None),
    "rmse",
]


@pytest.fixture(scope="module")
def data(_archive):
    return _archive.isel(station=slice(12))


@pytest.fixture(scope="module")
def result(data):
    return spp.backtest(data, METHODS, scores=SCORES, workers=1, **OPTIONS)


@pytest.fixture(scope="module")
def plain(data):
    return spp.backtest(data, METHODS, workers=1, **OPTIONS)


def daily(result, score, method, statistic="station"):
    rows = result.daily.query("score == @score and method == @method and statistic == @statistic")
    return rows["value"].to_numpy()


def test_the_raw_ensemble_is_scored_by_its_members(data, result):
    expected = []
    for time in result.times:
        day = data.sel(time=time).dropna("station", subset=["observation"]).dropna("member")
        road = day.sel(station=day.station.isin(ROAD))
        y, fields = road.observation.values, road.forecast.values.T
        expected.append(
            [
                frost_crps(day.observation.values, day.forecast.values).mean(),
                frost_crps(y.min(), fields.min(axis=1)),
                sr.es_ensemble(np.minimum(y, 0), np.minimum(fields, 0), backend="numpy"),
                day.sizes["member"],
            ]
        )
    keys = [("frost", "station"), ("frost", "min"), ("cold field", "joint"), ("size", "station")]
    scored = [daily(result, score, "raw", statistic) for score, statistic in keys]
    np.testing.assert_allclose(np.transpose(scored), expected, atol=1e-12)
    assert np.min(np.max(expected, axis=0)) > 0


def test_a_member_that_some_stations_lack_is_left_out_there(build):
    forecast = np.array([[[1, np.nan, 4], [0, 2, 7], [np.nan, 5, np.nan]]])
    highest = spp.Score("highest", lambda y, x: x.max(axis=1) * x.shape[1])
    result = spp.backtest(build(forecast, [[1, 2, 3]]), "raw", scores=highest)
    assert daily(result, "highest", "raw") == pytest.approx((4 * 2 + 7 * 3 + 5) / 3)


def test_samples_at_stations_give_the_integral_of_the_brier_score(data, result):
    expected, x = [], np.linspace(-40, 0, 8001)[:, None]
    for time in result.times:
        forecast = spp.EMOS().fit(result.training_data(time, "emos+")).predict(data.sel(time=time))
        y = data.observation.sel(time=time).values
        brier = (stats.norm.cdf(x, forecast.mean().values, forecast.std().values) - (y <= x)) ** 2
        expected.append(integrate.trapezoid(brier, x, axis=0)[~np.isnan(y)].mean())
    np.testing.assert_allclose(daily(result, "frost", "emos+"), expected, rtol=0.03, atol=0.003)
    assert set(daily(result, "size", "emos+")) == {2000}


def test_methods_that_share_margins_tie_at_stations_and_groups_use_the_fields_of_ours(result):
    assert list(daily(result, "frost", "ecc-emos+")) == list(daily(result, "frost", "emos+"))
    for method in "emos+", "ecc-emos+":
        np.testing.assert_allclose(
            daily(result, "sampled", method, "max"), daily(result, "crps", method, "max")
        )


def test_scores_move_no_other_number_even_if_they_overwrite_their_arrays(data, result, plain):
    for name in "daily", "scores":
        table, expected = getattr(result, name), getattr(plain, name)
        ours = table[table["score"].isin(expected["score"])].reset_index(drop=True)
        pd.testing.assert_frame_equal(
            ours.astype({"score": str}), expected.astype({"score": str}), check_exact=True
        )
    pd.testing.assert_frame_equal(result.ranks, plain.ranks, check_exact=True)
    ranking = result.ranking().query("score in ('crps', 'energy', 'variogram', 'brier')")
    pd.testing.assert_frame_equal(ranking.reset_index(drop=True), plain.ranking(), check_exact=True)
    alone = spp.backtest(data, "emos+", scores=FROST, start=result.times[-1], **OPTIONS)
    assert daily(alone, "frost", "emos+") == daily(result, "frost", "emos+")[-1]


def test_a_method_without_samples_is_not_scored(data, result):
    assert set(result.scores.query("method == 'logistic-regression'")["score"]) == {"brier"}
    assert result.compare("frost").loc["logistic-regression"].isna().all()
    with pytest.warns(spp.SpatialppWarning, match="'frost' is left out, as no method gives sampl"):
        spp.backtest(data, "logistic-regression", scores=FROST, days=31)


def test_a_higher_is_better_score_ranks_as_its_mirror_image(result):
    loss, gain = (result.compare(score).dropna(subset="value") for score in ("sampled", "gain"))
    assert list(gain.index) == list(loss.index) == ["emos+", "ecc-emos+", "raw"]
    np.testing.assert_allclose(gain["p_value"], loss["p_value"])
    np.testing.assert_allclose(
        gain[["difference", "lower", "upper"]], -loss[["difference", "upper", "lower"]], atol=1e-9
    )
    assert gain.loc["raw", "skill"] == pytest.approx(gain["value"].min() / gain["value"].max() - 1)


def test_groups_of_a_negative_joint_score_count_alike(data):
    groups = {"small": ROAD, "large": data.station}
    scores = [
        spp.Score("loss", spp.scores.variogram_score, joint=True),
        spp.Score("gain", lambda *a: -spp.scores.variogram_score(*a), joint=True, better="higher"),
    ]
    options = {"groups": groups, "days": 30, "fields": 50, "statistics": (), "seed": 1}
    result = spp.backtest(data, ["raw", "lmf"], scores=scores, **options)
    expected = result.compare("variogram")["value"].to_dict()
    assert result.compare("loss")["value"].to_dict() == pytest.approx(expected, rel=1e-4)
    assert (-result.compare("gain")["value"]).to_dict() == pytest.approx(expected, rel=1e-4)


def test_the_ranking_and_the_summary_have_each_listed_score_that_has_a_direction(result, plain):
    ranking = result.ranking()
    added = set(ranking["score"]) - set(plain.ranking()["score"])
    assert added == {"frost", "cold field", "sampled", "gain", "rmse"}
    rows = ranking.query("score == 'frost' and method == 'raw'").set_index("statistic")["value"]
    assert list(rows.index) == ["station", "min", "max", "mean"]
    assert rows["min"] == pytest.approx(daily(result, "frost", "raw", "min").mean())
    text = repr(result)
    for words in "Station RMSE", "Minimum, frost", "Station gain (higher is better)", "cold field":
        assert words in text
    assert f"{rows['min']:#.4g}" in text
    assert "Lower is better, unless" in text


def test_the_rmse_is_tested_on_squared_errors_and_reported_in_its_own_units(plain):
    table = plain.compare("rmse", reference="emos+")
    cases = plain.daily.query("score == 'rmse' and statistic == 'station' and method == 'raw'")
    raw, emos = (daily(plain, "rmse", method) ** 2 for method in ("raw", "emos+"))
    roots = [np.sqrt(np.average(squares, weights=cases["cases"])) for squares in (raw, emos)]
    assert table["value"][["raw", "emos+"]].tolist() == pytest.approx(roots)
    assert table.loc["raw", "difference"] == pytest.approx(roots[0] - roots[1])
    weights = cases["cases"].to_numpy()
    test = spp.scores.diebold_mariano(raw, emos, weights=weights)
    assert table.loc["raw", "p_value"] == pytest.approx(min(2 * test.p_value, 1))  # by Holm
    ends = spp.scores.block_bootstrap(raw - emos, weights=weights, seed=1)[1:]
    assert table.loc["raw", ["lower", "upper"]].tolist() == pytest.approx(
        np.divide(ends, sum(roots))
    )


@given(st.floats(0.01, 100), st.floats(0.01, 100))
def test_constant_errors_give_an_rmse_interval_at_their_difference(first, second):
    squares = pd.DataFrame({"a": [first**2] * 6, "b": [second**2] * 6})
    table = against_reference(squares, np.ones(6), score_table.TABLE["rmse"], "b", seed=1)
    ends = table.loc["a", ["lower", "difference", "upper"]].tolist()
    assert ends == pytest.approx([first - second] * 3, abs=1e-9)


def test_compare_takes_every_score_with_a_direction_and_says_why_not_the_others(result):
    undirected = {"coverage", "width", "root_mean_variance", "pit_mean", "pit_variance"}
    undirected |= {"determinant_sharpness", "vandal", "joint vandal", "size"}
    rows = result.scores.query("method == 'emos+'").drop_duplicates("score")
    assert undirected < set(rows["score"])
    for score, statistic, value in rows[["score", "statistic", "value"]].itertuples(index=False):
        if score in undirected:
            with pytest.raises(spp.OptionError, match=f"'{score}' has no direction"):
                result.compare(score)
        else:
            assert statistic in ("station", "joint")
            assert result.compare(score).loc["emos+", "value"] == pytest.approx(value), score
    assert result.compare("reliability_index")["p_value"].isna().all()
    with pytest.raises(spp.OptionError, match="Unknown score.*Did you mean 'frost'"):
        result.compare("frosty")


def test_a_result_can_be_pickled_after_a_comparison(plain):
    table = plain.compare()
    assert pickle.loads(pickle.dumps(plain)).compare().equals(table)


@pytest.mark.parametrize(
    ("function", "joint", "message"),
    [
        (lambda y, x: 1 / 0, False, "raised ZeroDivisionError: division by zero"),
        (lambda y, x: x, False, r"returned the shape \(12, 8\).*each case, \(12,\)"),
        (lambda y, x: y.mean(), False, r"returned the shape \(\)"),
        (lambda y, x: y, True, r"returned the shape \(4,\).*\(field, station\).*one number"),
        (lambda y, x: np.where(y == y.max(), np.nan, y), False, "returned nan"),
        (lambda y, x: np.ma.masked_less(y, y.max()), False, "returned nan"),
        (lambda y, x: -np.inf, True, "returned -inf"),
        (lambda y, x: None, True, "returned None"),
        (lambda y, x: y + 1j, False, "returned array.*real numbers"),
    ],
)
def test_a_faulty_function_ends_the_run_with_its_name_and_the_cause(data, function, joint, message):
    score = spp.Score("mine", function, joint=joint)
    with pytest.raises(spp.OptionError, match=f"(?s)2010-12-10.*raw: The score 'mine' {message}"):
        spp.backtest(data, "raw", groups={"road": ROAD}, scores=score, **ONE_DAY)


def test_a_warning_of_a_function_names_its_score(data):
    score = spp.Score("mine", lambda y, x: warnings.warn("careful", stacklevel=1) or y)
    with pytest.warns(spp.SpatialppWarning, match="The score 'mine' warned: careful"):
        spp.backtest(data, "raw", scores=score, **ONE_DAY)


@pytest.mark.parametrize(
    ("scores", "message"),
    [
        (lambda: replace(FROST, name="crps"), "has a score called 'crps' already"),
        (lambda: replace(FROST, name="Energy score"), "has a score called"),
        (lambda: [FROST, replace(FROST, better="higher")], "'frost' is listed twice"),
        (lambda: ["rmse", "rmse"], "'rmse' is listed twice"),
        (lambda: "rsme", "Unknown score 'rsme'. Did you mean 'rmse'"),
        (lambda: [frost_crps], r"Wrap a function of your own as Score\(name, function\)"),
        (lambda: replace(FROST, joint=True), "'frost' needs groups="),
        (lambda: "brier", "'brier' needs thresholds="),
        (lambda: "euclidean_error_mean", "needs data of several quantities"),
        (lambda: spp.Score(frost_crps, "frost"), "must be one line of text"),
        (lambda: replace(FROST, name=" "), "must be one line of text"),
        (lambda: replace(FROST, function="crps"), "needs a function"),
        (lambda: replace(FROST, better=True), "Choose from 'lower', 'higher'"),
        (lambda: replace(FROST, joint="yes"), "True or False"),
    ],
)
def test_a_wrong_score_is_refused_before_any_work(data, tmp_path, monkeypatch, scores, message):
    monkeypatch.delattr(running, "score_day")
    with pytest.raises(spp.OptionError, match=message):
        spp.backtest(data, "raw", scores=scores(), output=tmp_path / "study")
    assert not (tmp_path / "study").exists()


def test_a_folder_knows_a_score_by_its_name_and_keywords(data, tmp_path):
    def run(scores, folder="with"):
        return spp.backtest(data, "raw", scores=scores, output=tmp_path / folder, **ONE_DAY)

    score = replace(FROST, name="=frost")
    first, _ = run(score), run((), "without")
    assert "scores" not in json.loads((tmp_path / "without" / "study.json").read_text())
    for name in "scores", "daily", "ranking":
        assert "'=frost" in set(pd.read_csv(tmp_path / "with" / f"{name}.csv")["score"])
    assert run(replace(score, function=lambda y, x: 1 / 0)).scores.equals(first.scores)
    for other in [()], [FROST], [replace(score, better="higher")], [score, "without"]:
        with pytest.raises(spp.FileError, match="differs in 'scores'"):
            run(*other)


def test_a_row_that_is_no_default_is_scored_only_by_name(data, monkeypatch):
    row = score_table.Definition(
        "error", "mean error", ("station",), lambda v: v.average(v.mean - v.observation)
    )
    monkeypatch.setitem(score_table.TABLE, "error", replace(row, is_default=False))
    assert "error" not in set(spp.backtest(data, "raw", **ONE_DAY).scores["score"])
    result = spp.backtest(data, "raw", scores="error", **ONE_DAY)
    expected = (data.forecast.mean("member") - data.observation)[0].mean()
    assert daily(result, "error", "raw") == pytest.approx(expected.item())
    assert "Station mean error" in repr(result)
    # A program that had taken the name keeps working.
    result = spp.backtest(data, "raw", scores=spp.Score("error", lambda y, x: y * 0), **ONE_DAY)
    assert daily(result, "error", "raw") == 0
