"""Tell the stations of a table apart, and gather the facts about each."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialpp.data.layout import STATION_FACTS
from spatialpp.data.spelling import plain_id, position_label
from spatialpp.distances import AXES, check_degrees
from spatialpp.errors import DataError, counted, listing, warn
from spatialpp.io.names import key
from spatialpp.io.request import NO_ID
from spatialpp.io.tables.cells import Cells, stated_unit
from spatialpp.io.tables.roles import Roles

_MOST_CORRECTED = 0.25  # of the rows


@dataclass(frozen=True)
class Stations:
    """The sorted labels, and the number of each row's station among them."""

    labels: np.ndarray
    index: np.ndarray

    def first(self, values: np.ndarray) -> np.ndarray:
        """Return each station's first value that is not missing."""
        return first_known(values, self.index, len(self.labels))


def settle_stations(cells: Cells, roles: Roles) -> None:
    """Find the columns that name and place the stations."""
    named = roles.named
    if "station" not in named and (found := roles.candidates("station")):
        whole = [name for name in found if not {"", "None"} & set(cells.distinct(name)[1])]
        roles.take("station", (whole if "spotindex" in map(key, found) and whole else found)[0])
        if "station_name" not in named and not roles.candidates("station_name"):
            for name in (name for name in roles.candidates("station") if key(name) == "station"):
                roles.take("station_name", name)
    has_both = all(role in named or roles.candidates(role) for role in ("x", "y"))
    for role in STATION_FACTS:
        if has_both or role not in ("x", "y"):
            roles.find(role)
    dated = named.get("time") or named.get("issue_time") or named.get("day")
    several_times = dated is not None and len(cells.distinct(dated)[1]) > 1
    # A column called just 'id' or 'number' may count the rows.
    for name in [named.get("station", ""), *roles.candidates("member")]:
        counts_rows = key(name) in ("id", "number") and len(cells.distinct(name)[1]) == len(cells)
        if counts_rows and several_times and (name in roles.free or "station" not in roles.stated):
            if named.get("station") == name:
                del named["station"]
            roles.leave_out([name], "row numbers")


def stations_of(cells: Cells, named: dict[str, str], *, may_move: bool = True) -> Stations:
    """Label each row's station. An id that is found at several positions makes several."""
    column = named.get("station", named.get("station_name"))
    index, ids = _ids(cells, column) if column else (np.zeros(len(cells), np.intp), [NO_ID])
    places = _places(cells, named)
    axes = next((pair for pair in (AXES[:2], AXES[2:]) if set(pair) <= set(places)), None)
    if axes is None and not column:
        _check_one_place(cells, named, places)
    if axes is not None and (may_move or not column):
        a, b = (places[axis] for axis in axes)
        placed = ~np.isnan(a + b)
        index, ids = _by_position(index, ids, a, b, cells.table.source, bool(column))
        if not column and len(ids) > 2 and not placed.all():
            remedy = "Without ids, the position tells the stations apart. Fill it in."
            cells.refuse(named[axes[0]], ~placed, "no whole position", remedy)
    used = np.flatnonzero(np.bincount(index, minlength=len(ids)))
    labels, rank = np.unique(np.array([ids[k] for k in used], dtype=str), return_inverse=True)
    numbers = np.zeros(len(ids), np.intp)
    numbers[used] = rank
    return Stations(labels, numbers[index])


def facts(cells: Cells, named: dict[str, str]) -> dict[str, tuple[np.ndarray, dict[str, str]]]:
    """Return each row's position, altitude, station name and region, with their attributes."""
    values = _places(cells, named)
    if "altitude" in named:
        values["altitude"] = cells.numbers(named["altitude"])
    found = {}
    for name in (name for name in STATION_FACTS if name in named):
        unit = stated_unit(cells.table, named[name]) if name in values else None
        column = values[name] if name in values else cells.labels(named[name])
        found[name] = column, {"units": unit} if unit else {}
    return found


