"""What mixtures of gamma distributions need in a loop: a normalising constant, and a look-up."""

import math

import numpy as np

from spatialpp.kernels.jit import inlined, kernel

CELLS, REACH = 256, 4.0
"""A guide has so many cells between the normal scores -REACH and REACH."""


@kernel
def fill_constant(shapes: np.ndarray, out: np.ndarray) -> None:
    """Write ``a log(a) - a - lgamma(a)`` and its two derivatives into `out` (3, shape).

    SciPy's trigamma function alone takes ten times as long, and large shapes cancel digits there.
    """
    for i in range(len(shapes)):
        a = shapes[i]
        b, product, slope, curvature = a, 1.0, 0.0, 0.0
        while 0 < b < 10:  # Stirling's series holds from here up
            r = 1 / b
            b, product, slope, curvature = b + 1, product * b, slope + r, curvature - r * r
        r, log = 1 / b, math.log(b)
        s = r * r
        value = (log - math.log(2 * math.pi)) / 2
        value -= r * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s / 1188))))
        slope += r / 2 + s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132))))
        curvature -= s / 2 + s * r * (
            1 / 6 - s * (1 / 30 - s * (1 / 42 - s * (1 / 30 - s * 5 / 66)))
        )
        if b != a:
            log_a = math.log(a)
            value += a * log_a - b * log + (b - a) + math.log(product)
            slope, curvature = slope + log_a - log, curvature + 1 / a - r
        out[0, i], out[1, i], out[2, i] = value, slope, curvature


@inlined
def _cell(z: float) -> np.uint32:
    return np.uint32(min(max((z + REACH) * (CELLS / (2 * REACH)), 0.0), CELLS - 1.0))


@kernel
def fill_guide(pieces: np.ndarray, starts: np.ndarray, guide: np.ndarray) -> None:
    """Note for each cell of `guide` (case, cell) the first of the case's pieces that reaches it."""
    for case in range(len(guide)):
        k = 0
        for cell in range(CELLS):
            while _cell(pieces[starts[case] + k, 0]) < cell:
                k += 1
            guide[case, cell] = k


@kernel
def look_up_pieces(
    block: np.ndarray, pieces: np.ndarray, starts: np.ndarray, guide: np.ndarray
) -> None:
    """Replace each z of `block` (row, case) by the value of its case's piecewise cubic.

    A row of `pieces` holds the score where a piece ends, and its coefficients in the distance
    from there. Those of a case begin at `starts` with a constant, and end with one past 40.
    """
    for case in range(block.shape[1]):
        table, cells = pieces[starts[case] :], guide[case]
        for row in range(block.shape[0]):
            z = float(block[row, case])
            if math.isnan(z):
                continue
            z = min(max(z, -40.0), 40.0)
            k = np.uint64(cells[_cell(z)])
            k += np.uint64(table[k, 0] < z)  # without a branch, since one step is common
            while table[k, 0] < z:
                k += np.uint64(1)
            t = z - table[k, 0]
            block[row, case] = max(
                table[k, 1] + t * (table[k, 2] + t * (table[k, 3] + t * table[k, 4])), 0
            )
