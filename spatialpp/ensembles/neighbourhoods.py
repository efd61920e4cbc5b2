"""Nearby grid points as extra members (Theis and others, 2005; Wahl, 2015, section 5.1.1)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol, TypeAlias, get_args

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from spatialpp import distances
from spatialpp.data import grids, layout, members
from spatialpp.data.covariates import check_statistics
from spatialpp.errors import DataError, OptionError, check_choice, check_count, counted, listing
from spatialpp.io.interpolation import longitude_ring, wraps_around
from spatialpp.io.read import interpolate
from spatialpp.io.request import Source
from spatialpp.limits import check_memory

Edges: TypeAlias = Literal["missing", "mirror"]

_VALUES_AT_ONCE = 1 << 18
_VALUES_IN_A_CHUNK = 1 << 23


def neighbourhood(
    grid: xr.Dataset,
    size: int = 5,
    *,
    statistics: str | Sequence[str] | None = None,
    stations: Source | None = None,
    edges: Edges = "missing",
) -> xr.Dataset:
    """Enlarge the ensemble at each grid point by the forecasts at the points around it.

    A global grid is closed across its seam. A point that has no forecast of its own gets none.

    Parameters
    ----------
    grid
        Forecasts on a grid, as `read` returns them. Dask arrays stay lazy.
    size
        The odd number of points along each side of the square. On a reduced or unstructured
        grid, the neighbourhood is the ``size * size`` nearest points.
    statistics
        Keep the members as they are, and add only these statistics of the larger ensemble, which
        is never held in memory: "mean", "sd", "min", "max", "probability(5)" or "quantile(0.9)".
        They become covariates with names such as "mean_5x5" and "quantile(0.9)_5x5".
    stations
        A list of stations or an archive, as in `interpolate`. The result is then only that of
        each one's nearest grid point, and nothing is worked out for the other points.
    edges
        Whether neighbours beyond the edge are "missing", or "mirror" those inside it.

    Returns
    -------
    xarray.Dataset
        The layout. Without `statistics`, the member "7" gives members such as "7@-2+1", which
        share its `member_group`, or form a new one if it had none.
    """
    check_count("size", size)
    if size % 2 == 0:
        raise OptionError(f"size must be odd, so that the point lies in the middle, not {size}.")
    check_choice("edges", edges, get_args(Edges))
    wanted = {} if statistics is None else check_statistics("statistics", statistics)
    grid = layout.check(grid)
    members.check_members(grid, "neighbourhood")
    if not (space := layout.grid_of(grid)):
        raise DataError(
            "neighbourhood needs forecasts on a grid, but these are at stations. Read the grid "
            "without stations=, and give the stations to neighbourhood instead."
        )
    forecast, neighbours = grid.variables["forecast"], _neighbours_on(grid, int(size), edges)
    if stations is None:
        places = {dim: grid.sizes[dim] for dim in space}
        data, points = grid, np.arange(math.prod(places.values()))
    else:
        data, points = _at_stations(grid, stations)
        places = {"station": len(points)}
    pooled = _Pooling(neighbours, space, tuple(wanted.values()), points).of(forecast)
    pooled = _unflatten(pooled, forecast.dims, space, places)
    if wanted:
        units = {k: v for k, v in forecast.attrs.items() if k == "units"}
        for k, (name, (kind, _)) in enumerate(wanted.items()):
            statistic = pooled.isel(member=k)
            attributes = {"long_name": f"{name} of the members at {size} x {size} points"}
            attributes |= {} if kind == "probability" else units
            data = data.assign(
                {f"{name}_{size}x{size}": (statistic.dims, statistic.data, attributes)}
            )
        return data
    labels = grid.member.values.tolist()
    stated = zip(members.stated_groups(grid), labels, strict=True)
    groups = [group or f"around {label}" for group, label in stated] * len(neighbours.names)
    labels = [f"{label}@{name}" for name in neighbours.names for label in labels]
    return members.with_copies(data, pooled, labels, groups)


class _Neighbours(Protocol):
    """The same number of neighbours for each point, of which the point itself is one."""

    @property
    def names(self) -> list[str]:
        """A label for each neighbour."""

    def of(self, points: np.ndarray) -> np.ndarray:
        """Return the numbers (point, neighbour), with -1 for one beyond the edge."""


@dataclass(frozen=True, eq=False)
class _Square:
    """A window on two dimensions. `rows` and `columns` (entry, offset) index the neighbours."""

    rows: np.ndarray
    columns: np.ndarray

    @property
    def names(self) -> list[str]:
        """The steps along the first dimension and the second, as in "-2+1", towards rising axes."""
        steps = _offsets(self.rows.shape[1])
        return [f"{down:+d}{across:+d}" for down in steps for across in steps]

    def of(self, points: np.ndarray) -> np.ndarray:
        """Return the numbers (point, neighbour), with -1 for one beyond the edge."""
        row, column = np.divmod(points, len(self.columns))
        rows, columns = self.rows[row, :, None], self.columns[column, None, :]
        numbers = np.where((rows < 0) | (columns < 0), -1, rows * len(self.columns) + columns)
        return numbers.reshape(len(points), -1)


@dataclass(frozen=True, eq=False)
class _Nearest:
    """The `count` nearest points, on a grid that is just a list of them."""

    tree: KDTree
    count: int

    @property
    def names(self) -> list[str]:
        """The ranks by distance, where 0 is the point itself."""
        return [str(rank) for rank in range(self.count)]

    def of(self, points: np.ndarray) -> np.ndarray:
        """Return the numbers (point, neighbour)."""
        return self.tree.query(self.tree.data[points], self.count)[1].reshape(len(points), -1)


def _neighbours_on(grid: xr.Dataset, size: int, edges: str) -> _Neighbours:
    """Return the windows of `size` by `size` points on a checked grid."""
    space = layout.grid_of(grid)
    if len(space) == 2:
        return _Square(*(_neighbours_along(grid, dim, size, edges) for dim in space))
    points = _points(grid)
    if np.isnan(points).any() or len(points) < size**2:
        raise DataError(
            f"A neighbourhood on this list of {counted(len(points), 'point')} is the {size**2} "
            "nearest, so it needs that many, each with a position. Remove those that have none, "
            "or choose a smaller size."
        )
    return _Nearest(KDTree(points), size**2)


def _offsets(size: int) -> np.ndarray:
    return np.arange(size) - size // 2


def _points(grid: xr.Dataset) -> np.ndarray:
    axes = {name: grids.at_points(grid, name) for name in distances.AXES if name in grid.coords}
    count = len(next(iter(axes.values())))
    return distances.positions(axes, np.zeros(count, bool)).points


def _neighbours_along(grid: xr.Dataset, dim: str, size: int, edges: str) -> np.ndarray:
    """Return the indices (entry, offset) of the neighbours along one dimension, or -1."""
    order, place, closed = _spatial_order(grid, dim)
    count, wanted = len(order), place[:, None] + _offsets(size)
    if closed and size > count:
        raise DataError(
            f"The grid goes round the globe in {counted(count, 'point')}, so a neighbourhood of "
            f"{size} would hold some twice. Choose a smaller size."
        )
    if closed:
        return order[wanted % count]
    if edges == "mirror":
        return np.append(order, order[::-1])[wanted % (2 * count)]
    return np.where((wanted >= 0) & (wanted < count), order[wanted % count], -1)


def _spatial_order(grid: xr.Dataset, dim: str) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return a dimension's indices in spatial order, each one's place in it, and if they wrap.

    A meridian that is stored twice, as at 0 and 360, has one place.
    """
    entries = np.arange(grid.sizes[dim])
    for name in distances.AXES:
        if name not in grid.coords or grid.variables[name].dims != (dim,):
            continue
        values = grid.variables[name].values.astype(float)
        if np.isnan(values).any():
            raise DataError(f"The grid's {name!r} has a missing value. Fill it in, or cut it off.")
        if name != "longitude" or len(entries) < 2:
            _, order, place = np.unique(values, return_index=True, return_inverse=True)
            return order, place, False
        values = (values.round(4) % 360).round(4)
        _, order, closed = longitude_ring(values)
        order = order[: len(order) - closed]
        rising = np.argsort(values[order])
        return order, rising[np.unique(values, return_inverse=True)[1]], closed
    if "longitude" not in grid.coords:
        return entries, entries, False
    space = layout.grid_of(grid)
    mesh = _points(grid).reshape(*(grid.sizes[axis] for axis in space), -1)
    mesh = np.moveaxis(mesh, space.index(dim), 0)
    mesh = mesh[:, ~np.isnan(mesh).any(axis=(0, 2))]
    if len(entries) < 2 or not wraps_around(mesh):
        return entries, entries, False
    seam, step = (np.abs(mesh[0] - mesh[k]).max() for k in (-1, 1))
    count = len(entries) - int(seam < 0.01 * step)
    return entries[:count], entries % count, True


