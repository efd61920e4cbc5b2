"""Figures from the tables of a backtest."""

import matplotlib.dates
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from spatialpp.backtesting.ranking import SIGNIFICANCE
from spatialpp.backtesting.score_table import TABLE
from spatialpp.data.times import HOUR
from spatialpp.errors import DataError, check_choice
from spatialpp.plot.style import BLUE, GREY, line_styles, literal, plain_axes, with_units


def score_differences(
    comparison: pd.DataFrame,
    *,
    label: str = "Score",
    units: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the result of `BacktestResult.compare`: each difference with its 95% interval.

    A filled dot is significant at the 5% level.
    """
    ax, rows = plain_axes(ax, (6.5, 1.2 + 0.35 * len(comparison))), np.arange(len(comparison))
    faces = np.where(comparison["p_value"] < SIGNIFICANCE, BLUE, "white")
    ax.axvline(0, color=GREY, linewidth=1)
    ax.hlines(rows, comparison["lower"], comparison["upper"], color=BLUE)
    ax.scatter(comparison["difference"], rows, c=faces.tolist(), edgecolors=BLUE, zorder=3)
    for row in rows[~np.isfinite(comparison["difference"])]:
        lacking = np.isnan(comparison["value"].iloc[row])
        text = "not given" if lacking else "no finite difference"
        ax.text(
            0.5, row, text, color=GREY, ha="center", va="center", transform=ax.get_yaxis_transform()
        )
    ax.set_yticks(rows, [literal(method) for method in comparison.index])
    reference = literal(comparison.attrs.get("reference", "the reference"))
    ax.set(
        ylim=(len(rows) - 0.5, -0.5),
        xlabel=with_units(f"{literal(label)} minus that of {reference}", units),
    )
    return ax


def by_lead_time(
    table: pd.DataFrame, score: str = "crps", *, units: str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot a station score of `BacktestResult.scores` against the lead time, for each method."""
    rows = table[(table["statistic"] == "station") & table["lead_time"].notna()]
    if rows.empty:
        raise DataError("The table has no station scores by lead time. Backtest several.")
    check_choice("score", score, rows["score"].unique())
    rows = rows[rows["score"] == score]
    if rows.duplicated(["method", "lead_time"]).any():
        raise DataError(
            f"The table has {score} for several quantities, thresholds or levels. Select one."
        )
    ax = plain_axes(ax, (7, 3.6))
    for (method, line), style in zip(
        rows.groupby("method", sort=False), line_styles(), strict=False
    ):
        marker = "." if len(line) < 13 else ""
        ax.plot(
            line["lead_time"] / HOUR, line["value"], label=literal(method), marker=marker, **style
        )
    definition = TABLE.get(score)  # None for a score of the user's
    if definition and definition.is_share and definition.option == "interval":
        ax.axhline(rows["level"].iloc[0], color=GREY, linewidth=1)  # the nominal coverage
    title = definition.heading if definition else literal(score)
    ax.set(xlabel="Lead time (h)", ylabel=with_units(title, units))
    ax.legend(frameon=False, fontsize="small")
    return ax


def parameters(
    table: pd.DataFrame, parameter: str, *, units: str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot one parameter of `BacktestResult.parameters` over time, for each method and member.

    Lines that coincide, such as those of a member group, are drawn once.
    """
    check_choice("parameter", parameter, table["parameter"].unique())
    rows = table[table["parameter"] == parameter]
    if rows.duplicated(["time", "method", "member"]).any():
        raise DataError("The table has several lead times or quantities. Select the rows of one.")
    series = rows.pivot(index="time", columns=["method", "member"], values="value")
    names: dict[bytes, list[str]] = {}
    for (method, member), values in series.items():
        name = member if member and rows["method"].nunique() == 1 else f"{method} {member}".strip()
        names.setdefault(values.to_numpy().tobytes(), []).append(name)
    ax = plain_axes(ax, (7, 3.2))
    for (line, (first, *rest)), style in zip(names.items(), line_styles(), strict=False):
        label = literal(f"{first} and {len(rest)} more" if rest else first)
        ax.plot(
            series.index,
            np.frombuffer(line),
            label=label,
            lw=1.2,
            marker="." if len(series) < 3 else "",
            **style,
        )
    locator = matplotlib.dates.AutoDateLocator(minticks=2, maxticks=6)
    ax.xaxis.set(
        major_locator=locator, major_formatter=matplotlib.dates.ConciseDateFormatter(locator)
    )
    title = literal(parameter.replace("_", " ").capitalize())
    ax.set_ylabel(with_units(title, units or ("km" if parameter == "range" else None)))
    if len(names) <= 12:  # more would be beyond telling apart
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    return ax
