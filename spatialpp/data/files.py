"""Write files whole or not at all, and open NetCDF files with clear errors."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

import xarray as xr

from spatialpp.errors import FileError

PathLike: TypeAlias = str | os.PathLike[str]


def usable_path(path: PathLike) -> Path:
    """Expand a leading ~, and refuse a name that the system cannot even look up."""
    try:
        expanded = Path(path).expanduser()
        expanded.exists()
    except (OSError, RuntimeError, ValueError, TypeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise FileError(
            f"{str(path)!r:.100} cannot be used as a path ({reason}). Give another."
        ) from error
    return expanded


def check_readable(path: PathLike) -> Path:
    """Return the path of a file that exists."""
    path = usable_path(path)
    if not path.is_file():
        found = "is a folder" if path.is_dir() else "does not exist"
        raise FileError(f"{path} {found}. Give the path of a file.")
    return path


def check_writable(path: PathLike, *inputs: PathLike) -> Path:
    """Return the path, if a file can be put there without harming one of the `inputs`."""
    path = usable_path(path)
    if path.exists() and not path.is_file():
        raise FileError(f"Cannot write {path}: it is a folder or a device. Give a file name.")
    if not path.parent.is_dir():
        raise FileError(f"Cannot write {path}: there is no folder {path.parent}. Create it first.")
    if path.exists() and any(Path(other).exists() and path.samefile(other) for other in inputs):
        raise FileError(f"The output {path} is also an input. Choose another name for it.")
    return path


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` only if the block succeeds."""
    target = check_writable(path).resolve()
    temporary = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        temporary.touch(exist_ok=False)
        yield temporary
        temporary.replace(target)
    except (OSError, RuntimeError) as error:  # netCDF4 reports a full disk as a RuntimeError
        reason = getattr(error, "strerror", None) or error
        raise FileError(
            f"Cannot write {path}: {reason}. Check the folder's permissions and free space."
        ) from error
    finally:
        if temporary.exists():
            temporary.unlink()


def write_netcdf(data: xr.Dataset, path: PathLike) -> None:
    """Write a NetCDF-4 file, whole or not at all."""
    with replacing(path) as temporary:
        data.to_netcdf(temporary, engine="netcdf4")


def read_netcdf(path: PathLike) -> xr.Dataset:
    """Load a NetCDF file into memory and close it."""
    path = check_readable(path)
    try:
        with xr.open_dataset(path, engine="netcdf4", decode_timedelta=False) as data:
            return data.load().drop_encoding()
    except (OSError, RuntimeError, ValueError, AttributeError, KeyError) as error:
        reason = getattr(error, "strerror", None) or error
        raise FileError(
            f"{path} cannot be read as NetCDF ({reason}). "
            "Check that it is the right file, and that it was copied whole."
        ) from error
