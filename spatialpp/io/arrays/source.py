"""Hold the variables of an array source while they get their roles, and build its Dataset."""

import uuid
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from spatialpp.data.layout import in_memory
from spatialpp.data.spelling import key, label_texts
from spatialpp.errors import DataError, OptionError
from spatialpp.io.names import ARRAY_SPELLINGS, STANDARD_NAMES
from spatialpp.io.request import MISSING_NUMBERS, SMALLEST_FILL, Request
from spatialpp.limits import check_memory

_DIMENSION_ORDER = ("time", "issue_time", "lead_time", "station", "member")
_INTEGER_FILLS = (-2147483647,)  # what NetCDF leaves where nothing was written
_CHUNK_BYTES, _CHUNK_TIMES = 1 << 25, 16
_LINKS = ("bounds", "coordinates", "grid_mapping", "ancillary_variables")


class ArraySource:
    """A NetCDF, Zarr or GRIB source, whose variables leave `unassigned` as they are recognised.

    Attributes
    ----------
    name
        What messages call it, such as the file's name.
    values, coords
        The forecasts and observations, and their coordinates, under the layout's names.
    unassigned
        The variables that have no role yet, under their own names.
    stated
        The name that `columns=` gives for each role.
    meanings
        What each variable was taken for, in a few words.
    space
        The sizes of a grid's dimensions. Empty for stations.
    """

    def __init__(self, data: xr.Dataset, source_name: str, request: Request) -> None:
        if stacked := [n for n, index in data.indexes.items() if isinstance(index, pd.MultiIndex)]:
            raise DataError(
                f"{stacked[0]!r} in {source_name} has several levels. Unstack or reset it."
            )
        self.name, self.request, self.attrs = source_name, request, dict(data.attrs)
        self.unassigned = {str(name): v.to_base_variable() for name, v in data.variables.items()}
        self.were_coords = set(map(str, data.coords))
        self.values: dict[str, xr.Variable] = {}
        self.coords: dict[str, xr.Variable] = {}
        self.space: dict[str, int] = {}
        self.meanings = dict.fromkeys(self.unassigned, "left out")
        self.stated: dict[str, str] = {}
        names = [
            *self.unassigned,
            *(str(name) for name in data.dims if name not in self.unassigned),
        ]
        for role, wanted in request.columns.items():
            if isinstance(wanted, str) and (name := self.find_name(wanted, names)):
                if name in self.stated.values():
                    raise OptionError(f"columns= gives {name!r} two roles. Give it one.")
                self.stated[role] = name

    @staticmethod
    def find_name(wanted: str, names: list[str]) -> str | None:
        """Find a name that the user gave, in any letter case."""
        alike = (name for name in names if key(name) == key(wanted))
        return wanted if wanted in names else next(alike, None)

    @property
    def sizes(self) -> dict[str, int]:
        """The dimensions of the forecasts and observations."""
        return {str(d): n for variable in self.values.values() for d, n in variable.sizes.items()}

    def matches(self, role: str) -> list[str]:
        """Return the variables and bare dimensions that may have a role, best first."""
        if role in self.stated:
            return [self.stated[role]]
        standard, spellings = STANDARD_NAMES.get(role, []), ARRAY_SPELLINGS[role]
        bare_dimensions = [
            name for name in self.sizes if name not in self.unassigned and name not in self.coords
        ]
        free = {
            name: key(name)
            for name in (*self.unassigned, *bare_dimensions)
            if name not in self.stated.values()
        }
        candidates = [role] if role in free else []
        candidates += [name for word in spellings for name in free if free[name] == word]
        for name, name_key in free.items():
            # EUPPBench's model_latitude is that of the nearest grid point, not of the station.
            if self.attribute(name, "standard_name") in standard and name_key[:5] != "model":
                candidates.append(name)
        return list(dict.fromkeys(candidates))

    def find(self, role: str) -> str | None:
        """Return the best of the `matches`."""
        return next(iter(self.matches(role)), None)

    def attribute(self, name: str, attribute: str) -> str:
        """Return an attribute of a variable as text, or ''."""
        variable = self.unassigned.get(name)
        return "" if variable is None else str(variable.attrs.get(attribute, "")).strip()

    def take(self, name: str, meaning: str) -> xr.Variable:
        """Remove a variable from `unassigned`, and note what it was taken for."""
        if name not in self.unassigned:
            raise DataError(f"{name!r} in {self.name} has no values. Give it the {meaning}.")
        self.meanings[name] = meaning
        return self.unassigned.pop(name)

    def select(self, places: Mapping[Any, Any]) -> None:
        """Index every variable."""
        for group in (self.values, self.coords, self.unassigned):
            for name, variable in group.items():
                if not set(places).isdisjoint(variable.dims):
                    group[name] = variable.isel(places, missing_dims="ignore")

    def rename(self, dims: Mapping[Any, Hashable]) -> None:
        """Rename dimensions in every variable. One that is in the way gets a trailing _."""
        dims = {new: f"{new}_" for new in dims.values()} | dict(dims)
        for group in (self.values, self.coords, self.unassigned):
            for name, variable in group.items():
                if (new := tuple(dims.get(dim, dim) for dim in variable.dims)) != variable.dims:
                    group[name] = variable.copy(deep=False)
                    group[name].dims = new


