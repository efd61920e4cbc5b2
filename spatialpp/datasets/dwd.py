"""Read the station list and the daily archives of the Deutscher Wetterdienst."""

from pathlib import Path

import pandas as pd

from spatialpp.io.formats.detect import only_frame
from spatialpp.io.request import Request


def station_list(path: Path) -> pd.DataFrame:
    """Return each station's name, state and position, indexed by its number."""
    return only_frame(path, Request()).astype({"station": int}).set_index("station")


def daily_minimum(path: Path) -> pd.Series:
    """Return an archive's minimum 2 m temperatures in degC, indexed by day."""
    return only_frame(path, Request(variable="TNK")).set_index("time")["observation"]
