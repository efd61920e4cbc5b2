"""Decide whether a table has a column for each station, and which columns those are."""

import re
from collections.abc import Sequence, Set
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from spatialpp.data import layout
from spatialpp.data.spelling import plain_id
from spatialpp.data.units import plain_units
from spatialpp.errors import DataError, listing, warn
from spatialpp.io.names import (
    TIME_ROLES,
    VALUE_ROLES,
    Columns,
    Vocabulary,
    bracketed,
    by_station_option,
    is_pattern,
    is_unit,
    key,
    matching,
    role_of,
    unbracketed,
)
from spatialpp.io.request import BY_STATION, Holds, Part, Request
from spatialpp.io.tables.cells import Cells, Table, distinct, stated_unit
from spatialpp.io.tables.interpret import applicable
from spatialpp.io.tables.roles import Roles
from spatialpp.io.tables.rows import TOTAL
from spatialpp.io.tables.station_columns import settle_stations
from spatialpp.io.tables.time_columns import has_times, settle_times
from spatialpp.io.tables.value_columns import BOOKKEEPING, MEMBER_STEM, WEATHER, stem
from spatialpp.limits import check_memory

_LABELS = ("quantity", "units", "member", "member_group")
ROW_ROLES = (*TIME_ROLES, "time_of_day", "issue_time_of_day", "minute", "lead_time", *_LABELS)
"""The roles of the columns that say the same of every station in a row."""


@dataclass(frozen=True)
class Headings:
    """What the columns of a table with a column for each station are.

    Attributes
    ----------
    ids
        The id in the heading of each station's column.
    of_rows
        The columns that date or label the rows.
    left_out
        The reason for each column that is not read.
    unknown, dropped
        The columns to warn of: stations that no other source has, and those left out unasked.
    """

    ids: dict[str, str]
    of_rows: list[str]
    left_out: dict[str, str] = field(default_factory=dict)
    unknown: list[str] = field(default_factory=list)
    dropped: list[str] = field(default_factory=list)


def names_no_stations(table: Table, vocabulary: Vocabulary, listed: Set[str]) -> bool:
    """Whether no column seems to hold ids or positions, except those `listed` as stations."""
    roles = {
        vocabulary.role(name)
        for name in table.cells
        if name.casefold() not in listed and not _counts_rows(table, name)
    }
    return not _tells_stations_apart(roles)


def columns_called(name: str, available: Sequence[str]) -> list[str]:
    """Return the columns that the user means by an id or a pattern."""
    alike = (column for column in available if _plain(_id(column)) == _plain(name))
    return matching(name, available) or list(alike)


def find_headings(
    cells: Cells, columns: Columns, request: Request, role: str, known: Set[str]
) -> Headings | None:
    """Go by the user's word, or else by the `known` ids. Refuse a table that leaves doubt.

    `role` is what the values would be, 'forecast' or 'observation'. None means another shape.
    """
    available, wanted = list(cells.table.cells), request.by_station.get(role, ())
    plain = set(map(_plain, known))
    ids = {name: name if _plain(name) in plain else _id(name) for name in available}
    matched = {name for name in available if _plain(ids[name]) in plain}
    listed = {c for name in wanted if not is_pattern(name) for c in columns_called(name, available)}
    chosen = listed | {c for name in wanted if is_pattern(name) for c in matching(name, available)}
    if not (chosen or matched):
        return None
    roles = Roles(cells, columns)
    if not listed and (roles.members or roles.stated & set(VALUE_ROLES)):
        return None
    sure = [n for n in roles.free if n in listed or (n in matched and (n in chosen or not chosen))]
    _check_not_for_rows([name for name in sure if name not in listed], roles.source, role)
    if not _settle_rows(cells, roles, sure):
        return None
    of_rows = [
        name
        for name in available
        if name in (roles.named.get(r) for r in ROW_ROLES)
        or (name in roles.free and _goes_with_rows(name, roles))
    ]
    settled = {*sure, *of_rows, *roles.left_out}
    rest = [name for name in available if name not in settled]
    more = [n for n in rest if n in roles.free and (n in chosen or not chosen) and _fits(cells, n)]
    has_values = any(role_of(key(name)) in ("forecast", "observation") for name in rest)
    if chosen and ((has_values and not sure) or not (sure or more)):
        return None
    if not chosen and not _is_certain(sure, more, has_values, roles, request, role):
        return None
    stations = {*sure, *more}
    others = [name for name in rest if name not in stations]
    if len({ids[name] for name in stations}) < len(stations):
        ids = {name: name for name in available}  # what is in brackets tells them apart
    return Headings(
        {name: ids[name] for name in available if name in stations},
        of_rows,
        roles.left_out | dict.fromkeys(others, "no station"),
        unknown=more if known else [],
        dropped=[] if chosen and chosen == listed else others,
    )


def _counts_rows(table: Table, name: str) -> bool:
    """Whether a column called just 'id' has the numbers 0 or 1 to n."""
    if key(name) != "id" or len(table.cells) < 2:
        return False
    texts, count = set(distinct(table.cells[name])[1]), len(table.cells)
    return any(texts == set(map(str, range(start, start + count))) for start in (0, 1))