def to_dataset(source: ArraySource, *, load: bool) -> xr.Dataset:
    """Build the Dataset, with the covariates of a source that uses the layout's names."""
    sizes = {name: source.coords[name].size for name in _DIMENSION_ORDER if _is_axis(source, name)}
    sizes |= source.space
    if "member" in sizes:
        sizes["member"] = sizes.pop("member")  # move it behind a grid's dimensions
    values, coords = dict(source.values), dict(source.coords)
    has_layout_names = any(source.meanings.get(role) == role for role in values)
    for name, variable in source.unassigned.items():
        fits = set(variable.dims) <= set(sizes) and name not in (*ARRAY_SPELLINGS, "sample")
        if fits and (has_layout_names or variable.dims == ("station",)):
            (coords if name in source.were_coords else values)[name] = variable
            source.meanings[name] = "covariate"
    eager = [variable for variable in values.values() if load or in_memory(variable)]
    check_memory(
        sum(2.0 * variable.size * max(variable.dtype.itemsize, 4) for variable in eager),
        f"The contents of {source.name}",
        f"Choose less with lead_time={' or stations=' if source.space else ''}, read it with "
        "lazy=True, or open it with xarray, select a part and pass that to read.",
        DataError,
    )
    for name, variable in values.items():
        variable = _loaded(variable) if load else variable
        if name in source.values:
            dims = {d: n for d, n in sizes.items() if d != "member" or name == "forecast"}
            variable = _in_layout(source, name, variable, dims)
        values[name] = variable
    coords = {name: _loaded(variable) for name, variable in coords.items()}
    return xr.Dataset(values, coords, source.attrs)


def in_chunks(data: xr.Dataset) -> xr.Dataset:
    """Make Dask arrays of the values, cut so that a training window reads little beyond itself."""
    dim = "issue_time" if "issue_time" in data.dims else "time"
    timed = {name: v for name, v in data.data_vars.variables.items() if dim in v.dims}
    if not timed:
        return data
    bytes_per_time = max(variable.nbytes for variable in timed.values()) // data.sizes[dim]
    times = int(np.clip(_CHUNK_BYTES // bytes_per_time, 1, _CHUNK_TIMES))
    return data.assign(
        {n: v.chunk({dim: times}, name=f"{n}-{uuid.uuid4().hex}") for n, v in timed.items()}
    )


def variable_texts(variable: xr.Variable) -> np.ndarray:
    """Return labels as text without padding, and '' where there is none."""
    return label_texts(np.asarray(variable.values))


def without_marks(values: np.ndarray, marks: tuple[float, ...]) -> np.ndarray:
    """Return floats with NaN for `marks` and the usual fill values. The input is not changed."""
    fills = _INTEGER_FILLS if values.dtype.kind == "i" else ()
    values = values.astype(_float_dtype(values.dtype), copy=False)
    with np.errstate(over="ignore"):
        is_missing = np.isin(
            values, np.array([*MISSING_NUMBERS, *fills, *marks]).astype(values.dtype)
        )
    is_missing |= (np.abs(values) >= SMALLEST_FILL) & np.isfinite(values)
    return np.where(is_missing, np.nan, values) if is_missing.any() else values


def _is_axis(source: ArraySource, name: str) -> bool:
    return name in source.coords and source.coords[name].dims == (name,)


def _loaded(variable: xr.Variable) -> xr.Variable:
    values = variable.values
    native = values if values.dtype.isnative else values.astype(values.dtype.newbyteorder("="))
    return xr.Variable(variable.dims, native, _attributes_without_links(variable))


def _attributes_without_links(variable: xr.Variable) -> dict[str, Any]:
    """Return the attributes, except those that point to other variables."""
    return {name: value for name, value in variable.attrs.items() if name not in _LINKS}


def _in_layout(
    source: ArraySource, name: str, variable: xr.Variable, dims: dict[str, int]
) -> xr.Variable:
    """Give values the dimensions `dims` and NaN for missing marks. Lazy ones stay lazy."""
    absent_dims = [d for d, size in dims.items() if size > 1 and d not in variable.dims]
    if absent_dims or not set(variable.dims) <= set(dims):
        raise DataError(
            f"The {name} in {source.name} has the dimensions {variable.dims}, but needs "
            f"{tuple(dims)}. Name the right variable with columns=."
        )
    marks = _numeric_marks(source.request.missing)
    if variable.chunks is not None:
        array = variable.set_dims(dims).data
        values = array.map_blocks(without_marks, marks, dtype=_float_dtype(array.dtype))
    elif in_memory(variable):
        values = without_marks(np.ascontiguousarray(variable.set_dims(dims).values), marks)
    else:
        values = indexing.LazilyIndexedArray(_LazyValues(variable, dims, marks))
    return xr.Variable(tuple(dims), values, _attributes_without_links(variable))


def _numeric_marks(marks: Sequence[str | float]) -> tuple[float, ...]:
    numbers = []
    for mark in marks:
        with suppress(ValueError):
            numbers.append(float(str(mark).replace(",", ".")))
    return tuple(numbers)


def _float_dtype(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else float)


class _LazyValues(BackendArray):
    """A variable in an open file, which is put in order and cleaned as its parts are asked for."""

    def __init__(self, variable: xr.Variable, dims: dict[str, int], marks: tuple[float, ...]):
        self.variable, self.dims, self.marks = variable, dims, marks
        self.shape, self.dtype = tuple(dims.values()), _float_dtype(variable.dtype)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        places = dict(zip(self.dims, key, strict=True))
        piece = self.variable.isel(places, missing_dims="ignore").compute()
        selected = {dim: np.arange(size)[places[dim]] for dim, size in self.dims.items()}
        sizes = {dim: len(index) for dim, index in selected.items() if index.ndim}
        return without_marks(np.array(piece.set_dims(sizes).values), self.marks)
