"""Read tables, in any format and spelling, into the layout."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from spatialpp.data.units import plain_units
from spatialpp.errors import DataError
from spatialpp.io.formats.detect import Text, contents
from spatialpp.io.names import Vocabulary, key
from spatialpp.io.request import BY_STATION, Holds, Part, Request
from spatialpp.io.tables import rows
from spatialpp.io.tables.cells import Cells, Table, holds_numbers, stated_unit
from spatialpp.io.tables.interpret import interpret
from spatialpp.io.tables.text import decode, parse
from spatialpp.io.tables.value_columns import stem
from spatialpp.io.tables.wide_by_station import melt_all, melted_columns, names_no_stations

Waiting: TypeAlias = list[tuple[Table, Holds]]


def read_tables(
    sources: Sequence[Path | pd.DataFrame], request: Request, waiting: Waiting
) -> list[Part]:
    """Read files and DataFrames. Those with the same columns become one part.

    A table that may have a column for each station is added to `waiting`, for `read_waiting`.
    """
    vocabulary = Vocabulary(request.columns, request.date_format)
    listed = {name.casefold() for names in request.by_station.values() for name in names}
    tables: Waiting = []
    for source in sources:
        with request.passing_over(source if isinstance(source, Path) else id(source)):
            for table, holds in _tables(source, request, vocabulary):
                table = rows.without_units_and_totals(table, vocabulary)
                waits = holds != "stations" and names_no_stations(table, vocabulary, listed)
                (waiting if waits else tables).append((table, holds))
    return [part for _, part in _interpreted(tables, request)]


def read_waiting(
    waiting: Waiting, request: Request, others: Sequence[Part]
) -> list[tuple[Holds, Part]]:
    """Read the tables that waited for the ids of the `others`."""
    if not waiting:
        return []
    melted = melt_all(waiting, request, others)
    plain = [entry for entry, one in zip(waiting, melted, strict=True) if one is None]
    parts = [(alike.holds, part) for alike, part in _interpreted(plain, request)]
    for role in BY_STATION:
        own = {id(one.table): one for one in melted if one and one.role == role}
        holds: Holds = "observations" if role == "observation" else "anything"
        long = replace(request, columns=melted_columns(request.columns, role))
        tables = [(one.table, holds) for one in own.values()]
        for alike, part in _interpreted(tables, long):
            each = (own[id(table)].understood(part.understood) for table in alike.tables)
            understood = {name: meaning for found in each for name, meaning in found.items()}
            parts.append((holds, replace(part, understood=understood)))
    return parts


def read_one(
    path: Path, is_known: Callable[[str], bool], encoding: str | None, no_header: str
) -> Table:
    """Read a file of one table, with its text unparsed. `no_header` is the message for none."""
    content, *others = contents(path, Request(encoding=encoding))
    if others:
        raise DataError(f"{path.name} holds {1 + len(others)} tables. Save the right one alone.")
    if isinstance(content, Text):
        text = decode(content.raw, content.source, encoding)
        return parse(text, content.source, is_known, lambda name: True, no_header)
    if content.headed:
        return rows.from_frame(content.cells, content.source, content.units)
    return rows.from_grid(content.cells, content.source, is_known, no_header)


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


def _interpreted(tables: Waiting, request: Request) -> list[tuple[Stack, Part]]:
    parts = []
    for alike in stack(tables, Vocabulary(request.columns, request.date_format)):
        cells = Cells(alike.whole(), request.missing, request.date_format)
        own = replace(request, holds=alike.holds)
        with own.passing_over((cells.table.source, *alike.spellings)):
            data, understood = interpret(cells, own)
            understood = {name: understood[first] for name, first in alike.spellings.items()}
            parts.append((alike, Part(data, cells.table.source, understood)))
    return parts


def _tables(
    source: Path | pd.DataFrame, request: Request, vocabulary: Vocabulary
) -> Iterator[tuple[Table, Holds]]:
    if isinstance(source, pd.DataFrame):
        yield rows.from_frame(source, "the table", {}), request.holds
        return
    for content in contents(source, request):
        if isinstance(content, Text):
            text = decode(content.raw, content.source, request.encoding)
            yield parse(text, content.source, vocabulary.knows, vocabulary.is_label), request.holds
        elif content.headed:
            table = rows.from_frame(content.cells, content.source, content.units)
            yield table, content.holds or request.holds
        else:
            table = rows.from_grid(content.cells, content.source, vocabulary.knows)
            yield table, content.holds or request.holds


def _unit(table: Table, name: str) -> str | None:
    return plain_units(stated_unit(table, name))


def _has_distinct_names(table: Table) -> bool:
    return len({name.casefold() for name in table.cells}) == table.cells.shape[1]
