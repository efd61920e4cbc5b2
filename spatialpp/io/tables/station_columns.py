"""Tell the stations of a table apart, and gather the facts about each."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialpp.data.layout import STATION_FACTS
from spatialpp.data.spelling import plain_id, position_label
from spatialpp.distances import AXES, check_degrees
from spatialpp.errors import DataError, counted, listing, warn
from spatialpp.io.names import column_key
from spatialpp.io.request import NO_ID
from spatialpp.io.tables.cells import Cells, stated_unit
from spatialpp.io.tables.roles import Roles

_MOST_CORRECTED = 0.25  # if a larger share of the rows conflict, they are no corrections


@dataclass(frozen=True)
class Stations:
    """The sorted labels, and the number of each row's station among them."""

    labels: np.ndarray
    index: np.ndarray

    def first(self, values: np.ndarray) -> np.ndarray:
        """Return each station's first value that is not missing."""
        return first_known(values, self.index, len(self.labels))


def find_station_columns(cells: Cells, roles: Roles) -> None:
    """Find the columns that name and place the stations."""
    named = roles.named
    if "station" not in named and (candidates := roles.candidates("station")):
        complete = [name for name in candidates if not {"", "None"} & set(cells.distinct(name)[1])]
        # IMPROVER writes several ids, and not every site has each.
        from_improver = "spotindex" in map(column_key, candidates)
        roles.take("station", (complete if from_improver and complete else candidates)[0])
        if "station_name" not in named and not roles.candidates("station_name"):
            for name in (
                name for name in roles.candidates("station") if column_key(name) == "station"
            ):
                roles.take("station_name", name)
    has_both = all(role in named or roles.candidates(role) for role in ("x", "y"))
    for role in STATION_FACTS:
        if has_both or role not in ("x", "y"):
            roles.find(role)
    dated = named.get("time") or named.get("issue_time") or named.get("day")
    several_times = dated is not None and len(cells.distinct(dated)[1]) > 1
    # A column called just 'id' or 'number' may count the rows.
    for name in [named.get("station", ""), *roles.candidates("member")]:
        counts_rows = column_key(name) in ("id", "number") and len(cells.distinct(name)[1]) == len(
            cells
        )
        if counts_rows and several_times and (name in roles.free or "station" not in roles.stated):
            if named.get("station") == name:
                del named["station"]
            roles.leave_out([name], "row numbers")


def stations_of(cells: Cells, named: dict[str, str], *, may_move: bool = True) -> Stations:
    """Label each row's station. An id that is found at several positions makes several."""
    column = named.get("station", named.get("station_name"))
    index, ids = _read_ids(cells, column) if column else (np.zeros(len(cells), np.intp), [NO_ID])
    places = _read_positions(cells, named)
    axes = next((pair for pair in (AXES[:2], AXES[2:]) if set(pair) <= set(places)), None)
    if axes is None and not column:
        _check_one_place(cells, named, places)
    if axes is not None and (may_move or not column):
        first_axis, second_axis = (places[axis] for axis in axes)
        placed = ~np.isnan(first_axis + second_axis)
        index, ids = _split_by_position(
            index, ids, first_axis, second_axis, cells.table.source, bool(column)
        )
        if not column and len(ids) > 2 and not placed.all():
            remedy = "Without ids, the position tells the stations apart. Fill it in."
            cells.refuse(named[axes[0]], ~placed, "no whole position", remedy)
    used = np.flatnonzero(np.bincount(index, minlength=len(ids)))
    labels, rank = np.unique(np.array([ids[k] for k in used], dtype=str), return_inverse=True)
    numbers = np.zeros(len(ids), np.intp)
    numbers[used] = rank
    return Stations(labels, numbers[index])


def station_facts(
    cells: Cells, named: dict[str, str]
) -> dict[str, tuple[np.ndarray, dict[str, str]]]:
    """Return each row's position, altitude, station name and region, with their attributes."""
    values = _read_positions(cells, named)
    if "altitude" in named:
        values["altitude"] = cells.numbers(named["altitude"])
    by_name = {}
    for name in (name for name in STATION_FACTS if name in named):
        unit = stated_unit(cells.table, named[name]) if name in values else None
        column = values[name] if name in values else cells.labels(named[name])
        by_name[name] = column, {"units": unit} if unit else {}
    return by_name


def first_known(values: np.ndarray, index: np.ndarray, count: int) -> np.ndarray:
    """Return the first number or text that is not missing, for each `index` below `count`."""
    is_number = values.dtype.kind == "f"
    rows = np.flatnonzero(~np.isnan(values) if is_number else values != "")[::-1]
    blank: Any = np.nan if is_number else ""
    first = np.full(count, blank, values.dtype)
    first[index[rows]] = values[rows]
    return first if is_number else first.astype(str)


