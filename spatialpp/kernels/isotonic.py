"""Isotonic regression for a quantile, in n log n steps however the cases tie."""

import numpy as np

from spatialpp.kernels.jit import inlined, kernel


@kernel
def rising_quantiles(
    values: np.ndarray, weights: np.ndarray, ends: np.ndarray, level: float
) -> np.ndarray:
    """Return the lowest rising sequence of least pinball loss, with one entry for each group.

    Group k is ``values[ends[k - 1]:ends[k]]``, and NaN if it has no weight. The result is that of
    pooling adjacent violators, but no pool is ever sorted. The least loss so far, as a function of
    an upper limit on the fit, is convex and piecewise linear, and a heap holds its kinks with
    the `jumps` of its slope. A new case adds a kink, and tilts the right end up by
    ``(1 - level) * weight``. Taking that much off the highest kinks levels it again, and leaves the
    best value for the latest group on top.
    """
    kinks, jumps = np.empty(len(values)), np.empty(len(values))
    fitted = np.full(len(ends), np.nan)
    size = start = 0
    for k in range(len(ends)):
        added = 0.0
        for i in range(start, ends[k]):
            if weights[i] > 0:
                added += weights[i]
                if size and values[i] == kinks[0]:  # as on a run of dry days
                    jumps[0] += weights[i]
                else:
                    _push(kinks, jumps, size, values[i], weights[i])
                    size += 1
        start = ends[k]
        if added == 0:
            continue
        tilt = (1 - level) * added
        while size > 1 and jumps[0] <= tilt + 1e-10 * added:  # rounding must not break a tie
            tilt -= jumps[0]
            size -= 1
            _drop_top(kinks, jumps, size)
        jumps[0] -= tilt
        fitted[k] = kinks[0]
    limit = np.inf
    for k in range(len(ends) - 1, -1, -1):
        if not np.isnan(fitted[k]):
            limit = fitted[k] = min(fitted[k], limit)
    return fitted


@inlined
def _push(kinks: np.ndarray, jumps: np.ndarray, at: int, kink: float, jump: float) -> None:
    while at > 0 and kinks[(at - 1) // 2] < kink:
        parent = (at - 1) // 2
        kinks[at], jumps[at] = kinks[parent], jumps[parent]
        at = parent
    kinks[at], jumps[at] = kink, jump


@inlined
def _drop_top(kinks: np.ndarray, jumps: np.ndarray, last: int) -> None:
    at, child = 0, 1
    while child < last:
        if child + 1 < last and kinks[child + 1] > kinks[child]:
            child += 1
        if kinks[child] <= kinks[last]:
            break
        kinks[at], jumps[at] = kinks[child], jumps[child]
        at, child = child, 2 * child + 1
    kinks[at], jumps[at] = kinks[last], jumps[last]
