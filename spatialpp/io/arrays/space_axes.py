"""Recognise a grid, and find the position of each of its points."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from spatialpp.data.layout import STATION_FACTS
from spatialpp.data.spelling import key, position_label
from spatialpp.distances import AXES, units_in_a_km
from spatialpp.errors import DataError, listing, needing, warn
from spatialpp.io.arrays.source import Draft, texts, without_marks
from spatialpp.io.request import NO_ID, UNLABELLED
from spatialpp.limits import check_memory

_ORIGIN = ("latitude_of_projection_origin", "longitude_of_projection_origin")
_CONE = ("standard_parallel", "longitude_of_central_meridian", _ORIGIN[0])
_SCALE = "scale_factor_at_projection_origin"
_UPRIGHT = "straight_vertical_longitude_from_pole"
# pyproj puts 0 or 1 for most parameters that are absent, which would move the grid unnoticed.
_NEEDED = {
    "albers_conical_equal_area": _CONE,
    "azimuthal_equidistant": _ORIGIN,
    "lambert_azimuthal_equal_area": _ORIGIN,
    "lambert_conformal_conic": _CONE,
    "mercator": (_ORIGIN[1], f"standard_parallel or {_SCALE}"),
    "polar_stereographic": (_UPRIGHT, f"standard_parallel or {_SCALE}"),
    "stereographic": (*_ORIGIN, _SCALE),
    "transverse_mercator": (*_CONE[1:], "scale_factor_at_central_meridian"),
}
_WKT = {"crs_wkt", "spatial_ref"}
_EQUATOR_KM = 40_075
_EARTH_RADII = (6.3e6, 6.4e6)
_INSTEAD = "or add the coordinates 'latitude' and 'longitude'."


def unprojected(
    x: xr.Variable, y: xr.Variable, mapping: Mapping[str, Any], source: str
) -> tuple[xr.Variable, xr.Variable]:
    """Return the latitude and the longitude of each point, in degrees on the grid's own datum."""
    grid = f"{mapping['grid_mapping_name']} grid of {source}"
    pyproj = needing("pyproj", "projections", f"Placing the {grid}, which has no latitudes,")
    metres = _metres_in_a_unit("x", x, grid), _metres_in_a_unit("y", y, grid)
    # Attributes come as NumPy's scalars and arrays, and pyproj wants Python's.
    stated = {name: np.squeeze(value).tolist() for name, value in mapping.items()}
    try:
        parameters = stated if _WKT & set(stated) else _parameters(stated, metres, grid)
        plain = tuple((n, tuple(v) if isinstance(v, list) else v) for n, v in parameters.items())
        crs, inverse = _projection(pyproj, plain)
    except DataError:
        raise
    except (pyproj.exceptions.ProjError, KeyError, TypeError, ValueError) as error:
        raise DataError(
            f"The grid mapping of the {grid} cannot be understood ({error!s:.200}). "
            f"Correct its attributes, {_INSTEAD}"
        ) from error
    _check_figure(crs, stated, grid)
    sizes, unit = {**y.sizes, **x.sizes}, crs.axis_info[0].unit_conversion_factor
    east, north = inverse.transform(
        *(
            axis.set_dims(sizes).values.astype(float) * scale / unit
            for axis, scale in zip((x, y), metres, strict=True)
        )
    )
    if not np.isfinite([east, north]).all():
        raise DataError(
            f"Some points of the {grid} lie off the globe. Check the units of x and y, {_INSTEAD}"
        )
    # A few national grids count in grads, and from a meridian of their own.
    degrees = np.degrees(crs.geodetic_crs.axis_info[0].unit_conversion_factor)
    meridian = np.degrees(crs.prime_meridian.longitude * crs.prime_meridian.unit_conversion_factor)
    longitude = (east * degrees + meridian + 180) % 360 - 180
    latitude = np.clip(north * degrees, -90, 90)
    return xr.Variable(tuple(sizes), latitude), xr.Variable(tuple(sizes), longitude)


@lru_cache(maxsize=4)  # an archive has the same mapping in each file
def _projection(pyproj: Any, parameters: tuple[tuple[str, Any], ...]) -> tuple[Any, Any]:
    crs = pyproj.CRS.from_cf(dict(parameters))
    if not crs.is_projected:
        raise ValueError("it is no projection")
    return crs, pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True)


