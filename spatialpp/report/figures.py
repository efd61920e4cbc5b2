"""The report's figures, each with a line on how to read it."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spatialpp import plot
from spatialpp.backtesting.ranking import by_quantity, column_titles, is_idle
from spatialpp.backtesting.result import BacktestResult
from spatialpp.backtesting.study import harms_above, is_amount
from spatialpp.data.times import show_lead_time, show_time
from spatialpp.data.windows import at_time
from spatialpp.errors import SpatialppWarning
from spatialpp.plot.studies import by_lead_time
from spatialpp.plot.style import literal, with_units
from spatialpp.report import one_day
from spatialpp.report.pictures import Picture, panels, per_row, picture, titled

TITLES = {
    "station": "Single stations",
    "station_min": "Each station's minimum over the lead times",
    "station_max": "Each station's maximum over the lead times",
    "station_mean": "Each station's mean over the lead times",
    "station_sum": "Each station's sum over the lead times",
    "min": "The minimum over a group",
    "max": "The maximum over a group",
    "mean": "The mean over a group",
    "sum": "The sum over a group",
    "joint": "Whole groups",
}
OVERVIEW = ("How large the differences are", "Lead times", "Calibration")
_SHAPES = "A U means too narrow, a hump too wide, and a slope biased."
_HISTOGRAM_CAPTIONS = {
    "station": f"Flat is calibrated. {_SHAPES} The band assumes independent cases, and "
    "neighbouring stations are not, so judge the shape rather than the band.",
    "joint": "Band-depth ranks, pooled over the groups. Flat is calibrated. Many low ranks mean "
    "that the observed field lies outside the forecast ones. A U means that the stations are too "
    "independent.",
}
_GROUP_CAPTION = (
    f"Pooled over the groups. {_SHAPES} Bars of a calibrated forecast end in the band 95% of the "
    "time, if days and groups are independent."
)
_TRAJECTORY_CAPTION = f"{_SHAPES} Lead times that are too independent make minima too low."
_VECTOR_CAPTION = (
    "Multivariate ranks of the quantities at each station. Flat is calibrated. A wrong correlation "
    "bends the histogram even if each quantity is calibrated."
)
_TIES_CAPTION = (
    " An observed 0 is ranked at random within the forecast's chance of 0, which flattens the bars."
)
_MOST_PARAMETER_PANELS = 16


def sections(
    result: BacktestResult, data: xr.Dataset, ranking: pd.DataFrame, above: bool | None
) -> dict[str, list[Picture]]:
    """Draw all figures that this backtest allows, under their headings."""
    order, last = list(ranking["method"].unique()), result.times.to_numpy()[-1]
    whole = [method for method in order if method not in result.partial_methods]
    headings = [*OVERVIEW, "Parameters"]
    headings.append(f"One {'run' if result.lead_times else 'day'}: {show_time(last)}")
    drawn: dict[str, list[Picture]] = {heading: [] for heading in headings}
    with warnings.catch_warnings():
        # The backtest has reported its fits' warnings, and names are spelt in full in the tables.
        warnings.simplefilter("ignore", SpatialppWarning)
        warnings.filterwarnings("ignore", "Glyph .* missing")
        forecasts, today = result.forecasts(last), at_time(data, last)
        forecasts = {method: forecasts[method] for method in whole}
        for quantity, rows in by_quantity(ranking):
            units = result._study.units(quantity)
            vector = bool(result.quantities) and quantity is None
            layer = None if vector else _layer_shown(result, quantity)
            lead = show_lead_time(layer["lead_time"]) if layer and "lead_time" in layer else None
            high = layer is not None and (
                harms_above(result._study, quantity) if above is None else above
            )
            pictures = [
                _differences(result, rows, quantity, None if vector else units),
                _lead_times(result, quantity, None if vector else units),
                _histograms(result, whole, quantity),
                [] if layer is None else _parameters(result, order, layer, units),
                [] if layer is None else one_day.draw(result, forecasts, today, layer, units, high),
            ]
            for heading, own, at in zip(headings, pictures, [None] * 3 + [lead] * 2, strict=True):
                name = "all quantities" if vector else quantity
                drawn[heading] += [replace(p, title=titled(p.title, name, at)) for p in own]
    return {heading: pictures for heading, pictures in drawn.items() if pictures}


def _layer_shown(result: BacktestResult, quantity: str | None) -> dict[str, Any] | None:
    """Choose the last of the lead times with the most cases in the last run, if it has any."""
    layer: dict[str, Any] = {"quantity": quantity} if quantity else {}
    rows = result.daily[result.daily["time"] == result.times[-1]]
    rows = rows[(rows["statistic"] == "station") & (rows["score"] == "crps")]
    rows = rows[rows["quantity"] == quantity] if quantity else rows
    if rows.empty:
        return None
    if result.lead_times:
        layer["lead_time"] = rows.sort_values(["cases", "lead_time"])["lead_time"].to_numpy()[-1]
    return layer


def _rows_of(table: pd.DataFrame, quantity: str | None) -> pd.DataFrame:
    return table[table["quantity"] == quantity if quantity else table["quantity"].isna()]


def _lead_times(
    result: BacktestResult, quantity: str | None, units: str | None
) -> Iterator[Picture]:
    if not result.lead_times or result.partial_methods == result.methods:
        return
    rows = _rows_of(result.scores, quantity)
    names = ["energy"] if result.quantities and not quantity else ["crps", "coverage"]
    figure, axes = panels(len(names), 2, 5.5, 3.4)
    for ax, score in zip(axes, names, strict=True):
        by_lead_time(rows, score, units=None if score == "coverage" else units, ax=ax)
    for ax in axes[1:]:
        ax.legend().remove()
    yield picture(figure, "Single stations", "Each lead time has its own parameters and window.")


def _differences(
    result: BacktestResult, ranking: pd.DataFrame, quantity: str | None, units: str | None
) -> Iterator[Picture]:
    if len(result.methods) < 2:
        return
    columns = ranking.groupby(np.array(column_titles(ranking)), sort=False)
    contested = [(title, rows) for title, rows in columns if rows["value"].count() > 1]
    if not contested:
        return
    figure, axes = panels(len(contested), 2, 5.5, 1.2 + 0.27 * len(result.methods))
    for ax, (title, rows) in zip(axes, contested, strict=True):
        comparison = (
            rows.dropna(subset="value")
            .set_index("method")
            .sort_values(["value", "p_value"], na_position="first")
        )
        own_units = None if rows["score"].iloc[0] == "brier" else units
        plot.score_differences(comparison, ax=ax)
        ax.set_title(title, fontsize="medium")
        ax.set_xlabel(with_units("Score minus the best", own_units))
    yield picture(
        figure,
        "Distance from the best method",
        "Further right is worse. Lines are 95% block-bootstrap intervals over days. A filled dot "
        "is significant by the Diebold-Mariano test. Near the limit, the two can disagree.",
    )


def _histograms(
    result: BacktestResult, order: list[str], quantity: str | None
) -> Iterator[Picture]:
    present = set(_rows_of(result.scores, quantity)["statistic"])
    for statistic in (name for name in TITLES if name in present and order):
        if is_idle(result, statistic, quantity):
            continue
        counts = result.histogram(statistic=statistic, quantity=quantity).loc[order]
        bars = np.clip(int(counts.iloc[0].sum()) // 5, 3, 21)  # few cases need wide bars
        figure, axes = panels(len(order), per_row(len(order)), 2.75, 2.3)
        for number, (ax, method) in enumerate(zip(axes, order, strict=True)):
            plot.rank_histogram(counts.loc[method], merge=int(-(-counts.shape[1] // bars)), ax=ax)
            ax.set_title(literal(method), fontsize="medium")
            ax.set(
                ylim=(0, max(ax.get_ylim()[1], 2)),
                ylabel="" if number % per_row(len(order)) else "Relative frequency",
            )
        usual = _TRAJECTORY_CAPTION if statistic.startswith("station_") else _GROUP_CAPTION
        caption = _HISTOGRAM_CAPTIONS.get(statistic, usual)
        vector = result.quantities and not quantity
        if not vector and statistic != "joint" and is_amount(result._study, quantity):
            caption += _TIES_CAPTION
        yield picture(figure, TITLES[statistic], _VECTOR_CAPTION if vector else caption)


def _parameters(
    result: BacktestResult, order: list[str], layer: dict[str, Any], units: str | None
) -> Iterator[Picture]:
    table = result.parameters
    if is_amount(result._study, layer.get("quantity")):  # most methods fit a root of it
        units = None
    for name, label in layer.items():
        table = table[table[name] == label]
    method = next((method for method in order if (table["method"] == method).any()), None)
    table = table[table["method"] == method]
    values = table.groupby(["parameter", "member"], observed=True, sort=False)["value"].nunique()
    names = values[values > 1].index.unique("parameter")[:_MOST_PARAMETER_PANELS]
    if names.empty:
        return
    figure, axes = panels(len(names), 2, 5.5, 2.4)
    for ax, name in zip(axes, names, strict=True):
        plot.parameters(
            table, name, units=units if name in ("intercept", "sd", "bias") else None, ax=ax
        )
        if len(ax.lines) == 1:
            ax.legend().remove()
    yield picture(
        figure,
        f"The fits of {method}",
        "Slow drifts are the seasons. Members that are alike trade weight from day to day, which "
        "is harmless. A lasting jump can mean a change in the model or in the observations.",
    )
