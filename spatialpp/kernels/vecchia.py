"""Vecchia's approximation: regress each point on its neighbours, to draw fields or weigh them.

A correlation function comes as a table of cubics in the squared distance. The table has `CELLS`
cells for each doubling, so the bits of a float are its index, and no root or logarithm is needed.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from spatialpp.kernels.jit import as_bits, inlined, kernel, summing

LANES = 16  # fields that are drawn side by side
CELLS = 128
NEAREST = -40  # the table starts at a squared distance of 2**NEAREST km2, about a millimetre
_SHIFT = np.uint64(45)
_FRACTION = np.uint64(2**45 - 1)
_FIRST_CELL = (1023 + NEAREST) * CELLS


@inlined
def _fill_matrix(
    points: np.ndarray, chosen: np.ndarray, cubics: np.ndarray, out: np.ndarray
) -> None:
    """Write the function of each pair of the `chosen` points below the diagonal of `out`."""
    for a in range(len(chosen)):
        x, y, z = points[chosen[a], 0], points[chosen[a], 1], points[chosen[a], 2]
        for b in range(a):
            j = np.uint32(chosen[b])
            dx, dy, dz = points[j, 0] - x, points[j, 1] - y, points[j, 2] - z
            bits = as_bits(dx * dx + dy * dy + dz * dz + 2.0**NEAREST)
            cell = np.uint32(np.int64(bits >> _SHIFT) - _FIRST_CELL)
            t = np.int64(bits & _FRACTION) * 2.0**-45
            cubic = ((cubics[cell, 3] * t + cubics[cell, 2]) * t + cubics[cell, 1]) * t
            out[a, b] = cubic + cubics[cell, 0]


@inlined
def _factorise(matrix: np.ndarray, size: int) -> bool:
    """Overwrite correlations with their Cholesky factor, but with reciprocals on the diagonal."""
    for b in range(size):
        pivot = 1.0
        for k in range(b):
            pivot -= matrix[b, k] * matrix[b, k]
        if not pivot > 0:
            return False
        matrix[b, b] = reciprocal = 1 / math.sqrt(pivot)
        for a in range(b + 1, size):
            total = matrix[a, b]
            for k in range(b):
                total -= matrix[a, k] * matrix[b, k]
            matrix[a, b] = total * reciprocal
    return True


@inlined
def _solve_transposed(factor: np.ndarray, size: int, values: np.ndarray) -> None:
    for a in range(size - 1, -1, -1):
        values[a] = solved = values[a] * factor[a, a]
        for b in range(a):
            values[b] -= solved * factor[a, b]


@inlined
def _gather(neighbours: np.ndarray, point: int, chosen: np.ndarray) -> int:
    """List a point's neighbours and then the point. Return the number of neighbours."""
    count = 0
    while count < neighbours.shape[1] and neighbours[point, count] >= 0:
        chosen[count] = neighbours[point, count]
        count += 1
    chosen[count] = point
    return count


@summing
def fill_weights(
    points: np.ndarray,
    neighbours: np.ndarray,
    cubics: np.ndarray,
    start: int,
    chosen: np.ndarray,
    matrix: np.ndarray,
    out: np.ndarray,
) -> bool:
    """Write each neighbour's kriging weight, and last the kriging error's standard deviation.

    `out` (point, neighbour + 1) is 0 at first, and begins at the point `start`. Return whether
    every matrix was positive definite.
    """
    for row in range(len(out)):
        count = _gather(neighbours, start + row, chosen)
        _fill_matrix(points, chosen[: count + 1], cubics, matrix)
        if not _factorise(matrix, count + 1):
            return False
        _solve_transposed(matrix, count, matrix[count])
        for k in range(count):
            out[row, k] = matrix[count, k]
        out[row, -1] = 1 / matrix[count, count]
    return True


