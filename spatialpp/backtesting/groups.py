"""Named groups of stations, such as roads and regions."""

import os
import unicodedata
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from spatialpp.data.cells import Cells, cell_text
from spatialpp.data.columns import SPELLINGS, key
from spatialpp.data.delimited import read_table
from spatialpp.data.files import PathLike, check_readable
from spatialpp.errors import DataError, FileError, OptionError, listing, suggestion

Groups: TypeAlias = Mapping[str, Iterable[str]] | PathLike | None
_HEADINGS = {"group": ["group", "groupname", "region"], "station": SPELLINGS["station"].split()}


def resolve_groups(groups: Groups, data: xr.Dataset) -> dict[str, np.ndarray]:
    """Return the numbers of each group's stations in `data`."""
    if groups is None:
        return {}
    if isinstance(groups, str) and groups in data.variables:
        groups = _by_coordinate(data, groups)
    elif isinstance(groups, str | os.PathLike):
        groups = read_groups(_file_of(groups, data))
    elif not isinstance(groups, Mapping):
        raise OptionError(
            "groups must map names to lists of stations, or be the path of a CSV file, or the name "
            f"of a coordinate such as 'region'. It is a {type(groups).__name__}."
        )
    return {
        str(name): station_numbers(stations, data, f"The group {str(name)!r}")
        for name, stations in groups.items()
    }


def station_numbers(stations: Any, data: xr.Dataset, owner: str) -> np.ndarray:
    """Find stations in `data`, each once. `owner` says in messages whose they are."""
    is_many = isinstance(stations, Iterable) and not isinstance(stations, str | xr.DataArray)
    labels = [_plain(label) for label in np.ravel(list(stations) if is_many else stations)]
    if not labels:
        raise DataError(f"{owner} is empty. Give it stations, or remove it.")
    known = [_plain(label) for label in data.station.values]
    numbers = pd.Index(known).get_indexer(labels)
    if unknown := [label for label, number in zip(labels, numbers, strict=True) if number < 0]:
        padded = [label for label in known if label.lstrip("0") == unknown[0].lstrip("0")]
        hint = f" Did you mean {padded[0]!r}?" if padded else suggestion(unknown[0], known)
        raise DataError(
            f"{owner} has the station {listing(unknown)}, which is not in the data."
            f"{hint} Correct it, or remove it."
        )
    return np.unique(numbers)


def _plain(label: object) -> str:
    return unicodedata.normalize("NFC", cell_text(label))


def _by_coordinate(data: xr.Dataset, name: str) -> dict[str, np.ndarray]:
    if data[name].dims != ("station",):
        raise DataError(
            f"{name!r} does not have one value for each station, so it names no groups."
        )
    names = data[name].to_series().map(cell_text)
    names = names[names != ""]
    if names.empty:
        raise DataError(f"No station has a {name!r}. Fill it in, or list the groups in a file.")
    return {group: rows.index.to_numpy() for group, rows in names.groupby(names)}


def _file_of(path: PathLike, data: xr.Dataset) -> Path:
    try:
        return check_readable(path)
    except FileError:
        by_station = [
            name for name, variable in data.variables.items() if variable.dims == ("station",)
        ]
        raise FileError(
            f"The groups {str(path)!r} are neither a file nor a coordinate of the stations "
            f"({listing(by_station)}). Give a CSV file with the columns group and station."
        ) from None


def read_groups(path: Path, encoding: str | None = None) -> dict[str, list[str]]:
    """Read a table with the columns group and station."""
    wanted = f"{path.name} needs a first line that names its columns: group,station."
    table = read_table(
        path,
        lambda name: any(key(name) in h for h in _HEADINGS.values()),
        encoding,
        no_header=wanted,
    )
    columns = [
        next((name for word in words for name in table.cells if key(name) == word), None)
        for words in _HEADINGS.values()
    ]
    group, station = columns
    if group is None or station is None or not table.cells.columns.is_unique:
        raise DataError(f"{wanted} It has {listing(table.cells.columns)}.")
    cells = Cells(table)
    groups: dict[str, list[str]] = {}
    for name, label in zip(
        cells.labels(group, required=True), cells.labels(station, required=True), strict=True
    ):
        groups.setdefault(name, []).append(label)
    return groups
