"""Find the original files of the data sets, or download them.

`registry.txt` lists each file's address, size and checksum. A file is looked for in the user's
folder and then in the cache.
"""

import functools
import hashlib
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from spatialpp.errors import FileError, counted
from spatialpp.io.files import usable_path

_PAUSES = (1.0, 3.0)  # seconds before the second and the third attempt
_TIMEOUT = 20.0  # seconds of silence that end an attempt

_REGISTRY = Path(__file__).with_name("registry.txt")


class OriginalFile(NamedTuple):
    """An original file. Its `name` is its path below the data folder or the cache."""

    name: str
    size: int
    sha256: str
    address: str


@functools.cache
def original_files() -> Mapping[str, OriginalFile]:
    """Return every original file by its name."""
    files, prefix = {}, ""
    for line in _REGISTRY.read_text("utf-8").splitlines():
        if "://" in line:
            prefix = line
        elif line and not line.startswith("#"):
            name, size, sha256 = line.split()
            files[name] = OriginalFile(name, int(size), sha256, prefix + PurePosixPath(name).name)
    return files


def fetch(name: str) -> Path:
    """Return the path of an original file whose checksum is right, downloading it if needed."""
    return fetch_all([name])[0]


def fetch_all(names: Sequence[str], *, shortcut: str = "") -> list[Path]:
    """Fetch several files under one progress bar.

    The first file that cannot be had ends the work, and the files before it stay in the cache.
    `shortcut` is a sentence for that error, about another way to get the data.
    """
    wanted = [original_files()[name] for name in names]
    paths = {file.name: path for file in wanted if (path := _verified_copy(file))}
    if missing := [file for file in wanted if file.name not in paths]:
        with _progress(missing) as advance, _without_pooch_log():
            for done, file in enumerate(missing):
                target = place_in_cache(file.name)
                try:
                    _download(file, target)
                except (OSError, ValueError) as error:
                    others = len(missing) - done - 1
                    message = _failure_message(file, target, error, others)
                    raise FileError(f"{message} {shortcut}".rstrip()) from error
                paths[file.name] = target
                advance(file.size)
    return [paths[name] for name in names]


def data_folder() -> Path | None:
    """Return the folder that SPATIALPP_DATA names, which is only ever read."""
    folder = os.environ.get("SPATIALPP_DATA")
    return usable_path(folder) if folder else None


def cache_folder() -> Path:
    """Return the folder for downloads, which may not exist yet."""
    if folder := os.environ.get("SPATIALPP_CACHE"):
        return usable_path(folder)
    import pooch

    return Path(pooch.os_cache("spatialpp"))


def place_in_cache(name: str) -> Path:
    """Return the path of a file in the cache, after creating its folder."""
    path = cache_folder() / name
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(
            f"Cannot create the cache {path.parent}: {error.strerror}. "
            "Set SPATIALPP_CACHE to a folder that you can write to."
        ) from error
    return path


def find(name: str) -> Path | None:
    """Return the file from the user's folder, or else from the cache, if either has it."""
    if (folder := data_folder()) and usable_path(folder / name).is_file():
        return folder / name
    cached = usable_path(cache_folder() / name)
    return cached if cached.is_file() else None


def _verified_copy(file: OriginalFile) -> Path | None:
    """Return the local copy, unless there is none or it is a damaged one in the cache."""
    if (path := find(file.name)) is None:
        return None
    try:
        if hashlib.sha256(path.read_bytes()).hexdigest() == file.sha256:
            return path
    except OSError as error:
        raise FileError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from error
    if path == cache_folder() / file.name and data_folder() != cache_folder():
        return None
    raise FileError(
        f"{path} is not the expected file: its checksum differs. "
        f"Remove it, or replace it with {file.address}"
    )


def _download(file: OriginalFile, target: Path) -> None:
    """Download one file. Pooch's own retries would also repeat a request that was refused."""
    import pooch

    downloader = pooch.HTTPDownloader(chunk_size=2**16, timeout=_TIMEOUT)
    for pause in (*_PAUSES, None):
        try:
            pooch.retrieve(
                file.address,
                known_hash=f"sha256:{file.sha256}",
                fname=target.name,
                path=target.parent,
                downloader=downloader,
            )
            return
        except (OSError, ValueError) as error:
            if pause is None or not _is_worth_retrying(error):
                raise
            time.sleep(pause)


def _status(error: Exception) -> int | None:
    return getattr(getattr(error, "response", None), "status_code", None)


def _is_disk_error(error: Exception) -> bool:
    """Tell the disk's errors from those of requests, which are OSErrors with a `response`."""
    return isinstance(error, OSError) and not hasattr(error, "response")


def _is_worth_retrying(error: Exception) -> bool:
    status = _status(error)
    return not _is_disk_error(error) and (status is None or status >= 500 or status in (408, 429))


def _failure_message(file: OriginalFile, target: Path, error: Exception, others: int) -> str:
    if _is_disk_error(error):
        return (
            f"Cannot write {target}: {getattr(error, 'strerror', None) or error}. "
            "Set SPATIALPP_CACHE to a folder that you can write to, and that has room."
        )
    if status := _status(error):
        reason = f"the server answered with status {status}"
    elif isinstance(error, OSError):
        reason = "the connection failed"
    else:
        reason = "what arrived has the wrong checksum"
    message = (
        f"Cannot download {file.name}: {reason}. Get it from {file.address} and save it as "
        f"{target}, or as {file.name} in the folder that SPATIALPP_DATA names."
    )
    if others:
        message += f" This data set lacks {counted(others, 'more file')}: see {_REGISTRY}."
    return message


@contextmanager
def _progress(missing: Sequence[OriginalFile]) -> Iterator[Callable[[int], None]]:
    """Yield a function that adds bytes to a bar, which only a terminal shows."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield lambda size: None
        return
    from rich.console import Console
    from rich.progress import DownloadColumn, Progress

    columns = (*Progress.get_default_columns(), DownloadColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        what = missing[0].name if len(missing) == 1 else counted(len(missing), "file")
        task = bar.add_task(f"Downloading {what}", total=sum(file.size for file in missing))
        yield lambda size: bar.advance(task, size)


@contextmanager
def _without_pooch_log() -> Iterator[None]:
    """Hold back the line that pooch prints for every file."""
    import pooch

    def is_serious(record: logging.LogRecord) -> bool:
        return record.levelno > logging.INFO

    pooch.get_logger().addFilter(is_serious)
    try:
        yield
    finally:
        pooch.get_logger().removeFilter(is_serious)
