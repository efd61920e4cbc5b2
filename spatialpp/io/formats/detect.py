"""Find the tables in a file, whatever its format."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import struct
import tarfile
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

import pandas as pd

from spatialpp.errors import (
    DataError,
    FileError,
    listing,
    needing,
    warn,
)
from spatialpp.io.formats import dwd, excel, harp
from spatialpp.io.formats.arrow import ARROW_FORMATS, arrow_table, partition_keys
from spatialpp.io.formats.base import (
    Frame,
    Job,
    Members,
    Text,
    is_notes,
    no_such_table,
    reading_as,
)
from spatialpp.io.formats.r_data import r_tables
from spatialpp.io.formats.sqlite import sqlite_tables
from spatialpp.io.request import Request, in_natural_order

_READABLE = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\0",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "zip": rb"PK(\x03\x04|\x05\x06|\x07\x08)",
    "tar": rb".{257}ustar(\x0000|  \0)",
    "xls": rb"\xd0\xcf\x11\xe0",
    "Parquet": rb"PAR1[\0-\x08\x15]",
    "Feather": rb"ARROW1\0|FEA1.{0,200}\0",
    "Arrow stream": rb"\xff{4}...\0",
    "R": rb"RD[ABX][23]\r?\n|[XB]\n(\0\0\0[\2\3]|[\2\3]\0\0\0)|A\r?\n[23](\r?\n\d{6}){2}",
    "SQLite": rb"SQLite format 3\0",
    "DWD product": rb"(?i)(\xef\xbb\xbf)? *STATIONS_ID; *MESS_DATUM[^\n]*; *eor\b",
    "DWD list": rb"(?i)(\xef\xbb\xbf)?Stations_id +von_datum +bis_datum +Stationshoehe +geoBreite ",
}
EXPORT = "Save the table as CSV, Parquet or .xlsx."
_UNPACK = "Unpack it, and give its own path or a glob such as '*.nc'."
_FOREIGN = {
    rb"CDF[\1\2\5]|\x89HDF": ("a NetCDF file inside an archive or a folder", _UNPACK),
    rb"GRIB...[\1\2]": ("a GRIB file inside an archive or a folder", _UNPACK),
    rb"%PDF-": ("a PDF document", EXPORT),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*": ("an image", EXPORT),
    rb"\x80[\2-\5]": ("a Python pickle, which could run code and is never opened", EXPORT),
    rb"\x93NUMPY": ("a NumPy array, which has no labels", EXPORT),
    rb"MATLAB \d\.\d MAT": ("a MATLAB file", EXPORT),
    rb"7z\xbc\xaf|Rar!\x1a|\x1f\x9d|\x04\x22\x4d\x18": (
        "packed with 7z, rar, compress or lz4",
        "Unpack it first.",
    ),
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|\?xml|table)": (
        "a web page or XML",
        f"If it was downloaded, the download may have failed. {EXPORT}",
    ),
    rb'\s*(\[\s*)?\{\s*"': ("JSON", EXPORT),
    rb"version https://git-lfs": ("a pointer of Git LFS", "Fetch the file with `git lfs pull`."),
}
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19\x1c-\x1e]")
_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)


def format_of(raw: bytes, source: str, encoding: str | None = None) -> str:
    """Name the format, which is 'text' if it is no other. Refuse what cannot hold a table."""
    start = raw[:2048]
    for name, signature in _READABLE.items():
        if re.match(signature, start, re.DOTALL):
            return name
    for signature, (what, remedy) in _FOREIGN.items():
        if re.match(signature, start, re.DOTALL):
            raise DataError(f"{source} is {what}. {remedy}")
    if (
        not (encoding or start.startswith(_MARKS))
        and len(_CONTROL.findall(start)) > len(start) / 50
    ):
        raise FileError(
            f"{source} is neither text nor in a known format. Check that it is the right file, "
            "and that it was copied whole."
        )
    return "text"


_MOST_LAYERS = 8
# Formats that are zip archives, known by a file within them.
_ZIPPED = {
    r"xl/workbook\.bin": "a binary Excel workbook. Save it as .xlsx.",
    r"META-INF/manifest\.xml": "an OpenDocument file. Save it as .xlsx.",
    r"Index/Document\.iwa": "a Numbers document. Export it as .xlsx.",
    r"word/document\.xml|ppt/presentation\.xml": f"a Word or PowerPoint document. {EXPORT}",
    r"(.*/)?(\.zgroup|zarr\.json)": "a Zarr store, or holds one. Unpack it, and give its own path.",
}


@dataclass(frozen=True)
class _Place:
    """Where some bytes were found: in which folders, beside which files, how deeply packed."""

    source: str
    folders: Sequence[str] = ()
    beside: Members = field(default_factory=dict)
    layers: int = 0


def contents(path: Path, request: Request) -> list[Text | Frame]:
    """Return the tables in a file or a folder: at least one, or else an error."""
    job, source = Job(request), path.name or str(path)
    with reading_as("a table", source):
        if path.is_dir():
            place = _Place(source, path.absolute().parts)
            found = _in_members(folder_members(path, source, job), place, job)
        elif path.is_file() and _is_sqlite(path):  # of which only a part may be needed
            found = [*sqlite_tables(path, source, job)]
        else:
            near = path.parent.glob("Metadaten_*.txt") if source.startswith("produkt_") else ()
            beside: Members = {p.name: partial(file_bytes, p, p.name, job) for p in near}
            place = _Place(source, path.absolute().parent.parts, beside)
            found = _in_bytes(file_bytes(path, source, job), place, job)
        return [harp.forecasts(one, job) if isinstance(one, Frame) else one for one in found]


def only_frame(path: Path, request: Request) -> pd.DataFrame:
    """Return the cells of a file that is known to hold one typed table."""
    first, *others = contents(path, request)
    if others or not isinstance(first, Frame):
        raise DataError(f"{path} does not hold the table that was expected. Download it again.")
    return first.cells


def _is_sqlite(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(16) == b"SQLite format 3\0"


def _in_bytes(raw: bytes, place: _Place, job: Job) -> list[Text | Frame]:
    source, deeper = place.source, replace(place, layers=place.layers + 1)
    if place.layers > _MOST_LAYERS:
        raise DataError(f"{source} is packed more than {_MOST_LAYERS} times over. Unpack it first.")
    match kind := format_of(raw, source, job.request.encoding):
        case _ if kind in STREAMS:
            return _in_bytes(decompressed(raw, kind, source, job), deeper, job)
        case "zip" | "tar":
            members = zip_members if kind == "zip" else tar_members
            return _in_members(members(raw, source, job), replace(deeper, folders=()), job)
        case _ if kind in ARROW_FORMATS:
            return [arrow_table(raw, kind, place.folders, source, job)]
        case "xls":
            return [*excel.xls_sheets(raw, source, job)]
        case "R":
            return [*r_tables(raw, source, job)]
        case "SQLite":
            return [*sqlite_tables(raw, source, job)]
        case "DWD product":
            return [dwd.product(raw, place.beside, source, job)]
        case "DWD list":
            return [dwd.station_list(raw, source)]
    return [Text(raw, source)]


def _in_members(members: Members, place: _Place, job: Job) -> list[Text | Frame]:
    if "xl/workbook.xml" in members:
        return [*excel.xlsx_sheets(members, place.source, job)]
    for pattern, what in _ZIPPED.items():
        if any(map(re.compile(pattern).fullmatch, members)):
            raise DataError(f"{place.source} is {what}")
    names = [name for name in sorted(members, key=in_natural_order) if not is_clutter(name)]
    if any(PurePosixPath(name).name.startswith("produkt_") for name in names):
        names = [name for name in names if not dwd.is_metadata(name)]
    if not names:
        others = f", only {listing(members)}" if members else ""
        raise DataError(f"{place.source} holds no table{others}. Check that it is the right one.")
    request, picks = job.request, job.picks
    if chosen := _chosen(names, job):
        job.request = replace(request, table=None)
    found: list[tuple[Text | Frame, bool]] = []
    for name in chosen or names:
        inner = PurePosixPath(name).parent.parts
        own = _Place(f"{place.source}/{name}", (*place.folders, *inner), members, place.layers)
        tables = _in_bytes(members[name](), own, job)
        if (keys := partition_keys(inner)) and isinstance(tables[0], Text):
            warn(f"{listing(keys)} in the folder names of {place.source} count only for Parquet.")
        found += [(table, bool(keys)) for table in tables]
    job.request = request
    if request.table is not None and job.picks == picks and request.holds == "anything":
        raise no_such_table(request.table, names, place.source)
    return _rejoined(found, place.source)


def _chosen(names: list[str], job: Job) -> list[str]:
    """Match `table=` to the members' paths, or else their names, with or without suffixes."""
    for short in (str, lambda n: n.split("/")[-1], lambda n: n.split("/")[-1].split(".")[0]):
        if hits := set(job.matching([short(name) for name in names])):
            return [name for name in names if short(name) in hits]
    return []


