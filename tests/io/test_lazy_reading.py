import pickle
import shutil

import numpy as np
import pytest
import xarray as xr

import spatialpp as spp

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr", "ignore::FutureWarning:zarr")


@pytest.mark.parametrize("name", ["a.nc", "a.zarr", "a.zarr.zip"])
def test_a_lazy_archive_equals_the_loaded_one_also_after_pickling(name, archive, tmp_path):
    path = tmp_path / name.removesuffix(".zip")
    archive.to_netcdf(path) if name == "a.nc" else archive.to_zarr(path, zarr_format=2)
    if name.endswith(".zip"):
        path = shutil.make_archive(path, "zip", path)
    lazy = spp.read(path, lazy=True, units="K")
    assert lazy.forecast.chunks == ((16, 16), (60,), (8,))
    xr.testing.assert_identical(pickle.loads(pickle.dumps(lazy)).load(), spp.read(path, units="K"))


def test_an_infinity_in_a_lazy_archive_is_refused_when_its_window_is_used(archive, tmp_path):
    archive.forecast[21, 3, 0] = np.inf
    archive.to_netcdf(tmp_path / "a.nc")
    lazy = spp.read(tmp_path / "a.nc", lazy=True)
    with pytest.raises(spp.DataError, match="is inf at station"):
        spp.EMOS().fit(spp.training_window(lazy))
