import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import spatialpp as spp
from spatialpp.distances import positions


def distance(latitude, longitude):
    return positions({"latitude": latitude, "longitude": longitude}).pair_distances()[0]


@pytest.mark.parametrize("longitude", [(0, 1), (179.5, -179.5), (359.5, 0.5)])
def test_one_degree_on_the_equator_is_111_km(longitude):
    assert distance([0, 0], longitude) == pytest.approx(111.19, abs=0.005)


@given(*[st.floats(-90, 90)] * 2, *[st.floats(-180, 360)] * 2)
def test_distance_is_the_chord_of_the_haversine_formula(lat1, lat2, lon1, lon2):
    a, b, turn = np.radians([lat1, lat2, lon2 - lon1])
    haversine = np.sin((b - a) / 2) ** 2 + np.cos(a) * np.cos(b) * np.sin(turn / 2) ** 2
    expected = 2 * 6371 * np.sqrt(haversine)
    assert distance([lat1, lat2], [lon1, lon2]) == pytest.approx(expected, abs=1e-8)


def test_latitude_120_is_refused_with_a_hint():
    with pytest.raises(spp.DataError, match="Latitude 120 .* swapped"):
        distance([120, 47], [47, 120])


def test_projected_positions_follow_their_units():
    def points(units):
        coords = {"x": ("station", [0, 3000], units), "y": ("station", [0, 4000], units)}
        return positions(xr.Dataset(coords=coords))

    assert points({"units": "m"}).pair_distances() == [5]
    assert points({}).pair_distances() == [5000]
    with pytest.raises(spp.DataError, match="'feet'"):
        points({"units": "feet"})


def test_a_station_without_a_position_is_named():
    with pytest.raises(spp.DataError, match="station 'B'"):
        positions({"station": ["A", "B"], "x": [0, np.nan], "y": [0, 1]})


def test_metres_without_units_are_questioned():
    with pytest.warns(spp.SpatialppWarning, match="'y' reaches 5400000"):
        positions({"x": [0.0], "y": [5.4e6]})