def check_one_station(cells: Cells, times: np.ndarray, conflicts: np.ndarray) -> None:
    """Refuse to average a table without ids whose rows disagree too often to be corrections."""
    if _too_many_for_corrections(times, conflicts):
        has_several = cells.table.file_index is not None
        raise DataError(
            f"No column of {cells.table.source} names the station, and {conflicts.sum():,} of "
            f"{len(cells):,} rows give different values for one time. Name the column that tells "
            "them apart, as in columns={'station': ...}, or add one"
            + (" to each sheet or file, since their names are not read." if has_several else ".")
        )


def check_one_series(cells: Cells, times: np.ndarray, conflicts: np.ndarray) -> None:
    """Do as `check_one_station` does, for a table that had a column for each station."""
    if _too_many_for_corrections(times, conflicts):
        raise DataError(
            f"{conflicts.sum():,} of the {len(cells):,} cells of {cells.table.source} give "
            "different values for one station and time. Name the column that tells the rows "
            "apart, as in columns={'member': ...}, or add one. If some are observations, give "
            "those with observations=."
        )


def _too_many_for_corrections(times: np.ndarray, conflicts: np.ndarray) -> bool:
    return bool(conflicts.mean() > _MOST_CORRECTED and len(np.unique(times[conflicts])) > 1)


def _check_one_place(cells: Cells, named: dict[str, str], places: dict[str, np.ndarray]) -> None:
    """Refuse half a position that varies, where there are no ids."""
    for axis, values in places.items():
        if (count := len(np.unique(values[~np.isnan(values)]))) > 1:
            raise DataError(
                f"{cells.table.source} has {count:,} different values of {named[axis]!r}, but "
                "neither ids nor whole positions to tell its stations apart. Name or add the ids "
                "or the other coordinate with columns=. If no two stations share a value, use "
                f"columns={{'station': {named[axis]!r}}}."
            )


def _read_positions(cells: Cells, named: dict[str, str]) -> dict[str, np.ndarray]:
    places = {n: cells.numbers(named[n], sentinels=n in AXES[:2]) for n in AXES if n in named}
    if "latitude" in places and "longitude" in places:
        try:
            check_degrees(places["latitude"], places["longitude"])
        except DataError as error:
            wrong = (np.abs(places["latitude"]) > 90) | (np.abs(places["longitude"]) > 360)
            source, row = cells.table.place(int(wrong.argmax()))
            raise DataError(f"Row {row} of {source}: {error}") from error
    return places


def _read_ids(cells: Cells, column: str) -> tuple[np.ndarray, list[str]]:
    """Read the ids. Where some files have lost the leading zeros, give them back."""
    index, ids = cells.coded(column)
    if (file_index := cells.table.file_index) is None:
        return index, ids
    longest: dict[str, int] = {}
    merged = np.arange(len(ids))
    for k in sorted((k for k in range(len(ids)) if ids[k].isdecimal()), key=lambda k: -len(ids[k])):
        padded = longest.setdefault(plain_id(ids[k]), k)
        if padded != k and not np.isin(file_index[index == k], file_index[index == padded]).any():
            merged[k] = padded
    return merged[index], ids


def _split_by_position(
    index: np.ndarray,
    ids: list[str],
    first_axis: np.ndarray,
    second_axis: np.ndarray,
    source: str,
    has_ids: bool,
) -> tuple[np.ndarray, list[str]]:
    """Split each id by position. Return each row's new index, and the ids with the new ones."""
    placed = np.flatnonzero(~np.isnan(first_axis + second_axis))
    # A copy in single precision is the same position.
    at = (first_axis[placed] + 1j * second_axis[placed]).astype(np.complex64).astype(complex)
    position, points = pd.factorize(at, sort=True)
    # A site is one id at one position.
    site, sites = pd.factorize(index[placed] * len(points) + position, sort=True)
    id_of_site, point_of_site = np.divmod(sites, max(len(points), 1))
    order = np.lexsort((-np.bincount(site), id_of_site))
    keeps_id = np.zeros(len(sites), bool)
    keeps_id[order[np.unique(id_of_site[order], return_index=True)[1]]] = True
    if keeps_id.all():
        return index, ids
    extra = np.flatnonzero(~keeps_id if has_ids else np.ones_like(keeps_id))
    labels = [position_label(at.real, at.imag) for at in points[point_of_site[extra]].tolist()]
    if has_ids:
        labels = [f"{ids[k]}@{label}" for k, label in zip(id_of_site[extra], labels, strict=True)]
        moving = sorted({ids[k] for k in id_of_site[extra]})
        warn(
            f"{counted(len(moving), 'id')} in {source} ({listing(moving, 3)}) came with more than "
            "one position. Each position is its own station: the most frequent keeps the id, and "
            f"the others are named like {min(labels)!r}."
        )
    id_of_site[extra] = len(ids) + np.arange(len(extra))
    index = index.copy()
    index[placed] = id_of_site[site]
    return index, ids + labels
