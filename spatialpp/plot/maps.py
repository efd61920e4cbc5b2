"""Maps of sampled fields, and of the probabilities that they give."""

import warnings
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import Collection

from spatialpp import distances
from spatialpp.data.layout import check_one_quantity
from spatialpp.errors import DataError, check_count, check_flag
from spatialpp.plot.style import literal, with_units


def fields(
    fields: xr.DataArray,
    count: int = 4,
    *,
    label: str = "Forecast",
    centre: float | None = None,
    limits: tuple[float, float] | None = None,
    axes: Sequence[Axes] | None = None,
) -> list[Axes]:
    """Map the first fields of a sample, at stations or on a grid, on one colour scale.

    Parameters
    ----------
    fields
        Fields of one valid time and one quantity, with positions.
    count
        How many to show, unless `axes` are given.
    label
        What the colours stand for.
    centre
        A value, such as freezing, from which the colours diverge.
    limits
        The ends of the colour scale. By default it spans 99% of the values shown.
    axes
        Where to draw, one for each field.
    """
    check_count("count", count)
    shown = _with_forecasts(fields)[: count if axes is None else len(axes)]
    if axes is None:
        size = (1 + 2.8 * len(shown), 3.8)
        axes = np.ravel(plt.subplots(1, len(shown), figsize=size, layout="constrained")[1]).tolist()
    low, high = limits or np.nanquantile(shown, [0.005, 0.995])
    if centre is not None and limits is None:
        reach = max(centre - low, high - centre)
        low, high = centre - reach, centre + reach
    for number, (ax, field) in enumerate(zip(axes, shown, strict=False)):
        dots = _map(ax, field, "viridis" if centre is None else "RdBu_r", low, high)
        ax.set_title(f"Field {number + 1}", fontsize="medium")
        if number:
            ax.set_ylabel("")
            ax.tick_params(labelleft=False)
    title = with_units(literal(label), _units(fields))
    axes[0].figure.colorbar(dots, ax=list(axes), label=title, shrink=0.8, extend="both")
    return list(axes)


def exceedance(
    fields: xr.DataArray, threshold: float, *, above: bool = True, ax: Axes | None = None
) -> Axes:
    """Map the share of fields above a threshold, or with ``above=False`` at or below it.

    The fields are those of one valid time and one quantity, with positions.
    """
    check_flag("above", above)
    fields = _with_forecasts(fields)
    share = (fields > threshold if above else fields <= threshold).mean("sample")
    share = share.where(fields.notnull().any("sample"))
    ax = ax or plt.subplots(figsize=(5.5, 4.6), layout="constrained")[1]
    event = f"Probability of {'more than' if above else 'at most'} {threshold:g}"
    ax.figure.colorbar(
        _map(ax, share, "cividis_r", 0, 1),
        ax=ax,
        label=with_units(event, _units(fields)),
        shrink=0.8,
    )
    return ax


def _units(fields: xr.DataArray) -> str | None:
    """Return the units, which fields of a selected quantity have as a coordinate."""
    of_quantity = np.ravel(fields.coords.get("quantity_units", ""))[0]
    return fields.attrs.get("units") or str(of_quantity) or None


def _with_forecasts(fields: xr.DataArray) -> xr.DataArray:
    if "quantity" in fields.dims:
        check_one_quantity(fields.coords.to_dataset())
    space = set(fields.dims) - {"sample"}
    placed = {dim for name in distances.AXES if name in fields.coords for dim in fields[name].dims}
    on_grid = "station" not in space and 0 < len(space) <= 2 and space <= placed
    if "sample" not in fields.dims or not (on_grid or space == {"station"}):
        raise DataError(
            f"The fields have the dimensions {fields.dims}, but a map needs (sample, station) "
            "or a grid. Select one valid time."
        )
    fields = fields.transpose("sample", ...)
    fields = fields.dropna(space.pop(), how="all") if len(space) == 1 else fields
    if not fields.count():
        raise DataError("The fields are NaN at every station. Choose a time that has forecasts.")
    return fields


def _map(ax: Axes, values: xr.DataArray, colours: str, low: float, high: float) -> Collection:
    axes = {n: values[n].variable.to_base_variable() for n in distances.AXES if n in values.coords}
    axes = {name: axis.set_dims(values.sizes) for name, axis in axes.items()}
    if distances.positions(axes).spherical:
        x, y = axes["longitude"], axes["latitude"]
        # Of the two ways to count longitude, take the one that does not cut the region in two.
        x = min(
            x, x % 360, (x + 180) % 360 - 180, key=lambda east: round(float(np.ptp(east.values)), 6)
        )
        ax.set(
            xlabel="Longitude (°E)",
            ylabel="Latitude (°N)",
            aspect=1 / np.cos(np.radians(float(y.mean()))),
        )
    else:
        x, y = axes["x"], axes["y"]
        labels = [with_units(name, values[name].attrs.get("units", "km")) for name in "xy"]
        ax.set(xlabel=labels[0], ylabel=labels[1], aspect=1)
    extents = np.ptp(x.values), np.ptp(y.values)
    if max(extents) > 3 * min(extents):  # a road is long and thin, and must not squash the axes
        ax.set_adjustable("datalim")
    ax.locator_params(nbins=4, steps=[1, 2, 5, 10])
    if values.ndim == 2:
        return _mesh(ax, x.values, y.values, values.values, cmap=colours, vmin=low, vmax=high)
    size = float(np.clip(10_000 / x.size, 2, 80))
    edge = 0.2 if size > 2 else 0
    return ax.scatter(x, y, size, values, cmap=colours, vmin=low, vmax=high, lw=edge, ec="0.4")


def _mesh(ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, **colours: Any) -> Collection:
    for axis in (0, 1):
        if not np.ptp(x, axis=1 - axis).any():  # a regular grid may start on either side of a seam
            order = np.argsort(x.take(0, axis=1 - axis))
            x, y, values = (array.take(order, axis=axis) for array in (x, y, values))
    with warnings.catch_warnings():  # a projected grid's cells are sound, though its rows curve
        warnings.filterwarnings("ignore", "The input coordinates to pcolormesh")
        return ax.pcolormesh(x, y, values, shading="nearest", rasterized=True, **colours)
