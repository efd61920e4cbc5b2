import runpy
from pathlib import Path

import pytest

FOLDER = Path(__file__).parent.parent / "notebooks"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
NO_DATA = """
import spatialpp as spp
def load(name): raise spp.FileError("No file.")
spp.datasets.load = load
"""
pytestmark = [pytest.mark.slow, pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)]


def outputs_of(path, monkeypatch):
    monkeypatch.setenv("SPATIALPP_SHORT", "1")
    notebook = runpy.run_path(FOLDER / "run.py")["executed"](path)
    return str([cell.outputs for cell in notebook.cells if cell.cell_type == "code"])


def test_notebook_runs_on_a_week_of_real_data(path, real_file, monkeypatch):
    real_file("srft.rda")
    monkeypatch.setenv("SPATIALPP_DATA", str(real_file("germany_2016.nc").parent))
    outputs = outputs_of(path, monkeypatch)
    assert "image/png" in outputs
    assert "real data are not available" not in outputs


def test_notebook_says_so_and_runs_without_real_data(path, tmp_path, monkeypatch):
    startup = tmp_path / "profile_default" / "startup"
    startup.mkdir(parents=True)
    (startup / "no_data.py").write_text(NO_DATA)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    outputs = outputs_of(path, monkeypatch)
    assert "image/png" in outputs
    assert "real data are not available" in outputs
