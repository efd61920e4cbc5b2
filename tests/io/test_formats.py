import contextlib
import gzip
import lzma
import pickle
import re
import sqlite3
import struct
import sys
import warnings
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import rdata
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from rdata.conversion.to_r import build_r_list, build_r_object
from rdata.parser import RObjectType
from sample_formats import (
    CLUTTER,
    CSV,
    FORECASTS,
    MEMBERS,
    OBSERVED,
    OTHERS,
    PLACES,
    SAME,
    TABLE,
    database,
    dwd_files,
    halves,
    harp_forecasts,
    harp_observations,
    r,
    r_columns,
    r_file,
    r_frame,
    r_pairs,
    unzipped,
    written,
    xlsx,
    zipped,
)

import spatialpp as spp
from spatialpp.data.units import plain_units
from spatialpp.io.formats.detect import tables_in
from spatialpp.io.request import Request


@pytest.fixture
def save(tmp_path):
    def put(raw, name="data"):
        (tmp_path / name).parent.mkdir(exist_ok=True, parents=True)
        (tmp_path / name).write_bytes(raw)
        return tmp_path / name

    return put


@pytest.fixture
def clean(save):
    return read(save(CSV, "clean.csv"))


def read(path, **options):
    return spp.read(path, lead_time="24h", **options)


def cells(path, **options):
    (frame,) = tables_in(path, Request(**options))
    return frame.cells


@pytest.mark.parametrize("kind", SAME)
def test_every_format_reads_like_the_clean_csv_without_a_suffix(kind, save, clean):
    xr.testing.assert_equal(read(save(SAME[kind]())), clean)


@pytest.mark.parametrize("kind", SAME | OTHERS)
def test_damaged_bytes_give_our_own_error_or_a_table(kind, save):
    raw = (SAME | OTHERS)[kind]()
    places = st.integers(0, len(raw) - 1)

    @settings(max_examples=20)
    @given(st.dictionaries(places, st.integers(0, 255), max_size=4), st.none() | places)
    def check(changes, end):
        damaged = bytes(changes.get(k, byte) for k, byte in enumerate(raw))[:end]
        with contextlib.suppress(spp.SpatialppError), warnings.catch_warnings():
            warnings.simplefilter("ignore", spp.SpatialppWarning)
            assert tables_in(save(damaged), Request(variable="TT_TU" if "dwd" in kind else "T2m"))

    check()


