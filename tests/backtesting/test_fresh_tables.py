"""A new backtest gives the tables of the folders that `tests/promises` keeps.

This is no promise. A change in how fields are drawn may move the scores of sampled fields within
their sampling error, and then has to say so here.
"""

import runpy
from pathlib import Path

import pandas as pd
import pytest

import spatialpp as spp

runs = runpy.run_path(Path(__file__).parents[1] / "promises" / "runs.py")


@pytest.mark.filterwarnings("ignore::spatialpp.SpatialppWarning")
@pytest.mark.parametrize("kind", runs["BACKTESTS"])
def test_a_new_backtest_gives_the_tables_of_a_saved_one(kind, tmp_path):
    runs["unpack"](runs["ARCHIVE"], tmp_path)
    saved = tmp_path / f"backtest on {kind}"
    data = runs["opened"](saved / "archive.nc")
    spp.backtest(data, **runs["BACKTESTS"][kind], workers=1, output=tmp_path / "new")
    for name in "scores", "daily", "ranks", "parameters", "ranking", "decomposition":
        expected, found = (
            pd.read_csv(f / f"{name}.csv") for f in (saved / "study", tmp_path / "new")
        )
        # Fields are scored in single precision, which another processor rounds differently.
        pd.testing.assert_frame_equal(found, expected, rtol=1e-5, atol=1e-7, obj=name)
