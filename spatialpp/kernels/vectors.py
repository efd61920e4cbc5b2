"""Scores of a short vector, such as wind and temperature. `fields` is (component, field)."""

import math

import numpy as np

from spatialpp.kernels.ensembles import fill_distances
from spatialpp.kernels.jit import kernel, summing


@summing
def move_to_median(fields: np.ndarray, point: np.ndarray, done: float, pulls: np.ndarray) -> None:
    """Move a point to the spatial median by the steps of Vardi and Zhang (2000).

    It ends when the mean of the unit vectors towards the fields is shorter than `done`.
    """
    count, force = len(pulls), np.empty_like(point)
    for _ in range(100_000):
        fill_distances(fields, point, pulls)
        near, hold, total = 1e-12 * pulls.sum() / count, 0.0, 0.0
        for k in range(count):
            hold += 0.0 if pulls[k] > near else 1.0
            pulls[k] = 1 / pulls[k] if pulls[k] > near else 0.0
            total += pulls[k]
        for i in range(len(point)):
            values, centre, part = fields[i], point[i], 0.0
            for k in range(count):
                part += (values[k] - centre) * pulls[k]
            force[i] = part
        strength = math.sqrt((force * force).sum())
        if strength <= hold + done * count:
            return
        for i in range(len(point)):
            point[i] += force[i] * (1 - hold / strength) / total


@kernel
def add_multivariate_ranks(
    observation: np.ndarray, fields: np.ndarray, size: int, ensembles: int, shares: np.ndarray
) -> None:
    """Add a total of 1 to a histogram: the ranks among consecutive ensembles of `size` fields.

    A rank is spread evenly over its ties, and over the bins that it covers if there are more.
    """
    pool, bins = np.empty((size + 1, len(observation))), len(shares)
    pool[0] = observation
    for ensemble in range(ensembles):
        for k in range(size):
            for i in range(len(observation)):
                pool[k + 1, i] = fields[i, ensemble * size + k]
        observed_rank = below = ties = 0
        for a in range(size + 1):
            dominated = 0
            for b in range(size + 1):
                inside = 1
                for i in range(len(observation)):
                    inside &= pool[b, i] <= pool[a, i]
                dominated += inside
            observed_rank = dominated if a == 0 else observed_rank
            below += dominated < observed_rank
            ties += dominated == observed_rank
        # In units of 1 / (bins * (size + 1)), all ends are whole numbers.
        low, high = below * bins, (below + ties) * bins
        for rank in range(low // (size + 1), (high - 1) // (size + 1) + 1):
            overlap = min(high, (rank + 1) * (size + 1)) - max(low, rank * (size + 1))
            shares[rank] += overlap / ((high - low) * ensembles)
