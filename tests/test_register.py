"""Names for methods of one's own, given by a call or by an installed package."""

import os
import subprocess
import sys

import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import spatialpp as spp
from spatialpp import methods
from spatialpp.cli import app

pytestmark = pytest.mark.usefixtures("registry")
LIKELY = spp.EMOS(objective="likelihood")
PLUGIN = """
from dataclasses import dataclass
import xarray as xr
import spatialpp as spp

@dataclass(frozen=True, kw_only=True)
class Wide(spp.Method):
    sd: float = 5.0

    def estimate(self, cases):
        return xr.Dataset()

    def distribution(self, parameters, cases):
        return spp.distributions.Normal(cases.mean, self.sd)

NARROW = Wide(sd=0.5)
"""


def test_a_margin_gets_its_wrapped_forms_and_all_their_options():
    spp.register(" Likely ", LIKELY)
    assert spp.method_names()[-4:] == ("likely", "spatial-likely", "ecc-likely", "schaake-likely")
    assert spp.method("LIKELY") == LIKELY
    expected = spp.Spatial(spp.EMOS(objective="likelihood", local=True), model="matern")
    assert spp.method("spatial-likely", local=True, model="matern") == expected
    with pytest.raises(spp.OptionError, match="Did you mean 'ecc-likely'"):
        spp.method("ecc-likly")


def test_a_method_with_dependence_gets_only_its_name_and_a_name_can_be_given_again():
    spp.register("mine", LIKELY)
    spp.register("mine", spp.ECC(LIKELY))
    assert [name for name in spp.method_names() if "mine" in name] == ["mine"]
    assert spp.method("mine", form="quantile") == spp.ECC(LIKELY, form="quantile")


@pytest.mark.parametrize(
    ("name", "method", "cause"),
    [
        ("EMOS+", LIKELY, "has a method 'emos.' of its own"),
        ("ecc-bma", spp.GOP(), "has a method 'ecc-bma'"),
        *[(name, LIKELY, "cannot name a method") for name in ("a,b", "a b", "", "=a", "../a", 3)],
        ("mine", spp.EMOS, "takes a Method object"),
    ],
)
def test_what_cannot_be_registered_is_refused(name, method, cause):
    before = spp.method_names()
    with pytest.raises(spp.OptionError, match=cause):
        spp.register(name, method)
    assert spp.method_names() == before


def test_backtests_and_inspect_call_it_by_that_name(archive, tmp_path):
    spp.register("likely", LIKELY)
    data, names = archive.isel(station=slice(8), time=slice(28)), ["emos+", "likely", "ecc-likely"]
    assert spp.backtest(data, names, fields=20).scores.method.unique().tolist() == names
    assert spp.inspect(data).methods.set_index("method").can_run["spatial-likely"]
    data.to_netcdf(tmp_path / "archive.nc")
    arguments = [
        "backtest",
        tmp_path / "archive.nc",
        "--methods",
        "emos+,likely",
        "-o",
        tmp_path / "s",
    ]
    done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    assert pd.read_csv(tmp_path / "s" / "scores.csv").method.unique().tolist() == names[:2]


@pytest.fixture
def installed(tmp_path, monkeypatch):
    """Lays out a package as pip would, with these entry points."""

    def install(*entries):
        (tmp_path / "wide_plugin.py").write_text(PLUGIN)
        (record := tmp_path / "wide_plugin-1.0.dist-info").mkdir()
        (record / "METADATA").write_text("Name: wide-plugin\nVersion: 1.0\n")
        (record / "entry_points.txt").write_text("\n".join(["[spatialpp.methods]", *entries]))
        monkeypatch.syspath_prepend(tmp_path)
        methods.load_installed.cache_clear()

    return install


def test_entry_points_are_loaded_only_for_a_name_that_is_not_ours(installed, monkeypatch):
    monkeypatch.delitem(sys.modules, "wide_plugin", raising=False)
    installed("wide = wide_plugin:Wide", "narrow = wide_plugin:NARROW", "mine = wide_plugin:Wide")
    spp.register("mine", LIKELY)
    spp.method("spatial-emos+")
    assert "wide_plugin" not in sys.modules
    assert (spp.method("wide").sd, spp.method("ecc-narrow").margin.sd) == (5, 0.5)
    assert spp.method("mine") == LIKELY


def test_a_broken_package_is_named_and_takes_no_other_method_with_it(installed):
    installed("broken = no_such_module:Method", "bma = wide_plugin:Wide", "wide = wide_plugin:Wide")
    with pytest.warns(spp.SpatialppWarning) as caught:
        assert "wide" in spp.method_names()
    messages = " ".join(str(warning.message) for warning in caught)
    assert "'broken' (no_such_module:Method) is left out, after ModuleNotFoundError" in messages
    assert "'bma' (wide_plugin:Wide) is left out" in messages
    assert spp.method("bma") == spp.BMA()


@pytest.mark.slow
def test_a_new_process_fits_an_installed_method_and_another_loads_it(installed, archive, tmp_path):
    def run(*arguments):
        path = os.pathsep.join([str(tmp_path), *filter(None, [os.environ.get("PYTHONPATH")])])
        command = [sys.executable, "-m", "spatialpp", *arguments]
        subprocess.run(command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": path}, check=True)

    installed("wide = wide_plugin:Wide")
    archive.to_netcdf(tmp_path / "archive.nc")
    run("fit", "archive.nc", "--method", "ecc-wide", "--option", "sd=40", "-o", "fit.nc")
    run("predict", "fit.nc", "archive.nc", "--fields", "800", "--seed", "1", "-o", "fields.nc")
    fields = xr.load_dataset(tmp_path / "fields.nc", decode_timedelta=False).fields
    assert float(fields.std("sample").mean()) == pytest.approx(40, rel=0.02)
