import zipfile

import numpy as np
import pytest
import xarray as xr

import spatialpp as spp
from spatialpp.datasets import germany_2016

SAARLAND = [460, 3545, 3904, 4336, 5029, 5433, 6217]
A3 = [2968, 2667, 603, 2362, 3340, 6344, 5300, 5541, 1420, 1424, 7341]
STUDY = sorted(SAARLAND + A3)


@pytest.fixture
def reference(real_file):
    return xr.load_dataset(real_file("germany_2016.nc"), decode_timedelta=True)


@pytest.fixture
def mirror(reference, real_file, server, sources, monkeypatch):
    """Serves the sources, with the registry cut down to the 18 stations of the two studies."""
    kept = tuple(f"dwd/tageswerte_KL_{number:05d}" for number in STUDY)
    for name in list(sources):
        if name.startswith((*kept, "dwd/TU_", "emos_global")):
            server.offer(name, real_file(name).read_bytes())
        else:
            del sources[name]
    monkeypatch.delenv("SPATIALPP_DATA")
    return server


def test_the_assembled_file_is_used_as_it_is(reference, cache):
    data = spp.datasets.load("germany_2016")
    xr.testing.assert_equal(data, reference)
    assert data.sizes == {"time": 366, "station": 475}
    assert data.lead_time == np.timedelta64(72, "h")
    assert not cache.exists()


def test_assembly_from_downloads_matches_the_reference_and_is_cached(mirror, reference, cache):
    data = spp.datasets.load("germany_2016")
    xr.testing.assert_equal(data, reference.sel(station=[str(number) for number in STUDY]))
    for name in [*reference.data_vars, "latitude", "longitude", "altitude"]:
        assert data[name].attrs == reference[name].attrs
    assert len(mirror.requests) == 20

    for name in mirror.files:
        (cache / name).unlink()
    xr.testing.assert_identical(spp.datasets.load("germany_2016"), data)
    assert len(mirror.requests) == 20


def test_a_failed_write_leaves_no_assembled_file(mirror, cache, monkeypatch):
    def fill_the_disk(data, path, **_):
        path.write_bytes(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(xr.Dataset, "to_netcdf", fill_the_disk)
    with pytest.raises(spp.FileError, match="No space left"):
        spp.datasets.load("germany_2016")
    assert {path.name for path in cache.iterdir()} == {"dwd", "emos_global_fixed_2007-15.Rdata"}


def test_the_station_list_gives_the_facts_of_all_475_stations(reference, real_file):
    path = real_file("dwd/TU_Stundenwerte_Beschreibung_Stationen.txt")
    facts = germany_2016.station_facts(path).loc[reference.station.values.astype(int)]
    for name in ("station_name", "region", "latitude", "longitude", "altitude"):
        assert facts[name].tolist() == reference[name].values.tolist()


def test_the_groups_are_all_of_saarland_and_the_a3_from_west_to_east(reference):
    groups = spp.datasets.groups("germany_2016")
    assert groups == {"Saarland": list(map(str, SAARLAND)), "A3": list(map(str, A3))}
    assert groups["Saarland"] == list(reference.station.values[reference.region == "Saarland"])
    ends = reference.station_name.sel(station=groups["A3"]).values[[0, -1]]
    assert [name.split("-")[0] for name in ends] == ["Köln", "Offenbach"]


def test_outlines_are_closed_rings_that_span_germany(real_file):
    real_file("germany.geojson")
    rings = spp.datasets.outlines("germany_2016")
    assert all(ring.shape[1] == 2 and (ring[0] == ring[-1]).all() for ring in rings)
    # Germany's extreme points, as longitude and latitude.
    np.testing.assert_allclose(np.vstack(rings).min(axis=0), [5.87, 47.27], atol=0.05)
    np.testing.assert_allclose(np.vstack(rings).max(axis=0), [15.04, 55.06], atol=0.05)


def test_minus_999_in_an_archive_is_a_missing_minimum(tmp_path):
    with zipfile.ZipFile(tmp_path / "station.zip", "w") as archive:
        archive.writestr("Metadaten_Geographie_00001.txt", "not the observations")
        archive.writestr(
            "produkt_klima_tag_00001.txt",
            "STATIONS_ID;MESS_DATUM; TXK; TNK;eor\n"
            "    1;20160228;   3.0;  -4.5;eor\n"
            "    1;20160229;   2.0;-999;eor\n",
        )
    minimum = germany_2016.daily_minimum(tmp_path / "station.zip")
    np.testing.assert_array_equal(minimum[["2016-02-28", "2016-02-29"]], [-4.5, np.nan])
