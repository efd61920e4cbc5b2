"""Positions as points in space, so that every distance is a straight line in km.

Between latitudes and longitudes that line is the chord through the sphere. Every Matérn model
is positive definite in the chord, which is not true of the arc.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialpp.errors import DataError, listing, warn

EARTH_RADIUS = 6371.0
AXES = ("latitude", "longitude", "x", "y")
_UNITS_IN_A_KM = {
    **dict.fromkeys(["km", "kilometre", "kilometres", "kilometer", "kilometers"], 1.0),
    **dict.fromkeys(["m", "metre", "metres", "meter", "meters"], 1000.0),
}


@dataclass(frozen=True)
class Positions:
    """Cartesian points in km, of shape (station, 3), on the sphere or on the plane z = 0."""

    points: np.ndarray
    spherical: bool

    def __len__(self) -> int:
        return len(self.points)

    def take(self, index: np.ndarray | slice) -> "Positions":
        """Select stations by number or by mask."""
        return Positions(self.points[index], self.spherical)

    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each point once, in the order of its first station, and each station's point."""
        order = np.lexsort(self.points.T)
        new = np.append(True, np.diff(self.points[order], axis=0).any(axis=1))
        first = np.empty(len(self), dtype=int)
        first[order] = order[new][np.cumsum(new) - 1]
        is_first = first == np.arange(len(self))
        return self.points[is_first], (np.cumsum(is_first) - 1)[first]

    def distances_to(self, other: "Positions") -> np.ndarray:
        """Distances in km from each of these stations (row) to each of the others (column)."""
        from scipy.spatial.distance import cdist

        return cdist(self.points, other.points)

    def pair_distances(self) -> np.ndarray:
        """Distances in km of all pairs i < j, in the order of `numpy.triu_indices`."""
        from spatialpp.kernels.pairs import fill_distances  # reading data should not load numba

        distances = np.empty(len(self) * (len(self) - 1) // 2)
        fill_distances(np.ascontiguousarray(self.points.T), distances)
        return distances

    def east_and_north(self, i: np.ndarray, j: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Components in km of the step from stations i to stations j, as seen halfway."""
        dx, dy, dz = (self.points[j] - self.points[i]).T
        if not self.spherical:
            return dx, dy
        x, y, z = (self.points[j] + self.points[i]).T
        longitude, latitude = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
        outward = dx * np.cos(longitude) + dy * np.sin(longitude)
        east = dy * np.cos(longitude) - dx * np.sin(longitude)
        return east, dz * np.cos(latitude) - outward * np.sin(latitude)


def check_degrees(latitude: np.ndarray, longitude: np.ndarray) -> None:
    """Refuse angles that are not on the globe."""
    if (wrong := np.abs(latitude) > 90).any():
        raise DataError(
            f"Latitude {latitude[wrong][0]:g} is outside -90 to 90. "
            "Latitude and longitude may be swapped; if they are projected, name them x and y."
        )
    if (wrong := np.abs(longitude) > 360).any():
        raise DataError(
            f"Longitude {longitude[wrong][0]:g} is outside -360 to 360. "
            "Give degrees, or name projected positions x and y."
        )


def positions(locations: Any, needed: np.ndarray | None = None) -> Positions:
    """Read positions from labelled data or from an array.

    Parameters
    ----------
    locations
        An xarray object, DataFrame or mapping that has `latitude` and `longitude` in degrees,
        or `x` and `y` in km (in m if their `units` say so). Or an array of x, or of (x, y), in km.
    needed
        A mask of the stations that must have a position. By default all must.
    """
    source = named(locations)
    if "latitude" in source and "longitude" in source:
        places = Positions(_on_sphere(source["latitude"], source["longitude"]), spherical=True)
    elif "x" in source and "y" in source:
        x, y = _in_km("x", source["x"]), _in_km("y", source["y"])
        places = Positions(np.stack([x, y, np.zeros_like(x)], axis=1), spherical=False)
    elif "x" in source or "y" in source:
        present, lacking = ("x", "y") if "x" in source else ("y", "x")
        raise DataError(
            f"The stations have {present!r} but no {lacking!r}, so no positions, which spatial "
            f"work needs. Add {lacking!r}. For distances along one road, it can be 0 everywhere.",
            in_short=f"needs positions, and {lacking!r} is missing",
        )
    else:
        raise DataError(
            "The stations have no positions, which spatial work needs. "
            "Add 'latitude' and 'longitude' in degrees, or projected 'x' and 'y'.",
            in_short="the stations have no positions",
        )
    unknown = ~np.isfinite(places.points).all(axis=1) & (True if needed is None else needed)
    if unknown.any():
        labels = np.ravel(source["station"]) if "station" in source else np.arange(len(places))
        raise DataError(
            f"No position is known for station {listing(labels[unknown])}. "
            "Fill it in, or leave the station out.",
            in_short=f"needs a position for station {listing(labels[unknown])}",
        )
    return places


def named(locations: Any) -> Any:
    """Return a mapping from the names of the axes to their values."""
    if not isinstance(locations, np.ndarray | list | tuple):
        return getattr(locations, "variables", getattr(locations, "coords", locations))
    array = np.asarray(locations, dtype=float)
    if array.ndim == 1:
        return {"x": array, "y": np.zeros_like(array)}
    if array.ndim != 2 or array.shape[1] != 2:
        raise DataError(
            f"An array of locations has shape {array.shape}. Give one row of (x, y) in km for "
            "each point, or a mapping with 'latitude' and 'longitude'."
        )
    return {"x": array[:, 0], "y": array[:, 1]}


def _on_sphere(latitude: Any, longitude: Any) -> np.ndarray:
    north, east = (np.asarray(angle, dtype=float).ravel() for angle in (latitude, longitude))
    check_degrees(north, east)
    north, east = np.radians(north), np.radians(east % 360)
    axes = [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    return EARTH_RADIUS * np.stack(axes, axis=1)


def units_in_a_km(name: str, axis: Any) -> float:
    """Return how many of a projected axis's own units make a km."""
    units = str(getattr(axis, "attrs", {}).get("units", "km")).strip().lower()
    if units not in _UNITS_IN_A_KM:
        raise DataError(f"{name!r} has the units {units!r}. Convert it to 'km' or 'm'.")
    return _UNITS_IN_A_KM[units]


def _in_km(name: str, axis: Any) -> np.ndarray:
    values = np.asarray(axis, dtype=float).ravel()
    if "units" not in getattr(axis, "attrs", {}) and (np.abs(values) > 50_000).any():
        warn(
            f"{name!r} reaches {np.nanmax(np.abs(values)):.0f} with no units, so it counts as km. "
            f"If it is in metres, set its `units` to 'm', or head its column '{name} (m)'."
        )
    return values / units_in_a_km(name, axis)
