"""What every format shares: the memory to unpack into, the user's choices, and errors."""

import bz2
import gzip
import io
import lzma
import os
import re
import struct
import tarfile
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any, TypeAlias

import pandas as pd

from spatialpp.errors import (
    DataError,
    FileError,
    SpatialppError,
    listing,
    needing,
    suggestion,
    warn,
)
from spatialpp.io.files import unreadable
from spatialpp.io.request import Holds, Request, VariableError
from spatialpp.limits import check_memory, show_size

_COPIES = 4  # of a table, at the least, while it is being parsed and arranged
_NAMED_FOR = {
    "anything": r"(forecasts?|fc|fcsts?|ens|ensembles?)",
    "observations": r"(observations?|obs)",
    "stations": r"(stations?|station.?list|sites?)",
}


@dataclass
class Job:
    """The reading of one file or folder. `picks` counts the times that `table=` found a match."""

    request: Request
    spent: float = 0
    picks: int = 0

    def check(self, size: float, source: str) -> None:
        """Refuse to unpack `size` more bytes if the result could not be read."""
        total = self.spent + size
        check_memory(
            _COPIES * total,
            f"Reading {source}, with about {show_size(total)} or more unpacked,",
            "Check that it is the right file, or split it and read a part.",
            DataError,
        )

    def spend(self, size: float, source: str) -> None:
        """Count bytes that have been unpacked."""
        self.check(size, source)
        self.spent += size

    def matching(self, names: Sequence[str]) -> list[str]:
        """Return the names that `table=` means: itself, or patterns parted by commas."""
        table = self.request.table
        if table is None:
            return []
        same = [name for name in names if name.casefold() == table.casefold()]
        found = [table] if table in names else same
        if not found:
            patterns = [part.strip().casefold() for part in table.split(",")]
            each = [[n for n in names if fnmatchcase(n.casefold(), p)] for p in patterns]
            found = [name for name in names if all(each) and any(name in hits for hits in each)]
        self.picks += bool(found)
        return found

    def tables(self, names: Sequence[str], source: str, usual: Sequence[str] = ()) -> list[str]:
        """Choose among a file's tables. `usual` are those to take if nothing is asked for."""
        table, holds = self.request.table, self.request.holds
        if not names:
            raise DataError(f"{source} holds no table. Check that it is the right file.")
        if holds != "anything":  # `table=` may be meant for the forecasts' file
            if len(names) == 1:
                return list(names)
            if own := [name for name in names if re.fullmatch(_NAMED_FOR[holds], name.lower())]:
                return self.matching([n for n in names if n in own or not _role(n)]) or own
        if found := self.matching(names):
            return found
        if table is not None:
            raise no_such_table(table, names, source)
        if usual or len(names) == 1 or all(map(_role, names)):
            return list(usual or names)
        raise DataError(
            f"{source} holds the tables {listing(names, 20)}. Choose one with "
            f"table={names[0]!r}, or join them all with table='*'."
        )

    def variable(self, names: Sequence[str], source: str) -> str:
        """Choose among the quantities that were observed."""
        column = self.request.columns.get("observation")
        wanted = column if isinstance(column, str) and column in names else self.request.variable
        if wanted is None and len(names) == 1:
            return names[0]
        if wanted is None:
            raise DataError(f"{source} holds {listing(names, 40)}. Choose one with variable=.")
        found = [name for name in names if name.casefold() == wanted.casefold()]
        if not found:
            raise VariableError(
                f"{source} has no variable {wanted!r}.{suggestion(wanted, names)} "
                f"Choose with variable= from {listing(names, 40)}."
            )
        return wanted if wanted in found else found[0]

    def observation_column(self) -> str:
        """Return the name under which the chosen quantity is taken for the observation."""
        column = self.request.columns.get("observation")
        return column if isinstance(column, str) else "observation"


def no_such_table(table: str, names: Sequence[str], source: str) -> DataError:
    """Return the error for a `table=` that matches none of the `names`."""
    return DataError(
        f"{source} has no table {table!r}.{suggestion(table, names)} "
        f"Choose with table= from {listing(names, 20)}."
    )


@contextmanager
def reading_as(kind: str, source: str, library: str = "") -> Iterator[None]:
    """Turn whatever goes wrong into a FileError, and silence the remarks of a `library`."""
    try:
        with warnings.catch_warnings():
            if library:
                warnings.filterwarnings("ignore", module=library)
            yield
    except SpatialppError:
        raise
    except Exception as error:  # damaged bytes surface as errors of almost any kind
        raise unreadable(source, kind, error) from error


def _role(name: str) -> bool:
    return any(re.fullmatch(pattern, name.lower()) for pattern in _NAMED_FOR.values())


ROW_NAMES = "row.names"


@dataclass(frozen=True, eq=False)
class Text:
    """An unpacked text table, not yet decoded. `source` is what messages call it."""

    raw: bytes = field(repr=False)
    source: str


@dataclass(frozen=True, eq=False)
class Frame:
    """A table whose cells have types.

    Attributes
    ----------
    cells
        The table. R's row names, where they are not 1 to n, are a first column "row.names".
    source
        What messages call it: the file, and the sheet or member.
    headed
        False for the raw grid of a spreadsheet, whose header row is still to be found.
    units
        The units that the file states, by column.
    holds
        What the table holds, where the format knows better than the request.
    """

    cells: pd.DataFrame
    source: str
    headed: bool = True
    units: dict[str, str] = field(default_factory=dict)
    holds: Holds | None = None


# The members' names, each with the function that returns its bytes.
Members: TypeAlias = dict[str, Callable[[], bytes]]

STREAMS = ("gzip", "bzip2", "xz", "zstd")
_OPENERS: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_BLOCK = 1 << 16
_FAIR_SAMPLE = 1 << 26
_NOTES = re.compile(
    r"(?i)(read.?me|lies.?mich|licen[cs]e|copying|changelog|citation)([\W_].*)?|"
    r"(notes?|about|legende?|hinweise)(\.txt)?"
)
_LITTER = re.compile(
    r"(?i)(\.[^.]|~\$).*|__MACOSX|_SUCCESS|_(common_)?metadata|Thumbs\.db|desktop\.ini|"
    r"(md5|sha\d+)sums?(\.txt)?|.*-(wal|shm|journal)|"
    r".*\.(md|rst|html?|pdf|docx?|rtf|png|jpe?g|gif|svg|r|rmd|py|ipynb|sh|log|md5|sha\d+|ya?ml)"
)


def is_notes(name: str) -> bool:
    """Whether a file or a sheet is named like a readme or a licence."""
    return bool(_NOTES.fullmatch(name))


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
