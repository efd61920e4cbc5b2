"""The graph of Vecchia's approximation: each point depends on its nearest earlier neighbours."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spatialpp import threads as threading
from spatialpp.kernels import trees

_LEAF = 16
_ROWS_AT_ONCE = 4096
_DEEPEST = 256  # three entries for each level of a tree


@dataclass(frozen=True, eq=False)
class Graph:
    """Points, numbered so that each comes after its neighbours.

    Attributes
    ----------
    points
        In km, of shape (point, 3).
    neighbours
        The numbers (point, neighbour) of the nearest points that come earlier in the max-min
        ordering, nearest first, and -1 where there are too few.
    numbers
        The number of each of the points that it was made from.
    """

    points: np.ndarray
    neighbours: np.ndarray
    numbers: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, count: int, threads: int | None = None) -> "Graph":
        """Order the points from coarse to fine, and find `count` neighbours for each."""
        order, leaves = _tree_order(points)
        real = order < len(points)
        placed = np.ascontiguousarray(points[order % len(points)])
        low, high = (_by_node(placed, leaves, reduce) for reduce in (np.min, np.max))
        boxes = np.stack([low, high], axis=1)

        ranks = np.full(len(placed), len(points), np.int32)
        from_centre = np.sum((placed - points.mean(axis=0)) ** 2, axis=1)
        trees.rank_by_max_min(
            placed,
            boxes,
            int(np.argmin(np.where(real, from_centre, np.inf))),
            np.where(real, np.inf, -1.0),
            np.full(len(boxes), np.inf),
            np.empty(_DEEPEST, np.int64),
            ranks,
        )
        earliest = _by_node(ranks, leaves, np.min)
        count = max(min(count, len(points) - 1), 1)
        nearest = np.full((len(placed), count), -1, np.int32)

        def search(piece: int) -> None:
            start, work = piece * _ROWS_AT_ONCE, (np.empty(count), np.empty(_DEEPEST, np.int64))
            rows = nearest[start : start + _ROWS_AT_ONCE]
            trees.find_earlier_neighbours(placed, boxes, ranks, earliest, start, *work, rows)

        threading.run(search, -(-len(placed) // _ROWS_AT_ONCE), threads)
        steps = np.where(real, -1, 0).astype(np.int32)
        trees.schedule(nearest, np.empty(len(placed) + 1, np.int32), steps)
        rows, numbers = np.empty((2, len(points)), np.int32)
        rows[steps[real]], numbers[order[real]] = np.flatnonzero(real), steps[real]
        return cls(placed[rows], np.append(steps, np.int32(-1))[nearest[rows]], numbers)


def _tree_order(points: np.ndarray) -> tuple[np.ndarray, int]:
    """Halve the points again and again along their longest axis. Return their order and the leaves.

    Numbers from ``len(points)`` on are padding, which stands for the point so many before.
    """
    leaves = 2 ** max(int(np.ceil(np.log2(len(points) / _LEAF))), 0)
    extra = -len(points) % leaves
    padding = len(points) + np.linspace(0, len(points) - 1, extra).astype(int)
    order = np.concatenate([np.arange(len(points)), padding])[None]
    axes = points.T[:, order % len(points)]
    while len(order) < leaves:
        longest = np.argmax(np.ptp(axes, axis=2), axis=0)
        along = np.argsort(axes[longest, np.arange(len(order))], axis=1, kind="stable")
        along = (along + order.shape[1] * np.arange(len(order))[:, None]).reshape(
            2 * len(order), -1
        )
        order, axes = order.take(along), axes.reshape(3, -1).take(along, axis=1)
    return order.ravel(), leaves


def _by_node(values: np.ndarray, leaves: int, reduce: Callable[..., np.ndarray]) -> np.ndarray:
    levels = [reduce(values.reshape(leaves, -1, *values.shape[1:]), axis=1)]
    while len(levels[0]) > 1:
        levels.insert(0, reduce(levels[0].reshape(-1, 2, *values.shape[1:]), axis=1))
    return np.concatenate([levels[0], *levels])  # there is no node 0
