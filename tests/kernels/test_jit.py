"""Compiled kernels are kept on disk, but never outlive the code that they were made from."""

import shutil
import subprocess
import sys

from spatialpp.kernels import jit

CALLER = """
from made_up.callee import constant
from made_up.jit import kernel

@kernel
def doubled():
    return 2 * constant()
"""
CALLEE = """
from made_up.jit import kernel

@kernel
def constant():
    return {}
"""
ASK = "from made_up.caller import doubled; print(doubled(), len(doubled.stats.cache_hits))"


def test_a_kernel_is_compiled_again_when_one_that_it_calls_in_another_file_changes(tmp_path):
    def result_and_cache_hits():
        command = [sys.executable, "-B", "-c", ASK]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
        return done.stdout.split()

    folder = tmp_path / "made_up"
    folder.mkdir()
    shutil.copy(jit.__file__, folder)
    (folder / "__init__.py").touch()
    (folder / "caller.py").write_text(CALLER)
    (folder / "callee.py").write_text(CALLEE.format(1))
    assert result_and_cache_hits() == ["2", "0"]
    assert result_and_cache_hits() == ["2", "1"]
    (folder / "callee.py").write_text(CALLEE.format(5))
    assert result_and_cache_hits() == ["10", "0"]
