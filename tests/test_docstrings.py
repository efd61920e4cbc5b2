"""Every example in a docstring gives the output that it shows."""

import doctest
import importlib
from pathlib import Path

import pytest

import spatialpp as spp

ROOT = Path(spp.__file__).parent
MODULES = [
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.rglob("*.py"))
    if ">>> " in path.read_text("utf-8")
]


@pytest.mark.usefixtures("registry")
@pytest.mark.parametrize("module", MODULES)
def test_its_examples_give_their_output(module):
    failed, attempted = doctest.testmod(importlib.import_module(module))
    assert attempted and not failed
