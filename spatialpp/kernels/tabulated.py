"""Quantile functions that are tabulated against the normal score, one for each case."""

import math

import numpy as np

from spatialpp.kernels.jit import kernel


@kernel
def look_up(block: np.ndarray, scores: np.ndarray, nodes: np.ndarray) -> None:
    """Replace each z of `block` (row, case) by a cubic through its two nearest nodes.

    `scores` (case, node) rise. `nodes` (case, node, 4) holds each one's value, the score just
    below it, which differs on an atom, and the slopes of value against score above and below it.
    """
    count = scores.shape[1]
    for case in range(block.shape[1]):
        node_scores, table = scores[case], nodes[case]
        for row in range(block.shape[0]):
            z = float(block[row, case])
            if math.isnan(z):
                continue
            k, size = 0, count - 1
            while size > 1:  # a search without branches, for the last node whose score is below z
                half = size // 2
                k += half * (node_scores[k + half] < z)
                size -= half
            low, high, end = table[k, 0], table[k + 1, 0], table[k + 1, 1]
            if z <= node_scores[k] or z >= end:
                block[row, case] = low if z <= node_scores[k] else high
                continue
            width, rise = end - node_scores[k], high - low
            # Slopes of at most three times the secant keep the cubic from ever falling.
            first, last = min(table[k, 2] * width, 3 * rise), min(table[k + 1, 3] * width, 3 * rise)
            t = (z - node_scores[k]) / width
            correction = (1 - t) * ((first - rise) * (1 - t) - (last - rise) * t)
            block[row, case] = min(low + t * (rise + correction), high)
