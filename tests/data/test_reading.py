import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import spatialpp as spp

WIDE = """\
date,station,lat,lon,elevation,m1,m2,obs
2020-01-13,00044,52.5,8.25,44,1.5,2.5,2.25
2020-01-13,Köln,50.5,7.5,-9999,3.5,4.5,NA
2020-01-14,00044,52.5,8.25,44,-1.5,,0.5
"""


@pytest.fixture
def read(tmp_path):
    def read_text(text, encoded="utf-8", **options):
        (tmp_path / "table.csv").write_bytes(text.encode(encoded))
        return spp.read(tmp_path / "table.csv", **options)

    return read_text


def test_wide_table_is_laid_out_by_time_station_and_member(read):
    data = read(WIDE, lead_time="2d", units="degC")
    assert data.station.values.tolist() == ["00044", "Köln"]
    assert data.member.values.tolist() == ["m1", "m2"]
    assert data.time.dt.day.values.tolist() == [13, 14]
    assert data.lead_time == np.timedelta64(48, "h")
    assert data.forecast.units == "degC"
    nan = np.nan
    np.testing.assert_equal(
        data.forecast.values, [[[1.5, 2.5], [3.5, 4.5]], [[-1.5, nan], [nan] * 2]]
    )
    np.testing.assert_equal(data.observation.values, [[2.25, nan], [0.5, nan]])
    np.testing.assert_equal(data.altitude.values, [44, nan])
    assert data.latitude.values.tolist() == [52.5, 50.5]


SPELLINGS = {
    "semicolons and decimal commas": WIDE.replace(",", ";").replace(".", ","),
    "tabs": WIDE.replace(",", "\t"),
    "spaces": WIDE.replace(",,", ",NA,").replace(",", "   "),
    "padding": WIDE.replace(",", " , "),
    "windows line ends": WIDE.replace("\n", "\r\n"),
    "title rows": "Forecasts by station, date and member\n\n" + WIDE,
    "blank rows": WIDE.replace("\n", "\n,,,,,,,\n\n"),
    "trailing delimiters": WIDE.replace("\n", ",\n"),
    "upper case": WIDE.replace("date,station,lat", "Date,STATION,Lat"),
    "compact dates": WIDE.replace("2020-01-13", "2020011300").replace("2020-01-14", "2020011400"),
    "german dates": WIDE.replace("2020-01-13", "13.01.2020").replace("2020-01-14", "14.01.2020"),
    "american dates": WIDE.replace("2020-01-13", "1/13/2020").replace("2020-01-14", "1/14/2020"),
    "offsets": WIDE.replace("01-13", "01-13T01:00+01:00").replace("01-14", "01-13T19:00-05:00"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_dataset(read, spelling):
    xr.testing.assert_identical(read(SPELLINGS[spelling]), read(WIDE))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_unicode_encodings_are_recognised(read, encoding):
    xr.testing.assert_identical(read(WIDE, encoding), read(WIDE))


def test_a_code_page_is_guessed_aloud_or_stated(read):
    with pytest.warns(spp.SpatialppWarning, match="Windows-1252"):
        xr.testing.assert_identical(read(WIDE, "cp1252"), read(WIDE))
    xr.testing.assert_identical(read(WIDE, "cp850", encoding="cp850"), read(WIDE))


def test_long_table_gives_the_same_forecasts(read):
    rows = ["time,station,member,member_group,forecast,observation"]
    rows += ["20200113,A,m1,g,1,5", "20200113,A,m2,g,2,5", "20200114,A,m2,g,4,6"]
    data = read("\n".join(rows))
    np.testing.assert_equal(data.forecast.values[:, 0], [[1, 2], [np.nan, 4]])
    assert data.observation.values[:, 0].tolist() == [5, 6]
    assert data.member_group.values.tolist() == ["g", "g"]


def test_the_caller_can_name_columns(read):
    text = "Tag,a,b,wind,T2m\n2020-01-01,1,2,9,3\n"
    data = read(text, columns={"time": "Tag", "observation": "t2m", "member": ["a", "b"]})
    assert data.forecast.values.tolist() == [[[1, 2]]]
    assert (data.observation.item(), data.wind.item()) == (3, 9)


def test_mean_and_spread_stand_in_for_members(read):
    data = read("date,ens_mean,ens_sd,obs (K)\n2020-01-01,271,2,273\n")
    assert (data.forecast_mean.item(), data.forecast_sd.item()) == (271, 2)
    assert data.observation.units == "K"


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


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("time,step", "2020-01-01,36"),
        ("time,valid_time", "2020-01-01,2020-01-02T12:00"),
        ("forecast_reference_time,time", "2020-01-01,2020-01-02T12:00"),
        ("time,lead_time", "2020-01-02T12:00,36"),
        ("date,hour,lead", "2020-01-02,12,36h"),
        ("date,time,lead", "2020-01-02,12:00,1.5d"),
        ("valid_date,valid_time,lead_time (days)", "2020-01-02,12:00,1.5"),
        ("init_time,forecast_period [s]", "2020-01-01,129600"),
        ("time,lead", "2020-01-02 13:00 UTC+1,36"),
        ("date,time,lead", "02.01.2020,07:00 GMT-05:00,36"),
    ],
)
def test_valid_time_is_told_from_issue_time(read, header, cells):
    data = read(f"{header},fc,obs\n{cells},1,2\n")
    assert data.time.values == [np.datetime64("2020-01-02T12")]
    assert data.lead_time == np.timedelta64(36, "h")


