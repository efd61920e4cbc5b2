"""Long records at one station each: Magdeburg, Innsbruck and Axams."""

import pandas as pd
import xarray as xr

from spatialpp.datasets.fetching import fetch
from spatialpp.datasets.r_tables import r_table
from spatialpp.io.names import Columns
from spatialpp.io.read import read


def magdeburg() -> xr.Dataset:
    """Return the 50 exchangeable members, with ECMWF's two other runs as covariates."""
    table = r_table(fetch("Magdeburg.rda"), "Magdeburg")
    table = table.rename(columns={"forc.HRES": "high_resolution", "forc.CTRL": "control"})
    return _read_exchangeable(table, "forc.", lead_time="24h", units="degC")


def innsbruck() -> xr.Dataset:
    """Return `RainIbk`, whose totals end 8 days after the forecast is issued."""
    table = r_table(fetch("RainIbk.rda"), "RainIbk")
    table = table.rename(columns={"rain": "observation"}).rename_axis("time").reset_index()
    table["station"] = "Innsbruck"
    return _read_exchangeable(table, "rainfc.", lead_time="192h", units="mm")


def axams() -> xr.Dataset:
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