@pytest.mark.parametrize("kind", SAME)
def test_a_file_that_is_cut_off_is_never_read_as_a_shorter_table(kind, save):
    raw = SAME[kind]()
    for end in (1024, 1100) if kind == "tar" else (len(raw) // 2, len(raw) * 3 // 4):
        with pytest.raises(spp.FileError, match="copied whole"):
            tables_in(save(raw[:end]), Request())


def test_a_folder_reads_as_its_files(save, clean):
    save(b"Hello", "runs/README.md")
    save(gzip.compress(halves()[0]), "runs/2020/a.csv.gz")
    xr.testing.assert_equal(read(save(halves()[1], "runs/b.csv").parent), clean)


def test_partitions_give_their_keys_back_with_leading_zeros(tmp_path, clean):
    TABLE.to_parquet(tmp_path / "set", partition_cols=["station"])
    xr.testing.assert_equal(read(tmp_path / "set"), clean)
    xr.testing.assert_equal(read(tmp_path / "set/*/*.parquet"), clean)


def test_a_column_of_lists_gives_the_members(save, clean):
    table = TABLE.drop(columns=MEMBERS).assign(ens=list(TABLE[MEMBERS].to_numpy()))
    np.testing.assert_array_equal(read(save(written(table.to_parquet))).forecast, clean.forecast)
    table["ens"] = [[1.0]] + [[1.0, 2.0]] * 7
    with pytest.raises(spp.DataError, match="different lengths"):
        read(save(written(table.to_parquet)))


@pytest.mark.parametrize(
    "raw",
    [
        lambda: zipped({"a/good.csv": CSV, "other.csv": b"x\n1\n"}),
        lambda: xlsx(other=PLACES, Good=TABLE),
        lambda: zipped({"book.xlsx": xlsx(other=PLACES, good=TABLE)}),
        lambda: r_file(other=r_frame(r_columns(["m1"])), good=r_frame(r_columns())),
        lambda: database(other=PLACES, good=TABLE),
    ],
)
def test_table_picks_one_and_a_wrong_name_lists_the_choices(raw, save, clean):
    xr.testing.assert_equal(read(save(raw()), table="good"), clean)
    with pytest.raises(spp.DataError, match="no table 'god'.*other"):
        read(save(raw()), table="god")


def test_several_r_tables_are_joined_only_on_request(save, clean):
    rest = r_frame(r_columns(TABLE.columns.drop("observation")))
    path = save(r_file(a=rest, b=r_frame(r_columns(OBSERVED))))
    with pytest.raises(spp.DataError, match="tables 'a', 'b'. Choose one with table="):
        read(path)
    xr.testing.assert_equal(read(path, table="*"), clean)
    xr.testing.assert_equal(read(path, table="a, b"), clean)


def test_a_sheet_for_each_station_is_not_averaged(save):
    sheets = {name: rows.drop(columns="station") for name, rows in FORECASTS.groupby("station")}
    with pytest.raises(spp.DataError, match="names the station.*to each sheet"):
        read(save(xlsx(**sheets)))


def test_a_sheet_is_read_as_it_is_shown(save, clean):
    def change(book):
        book["old"].sheet_state = "hidden"
        sheet = book["data"]
        for (cell,) in sheet["B2:B9"]:
            cell.number_format = "00000"
        sheet["E4"] = "#N/A"
        for row in (2, 4, 6, 8):
            sheet.merge_cells(f"A{row}:A{row + 1}")
        book.create_sheet("empty")

    parts = unzipped(xlsx(change, data=TABLE.astype({"station": int}), old=TABLE.assign(m1=9)))
    name = "xl/worksheets/sheet1.xml"
    parts[name], count = re.subn(rb'dimension ref="A1:H9"', b'dimension ref="A1:B2"', parts[name])
    assert count == 1
    assert cells(save(zipped(parts))).iloc[3, 4] == "#N/A"
    xr.testing.assert_equal(read(save(zipped(parts))), clean)


@pytest.mark.parametrize("stored", [b"", b"0", b"1.5"])
def test_a_formula_counts_only_with_its_result(stored, save, clean):
    parts = unzipped(xlsx(lambda book: book["data"].cell(2, 5, "=3/2"), data=TABLE))
    name = "xl/worksheets/sheet1.xml"
    parts[name] = re.sub(rb"</f><v ?(/|></v)>", b"</f><v>%s</v>" % stored, parts[name])
    if stored == b"1.5":
        xr.testing.assert_equal(read(save(zipped(parts))), clean)
    else:
        with pytest.raises(spp.DataError, match="Cell E2 .* formula"):
            read(save(zipped(parts)))


def test_r_classes_become_times_durations_and_gaps(save):
    gap = rdata.conversion.convert_python_to_r_object(np.ma.masked_equal(np.int32([1, 0]), 0))
    gap.attributes, gap.info.attributes = r_pairs({"levels": ["Köln"], "class": ["factor"]}), True
    columns = {
        "day": r(np.array([12448.0, np.nan]), {"class": ["Date"]}),
        "lead": r(np.array([2.0, 0.5]), {"class": ["difftime"], "units": ["days"]}),
        "name": gap,
        "ens": r(np.arange(4.0), {"dim": np.int32([2, 2]), "units": ["K"]}),
    }
    path = save(r_file(r_frame(columns, **{"row.names": ["a", "b"]})))
    expected = {
        "row.names": ["a", "b"],
        "day": pd.to_datetime(["2004-01-31", None]),
        "lead": pd.to_timedelta([48, 12], "h"),
        "name": ["Köln", None],
        "ens.1": [0.0, 1.0],
        "ens.2": [2.0, 3.0],
    }
    (frame,) = tables_in(path, Request())
    assert frame.cells.to_csv() == pd.DataFrame(expected).to_csv()
    assert frame.units == {"ens.1": "K", "ens.2": "K"}


def test_an_r_matrix_keeps_its_names(save):
    names = r([r(["2020-01-01", "2020-01-02"]), r(["obs", "m1"])])
    path = save(r_file(r(np.arange(4.0), {"dim": np.int32([2, 2]), "dimnames": names})))
    assert cells(path).iloc[1].to_dict() == {"row.names": "2020-01-02", "obs": 1, "m1": 3}


@pytest.mark.parametrize(
    ("classes", "index", "kind"),
    [
        (["zoo"], [12448.0, 12449.0], {"class": ["Date"]}),
        (["xts", "zoo"], [1075507200.0, 1075593600.0], {"tclass": ["Date"], "tzone": ["UTC"]}),
    ],
)
def test_the_index_of_a_zoo_or_xts_series_is_its_time(classes, index, kind, save):
    names = r([build_r_object(RObjectType.NILVALUE), r(["obs", "m1", "m2"])])
    attributes = {"dim": np.int32([2, 3]), "dimnames": names, "class": classes}
    data = read(save(r_file(r(np.arange(6.0), attributes | {"index": r(np.array(index), kind)}))))
    np.testing.assert_array_equal(data.time, pd.to_datetime(["2004-01-31", "2004-02-01"]))
    assert data.observation.values.tolist() == [[0], [1]]
    assert data.forecast.values.tolist() == [[[2, 4]], [[3, 5]]]


def test_ensemble_data_brings_its_lead_time_and_member_groups(save, clean):
    columns = r_columns([*MEMBERS, "station", "latitude", "longitude"])
    columns["dates"] = r(TABLE.time.dt.strftime("%Y%m%d%H").tolist())
    columns["observations"] = r(TABLE.observation.to_numpy())
    aside = {"forecastHour": np.array([24.0]), "exchangeable": np.array([1.0, 2.0, 2.0])}
    data = spp.read(save(r_file(r_frame(columns, ["ensembleData"], **aside))))
    assert data.member_group.values.tolist() == ["1", "2", "2"]
    xr.testing.assert_equal(data.drop_vars("member_group"), clean)


@pytest.mark.filterwarnings("ignore:40 ids")
@pytest.mark.slow  # test_real_tables.py makes the same comparison in the quick suite
def test_srft_is_the_same_from_r_and_from_csv(real_file, srft):
    xr.testing.assert_equal(spp.read(real_file("srft.rda"), lead_time="48h"), srft)


@pytest.mark.parametrize("names", [(), ("fcdate", "leadtime", "validdate")])
def test_harp_tables_are_joined_in_the_units_of_the_forecast(names, save, clean):
    forecasts = save(database(FC=harp_forecasts(*names)), "a?mode=rw#%20 b/FCTABLE.sqlite")
    observed = save(harp_observations(*names[2:]), "OBSTABLE.sqlite")
    data = spp.read(forecasts, observations=observed, variable="T2m")
    assert data.forecast.attrs["units"] == "K"
    assert set(data.data_vars) == {"forecast", "observation"}
    for name in ("time", "lead_time"):
        np.testing.assert_array_equal(data[name], clean[name])
    for name in ("forecast", "observation"):
        found = data[name].sel(station=["460", "1420"])
        np.testing.assert_allclose(found, clean[name] + 273.15, rtol=1e-14)
    with pytest.raises(spp.DataError, match="'S10m', 'T2m'. Choose one with variable="):
        spp.read(forecasts, observations=observed)


def test_harp_levels_are_chosen_and_never_mixed(save):
    path = save(harp_observations())
    assert set(cells(path, table="TEMP", variable="T850").observation) == {212.5}
    with pytest.raises(spp.DataError, match="'T850', 'T500'"):
        cells(path, table="TEMP")
    levels = [harp_forecasts().assign(parameter="T", p=p, meps_mbr000=p) for p in (500, 850)]
    path = save(database(FC=pd.concat(levels)))
    assert set(cells(path, variable="T500").meps_mbr000) == {500}
    with pytest.raises(spp.DataError, match="'T500', 'T850'"):
        cells(path)


def test_reading_a_database_leaves_its_folder_as_it_was(save):
    path = save(database(data=TABLE))
    with contextlib.closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA journal_mode = WAL")
    before = path.read_bytes()
    assert len(cells(path)) == 8
    assert {file: file.read_bytes() for file in path.parent.iterdir()} == {path: before}


def test_a_dwd_archive_gives_observations_with_units_and_the_latest_position(save):
    forecasts = FORECASTS[FORECASTS.station == "00460"]
    unpacked = [save(raw, f"dwd/{name}") for name, raw in dwd_files().items()]
    for source in (save(zipped(dwd_files())), unpacked[0], unpacked[0].parent):
        data = read(forecasts, observations=source, variable="tt_tu").squeeze("station")
        assert plain_units(data.observation.attrs["units"]) == "degC"
        np.testing.assert_allclose(data.observation, [1.5, np.nan, np.nan, np.nan])
        assert (data.latitude, data.altitude, data.station_name) == (49.25, 362.5, "Mühle")
        with pytest.raises(spp.DataError, match="holds 'TT_TU', 'RF_TU'. Choose"):
            read(forecasts, observations=source)


def test_dwd_hours_in_local_time_warn_and_a_cut_off_row_is_refused(save):
    with pytest.warns(spp.SpatialppWarning, match="local time"):
        cells(save(zipped(dwd_files(note="Stundenwerte in MEZ"))), variable="TT_TU")
    with pytest.raises(spp.FileError, match="not whole"):
        cells(save(OTHERS["dwd product"]()[:-9]), variable="RF_TU")


def test_a_ten_minute_dwd_archive_keeps_its_minutes(save):
    text = (
        "STATIONS_ID;MESS_DATUM;  QN;PP_10;TT_10;eor\r\n"
        "  460;202003282350;  3;  990.1;  1.5;eor\r\n  460;202003290000;  3;  990.2; -999;eor\r\n"
    )
    path = save(zipped({"produkt_zehn_min_tu_20200328_20200329_00460.txt": text}))
    found = cells(path, variable="TT_10")
    assert found.time.astype(str).tolist() == ["2020-03-28 23:50:00", "2020-03-29 00:00:00"]
    np.testing.assert_array_equal(found.observation, [1.5, np.nan])


def test_the_newer_dwd_list_has_a_column_after_the_state(save):
    text = (
        "Stations_id von_datum bis_datum Stationshoehe geoBreite geoLaenge Stationsname Bundesland "
        "Abgabe\r\n----- ---\r\n00044 20070401 20240101  -1  52.9  8.2 Groß Ort  Bremen  Frei \r\n"
        "00052 19760101 19880101  46  53.6  10.1 Bad Ort  Hessen   \r\n"
    )
    assert cells(save(text.encode("latin-1"))).values.tolist() == [
        ["44", -1, 52.9, 8.2, "Groß Ort", "Bremen"],
        ["52", 46, 53.6, 10.1, "Bad Ort", "Hessen"],
    ]


@pytest.mark.filterwarnings("ignore:.* observations were left out")
def test_dwd_archives_give_the_minima_of_germany_2016(real_file):
    listed = real_file("dwd/TU_Stundenwerte_Beschreibung_Stationen.txt")
    with xr.open_dataset(real_file("germany_2016.nc")) as whole:
        expected = whole.sel(station=["460", "603"]).load()
    forecasts = expected[["forecast_mean", "forecast_sd"]].reset_coords(drop=True)
    archives = listed.parent / "tageswerte_KL_00[46]*.zip"
    data = spp.read(
        forecasts, observations=archives, stations=listed, variable="TNK", lead_time="72h"
    )
    np.testing.assert_allclose(data.observation, expected.observation, atol=1e-5)
    assert data.region.values.tolist() == ["Saarland", "Nordrhein-Westfalen"]


def understated(raw):
    at = raw.rindex(b"PK\1\2") + 24
    return raw[:at] + struct.pack("<I", 100) + raw[at + 4 :]


def long_sequence():
    """1:1e9, which R stores as its length, start and step."""
    kind = r_pairs({"compact_intseq": np.int32([13]), "base": np.int32([13])})
    info = build_r_list([kind.tag, kind.value[1].tag, r(np.int32([13]))])
    state = (info, r(np.array([1e9, 1, 1])), build_r_object(RObjectType.NILVALUE))
    return r_file(build_r_object(RObjectType.ALTREP, value=state))


HUGE = bytes(6_000_000)
ZEROS = pd.DataFrame({"a": np.zeros(750_000)})
BOMBS = {
    "gz": lambda: gzip.compress(HUGE, 1),
    "zst": lambda: pa.compress(HUGE, "zstd", asbytes=True),
    "zip": lambda: zipped({"a.csv": HUGE}),
    "understated zip": lambda: understated(zipped({"a.csv": HUGE}, zipfile.ZIP_BZIP2)),
    "many small": lambda: zipped({f"{k}.csv": HUGE[:500_000] for k in range(12)}),
    "xlsx": lambda: zipped(unzipped(xlsx(data=TABLE)) | {"xl/sharedStrings.xml": HUGE}),
    "far cell": lambda: xlsx(lambda book: book["data"].cell(5000, 16000, 1), data=TABLE),
    "parquet": lambda: written(ZEROS.to_parquet),
    "feather": lambda: written(ZEROS.to_feather),
    "rds": long_sequence,
}


@pytest.mark.parametrize("kind", BOMBS)
def test_what_unpacks_hugely_is_refused_with_its_size(kind, save, monkeypatch):
    monkeypatch.setenv("SPATIALPP_MEMORY", "10MB")
    with pytest.raises(spp.DataError, match=r"\d [MG]B or more unpacked.*only 10 MB.*split it"):
        tables_in(save(BOMBS[kind]()), Request())


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (b"%PDF-1.7\n", "PDF"),
        (b"\x89PNG\r\n\x1a\n", "image"),
        (pickle.dumps([1]), "pickle"),
        (b"<!DOCTYPE html>", "web page"),
        (bytes(range(256)), "neither text"),
        (zipped({"word/document.xml": b""}), "Word"),
        (zipped({"META-INF/manifest.xml": b""}), "Save it as .xlsx"),
        (zipped(CLUTTER), "no table, only"),
        (lzma.compress(b"CDF\1\0\0"), "NetCDF.*Unpack it"),
        (zipped({"a.nc": b"\x89HDF\r\n"}), "NetCDF.*Unpack it"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_files_are_named_for_what_they_are(raw, message, save):
    with pytest.raises(spp.SpatialppError, match=message):
        read(save(raw, "data.csv"))


@pytest.mark.parametrize(
    ("kind", "module", "extra"), [("xlsx", "openpyxl", "excel"), ("feather", "pyarrow", "parquet")]
)
def test_a_missing_extra_is_named(kind, module, extra, save, monkeypatch):
    path = save(SAME[kind]())
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(spp.MissingExtraError, match=rf"pip install.*spatialpp\[{extra}\]"):
        tables_in(path, Request())