@dataclass(frozen=True, eq=False)
class _Pooling:
    """Gathers the neighbours' members at some `points`, or only `statistics` of them."""

    neighbours: _Neighbours
    space: tuple[str, ...]
    statistics: tuple[tuple[str, float], ...]
    points: np.ndarray  # -1 for a station outside the grid

    def of(self, forecast: xr.Variable) -> xr.Variable:
        """Return (..., point, member), where each statistic stands in place of a member."""
        outer = [dim for dim in forecast.dims if dim not in (*self.space, "member")]
        if forecast.chunks is not None:
            values = self._lazily(forecast.transpose(*outer, *self.space, "member"))
            return xr.Variable((*outer, "point", "member"), values)
        shape = (*(forecast.sizes[dim] for dim in outer), len(self.points), self._width(forecast))
        check_memory(
            math.prod(shape) * self._dtype(forecast).itemsize,
            "The neighbourhoods of these forecasts",
            "Ask only for statistics= or stations=, select fewer times, or read with lazy=True.",
            DataError,
        )
        pooled = np.empty(shape, self._dtype(forecast))
        for index in np.ndindex(shape[:-2]):  # so that a file is read one field at a time
            field = forecast.isel(dict(zip(outer, index, strict=True))).compute()
            field = field.transpose(*self.space, "member")
            self._fill(pooled[index], field.values.reshape(-1, field.shape[-1]))
        return xr.Variable((*outer, "point", "member"), pooled)

    def _width(self, forecast: xr.Variable) -> int:
        return len(self.statistics) or len(self.neighbours.names) * forecast.sizes["member"]

    def _dtype(self, forecast: xr.Variable) -> np.dtype:
        return np.dtype(float) if self.statistics else np.result_type(forecast.dtype, np.float32)

    def _fill(self, out: np.ndarray, field: np.ndarray) -> None:
        """Write the pooled members, or their statistics, of one field (point, member) to `out`."""
        step = max(_VALUES_AT_ONCE // (len(self.neighbours.names) * field.shape[1]), 1)
        for start in range(0, len(self.points), step):
            points = self.points[start : start + step]
            numbers = self.neighbours.of(np.maximum(points, 0))
            pooled = field[numbers].astype(out.dtype, copy=False)
            pooled[numbers < 0] = np.nan
            pooled[(points < 0) | np.isnan(field[points]).all(axis=1)] = np.nan
            pooled = pooled.reshape(len(points), -1)
            if np.isinf(pooled).any():
                raise DataError("'forecast' is infinite. Correct it, or mark it as missing.")
            if self.statistics:
                pooled = np.column_stack([members.statistic(*s, pooled) for s in self.statistics])
            out[start : start + step] = pooled

    def _lazily(self, forecast: xr.Variable) -> Any:
        """Take whole fields in, and give bands of whole rows out, each of a bounded size."""
        import dask.array

        inner = (*self.space, "member")
        width, outer = self._width(forecast), forecast.dims[: -len(inner)]
        row = forecast.sizes[self.space[-1]] if len(self.space) == 2 else 1
        step = max(_VALUES_IN_A_CHUNK // (width * row), 1) * row
        fields = max(_VALUES_IN_A_CHUNK // (width * len(self.points)), 1)
        chunks: dict[Any, int] = dict.fromkeys(inner, -1)
        for dim in reversed(outer):
            chunks[dim] = min(fields, max(forecast.chunksizes[dim]))
            fields //= chunks[dim]
        whole = forecast.chunk(chunks).data
        bands = [
            whole.map_blocks(
                replace(self, points=(points := self.points[start : start + step]))._block,
                forecast.dims,
                drop_axis=[len(outer)] if len(self.space) == 2 else [],
                chunks=(*whole.chunks[: len(outer)], (len(points),), (width,)),
                meta=np.empty((0,) * (len(outer) + 2), self._dtype(forecast)),
            )
            for start in range(0, len(self.points), step)
        ]
        return dask.array.concatenate(bands, axis=-2)

    def _block(self, values: np.ndarray, dims: tuple[str, ...]) -> np.ndarray:
        return self.of(xr.Variable(dims, values)).values


def _unflatten(
    pooled: xr.Variable, dims: Sequence[Any], space: Sequence[str], places: dict[str, int]
) -> xr.Variable:
    """Turn the dimension `point` into `places`, which stand where `space` does among `dims`."""
    values = pooled.data.reshape(*pooled.shape[:-2], *places.values(), pooled.shape[-1])
    order = dict.fromkeys(
        "station" if dim in space and "station" in places else dim for dim in dims
    )
    return xr.Variable((*pooled.dims[:-2], *places, "member"), values).transpose(*order)


def _at_stations(grid: xr.Dataset, stations: Source) -> tuple[xr.Dataset, np.ndarray]:
    """Return the data at the point nearest to each station, and its number or -1."""
    space, geometry = layout.grid_of(grid), grids.geometry(grid)
    shape = [grid.sizes[dim] for dim in space]
    numbers = np.arange(math.prod(shape), dtype=float).reshape(shape)
    probe = xr.Dataset({"forecast": (space, numbers)}, geometry.coords)
    probe = probe.assign_coords(time=np.datetime64("2000-01-01", "ns"))
    located = interpolate(probe, stations, interpolation="nearest")
    points = np.nan_to_num(located.forecast.values.ravel(), nan=-1).astype(int)
    if (points < 0).all():
        raise DataError(
            f"The grid covers none of the stations {listing(located.station.values)}. "
            "Check their positions, and that latitude and longitude are not swapped."
        )
    index = np.unravel_index(np.maximum(points, 0), shape)
    where = {
        dim: xr.Variable("station", indices) for dim, indices in zip(space, index, strict=True)
    }
    data = grid.drop_vars(geometry.coords).isel(where)
    inside = xr.Variable("station", points >= 0)
    data = data.assign({n: v.where(inside) for n, v in data.items() if "station" in v.dims})
    facts = {n: v for n, v in located.coords.variables.items() if v.dims == ("station",)}
    return data.assign_coords(facts), points
