import html
import os
import re
import shutil
import subprocess

import pandas as pd
import pytest

import spatialpp as spp
from spatialpp.report.page import _detail_tables

GROUP = '=1+1<img src=x onerror="document.title=1"> $a^$ & {{ 7*7 }}'
STATION = "<script>document.title=2</script>"
METHOD = r"_<i>mine</i> $\frac$"
SCORE = r"<i>gain</i> $\sqrt$"


@pytest.fixture(scope="module")
def study(_archive, tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    data = _archive.assign_coords(station=[STATION, *_archive.station.values[1:]])
    groups = {GROUP: data.station[:9], "007": data.station[9:14]}
    methods = {"raw": "raw", "emos+": "emos+", METHOD: "spatial-emos+"}
    gain = spp.Score(
        SCORE, lambda y, x: 99 - spp.scores.energy_score(y, x), joint=True, better="higher"
    )
    options = {"thresholds": 0, "scores": gain, "days": 22, "fields": 300, "seed": 1}
    result = spp.backtest(data, methods, groups=groups, **options, output=folder)
    spp.write_report(result, folder / "report.html")
    return folder, result


def test_the_report_opens_with_the_ranking_and_needs_no_other_file(study):
    folder, result = study
    page = (folder / "report.html").read_text("utf-8")
    assert re.findall("<h2>(.*?)</h2>", page)[:3] == [
        "Ranking",
        "How large the differences are",
        "Calibration",
    ]
    table = html.unescape(re.search("<tbody>.*?</tbody>", page, re.S)[0])
    ranking = result.ranking().query("score != @SCORE")
    assert re.findall('<th scope="row">(.*?)</th>', table) == list(ranking["method"].unique())
    cells = re.findall(r"<td[^>]*>([\d.]+)( \*)?", table)
    assert [float(number) for number, _ in cells] == pytest.approx(
        ranking["value"].tolist(), rel=1e-3
    )
    assert [bool(star) for _, star in cells] == ranking["significantly_worse"].tolist()
    assert all(
        link.startswith(("data:", "#")) for link in re.findall('(?:src|href)="([^"]*)"', page)
    )
    assert page.count("<figcaption>") == page.count("<img ") == 14


def test_a_score_of_the_user_has_its_table_with_the_highest_as_the_best(study):
    page = html.unescape((study[0] / "report.html").read_text("utf-8"))
    table = page[page.index(f"{SCORE} (higher is better)</th>") :].partition("</table>")[0]
    cells = re.findall(r'<td class="(\w*)">([\d.]+)[ *]*<small>(.)', table)
    values = study[1].compare(SCORE)["value"]
    assert sorted(float(cell[1]) for cell in cells) == pytest.approx(sorted(values), rel=1e-3)
    assert [float(cell[1]) for cell in cells if cell[0] == "best"] == pytest.approx(
        [values.max()], rel=1e-3
    )
    assert sorted(cell[2] for cell in cells) == ["-", "-", "b"]
    assert f"{SCORE} (higher is better): the best is <b>{values.idxmax()}</b>" in page


def test_names_stay_text_in_the_tables(study):
    assert set(pd.read_csv(study[0] / "scores.csv")["group"]) == {"all", f"'{GROUP}", "'007"}


PROBE = """<script>addEventListener("load", () => document.body.dataset.probe = [
    [...document.images].filter(image => image.naturalWidth > 300).length,
    document.querySelectorAll("script, i, [onerror]").length,
    document.documentElement.scrollWidth <= innerWidth,
    document.title])</script>"""


@pytest.mark.parametrize("width", [500, pytest.param(1300, marks=pytest.mark.slow)])
def test_a_browser_shows_every_figure_and_names_as_text(study, tmp_path, width):
    browser = next(
        filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
    )
    if browser is None:
        (pytest.fail if os.environ.get("SPATIALPP_REQUIRE_DATA") else pytest.skip)("needs Chromium")
    # The page forbids scripts. Lifting that lets the probe run, and any script that had got in.
    page = re.sub("<meta http-equiv[^>]*>", PROBE, (study[0] / "report.html").read_text("utf-8"))
    (tmp_path / "page.html").write_text(page, "utf-8")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking "
    flags += f"disable-component-update disable-sync dump-dom window-size={width},900"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        browser,
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={tmp_path}/profile",
    ]
    shown = subprocess.run(
        [*command, (tmp_path / "page.html").as_uri()], capture_output=True, timeout=120, check=True
    )
    dom = shown.stdout.decode()
    assert re.search('data-probe="([^"]*)"', dom)[1] == "14,1,true,Backtest report"
    assert all(html.escape(name, quote=False) in dom for name in (GROUP, STATION, METHOD, SCORE))


@pytest.mark.filterwarnings("ignore:.*(could not be scored|Fits gave warnings)")
@pytest.mark.parametrize(
    ("change", "options", "expected"),
    [
        (lambda d: d.isel(station=0), {"methods": "emos-mean"}, "7 station cases"),
        (
            lambda d: d.drop_vars(["latitude", "longitude"]),
            {"methods": "raw,bma", "days": 31},
            "1 day from",
        ),
        (lambda d: d, {"methods": "raw,lmf", "start": "2011-01-03"}, "Too few training days"),
        pytest.param(
            lambda d: d.isel(member=0),
            {"methods": "raw,gop", "groups": {"one": "00002"}},
            "<b>one</b>",
            marks=pytest.mark.slow,
        ),
        (
            lambda d: d,
            {"methods": "gop,lmf", "test_stations": ["00002", "00003"]},
            "on the other stations",
        ),
    ],
)
def test_small_and_odd_studies_get_a_report(archive, tmp_path, change, options, expected):
    data = change(archive.fillna(0))
    spp.write_report(spp.backtest(data, **options, fields=50, seed=1), tmp_path / "report.html")
    assert expected in (tmp_path / "report.html").read_text("utf-8")


def test_groups_are_pooled_by_their_cases(archive):
    archive.observation[2:, :2] = float("nan")
    archive.observation[:2, :2] += 20
    groups = {"rarely observed": archive.station[:2], "road": archive.station[2:6]}
    result = spp.backtest(archive, "raw", groups=groups, end="2010-12-19", fields=20, seed=1)
    table = _detail_tables(result, ["raw"], None)["The minimum over a group"]
    shown = table["rows"][0]["cells"][table["columns"].index("CRPS")]["text"]
    each = result.daily.query("statistic == 'min' and score == 'crps'")["value"]
    assert float(shown) == pytest.approx(each.mean(), rel=1e-3)
