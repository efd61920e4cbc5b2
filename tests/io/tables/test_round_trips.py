import contextlib
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import spatialpp as spp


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


@given(
    long=st.booleans(),
    several_leads=st.booleans(),
    delimiter=st.sampled_from(",;\t| "),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    dates=st.sampled_from(["%Y%m%d%H", "%d.%m.%Y %H:%M", "%m/%d/%Y %H:%M", "%Y-%m-%dT%H:%MZ"]),
    mark=st.sampled_from(["NA", "-9999", "n/a", "NaN"]),
    ending=st.sampled_from(["\n", "\r\n"]),
    title=st.sampled_from(["", "Forecasts by station\n\n"]),
    seed=st.integers(0, 1000),
)
def test_any_dialect_reads_back_equal(
    tmp_path_factory,
    long,
    several_leads,
    delimiter,
    decimal,
    encoding,
    dates,
    mark,
    ending,
    title,
    seed,
):
    rng = np.random.default_rng(seed)
    coords = {
        "issue_time": pd.date_range("2020-01-12 06:00", periods=3).as_unit("ns"),
        "lead_time": pd.to_timedelta([6, 30][: 1 + several_leads], "h").as_unit("ns"),
        "station": ["007", "NA", "São Tomé"],
        "member": ["m1", "m2", "m10"],
    }
    values = rng.normal(size=[len(labels) for labels in coords.values()])
    values[..., 1:][rng.random(values[..., 1:].shape) < 0.2] = np.nan
    forecast = xr.DataArray(values, coords, name="forecast")
    rows = forecast.to_series() if long else forecast.to_series().unstack("member")
    rows = rows.reset_index().sample(frac=1, random_state=seed)
    rows["lead_time"] //= pd.Timedelta(hours=1)
    text = rows.to_csv(sep=delimiter, decimal=decimal, date_format=dates, na_rep=mark, index=False)
    path = tmp_path_factory.mktemp("dialect") / "table.txt"
    path.write_bytes((title + text).replace("\n", ending).encode(encoding))
    found = spp.read(path).forecast
    for name in ("station", "member"):
        assert found[name].values.tolist() == coords[name]
    valid = forecast.issue_time + forecast.lead_time
    np.testing.assert_equal(found.time.values.ravel(), valid.values.ravel())
    np.testing.assert_equal(found.values.reshape(values.shape), values)


def test_the_dataframe_of_a_dataset_reads_back(archive):
    archive = archive[["forecast", "observation"]]
    found = spp.read(archive.to_dataframe()).sel(station=archive.station)
    xr.testing.assert_equal(found, archive)


SOUND = (
    b'date,hour,lead,station,lat,lon,m1,m2,obs\n20200113,12,24,"A",52.5,8.25,1.5,2.5,2\n'
    b"20200114,12,24,B,50.5,7.5,3.5,4.5,NA\n20200114,00,48,A,52.5,8.25,-1.5,,0.5\n"
)


CUTS = st.lists(
    st.tuples(
        st.integers(0, len(SOUND)),
        st.integers(0, 40),
        st.binary(max_size=4) | st.text('",;\n\t #-.:e90', max_size=6).map(str.encode),
    ),
    min_size=1,
    max_size=3,
)


@given(CUTS)
def test_damaged_bytes_are_read_or_get_our_own_error(tmp_path_factory, cuts):
    check_damaged(tmp_path_factory, cuts)


@pytest.mark.slow
@settings(max_examples=200)
@given(CUTS)
def test_many_more_damaged_bytes_are_read_or_get_our_own_error(tmp_path_factory, cuts):
    check_damaged(tmp_path_factory, cuts)


def check_damaged(tmp_path_factory, cuts):
    raw = SOUND
    for start, length, patch in cuts:
        raw = raw[:start] + patch + raw[start + length * (length % 2) :]
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_bytes(raw)
    with (
        warnings.catch_warnings(action="ignore", category=spp.SpatialppWarning),
        contextlib.suppress(spp.SpatialppError),
    ):
        assert spp.read(path).sizes["station"] > 0
