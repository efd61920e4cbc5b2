"""Scores of ensembles. `fields` is (station, field), so that the long axis is contiguous."""

import math

import numpy as np

from spatialpp.kernels.jit import kernel, summing

TILE = 128  # fields whose distances are summed together


@kernel
def fill_crps(errors: np.ndarray, weights: np.ndarray, fair: bool, out: np.ndarray) -> None:
    """Write the CRPS for sorted errors (case, member), which have any NaN last."""
    for case in range(len(errors)):
        total = squares = distance = spread = moment = 0.0
        for m in range(errors.shape[1]):
            x, w = errors[case, m], weights[case, m]
            if math.isnan(x):
                break
            distance += w * abs(x)
            spread += w * (x * total - moment)  # its weighted distance from all lower members
            total, squares, moment = total + w, squares + w * w, moment + w * x
        pairs = total * total - squares if fair else total * total
        defined = pairs > 1e-14 * total * total
        out[case] = distance / total - spread / pairs if defined else math.nan


@kernel
def transpose(rows: np.ndarray, order: np.ndarray, fields: np.ndarray) -> None:
    """Write ``rows[order].T`` into `fields`."""
    for start in range(0, len(order), 64):
        some = order[start : start + 64]
        for station in range(rows.shape[1]):
            out = fields[station, start : start + 64]
            for k in range(len(some)):
                out[k] = rows[some[k], station]


@kernel
def fill_distances(fields: np.ndarray, point: np.ndarray, out: np.ndarray) -> None:
    """Write each field's Euclidean distance from a point."""
    for k in range(len(out)):
        out[k] = 0.0
    for station in range(len(fields)):
        values, centre = fields[station], point[station]
        for k in range(len(out)):
            out[k] += (values[k] - centre) ** 2
    for k in range(len(out)):
        out[k] = math.sqrt(out[k])


@kernel
def fill_steps(fields: np.ndarray, out: np.ndarray) -> None:
    """Write each field's Euclidean distance from the next."""
    for k in range(len(out)):
        out[k] = 0.0
    for station in range(len(fields)):
        values, following = fields[station], fields[station, 1:]
        for k in range(len(out)):
            out[k] += (following[k] - values[k]) ** 2
    for k in range(len(out)):
        out[k] = math.sqrt(out[k])


@summing
def tile_distance_sum(
    rows: np.ndarray, weights: np.ndarray, tile: np.ndarray, first: int, squares: np.ndarray
) -> float:
    """Sum w_i w_j |x_i - x_j| over i < j, for the fields j of a tile that starts at `first`.

    `rows` is (field, station), and `tile` holds some of them as (station, field).
    """
    stations, width = tile.shape
    total, later = 0.0, weights[first : first + width]
    for i in range(first + width - 1):
        x = rows[i]
        for j in range(width):
            squares[j] = 0.0
        for s in range(0, stations - 3, 4):  # four at a time, to load and store the sums less
            a, b, c, d = tile[s], tile[s + 1], tile[s + 2], tile[s + 3]
            xa, xb, xc, xd = x[s], x[s + 1], x[s + 2], x[s + 3]
            for j in range(width):
                squares[j] += (
                    (a[j] - xa) ** 2 + (b[j] - xb) ** 2 + (c[j] - xc) ** 2 + (d[j] - xd) ** 2
                )
        for s in range(stations - stations % 4, stations):
            a, xa = tile[s], x[s]
            for j in range(width):
                squares[j] += (a[j] - xa) ** 2
        row = 0.0
        for j in range(width):
            row += later[j] * math.sqrt(squares[j]) if first + j > i else 0.0
        total += weights[i] * row
    return total


@summing
def _mean_power(a: np.ndarray, b: np.ndarray, weights: np.ndarray, p: float) -> float:
    if p == 0.5:  # summed in the arrays' own precision: single-precision roots are thrice as fast
        roots = weights[0] - weights[0]
        for k in range(len(a)):
            roots += weights[k] * np.sqrt(abs(a[k] - b[k]))
        return roots
    total = 0.0
    if p == 1:
        for k in range(len(a)):
            total += weights[k] * abs(a[k] - b[k])
    elif p == 2:
        for k in range(len(a)):
            total += weights[k] * (a[k] - b[k]) ** 2
    else:
        for k in range(len(a)):
            total += weights[k] * abs(a[k] - b[k]) ** p
    return total


@kernel
def variogram_sum(
    observation: np.ndarray,
    fields: np.ndarray,
    weights: np.ndarray,
    pair_weights: np.ndarray,
    p: float,
    rows: np.ndarray,
) -> float:
    """Sum the variogram score's terms (i, j) and (j, i), for i in `rows` and j > i.

    The fields' `weights` sum to 1. An empty `pair_weights` stands for all ones.
    """
    total = 0.0
    for i in rows:
        for j in range(i + 1, len(fields)):
            both = pair_weights[i, j] + pair_weights[j, i] if pair_weights.size else 2.0
            if both > 0:
                expected = _mean_power(fields[i], fields[j], weights, p)
                total += both * (abs(observation[i] - observation[j]) ** p - expected) ** 2
    return total


@kernel
def add_binned_squares(fields: np.ndarray, bins: np.ndarray, sums: np.ndarray) -> None:
    """Add each pair's squared differences to the row of `sums` (bin, field) that `bins` names."""
    pair = 0
    for i in range(len(fields) - 1):
        for j in range(i + 1, len(fields)):
            if 0 <= bins[pair] < len(sums):
                a, b, out = fields[i], fields[j], sums[bins[pair]]
                for k in range(len(out)):
                    out[k] += (a[k] - b[k]) ** 2
            pair += 1


@kernel
def fill_statistics(fields: np.ndarray, out: np.ndarray) -> None:
    """Write each field's minimum, maximum, mean and sum into the four rows of `out`."""
    low, high, mean, total = out[0], out[1], out[2], out[3]
    for k in range(len(low)):
        low[k], high[k], total[k] = math.inf, -math.inf, 0.0
    for station in range(len(fields)):
        values = fields[station]
        for k in range(len(low)):
            low[k] = values[k] if values[k] < low[k] else low[k]
            high[k] = values[k] if values[k] > high[k] else high[k]
            total[k] += values[k]
    for k in range(len(low)):
        mean[k] = total[k] / len(fields)
