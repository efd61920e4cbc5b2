import numpy as np
import pytest
import xarray as xr

import spatialpp as spp
from spatialpp.io.files import replacing


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(OSError("disk full"), spp.FileError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, failure, raised):
    target = tmp_path / "out.nc"
    target.write_text("old")
    with pytest.raises(raised), replacing(target) as temporary:
        temporary.write_text("half")
        raise failure
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_fields_are_written_with_cf_metadata(train, today, tmp_path):
    fields = spp.SpatialEMOS().fit(train).predict(today).sample(5, seed=3)
    before = fields.copy(deep=True)
    spp.write_fields(fields, tmp_path / "fields.nc")
    xr.testing.assert_identical(fields, before)

    saved = xr.load_dataset(tmp_path / "fields.nc", decode_timedelta=False)
    assert saved.fields.dims == ("sample", "station")
    np.testing.assert_equal(saved.fields.values, fields.values)
    assert (saved.Conventions, saved.method, saved.seed) == ("CF-1.10", "spatial-emos+", 3)
    assert saved.fields.units == "degC"
    assert saved.station.values[0] == "00001"
    assert saved.time == np.datetime64("2011-01-10T21")
    assert saved.issue_time == np.datetime64("2011-01-10T00")
    assert (saved.lead_time.item(), saved.lead_time.units) == (21, "hours")
    assert (saved.latitude.units, saved.longitude.standard_name) == ("degrees_north", "longitude")
