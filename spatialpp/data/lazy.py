"""Read an archive that stays on disk, a few valid times at once."""

from collections.abc import Iterator
from typing import TypeVar

import numpy as np
import xarray as xr

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray, xr.Variable)
_TIMES_AT_ONCE = 16


def in_periods(data: Labelled) -> Iterator[Labelled]:
    """Yield short periods of valid times in turn, unread."""
    for start in range(0, data.sizes["time"], _TIMES_AT_ONCE):
        yield data.isel(time=slice(start, start + _TIMES_AT_ONCE))


class MovingWindow:
    """Reads chosen valid times, and keeps them because the next choice will overlap."""

    def __init__(self, data: xr.Dataset) -> None:
        self._data = data
        self._held: xr.Dataset | None = None

    def read(self, times: np.ndarray) -> xr.Dataset:
        """Return data in memory that have these times, in no particular order."""
        parts, new = [], np.unique(times)
        if (held := self._held) is not None:
            parts.append(held.isel(time=np.isin(held.time.values, new)))
            new = new[~np.isin(new, held.time.values)]
        if len(new):
            parts.append(self._data.sel(time=new).compute())
        self._held = window = xr.concat(
            parts, "time", data_vars="minimal", coords="minimal", compat="override", join="exact"
        )
        return window
