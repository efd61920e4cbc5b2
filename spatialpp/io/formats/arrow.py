"""Read Parquet and Feather files."""

from collections.abc import Iterable, Sequence
from itertools import takewhile
from typing import Any
from urllib.parse import unquote

import pandas as pd

from spatialpp.errors import DataError, needing
from spatialpp.io.formats.base import ROW_NAMES, FileContext, TypedTable, reading_as

ARROW_FORMATS = ("Parquet", "Feather", "Arrow stream")
_NO_KEY = "__HIVE_DEFAULT_PARTITION__"


def arrow_table(
    raw: bytes, kind: str, folders: Sequence[str], source: str, context: FileContext
) -> TypedTable:
    """Read a file that lies in `folders`, whose names may hold some of its columns."""
    arrow = needing("pyarrow", "parquet", f"Reading {source}")
    with reading_as(kind, source):
        schema, batches = _schema_and_batches(arrow.py_buffer(raw), kind, source, context)
        checked = []
        for batch in batches:
            context.count_unpacked(
                max(batch.nbytes, 8 * batch.num_rows * batch.num_columns), source
            )
            batch.validate(full=True)
            checked.append(batch)
        table = arrow.Table.from_batches(checked, schema)
        cells = _index_as_columns(table.to_pandas(date_as_object=False, use_threads=False))
        units = {
            field.name: field.metadata[b"units"].decode()
            for field in schema
            if b"units" in (field.metadata or {})
        }
        for field in schema:
            if isinstance(
                field.type, arrow.ListType | arrow.LargeListType | arrow.FixedSizeListType
            ):
                cells = _expand_lists(cells, field.name, units, source)
        for key, value in partition_keys(folders).items():
            if key not in cells:
                cells[key] = value
    return TypedTable(cells, source, units=units)


def partition_keys(folders: Sequence[str]) -> dict[str, str | None]:
    """Read the innermost folders that are named like station=00460. Values stay text."""
    pairs = [name.split("=", 1) for name in takewhile(lambda name: "=" in name, folders[::-1])]
    return {unquote(key): None if text == _NO_KEY else unquote(text) for key, text in pairs[::-1]}


def _schema_and_batches(
    buffer: Any, kind: str, source: str, context: FileContext
) -> tuple[Any, Iterable[Any]]:
    from pyarrow import dataset, feather, ipc, parquet

    if kind == "Parquet":
        metadata = parquet.read_metadata(buffer)
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        declared = sum(group.total_byte_size for group in groups)
        context.check_room(max(declared, 8.0 * metadata.num_rows * metadata.num_columns), source)
        # As categories, a long text that is repeated in every row is held once.
        texts = [c.path for c in metadata.schema if c.physical_type == "BYTE_ARRAY"]
        file = parquet.ParquetFile(buffer, read_dictionary=texts, page_checksum_verification=True)
        return file.schema_arrow, _checking_row_count(
            file.iter_batches(use_threads=False), metadata.num_rows
        )
    if kind == "Arrow stream":
        if buffer[-8:].to_pybytes() != b"\xff\xff\xff\xff\0\0\0\0":
            raise EOFError("it has no end mark")
        stream = ipc.open_stream(buffer)
        return stream.schema, stream
    if buffer[:4].to_pybytes() == b"FEA1":  # the first version, which is never compressed
        table = feather.read_table(buffer)
        return table.schema, table.to_batches()
    file = ipc.open_file(buffer)
    rows = dataset.IpcFileFormat().make_fragment(buffer).count_rows()
    context.check_room(8.0 * rows * len(file.schema), source)
    return file.schema, map(file.get_batch, range(file.num_record_batches))


def _checking_row_count(batches: Iterable[Any], rows: int) -> Iterable[Any]:
    for batch in batches:
        rows -= batch.num_rows
        yield batch
    if rows:
        raise EOFError("it does not have the rows that it declares")


def _index_as_columns(cells: pd.DataFrame) -> pd.DataFrame:
    """Make columns of pandas' index, unless it only counts the rows."""
    if cells.columns.nlevels > 1:
        cells.columns = ["_".join(str(p) for p in parts if p != "") for parts in cells.columns]
    index, cells = cells.index, cells.reset_index(drop=True).rename(columns=str)
    for level, name in reversed(list(enumerate(index.names))):
        if name is None and isinstance(index, pd.RangeIndex):
            continue
        label = str(name or (f"unnamed_{level}" if level else ROW_NAMES))
        if label not in cells:
            cells.insert(0, label, index.get_level_values(level))
    for name, dtype in cells.dtypes.items():
        if isinstance(dtype, pd.PeriodDtype):
            cells[name] = cells[name].dt.to_timestamp()
    return cells


def _expand_lists(
    cells: pd.DataFrame, name: str, units: dict[str, str], source: str
) -> pd.DataFrame:
    """Give each place in a column of lists, such as an ensemble, a column of its own."""
    lists = cells[name].dropna()
    if lists.map(len).nunique() > 1:
        raise DataError(
            f"Column {name!r} in {source} holds lists of different lengths, so their members "
            "cannot be told apart. Pad them with nulls, or give each member a column."
        )
    wide = pd.DataFrame(lists.tolist(), index=lists.index).add_prefix(f"{name}_")
    if name in units:
        units.update(dict.fromkeys(wide, units.pop(name)))
    return cells.drop(columns=name).join(wide)
