"""Read NetCDF, Zarr, GRIB and xarray objects, as CF, IMPROVER, cfgrib and EUPPBench name them."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import xarray as xr

from spatialpp.errors import needing
from spatialpp.io.arrays.open_files import is_labelled as is_labelled
from spatialpp.io.arrays.open_files import left_open, opened, unpacked
from spatialpp.io.arrays.source import ROLES as ROLES
from spatialpp.io.arrays.source import Draft, finished, in_chunks
from spatialpp.io.arrays.space_axes import name_grid, name_stations
from spatialpp.io.arrays.time_axes import name_times
from spatialpp.io.arrays.variables import choose_level, choose_values, name_members
from spatialpp.io.request import Part, Request

Reduction = Callable[[xr.Dataset, str], xr.Dataset]


def read_labelled(
    source: Path | xr.Dataset, request: Request, to_stations: Reduction | None = None
) -> list[Part]:
    """Read one source. A file is loaded unless the request is lazy. A lazy Dataset stays so.

    If it has none of the lead times that were asked for, the part holds only those that it has.
    A grid goes through `to_stations` before it is loaded, so it need not fit into memory.
    """
    if isinstance(source, xr.Dataset):
        return [_part(Draft(unpacked(source), "the Dataset", request), to_stations, load=False)]
    with opened(source, request) as (pieces, remaining):
        if request.lazy and (later := left_open(source)) is not None:
            needing("dask", "dask", "lazy=True")
            part = _part(Draft(later, str(source), request), to_stations, load=False)
            return [replace(part, data=in_chunks(part.data))]
        return [_part(Draft(p, str(source), remaining), to_stations, load=True) for p in pieces]


def _part(draft: Draft, to_stations: Reduction | None, *, load: bool) -> Part:
    if draft.request.holds != "stations":
        # These steps know nothing of stations, so they serve for any dimensions in space.
        choose_values(draft)
    if draft.values:
        choose_level(draft)
        name_members(draft)
        if (unwanted := name_times(draft)) is not None:
            understood = dict.fromkeys(draft.understood, "left out: another lead time")
            return Part(xr.Dataset(coords={"lead_time": unwanted}), draft.source, understood)
    if not name_grid(draft):
        name_stations(draft)
    elif to_stations is not None:
        data = to_stations(finished(draft, load=False), draft.source)
        return Part(data.compute(), draft.source, draft.understood)
    return Part(finished(draft, load=load), draft.source, draft.understood)
