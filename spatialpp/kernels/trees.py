"""The max-min ordering of points, and each one's nearest earlier neighbours.

Both walk a balanced binary tree. Node 1 is the root, node k has the children 2k and 2k + 1, and
the leaves hold equal runs of `points` (point, 3). `boxes` (node, 2, 3) bound each node's points.
"""

import math

import numpy as np

from spatialpp.kernels.jit import inlined, kernel


@inlined
def _square(points: np.ndarray, i: int, j: int) -> float:
    dx, dy = points[i, 0] - points[j, 0], points[i, 1] - points[j, 1]
    dz = points[i, 2] - points[j, 2]
    return dx * dx + dy * dy + dz * dz


@inlined
def _square_to_box(points: np.ndarray, i: int, boxes: np.ndarray, node: int) -> float:
    total = 0.0
    for axis in range(3):
        below, above = (
            boxes[node, 0, axis] - points[i, axis],
            points[i, axis] - boxes[node, 1, axis],
        )
        gap = below if below > above else above
        total += gap * gap if gap > 0 else 0.0
    return total


@kernel
def rank_by_max_min(
    points: np.ndarray,
    boxes: np.ndarray,
    first: int,
    squares: np.ndarray,
    farthest: np.ndarray,
    stack: np.ndarray,
    ranks: np.ndarray,
) -> None:
    """Rank the points so that each is as far as can be from all before it.

    `squares` is each point's squared distance from the ranked ones: infinite at first, and -1
    for padding. `farthest` holds its maximum over each node, and is infinite at first too.
    """
    leaves = len(boxes) // 2
    size, chosen, rank = len(points) // leaves, first, 0
    while True:
        ranks[chosen], squares[chosen] = rank, -1.0
        rank += 1
        stack[0], depth = 1, 1
        while depth:
            depth -= 1
            node = stack[depth]
            if node < 0:  # both children are done
                left, right = farthest[-2 * node], farthest[-2 * node + 1]
                farthest[-node] = left if left > right else right
            elif _square_to_box(points, chosen, boxes, node) > farthest[node]:
                continue
            elif node < leaves:
                stack[depth], stack[depth + 1], stack[depth + 2] = -node, 2 * node, 2 * node + 1
                depth += 3
            else:
                most = -1.0
                for j in range((node - leaves) * size, (node - leaves + 1) * size):
                    square = _square(points, chosen, j)
                    squares[j] = square if square < squares[j] else squares[j]
                    most = squares[j] if squares[j] > most else most
                farthest[node] = most
        if farthest[1] < 0:
            return
        node = 1
        while node < leaves:
            node = 2 * node + (farthest[2 * node + 1] > farthest[2 * node])
        chosen = (node - leaves) * size
        while squares[chosen] != farthest[node]:
            chosen += 1


@kernel
def find_earlier_neighbours(
    points: np.ndarray,
    boxes: np.ndarray,
    ranks: np.ndarray,
    earliest: np.ndarray,
    start: int,
    squares: np.ndarray,
    stack: np.ndarray,
    out: np.ndarray,
) -> None:
    """List in `out`, nearest first, the points of lower rank around those from `start` on.

    `earliest` is the lowest rank in each node. A row of `out` keeps its -1 where there are too few.
    """
    leaves, last = len(boxes) // 2, out.shape[1] - 1
    size = len(points) // leaves
    for row in range(len(out)):
        i, nearest = start + row, out[row]
        for k in range(last + 1):
            squares[k] = math.inf
        stack[0], depth, count = 1, 1, 0
        while depth:
            depth -= 1
            node = stack[depth]
            square = _square_to_box(points, i, boxes, node)
            if earliest[node] >= ranks[i] or square >= squares[last]:
                continue
            if node < leaves:
                left = _square_to_box(points, i, boxes, 2 * node)
                right = _square_to_box(points, i, boxes, 2 * node + 1)
                near = 2 * node + (right < left)
                stack[depth], stack[depth + 1] = near ^ 1, near
                depth += 2
                continue
            for j in range((node - leaves) * size, (node - leaves + 1) * size):
                square = _square(points, i, j)
                if (ranks[j] < ranks[i]) & (square < squares[last]):
                    k = count
                    count += count < last
                    while k and squares[k - 1] > square:
                        squares[k], nearest[k] = squares[k - 1], nearest[k - 1]
                        k -= 1
                    squares[k], nearest[k] = square, j


@kernel
def schedule(neighbours: np.ndarray, stack: np.ndarray, steps: np.ndarray) -> None:
    """Number the points so that each comes after its neighbours, and otherwise in their order.

    `steps` is -1 at first. Nearby points then get nearby numbers, which keeps them in cache.
    """
    step = 0
    for point in range(len(neighbours)):
        stack[0], depth = point, 1 if steps[point] < 0 else 0
        while depth:
            waiting = -1
            for j in neighbours[stack[depth - 1]]:
                if j >= 0 and steps[j] < 0:
                    waiting = j
                    break
            if waiting >= 0:
                stack[depth] = waiting
                depth += 1
            else:
                depth -= 1
                steps[stack[depth]] = step
                step += 1
