"""Groups and stations as someone who keeps a road's data in a spreadsheet has them."""

import pandas as pd
import pytest

import spatialpp as spp
from spatialpp import distances
from spatialpp.io.groups import resolve_groups

ROADS = {"Road": ["B1", "A3", "B1"], "Station": ["a", "b", "c"]}


@pytest.fixture
def table():
    return pd.DataFrame(ROADS).assign(time="2020-01-01", forecast=[1.0, 2, 3], lead_time=24)


def numbers(groups, data):
    return {name: found.tolist() for name, found in resolve_groups(groups, data).items()}


@pytest.mark.parametrize("name", ["Road", "road"])
def test_a_column_of_text_names_groups_in_the_data_and_in_their_forecast(name, table):
    data = spp.read(table)
    assert numbers(name, data) == {"A3": [1], "B1": [0, 2]}
    forecast = spp.method("raw").fit(data).predict(data)
    assert spp.summarise(forecast, groups=name).group.values.tolist() == ["A3", "B1"]


def test_text_about_stations_comes_along_from_the_observations(table):
    observed = table.drop(columns="lead_time").rename(columns={"forecast": "observation"})
    data = spp.read(table.drop(columns="Road"), observations=observed)
    assert data.coords["Road"].values.tolist() == ROADS["Road"]


@pytest.mark.parametrize("name", ["roads.csv", "roads.xlsx"])
def test_beside_the_stations_any_one_column_names_the_groups(name, table, tmp_path):
    if name.endswith("xlsx"):
        pytest.importorskip("openpyxl")
        pd.DataFrame(ROADS).to_excel(tmp_path / name, index=False)
    else:
        pd.DataFrame(ROADS).to_csv(tmp_path / name, index=False)
    assert numbers(tmp_path / name, spp.read(table)) == {"B1": [0, 2], "A3": [1]}


@pytest.mark.filterwarnings("ignore:.*will count as members")
def test_a_column_for_each_station_is_not_taken_for_members(table):
    across = pd.DataFrame({"time": ["2020-01-01"], "a": 1.5, "b": 2.5, "c": 3.5})
    with pytest.raises(spp.DataError, match="a column for each of the stations 'a'"):
        spp.read([table, across])
    assert spp.read(table, observations=across).observation.values.tolist() == [[1.5, 2.5, 3.5]]


def test_x_without_y_is_named_as_the_cause():
    with pytest.raises(spp.DataError, match="have 'x' but no 'y'"):
        distances.positions({"x": [0, 4.5]})


@pytest.mark.parametrize("name", ["level", "value", "row", "stations", "fields"])
@pytest.mark.parametrize("listed", [False, True])
def test_text_named_like_a_part_of_a_summary_does_not_clash_with_it(name, listed, build, tmp_path):
    data = build([[[1, 2], [3, 5]]])
    named = data[["station"]].assign({name: ("station", ["high", "low"])})
    data = spp.read(data, stations=named.to_dataframe()) if listed else data.merge(named)
    forecast = spp.method("raw").fit(data).predict(data)
    summary = spp.summarise(forecast, groups={"all": ["s000", "s001"]}, fields=5, seed=1)
    spp.write_summary(summary, tmp_path / "summary.csv")
    spp.write_fields(forecast.sample(2, seed=1), tmp_path / "fields.nc", summary=summary)
    assert summary.forecast_mean.values.ravel().tolist() == [1.5, 4]
