"""Read tables, in any format and spelling, into the layout."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from spatialpp.errors import DataError
from spatialpp.io.formats.detect import Text, contents
from spatialpp.io.names import Vocabulary
from spatialpp.io.request import BY_STATION, Holds, Part, Request
from spatialpp.io.tables import rows
from spatialpp.io.tables.cells import Cells
from spatialpp.io.tables.interpret import Stack, interpret, stack
from spatialpp.io.tables.table import Table
from spatialpp.io.tables.text import decode, parse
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
