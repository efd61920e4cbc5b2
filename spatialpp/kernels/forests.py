"""Descent through the trees of a forest."""

import numpy as np

from spatialpp.kernels.jit import kernel


@kernel
def sum_leaves(
    values: np.ndarray,
    usable: np.ndarray,
    roots: np.ndarray,
    splits: np.ndarray,
    thresholds: np.ndarray,
    children: np.ndarray,
    leaves: np.ndarray,
) -> np.ndarray:
    """Add up, for each row of `values`, the leaves that it reaches in its usable trees.

    `usable` is (tree, case). A node with the split -1 is a leaf, and its first child is its row in
    `leaves`. Otherwise a value above the threshold goes to the second child.
    """
    sums = np.zeros((len(values), leaves.shape[1]))
    for tree in range(len(roots)):
        for case in range(len(values)):
            if not usable[tree, case]:
                continue
            node = roots[tree]
            while splits[node] >= 0:
                node = children[node, int(values[case, splits[node]] > thresholds[node])]
            leaf, total = leaves[children[node, 0]], sums[case]
            for k in range(len(leaf)):
                total[k] += leaf[k]
    return sums