def test_one_of_several_lead_times_is_chosen_by_name(read):
    text = "date,lead,fc\n2020-01-03,24,1\n2020-01-03,48,2\n"
    assert read(text, lead_time="48h").forecast.item() == 2
    with pytest.raises(spp.DataError, match="'24 h', '48 h'.*lead_time="):
        read(text)


def test_other_numbers_do_not_become_members_unnoticed(read):
    with pytest.warns(spp.SpatialppWarning, match="'wind' .* covariates"):
        assert read("date,m1,m2,wind,obs\n20200101,1,2,3,4\n").sizes["member"] == 2
    days = pd.date_range("2020-01-01", periods=40)
    rows = [f"{day:%F},{270 + k % 7},{271 + k % 7},{k},270" for k, day in enumerate(days)]
    with pytest.raises(spp.DataError, match="'index' is unlike"):
        read("\n".join(["date,GFS,ETA,index,obs", *rows]))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "is empty"),
        ("date,fc,obs\n", {}, "no rows"),
        ("a,b\n1,2\n", {}, "names a known column"),
        ("station,fc,obs\nA,1,2\n", {}, "no column for the valid time"),
        (WIDE.replace("0.5\n", "n/a*\n"), {}, r"'obs' .* row 4 \('n/a\*'\).*missing="),
        (WIDE.replace("2.25", "inf"), {}, "infinite value in row 2"),
        (WIDE.replace("2020-01-14", "2020-14-01"), {}, "no readable time in row 4"),
        (WIDE.replace("Köln", ""), {}, "no value in row 3"),
        (WIDE[:-10], {}, "Row 4 .* 6 cells"),
        (WIDE.replace("m2", "m1"), {}, "more than one column named 'm1'"),
        (WIDE.replace("52.5", "120"), {}, "swapped"),
        ("date,fc\n01/02/2020,1\n", {}, "day or the month first.*date_format="),
        ('date,fc\n20200101,"1,234"\n', {}, "has text in row 2"),
        (WIDE, {"columns": {"observation": "ob"}}, "no column 'ob'. Did you mean 'obs'"),
        (WIDE, {"columns": {"observations": "obs"}}, "Did you mean 'observation'"),
        ("time (CET),fc\n2020-01-01,1\n", {}, "not in UTC"),
        ("init_time,lead,fc\n2020-01-01,172800,1\n", {}, "too many hours"),
        ("date,hour,fc\n2020-01-01,25,1\n", {}, "'hour' .* no time of day"),
        ("date,m1 (K),m2 (degC)\n2020-01-01,1,2\n", {}, "different units"),
        (WIDE, {"date_format": "%Y-%m-%m"}, "not a date format"),
        (WIDE, {"lead_time": "soon"}, "not a lead time"),
        (WIDE, {"lead_time": -3}, "not a lead time"),
        (WIDE, {"member_groups": {"m3": "a"}}, "names 'm3'"),
    ],
)
def test_a_bad_table_gets_the_cause_and_the_place(read, text, options, message):
    with pytest.raises(spp.SpatialppError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("fc,m1,m2", "'m1', 'm2' kept as covariates"),
        ("ecmwf,gfs,mean", "'ecmwf', 'gfs' kept as covariates"),
        ("t2m,dew,wind", "'t2m', 'dew', 'wind' will count as members"),
    ],
)
def test_a_doubtful_guess_is_announced(read, header, message):
    values = np.random.default_rng(0).normal(5, 3, (40, 3))
    table = pd.DataFrame(values, pd.date_range("2020-01-01", periods=40), header.split(","))
    with pytest.warns(spp.SpatialppWarning, match=message):
        read(table.to_csv(index_label="date"))


