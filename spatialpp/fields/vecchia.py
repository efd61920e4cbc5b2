"""Correlated normals at any number of points, by Vecchia's approximation."""

import math

import numpy as np

from spatialpp import threads as threading
from spatialpp.fields.streams import Stream
from spatialpp.kernels import vecchia
from spatialpp.limits import check_memory
from spatialpp.variogram.models import CovarianceModel, check_follows_shape, not_positive_definite
from spatialpp.variogram.neighbours import Graph
from spatialpp.variogram.tabulation import tabulate

_JITTERS = (1e-9, 1e-7, 1e-5)
_ROWS_AT_ONCE = 4096


def graph_of(points: np.ndarray, neighbours: int, threads: int | None = None) -> Graph:
    """Return the graph of distinct points, unless it and its factor cannot fit in memory."""
    check_memory(
        len(points) * (16.0 * neighbours + 400),
        f"The sparse factor of {len(points):,} points",
        "Select fewer points before sampling, or ask for fewer neighbours.",
    )
    return Graph.of(points, neighbours, threads)


class SparseFactor:
    """Draws each point given its nearest neighbours among those that are already drawn.

    The points go from coarse to fine, so the first fix the large scales. Only the continuous part
    of the field is drawn in this way. The nugget is added afterwards, because noisy neighbours
    would screen off the distant points less well. `place` gives each column's point in the graph.
    """

    def __init__(
        self, model: CovarianceModel, graph: Graph, place: np.ndarray, threads: int | None = None
    ) -> None:
        check_follows_shape(model, "the sampler 'vecchia'")
        cubics = tabulate(lambda distance: model.shape(distance / model.range), graph.points)
        for jitter in _JITTERS:
            if (weights := _weights(graph, cubics * (1 - jitter), threads)) is not None:
                break
        else:
            raise not_positive_definite(model)
        self._weights, self._numbers = weights, graph.numbers[place]
        self._neighbours = graph.neighbours
        self._shares = (
            math.sqrt(model.partial_sill / model.sill),
            math.sqrt(model.nugget / model.sill),
        )

    def fill(self, block: np.ndarray, stream: Stream) -> None:
        """Fill a contiguous block (field, point) with fields of variance 1."""
        lanes = np.empty((len(self._weights), vecchia.LANES))
        for start in range(0, len(block), vecchia.LANES):
            fields = block[start : start + vecchia.LANES]
            stream.fill_normal(lanes)
            vecchia.sweep(self._neighbours, self._weights, lanes)
            stream.fill_normal(fields)
            vecchia.add_lanes(lanes, self._numbers, *self._shares, fields)


def _weights(graph: Graph, cubics: np.ndarray, threads: int | None) -> np.ndarray | None:
    size = graph.neighbours.shape[1] + 1
    weights = np.zeros((len(graph.points), size))

    def solve(piece: int) -> bool:
        start, work = piece * _ROWS_AT_ONCE, (np.empty(size, np.int32), np.empty((size, size)))
        rows = weights[start : start + _ROWS_AT_ONCE]
        return vecchia.fill_weights(graph.points, graph.neighbours, cubics, start, *work, rows)

    return (
        weights if all(threading.run(solve, -(-len(weights) // _ROWS_AT_ONCE), threads)) else None
    )
