"""The report's figures, each with a line on how to read it."""

import base64
import io
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from spatialpp import distances, plot, scores
from spatialpp.backtesting.result import HEADLINES, BacktestResult
from spatialpp.data import layout
from spatialpp.data.times import show_time
from spatialpp.errors import DataError, SpatialppWarning
from spatialpp.plot.style import literal

TITLES = {
    "station": "Single stations",
    "min": "The minimum over a group",
    "max": "The maximum over a group",
    "mean": "The mean over a group",
    "sum": "The sum over a group",
    "joint": "Whole groups",
}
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
_MOST_STATIONS_MAPPED = 3000
_MOST_PARAMETER_PANELS = 16


@dataclass(frozen=True)
class Picture:
    """A figure as base64 PNG."""

    title: str
    caption: str
    png: str


def sections(
    result: BacktestResult, data: xr.Dataset, ranking: pd.DataFrame
) -> dict[str, list[Picture]]:
    """Draw all figures that this backtest allows, under their headings."""
    order, units = list(ranking["method"].unique()), layout.units_of(data)
    with warnings.catch_warnings():
        # The backtest has reported its fits' warnings, and names are spelt in full in the tables.
        warnings.simplefilter("ignore", SpatialppWarning)
        warnings.filterwarnings("ignore", "Glyph .* missing")
        last = show_time(result.times.to_numpy()[-1])
        drawn = {
            "How large the differences are": list(_differences(result, ranking, units)),
            "Calibration": list(_histograms(result, order)),
            "Parameters": list(_parameters(result, order, units)),
            f"One day: {last}": list(_one_day(result, data, order, units)),
        }
    return {heading: pictures for heading, pictures in drawn.items() if pictures}


def _panels(count: int, across: int, width: float, height: float) -> tuple[Figure, list[Axes]]:
    across = min(count, across)
    down = -(-count // across)
    figure = Figure((width * across, height * down), layout=ConstrainedLayoutEngine(h_pad=0.1))
    return figure, [figure.add_subplot(down, across, number + 1) for number in range(count)]


def _picture(figure: Figure, title: str, caption: str) -> Picture:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100, metadata={"Software": None})
    return Picture(title, caption, base64.b64encode(buffer.getvalue()).decode())


