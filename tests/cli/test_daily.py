import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import spatialpp as spp
from spatialpp.cli import app
from spatialpp.data import layout

PREDICT = "predict model.nc new.nc"


@pytest.fixture(autouse=True)
def folder(train, today, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    spp.SpatialEMOS().fit(train).save("model.nc")
    today.drop_vars("observation").to_netcdf("new.nc")
    Path("groups.csv").write_text("group,station\nroad,00001\nroad,00002\n")


def run(command):
    return CliRunner().invoke(app, command.split(), catch_exceptions=False)


def start(command, **options):
    arguments = [sys.executable, "-m", "spatialpp", *command.split()]
    return subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True, **options)


def test_the_summary_goes_beside_the_fields_or_into_its_own_file():
    asked = f"{PREDICT} --levels 0.1,0.9 --thresholds=-2 --groups groups.csv --fields 99 --seed 1"
    for outputs in ("-o all.nc", "--summary own.nc", "-o only.csv"):
        assert run(f"{asked} {outputs}").exit_code == 0
    assert not Path("fields.nc").exists()
    both, own = xr.load_dataset("all.nc"), xr.load_dataset("own.nc")
    xr.testing.assert_equal(both.drop_dims("sample"), own)
    frost = (both.fields.sel(station=["00001", "00002"]).min("station") <= -2).mean()
    assert own.group_probability_below.sel(statistic="min").item() == pytest.approx(frost)
    rows = pd.read_csv("only.csv").query("statistic == 'min' and product == 'probability_below'")
    assert rows["value"].item() == pytest.approx(frost)


def test_several_lead_times_go_through_in_one_call(archive):
    later = archive.assign_coords(
        time=archive.time + np.timedelta64(1, "D"), lead_time=np.timedelta64(45, "h")
    )
    runs = layout.join_lead_times([archive, later.assign(observation=later.observation + 5)])
    runs.to_netcdf("runs.nc")
    runs.isel(issue_time=[-1]).drop_vars("observation").to_netcdf("run.nc")
    assert run("forecast runs.nc -m spatial-emos+ --seed 1 -o once.nc").exit_code == 0
    assert run("fit runs.nc -m spatial-emos+ --time 2011-01-10 -o leads.nc").exit_code == 0
    assert "2 lead times of the run of 2011-01-10" in run("predict leads.nc run.nc --seed 1").stderr
    once, twice = (xr.load_dataset(name).fields for name in ("once.nc", "fields.nc"))
    xr.testing.assert_identical(once, twice)
    assert once.dims == ("sample", "lead_time", "station")
    assert once.time.dt.day.values.tolist() == [10, 11]
    assert once.mean(["sample", "station"]).diff("lead_time").item() == pytest.approx(5, abs=0.6)


def test_the_default_time_is_the_latest_that_has_a_forecast(archive):
    archive.forecast[-1] = np.nan
    archive.to_netcdf("archive.nc")
    assert "for 2011-01-09T21:00" in run("forecast archive.nc -m emos+").stderr


def test_quiet_keeps_warnings_and_twice_keeps_only_errors(train):
    train.to_netcdf("archive.nc")
    assert run("fit archive.nc -m emos+ --quiet -o other.nc").output == ""
    assert run(f"{PREDICT} -q --stale-after 0").stderr.startswith("Warning: The fit is stale")
    assert run(f"{PREDICT} -qq --stale-after 0").output == ""
    assert run("predict model.nc absent.nc -qq").stderr.startswith("Error: ")


@pytest.mark.parametrize(
    "outputs",
    ["-o model.nc", "--summary new.nc", "--groups groups.csv -o groups.csv", "-o link.nc"],
)
def test_no_output_replaces_an_input(outputs):
    Path("link.nc").symlink_to("new.nc")
    assert "is also an input" in run(f"{PREDICT} {outputs}").stderr


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGTERM])
def test_a_kill_in_the_middle_of_writing_leaves_the_old_file_whole(stop):
    Path("fields.nc").write_text("yesterday")
    with start(f"{PREDICT} --fields 2000000") as process:
        while not any(path.stat().st_size > 3e7 for path in Path().glob(".*.partial")):
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.005)
        process.send_signal(stop)
    assert process.returncode != 0
    assert Path("fields.nc").read_text() == "yesterday"
    leftovers = list(Path().glob(".*.partial"))
    assert len(leftovers) == (stop == signal.SIGKILL)
    for path in leftovers:
        os.utime(path, (0, 0))
    assert run(PREDICT).exit_code == 0
    assert not list(Path().glob(".*.partial"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fields.nc", "fields.csv"])
def test_a_disk_that_fills_up_leaves_the_old_file_whole(name):
    Path(name).write_text("yesterday")
    with start(
        f"{PREDICT} --fields 20000 --quiet -o {name}",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, 10**6)),
    ) as process:
        message = process.stderr.read()
    assert (process.returncode, message.count("\n")) == (1, 1)
    assert message.startswith(f"Error: Cannot write {name}")
    assert Path(name).read_text() == "yesterday"
    assert not list(Path().glob(".*.partial"))


@pytest.mark.slow
def test_an_install_where_numba_cannot_cache_still_works(tmp_path):
    # Files stand where numba would make its folders. Unlike permissions, that also stops root.
    copy = tmp_path / "site" / "spatialpp"
    shutil.copytree(Path(spp.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    for path in (copy / "kernels" / "__pycache__", tmp_path / "home"):
        path.touch()
    homes = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(tmp_path / "home"))
    environment = os.environ | homes | {"PYTHONPATH": str(copy.parent)}
    with start(f"{PREDICT} --seed 1 -o locked.nc", env=environment) as process:
        message = process.stderr.read()
    assert process.returncode == 0, message
    assert message.count("is compiling") == 1
    assert (copy / "cli" / "__pycache__").is_dir() or sys.dont_write_bytecode
    assert not list(tmp_path.rglob("*.nbi"))
    run(f"{PREDICT} --seed 1")
    xr.testing.assert_identical(xr.load_dataset("locked.nc"), xr.load_dataset("fields.nc"))


@pytest.mark.parametrize(
    ("method", "column"), [("logistic-regression", "threshold"), ("quantile-regression", "level")]
)
def test_a_method_without_fields_writes_what_it_gives(method, column, archive):
    archive.to_netcdf("all.nc")
    asked = f"forecast all.nc -m {method} --option {column}s=0.5,0.9"
    asked += " --option covariates=mean,power(probability(0),1/2)"
    for name in "own.csv", "own.nc":
        assert run(f"{asked} -o {name}").exit_code == 0
    assert set(pd.read_csv("own.csv")[column]) == set(xr.load_dataset("own.nc")[column].values)
    assert set(pd.read_csv("own.csv")[column]) == {0.5, 0.9}
