import numpy as np
import pandas as pd
import pytest
import xarray as xr

import spatialpp as spp


def test_netcdf_in_the_layout_reads_back(archive, tmp_path):
    archive.to_netcdf(tmp_path / "archive.nc")
    xr.testing.assert_equal(spp.read(tmp_path / "archive.nc"), archive)
    with pytest.raises(spp.DataError, match="is 21 h, not 48 h"):
        spp.read(tmp_path / "archive.nc", lead_time="48h")


def test_columns_names_the_quantity_of_a_table_as_the_layout_does():
    table = pd.DataFrame({"time": "2020-01-01", "what": ["t2m", "wind"], "forecast": [3.0, 7.0]})
    data = spp.read(table, columns={"quantity": "what"}, variable="wind")
    assert data.forecast.item() == 7


def test_a_misspelt_key_of_columns_is_refused_for_a_dataset_too(build):
    data = build(np.ones((2, 2, 2)), np.ones((2, 2))).rename(observation="measured")
    with pytest.raises(spp.OptionError, match="Did you mean 'observation'"):
        spp.read(data, columns={"obsevation": "measured"})


@pytest.mark.parametrize("mark", [-9999.99, -999999, -32768, 1e19])
def test_a_fill_value_is_missing_in_a_dataset_as_in_a_table(mark, build):
    data = build(np.ones((1, 2, 1)), [[mark, 2]])
    for source in data, data.observation.to_dataframe()[["observation"]]:
        np.testing.assert_array_equal(spp.read(source).observation, [[np.nan, 2]])


def test_altitudes_in_feet_become_metres(build):
    stations = pd.DataFrame({"station": ["s000", "s001"], "altitude (ft)": [1000, 50]})
    data = spp.read(build(np.ones((1, 2, 2))), stations=stations)
    np.testing.assert_allclose(data.altitude, [304.8, 15.24])
    assert data.altitude.units == "m"


def test_a_position_in_km_that_fills_a_gap_in_a_list_in_metres_is_converted(build):
    stations = pd.DataFrame({"station": ["s000"], "x (m)": [500.0], "y (m)": [0.0]})
    data = spp.read(build(np.ones((1, 2, 2))), stations=stations)
    assert (data.x.values.tolist(), data.x.units) == ([500, 10_000], "m")
