"""Estimate the correlation of errors between lead times, and between quantities."""

import numpy as np
import xarray as xr

from spatialpp.contract import parameter
from spatialpp.contract.runs import DIMS, NormalScores
from spatialpp.variogram import censored

_LEAST_EIGENVALUE = 1e-4


def between_layers(scores: NormalScores, *dimensions: str) -> dict[str, xr.Variable]:
    """Return the correlation of a table of scores along each dimension that has several entries."""
    parameters = {}
    for name in dimensions:
        axis = DIMS.index(name)
        if (size := scores.values.shape[axis]) < 2:
            continue
        shape = (len(scores.values), size, -1)
        table = NormalScores(*(np.moveaxis(part, axis, 1).reshape(shape) for part in scores))
        matrix, variance = _pairwise(table.expected())
        if (with_dry := np.asarray(table.dry.any(axis=(0, 2)))).any():
            cells = censored.cells_of(*table)
            for i, j in np.argwhere(np.triu(with_dry | with_dry[:, None], 1)):
                matrix[i, j] = matrix[j, i] = censored.correlation(cells[:, i], cells[:, j])
        if name == "lead_time":
            matrix = _shrunk_to_a_chain(matrix, variance)
        meaning = f"correlation of the standardised errors along {name}"
        dims = name, f"other_{name}"
        parameters[f"{name}_correlation"] = parameter(_positive(matrix), meaning, *dims)
    return parameters


def _pairwise(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return correlations of scores (run, layer, place) about 0, and their sampling variances.

    The variances come from each run's influence, because the places of a run share their weather.
    A pair that never occurs together has the correlation 0 and an infinite variance.
    """
    present, filled = 1.0 * ~np.isnan(scores), np.nan_to_num(scores)
    products, squares = filled @ filled.mT, filled**2 @ present.mT
    total = squares.sum(axis=0)
    known = total * total.T > 0
    total = np.where(known, total, np.inf)
    norm = np.sqrt(total * total.T)
    correlation = products.sum(axis=0) / norm
    influence = products / norm - correlation * (squares / total + (squares / total).mT) / 2
    np.fill_diagonal(correlation, 1)
    return correlation, np.where(known, np.sum(influence**2, axis=0), np.inf)


def _shrunk_to_a_chain(correlation: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Move towards the Markov chain that has the same correlations between neighbours.

    A few weeks of runs estimate distant pairs poorly. The weight is the share of their squared
    distance from the chain that sampling explains (Schäfer and Strimmer, 2005).
    """
    chain, steps = np.eye(len(correlation)), np.diagonal(correlation, 1)
    for first in range(len(steps)):
        chain[first, first + 1 :] = chain[first + 1 :, first] = np.cumprod(steps[first:])
    known = np.isfinite(variance)
    distant = np.triu(known, 2)
    distance = np.sum((correlation - chain)[distant] ** 2)
    weight = min(variance[distant].sum() / distance, 1.0) if distance > 0 else 1.0
    return np.where(known, correlation + weight * (chain - correlation), chain)


def _positive(correlation: np.ndarray) -> np.ndarray:
    """Raise the eigenvalues that gaps in the data have pushed to 0 or below."""
    values, vectors = np.linalg.eigh(correlation)
    if values[0] >= _LEAST_EIGENVALUE:
        return correlation
    matrix = (vectors * np.maximum(values, _LEAST_EIGENVALUE)) @ vectors.T
    matrix = (matrix + matrix.T) / 2
    return matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
