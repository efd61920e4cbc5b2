"""Projected grids that bring a CF grid mapping in place of latitudes and longitudes."""

import sys

import eccodes
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import spatialpp as spp

CLARKE = {"semi_major_axis": 6378206.4, "semi_minor_axis": 6356583.8}
CONE = {"longitude_of_central_meridian": -96, "latitude_of_projection_origin": 23, **CLARKE}
CENTRE = {"latitude_of_projection_origin": 40, "longitude_of_projection_origin": -100, **CLARKE}
LAMBERT = {"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": [33, 45], **CONE}
POLAR = {
    "grid_mapping_name": "polar_stereographic",
    "straight_vertical_longitude_from_pole": -100,
    "latitude_of_projection_origin": -90,
    "standard_parallel": -71,
    "semi_major_axis": 6378388,
    "inverse_flattening": 297,
}
BRITISH = {
    "grid_mapping_name": "transverse_mercator",
    "longitude_of_central_meridian": -2,
    "latitude_of_projection_origin": 49,
    "scale_factor_at_central_meridian": 0.9996012717,
    "false_easting": 400_000,
    "false_northing": -100_000,
    "semi_major_axis": 6377563.396,
    "semi_minor_axis": 6356256.909,
}
CAISTER = (52 + 39 / 60 + 27.2531 / 3600, 1 + 43 / 60 + 4.5177 / 3600)
# The worked examples of Snyder (1987), Map Projections: A Working Manual, appendix A, and of the
# Ordnance Survey's guide to coordinate systems: mapping, x and y in m, latitude and longitude.
EXAMPLES = [
    (LAMBERT, (1894410.9, 1564649.5), (35, -75)),
    (
        {"grid_mapping_name": "albers_conical_equal_area", "standard_parallel": [29.5, 45.5]}
        | CONE,
        (1885472.7, 1535925.0),
        (35, -75),
    ),
    (
        {"grid_mapping_name": "mercator", "longitude_of_projection_origin": -180}
        | {"standard_parallel": 0, **CLARKE},
        (11688673.7, 4139145.6),
        (35, -75),
    ),
    (
        {"grid_mapping_name": "stereographic", "scale_factor_at_projection_origin": 0.9999}
        | CENTRE,
        (971630.8, -1063049.3),
        (30, -90),
    ),
    (
        {"grid_mapping_name": "lambert_azimuthal_equal_area", **CENTRE},
        (-965932.1, -1056814.9),
        (30, -110),
    ),
    (POLAR, (-1540033.6, -560526.4), (-75, 150)),
    (BRITISH, (651409.903, 313177.270), CAISTER),
]


def projected(mapping, x=(0.0, 1e3, 2e3), y=(0.0, 1e3), units="m"):
    """A grid whose value at each point is x + 2 y."""
    x, y = (xr.Variable(n, np.array(v), {"units": units}) for n, v in {"x": x, "y": y}.items())
    t2m = 2 * y + x
    t2m.attrs = {"grid_mapping": "crs"}
    coords = {"x": x, "y": y, "time": np.datetime64("2020-01-01", "ns")}
    return xr.Dataset({"t2m": t2m, "crs": ((), 0, mapping)}, coords)


def from_corner(mapping, corner, units="m"):
    return projected(mapping, corner[0] + np.arange(3.0), corner[1] + np.arange(2.0), units)


def corner_of(grid):
    first = spp.read(grid).isel(x=0, y=0)
    return first.latitude.item(), first.longitude.item()


def without(mapping, *names):
    return {name: value for name, value in mapping.items() if name not in names}


@pytest.mark.parametrize(("mapping", "corner", "expected"), EXAMPLES)
def test_positions_are_those_of_the_published_examples(mapping, corner, expected, tmp_path):
    from_corner(mapping, corner).to_netcdf(tmp_path / "grid.nc")
    assert corner_of(tmp_path / "grid.nc") == pytest.approx(expected, abs=3e-6)  # 0.3 m


def test_an_azimuthal_equidistant_grid_keeps_distances_from_its_centre():
    mapping = without(CENTRE, *CLARKE) | {"earth_radius": 6371e3}
    grid = from_corner({"grid_mapping_name": "azimuthal_equidistant", **mapping}, (0, 1e6))
    assert corner_of(grid) == pytest.approx((40 + np.degrees(1000 / 6371), -100))


