"""Build the real data sets that R packages ship: ensembleBMA, deppr, ensAR, crch and disttree."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from spatialpp.datasets.fetching import fetch
from spatialpp.errors import SpatialppWarning
from spatialpp.io.formats.base import ROW_NAMES
from spatialpp.io.formats.detect import only_typed_table
from spatialpp.io.names import Columns
from spatialpp.io.read import read
from spatialpp.io.request import Request

# UWME is the University of Washington mesoscale ensemble, which ensembleBMA ships.
_UWME_MEMBERS = ["CMCG", "ETA", "GASP", "GFS", "JMA", "NGPS", "TCWB", "UKMO"]
_UWME_GRID_COLUMNS = 92
# The source gives no unit for rain. Its values are multiples of 0.0254, or 0.01 inch in cm.
_AIRPORT_QUANTITIES = {
    "temperature": ("T2", "K"),
    "wind_speed": ("MAXWSP10", "m s-1"),
    "precipitation": ("PCP24", "cm"),
}

_KNMI_MEMBERS = [f"EM{number:03d}" for number in range(11)]


def uwme_temperature() -> xr.Dataset:
    """Return `srft`, in which an id that moves is a station at each of its positions."""
    table = r_table(fetch("srft.rda"), "srft")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* more than one position", SpatialppWarning)
        return read(table, lead_time="48h", units="K", columns={"member": _UWME_MEMBERS})


def uwme_grid() -> xr.Dataset:
    """Return `srftGrid` on its dimensions `row` and `column`."""
    table = r_table(fetch("srftGrid.rda"), "srftGrid")
    points = np.arange(len(table))
    # The file has no date, and its help page says 2004-01-29. But interpolating it gives the
    # forecasts that `srft` lists under this one.
    table = table.assign(time="2004-01-27", station=[f"{point:04d}" for point in points])
    data = read(table, lead_time="48h", units="K", columns={"member": _UWME_MEMBERS})
    row, column = np.divmod(points, _UWME_GRID_COLUMNS)
    data = data.assign_coords(row=("station", row), column=("station", column))
    return data.set_index(station=["row", "column"]).unstack().transpose(..., "member")


def uwme_airports() -> xr.Dataset:
    """Return `ensBMAtest`, with a `quantity` dimension."""
    table = r_table(fetch("ensBMAtest.rda"), "ensBMAtest")
    facts = ["vdate", "station", "latitude", "longitude", "elevation"]
    parts = []
    for prefix, _ in _AIRPORT_QUANTITIES.values():
        names = {f"{prefix}.{name.lower()}": name for name in [*_UWME_MEMBERS, "obs"]}
        part = table[[*facts, *names]].rename(columns=names)
        parts.append(
            read(part, lead_time="48h", columns={"time": "vdate", "member": _UWME_MEMBERS})
        )
    data = xr.concat(parts, "quantity", data_vars="all", coords="minimal", compat="equals")
    units = [unit for _, unit in _AIRPORT_QUANTITIES.values()]
    data = data.assign_coords(
        quantity=list(_AIRPORT_QUANTITIES), quantity_units=("quantity", units)
    )
    return data.transpose("time", "station", ..., "quantity")


def uwme_precipitation() -> xr.Dataset:
    """Return `prcpDJdata`, whose stations are known only by their latitude."""
    table = r_table(fetch("prcpDJdata.rda"), "prcpDJdata")
    members = list(table.columns.drop(["observations", "dates", "latitude", "lead_time"]))
    # Stations can share a latitude, and their rows must not be averaged.
    order = table.groupby(["dates", "latitude"]).cumcount() + 1
    table["station"] = table["latitude"].map("{:.3f}".format) + "-" + order.astype(str)
    columns = {"time": "dates", "observation": "observations", "member": members}
    return read(table, lead_time="48h", units="0.01 inch", columns=columns)


def knmi_temperature() -> xr.Dataset:
    """Return `kepsobs_data` on (issue_time, lead_time, station), with the valid `time` in 2-D."""
    table = r_table(fetch("kepsobs_data.rda"), "kepsobs_data")
    table = table.assign(
        issue_time=table["init_time"],
        lead_time=pd.to_timedelta(table["leadtime"].astype(int), "h").astype("timedelta64[ns]"),
        station=table["name"].astype(object),
    )
    dimensions = ["issue_time", "lead_time", "station"]
    cube = table.set_index(dimensions)[["T", *_KNMI_MEMBERS]].sort_index().to_xarray()
    forecast = cube[_KNMI_MEMBERS].to_dataarray("member").transpose(..., "member")
    places = table.groupby("station")[["lat", "lon"]].first().loc[cube.station.values]
    data = xr.Dataset({"forecast": forecast, "observation": cube["T"]})
    for variable in data.data_vars.values():
        variable.attrs["units"] = "degC"
    return data.assign_coords(
        time=data.issue_time + data.lead_time,
        station=data.station.values.astype(str),
        member=np.array(_KNMI_MEMBERS),
        latitude=("station", places["lat"].to_numpy()),
        longitude=("station", places["lon"].to_numpy()),
    )


def magdeburg() -> xr.Dataset:
    """Return the 50 exchangeable members, with ECMWF's two other runs as covariates."""
    table = r_table(fetch("Magdeburg.rda"), "Magdeburg")
    table = table.rename(columns={"forc.HRES": "high_resolution", "forc.CTRL": "control"})
    return _read_exchangeable(table, "forc.", lead_time="24h", units="degC")


def innsbruck_rain() -> xr.Dataset:
    """Return `RainIbk`, whose totals end 8 days after the forecast is issued."""
    table = r_table(fetch("RainIbk.rda"), "RainIbk")
    table = table.rename(columns={"rain": "observation"}).rename_axis("time").reset_index()
    table["station"] = "Innsbruck"
    return _read_exchangeable(table, "rainfc.", lead_time="192h", units="mm")


def axams_rain() -> xr.Dataset:
    """Return `RainAxams`. The position and the hours are those of its help page."""
    table = r_table(fetch("RainAxams.rda"), "RainAxams")
    new_year = pd.to_datetime(table.pop("year").astype(int).astype(str), format="%Y")
    days = pd.to_timedelta(table.pop("day").astype(int) - 1, unit="D")
    table = table.assign(
        time=new_year + days + pd.Timedelta(hours=6), latitude=47.23, longitude=11.28, altitude=890
    )
    columns = {"observation": "robs", "forecast_mean": "tppow_mean", "forecast_sd": "tppow_sprd"}
    return read(table, lead_time="30h", units="mm^(1/1.6)", columns=columns)


def _read_exchangeable(
    table: pd.DataFrame, prefix: str, *, lead_time: str, units: str
) -> xr.Dataset:
    """Read a table whose members are the columns `prefix` + number, and form one group."""
    labels = {name: name.removeprefix(prefix) for name in table if name.startswith(prefix)}
    columns: Columns = {"member": list(labels.values())}
    return read(
        table.rename(columns=labels),
        lead_time=lead_time,
        units=units,
        columns=columns,
        member_groups=dict.fromkeys(labels.values(), "ensemble"),
    )


def r_table(path: Path, name: str) -> pd.DataFrame:
    """Return the data frame `name`, with its row names as the index."""
    table = only_typed_table(path, Request(table=name))
    return table.set_index(ROW_NAMES).rename_axis(None) if ROW_NAMES in table else table
