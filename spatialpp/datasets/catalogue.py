"""The real data sets by name, with their credits."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from spatialpp.datasets import germany_2016, r_packages
from spatialpp.datasets.fetching import fetch
from spatialpp.errors import OptionError, check_choice, listing


@dataclass(frozen=True, kw_only=True)
class _Entry:
    build: Callable[[], xr.Dataset]
    title: str
    source: str
    terms: str
    comment: str
    groups: Mapping[str, Sequence[str]] = field(default_factory=dict)
    outlines: str | None = None


_UWME = "University of Washington, through the R package ensembleBMA"
_UWME_TERMS = "GPL-2 or later"
_POSITION_UNITS = {"latitude": "degrees_north", "longitude": "degrees_east", "altitude": "m"}
_ENTRIES = {
    "uwme_temperature": _Entry(
        build=r_packages.uwme_temperature,
        title="48 h ensemble forecasts of 2 m temperature in the US Pacific Northwest, 2004",
        source=_UWME,
        terms=_UWME_TERMS,
        comment="40 ids come with several positions. The most frequent keeps the id, and each "
        "other is a station named id@latitude,longitude. Gross errors have been left in.",
    ),
    "uwme_grid": _Entry(
        build=r_packages.uwme_grid,
        title="48 h ensemble forecast of 2 m temperature on a grid over the US Pacific Northwest",
        source=_UWME,
        terms=_UWME_TERMS,
        comment="The 89 x 92 points lie on row and column. There are no observations or "
        "altitudes. The date is that of the station forecasts which the grid reproduces.",
    ),
    "uwme_airports": _Entry(
        build=r_packages.uwme_airports,
        title="48 h ensemble forecasts of temperature, wind and rain at Seattle and Portland",
        source=_UWME,
        terms=_UWME_TERMS,
        comment="Wind speed is the maximum over 18 h, and precipitation the total over 24 h. "
        "The units of precipitation are inferred from its steps of 0.0254.",
    ),
    "uwme_precipitation": _Entry(
        build=r_packages.uwme_precipitation,
        title="48 h ensemble forecasts of precipitation in the US Pacific Northwest, 2002-2003",
        source=_UWME,
        terms=_UWME_TERMS,
        comment="The source has no station ids or longitudes. A label is a latitude and the row's "
        "order among those of that day and latitude, so it may not always be the same place.",
    ),
    "germany_2016": _Entry(
        build=germany_2016.minimum_temperature,
        title="Daily minimum temperature at German stations in 2016, with forecasts from ECMWF",
        source="Forecasts: Rasp and Lerch (2018), derived from ECMWF's ensemble in TIGGE. "
        "Observations and stations: Deutscher Wetterdienst.",
        terms="Forecasts: MIT. Observations and stations: credit Deutscher Wetterdienst.",
        comment="(1) There is a mean and a spread but no members, so BMA and ECC cannot be used. "
        "(2) These are not the raw ensemble's. They come from Rasp and Lerch's global EMOS of "
        "ECMWF's 50 members (48 h, valid at 00 UTC), whose one set of coefficients was fitted on "
        "2007-2015, so they are a fixed affine function of the raw mean and variance. "
        "(3) The observation is the minimum of the whole day, which ends 72 h after the forecast "
        "is issued: hence the lead time. The forecast for the next day is from a later run, and "
        "must not be used as a predictor.",
        groups=germany_2016.GROUPS,
        outlines="germany.geojson",
    ),
    "magdeburg": _Entry(
        build=r_packages.magdeburg,
        title="24 h ECMWF ensemble forecasts of 2 m temperature at Magdeburg, 2002-2014",
        source="Groß and Möller, R package ensAR",
        terms="GPL-2",
        comment="The high-resolution and control runs are covariates, not members. The source "
        "gives dates without an hour, so times are at 00:00, though the values look like midday's.",
    ),
    "innsbruck_rain": _Entry(
        build=r_packages.innsbruck_rain,
        title="Ensemble forecasts of 3-day precipitation at Innsbruck, 5 to 8 days ahead",
        source="R package crch",
        terms="GPL",
        comment="The totals of successive days overlap. The lead time is that of a total's end: "
        "with a shorter one, a backtest would train on rain that had not yet fallen.",
    ),
    "axams_rain": _Entry(
        build=r_packages.axams_rain,
        title="Daily precipitation at Axams in July, 1985-2012, with ensemble predictors",
        source="R package disttree. Observations: hydrographical service of Tyrol. "
        "Forecasts: NOAA's second-generation global ensemble reforecast.",
        terms="GPL",
        comment="There are no members: forecast_mean and forecast_sd are the source's tppow_mean "
        "and tppow_sprd. Amounts are already raised to the power 1/1.6, so transform them no "
        "further. Times are 06 UTC, when the gauge is read, on the day that the source gives.",
    ),
    "knmi_temperature": _Entry(
        build=r_packages.knmi_temperature,
        title="Hourly ensemble forecasts of 2 m temperature at four Dutch stations, 2019-2021",
        source="KNMI, through the R package deppr",
        terms="MIT",
        comment="Runs start at 00 UTC and reach 48 h. Some are missing, with gaps of up to 332 "
        "days. Select one lead time to fit, as in data.sel(lead_time='24h').",
    ),
}


def names() -> list[str]:
    """Return the names that `load` takes."""
    return list(_ENTRIES)


def load(name: str) -> xr.Dataset:
    """Load a real archive, in the layout that every method takes.

    Files are looked for in the folder that the environment variable ``SPATIALPP_DATA`` names,
    and then in the user's cache, which ``SPATIALPP_CACHE`` moves. Those in neither are downloaded
    to the cache. That is 197 MB for ``"germany_2016"``, and about 3 MB at most for the others.

    Parameters
    ----------
    name
        One of `names`.

    Returns
    -------
    xarray.Dataset
        With the attributes `title`, `source` and `terms`, and a `comment` on what to know
        before using it.

    Raises
    ------
    FileError
        If a file cannot be downloaded. The message gives its address, and where to put it.
    """
    entry = _entry(name)
    data = entry.build()
    for fact, units in _POSITION_UNITS.items():
        if fact in data.coords:
            data[fact].attrs["units"] = units
    data.attrs = {key: getattr(entry, key) for key in ("title", "source", "terms", "comment")}
    return data


def groups(name: str) -> dict[str, list[str]]:
    """Return the named groups of stations of a data set, as `spatialpp.backtest` takes them.

    Parameters
    ----------
    name
        One of `names`. ``"germany_2016"`` has ``"Saarland"``, and ``"A3"`` for the motorway
        from Cologne to Frankfurt.

    Returns
    -------
    dict
        Station labels by group. It is empty if the data set has no groups.
    """
    return {group: list(stations) for group, stations in _entry(name).groups.items()}


def outlines(name: str) -> list[np.ndarray]:
    """Return borders to draw behind a data set's stations. Their file is found as in `load`.

    Parameters
    ----------
    name
        ``"germany_2016"``, for the German states from Natural Earth.

    Returns
    -------
    list of numpy.ndarray
        Closed rings of shape (n, 2), as longitude and latitude in degrees.
    """
    if (file := _entry(name).outlines) is None:
        available = [other for other, entry in _ENTRIES.items() if entry.outlines]
        raise OptionError(f"There are no outlines for {name!r}, only for {listing(available)}.")
    rings = []
    for feature in json.loads(fetch(file).read_bytes())["features"]:
        shape = feature["geometry"]
        polygons = [shape["coordinates"]] if shape["type"] == "Polygon" else shape["coordinates"]
        rings += [np.array(ring, dtype=float) for polygon in polygons for ring in polygon]
    return rings


def _entry(name: str) -> _Entry:
    check_choice("data set", name, _ENTRIES)
    return _ENTRIES[name]
