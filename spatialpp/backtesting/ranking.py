"""Compare the methods on several scores at once, and put them in order."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spatialpp.backtesting.comparison import at_lead_time, of_quantity
from spatialpp.backtesting.study import is_amount
from spatialpp.backtesting.verification import options_of
from spatialpp.data.times import LeadTimeLike, show_lead_time, show_time
from spatialpp.errors import OptionError, counted
from spatialpp.scores.comparison import FEWEST_DAYS

if TYPE_CHECKING:
    from spatialpp.backtesting.result import BacktestResult

HEADLINES = {
    ("station", "energy"): "Vector energy score",
    ("station", "crps"): "Station CRPS",
    ("station_min", "crps"): "Station minimum, CRPS",
    ("station_max", "crps"): "Station maximum, CRPS",
    ("station_mean", "crps"): "Station mean, CRPS",
    ("station_sum", "crps"): "Station sum, CRPS",
    ("min", "crps"): "Minimum, CRPS",
    ("max", "crps"): "Maximum, CRPS",
    ("mean", "crps"): "Mean, CRPS",
    ("sum", "crps"): "Sum, CRPS",
    ("joint", "energy"): "Energy score",
    ("joint", "variogram"): "Variogram score",
}
VECTOR_TITLES = {
    "energy": "ES",
    "reliability_multivariate": "Reliability",
    "determinant_sharpness": "DS",
    "euclidean_error": "EE median",
    "euclidean_error_mean": "EE mean",
    "correlation_median": "r median",
    "correlation_mean": "r mean",
    "error_correlation_median": "r errors median",
    "error_correlation_mean": "r errors mean",
    "correlation_observed": "r observed",
}
VECTOR_LEGEND = (
    "ES is the energy score, DS the determinant sharpness, EE the Euclidean error and r the "
    "correlation."
)


def by_quantity(ranking: pd.DataFrame) -> Iterator[tuple[str | None, pd.DataFrame]]:
    """Split a ranking. The rows that are for no single quantity come under None."""
    names = ranking.get("quantity", pd.Series("", ranking.index)).fillna("")
    for name, rows in ranking.groupby(names, sort=False):
        yield name or None, rows


def vector_title(column: str) -> str:
    """Abbreviate a column of `BacktestResult.vector_table`."""
    score, space, pair = column.partition(" ")
    return VECTOR_TITLES[score] + space + pair


def counted_times(result: "BacktestResult") -> str:
    """Count runs, or valid times, as days if there is one a day."""
    times = result.times
    noun = "day" if times.normalize().is_unique else "valid time"
    return counted(len(times), "run" if result.lead_times else noun)


def column_titles(ranking: pd.DataFrame) -> list[str]:
    """Name the score of each row of a ranking."""
    rows = ranking.reindex(columns=["statistic", "score", "threshold", "level"])
    return [
        HEADLINES.get((statistic, score)) or option_title(threshold, level)
        for statistic, score, threshold, level in rows.itertuples(index=False)
    ]


def option_title(threshold: float, level: float) -> str:
    """Name a Brier or quantile score. The Brier score is the same on either side."""
    if np.isnan(level):
        return f"Brier score at {threshold:.10g}"
    return f"Quantile score at {level:.10g}"


def by_kind(ranking: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Split the main scores from those at thresholds and levels."""
    for _, rows in ranking.groupby(ranking["score"].isin(["brier", "quantile"])):
        yield rows


def has_vectors(result: "BacktestResult") -> bool:
    """Whether any station was scored on several quantities at once."""
    scores = result.scores
    return bool(((scores["statistic"] == "station") & (scores["score"] == "energy")).any())


if TYPE_CHECKING:
    from spatialpp.backtesting.result import BacktestResult

SIGNIFICANCE = 0.05


def ranked(
    result: "BacktestResult",
    group: str | None,
    lead_time: LeadTimeLike | None,
    quantity: str | None,
    *,
    options: bool,
) -> pd.DataFrame:
    """Rank as `BacktestResult.ranking` says. `options` adds each threshold and level."""
    rows = result.scores if quantity is None else of_quantity(result.scores, quantity)
    rows = rows if lead_time is None else at_lead_time(rows, lead_time)
    if group is not None and (rows["group"] == group).any():
        rows = rows[rows["group"] == group]
    present = set(zip(rows["statistic"], rows["score"], rows["quantity"].fillna(""), strict=True))
    wanted: list[tuple[str, str, str, dict[str, Any]]] = []
    for name in ("", *result.quantities):
        wanted += [(statistic, score, name, {}) for statistic, score in HEADLINES]
        for option in options_of(result, name or None) if options else ():
            wanted.append(("station", "quantile" if "level" in option else "brier", name, option))
    parts = [
        result.compare(
            score,
            group=group,
            statistic=statistic,
            lead_time=lead_time,
            quantity=name or None,
            **option,
        ).assign(statistic=statistic, score=score, quantity=name or None, **option)
        for statistic, score, name, option in wanted
        if (statistic, score, name) in present
        and (group is None or not statistic.startswith("station"))
        and not is_idle(result, statistic, name or None)
    ]
    if not parts:
        raise OptionError("This backtest has no scores of groups. Leave group out.")
    table = pd.concat(parts).reset_index()
    table["significantly_worse"] = table["p_value"] < SIGNIFICANCE
    table["overall"] = table["method"].map(_overall(parts))
    first = ["method", "statistic", "score"]
    first += ["threshold", "level"] * options + ["quantity"] * bool(result.quantities)
    table = table.reindex(columns=first + [n for n in table if n not in (*first, "quantity")])
    return table.sort_values(["overall", "method"], kind="stable", ignore_index=True)


