"""A saved fit gives its old fields over whole runs, and a finished backtest opens as it was."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spatialpp as spp

runs = runpy.run_path(Path(__file__).with_name("runs.py"))
LABELS = [f"{label} on {kind}" for label, kinds in runs["FITS"].items() for kind in kinds]
pytestmark = pytest.mark.filterwarnings("ignore::spatialpp.SpatialppWarning")


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    runs["unpack"](runs["ARCHIVE"], folder)
    return folder


@pytest.mark.parametrize("label", LABELS)
def test_a_saved_fit_gives_the_same_fields_however_they_are_drawn(label, unpacked):
    folder = unpacked / label
    fit, new = spp.load(folder / "fit.nc"), runs["opened"](folder / "new.nc")
    found = runs["answers"](label.split()[0], fit, new)
    with np.load(folder / "answers.npz") as expected:
        assert set(expected) == set(found)
        for name, values in expected.items():
            assert np.isfinite(values).mean() > 0.7
            np.testing.assert_allclose(found[name], values, rtol=1e-7, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("kind", runs["BACKTESTS"])
def test_a_finished_backtest_resumes_without_a_fit_and_keeps_its_tables(
    kind, unpacked, tmp_path, monkeypatch
):
    saved = unpacked / f"backtest on {kind}"
    folder = shutil.copytree(saved / "study", tmp_path / "study")
    monkeypatch.delattr(spp.Fit, "predict")  # so that a day which is scored again would fail
    result = spp.backtest(
        runs["opened"](saved / "archive.nc"), **runs["BACKTESTS"][kind], output=folder
    )
    assert result.failures.empty
    tables = sorted((saved / "study").glob("*.csv"))
    assert len(tables) == 8
    for path in tables:
        expected, found = pd.read_csv(path), pd.read_csv(folder / path.name)
        pd.testing.assert_frame_equal(found[expected.columns], expected, rtol=1e-9, obj=path.name)
