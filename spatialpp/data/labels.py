"""Select and match stations and times by their labels."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from spatialpp.data.times import show_time
from spatialpp.errors import DataError, listing, suggestion


def select(array: xr.DataArray, labels: dict[str, Any]) -> xr.DataArray:
    """Select as `DataArray.sel` does, but name what is not there."""
    for name, wanted in labels.items():
        if name not in ("time", "station"):
            raise DataError(f"Cannot select by {name!r}. Select by 'station' or 'time'.")
        wanted = (
            list(wanted) if isinstance(wanted, tuple | set) else getattr(wanted, "values", wanted)
        )
        if name == "station" and not isinstance(wanted, slice) and np.asarray(wanted).dtype != bool:
            wanted = np.asarray(wanted).astype(str)
        source = array if name in array.dims else array.expand_dims(name)
        try:
            array = source.sel({name: wanted}).transpose(*_in_order(source), missing_dims="ignore")
        except (KeyError, ValueError, TypeError) as error:
            raise DataError(_not_found(name, wanted, source[name].values)) from error
    return array


def _in_order(array: xr.DataArray) -> list[Any]:
    return [name for name in ("time", "station") if name in array.dims] + [...]


def _not_found(name: str, wanted: Any, known: np.ndarray) -> str:
    if name == "time":
        return (
            f"The forecast has no valid time {listing(np.ravel(wanted))}. "
            f"Choose from {listing(map(show_time, known))}."
        )
    unknown = [label for label in np.ravel(wanted).tolist() if label not in known.tolist()]
    near = suggestion(unknown[0], known.tolist()) if unknown else ""
    return f"The forecast has no station {listing(unknown)}.{near}"


def with_plain_labels(values: xr.DataArray) -> xr.DataArray:
    """Give stations text labels and times no zone, as the layout has them."""
    if "station" in values.coords and values.station.dtype.kind != "U":
        values = values.assign_coords(
            station=(values.station.dims, values.station.values.astype(str))
        )
    if getattr(values.indexes.get("time"), "tz", None) is not None:
        values = values.assign_coords(time=values.indexes["time"].tz_convert(None))
    return values


def line_up(values: ArrayLike, like: xr.DataArray) -> xr.DataArray:
    """Give values the labels and the dimensions of `like`, after any dimensions of their own.

    Labels that the values lack get NaN. If they share none, that is taken for a mistake.
    """
    if not isinstance(values, xr.DataArray):
        array = np.asarray(values, dtype=float)
        if array.shape not in ((), like.shape):
            raise DataError(
                f"The values have the shape {array.shape}, but the forecast has {like.shape}. "
                "Give a DataArray, which is matched by label."
            )
        values = xr.DataArray(array, dims=like.dims[: array.ndim])
    for name in ("time", "station"):
        if name in values.coords:
            values = _matched(values, name, like[name].values)
        elif values.sizes.get(name) not in (None, like.sizes.get(name)):
            raise DataError(f"The values have another number of {name}s. Give them labels.")
    own = [name for name in values.dims if name not in like.dims]
    sizes = {name: values.sizes[name] for name in own} | dict(like.sizes)
    coords = {
        name: coordinate
        for name, coordinate in values.coords.variables.items()
        if set(coordinate.dims) <= set(own) and name not in like.coords
    }
    variable = values.variable.astype(float).set_dims(sizes).transpose(*sizes)
    return xr.DataArray(variable.values, {**coords, **like.coords.variables}, list(sizes))


def _matched(values: xr.DataArray, name: str, wanted: np.ndarray) -> xr.DataArray:
    values = with_plain_labels(values if name in values.dims else values.expand_dims(name))
    if wanted.size and not np.isin(wanted, values[name].values).any():
        show = show_time if name == "time" else str
        raise DataError(
            f"The values are for the {name} {listing(map(show, values[name].values), 3)}, but the "
            f"forecast is for {listing(map(show, wanted.ravel()), 3)}. Select the same {name}s."
        )
    values = values.astype(float).reindex({name: wanted.ravel()})
    return values if wanted.ndim else values.squeeze(name)
