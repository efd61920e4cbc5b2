"""Maps of sampled fields."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from spatialpp import distances
from spatialpp.errors import DataError, check_count
from spatialpp.plot.text import literal, with_units


def fields(
    sample: xr.DataArray,
    count: int = 4,
    *,
    label: str = "Forecast",
    centre: float | None = None,
    limits: tuple[float, float] | None = None,
    axes: Sequence[Axes] | None = None,
) -> list[Axes]:
    """Map the first fields of a sample (sample, station), on one colour scale.

    Parameters
    ----------
    sample
        Fields of one valid time, with positions.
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
    if set(sample.dims) != {"sample", "station"}:
        raise DataError(
            f"The fields have the dimensions {sample.dims}, but a map needs (sample, station). "
            "Select one valid time."
        )
    shown = sample.transpose("sample", "station")[: count if axes is None else len(axes)]
    shown = shown.dropna("station", how="all")
    if not shown.size:
        raise DataError("The fields are NaN at every station. Choose a time that has forecasts.")
    on_globe = distances.positions(shown).spherical
    x, y = (shown.longitude, shown.latitude) if on_globe else (shown.x, shown.y)
    if axes is None:
        size = (1 + 2.8 * len(shown), 3.8)
        axes = list(
            plt.subplots(1, len(shown), figsize=size, layout="constrained", squeeze=False)[1][0]
        )
    low, high = limits or np.nanquantile(shown, [0.005, 0.995])
    if centre is not None and limits is None:
        reach = max(centre - low, high - centre)
        low, high = centre - reach, centre + reach
    colours: dict[str, Any] = {
        "cmap": "viridis" if centre is None else "RdBu_r",
        "norm": Normalize(low, high),
    }
    size_of_dots = float(np.clip(10_000 / x.size, 2, 80))
    for number, (ax, values) in enumerate(zip(axes, shown.values, strict=False)):
        dots = ax.scatter(x, y, size_of_dots, values, linewidths=0.2, edgecolors="0.4", **colours)
        ax.set_aspect(1 / np.cos(np.radians(float(y.mean()))) if on_globe else 1)
        ax.set_title(f"Field {number + 1}", fontsize="medium")
        ax.set_xlabel("Longitude (°E)" if on_globe else with_units("x", x.attrs.get("units", "km")))
        ax.tick_params(labelleft=number == 0)
    axes[0].set_ylabel("Latitude (°N)" if on_globe else with_units("y", y.attrs.get("units", "km")))
    title = with_units(literal(label), sample.attrs.get("units"))
    axes[0].figure.colorbar(dots, ax=list(axes), label=title, shrink=0.8, extend="both")
    return list(axes)
