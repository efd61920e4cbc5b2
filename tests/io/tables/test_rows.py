import numpy as np
import pandas as pd
import pytest

import spatialpp as spp
from spatialpp.io.request import Request


def test_an_id_at_several_positions_becomes_several_stations(read):
    rows = ["20200101,SHIP,10,20,1,1", "20200102,SHIP,11,21,2,2", "20200103,SHIP,11,21,3,3"]
    with pytest.warns(spp.SpatialppWarning, match="1 id .*'SHIP'") as caught:
        data = read("\n".join(["date,id,lat,lon,fc,obs", *rows]))
    assert len(caught) == 1
    assert data.station.values.tolist() == ["SHIP", "SHIP@10.0,20.0"]
    assert data.latitude.values.tolist() == [11, 10]
    assert data.observation.count("time").values.tolist() == [2, 1]


def test_repeated_rows_merge_and_conflicting_ones_are_averaged_aloud(read):
    assert read("date,fc,obs\n20200101,1,2\n20200101,1,2\n").observation.item() == 2
    with pytest.warns(spp.SpatialppWarning, match="2 rows .* row 2"):
        assert read("date,fc,obs\n20200101,1,2\n20200101,1,4\n").observation.item() == 3


def test_a_copy_of_a_conflicting_row_adds_no_weight_and_conflicts_can_be_refused(read):
    text = "date,fc\n20200101,1\n20200101,1\n20200101,4\n"
    with pytest.warns(spp.SpatialppWarning, match="3 rows"):
        assert read(text).forecast.item() == 2.5
    with pytest.raises(spp.DataError, match="3 rows .* row 2"):
        read(text, repeated="refuse")


def test_daily_files_read_as_one(saved, parts_of):
    paths = saved(
        "date,station,m1,m2,obs\n01/02/2020,0044,1,2,3\n", "M3,M1,Station,Date\n6,4,44,13/02/2020\n"
    )
    (part,) = parts_of(paths, Request())
    assert part.data.time.dt.month.values.tolist() == [2, 2]
    assert part.data.station.values.tolist() == ["0044"]
    np.testing.assert_equal(part.data.forecast.values[:, 0], [[1, 2, np.nan], [4, np.nan, 6]])
    assert (part.meanings["M1"], part.meanings["Date"]) == ("member", "valid time")


def test_an_error_names_the_file_among_many(saved):
    with pytest.raises(spp.DataError, match="'fc' in part1.csv has an infinite value in row 2"):
        spp.read(saved("date,fc\n20200101,1\n", "date,fc\n20200102,-Inf\n"))


def test_files_of_other_columns_or_units_stay_apart(saved, parts_of):
    texts = ["date,m1,m2\n20200101,1,2", "date,obs\n20200101,1", "date,obs\nUTC,K\n20200102,274"]
    assert len(parts_of(saved(*texts), Request())) == 3


def test_sparse_labels_are_refused_before_they_fill_the_memory(monkeypatch):
    monkeypatch.setenv("SPATIALPP_MEMORY", "500MB")
    labels = np.arange(20_000)
    times = pd.date_range("2000", periods=len(labels), freq="h")
    frame = pd.DataFrame({"time": times, "station": labels, "member": labels, "forecast": 1.0})
    with pytest.raises(spp.DataError, match="20,000 times by 20,000 stations .* GB"):
        spp.read(frame)


def test_half_a_position_needs_ids_and_can_serve_as_them(read):
    text = "date,lat,fc\n20200101,50.5,1\n20200102,51.5,2\n"
    with pytest.raises(spp.DataError, match="2 different values of 'lat'"):
        read(text)
    assert read(text, columns={"station": "lat"}).station.values.tolist() == ["50.5", "51.5"]


def test_stations_under_an_unknown_heading_are_not_averaged(read):
    text = "date,Ort,fc\n20200101,a,1\n20200101,b,2\n20200102,a,3\n20200102,b,4\n"
    with pytest.raises(spp.DataError, match="names the station, and 4 of 4 rows"):
        read(text)
    assert read(text, columns={"station": "Ort"}).forecast.values.ravel().tolist() == [1, 2, 3, 4]


def test_a_correction_in_the_record_of_one_station_is_averaged(read):
    text = "date,fc\n20200110,3\n" + "".join(f"202001{day},1\n" for day in range(10, 30))
    with pytest.warns(spp.SpatialppWarning, match="2 rows"):
        assert read(text).forecast.values[0].item() == 2


def test_a_deterministic_run_of_harp_needs_no_confirmation(read):
    assert read("SID,valid_dttm,arome_det\n1,2020-01-01,2\n").member.item() == "arome_det"


@pytest.mark.parametrize("units", [",-,-,-", ",deg,deg,m"])
def test_a_list_of_stations_may_have_a_row_of_units(saved, units):
    forecasts, listed = saved("date,id,fc\n20200101,A,1\n", f"id,lat,lon,elev\n{units}\nA,50,7,9\n")
    data = spp.read(forecasts, stations=listed)
    assert (data.latitude.item(), data.longitude.item(), data.altitude.item()) == (50, 7, 9)


LIST = "station,name,lat,lon,altitude\nA,Aue,50.5,12.7,390\nB,Bonn,50.7,7.1,60\n"


@pytest.mark.parametrize(
    "row", ["Total,,,,450", "Total,,101.2,19.8,450", "Average,,50.6,9.9,225", "Sum,2,,,450"]
)
def test_a_total_under_a_list_is_no_station(row, saved, parts_of):
    (part,) = parts_of(saved(f"{LIST}{row}\n"), Request(holds="stations"))
    assert part.data.station.values.tolist() == ["A", "B"]


@pytest.mark.parametrize(
    "row", ["SUM,,72.6,-38.5,3210", "MAX,Matam,,,17", "Mean Creek,,,,5", "C,Total,48,9,300"]
)
def test_a_station_that_is_named_like_a_total_stays(row, saved, parts_of):
    (part,) = parts_of(saved(f"{LIST}{row}\n"), Request(holds="stations"))
    assert row.split(",")[0] in part.data.station
