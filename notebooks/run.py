"""Run notebooks and store their outputs: ``python notebooks/run.py [NAME ...]``."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parent


def executed(path: Path) -> nbformat.NotebookNode:
    """Return the notebook with fresh outputs."""
    notebook = nbformat.read(path, as_version=4)
    resources = {"metadata": {"path": str(FOLDER)}}
    return NotebookClient(notebook, resources=resources, record_timing=False).execute()


if __name__ == "__main__":
    for path in sorted(FOLDER.glob("*.ipynb")):
        if path.stem in sys.argv[1:] or len(sys.argv) == 1:
            nbformat.write(executed(path), path)
            print(f"Wrote {path.name}.")
