"""The report's figures, each with a line on how to read it."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spatialpp import distances, plot, scores
from spatialpp.backtesting.ranking import by_quantity, columns_of
from spatialpp.backtesting.result import BacktestResult, QuantityTraits, definitions_of, traits_of
from spatialpp.contract import Forecast
from spatialpp.data.times import show_lead_time, show_time
from spatialpp.data.windows import at_time
from spatialpp.errors import DataError, SpatialppWarning
from spatialpp.plot.studies import by_lead_time
from spatialpp.plot.style import literal, with_units
from spatialpp.report.elements import Picture, panels, per_row, picture, titled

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
_MOST_STATIONS_MAPPED = 3000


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
            traits, is_vector = (
                traits_of(result, quantity),
                bool(result.quantities) and not quantity,
            )
            shown = None if is_vector else _selection_shown(result, quantity)
            lead = show_lead_time(shown["lead_time"]) if shown and "lead_time" in shown else None
            side = traits.harms_above if above is None else above
            by_heading = [
                _differences(result, rows, traits.units),
                _lead_times(result, quantity, traits.units),
                _histograms(result, whole, quantity, traits),
                [] if shown is None else _parameters(result, order, shown, traits),
                []
                if shown is None
                else _last_day(result, forecasts, today, shown, traits.units, side),
            ]
            name, leads = "all quantities" if is_vector else quantity, [None] * 3 + [lead] * 2
            for heading, pictures, at in zip(headings, by_heading, leads, strict=True):
                drawn[heading] += [replace(p, title=titled(p.title, name, at)) for p in pictures]
    return {heading: pictures for heading, pictures in drawn.items() if pictures}


def _selection_shown(result: BacktestResult, quantity: str | None) -> dict[str, Any] | None:
    """Choose the last of the lead times with the most cases in the last run, if it has any."""
    selection: dict[str, Any] = {"quantity": quantity} if quantity else {}
    rows = result.daily[result.daily["time"] == result.times[-1]]
    rows = rows[(rows["statistic"] == "station") & (rows["score"] == "crps")]
    rows = rows[rows["quantity"] == quantity] if quantity else rows
    if rows.empty:
        return None
    if result.lead_times:
        selection["lead_time"] = rows.sort_values(["cases", "lead_time"])["lead_time"].to_numpy()[
            -1
        ]
    return selection


def _rows_of(table: pd.DataFrame, quantity: str | None) -> pd.DataFrame:
    return table[table["quantity"] == quantity if quantity else table["quantity"].isna()]


def _lead_times(
    result: BacktestResult, quantity: str | None, units: str | None
) -> Iterator[Picture]:
    if not result.lead_times or result.partial_methods == result.methods:
        return
    rows = _rows_of(result.scores, quantity)
    definitions = definitions_of(result)
    names = ["energy"] if result.quantities and not quantity else ["crps", "coverage"]
    at_stations = set(rows["score"][rows["statistic"] == "station"])
    names += [  # those at thresholds and levels have this figure in their own part
        name
        for name, definition in definitions.items()
        if definition.is_requested and not definition.is_repeated and name in at_stations - {*names}
    ]
    figure, axes = panels(len(names), 2, 5.5, 3.4)
    for ax, score in zip(axes, names, strict=True):
        by_lead_time(rows, score, units=units if definitions[score].has_units else None, ax=ax)
    for ax in axes[1:]:
        ax.legend().remove()
    yield picture(figure, "Single stations", "Each lead time has its own parameters and window.")


def _differences(
    result: BacktestResult, ranking: pd.DataFrame, units: str | None
) -> Iterator[Picture]:
    if len(result.methods) < 2:
        return
    columns = columns_of(ranking, definitions_of(result))
    contested = [column for column in columns if column.rows["value"].count() > 1]
    if not contested:
        return
    figure, axes = panels(len(contested), 2, 5.5, 1.2 + 0.27 * len(result.methods))
    for ax, (title, definition, rows) in zip(axes, contested, strict=True):
        is_loss = definition.better == "lower"
        comparison = (
            rows.dropna(subset="value")
            .set_index("method")
            .sort_values(["value", "p_value"], ascending=[is_loss, True], na_position="first")
        )
        plot.score_differences(comparison, ax=ax)
        ax.set_title(literal(title), fontsize="medium")
        ax.set_xlabel(with_units("Score minus the best", units if definition.has_units else None))
        if not is_loss:  # so that worse is to the right in every panel
            ax.invert_xaxis()
    yield picture(
        figure,
        "Distance from the best method",
        "Further right is worse. Lines are 95% block-bootstrap intervals over days. A filled dot "
        "is significant by the Diebold-Mariano test. Near the limit, the two can disagree.",
    )


def _histograms(
    result: BacktestResult, order: list[str], quantity: str | None, traits: QuantityTraits
) -> Iterator[Picture]:
    present = set(_rows_of(result.scores, quantity)["statistic"])
    for statistic in (name for name in TITLES if name in present and order):
        if statistic in traits.unranked:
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
        if statistic != "joint" and traits.is_amount:
            caption += _TIES_CAPTION
        yield picture(figure, TITLES[statistic], _VECTOR_CAPTION if vector else caption)


def _parameters(
    result: BacktestResult, order: list[str], selection: dict[str, Any], traits: QuantityTraits
) -> Iterator[Picture]:
    table = result.parameters
    units = None if traits.is_amount else traits.units  # most methods fit a root of an amount
    for name, label in selection.items():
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


def _last_day(
    result: BacktestResult,
    forecasts: dict[str, Forecast],
    today: xr.Dataset,
    selection: dict[str, Any],
    units: str | None,
    above: bool,
) -> Iterator[Picture]:
    """Draw the forecasts, which come with the best first, at one lead time and for one quantity."""
    order, observation = list(forecasts), today.observation.sel(selection)
    forecasts = {method: forecast.sel(**selection) for method, forecast in forecasts.items()}
    observation = observation.where(forecasts[order[0]].mean().notnull()).dropna("station")
    thresholds = result.settings["thresholds"]
    if isinstance(thresholds, dict):
        thresholds = thresholds.get(selection["quantity"], ())
    threshold = (max if above else min)(thresholds, default=None)
    observed = {
        n: observation.station[observation.station.isin(s)] for n, s in result.groups.items()
    }
    if group := next((name for name, stations in observed.items() if len(stations) > 1), None):
        figure, (ax,) = panels(1, 1, 8, 4)
        fields = {
            m: forecasts[m].sel(station=observed[group]).sample(2000, seed=result.seed)
            for m in order
        }
        statistic, name = ("max", "maximum") if above else ("min", "minimum")
        plot.group_distribution(
            fields, statistic, observation=observation, threshold=threshold, above=above, ax=ax
        )
        side, shift = ("above", "right") if above else ("at or below", "left")
        yield picture(
            figure,
            f"The {name} over {group}",
            f"Each curve gives the chance that some station is {side} a value. Treating the "
            f"stations as independent moves it to the {shift}, and makes it too steep.",
        )
    try:
        distances.positions(observation)
    except DataError:
        return
    if 10 <= observation.size <= _MOST_STATIONS_MAPPED:
        stations = observation.station
        fields = {
            m: forecasts[m].sel(station=stations).sample(200, seed=result.seed) for m in order
        }
        yield from _maps(fields[order[0]], order[0], threshold, above)
        figure, axes = panels(len(order), per_row(len(order)), 2.75, 2.5)
        for ax, method in zip(axes, order, strict=True):
            plot.variogram_envelope(
                scores.variogram_envelope(observation, fields[method], confidence=0.9),
                units=units,
                ax=ax,
            )
            ax.set_title(literal(method), fontsize="medium")
            ax.legend().remove()
        yield picture(
            figure,
            "Roughness of the fields",
            "Dots are the observed field's variogram, and the band holds 90% of the forecast "
            "fields'. With dots below the band the fields are too rough, and above it too smooth.",
        )
        if not selection:  # several lead times or quantities share one model
            yield from _fitted_variogram(result, order, units)


def _maps(
    fields: xr.DataArray, method: str, threshold: float | None, above: bool
) -> Iterator[Picture]:
    figure, axes = panels(3, 3, 3.7, 3.8)
    departures = (fields - fields.mean("sample")).assign_attrs(fields.attrs)
    plot.fields(departures, label="Departure from the mean", centre=0, axes=axes)
    caption = "Each is one possible outcome. With spatial dependence, errors come in patches."
    yield picture(figure, f"Three fields of {method}", caption)
    if threshold is not None:
        figure, (ax,) = panels(1, 1, 6, 4.6)
        plot.exceedance(fields, threshold, above=above, ax=ax)
        caption = "Each station on its own. The chance at any one of several stations is higher."
        yield picture(figure, f"Probabilities of {method}", caption)


def _fitted_variogram(
    result: BacktestResult, order: list[str], units: str | None
) -> Iterator[Picture]:
    """Show the best method that fits one covariance model, if there is any."""
    methods = result.settings["methods"]
    if label := next((label for label in order if hasattr(methods[label], "variogram")), None):
        binned, model = methods[label].variogram(result.training_data(result.times[-1], label))
        figure, (ax,) = panels(1, 1, 8, 4)
        standardised = binned.attrs["standardised"]
        plot.variogram(binned, model, units=None if standardised else units, ax=ax)
        if standardised:
            ax.set_ylabel("Semivariance of standardised errors")
        yield picture(
            figure,
            f"The variogram of {label}",
            "How much the training errors of two stations differ, by their distance. The curve "
            "should follow the dots, most of all over the distances within your groups.",
        )