@intrinsic
def _krige_lanes(context: Any, lanes: Any, point: Any, neighbours: Any, weights: Any) -> Any:
    """Do one step of `sweep` in vector registers, which the compiler would not find by itself."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        values, others, factors = (
            context.make_array(signature.args[k])(context, builder, arguments[k]) for k in (0, 2, 3)
        )
        vector, index = ir.VectorType(ir.DoubleType(), LANES), arguments[1].type
        rows = builder.bitcast(values.data, vector.as_pointer())

        def term(row: Any, k: Any) -> Any:
            weight = builder.load(builder.gep(factors.data, [k]))
            spread = builder.insert_element(vector(ir.Undefined), weight, index(0))
            spread = builder.shuffle_vector(
                spread, spread, ir.VectorType(ir.IntType(32), LANES)(None)
            )
            return builder.fmul(spread, builder.load(builder.gep(rows, [row]), align=8))

        error_term = term(arguments[1], builder.sub(factors.nitems, index(1)))
        total = cgutils.alloca_once_value(builder, error_term)
        with cgutils.for_range(builder, others.nitems) as loop:
            row = builder.sext(builder.load(builder.gep(others.data, [loop.index])), index)
            builder.store(builder.fadd(builder.load(total), term(row, loop.index)), total)
        builder.store(builder.load(total), builder.gep(rows, [arguments[1]]), align=8)

    return types.void(lanes, point, neighbours, weights), generate


@kernel
def sweep(neighbours: np.ndarray, weights: np.ndarray, lanes: np.ndarray) -> None:
    """Turn independent normals (point, LANES) into fields, in place."""
    for point in range(len(lanes)):
        count = neighbours.shape[1]
        while count and neighbours[point, count - 1] < 0:
            count -= 1
        _krige_lanes(lanes, point, neighbours[point, :count], weights[point])


@kernel
def add_lanes(
    lanes: np.ndarray, numbers: np.ndarray, share: float, noise: float, block: np.ndarray
) -> None:
    """Replace `block` (field, point) by ``noise * block + share * lanes[numbers].T``."""
    for start in range(0, len(numbers), 64):  # so that each cache line of `lanes` is fetched once
        some = numbers[start : start + 64]
        for field in range(len(block)):
            out = block[field, start : start + 64]
            for k in range(len(some)):
                out[k] = noise * out[k] + share * lanes[np.uint32(some[k]), field]


@summing
def add_likelihood(
    points: np.ndarray,
    neighbours: np.ndarray,
    errors: np.ndarray,
    tables: np.ndarray,
    rows: np.ndarray,
    chosen: np.ndarray,
    matrices: np.ndarray,
    vectors: np.ndarray,
    sums: np.ndarray,
) -> bool:
    """Add up the errors (point, day) at the points `rows`, each given its neighbours of that day.

    `tables` holds the correlation R and then its derivatives. With the kriging error e and its
    variance v, `sums` (table, 2) gets log v and e^2 / v, and then their derivatives. With u the
    weights that give e, and a = R^-1 (the neighbours' errors), dv = u' dR u and de = -a' dR u.
    `chosen` (2, size), `matrices` (table + 1, size, size) and `vectors` (table + 2, size) are work
    space. Return whether every matrix was positive definite.
    """
    everyone, present = chosen[0], chosen[1]
    factor, u, a, pulls = matrices[-1], vectors[-1], vectors[-2], vectors[:-2]
    for point in rows:
        count, size = _gather(neighbours, point, everyone), -1
        for t in range(len(tables)):
            _fill_matrix(points, everyone[: count + 1], tables[t], matrices[t])
        for day in range(errors.shape[1]):
            if math.isnan(errors[point, day]):
                continue
            last, same = -1, True
            for k in range(count + 1):
                value = errors[everyone[k], day]
                if not math.isnan(value):
                    last += 1
                    same &= present[last] == k
                    present[last], a[last] = k, value
            if (not same) | (last != size):
                size = last
                for i in range(size + 1):
                    for j in range(i):
                        factor[i, j] = matrices[0, present[i], present[j]]
                if not _factorise(factor, size + 1):
                    return False
                for i in range(size):
                    u[i] = -factor[size, i]
                _solve_transposed(factor, size, u)
                u[size] = 1.0
                for t in range(1, len(tables)):
                    for i in range(size + 1):
                        total, row = 0.0, matrices[t, present[i]]
                        for j in range(i):
                            total += row[present[j]] * u[j]
                            pulls[t, j] += row[present[j]] * u[i]
                        pulls[t, i] = total
            e, precision = 0.0, factor[size, size] ** 2
            for i in range(size + 1):
                e += u[i] * a[i]
            for i in range(size):
                total = a[i]
                for j in range(i):
                    total -= factor[i, j] * a[j]
                a[i] = total * factor[i, i]
            _solve_transposed(factor, size, a)
            sums[0, 0] -= math.log(precision)
            sums[0, 1] += e * e * precision
            for t in range(1, len(tables)):
                dv, de = pulls[t, size], 0.0
                for i in range(size):
                    dv += u[i] * pulls[t, i]
                    de -= a[i] * pulls[t, i]
                sums[t, 0] += dv * precision
                sums[t, 1] += (2 * de - e * dv * precision) * e * precision
    return True