def test_plain_names_are_not_taken_for_more_than_they_are(read):
    data = read("id,date,name,forecast (ECMWF),spread\n1,20200101,A,5,2\n2,20200102,A,6,2\n")
    assert data.station.values.tolist() == ["A"]
    assert data.forecast_mean.values.ravel().tolist() == [5, 6]
    assert "units" not in data.forecast_mean.attrs


def test_options_settle_what_is_ambiguous(read):
    assert read("date;fc;obs\n20200101;1,5;-99,9\n", missing="-99,9").observation.count() == 0
    data = read(
        "date,fc,obs\n01/02/2020,1,M\n02/02/2020,99,2\n", date_format="%d/%m/%Y", missing=["M", 99]
    )
    assert data.time.dt.month.values.tolist() == [2, 2]
    assert (int(data.forecast.count()), int(data.observation.count())) == (1, 1)


def test_a_dataframe_is_read_and_left_alone():
    frame = pd.DataFrame({"time": pd.date_range("2020-01-01", periods=2), "fc": [1.0, -9999.0]})
    before = frame.copy()
    np.testing.assert_equal(spp.read(frame.set_index("time")).forecast.values.ravel(), [1, np.nan])
    spp.read(frame)
    pd.testing.assert_frame_equal(frame, before)


def test_netcdf_in_the_layout_reads_back(archive, tmp_path):
    archive.to_netcdf(tmp_path / "archive.nc")
    xr.testing.assert_equal(spp.read(tmp_path / "archive.nc"), archive)
    with pytest.raises(spp.DataError, match="is 21 h, not 48 h"):
        spp.read(tmp_path / "archive.nc", lead_time="48h")


@given(
    ids=st.lists(
        st.text('0Aß ,;"#=', min_size=1).map(str.strip).filter(bool),
        min_size=1,
        max_size=4,
        unique=True,
    ),
    delimiter=st.sampled_from(",;\t"),
    seed=st.integers(0, 1000),
)
def test_a_written_table_reads_back_exactly(tmp_path_factory, ids, delimiter, seed):
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product(
        [ids, pd.date_range("2020-01-01", periods=3)], names=["station", "time"]
    )
    frame = pd.DataFrame(rng.normal(size=(len(index), 3)), index, ["m1", "m2", "obs"])
    frame = frame.mask(rng.random(frame.shape) < 0.2)
    path = tmp_path_factory.mktemp("table") / "table.txt"
    frame.sample(frac=1, random_state=seed).to_csv(path, sep=delimiter)
    data = spp.read(path).sel(station=ids).transpose("station", "time", "member")
    np.testing.assert_equal(data.forecast.values.reshape(-1, 2), frame[["m1", "m2"]].to_numpy())
    np.testing.assert_equal(data.observation.values.ravel(), frame["obs"].to_numpy())


def test_no_row_of_srft_is_lost(real_file):
    with pytest.warns(spp.SpatialppWarning, match="40 ids") as caught:
        data = spp.read(real_file("srft.csv"), lead_time="48h")
    table = pd.read_csv(real_file("srft.csv"))
    assert len(caught) == 1
    assert dict(data.sizes) == {"time": 52, "station": 1060, "member": 8}
    assert data.member.values.tolist() == list(table.columns[:8])
    assert "KSEA" in data.station
    assert data.altitude.min() > -999
    rows = data.assign(ukmo=data.forecast.sel(member="UKMO", drop=True)).drop_dims("member")
    rows = rows.to_dataframe().dropna(subset="observation")
    found = rows[["latitude", "longitude", "observation", "ukmo"]].to_numpy().tolist()
    assert sorted(found) == sorted(
        table[["latitude", "longitude", "observation", "UKMO"]].to_numpy().tolist()
    )