def _metres_in_a_unit(name: str, axis: xr.Variable, grid: str) -> float:
    if "units" not in axis.attrs:
        raise DataError(
            f"{name!r} of the {grid} has no units. Set its `units` to 'm' or 'km', {_INSTEAD}"
        )
    try:
        return 1000 / units_in_a_km(name, axis)
    except DataError as error:
        raise DataError(f"The {grid} cannot be placed: {error}") from error


def _parameters(stated: dict[str, Any], metres: tuple[float, float], grid: str) -> dict[str, Any]:
    """Check CF's attributes, and restate those that pyproj would take in another sense."""
    found, kind = dict(stated), stated["grid_mapping_name"]
    if kind not in _NEEDED:
        raise DataError(
            f"The {grid} has no latitudes, and they are computed only for {listing(_NEEDED, 20)}. "
            f"Give its grid mapping the attribute 'crs_wkt', {_INSTEAD}"
        )
    if kind == "polar_stereographic" and _ORIGIN[1] in found:
        found.setdefault(_UPRIGHT, found[_ORIGIN[1]])
    if absent := [names for names in _NEEDED[kind] if found.keys().isdisjoint(names.split())]:
        raise DataError(
            f"The grid mapping of the {grid} lacks {', '.join(absent)}. Complete it, {_INSTEAD}"
        )
    parallel = found.get("standard_parallel")
    is_single = parallel is not None and np.ndim(parallel) == 0 and "," not in str(parallel)
    if is_single and _NEEDED[kind] == _CONE:  # or pyproj would ignore the latitude of the origin
        found["standard_parallel"] = [float(found["standard_parallel"])] * 2
    if kind == "polar_stereographic" and float(parallel or 0) * float(found.get(_ORIGIN[0], 0)) < 0:
        raise DataError(
            f"The {grid} has its standard_parallel and its {_ORIGIN[0]} in different "
            f"hemispheres. Correct the sign of one, {_INSTEAD}"
        )
    for name, scale in zip(("false_easting", "false_northing"), metres, strict=True):
        found[name] = float(found.get(name, 0)) * scale  # CF has them in the units of the axes
        if abs(found[name]) > 1000 * _EQUATOR_KM and scale > 1:
            raise DataError(
                f"The {grid} is in km, but its {name} of {stated[name]} cannot be. "
                f"Give both in the same units, {_INSTEAD}"
            )
    flattened = "semi_minor_axis" in found or float(found.get("inverse_flattening", 0))
    if "semi_major_axis" in found and not flattened:
        found.pop("inverse_flattening", None)
        found["earth_radius"] = found.pop("semi_major_axis")
    return found


def _check_figure(crs: Any, stated: dict[str, Any], grid: str) -> None:
    radius = crs.ellipsoid.semi_major_metre
    if not _EARTH_RADII[0] < crs.ellipsoid.semi_minor_metre <= radius < _EARTH_RADII[1]:
        raise DataError(
            f"The grid mapping of the {grid} gives the Earth a radius of {radius:g} m. "
            f"State its size in metres, {_INSTEAD}"
        )
    names = ("horizontal_datum_name", "reference_ellipsoid_name", "geographic_crs_name")
    named = any("84" in str(stated.get(name)) for name in names)
    sized = {*_WKT, "earth_radius", "semi_major_axis"} & set(stated)
    if "WGS 84" in crs.ellipsoid.name and not (named or sized):
        warn(
            f"The grid mapping of the {grid} gives no shape of the Earth, so WGS 84 is assumed. "
            "Most weather models use a sphere, on which the points can lie kilometres away. "
            "Give it the attribute earth_radius, or semi_major_axis and inverse_flattening."
        )


_MESH = ("values", "cell", "cells", "ncells", "ncol", "node", "nodes", "gridpoint", "rgrid")
_ROTATED = {"grid_latitude": "rlat", "grid_longitude": "rlon"}


