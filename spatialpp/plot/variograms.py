"""The empirical variogram with its fit."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from spatialpp.plot.text import with_units
from spatialpp.variogram import CovarianceModel, from_gstools

_BLUE, _VERMILION = "#0072B2", "#D55E00"  # told apart with every common colour blindness


def variogram(
    empirical: xr.Dataset, model: Any = None, *, units: str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot semivariance against distance, and the curve and the sill of a covariance model.

    `units` are those of the errors.
    """
    ax = ax or plt.subplots(figsize=(7, 4.2), layout="constrained")[1]
    ax.plot(empirical.distance, empirical.semivariance, "o", ms=4, color=_BLUE, label="Empirical")
    farthest = float(empirical.high.max())
    if model is not None:
        model = model if isinstance(model, CovarianceModel) else from_gstools(model)
        distance = np.linspace(0, farthest, 400)
        ax.plot(distance, model.variogram(distance), color=_VERMILION, label=model.summary())
        ax.axhline(model.sill, color=_VERMILION, linestyle=":", linewidth=1, label="Sill")
        ax.legend(loc="lower right", frameon=False)
    ax.set(xlabel="Distance (km)", ylabel=with_units("Semivariance", units, "²"))
    ax.set(xlim=(0, 1.02 * farthest), ylim=(0, 1.05 * ax.get_ylim()[1]))
    ax.spines[["top", "right"]].set_visible(False)
    return ax
