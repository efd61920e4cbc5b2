"""What the ranks of whole fields are made from."""

import math

import numpy as np

from spatialpp.kernels.jit import kernel


@kernel
def fill_tree_lengths(distances: np.ndarray, nearest: np.ndarray, out: np.ndarray) -> None:
    """Write the length of the minimum spanning tree without each point in turn, by Prim's method.

    `nearest` is work space: a point's distance from the tree, or -1 once it is in it.
    """
    points = len(distances)
    for omitted in range(points):
        for k in range(points):
            nearest[k] = math.inf
        newest, length = (omitted + 1) % points, 0.0
        nearest[omitted] = -1.0
        for _ in range(points - 2):
            nearest[newest], best = -1.0, -1
            for k in range(points):
                if nearest[k] >= 0:
                    nearest[k] = min(nearest[k], distances[newest, k])
                    if best < 0 or nearest[k] < nearest[best]:
                        best = k
            newest, length = best, length + nearest[best]
        out[omitted] = length


@kernel
def count_comparisons(
    pool: np.ndarray, below: np.ndarray, above: np.ndarray, holds: np.ndarray, dominated: np.ndarray
) -> None:
    """Compare all pairs of fields in `pool` (station, field), adding to counts that start at 0.

    `below` and `above` count the values on either side of each value. `dominated` counts, for each
    field, those that are at or below it at every station. `holds` is work space.
    """
    stations, count = pool.shape
    for other in range(count):
        for k in range(count):
            holds[k] = 1.0
        for station in range(stations):
            values, x = pool[station], pool[station, other]
            for k in range(count):
                below[station, k] += x < values[k]
                above[station, k] += x > values[k]
                holds[k] *= x <= values[k]
        for k in range(count):
            dominated[k] += holds[k]