def name_grid(draft: Draft) -> bool:
    """Set `draft.space` and the positions on it, if the values lie on a grid."""
    rotated = _rotated_axes(draft)
    found = {
        role: name
        for role in AXES
        for name in reversed(draft.matches(role))
        if name in draft.rest and name not in rotated
    }
    free = [dim for dim in draft.sizes if dim not in draft.coords]
    placed = {dim for name in (*found.values(), *rotated) for dim in draft.rest[name].dims}
    space = [dim for dim in free if dim in placed]
    if len(space) > 2:
        space = [dim for dim in space if draft.sizes[dim] > 1]
    if not _is_grid(draft, space):
        return False
    if extra := [dim for dim in free if dim not in space and draft.sizes[dim] > 1]:
        raise DataError(
            f"The values in {draft.source} also vary along {listing(extra)}. Select one entry, "
            f"or say what it is, as in columns={{'member': {extra[0]!r}}}."
        )
    draft.select({dim: 0 for dim in free if dim not in space})
    mappings = _mappings(draft)
    mapping = _take_mapping(draft, mappings)
    for role, name in found.items():
        draft.coords[role] = _position(draft, name, role, space)
    if not {"latitude", "longitude"} <= set(found):
        if len(mappings) > 1:
            raise DataError(
                f"{draft.source} has no latitudes, and the grid mappings {listing(mappings)}. "
                "Name the right one in the attribute `grid_mapping` of its values."
            )
        _place_by_mapping(draft, mapping, rotated, space)
        draft.understood |= dict.fromkeys(mappings, "projection, which gives the positions")
    for name in (name for name in draft.matches("altitude") if name in draft.rest):
        if set(space) <= set(draft.rest[name].dims):
            height = _unchanging(draft.take(name, "altitude"), space)
            draft.coords["altitude"] = height.copy(data=without_marks(height.values, ()))
            break
    for name in dict.fromkeys([*space, *rotated]):
        if name in draft.rest:
            draft.coords[name] = draft.take(name, "axis of the grid")
    names = {name: role for role, name in found.items() if name in space and name != role}
    draft.rename(names)
    draft.space = {names.get(dim, dim): draft.sizes[names.get(dim, dim)] for dim in space}
    return True


def _is_grid(draft: Draft, space: list[str]) -> bool:
    if len(space) != 1:
        return len(space) == 2 and max(draft.sizes[dim] for dim in space) > 1
    from_grib = any("GRIB_gridType" in variable.attrs for variable in draft.values.values())
    unnamed = not draft.find("station") and not draft.find("station_name")
    return unnamed and (key(space[0]) in _MESH or (from_grib and space[0] == "values"))


def _rotated_axes(draft: Draft) -> list[str]:
    """Return the names of the rotated latitude and longitude, or none."""
    names = [
        next((n for n in draft.rest if draft.attribute(n, "standard_name") == standard), usual)
        for standard, usual in _ROTATED.items()
    ]
    return names if all(name in draft.rest for name in names) else []


def _mappings(draft: Draft) -> list[str]:
    """Return the grid mapping that the values point to, or else all that there are."""
    names = [name for name in draft.rest if draft.attribute(name, "grid_mapping_name")]
    links = [(v.encoding | v.attrs).get("grid_mapping", "") for v in draft.values.values()]
    # CF also allows a link such as 'osgb: x y wgs84: lat lon'.
    words = " ".join(map(str, links)).replace(":", " ").split()
    names = [name for name in dict.fromkeys(words) if name in names] or names
    projected = [
        n for n in names if draft.attribute(n, "grid_mapping_name") != "latitude_longitude"
    ]
    return projected or names


def _take_mapping(draft: Draft, names: list[str]) -> dict:
    if not names:
        return {}
    attributes = draft.take(names[0], "projection").attrs
    draft.coords[names[0]] = xr.Variable((), np.int32(0), attributes)
    return attributes


def _unchanging(variable: xr.Variable, space: list[str]) -> xr.Variable:
    """Drop the repeats along time that concatenating files brings."""
    return variable.isel({dim: 0 for dim in variable.dims if dim not in space}).compute()


def _position(draft: Draft, name: str, role: str, space: list[str]) -> xr.Variable:
    variable = _unchanging(draft.take(name, role), space)
    if role in AXES[:2] and key(variable.attrs.get("units")) in ("radian", "radians", "rad"):
        return xr.Variable(variable.dims, np.degrees(variable.values.astype(float)))
    return variable


