"""What the readers are told, and what each of them hands back to be joined."""

import glob
import os
import re
from collections.abc import Container, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from spatialpp.data.spelling import as_labels
from spatialpp.errors import DataError, FileError
from spatialpp.io.files import PathLike, usable_path

Holds = Literal["anything", "observations", "stations"]

MISSING_NUMBERS = (-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999, -32767, -32768)
SMALLEST_FILL = 1e19  # NetCDF fills with 9.97e36, CMIP with 1e20, and others with 1e30
UNLABELLED = "station, numbered from 0"
"""What `Part.understood` says of stations that have no id, name or position."""
NO_ID = "1"
"""The label of a lone station that has none of its own."""
BY_STATION = {"forecast": "forecasts at a station", "observation": "observations at a station"}
"""What `Part.understood` says of a column whose heading is a station's id."""


class VariableError(DataError):
    """A source lacks the variable that was asked for, or has several and none was.

    `quantities` lists those of a source that already has the dimension `quantity`.
    """

    def __init__(self, message: str, quantities: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.quantities = tuple(quantities)


Lacking = dict[tuple[Holds, Hashable], VariableError]


@dataclass(frozen=True, kw_only=True)
class Request:
    """The options of `read`, checked. `holds` says which argument the source was given as.

    If `others` are read beside the variable, `lacking` collects the sources that do not have it.
    `by_station` has the user's headings of a table with a column for each station, under
    'forecast' or 'observation'. `observed_apart` says whether `observations=` was given.
    """

    holds: Holds = "anything"
    columns: Mapping[str, str | Sequence[str]] = field(default_factory=dict)
    by_station: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    observed_apart: bool = False
    lead_times: tuple[np.timedelta64, ...] = ()
    missing: tuple[str | float, ...] = ()
    date_format: str | None = None
    encoding: str | None = None
    table: str | None = None
    variable: str | None = None
    vertical_level: float | str | None = None
    repeated: Literal["average", "refuse"] = "average"
    lazy: bool = False
    others: tuple[str, ...] = ()
    lacking: Lacking = field(default_factory=dict)

    @contextmanager
    def passing_over(self, source: Hashable) -> Iterator[None]:
        """Note a source that lacks the variable and go on, if it may be there for another."""
        try:
            yield
        except VariableError as error:
            if not self.others:
                raise
            self.lacking[self.holds, source] = error


@dataclass(frozen=True, eq=False)
class Part:
    """Forecasts, observations, both, or a list of stations, under the layout's names.

    Attributes
    ----------
    data
        On (time, station), on (issue_time, lead_time, station), or on station alone. A grid's
        dimensions may stand in place of station.
    source
        What messages call it, such as the file's name.
    understood
        What each of the source's columns or variables was taken for, in a few words.
    """

    data: xr.Dataset
    source: str
    understood: dict[str, str]

    @property
    def ids(self) -> list[str]:
        """The labels of its stations, except those that were made up for want of any."""
        meanings = self.understood.values()
        if "station" not in self.data.coords or UNLABELLED in meanings:
            return []
        labels = np.ravel(as_labels(self.data.station.values)).tolist()
        named = "station" in meanings or any(map(is_by_station, meanings))
        return [label for label in labels if named or label != NO_ID]


def is_by_station(meaning: str) -> bool:
    """Whether an entry of `Part.understood` is that of one station's column."""
    return meaning.startswith(tuple(BY_STATION.values()))


_One: TypeAlias = PathLike | pd.DataFrame | xr.Dataset | xr.DataArray
Source: TypeAlias = _One | Sequence[_One]
Item: TypeAlias = Path | pd.DataFrame | xr.Dataset


def items_of(source: Source) -> list[Item]:
    """Expand lists and globs. A file that is named twice comes once."""
    several = not isinstance(source, str | os.PathLike | pd.DataFrame | xr.Dataset | xr.DataArray)
    if several and not (isinstance(source, list | tuple | set) or hasattr(source, "__next__")):
        raise DataError(
            f"Cannot read a {type(source).__name__}. Give a path, a glob, a DataFrame, "
            "a Dataset or a DataArray, or a list of them."
        )
    found: dict[object, Item] = {}
    for entry in source if several else [source]:  # type: ignore[union-attr]
        for item in _expanded(entry):
            found.setdefault(item.resolve() if isinstance(item, Path) else id(item), item)
    if not found:
        raise DataError("The list of sources is empty. Check how it was made.")
    return [item for item in found.values() if not _is_index(item, found)]


def _is_index(item: Item, others: Container[object]) -> bool:
    """Whether a glob has caught the index that cfgrib or wgrib2 left beside a GRIB file."""
    if not isinstance(item, Path) or item.suffix != ".idx":
        return False
    stems = item.stem, Path(item.stem).stem
    return any((item.parent / stem).resolve() in others for stem in stems)


def paths_of(source: Source) -> list[Path]:
    """Return every file and folder that reading `source` would open."""
    return [item for item in items_of(source) if isinstance(item, Path)]


def _expanded(entry: object) -> Sequence[Item]:
    if isinstance(entry, pd.DataFrame | xr.Dataset):
        return [entry]
    if isinstance(entry, xr.DataArray):
        named = entry.name is not None and entry.name not in entry.coords
        return [entry.to_dataset(name=str(entry.name) if named else "values")]
    if not isinstance(entry, str | os.PathLike):
        return items_of(entry)  # type: ignore[arg-type]
    if "://" in str(entry):
        raise FileError(f"{entry} is an address. Download it, and give the path of the file.")
    if not str(entry):
        raise FileError("The path is empty. Give the path of a file.")
    path = usable_path(entry)
    if path.exists():
        return [path]
    if not re.search(r"[*?[]", str(path)):
        raise FileError(f"{path} does not exist. Give the path of a file.")
    # A folder that exists is meant literally, even if it has brackets in its name.
    root = next((folder for folder in path.parents if folder.is_dir()), Path())
    names = glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)  # noqa: PTH207
    matches = [root / name for name in sorted(names, key=in_natural_order)]
    if not (matches := _without_containers(matches)):
        raise FileError(f"No file matches {path}. Check the folder and the pattern.")
    return matches


def is_zarr_folder(path: Path) -> bool:
    """Whether a folder holds a Zarr group."""
    return any((path / name).is_file() for name in (".zgroup", "zarr.json"))


def _without_containers(matches: list[Path]) -> list[Path]:
    """Drop the folders whose files were matched too, and the insides of Zarr stores."""
    stores = {path for path in matches if path.is_dir() and is_zarr_folder(path)}
    outside = [path for path in matches if stores.isdisjoint(path.parents)]
    containers = {folder for path in outside for folder in path.parents}
    return [
        path
        for path in outside
        if path not in containers and (not path.is_dir() or any(path.iterdir()))
    ]


def in_natural_order(name: str) -> str:
    """Return the key that sorts member2 before member10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)