def test_a_tangent_cone_gives_the_positions_of_eccodes(real_file):
    with real_file("grib/lambert_grid.grib").open("rb") as file:
        handle = eccodes.codes_grib_new_from_file(file)
    keys = ("Nx", "Ny", "DxInMetres", "Latin1InDegrees", "LoVInDegrees", "radius")
    nx, ny, step, parallel, meridian, radius = (eccodes.codes_get(handle, key) for key in keys)
    north, east = (eccodes.codes_get_array(handle, key) for key in ("latitudes", "longitudes"))
    eccodes.codes_release(handle)
    n, origin = np.sin(np.radians(parallel)), parallel - 7  # the origin is off the parallel
    tangents = np.tan(np.radians(45 + np.array([parallel, origin, north[0]]) / 2)) ** n
    _, to_origin, to_corner = radius / np.tan(np.radians(parallel)) * tangents[0] / tangents
    angle = n * np.radians((east[0] - meridian + 180) % 360 - 180)
    x = to_corner * np.sin(angle) + step * np.arange(nx)
    y = to_origin - to_corner * np.cos(angle) + step * np.arange(ny)
    mapping = {"standard_parallel": parallel, "longitude_of_central_meridian": meridian}
    mapping |= {"latitude_of_projection_origin": origin, "semi_major_axis": radius}
    found = spp.read(projected(without(LAMBERT, *CLARKE) | mapping, x, y))
    np.testing.assert_allclose(found.latitude.values.ravel(), north, atol=1e-6)
    np.testing.assert_allclose(found.longitude.values.ravel() % 360, east % 360, atol=1e-6)


def test_a_false_origin_is_in_the_units_of_the_axes():
    in_km = BRITISH | {"false_easting": 400, "false_northing": -100}
    assert corner_of(from_corner(in_km, (651.409903, 313.17727), "km")) == pytest.approx(CAISTER)
    with pytest.raises(spp.DataError, match="in km, but its false_easting of 400000"):
        spp.read(from_corner(BRITISH, (651.409903, 313.17727), "km"))


def test_well_known_text_may_count_in_grads_from_paris():
    import pyproj

    lambert_two = pyproj.CRS.from_epsg(27572).to_wkt()  # its origin is at 52 grads north, on Paris
    mapping = {"grid_mapping_name": "lambert_conformal_conic", "crs_wkt": lambert_two}
    assert corner_of(from_corner(mapping, (6e5, 22e5))) == pytest.approx((46.8, 2.33722917))


@pytest.mark.parametrize("order", [("y", "x"), ("x", "y")])
def test_a_station_gets_the_value_at_its_own_easting_and_northing(order):
    grid = projected(BRITISH, np.arange(648e3, 655e3, 1e3), np.arange(316e3, 310e3, -1e3))
    station = pd.DataFrame({"id": ["Caister"], "lat": CAISTER[0], "lon": CAISTER[1]})
    found = spp.read(grid.transpose(*order), stations=station).forecast.item()
    assert found == pytest.approx(651409.903 + 2 * 313177.270, abs=0.5)


def test_the_mapping_that_the_values_name_is_used():
    grid = from_corner(*EXAMPLES[0][:2]).assign(other=((), 0, POLAR))
    assert corner_of(grid) == pytest.approx((35, -75))
    grid.t2m.attrs = {}
    with pytest.raises(spp.DataError, match="grid mappings 'crs'.*'other'"):
        spp.read(grid)


def test_a_rotated_pole_may_call_its_axes_x_and_y():
    pole = {"grid_north_pole_latitude": 40, "grid_north_pole_longitude": -170}
    mapping = {"grid_mapping_name": "rotated_latitude_longitude", **pole}
    found = spp.read(from_corner(mapping, (0, 0), "degrees")).isel(rlon=0)
    np.testing.assert_allclose([found.latitude, found.longitude], [[50, 51], [10, 10]])


def test_an_earth_without_a_shape_is_announced():
    with pytest.warns(spp.SpatialppWarning, match="WGS 84 is assumed"):
        spp.read(projected(without(LAMBERT, *CLARKE)))


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        (projected(without(LAMBERT, "longitude_of_central_meridian")), "lacks longitude_of_c"),
        (projected(POLAR | {"standard_parallel": 71}), "different hemispheres"),
        (projected(without(LAMBERT, *CLARKE) | {"earth_radius": 6371}), "radius of 6371 m"),
        (projected({"grid_mapping_name": "geostationary"}), "computed only for"),
        (projected(LAMBERT | {"crs_wkt": "Lambert"}), "cannot be understood"),
        (projected(LAMBERT | {"standard_parallel": "north"}), "cannot be understood"),
        (projected(LAMBERT).assign_coords(x=[0.0, 1, 2]), "'x' of the .* has no units"),
        (projected(LAMBERT, units="degrees"), "cannot be placed"),
        (from_corner(EXAMPLES[4][0], (965932, 0), "km"), "off the globe"),
    ],
)
def test_a_mapping_that_would_misplace_the_grid_is_refused(grid, message):
    with pytest.raises(spp.DataError, match=message):
        spp.read(grid)


def test_without_pyproj_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyproj", None)
    with pytest.raises(spp.SpatialppError, match=r"spatialpp\[projections\]"):
        spp.read(projected(LAMBERT))
