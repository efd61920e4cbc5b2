import inspect
from pathlib import Path

import pandas as pd
import pytest
import typer
import xarray as xr
from typer.testing import CliRunner

import spatialpp as spp
from spatialpp.cli import app
from spatialpp.cli.console import reworded

COMMANDS = typer.main.get_command(app).commands


@pytest.fixture(autouse=True)
def folder(archive, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    archive.to_netcdf("all.nc")
    Path("groups.csv").write_text("group,station\nroad,00001\nroad,00002\n")


def run(command):
    result = CliRunner().invoke(app, command.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return result


@pytest.mark.parametrize(
    ("function", "commands"),
    [
        ("read", "forecast fit predict backtest variogram inspect"),
        ("summarise", "forecast predict"),
        ("backtest", "backtest"),
    ],
)
def test_each_option_of_the_api_is_a_flag_of_the_same_name(function, commands):
    parameters = inspect.signature(getattr(spp, function)).parameters.values()
    options = {p.name for p in parameters if p.kind is p.KEYWORD_ONLY} - {"progress"}
    for command in commands.split():
        flags = {flag for parameter in COMMANDS[command].params for flag in parameter.opts}
        assert {"--" + option.replace("_", "-") for option in options} <= flags


def test_the_printed_chance_of_frost_is_that_of_the_api_with_its_defaults(archive):
    fit = spp.method("spatial-emos+").fit(spp.training_window(archive, archive.time.values[-1]))
    forecast = fit.predict(archive.isel(time=-1))
    threshold = round(float(forecast.mean().sel(station="00001")))
    coldest = forecast.sample(10_000, seed=1).sel(station=["00001", "00002"]).min("station")
    frost = float((coldest <= threshold).mean())
    asked = f"forecast all.nc -m spatial-emos+ --groups groups.csv --thresholds={threshold}"
    asked += " --statistics min --seed 1 --summary frost.nc"
    row = run(asked).stdout.splitlines()[-1].split()
    assert row == ["road", "min", f"{threshold:.1f}", f"{frost:.1%}", f"{1 - frost:.1%}"]
    assert xr.load_dataset("frost.nc").group_probability_below.item() == pytest.approx(frost)
    assert run(f"{asked} --quiet").stdout == ""


def test_a_repeated_list_flag_loses_nothing():
    lists = "--levels 0.1 --levels 0.5,0.9 --thresholds 0 --thresholds 2 --statistics min"
    lists += " --statistics sum --groups groups.csv --fields 20"
    run(f"forecast all.nc -m gop {lists} --summary own.nc")
    summary = xr.load_dataset("own.nc")
    assert summary.level.values.tolist() == [0.1, 0.5, 0.9]
    assert summary.threshold.values.tolist() == [0, 2]
    assert summary.statistic.values.tolist() == ["min", "sum"]


def test_a_role_may_have_two_columns_and_members_a_pattern():
    Path("own.csv").write_text("Tag,Zeit,ens_a,ens_b,height\n2020-01-31,06:00,1.5,2.5,2.0\n")
    flags = "--columns time=Tag --columns time=Zeit --members ens* --lead-time 6h"
    shown = run(f"inspect own.csv {flags}").stdout
    assert "2020-01-31T06:00" in shown
    assert "2: ens_a, ens_b\n" in shown


def test_forecast_fits_a_method_of_probabilities_at_the_thresholds_asked_for():
    run("forecast all.nc -m logistic-regression --thresholds=-1.5,1 --summary own.csv")
    assert set(pd.read_csv("own.csv")["threshold"]) == {-1.5, 1}


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Add family='censored-normal'.", "Add --option family=censored-normal."),
        ("State it with lead_time=.", "State it with --lead-time."),
        ("Use fit.sel(lead_time=...).", "Use fit.sel(lead_time=...)."),
        ("lazy=True needs dask", "--lazy needs dask"),
        ("columns={'forecast_by_station': ...}", "--columns forecast_by_station=A,B,C"),
    ],
)
def test_remedies_name_flags(message, expected):
    assert reworded(message) == expected


@pytest.mark.parametrize("letters", range(1, 100, 7))
def test_inspect_names_flags_wherever_its_lines_break(letters):
    Path("wide.csv").write_text(f"date,{'n' * letters}1a,Valley\n20200101,1,2\n")
    assert "with --members A,B,C," in " ".join(run("inspect wide.csv").stdout.split())


def test_columns_lists_the_stations_that_have_a_column_each():
    Path("wide.csv").write_text("date,Summit,Valley,Bridge\n20200101,1,2,3\n")
    shown = run("inspect wide.csv --columns forecast_by_station=Summit,Bridge").stdout
    assert "2: Bridge, Summit" in shown
