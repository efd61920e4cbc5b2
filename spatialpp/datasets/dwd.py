"""Read the station list and the daily archives of the Deutscher Wetterdienst."""

import zipfile
from pathlib import Path

import pandas as pd

_MISSING = -999


def station_list(path: Path) -> pd.DataFrame:
    """Return each station's name, state and position, indexed by its number."""
    rows = {}
    for line in path.read_text("latin-1").splitlines():
        words = line.split()
        if words and words[0].isdigit():
            # A station's name may have spaces, but a state's has none.
            number, _, _, altitude, latitude, longitude, *name, region = words
            place = (float(latitude), float(longitude), float(altitude))
            rows[int(number)] = (" ".join(name), region, *place)
    columns = ["station_name", "region", "latitude", "longitude", "altitude"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)


def daily_minimum(path: Path) -> pd.Series:
    """Return an archive's minimum 2 m temperatures in degC, indexed by day."""
    with zipfile.ZipFile(path) as archive:
        product = next(name for name in archive.namelist() if name.startswith("produkt"))
        with archive.open(product) as file:
            table = pd.read_csv(
                file,
                sep=";",
                skipinitialspace=True,
                usecols=["MESS_DATUM", "TNK"],
                encoding="latin-1",
            )
    minimum = table["TNK"].mask(table["TNK"] == _MISSING)
    return minimum.set_axis(pd.to_datetime(table["MESS_DATUM"].astype(str), format="%Y%m%d"))
