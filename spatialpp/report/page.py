"""Put the verdict, the tables and the figures of a backtest into the template."""

import warnings
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from spatialpp.backtesting.comparison import at_lead_time
from spatialpp.backtesting.ranking import (
    VECTOR_LEGEND,
    by_kind,
    by_quantity,
    column_titles,
    counted_times,
    has_vectors,
    is_idle,
    ranked,
    vector_title,
)
from spatialpp.backtesting.result import BacktestResult
from spatialpp.backtesting.study import is_amount
from spatialpp.data import layout, quantities
from spatialpp.data.times import show_lead_times, show_time
from spatialpp.errors import check_flag, counted
from spatialpp.io.files import PathLike, check_writable, replacing
from spatialpp.report import figures, verification
from spatialpp.report.cells import number, plain_table
from spatialpp.report.pictures import titled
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
    "reliability_index": "Reliability index",
    "log": "Log score",
    "brier": "Brier score",
    "quantile": "Quantile score",
}
_NOT_MEANS = ("rmse", "root_mean_variance", "pit_variance", "reliability_index")  # do not pool
_MOST_GROUP_TABLES = 40
_MOST_NOTES = 50


def write_report(result: BacktestResult, path: PathLike, *, above: bool | None = None) -> None:
    """Write the report of a backtest, whole or not at all. It needs no other file to be read.

    `above` is the side of a threshold that counts as the event, as in `BacktestResult.verify`.
    """
    check_writable(path)
    if above is not None:
        check_flag("above", above)
    data, groups = result.data, result.groups
    ranking = ranked(result, None, None, None, options=True)
    names = result.quantities or [None]
    order = list(ranking["method"].unique())
    scored = set(result.scores["group"][result.scores["statistic"] == "joint"])
    own_tables = [name for name in groups if name in scored] if len(groups) > 1 else []
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("spatialpp.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables spell names in full
        verified = list(verification.parts(result, order, above))
    page = environment.get_template("template.html").render(
        title=data.attrs.get("title"),
        facts=_facts(result, data),
        verdicts=_verdicts(ranking, tested=len(result.times) >= FEWEST_DAYS),
        methods=order,
        ranked=list(ranking["method"][ranking["overall"].notna()].unique()),
        partial=result.partial_methods,
        has_options=bool(verified),
        verified=verified,
        amounts=any(is_amount(result._study, name) for name in names),
        idle=any(
            is_idle(result, statistic, name)
            for name in names
            for statistic in result.scores["statistic"].unique()
        ),
        infinite=bool(np.isinf(result.scores["value"]).any()),
        ranking=_ranking_tables(ranking),
        vectors=_vector_table(result, order) if has_vectors(result) else None,
        runs=bool(result.lead_times),
        groups=groups,
        by_group={n: _ranking_tables(result.ranking(n)) for n in own_tables[:_MOST_GROUP_TABLES]},
        more_groups=max(len(own_tables) - _MOST_GROUP_TABLES, 0),
        details={
            titled(title, quantity): table
            for quantity in names
            for title, table in _detail_tables(result, order, quantity).items()
        },
        sections=figures.sections(result, data, ranking, above),
        early=figures.OVERVIEW,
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
    rows = result.scores[result.scores["statistic"] == "station"]
    rows = rows[rows["score"].isin(["crps", "brier", "quantile"])]
    cases = rows.drop_duplicates(["lead_time", "quantity"])["cases"].sum()
    units = [
        f"{name} in {own or 'units not stated'}" for name, own in quantities.units(data).items()
    ]
    facts = [
        f"{counted_times(result)} from {show_time(times[0])} to {show_time(times[-1])}",
        counted(int(cases), "station case"),
        f"lead time {show_lead_times(np.ravel(data.lead_time))}",
        ", ".join(units) if result.quantities else f"units {layout.units_of(data) or 'not stated'}",
        training,
        f"{counted(settings['fields'], 'field')} a day" if settings["groups"] else "",
        f"seed {result.seed}",
    ]
    return [fact for fact in facts if fact]


def _verdicts(ranking: pd.DataFrame, tested: bool) -> list[dict[str, Any]]:
    """Say for each score who is best, and who cannot be told from the best."""
    verdicts = []
    for quantity, own in by_quantity(ranking):
        for title, scored in own.groupby(np.array(column_titles(own)), sort=False):
            rows = scored.dropna(subset="value").sort_values("value", kind="stable")
            if len(rows) < 2:
                continue
            is_best = _is_best(rows)
            verdicts.append(
                {
                    "title": titled(str(title), quantity),
                    "best": list(rows["method"][is_best]),
                    "close": list(rows["method"][~is_best & ~rows["significantly_worse"]]) * tested,
                    "worse": list(rows["method"][rows["significantly_worse"]]),
                }
            )
    return verdicts


def _is_best(rows: pd.DataFrame) -> pd.Series:
    return rows["difference"].abs() <= 1e-12 * rows["value"].abs()


def _ranking_tables(ranking: pd.DataFrame) -> dict[str | None, list[dict[str, Any]]]:
    return {
        quantity: [_ranking_table(own) for own in by_kind(rows)]
        for quantity, rows in by_quantity(ranking)
    }


def _ranking_table(ranking: pd.DataFrame) -> dict[str, Any]:
    titles = column_titles(ranking)
    alone = ranking.groupby(np.array(titles))["value"].transform("count") < 2
    ranking = ranking.assign(best=_is_best(ranking) & ~alone, alone=alone)
    rows = []
    for method, own in ranking.groupby("method", sort=False):
        cells = []
        for cell in own.itertuples():
            kind = "best" if cell.best else "worse" if cell.significantly_worse else ""
            notes = [number(-cell.skill, "+.1%"), _p_value(cell.p_value)]
            note = "best" if cell.best else "" if cell.alone else ", ".join(filter(None, notes))
            cells.append({"text": number(cell.value), "kind": kind, "note": note})
        rows.append({"method": method, "cells": cells})
    return {"columns": list(dict.fromkeys(titles)), "rows": rows}


def _vector_table(result: BacktestResult, order: list[str]) -> dict[str, Any]:
    table = result.vector_table().loc[order].drop(columns="cases")
    columns = {vector_title(n): list(map(number, own)) for n, own in table.items()}
    return plain_table(columns, order) | {"legend": VECTOR_LEGEND}


def _detail_tables(
    result: BacktestResult, order: list[str], quantity: str | None
) -> dict[str, dict[str, Any]]:
    """Tabulate the scores of single values: at stations, and of each statistic over all groups."""
    tables = {}
    scores = result.scores[result.scores["score"].isin(_STATION_SCORES)]
    scores = scores if quantity is None else scores[scores["quantity"] == quantity]
    for statistic, every in scores.groupby("statistic", sort=False):
        rows = at_lead_time(every, None)
        if rows["lead_time"].notna().any() or not statistic.startswith("station"):
            rows = rows[~rows["score"].isin(_NOT_MEANS)]
        if statistic == "station":  # the ranking has these
            rows = rows[~rows["score"].isin(["brier", "quantile"])]
        if rows.empty:
            continue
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
                option = f" at {threshold:.10g}" if score == "brier" else ""
                if not np.isnan(level):
                    option = f" at {level:.10g}" if score == "quantile" else f", {level:.1%}"
                form = ".1%" if score == "coverage" else None
                columns[title + option] = [number(value, form) for value in values]
        if result._kept is not None and (rows["score"] == "crps").any():
            shapes = result.histogram_shape(statistic=str(statistic), quantity=quantity).loc[order]
            for name, own in shapes.items():
                columns[str(name).replace("_", " ").capitalize()] = [number(v, "+.3f") for v in own]
        tables[figures.TITLES[statistic]] = plain_table(columns, order)
    return tables


def _notes(table: pd.DataFrame) -> dict[str, Any]:
    rows = [
        (show_time(time.to_datetime64()), *rest)
        for time, *rest in table.head(_MOST_NOTES).itertuples(index=False)
    ]
    return {"rows": rows, "more": len(table) - len(rows)}


def _p_value(value: float) -> str:
    return "" if np.isnan(value) else "p < 0.001" if value < 0.001 else f"p = {value:.3f}"