def _tells_stations_apart(roles: Set[str | None]) -> bool:
    pairs = {"latitude", "longitude"}, {"x", "y"}
    return bool({"station", "station_name"} & roles) or any(pair <= roles for pair in pairs)


def _id(heading: str) -> str:
    return (unbracketed(heading) if is_unit(bracketed(heading) or "") else heading) or heading


def _plain(label: str) -> str:
    return plain_id(re.sub(r"^(\d+)\.0$", r"\1", label))


def _check_not_for_rows(names: list[str], source: str, role: str) -> None:
    for name in names:
        if (usual := role_of(key(name))) in ROW_ROLES:
            raise DataError(
                f"Column {name!r} in {source} has the id of a station, but could also be the "
                f"{usual}. Say so with columns={{{usual!r}: {name!r}}}, or name it beside '*' "
                f"with columns={{'{role}_by_station': ...}}."
            )


def _settle_rows(cells: Cells, roles: Roles, stations: list[str]) -> bool:
    """Give the other columns their roles. Return whether the rows have times, and no stations."""
    taken = set(stations)
    roles.free = [name for name in roles.free if name not in taken]
    settle_times(cells, roles)
    settle_stations(cells, roles)
    if not has_times(roles) or _tells_stations_apart(set(roles.named)):
        return False
    for role in _LABELS:
        roles.find(role)
    return True


def _goes_with_rows(name: str, roles: Roles) -> bool:
    return role_of(key(name)) in ROW_ROLES or roles.names_rows(name) or name.startswith("unnamed_")


def _fits(cells: Cells, name: str) -> bool:
    """Whether a column that nothing vouches for could be a station's."""
    is_total = TOTAL.fullmatch(name) and " " not in unbracketed(name)
    if is_total or role_of(key(name)) or BOOKKEEPING.fullmatch(key(name)):
        return False
    return cells.is_numeric(name) or not np.any(cells.try_numbers(name)[1])


def _is_certain(
    sure: list[str], more: list[str], has_values: bool, roles: Roles, request: Request, role: str
) -> bool:
    """Whether headings that are ids prove the shape. False if they are so by chance."""
    if not sure or matching(request.variable or "", sure + more):
        return False
    could_be_members = role == "forecast" and "member" not in roles.named
    numbered = could_be_members and all(_numbers_a_member(n, len(sure + more)) for n in sure)
    is_variable = WEATHER.fullmatch(key(sure[0])) and not more
    if len(sure) == 1 and (has_values or numbered or is_variable or role_of(key(sure[0]))):
        return False
    if not (has_values or numbered or (role == "forecast" and len(more) >= len(sure))):
        return True
    other = "'member': [...]" if could_be_members else f"{role!r}: ..."
    raise DataError(
        f"It is unclear whether {roles.source} has a column for each station, although there are "
        f"stations with the id {listing(sure, 3)}. If it has, say so with "
        f"{by_station_option(role)}. If not, name the {role}s with columns={{{other}}}."
    )


def _numbers_a_member(name: str, count: int) -> bool:
    label = _id(name)
    is_small = label.isdecimal() and len(label) <= 3 and int(label) <= count
    return is_small or bool(MEMBER_STEM.fullmatch(stem(name)))


_IDS = "station in the heading"
_OBSERVED = r"(obs|observations?|observed|measured|measurements?)"
# A source ends in the name of its file, or in that of its sheet or object in quotes.
_NAMED_OBSERVATIONS = re.compile(rf"(?i)(^|[/']){_OBSERVED}('|(\.\w+)*)$")
_NAMED_FORECASTS = re.compile(r"(?i)(^|[/'])(fc|fcsts?|forecasts?|ens|ensembles?)('|(\.\w+)*)$")
_MENTIONS_OBSERVATIONS = re.compile(rf"(?i)(?<![a-z]){_OBSERVED}(?![a-z])[^/']*'?$")


@dataclass(frozen=True, eq=False)
class Melted:
    """A table with a row for each time and station, and what the columns of its original were."""

    table: Table
    role: str
    headings: Headings
    original: tuple[str, ...]

    def understood(self, of_rows: dict[str, str]) -> dict[str, str]:
        """Say what each original column was taken for, given that of those that were kept."""
        found = dict.fromkeys(self.headings.ids, BY_STATION[self.role])
        found |= dict.fromkeys(self.headings.unknown, f"{BY_STATION[self.role]} (unknown id)")
        found |= {name: f"left out: {why}" for name, why in self.headings.left_out.items()}
        return {name: found.get(name) or of_rows[name] for name in self.original}


def melted_columns(columns: Columns, role: str) -> Columns:
    """Return the `columns=` for melted tables."""
    return {r: n for r, n in columns.items() if r in ROW_ROLES} | {"station": _IDS, role: role}


