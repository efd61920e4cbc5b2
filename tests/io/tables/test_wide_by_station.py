"""Tables with a column for each station must read like the same values with a row for each."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import spatialpp as spp

IDS = ["00044", "Süd", "Summit"]
DAYS = pd.date_range("2020-01-13", periods=4, name="Date")
FORECASTS = pd.DataFrame(np.arange(12).reshape(4, 3) / 2 - 1.25, DAYS, IDS)
OBSERVED = (FORECASTS + 0.5).mask(FORECASTS == 0.75)
PLACES = pd.DataFrame({"id": IDS, "lat": [50, 51, 52], "lon": [7, 8, 9]})
ALL = {"forecast_by_station": "*"}


def by_row(table, role):
    return table.reset_index().melt(table.index.names, var_name="station", value_name=role)


def expected(**options):
    observed = by_row(OBSERVED, "observation")
    return spp.read(by_row(FORECASTS, "forecast"), observations=observed, **options)


def with_observations(observed, **options):
    return spp.read(by_row(FORECASTS, "forecast"), observations=observed, **options)


@pytest.mark.parametrize(
    "text",
    [
        OBSERVED.to_csv(),
        OBSERVED.rename_axis(None).to_csv(),
        OBSERVED.reset_index().to_csv(),
        OBSERVED.reset_index().rename_axis("id").to_csv(),
        OBSERVED.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y", na_rep="-999"),
        OBSERVED.to_csv(sep="\t", na_rep="NA"),
        "Temperature\n\n" + OBSERVED.to_csv(),
        "Date,,,\n" + OBSERVED.to_csv(),
        OBSERVED.set_axis(["44", "SÜD", " summit "], axis=1).iloc[::-1, ::-1].to_csv(),
    ],
)
def test_headings_that_are_ids_of_the_forecasts_need_no_option(text, saved):
    xr.testing.assert_equal(with_observations(saved(text)), expected())


@pytest.mark.parametrize("names", ["*", IDS, ["44", "S*"]])
def test_without_another_source_of_ids_the_option_names_the_columns(names):
    found = spp.read(FORECASTS, observations=OBSERVED, columns={"forecast_by_station": names})
    xr.testing.assert_equal(found, expected())


def test_a_workbook_has_a_sheet_each_for_forecasts_measurements_and_stations(tmp_path):
    with pd.ExcelWriter(tmp_path / "road.xlsx") as book:
        FORECASTS.to_excel(book, sheet_name="Forecasts")
        OBSERVED.to_excel(book, sheet_name="Measured")
        PLACES.to_excel(book, sheet_name="Stations", index=False)
    xr.testing.assert_equal(spp.read(tmp_path / "road.xlsx"), expected(stations=PLACES))
    meanings = spp.inspect(tmp_path / "road.xlsx").columns.query("column == 'Süd'").meaning
    assert meanings.tolist() == ["forecasts at a station", "observations at a station"]


def test_members_and_lead_times_are_told_apart_by_rows():
    runs = {(m, h): FORECASTS + m + h / 100 for m in (0, 1) for h in (24, 48)}
    table = pd.concat(runs, names=["member", "lead_time", "issue_time"])
    found = spp.read(table.reset_index(), stations=PLACES)
    xr.testing.assert_equal(found, spp.read(by_row(table, "forecast"), stations=PLACES))
    assert found.forecast.sel(station="Süd", member="1")[2, 1] == 2.25 + 1 + 0.48


def test_stations_may_come_and_go_between_files(saved):
    paths = saved(FORECASTS.iloc[:2, :2].to_csv(), FORECASTS.iloc[2:, :0:-1].to_csv())
    found = spp.read(paths, columns=ALL).forecast.sel(station=IDS).squeeze()
    whole = FORECASTS.to_numpy(copy=True)
    whole[:2, 2] = whole[2:, 0] = np.nan
    np.testing.assert_array_equal(found, whole)


def test_units_in_the_headings_are_used_and_must_agree():
    units = {"forecast": "degC"}
    found = with_observations((OBSERVED + 273.15).add_suffix(" [K]"), units=units)
    xr.testing.assert_allclose(found, expected())
    with pytest.raises(spp.DataError, match="different units"):
        with_observations(OBSERVED.set_axis(["44 [K]", "Süd [°C]", "Summit [K]"], axis=1))


def test_other_columns_are_announced_unless_the_stations_are_listed():
    table = FORECASTS.assign(Mean=FORECASTS.mean(axis=1), Remark="ice")
    with pytest.warns(spp.SpatialppWarning, match="'Mean', 'Remark' .* left out"):
        assert spp.read(table, stations=PLACES).sizes["station"] == 3
    assert spp.read(table, columns={"forecast_by_station": IDS[:2]}).sizes["station"] == 2
    with pytest.warns(spp.SpatialppWarning) as caught:
        assert spp.read(FORECASTS.assign(Tunnel=3.0), stations=PLACES).sizes["station"] == 4
    assert "a station for the heading 'Tunnel'" in str(caught[0].message)


def test_without_ids_or_the_option_the_way_to_say_so_is_given():
    with pytest.warns(spp.SpatialppWarning, match="count as members.*forecast_by_station"):
        spp.read(FORECASTS)
    with pytest.raises(spp.DataError, match="observation_by_station"):
        spp.read(FORECASTS, observations=OBSERVED)


def test_headings_that_could_number_members_are_not_guessed():
    table, places = FORECASTS.set_axis(["1", "2", "3"], axis=1), PLACES.assign(id=[1, 2, 3])
    with pytest.raises(spp.DataError, match="unclear whether .* a column for each station"):
        spp.read(table, stations=places)
    assert spp.read(table, stations=places, columns=ALL).sizes["station"] == 3


def test_observations_are_never_averaged_into_forecasts(saved):
    with pytest.raises(spp.DataError, match="If some are observations"):
        spp.read(saved(FORECASTS.to_csv(), OBSERVED.to_csv()), stations=PLACES)
    sources = [by_row(FORECASTS, "forecast"), OBSERVED]
    with pytest.raises(spp.DataError, match="could hold forecasts or observations"):
        spp.read(sources)
    xr.testing.assert_equal(spp.read(sources, columns={"observation_by_station": "*"}), expected())


def test_a_station_named_like_a_part_of_the_date_must_be_settled():
    table = FORECASTS.rename(columns={"Süd": "Day"})
    places = PLACES.replace("Süd", "Day")
    with pytest.raises(spp.DataError, match="'Day' .* has the id of a station"):
        spp.read(table, stations=places)
    found = spp.read(table, stations=places, columns={"forecast_by_station": ["*", "Day"]})
    np.testing.assert_array_equal(found.forecast.sel(station="Day").squeeze(), table.Day)


def test_errors_name_the_users_own_column(read):
    with pytest.raises(spp.DataError, match="'Summit'") as caught:
        read(FORECASTS.to_csv().replace("4.25", "icy"), columns={"forecast_by_station": IDS})
    assert "row 5" in str(caught.value).lower()
    with pytest.raises(spp.DataError, match="under the heading 'Sumit'"):
        read(FORECASTS.to_csv(), columns={"forecast_by_station": ["Süd", "Sumit"]})
    with pytest.raises(spp.OptionError, match="takes a list of headings"):
        read(FORECASTS.to_csv(), columns={"forecast_by_station": []})


@given(
    st.lists(st.from_regex(r"[1-9]\d{3,4}|K[A-Z]{2}\d", fullmatch=True), min_size=1, unique=True),
    st.randoms(),
)
def test_each_value_goes_to_the_station_above_it(ids, random):
    table = pd.DataFrame([[random.randint(-99, 99) / 4 for _ in ids] for _ in DAYS], DAYS, ids)
    shuffled = table.iloc[random.sample(range(4), 4)][random.sample(ids, len(ids))]
    before = shuffled.copy()
    found = spp.read(shuffled, columns={"observation_by_station": "*"})
    np.testing.assert_array_equal(found.observation.sel(station=ids), table)
    pd.testing.assert_frame_equal(shuffled, before)


@pytest.mark.filterwarnings("ignore:.*left out")
def test_real_observations_come_back_from_a_column_each(srft, tmp_path):
    srft.observation.to_pandas().to_csv(tmp_path / "across.csv")
    found = spp.read(srft.drop_vars("observation"), observations=tmp_path / "across.csv")
    xr.testing.assert_equal(found.observation, srft.observation)