def _rejoined(found: list[tuple[Text | Frame, bool]], source: str) -> list[Text | Frame]:
    """Make one table again of the partitions that have the same columns."""
    tables: list[Text | Frame] = []
    partitions: dict[object, list[Frame]] = {}
    for table, is_partition in found:
        if is_partition and isinstance(table, Frame) and table.headed:
            shape = (tuple(table.cells), tuple(table.units.items()), table.holds)
            partitions.setdefault(shape, []).append(table)
        else:
            tables.append(table)
    for parts in partitions.values():
        cells = pd.concat([part.cells for part in parts], ignore_index=True)
        tables.append(replace(parts[0], cells=cells, source=source))
    return tables


STREAMS = ("gzip", "bzip2", "xz", "zstd")
_OPENERS: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_BLOCK = 1 << 16
_FAIR_SAMPLE = 1 << 26
_LITTER = re.compile(
    r"(?i)(\.[^.]|~\$).*|__MACOSX|_SUCCESS|_(common_)?metadata|Thumbs\.db|desktop\.ini|"
    r"(md5|sha\d+)sums?(\.txt)?|.*-(wal|shm|journal)|"
    r".*\.(md|rst|html?|pdf|docx?|rtf|png|jpe?g|gif|svg|r|rmd|py|ipynb|sh|log|md5|sha\d+|ya?ml)"
)


