"""Take a table from its cells to a Dataset: decide what it holds, and what each column is."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr

from spatialpp.data.layout import STATION_FACTS
from spatialpp.data.units import plain_units
from spatialpp.errors import DataError, listing, suggestion, warn
from spatialpp.io.names import VALUE_ROLES, Columns, Vocabulary, as_list, key, matching, role_of
from spatialpp.io.request import Holds, Request, VariableError
from spatialpp.io.tables.cells import Cells, Roles
from spatialpp.io.tables.pivot import arrange, arrange_stations
from spatialpp.io.tables.station_columns import settle_stations
from spatialpp.io.tables.table import Table, holds_numbers, stated_unit
from spatialpp.io.tables.time_columns import has_times, settle_times
from spatialpp.io.tables.value_columns import (
    rows_of_variable,
    settle_forecasts,
    settle_observations,
    stem,
    words,
)

_FORECAST_ROLES = (*VALUE_ROLES[:3], "member", "member_group")


def interpret(cells: Cells, request: Request) -> tuple[xr.Dataset, dict[str, str]]:
    """Return the Dataset, and what each column was taken for."""
    roles = Roles(cells, applicable(request))
    if request.holds != "stations":
        settle_times(cells, roles)
    settle_stations(cells, roles)
    if not has_times(roles):
        _settle_station_list(cells, roles, request)
        data = arrange_stations(cells, roles, request)
    else:
        _leave_out_unnamed(cells, roles)
        roles.find("quantity")
        roles.find("units")
        _check_not_for_another(roles, request)
        cells = cells.only(rows_of_variable(cells, roles, request.variable))
        is_dwd = key(roles.named.get("time", "")) == "messdatum" and not request.columns
        if request.holds == "observations" or (is_dwd and "eor" in roles.free):
            settle_observations(cells, roles, request.variable)
        else:
            settle_forecasts(cells, roles, request.variable)
        _leave_out_spare(cells, roles)
        data = arrange(cells, roles, request)
    return data, roles.understood([n for n in roles.free if cells.try_numbers(n)[1].any()])


def _check_not_for_another(roles: Roles, request: Request) -> None:
    """Keep a table whose headings name only other quantities from standing in for this one."""
    if not request.others or "quantity" in roles.named:
        return
    named = [
        variable
        for variable in (str(request.variable), *request.others)
        if any(key(variable) in (key(name), *words(name)) for name in roles.available)
    ]
    if named and request.variable not in named:
        raise VariableError(
            f"{roles.source} has the variable {listing(named)}, but not {request.variable!r}. "
            "Add a source that has it, or leave it out of variable=."
        )


def applicable(request: Request) -> Columns:
    """Leave out the entries of columns= that are meant for another kind of source."""
    if request.holds == "stations":
        return {r: n for r, n in request.columns.items() if r in ("station", *STATION_FACTS)}
    if request.holds == "observations":
        return {r: n for r, n in request.columns.items() if r not in _FORECAST_ROLES}
    return request.columns


def _settle_station_list(cells: Cells, roles: Roles, request: Request) -> None:
    """Refuse a table without times, unless it is a list of stations."""
    named = roles.named
    if not {"station", "station_name"} & set(named):
        for name in [name for name in roles.free if roles.names_rows(name)][:1]:
            if not all(map(str.isdecimal, cells.distinct(name)[1])):
                roles.take("station", name)
    column = named.get("station", named.get("station_name"))
    if request.holds == "stations":
        if column is None:
            raise _lacking(roles, request, "station", "the stations' ids")
    else:
        stems = [stem(name) for name in roles.free]
        has_values = (
            roles.members
            or any(role in named or roles.candidates(role) for role in (*VALUE_ROLES, "member"))
            or len(set(stems)) < len(stems) - 1
        )
        listed_once = column is not None and len(cells.distinct(column)[1]) > 0.9 * len(cells)
        if has_values or not listed_once or not set(STATION_FACTS) & set(named):
            raise _lacking(roles, request, "time", "the valid time")
    _leave_out_unnamed(cells, roles)


def _lacking(roles: Roles, request: Request, role: str, what: str) -> DataError:
    given = as_list(request.columns.get(role, []))
    absent = [name for name in given if not matching(name, roles.available)]
    hint = "".join(f" It has no column {n!r}.{suggestion(n, roles.available)}" for n in absent[:1])
    return DataError(
        f"{roles.source} has no column for {what} among {listing(roles.available, 12)}.{hint} "
        f"Name it with columns={{{role!r}: ...}}."
    )


def _leave_out_unnamed(cells: Cells, roles: Roles) -> None:
    first = [name for name in roles.free if roles.names_rows(name)]
    # An `index` with fractions is some measure, and is announced like any other column of numbers.
    roles.leave_out([n for n in first if not (cells.try_numbers(n)[0] % 1 > 0).any()], "row names")
    if unnamed := [name for name in roles.free if name.startswith("unnamed_")]:
        warn(
            f"{roles.source} has values under no heading, which are left out. Give them one, or "
            f"call them {listing(unnamed)} in columns=."
        )
        roles.leave_out(unnamed, "no heading")


def _leave_out_spare(cells: Cells, roles: Roles) -> None:
    """Leave out empty columns, and further ways of writing the time or counting the stations."""
    timed = [n for n in roles.free if role_of(key(n)) in ("time", "issue_time", "lead_time")]
    roles.leave_out(timed, "another time")
    roles.leave_out([n for n in roles.free if key(n) in ("eor", "spotindex")], "bookkeeping")
    empty = [
        name
        for name in roles.free
        for numbers, is_text in [cells.try_numbers(name)]
        if np.isnan(numbers).all() and not is_text.any()
    ]
    roles.leave_out(empty, "empty")


@dataclass
class Stack:
    """Tables of one kind. `spellings` maps each of their column names to the first one like it."""

    holds: Holds
    known: frozenset[str]
    values: set[str] = field(default_factory=set)
    tables: list[Table] = field(default_factory=list)
    spellings: dict[str, str] = field(default_factory=dict)
    _first: dict[str, tuple[str, str | None]] = field(default_factory=dict)

    def accepts(self, table: Table, values: set[str]) -> bool:
        """Whether most columns of values are shared, and written in the same way."""
        shared = 2 * len(values & self.values) > min(len(values), len(self.values))
        same_units = all(
            self._first.get(name.casefold(), (name, unit))[1] == unit
            for name in table.cells
            for unit in [_unit(table, name)]
        )
        distinct = all(_has_distinct_names(one) for one in (table, self.tables[0]))
        same_style = (table.delimiter == ";") == (self.tables[0].delimiter == ";")
        return (shared or values == self.values) and same_units and distinct and same_style

    def add(self, table: Table, values: set[str]) -> None:
        """Take another table."""
        self.tables.append(table)
        self.values |= values
        for name in table.cells:
            first = self._first.setdefault(name.casefold(), (name, _unit(table, name)))[0]
            self.spellings[name] = first if len(self.tables) > 1 else name

    def whole(self) -> Table:
        """Return the rows of all the tables."""
        first, *others = tables = self.tables
        if not others:
            return first
        more = others[0].source if len(others) == 1 else f"{len(others):,} more tables"
        return Table(
            pd.concat([table.cells.rename(columns=self.spellings) for table in tables]),
            f"{first.source} and {more}",
            first.delimiter,
            {
                self.spellings[name]: u
                for t in tables
                for name, u in t.units.items()
                if name in t.cells
            },
            tuple(table.source for table in tables),
            np.repeat(np.arange(len(tables)), [len(table.cells) for table in tables]),
            first.melted,
        )


def stack(tables: list[tuple[Table, Holds]], vocabulary: Vocabulary) -> list[Stack]:
    """Group tables. Members and the observation may come and go within a group."""
    stacks: list[Stack] = []
    for table, holds in tables:
        roles = {
            n: None if vocabulary.is_wide_member(n) else vocabulary.role(n) for n in table.cells
        }
        known = frozenset(
            n.casefold() for n, role in roles.items() if role not in (None, "observation")
        )
        values = {
            key(name) if holds == "observations" else stem(name)
            for name, role in roles.items()
            if len(tables) > 1
            and role is None
            and not name.startswith("unnamed_")
            and (holds_numbers(table.cells[name]) or Cells(table).is_numeric(name))
        }
        if not values and not any(role in ("forecast", "forecast_mean") for role in roles.values()):
            values = {
                f"={name.casefold()}" for name, role in roles.items() if role == "observation"
            }
        alike = (s for s in stacks if (s.holds, s.known) == (holds, known))
        if (found := next((s for s in alike if s.accepts(table, values)), None)) is None:
            stacks.append(found := Stack(holds, known))
        found.add(table, values)
    return stacks


def _unit(table: Table, name: str) -> str | None:
    return plain_units(stated_unit(table, name))


def _has_distinct_names(table: Table) -> bool:
    return len({name.casefold() for name in table.cells}) == table.cells.shape[1]
