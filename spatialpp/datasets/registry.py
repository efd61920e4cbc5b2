"""The names, addresses and checksums of the original files."""

import functools
from collections.abc import Mapping
from pathlib import Path, PurePosixPath
from typing import NamedTuple

LISTING = Path(__file__).with_name("registry.txt")


class Source(NamedTuple):
    """An original file. Its `name` is its path below the data folder or the cache."""

    name: str
    size: int
    sha256: str
    address: str


@functools.cache
def sources() -> Mapping[str, Source]:
    """Return every original file by its name."""
    found, prefix = {}, ""
    for line in LISTING.read_text("utf-8").splitlines():
        if "://" in line:
            prefix = line
        elif line and not line.startswith("#"):
            name, size, sha256 = line.split()
            found[name] = Source(name, int(size), sha256, prefix + PurePosixPath(name).name)
    return found