def melt_all(
    tables: Sequence[tuple[Table, Holds]], request: Request, parts: Sequence[Part]
) -> list[Melted | None]:
    """Melt those tables that have a column for each station. `parts` are the other sources."""
    known = {label for part in parts for label in part.ids}
    alone = len(tables) == 1 and not parts
    roles = [_role(table, holds, request, alone=alone) for table, holds in tables]
    found: list[Melted | None] = [None] * len(tables)
    spellings: dict[str, str] = {}
    # The user's word comes first, since the ids that it brings may settle the other tables.
    for stated in (True, False):
        for k, ((table, holds), role) in enumerate(zip(tables, roles, strict=True)):
            if (role in request.by_station) == stated and (stated or known):
                cells = Cells(table, request.missing, request.date_format)
                columns = applicable(replace(request, holds=holds))
                if headings := find_headings(cells, columns, request, role, known):
                    if not stated and role == "forecast":
                        _check_are_forecasts(table, headings, parts)
                    long = _melt(cells, headings, role, known, spellings)
                    found[k] = Melted(long, role, headings, tuple(table.cells))
        known |= {label for one in found if one for label in one.headings.ids.values()}
    for role in BY_STATION:
        _warn_of_headings([one for one in found if one and one.role == role], role)
    return found


def _role(table: Table, holds: Holds, request: Request, *, alone: bool) -> str:
    """Say what the values of a table would be, since no heading does."""
    stated = request.by_station
    if holds == "observations":
        return "observation"
    if _NAMED_OBSERVATIONS.search(table.source) and not (alone and "forecast" in stated):
        return "observation"
    if "forecast" in stated or "observation" not in stated or request.observed_apart:
        return "forecast"
    has_members = any(role_of(key(name)) == "member" for name in table.cells)
    is_forecast = not alone and (has_members or _NAMED_FORECASTS.search(table.source))
    return "forecast" if is_forecast else "observation"


def _check_are_forecasts(table: Table, headings: Headings, parts: Sequence[Part]) -> None:
    """Beside forecasts of another shape, or under such a name, they may well be observations."""
    if _NAMED_FORECASTS.search(table.source):
        return
    beside = any(layout.has_forecasts(part.data) for part in parts)
    if beside or _MENTIONS_OBSERVATIONS.search(table.source):
        raise DataError(
            f"{table.source} has a column for each of the stations "
            f"{listing(headings.ids.values(), 3)}, which could hold forecasts or observations. Say "
            f"which with {by_station_option('forecast')} or {by_station_option('observation')}."
        )


def _melt(
    cells: Cells, headings: Headings, role: str, known: Set[str], spellings: dict[str, str]
) -> Table:
    table, ids = cells.table, list(headings.ids.values())
    check_memory(
        8.0 * len(cells) * len(ids) * (len(headings.of_rows) + 8),
        f"The {len(cells):,} rows and {len(ids):,} stations of {table.source}",
        "Read a part of the table.",
        DataError,
    )
    # Like any heading, an id may change its letter case from one file to the next.
    if len({label.casefold() for label in ids}) == len(ids):
        ids = [s if s in known else spellings.setdefault(s.casefold(), s) for s in ids]
    long = table.cells[headings.of_rows].iloc[np.repeat(np.arange(len(cells)), len(ids))].copy()
    labels = pd.Index(ids, dtype=object).factorize()
    long[_IDS] = pd.Categorical.from_codes(np.tile(labels[0], len(cells)), labels[1])
    # The numbers are read before they are melted, so that an error names the user's own column.
    long[role] = np.column_stack([cells.numbers(name) for name in headings.ids]).ravel()
    units = {name: unit for name, unit in table.units.items() if name in headings.of_rows}
    return replace(table, cells=long, units=units | _unit(table, headings, role), melted=True)


def _unit(table: Table, headings: Headings, role: str) -> dict[str, str]:
    found = {
        str(plain_units(unit)): name
        for name, label in headings.ids.items()
        if (unit := table.units.get(name) if name == label else stated_unit(table, name))
    }
    if len(found) > 1:
        raise DataError(
            f"The stations {listing(found.values(), 3)} in {table.source} are in different units: "
            f"{listing(found, 3)}. Convert them to one."
        )
    return {role: next(iter(found))} if found else {}


def _warn_of_headings(melted: list[Melted], role: str) -> None:
    """Warn once, however many files there are."""
    option = f"columns={{'{role}_by_station': ...}}"
    if having := [one for one in melted if one.headings.unknown]:
        names = dict.fromkeys(name for one in having for name in one.headings.unknown)
        warn(
            f"No other source has a station for the heading {listing(names, 12)} in "
            f"{listing((one.table.source for one in having), 1)}. Each is read as a further "
            f"station. Spell the ids alike, or list the columns to read with {option}."
        )
    if having := [one for one in melted if one.headings.dropped]:
        names = dict.fromkeys(name for one in having for name in one.headings.dropped)
        warn(
            f"{listing(names, 12)} in {listing((one.table.source for one in having), 1)} is taken "
            f"for no station, and left out. List the columns to read with {option}."
        )