def _place_by_mapping(draft: Draft, mapping: dict, rotated: list[str], space: list[str]) -> None:
    kind = mapping.get("grid_mapping_name")
    axes = [draft.rest[name] for name in rotated]
    axes = axes or [draft.coords[name] for name in ("y", "x") if name in draft.coords]
    has_pole = {"grid_north_pole_latitude", "grid_north_pole_longitude"} <= set(mapping)
    in_degrees = all(key(axis.attrs.get("units")).startswith("deg") for axis in axes)
    if len(axes) == 2 and has_pole and (rotated or in_degrees):
        sizes = {**axes[0].sizes, **axes[1].sizes}
        north, east = (axis.astype(float).set_dims(sizes).values for axis in axes)
        angles = _unrotated(north, east, mapping)
        for role, values in zip(AXES, angles, strict=False):
            draft.coords[role] = xr.Variable(tuple(sizes), values)
        if not rotated:  # in the layout, x and y are lengths
            draft.rename({"y": "rlat", "x": "rlon"})
            draft.coords |= {"rlat": draft.coords.pop("y"), "rlon": draft.coords.pop("x")}
            space[:] = [{"y": "rlat", "x": "rlon"}.get(dim, dim) for dim in space]
    elif len(axes) == 2 and kind and not rotated and not kind.endswith("latitude_longitude"):
        positions = unprojected(axes[1], axes[0], mapping, draft.source)
        for role, position in zip(AXES, positions, strict=False):
            draft.coords[role] = position.transpose(*space, missing_dims="ignore")
    elif kind or rotated or len(axes) < 2:
        raise DataError(
            f"The {kind or ('rotated' if rotated else 'unplaced')} grid of {draft.source} has no "
            "latitudes and longitudes, and too little to compute them. Add them as 'latitude' and "
            "'longitude', or give it a whole CF grid mapping, and both axes with their units."
        )


def _unrotated(north: np.ndarray, east: np.ndarray, mapping: dict) -> tuple[np.ndarray, np.ndarray]:
    """Turn the degrees of a grid with a rotated pole into true latitudes and longitudes."""
    pole = np.radians(float(mapping["grid_north_pole_latitude"]))
    north = np.radians(north)
    east = np.radians(east - float(mapping.get("north_pole_grid_longitude", 0)))
    x, y, z = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    x, z = np.sin(pole) * x - np.cos(pole) * z, np.cos(pole) * x + np.sin(pole) * z
    longitude = np.degrees(np.arctan2(y, x)) + float(mapping["grid_north_pole_longitude"])
    return np.degrees(np.arctan2(z, np.hypot(x, y))), longitude % 360 - 180


_NO_ID = ("", "None", "nan", "NaN", "NA", "-999", "-9999", "-99999")
_OPPOSITE = {"latitude": ("longitude", "degreese"), "longitude": ("latitude", "degreesn")}


def name_stations(draft: Draft) -> None:
    """Give the draft the dimension `station`, with labels and whatever is known of each."""
    ids, dim = _ids(draft), _dimension(draft)
    sizes = draft.sizes or {str(d): n for v in draft.rest.values() for d, n in v.sizes.items()}
    others = {d: n for d, n in sizes.items() if d != dim and d not in draft.coords}
    if draft.values and (extra := [d for d, n in others.items() if n > 1]):
        raise DataError(
            f"The values in {draft.source} also vary along {listing(extra)}. Select one entry, "
            f"or say what it is, as in columns={{'member': {extra[0]!r}}} or "
            f"columns={{'station': {extra[0]!r}}}."
        )
    draft.select({d: 0 for d, n in others.items() if n == 1})
    count = sizes[dim] if dim else 1
    check_memory(200.0 * count, f"The {count:,} stations of {draft.source}", "Cut it.", DataError)
    if dim:
        draft.rename({dim: "station"})
    for role in STATION_FACTS:
        for name in (name for name in draft.matches(role) if name in draft.rest):
            if (fact := _fact(draft, name, role, count)) is not None:
                draft.coords[role] = fact
                break
    usable = [n for n in ids if n in draft.rest and set(draft.rest[n].dims) <= {"station"}]
    draft.coords["station"] = xr.Variable("station", _labels(draft, usable, dim, count))


def _ids(draft: Draft) -> list[str]:
    """Return what may identify the stations, best first."""
    if "station" in draft.given:
        return [draft.given["station"]]
    declared = [
        name
        for name in draft.rest
        if draft.attribute(name, "cf_role") in ("timeseries_id", "station_id")
        or draft.attribute(name, "unique_site_identifier")
    ]
    return list(dict.fromkeys([*declared, *draft.matches("station")]))