def first_known(values: np.ndarray, index: np.ndarray, count: int) -> np.ndarray:
    """Return the first number or text that is not missing, for each of `count` owners."""
    is_number = values.dtype.kind == "f"
    rows = np.flatnonzero(~np.isnan(values) if is_number else values != "")[::-1]
    blank: Any = np.nan if is_number else ""
    first = np.full(count, blank, values.dtype)
    first[index[rows]] = values[rows]
    return first if is_number else first.astype(str)


def check_one_station(cells: Cells, times: np.ndarray, conflicts: np.ndarray) -> None:
    """Refuse to average a table without ids whose rows disagree too often to be corrections."""
    if _too_many_for_corrections(times, conflicts):
        has_several = cells.table.owners is not None
        raise DataError(
            f"No column of {cells.table.source} names the station, and {conflicts.sum():,} of "
            f"{len(cells):,} rows give different values for one time. Name the column that tells "
            "them apart, as in columns={'station': ...}, or add one"
            + (" to each sheet or file, since their names are not read." if has_several else ".")
        )


def check_one_series(cells: Cells, times: np.ndarray, conflicts: np.ndarray) -> None:
    """Refuse the same in a table with a column for each station, where no heading says what."""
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


def _places(cells: Cells, named: dict[str, str]) -> dict[str, np.ndarray]:
    places = {n: cells.numbers(named[n], sentinels=n in AXES[:2]) for n in AXES if n in named}
    if "latitude" in places and "longitude" in places:
        try:
            check_degrees(places["latitude"], places["longitude"])
        except DataError as error:
            wrong = (np.abs(places["latitude"]) > 90) | (np.abs(places["longitude"]) > 360)
            source, row = cells.table.place(int(wrong.argmax()))
            raise DataError(f"Row {row} of {source}: {error}") from error
    return places


def _ids(cells: Cells, column: str) -> tuple[np.ndarray, list[str]]:
    """Read the ids. Where some files have lost the leading zeros, give them back."""
    index, ids = cells.coded(column)
    if (owners := cells.table.owners) is None:
        return index, ids
    longest: dict[str, int] = {}
    merged = np.arange(len(ids))
    for k in sorted((k for k in range(len(ids)) if ids[k].isdecimal()), key=lambda k: -len(ids[k])):
        padded = longest.setdefault(plain_id(ids[k]), k)
        if padded != k and not np.isin(owners[index == k], owners[index == padded]).any():
            merged[k] = padded
    return merged[index], ids


def _by_position(
    index: np.ndarray, ids: list[str], a: np.ndarray, b: np.ndarray, source: str, has_ids: bool
) -> tuple[np.ndarray, list[str]]:
    placed = np.flatnonzero(~np.isnan(a + b))
    # A copy in single precision is the same position.
    at = (a[placed] + 1j * b[placed]).astype(np.complex64).astype(complex)
    position, points = pd.factorize(at, sort=True)
    site, sites = pd.factorize(index[placed] * len(points) + position, sort=True)
    owner, point = np.divmod(sites, max(len(points), 1))
    order = np.lexsort((-np.bincount(site), owner))
    main = np.zeros(len(sites), bool)
    main[order[np.unique(owner[order], return_index=True)[1]]] = True
    if main.all():
        return index, ids
    extra = np.flatnonzero(~main if has_ids else np.ones_like(main))
    labels = [position_label(at.real, at.imag) for at in points[point[extra]].tolist()]
    if has_ids:
        labels = [f"{ids[k]}@{label}" for k, label in zip(owner[extra], labels, strict=True)]
        moving = sorted({ids[k] for k in owner[extra]})
        warn(
            f"{counted(len(moving), 'id')} in {source} ({listing(moving, 3)}) came with more than "
            "one position. Each position is its own station: the most frequent keeps the id, and "
            f"the others are named like {min(labels)!r}."
        )
    owner[extra] = len(ids) + np.arange(len(extra))
    index = index.copy()
    index[placed] = owner[site]
    return index, ids + labels
