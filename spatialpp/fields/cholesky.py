"""Give independent normals a correlation, exactly, through its Cholesky factor."""

import ctypes
import functools
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address
from numpy.typing import DTypeLike
from scipy.linalg import lapack

from spatialpp.distances import Positions
from spatialpp.fields.streams import Stream
from spatialpp.limits import check_memory
from spatialpp.threads import single_threaded_blas
from spatialpp.variogram.models import CovarianceModel, not_positive_definite

_JITTERS = (0.0, 1e-12, 1e-10, 1e-8, 1e-6)


class Factor:
    """The `lower` Cholesky factor of a correlation matrix.

    There is no pivoting and no eigenvector, so the draws of one seed change smoothly with the
    matrix. `copies` pairs stations with the earlier ones whose values they take.
    """

    def __init__(
        self, lower: np.ndarray, dtype: DTypeLike, copies: np.ndarray | None = None
    ) -> None:
        self._lower = lower.astype(dtype, order="F", copy=False)
        self._copies, self._originals = np.empty((2, 0), int) if copies is None else copies

    @classmethod
    def of(cls, model: CovarianceModel, positions: Positions, dtype: DTypeLike) -> "Factor":
        """Factorise a model's correlation at some positions.

        Without a nugget, stations in one place are copies of each other. A matrix that is singular
        to rounding gets the smallest nugget of `_JITTERS` that mends it.
        """
        check_memory(
            20.0 * len(positions) ** 2,
            f"The covariance matrix of {len(positions):,} points",
            "Select fewer points before sampling, or use sampler='vecchia'.",
        )
        originals = stations = np.arange(len(positions))
        if model.nugget == 0:
            _, first, place = np.unique(
                positions.points, axis=0, return_index=True, return_inverse=True
            )
            originals = first[place.ravel()]
        copies = np.flatnonzero(originals != stations)
        for jitter in _JITTERS:
            matrix = model._upper_correlation(positions)
            matrix[copies] = matrix[:, copies] = 0
            if jitter:
                matrix *= 1 - jitter
            np.fill_diagonal(matrix, 1)
            with single_threaded_blas():  # more threads would round differently
                lower, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)
            if not failed:
                return cls(lower, dtype, np.array([copies, originals[copies]]))
        raise not_positive_definite(model)

    def fill(self, block: np.ndarray, stream: Stream) -> None:
        """Fill a contiguous block (field, station) with fields of variance 1."""
        stream.fill_normal(block)
        self.correlate(block)

    def correlate(self, block: np.ndarray) -> None:
        """Multiply each field of a contiguous block (field, station) by the factor, in place."""
        fields, stations = block.shape
        lower = self._lower
        if not (block.flags.c_contiguous and (block.dtype, stations) == (lower.dtype, len(lower))):
            raise ValueError("The block does not match the factor.")
        # BLAS sees the block as its transpose, with one field in each column.
        m, n, one = ctypes.c_int(stations), ctypes.c_int(fields), np.ones(1, block.dtype)
        m_at, n_at = ctypes.byref(m), ctypes.byref(n)
        addresses = [array.ctypes.data for array in (one, lower, block)]
        _trmm(block.dtype.char)(
            b"L", b"L", b"N", b"N", m_at, n_at, addresses[0], addresses[1], m_at, addresses[2], m_at
        )
        if len(self._copies):
            block[:, self._copies] = block[:, self._originals]


@functools.cache
def _trmm(type_code: str) -> Any:
    """Return BLAS's triangular product. Unlike SciPy's own wrapper, ctypes releases the GIL."""
    name = {"d": "dtrmm", "f": "strmm"}[type_code]
    address = get_cython_function_address("scipy.linalg.cython_blas", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 11)(address)
