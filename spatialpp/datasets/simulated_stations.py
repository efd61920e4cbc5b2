"""Invent a network of stations on a rough sketch of Germany, for the simulated archives."""

import numpy as np
import xarray as xr

# (longitude, latitude). The outline is good to some tens of km, which is all a simulation needs.
_OUTLINE = np.array([
    (8.6, 54.9), (9.9, 54.8), (11.0, 54.3), (11.0, 53.95), (12.5, 54.45), (13.6, 54.5),
    (14.2, 53.8), (14.3, 53.0), (14.7, 52.2), (15.0, 51.1), (14.3, 50.9), (12.2, 50.3),
    (12.6, 49.5), (13.8, 48.7), (12.8, 48.2), (13.0, 47.55), (11.2, 47.45), (10.2, 47.4),
    (9.2, 47.7), (7.6, 47.6), (7.8, 48.6), (8.2, 49.0), (6.7, 49.2), (6.15, 50.0), (6.0, 51.0),
    (6.1, 51.85), (7.0, 52.25), (7.1, 53.6), (8.6, 53.7), (8.9, 54.1),
])  # fmt: skip
# A station belongs to the nearest of these centres.
_REGIONS = {
    "Baden-Württemberg": (9.0, 48.5),
    "Bayern": (11.5, 48.9),
    "Brandenburg": (13.6, 52.2),
    "Hessen": (9.1, 50.5),
    "Mecklenburg-Vorpommern": (12.5, 53.8),
    "Niedersachsen": (9.0, 52.8),
    "Nordrhein-Westfalen": (7.6, 51.5),
    "Rheinland-Pfalz": (7.4, 49.9),
    "Sachsen": (13.4, 51.0),
    "Sachsen-Anhalt": (11.6, 52.0),
    "Schleswig-Holstein": (9.8, 54.2),
    "Thüringen": (11.0, 50.8),
}
# These are too small to be left to chance: a centre, a radius in degrees, and their stations.
_SMALL_REGIONS = {"Saarland": ((6.95, 49.42), 0.17, 7), "Berlin": ((13.4, 52.5), 0.1, 4)}
_A3 = np.array([(7.05, 50.92), (7.4, 50.62), (8.07, 50.39), (8.33, 50.1), (8.65, 50.05)])
_A3_STATIONS = 11
# Uplands as a centre, a radius in degrees, and a height in m.
_UPLANDS = [
    ((11.0, 47.2), 0.9, 1100),
    ((8.2, 48.1), 0.5, 600),
    ((13.0, 49.0), 0.6, 500),
    ((12.5, 50.5), 0.7, 450),
    ((7.9, 50.6), 0.9, 280),
    ((10.6, 51.7), 0.3, 450),
]


def network(stations: int, generator: np.random.Generator) -> xr.Dataset:
    """Scatter stations. With 100 or more, 11 line the A3, and some lie in Saarland and Berlin."""
    places, regions, roads = [], [], []
    if stations >= 100:
        along = np.linspace(0, len(_A3) - 1, _A3_STATIONS)
        places.append(np.column_stack([np.interp(along, range(len(_A3)), axis) for axis in _A3.T]))
        regions, roads = [""] * _A3_STATIONS, ["A3"] * _A3_STATIONS
        for name, (centre, radius, count) in _SMALL_REGIONS.items():
            places.append(centre + generator.uniform(-radius, radius, (count, 2)) * (1.5, 1))
            regions += [name] * count
    while sum(map(len, places)) < stations:
        candidates = generator.uniform(_OUTLINE.min(axis=0), _OUTLINE.max(axis=0), (stations, 2))
        usable = _inside(candidates)
        for centre, radius, _ in _SMALL_REGIONS.values():
            usable &= _degrees_apart(candidates, centre) > 1.4 * radius
        places.append(candidates[usable])
    points = np.vstack(places)[:stations].round(4)

    nearest = np.argmin([_degrees_apart(points, centre) for centre in _REGIONS.values()], axis=0)
    fixed_regions = np.array(regions + [""] * (stations - len(regions)))
    altitude = 45 * (55 - points[:, 1]) * generator.lognormal(-0.1, 0.4, stations)
    for centre, radius, height in _UPLANDS:
        altitude += height * np.exp(-((_degrees_apart(points, centre) / radius) ** 2))
    facts = {
        "latitude": points[:, 1],
        "longitude": points[:, 0],
        "altitude": altitude.round(),
        "region": np.where(fixed_regions == "", np.array(list(_REGIONS))[nearest], fixed_regions),
        "road": np.array(roads + [""] * (stations - len(roads))),
    }
    labels = [f"{number:05d}" for number in range(1, stations + 1)]
    return xr.Dataset(coords={"station": labels} | {n: ("station", v) for n, v in facts.items()})


def _degrees_apart(points: np.ndarray, centre: tuple[float, float]) -> np.ndarray:
    return np.hypot(*((points - centre) * (np.cos(np.radians(51)), 1)).T)


def _inside(points: np.ndarray) -> np.ndarray:
    from matplotlib.path import Path

    return Path(_OUTLINE).contains_points(points)
