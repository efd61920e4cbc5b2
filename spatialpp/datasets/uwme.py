"""The University of Washington mesoscale ensemble, as R's ensembleBMA ships it."""

import warnings

import numpy as np
import xarray as xr

from spatialpp.datasets.fetching import fetch
from spatialpp.datasets.r_tables import r_table
from spatialpp.errors import SpatialppWarning
from spatialpp.io.read import read

_MEMBERS = ["CMCG", "ETA", "GASP", "GFS", "JMA", "NGPS", "TCWB", "UKMO"]
_GRID_COLUMNS = 92
# The source gives no unit for rain. Its values are multiples of 0.0254, or 0.01 inch in cm.
_QUANTITIES = {
    "temperature": ("T2", "K"),
    "wind_speed": ("MAXWSP10", "m s-1"),
    "precipitation": ("PCP24", "cm"),
}


def temperature() -> xr.Dataset:
    """Return `srft`, in which an id that moves is a station at each of its positions."""
    table = r_table(fetch("srft.rda"), "srft")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* more than one position", SpatialppWarning)
        return read(table, lead_time="48h", units="K", columns={"member": _MEMBERS})


def grid() -> xr.Dataset:
    """Return `srftGrid` on its dimensions `row` and `column`."""
    table = r_table(fetch("srftGrid.rda"), "srftGrid")
    points = np.arange(len(table))
    # The file has no date, and its help page says 2004-01-29. But interpolating it gives the
    # forecasts that `srft` lists under this one.
    table = table.assign(time="2004-01-27", station=[f"{point:04d}" for point in points])
    data = read(table, lead_time="48h", units="K", columns={"member": _MEMBERS})
    row, column = np.divmod(points, _GRID_COLUMNS)
    data = data.assign_coords(row=("station", row), column=("station", column))
    return data.set_index(station=["row", "column"]).unstack().transpose(..., "member")


def airports() -> xr.Dataset:
    """Return `ensBMAtest`, with a `quantity` dimension."""
    table = r_table(fetch("ensBMAtest.rda"), "ensBMAtest")
    facts = ["vdate", "station", "latitude", "longitude", "elevation"]
    parts = []
    for prefix, _ in _QUANTITIES.values():
        names = {f"{prefix}.{name.lower()}": name for name in [*_MEMBERS, "obs"]}
        part = table[[*facts, *names]].rename(columns=names)
        parts.append(read(part, lead_time="48h", columns={"time": "vdate", "member": _MEMBERS}))
    data = xr.concat(parts, "quantity", data_vars="all", coords="minimal", compat="equals")
    units = [unit for _, unit in _QUANTITIES.values()]
    data = data.assign_coords(quantity=list(_QUANTITIES), quantity_units=("quantity", units))
    return data.transpose("time", "station", ..., "quantity")


def precipitation() -> xr.Dataset:
    """Return `prcpDJdata`, whose stations are known only by their latitude."""
    table = r_table(fetch("prcpDJdata.rda"), "prcpDJdata")
    members = list(table.columns.drop(["observations", "dates", "latitude", "lead_time"]))
    # Stations can share a latitude, and their rows must not be averaged.
    order = table.groupby(["dates", "latitude"]).cumcount() + 1
    table["station"] = table["latitude"].map("{:.3f}".format) + "-" + order.astype(str)
    columns = {"time": "dates", "observation": "observations", "member": members}
    return read(table, lead_time="48h", units="0.01 inch", columns=columns)
