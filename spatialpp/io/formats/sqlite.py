"""Read the tables of an SQLite database, without changing it."""

import sqlite3
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import pandas as pd

from spatialpp.io.formats import harp
from spatialpp.io.formats.base import FileContext, TypedTable, reading_as

_OBSERVATIONS = ("SYNOP", "TEMP")
_ROWS_AT_ONCE = 50_000


def sqlite_tables(database: Path | bytes, source: str, context: FileContext) -> list[TypedTable]:
    """Read harp's tables, or any others as they stand. Views are queries, and are never run."""
    with reading_as("SQLite", source), closing(_connect(database)) as connection:
        connection.execute("PRAGMA trusted_schema = OFF")
        ((page,),) = connection.execute("PRAGMA page_size")
        if (len(database) if isinstance(database, bytes) else database.stat().st_size) % page:
            raise EOFError("its last page is cut off")  # SQLite would fill it with zeros
        listed = connection.execute(
            "SELECT name FROM sqlite_master WHERE type = 'table' AND rootpage > 0 "
            "AND substr(name, 1, 7) != 'sqlite_'"
        )
        all_names = [name for (name,) in listed]
        names = [n for n in all_names if n not in [f"{table}_params" for table in _OBSERVATIONS]]
        if names != ["FC"] or (context.request.table or "").upper() not in _OBSERVATIONS:
            surface = "SYNOP" in names and set(names) <= {"FC", *_OBSERVATIONS}
            names = context.choose_tables(
                names, source, [n for n in names if surface and n != "TEMP"]
            )
        frames = []
        for name in names:
            table_source = f"{source}, table {name!r}" if len(all_names) > 1 else source
            header = connection.execute(f"SELECT * FROM {_quoted(name)} LIMIT 0").description
            columns = [column[0] for column in header]
            if name in _OBSERVATIONS and harp.has_keys(columns):
                wanted, level = harp.observation_columns(columns, table_source, context)
                units = {}
                if f"{name}_params" in all_names:
                    query = f"SELECT * FROM {_quoted(f'{name}_params')}"
                    parameters = pd.read_sql_query(query, connection)
                    units = parameters.set_index("parameter")["units"].dropna().to_dict()
                cells = _select(connection, name, wanted, table_source, context)
                frames.append(
                    harp.observations(TypedTable(cells, table_source, units=units), level, context)
                )
            else:
                cells = _select(connection, name, columns, table_source, context)
                frames.append(TypedTable(cells, table_source))
        return frames


def _connect(database: Path | bytes) -> sqlite3.Connection:
    if isinstance(database, bytes):
        connection = sqlite3.connect(":memory:")
        # Bytes 18 and 19 may ask for a write-ahead log, which cannot exist in memory.
        connection.deserialize(database[:18] + b"\1\1" + database[20:])
        return connection
    path = database.resolve()
    with path.open("rb") as file:
        logged = file.read(20)[18:] == b"\2\2"
    # Without a log beside it such a database is at rest, and opening it must not create one.
    at_rest = logged and not Path(f"{path}-wal").exists()
    return sqlite3.connect(f"{path.as_uri()}?mode=ro&immutable={at_rest:d}", uri=True)


def _select(
    connection: sqlite3.Connection,
    table: str,
    columns: Sequence[str],
    source: str,
    context: FileContext,
) -> pd.DataFrame:
    ((rows,),) = connection.execute(f"SELECT count(*) FROM {_quoted(table)}")
    context.count_unpacked(8.0 * rows * len(columns), source)
    query = f"SELECT {', '.join(map(_quoted, columns))} FROM {_quoted(table)}"
    pieces = pd.read_sql_query(query, connection, chunksize=_ROWS_AT_ONCE)
    return pd.concat(pieces, ignore_index=True).infer_objects()


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'
