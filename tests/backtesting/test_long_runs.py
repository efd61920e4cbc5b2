import pandas as pd
import pytest

import spatialpp as spp
from spatialpp import cluster
from spatialpp.backtesting import running
from spatialpp.io.writing import as_text

TABLES = ("scores", "daily", "ranks", "parameters", "failures", "warnings")
OPTIONS = {
    "methods": ["raw", "spatial-bma", "ecc-emos+"],
    "groups": {"north": ["00001", "00002", "00003"], "south": ["00010", "00012", "00014"]},
    "scores": spp.Score("highest", lambda y, x: abs(x.max(axis=1) - y)),
    "days": 26,
    "fields": 600,
}


def assert_same(first, second):
    for name in TABLES:
        pd.testing.assert_frame_equal(getattr(first, name), getattr(second, name), check_exact=True)


@pytest.mark.slow
@pytest.mark.parametrize("has_dask", [True, False])
def test_the_result_is_the_same_for_any_number_of_workers(archive, monkeypatch, has_dask):
    monkeypatch.setattr(cluster, "find_spec", lambda name: has_dask)
    options = OPTIONS | {"groups": "region", "seed": 1}
    assert_same(*(spp.backtest(archive, **options, workers=count) for count in (1, 2)))


def test_an_interrupted_run_resumes_with_the_days_that_are_left(archive, tmp_path, monkeypatch):
    archive, done, score_day = archive.isel(station=slice(20)), [], running.score_day

    def counted(day, scoring):
        done.append(int(day.today.time.dt.day))
        if len(done) == 4:
            raise KeyboardInterrupt
        return score_day(day, scoring)

    monkeypatch.setattr(running, "score_day", counted)
    with pytest.raises(KeyboardInterrupt):
        spp.backtest(archive, **OPTIONS, workers=1, output=tmp_path)
    damaged = min((tmp_path / "days").iterdir())
    damaged.write_bytes(damaged.read_bytes()[:100])
    resumed = spp.backtest(archive, **OPTIONS, workers=1, output=tmp_path)
    assert done == [5, 6, 7, 8, 5, 8, 9, 10]
    assert_same(resumed, spp.backtest(archive, **OPTIONS, seed=resumed.seed, workers=1))
    written = pd.read_csv(tmp_path / "scores.csv")
    assert list(written) == list(resumed.scores)
    assert written["value"].tolist() == pytest.approx(resumed.scores["value"].tolist())


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (lambda d: {"data": d.assign(observation=d.observation + 1e-9)}, "data"),
        (lambda d: {"data": d.assign_coords(latitude=d.latitude + 0.1)}, "data"),
        (lambda d: {"methods": spp.EMOS(objective="likelihood")}, "methods"),
        (lambda d: {"seed": 2}, "seed"),
        (lambda d: {"thresholds": 0}, "thresholds"),
        (lambda d: {"groups": {"road": ["00001"]}}, "groups"),
        (lambda d: {"end": "2011-01-09"}, "period"),
    ],
)
def test_a_folder_of_another_study_is_refused_and_kept(archive, tmp_path, change, name):
    options = {"data": archive, "methods": "emos+", "days": 30, "seed": 1, "output": tmp_path}
    spp.backtest(**options)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    with pytest.raises(spp.FileError, match=f"differs in '{name}', so"):
        spp.backtest(**options | change(archive))
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


def test_files_of_the_user_are_not_overwritten(archive, tmp_path):
    (tmp_path / "scores.csv").write_text("mine")
    with pytest.raises(spp.FileError, match="'scores.csv', which would be overwritten"):
        spp.backtest(archive, "raw", output=tmp_path)


def test_the_progress_bar_counts_the_days_on_standard_error(archive, capsys):
    spp.backtest(archive, "raw", end="2010-12-12")
    assert capsys.readouterr() == ("", "")
    spp.backtest(archive, "raw", end="2010-12-12", progress=True)
    assert "3/3" in capsys.readouterr().err


def test_names_that_a_spreadsheet_would_reinterpret_get_an_apostrophe():
    for name in (
        "=1+1",
        "+x",
        "-x",
        "@SUM(A1)",
        " =x",
        "\t=x",
        "00044",
        "1-2",
        "1E5",
        "TRUE",
        "'a",
        "Mar-5",
        "SEPT2",
        "5 PM",
        "#N/A",
    ):
        assert as_text(name) == f"'{name}"
    for name in "emos+", "A3", "Köln", "3 peaks", "Marburg", "":
        assert as_text(name) == name


def test_a_folder_without_a_scored_day_can_be_used_again(archive, tmp_path):
    single = archive.isel(member=[0]).fillna(0)
    with pytest.raises(spp.DataError, match="No day could be scored.*only one"):
        spp.backtest(single, "ecc-lmf", days=30, output=tmp_path)
    assert len(spp.backtest(single, "lmf", days=30, output=tmp_path).times) == 2
