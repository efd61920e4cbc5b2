"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Fused multiply-adds are the only liberty taken with arithmetic: NaN keeps its meaning, and sums
# keep their order. NumPy's error model drops the zero checks that stop a loop from vectorising.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: Function) -> Function:
    """Compile at the first call, release the GIL, and keep the machine code on disk."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # numba found no folder that it may write to
        return numba.njit(**_OPTIONS)(function)


def inlined(function: Function) -> Function:
    """Compile into the calling kernel, whose loop can then vectorise."""
    return numba.njit(inline="always", **_OPTIONS)(function)