def _across(count: int) -> int:
    """Spread panels evenly over rows of at most four."""
    return -(-count // -(-count // 4))


def _differences(
    result: BacktestResult, ranking: pd.DataFrame, units: str | None
) -> Iterator[Picture]:
    if len(result.methods) < 2:
        return
    keys = dict.fromkeys(zip(ranking["statistic"], ranking["score"], strict=True))
    figure, axes = _panels(len(keys), 2, 5.5, 1.2 + 0.27 * len(result.methods))
    for ax, (statistic, score) in zip(axes, keys, strict=True):
        plot.score_differences(result.compare(score, statistic=statistic), units=units, ax=ax)
        ax.set_title(HEADLINES[statistic, score], fontsize="medium")
    yield _picture(
        figure,
        "Distance from the best method",
        "Further right is worse. Lines are 95% block-bootstrap intervals over days. A filled dot "
        "is significant by the Diebold-Mariano test. Near the limit, the two can disagree.",
    )


def _histograms(result: BacktestResult, order: list[str]) -> Iterator[Picture]:
    for statistic in (name for name in TITLES if (result.scores["statistic"] == name).any()):
        counts = result.histogram(statistic=statistic)
        bars = np.clip(int(counts.iloc[0].sum()) // 5, 3, 21)  # few cases need wide bars
        figure, axes = _panels(len(order), _across(len(order)), 2.75, 2.3)
        for number, (ax, method) in enumerate(zip(axes, order, strict=True)):
            plot.rank_histogram(counts.loc[method], merge=int(-(-counts.shape[1] // bars)), ax=ax)
            ax.set_title(literal(method), fontsize="medium")
            ax.set(
                ylim=(0, max(ax.get_ylim()[1], 2)),
                ylabel="" if number % _across(len(order)) else "Relative frequency",
            )
        yield _picture(
            figure, TITLES[statistic], _HISTOGRAM_CAPTIONS.get(statistic, _GROUP_CAPTION)
        )


def _parameters(result: BacktestResult, order: list[str], units: str | None) -> Iterator[Picture]:
    table = result.parameters
    method = next((method for method in order if (table["method"] == method).any()), None)
    table = table[table["method"] == method]
    values = table.groupby(["parameter", "member"], observed=True, sort=False)["value"].nunique()
    names = values[values > 1].index.unique("parameter")[:_MOST_PARAMETER_PANELS]
    if names.empty:
        return
    figure, axes = _panels(len(names), 2, 5.5, 2.4)
    for ax, name in zip(axes, names, strict=True):
        plot.parameters(
            table, name, units=units if name in ("intercept", "sd", "mean_error") else None, ax=ax
        )
        if len(ax.lines) == 1:
            ax.legend().remove()
    yield _picture(
        figure,
        f"The fits of {method}",
        "Slow drifts are the seasons. Members that are alike trade weight from day to day, which "
        "is harmless. A lasting jump can mean a change in the model or in the observations.",
    )


def _one_day(
    result: BacktestResult, data: xr.Dataset, order: list[str], units: str | None
) -> Iterator[Picture]:
    time, settings = result.times.to_numpy()[-1], result.settings
    forecasts, observation = result.forecasts(time), data.observation.sel(time=time)
    observation = observation.where(forecasts[order[0]].mean().notnull()).dropna("station")
    threshold = next(iter(settings["thresholds"]), None)
    observed = {
        n: observation.station[observation.station.isin(s)] for n, s in result.groups.items()
    }
    if group := next((name for name, stations in observed.items() if len(stations) > 1), None):
        figure, (ax,) = _panels(1, 1, 8, 4)
        fields = {
            m: forecasts[m].sel(station=observed[group]).sample(2000, seed=result.seed)
            for m in order
        }
        plot.group_distribution(fields, observation=observation, threshold=threshold, ax=ax)
        yield _picture(
            figure,
            f"The minimum over {group}",
            "Each curve gives the chance that some station is at or below a value. Treating the "
            "stations as independent moves it to the left, and makes it too steep.",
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
        yield from _maps(fields[order[0]], order[0], threshold)
        figure, axes = _panels(len(order), _across(len(order)), 2.75, 2.5)
        for ax, method in zip(axes, order, strict=True):
            plot.variogram_envelope(
                scores.variogram_envelope(observation, fields[method], level=0.9),
                units=units,
                ax=ax,
            )
            ax.set_title(literal(method), fontsize="medium")
            ax.legend().remove()
        yield _picture(
            figure,
            "Roughness of the fields",
            "Dots are the observed field's variogram, and the band holds 90% of the forecast "
            "fields'. With dots below the band the fields are too rough, and above it too smooth.",
        )
        yield from _fitted_variogram(result, order, units)


def _maps(fields: xr.DataArray, method: str, threshold: float | None) -> Iterator[Picture]:
    figure, axes = _panels(3, 3, 3.7, 3.8)
    departures = (fields - fields.mean("sample")).assign_attrs(fields.attrs)
    plot.fields(departures, label="Departure from the mean", centre=0, axes=axes)
    caption = "Each is one possible outcome. With spatial dependence, errors come in patches."
    yield _picture(figure, f"Three fields of {method}", caption)
    if threshold is not None:
        figure, (ax,) = _panels(1, 1, 6, 4.6)
        plot.exceedance(fields, threshold, below=True, ax=ax)
        caption = "Each station on its own. The chance at any one of several stations is higher."
        yield _picture(figure, f"Probabilities of {method}", caption)


def _fitted_variogram(
    result: BacktestResult, order: list[str], units: str | None
) -> Iterator[Picture]:
    """Show the best method that fits one covariance model, if there is any."""
    methods = result.settings["methods"]
    if label := next((label for label in order if hasattr(methods[label], "variogram")), None):
        binned, model = methods[label].variogram(result.training_data(result.times[-1], label))
        figure, (ax,) = _panels(1, 1, 8, 4)
        standardised = hasattr(methods[label], "margin")
        plot.variogram(binned, model, units=None if standardised else units, ax=ax)
        if standardised:
            ax.set_ylabel("Semivariance of standardised errors")
        yield _picture(
            figure,
            f"The variogram of {label}",
            "How much the training errors of two stations differ, by their distance. The curve "
            "should follow the dots, most of all over the distances within your groups.",
        )