def _dimension(draft: Draft) -> str | None:
    """Return the dimension along which the stations lie, or None for a single one."""
    free = {d: n for d, n in draft.sizes.items() if d not in draft.coords}
    if not draft.values:
        free = {str(d): n for v in draft.rest.values() for d, n in v.sizes.items()}
    positions = [name for role in AXES if (name := draft.find(role))]

    def along(names: list[str]) -> list[str]:
        dims = [d for n in names for d in (draft.rest[n].dims if n in draft.rest else [n])]
        return [str(dim) for dim in dict.fromkeys(dims) if dim in free]

    if len(grid := [dim for dim in along(positions) if free[dim] > 1]) > 1:
        raise DataError(
            f"{draft.source} is a grid of {' x '.join(str(free[dim]) for dim in grid)} points on "
            f"{listing(grid)}, which cannot serve here. Give forecasts on one or two dimensions "
            "in space, and stations as a list."
        )
    found = along([*_ids(draft), *positions, *draft.matches("station_name")])
    found += [dim for dim in free if key(dim) in ("spotindex", "point", "points", "index")]
    if not draft.values and not found and not positions:
        raise DataError(
            f"{draft.source} has neither forecasts, observations nor stations, only "
            f"{listing(draft.understood, 12) or 'attributes'}. Say which they are with columns=."
        )
    return max(found, key=lambda dim: free[dim] > 1, default=None)


def _fact(draft: Draft, name: str, role: str, count: int) -> xr.Variable | None:
    variable = draft.rest[name]
    numeric = role in (*AXES, "altitude")
    if not set(variable.dims) <= {"station", *draft.coords}:
        return None
    if role in _OPPOSITE:
        other, direction = _OPPOSITE[role]
        units = key(draft.attribute(name, "units")).replace("degreen", "degreesn")
        units = units.replace("degreee", "degreese")
        if draft.attribute(name, "standard_name") == other or units.startswith(direction):
            raise DataError(
                f"{name!r} in {draft.source} is taken for the {role}, but its attributes call it "
                f"the {other}. The two may be swapped: say which is which with columns=."
            )
    if numeric and variable.dtype.kind not in "fiu":
        raise DataError(f"{name!r} in {draft.source} holds text. Convert it to numbers.")
    table = variable.set_dims({"station": count} | dict(variable.sizes)).transpose("station", ...)
    rows = (np.asarray(table.values) if numeric else texts(table)).reshape(count, -1)
    if role in ("latitude", "longitude", "altitude"):
        rows = without_marks(rows, ())
    # Concatenating files with xarray repeats the facts along time.
    known = ~np.isnan(rows) if numeric else rows != ""
    values = rows[np.arange(count), known.argmax(axis=1)]
    if (known & (rows != values[:, None])).any():
        if role not in AXES:
            return None
        raise DataError(
            f"{name!r} in {draft.source} changes with time, but a station has one position. "
            "Give each position its own id, or pass the data as a table, where that is done."
        )
    return xr.Variable("station", values, draft.take(name, role).attrs)


def _labels(draft: Draft, ids: list[str], dim: str | None, count: int) -> np.ndarray:
    """Label by id, else by name or position. A place in the file is the last resort."""
    found = {name: np.resize(texts(draft.rest[name]), count) for name in ids}
    counters = np.arange(count).astype(str), np.arange(1, count + 1).astype(str)
    found = {name: labels for name, labels in found.items() if not np.isin(labels, _NO_ID).all()}

    def merely_counts(name: str) -> bool:
        numbered = draft.rest[name].dtype.kind in "iuf" and name == dim
        return numbered and any((found[name] == counter).all() for counter in counters)

    fallback = _by_position(draft)
    if "station_name" in draft.coords:
        names = draft.coords["station_name"].values
        fallback = names if len({*names, ""}) > count else fallback
    if not found:
        if count == 1 and "station_name" not in draft.coords:
            return np.array([NO_ID])
        if fallback is not None and len(set(fallback)) == count:
            return fallback
        draft.understood[dim or "station"] = UNLABELLED
        return counters[0]
    name = min(found, key=merely_counts)
    draft.take(name, "station")
    labels = found[name]
    if (absent := np.isin(labels, _NO_ID)).any():  # in IMPROVER, not every site has a wmo_id
        if fallback is not None:
            labels = np.where(absent, fallback, labels)
        elif (labels == "").any():
            raise DataError(
                f"{name!r} in {draft.source} has no id for {int(absent.sum())} of the stations. "
                "Fill them in, or name another id with columns={'station': ...}."
            )
    distinct, times = np.unique(labels, return_counts=True)
    if len(distinct) < count:
        raise DataError(
            f"The station {listing(distinct[times > 1])} appears more than once in {name!r} of "
            f"{draft.source}. Merge them, or name another id with columns={{'station': ...}}."
        )
    return labels


def _by_position(draft: Draft) -> np.ndarray | None:
    for pair in (AXES[:2], AXES[2:]):
        if all(name in draft.coords for name in pair):
            axes = (draft.coords[name].values for name in pair)
            return np.array(list(map(position_label, *axes)), dtype=str)
    return None
