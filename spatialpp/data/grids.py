"""Treat the points of a grid as stations, and compare grids."""

import numpy as np
import xarray as xr

from spatialpp.data import layout
from spatialpp.distances import AXES


def flattened(data: xr.Dataset) -> xr.Dataset:
    """Replace the dimensions of a checked grid by `station`, row by row. Stations stay."""
    space = layout.grid_of(data)
    if not space:
        return data
    sizes = {name: data.sizes[name] for name in space}
    count = int(np.prod(list(sizes.values())))
    variables = {}
    for name, variable in data.variables.items():
        if set(variable.dims) & set(space):
            others = {d: size for d, size in variable.sizes.items() if d not in space}
            values = variable.to_base_variable().set_dims(others | sizes).values
            flat = values.reshape(*others.values(), count)
            variable = xr.Variable((*others, "station"), flat, variable.attrs)
        elif name in layout.STATION_FACTS:  # one row of a grid has a single latitude
            variable = variable.set_dims({"station": count})
        variables[name] = variable
    numbers = np.strings.zfill(np.arange(count).astype(f"U{len(str(count))}"), len(str(count)))
    flat = xr.Dataset(variables, {"station": np.strings.add("grid point ", numbers)}, data.attrs)
    return flat.set_coords(list(data.coords))


def geometry(data: xr.Dataset) -> xr.Dataset:
    """Return the coordinates that describe a grid: its axes, positions, terrain and projection."""
    space = set(layout.grid_of(data))
    coords = {
        name: variable
        for name, variable in data.coords.variables.items()
        if (variable.dims and set(variable.dims) <= space) or "grid_mapping_name" in variable.attrs
    }
    return xr.Dataset(coords=coords, attrs={"dimensions": layout.grid_of(data)})


def same(known: xr.Dataset, data: xr.Dataset) -> bool:
    """Whether data lie on the grid whose `geometry` is known, point for point."""
    other = geometry(data)
    axes = [name for name in AXES if name in known.coords]
    return (other.attrs, dict(other.sizes)) == (known.attrs, dict(known.sizes)) and all(
        name in other.coords
        and other[name].dims == known[name].dims
        and np.allclose(other[name], known[name], rtol=2e-7, atol=1e-6, equal_nan=True)
        for name in axes
    )


def at_points(data: xr.Dataset, name: str) -> xr.Variable:
    """Return a coordinate's value at each point of a grid, row by row."""
    variable = data.variables[name].to_base_variable()
    values = variable.set_dims({dim: data.sizes[dim] for dim in layout.grid_of(data)}).values
    return xr.Variable("station", values.ravel(), variable.attrs)


def folded(flat: xr.Dataset, grid: xr.Dataset) -> xr.Dataset:
    """Put `flattened` values back on a grid, which is given by its `geometry`."""
    sizes = {dim: grid.sizes[dim] for dim in grid.attrs["dimensions"]}
    values = {
        name: variable.unstack(station=sizes).transpose(
            ..., *sizes, "member", missing_dims="ignore"
        )
        for name, variable in flat.data_vars.variables.items()
        if "station" in variable.dims
    }
    return flat.drop_dims("station").assign_coords(grid.coords).assign(values)
