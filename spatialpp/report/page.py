"""Put the verdict, the tables and the figures of a backtest into the template."""

from typing import Any

import jinja2
import numpy as np
import pandas as pd

from spatialpp.backtesting.result import HEADLINES, BacktestResult, counted_times
from spatialpp.data import layout
from spatialpp.data.files import PathLike, check_writable, replacing
from spatialpp.data.times import show_lead_time, show_time
from spatialpp.errors import counted
from spatialpp.report import figures
from spatialpp.scores.comparison import FEWEST_DAYS
from spatialpp.version import __version__

_STATION_SCORES = {
    "crps": "CRPS",
    "mae": "MAE",
    "rmse": "RMSE",
    "root_mean_variance": "Root mean variance",
    "coverage": "Coverage",
    "width": "Width",
    "pit_variance": "PIT variance",
    "reliability": "Reliability index",
    "log": "Log score",
    "brier": "Brier score",
    "quantile": "Quantile score",
}
_MOST_GROUP_TABLES = 40
_MOST_NOTES = 50


def write_report(result: BacktestResult, path: PathLike) -> None:
    """Write the report of a backtest, whole or not at all. It needs no other file to be read."""
    check_writable(path)
    data, ranking, groups = result.data, result.ranking(), result.groups
    scored = set(result.scores["group"][result.scores["statistic"] == "joint"])
    own_tables = [name for name in groups if name in scored] if len(groups) > 1 else []
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("spatialpp.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("template.html").render(
        title=data.attrs.get("title"),
        facts=_facts(result, data),
        verdicts=_verdicts(ranking, tested=len(result.times) >= FEWEST_DAYS),
        ranking=_ranking_table(ranking),
        groups=groups,
        by_group={n: _ranking_table(result.ranking(n)) for n in own_tables[:_MOST_GROUP_TABLES]},
        more_groups=max(len(own_tables) - _MOST_GROUP_TABLES, 0),
        details=_detail_tables(result, list(ranking["method"].unique())),
        sections=figures.sections(result, data, ranking),
        failed_days=result.failures["time"].nunique(),
        notes={"Days left out": _notes(result.failures), "Warnings": _notes(result.warnings)},
        version=__version__,
    )
    with replacing(path) as temporary:
        temporary.write_text(page, "utf-8")


def _facts(result: BacktestResult, data: Any) -> list[str]:
    settings, times = result.settings, result.times.to_numpy()
    lengths = {
        settings["days"] or m.needs.days for m in settings["methods"].values() if m.needs.days
    }
    training = f"refitted daily on {' or '.join(map(str, sorted(lengths)))} days" if lengths else ""
    if settings["split_time"] is not None or settings["test_stations"]:
        when = (
            " over all days, the scored ones too,"
            if settings["split_time"] is None
            else f" before {show_time(settings['split_time'])}"
        )
        training = (
            f"fitted once{when}{' on the other stations' if settings['test_stations'] else ''}"
        )
    facts = [
        f"{counted_times(result.times)} from {show_time(times[0])} to {show_time(times[-1])}",
        counted(int(result.scores["cases"].iloc[0]), "station case"),
        f"lead time {show_lead_time(data.lead_time.values[()])}",
        f"units {layout.units_of(data) or 'not stated'}",
        training,
        f"{counted(settings['fields'], 'field')} a day" if settings["groups"] else "",
        f"seed {result.seed}",
    ]
    return [fact for fact in facts if fact]


def _verdicts(ranking: pd.DataFrame, tested: bool) -> list[dict[str, Any]]:
    """Say for each score who is best, and who cannot be told from the best."""
    verdicts = []
    for key, title in HEADLINES.items():
        rows = ranking[(ranking["statistic"] == key[0]) & (ranking["score"] == key[1])]
        if len(rows):
            rows = rows.sort_values("value", kind="stable")
            is_best = _is_best(rows)
            verdicts.append(
                {
                    "title": title,
                    "best": list(rows["method"][is_best]),
                    "close": list(rows["method"][~is_best & ~rows["significantly_worse"]]) * tested,
                    "worse": list(rows["method"][rows["significantly_worse"]]),
                }
            )
    return verdicts


def _is_best(rows: pd.DataFrame) -> pd.Series:
    return rows["difference"].abs() <= 1e-12 * rows["value"].abs()


def _ranking_table(ranking: pd.DataFrame) -> dict[str, Any]:
    ranking = ranking.assign(best=_is_best(ranking))
    rows = []
    for method, own in ranking.groupby("method", sort=False):
        cells = []
        for cell in own.itertuples():
            kind = "best" if cell.best else "worse" if cell.significantly_worse else ""
            p_value = "" if np.isnan(cell.p_value) else f", p {_p_value(cell.p_value)}"
            note = "best" if cell.best else f"{-cell.skill:+.1%}{p_value}"
            cells.append({"text": _number(cell.value), "kind": kind, "note": note})
        rows.append({"method": method, "cells": cells})
    keys = dict.fromkeys(zip(ranking["statistic"], ranking["score"], strict=True))
    return {"columns": [HEADLINES[key] for key in keys], "rows": rows}


def _detail_tables(result: BacktestResult, order: list[str]) -> dict[str, dict[str, Any]]:
    """Tabulate the scores of single values: at stations, and of each statistic over all groups."""
    tables = {}
    scores = result.scores[result.scores["score"].isin(_STATION_SCORES)]
    for statistic, rows in scores.groupby("statistic", sort=False):
        if statistic != "station":  # these do not pool over groups as a plain mean
            rows = rows[~rows["score"].isin(["rmse", "reliability"])]
        columns: dict[str, list[str]] = {}
        for score, title in _STATION_SCORES.items():
            for (threshold, level), own in rows[rows["score"] == score].groupby(
                ["threshold", "level"], dropna=False
            ):
                totals = (
                    own.assign(total=own["value"] * own["cases"])
                    .groupby("method")[["total", "cases"]]
                    .sum()
                )
                values = (totals["total"] / totals["cases"]).reindex(order)
                option = (
                    f", ≤ {threshold:g}"
                    if score == "brier"
                    else ""
                    if np.isnan(level)
                    else f", {level:.1%}"
                )
                columns[title + option] = [
                    f"{v:.1%}" if score == "coverage" else _number(v) for v in values
                ]
        tables[figures.TITLES[statistic]] = {
            "columns": list(columns),
            "rows": [
                {
                    "method": method,
                    "cells": [{"text": text, "kind": "", "note": ""} for text in texts],
                }
                for method, *texts in zip(order, *columns.values(), strict=True)
            ],
        }
    return tables


def _notes(table: pd.DataFrame) -> dict[str, Any]:
    rows = [
        (show_time(time.to_datetime64()), *rest)
        for time, *rest in table.head(_MOST_NOTES).itertuples(index=False)
    ]
    return {"rows": rows, "more": len(table) - len(rows)}


def _number(value: float) -> str:
    if np.isnan(value):
        return "none"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:#.4g}"


def _p_value(value: float) -> str:
    return "< 0.001" if value < 0.001 else f"= {value:.3f}"