def is_clutter(name: str) -> bool:
    """Whether a member's name shows that it is documentation, code or a system's leavings."""
    path = PurePosixPath(name)
    return is_notes(path.name) or any(map(_LITTER.fullmatch, path.parts))


def file_bytes(path: Path, source: str, job: Job) -> bytes:
    """Read a file, or a pipe, whose size is not known beforehand."""
    with reading_as("a file", source), path.open("rb") as file:
        if not path.is_file():
            return _drained(file, source, job)
        job.spend(path.stat().st_size, source)
        return file.read()


def decompressed(raw: bytes, kind: str, source: str, job: Job) -> bytes:
    """Unpack one of the `STREAMS`."""
    packed = io.BytesIO(raw)
    with reading_as(kind, source):
        if kind == "zstd":
            arrow = needing("pyarrow", "parquet", f"Unpacking {source}")
            stream = arrow.CompressedInputStream(packed, "zstd")
        else:
            stream = _OPENERS[kind](packed)
        with stream:
            return _drained(stream, source, job, lambda: packed.tell() / len(raw))


def zip_members(raw: bytes, source: str, job: Job) -> Members:
    """List the files in a zip archive."""

    def read(entry: zipfile.ZipInfo) -> bytes:
        if entry.flag_bits & 1:
            raise FileError(f"{source} is locked with a password. Unpack it first.")
        job.check(entry.file_size, source)
        with reading_as("zip", source):
            if entry.compress_type == zipfile.ZIP_BZIP2:  # which zipfile unpacks without a bound
                lengths = struct.unpack_from("<HH", raw, entry.header_offset + 26)
                start = entry.header_offset + 30 + sum(lengths)
                return decompressed(raw[start : start + entry.compress_size], "bzip2", source, job)
            with archive.open(entry) as file:
                return _drained(file, source, job)

    members: Members = {}
    with reading_as("zip", source):
        archive = zipfile.ZipFile(io.BytesIO(raw))
        for entry in archive.infolist():
            if entry.file_size or not entry.filename.endswith("/"):
                _add(members, entry.filename.replace("\\", "/"), partial(read, entry))
    return members


def tar_members(raw: bytes, source: str, job: Job) -> Members:
    """List the files in a tar archive."""

    def read(entry: tarfile.TarInfo) -> bytes:
        job.check(entry.size, source)
        with reading_as("tar", source):
            return _drained(archive.extractfile(entry), source, job)  # type: ignore[arg-type]

    members: Members = {}
    with reading_as("tar", source):
        archive = tarfile.TarFile(fileobj=io.BytesIO(raw))
        for entry in archive:
            if entry.size < 0:
                raise ValueError("a file has a negative size")
            if entry.isfile() or entry.islnk():
                _add(members, entry.name.removeprefix("./"), partial(read, entry))
            elif not entry.isdir() and not is_clutter(entry.name):
                warn(f"{entry.name!r} in {source} is a link or a device, and is left out.")
        # tarfile takes a damaged or missing header for the end.
        if raw[archive.offset : archive.offset + 512] != bytes(512):
            raise EOFError("its list of files breaks off")
    return members


def folder_members(folder: Path, source: str, job: Job) -> Members:
    """List the files in a folder and below it, following links once each."""

    def fail(error: OSError) -> None:
        raise error

    members: Members = {}
    seen = {folder.resolve()}
    with reading_as("a folder", source):
        for root, folders, files in os.walk(folder, onerror=fail, followlinks=True):
            real = {Path(root, n).resolve(): n for n in sorted(folders) if not _LITTER.fullmatch(n)}
            folders[:] = [name for place, name in real.items() if place not in seen]
            seen.update(real)
            for path in (Path(root, name) for name in files):
                if path.is_file() or not path.exists():  # a broken link is reported, a pipe unread
                    name = path.relative_to(folder).as_posix()
                    members[name] = partial(file_bytes, path, f"{source}/{name}", job)
    return members


def _add(members: Members, name: str, read: Callable[[], bytes]) -> None:
    members[f"{name} ({len(members) + 1})" if name in members else name] = read


def _drained(
    stream: IO[bytes], source: str, job: Job, share_done: Callable[[], float] = lambda: 1.0
) -> bytes:
    """Read to the end, counting the bytes that really come, and foreseeing those still to come."""
    whole = io.BytesIO()
    while block := stream.read(_BLOCK):
        whole.write(block)
        if (size := whole.tell()) % (16 * _BLOCK) < len(block):
            job.check(size / share_done() if size >= _FAIR_SAMPLE else size, source)
    job.spend(whole.tell(), source)
    return whole.getvalue()
