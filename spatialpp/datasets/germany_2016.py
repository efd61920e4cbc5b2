"""Join Rasp and Lerch's forecasts for 2016 to the minimum temperatures of DWD's stations."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from spatialpp.datasets import fetching
from spatialpp.datasets.r_packages import r_table
from spatialpp.io.files import write_netcdf
from spatialpp.io.formats.detect import only_typed_table
from spatialpp.io.read import read
from spatialpp.io.request import Request

GROUPS = {
    "Saarland": ("460", "3545", "3904", "4336", "5029", "5433", "6217"),
    "A3": ("2968", "2667", "603", "2362", "3340", "6344", "5300", "5541", "1420", "1424", "7341"),
}
_ASSEMBLED = "germany_2016.nc"
_FORECASTS = "emos_global_fixed_2007-15.Rdata"
_STATION_LIST = "dwd/TU_Stundenwerte_Beschreibung_Stationen.txt"
_ARCHIVE = re.compile(r"dwd/tageswerte_KL_(\d+)_")


def minimum_temperature() -> xr.Dataset:
    """Return the assembled file, after building it in the cache if it is nowhere to be found."""
    if (path := fetching.find(_ASSEMBLED)) is None:
        data = _assemble()
        write_netcdf(data, path := fetching.place_in_cache(_ASSEMBLED))
    return read(path, lead_time="72h", units="degC")


def station_facts(path: Path) -> pd.DataFrame:
    """Return each DWD station's name, state and position, indexed by its number."""
    return only_typed_table(path, Request()).astype({"station": int}).set_index("station")


def daily_minimum(path: Path) -> pd.Series:
    """Return the minimum 2 m temperatures in one of DWD's archives, in degC and indexed by day."""
    return only_typed_table(path, Request(variable="TNK")).set_index("time")["observation"]


def _assemble() -> xr.Dataset:
    archives = {
        int(m[1]): name for name in fetching.original_files() if (m := _ARCHIVE.match(name))
    }
    numbers = sorted(archives)
    forecasts, station_list, *paths = fetching.fetch_all(
        [_FORECASTS, _STATION_LIST, *(archives[number] for number in numbers)],
        shortcut=f"Or copy {_ASSEMBLED} from a computer that has it to {fetching.cache_folder()}.",
    )
    days = pd.date_range("2016-01-01", "2016-12-31", unit="ns")
    table = r_table(forecasts, "emos_global_fixed_alldata")
    table = table.astype({"station_id": int})
    wide = table.pivot(index="date", columns="station_id").reindex(days)
    values = {
        "forecast_mean": wide["mean"][numbers],
        "forecast_sd": wide["std"][numbers],
        "observation": np.column_stack([daily_minimum(path).reindex(days) for path in paths]),
    }
    facts = station_facts(station_list).loc[numbers]
    data = xr.Dataset(
        {name: (("time", "station"), np.asarray(v, np.float32)) for name, v in values.items()},
        {"time": days, "station": [str(number) for number in numbers]}
        | {name: ("station", facts[name].tolist()) for name in facts},
    )
    data["observation"].attrs["long_name"] = "daily minimum 2 m temperature"
    return read(data, lead_time="72h", units="degC")
