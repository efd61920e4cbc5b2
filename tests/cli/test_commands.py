import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import spatialpp as spp
from spatialpp.cli import app

LAST = "2011-01-10"


@pytest.fixture(scope="module")
def inputs(_archive, tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    wide = (
        _archive.forecast.drop_vars("member_group")
        .to_dataset("member")
        .assign(observation=_archive.observation)
    )
    table = wide.to_dataframe()[[*wide.data_vars, "latitude", "longitude"]]
    table.to_csv(folder / "archive.csv")
    table.loc[LAST].drop(columns="observation").to_csv(folder / "new.csv")
    table.loc[LAST].rename(columns={"E1": "E9"}).to_csv(folder / "renamed.csv")
    return folder


@pytest.fixture(scope="module")
def model(inputs, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.nc"
    command = ["fit", str(inputs / "archive.csv"), "--lead-time", "21h", "-m", "emos+"]
    assert CliRunner().invoke(app, [*command, "-o", str(path)]).exit_code == 0
    return path


@pytest.fixture(autouse=True)
def folder(inputs, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(inputs, tmp_path, dirs_exist_ok=True))


def run(command):
    return CliRunner().invoke(app, command.split(), catch_exceptions=False)


def fields_in(path):
    return xr.load_dataset(path, decode_timedelta=False).fields


def test_forecast_equals_the_api_and_equals_fit_then_predict():
    data = spp.read("archive.csv", lead_time="21h")
    fit = spp.method("spatial-adaptive-emos", objective="crps").fit(
        spp.training_window(data, LAST, days=20)
    )
    expected = fit.predict(data.isel(time=-1)).sample(40, seed=7)

    training = f"archive.csv --lead-time 21h --time {LAST} --days 20 --option objective=crps"
    result = run(f"forecast {training} --units degC --fields 40 --seed 7 -o once.nc")
    assert (result.exit_code, result.stdout.splitlines()[0]) == (0, "Fit of spatial-adaptive-emos")
    assert run(f"fit {training} --units degC -o model.nc").exit_code == 0
    assert run("predict model.nc new.csv --fields 40 --seed 7 -o twice.nc").exit_code == 0
    np.testing.assert_array_equal(fields_in("once.nc"), expected)
    xr.testing.assert_identical(fields_in("once.nc"), fields_in("twice.nc"))


def test_flags_name_columns_and_groups():
    Path("own.csv").write_text(Path("archive.csv").read_text().replace("observation", "T2m"))
    flags = "--columns observation=T2m --members E1,E2,E3 --member-groups a=E1,E3"
    assert run(f"fit own.csv --lead-time 21h -m bma {flags}").exit_code == 0
    assert spp.load("model.nc").parameters.member_group.values.tolist() == ["a", "", "a"]


def test_variogram_prints_a_table_and_writes_a_plot():
    result = run("variogram archive.csv --lead-time 21h --bins 0,50,100,200,300,400 --fitting ml")
    lines = result.stdout.splitlines()
    assert lines[0].split() == [
        "low_km",
        "high_km",
        "distance_km",
        "pairs",
        "semivariance",
        "model",
    ]
    assert lines[2].split()[:3] == ["50.0", "100.0", "75.0"]
    assert lines[-1].startswith("Exponential: nugget")
    assert Path("variogram.png").read_bytes().startswith(b"\x89PNG")


def test_backtest_writes_the_tables_of_the_api_and_a_report():
    Path("groups.csv").write_text("group,station\nroad,00001\nroad,00002\n")
    flags = (
        "--methods raw,gop --option model=matern --thresholds=-1,0 --days 29 --fields 50 --seed 1"
    )
    result = run(f"backtest archive.csv --lead-time 21h --groups groups.csv {flags}")
    assert result.stdout.startswith("Backtest of 3 days")
    data, methods = spp.read("archive.csv", lead_time="21h"), ["raw", spp.GOP(model="matern")]
    expected = spp.backtest(
        data, methods, groups="groups.csv", thresholds=[-1, 0], days=29, fields=50, seed=1
    )
    np.testing.assert_allclose(pd.read_csv("study/scores.csv")["value"], expected.scores["value"])
    assert "<h2>Ranking</h2>" in Path("study/report.html").read_text("utf-8")


def test_demo_shows_that_independence_overstates_the_chance_of_frost():
    lines = run("demo --fields 2000").stdout.splitlines()
    without, with_dependence = (float(line.split("%")[0]) for line in lines if "%" in line)
    assert 100 > without > with_dependence + 5 > 5
    assert Path("demo.png").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("forecast archive.csv --time 2012-01-01", "2012-01-01T21:00 is not in the data"),
        ("forecast archive.csv --time tomorrow", "'tomorrow' is not a time"),
        ("forecast archive.csv --time 2010-12-15", "Ask for --days 5 or fewer"),
        ("forecast archive.csv --method spatial-emoss+", "Did you mean 'spatial-emos+'?"),
        ("forecast archive.csv --option model", "has no '='"),
        ("forecast archive.csv --fields 0", "--fields must be"),
        ("forecast archive.csv --fields 999999999999", "its disk has only"),
        ("forecast archive.csv -o archive.csv", "is also an input"),
        ("forecast archive.csv -o nowhere/fields.nc", "there is no folder nowhere"),
        ("forecast archive.csv -o ~no-such-user/fields.nc", "cannot be used as a path"),
        ("forecast archive.csv --encoding hex", "with --encoding 'hex'"),
        ("forecast absent.csv", "absent.csv does not exist"),
        ("fit new.csv", "--columns observation=NAME"),
        ("predict model.nc renamed.csv --members E9", "The members do not match the fit"),
        ("predict model.nc new.csv --lead-time 48h", "The fit is for a lead time of 21 h"),
        ("predict archive.csv new.csv", "cannot be read as NetCDF"),
        ("backtest archive.csv --days 40", "The archive is too short"),
        ("backtest archive.csv --groups new.csv", "names its columns: group,station"),
        ("backtest archive.csv --thresholds frost", "--thresholds takes numbers"),
        ("backtest archive.csv --option modle=matern", "Did you mean 'model'?"),
        ("backtest archive.csv -o new.csv", "Cannot make the folder"),
        ("variogram archive.csv -o plot.txt", "Unknown picture format"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_no_file(command, message, model):
    shutil.copy(model, "model.nc")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    result = run(command if "--lead-time" in command else f"{command} --lead-time 21h")
    assert (result.exit_code, result.stdout) == (1, "")
    assert len(result.stderr.splitlines()) == 1
    assert result.stderr.startswith("Error: ")
    assert message in result.stderr
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_help_loads_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "spatialpp", "forecast", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Train on the days" in result.stdout
    assert not any(f" {name}\n" in result.stderr for name in ("numpy", "xarray", "numba"))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["spatial-emos+", "spatial-bma", "gop"])
def test_the_main_job_on_real_data(real_file, method):
    flags = (
        f"--lead-time 48h --time 2004-01-31 --method {method} --fields 10000 --seed 1 -o fields.nc"
    )
    command = [sys.executable, "-m", "spatialpp", "forecast", real_file("srft.csv"), *flags.split()]
    subprocess.run(command, check=True, capture_output=True)
    fields = fields_in("fields.nc")
    assert (fields.shape, int(fields[0].count())) == ((10_000, 1060), 712)
    seattle = fields.sel(station=["KSEA", "KBFI"]).values
    assert 273 < seattle.mean() < 285
    assert np.corrcoef(seattle.T)[0, 1] > 0.5