def is_idle(result: "BacktestResult", statistic: str, quantity: str | None) -> bool:
    """Whether this is the least rain of several places, and not the one statistic asked for.

    It is nearly always 0, so the ratios of its scores are noise, and would decide the ranking.
    """
    is_minimum = statistic.endswith("min") and len(result._scoring.statistics) > 1
    return is_minimum and is_amount(result._study, quantity)


def _overall(parts: list[pd.DataFrame]) -> pd.Series:
    """Average over the main scores, or if no method has those, over the ones that all have."""
    counted = [part for part in parts if part["score"].iloc[0] not in ("brier", "quantile")]
    counted = counted or [part for part in parts if part["value"].notna().all()]
    if not counted:
        return pd.Series(np.nan, parts[0].index)
    return 0.0 - pd.concat(counted).groupby("method")["skill"].mean()


if TYPE_CHECKING:
    from spatialpp.backtesting.result import BacktestResult

_MOST_LEAD_TIMES_SHOWN = 8


def summary(result: "BacktestResult") -> str:
    """Return the ranking as text, with the tables of the vectors and of the lead times."""
    ranking = ranked(result, None, None, None, options=True)
    order = ranking["method"].unique()
    first, last = map(show_time, result.times.to_numpy()[[0, -1]])
    pooling = f", pooled over {len(result.groups)} groups" if len(result.groups) > 1 else ""
    lines = [f"Backtest of {counted_times(result)}, {first} to {last}{pooling}"]
    for quantity, rows in by_quantity(ranking):
        lines += ["", quantity or "All quantities"] if result.quantities else []
        lines.append("\n\n".join(_text(_cells(own).loc[order]) for own in by_kind(rows)))
    if len(result.times) < FEWEST_DAYS:
        lines.append("Lower is better. There are too few days to test the differences.")
    else:
        lines.append(
            "Lower is better. * is significantly worse than the best of its column, at 5%."
        )
    if ranking["value"].isna().any():
        lines.append("A blank is a score that the method cannot give. It is not ranked on those.")
    if result.lead_times and len(result.partial_methods) < len(result.methods):
        lines.append("Minima, maxima, means and the scores of groups span all lead times.")
        for quantity in result.quantities or [None]:
            if len(table := _by_lead_time(result.scores, quantity)):
                title = f"Station CRPS{f' of {quantity}' if quantity else ''} by lead time"
                lines += ["", title, _text(table.reindex(order).map("{:#.4g}".format, "ignore"))]
    if has_vectors(result):
        table = result.vector_table().loc[order].drop(columns="cases").rename(columns=vector_title)
        table = table.T if len(result.quantities) > 2 else table
        lines += ["", "The vector of quantities at each station"]
        lines += [_text(table.map("{:.3f}".format, "ignore")), VECTOR_LEGEND]
    return "\n".join(lines)


def _text(table: pd.DataFrame) -> str:
    return table.rename_axis(index=None, columns=None).to_string(na_rep="")


def _cells(ranking: pd.DataFrame) -> pd.DataFrame:
    marks = np.where(ranking["significantly_worse"], "*", " ")
    cells = [f"{value:#.4g}{mark}" for value, mark in zip(ranking["value"], marks, strict=True)]
    shown = np.where(ranking["value"].isna(), "", cells)
    ranking = ranking.assign(cell=shown, title=column_titles(ranking))
    return ranking.pivot(index="method", columns="title", values="cell")[ranking["title"].unique()]


def _by_lead_time(scores: pd.DataFrame, quantity: str | None) -> pd.DataFrame:
    rows = scores[(scores["statistic"] == "station") & (scores["score"] == "crps")]
    rows = rows if quantity is None else rows[rows["quantity"] == quantity]
    table = rows.pivot(index="method", columns="lead_time", values="value")
    step = max(-(-table.shape[1] // _MOST_LEAD_TIMES_SHOWN), 1)
    table = table.iloc[:, ::-step].iloc[:, ::-1]
    return table.set_axis([show_lead_time(lead) for lead in table.columns.to_numpy()], axis=1)
