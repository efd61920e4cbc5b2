"""The normal scores behind observations. Of a dry case's, only an upper limit is known."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import linalg, special

from spatialpp.contract import parameter
from spatialpp.contract.training import Layer
from spatialpp.distributions import Distribution
from spatialpp.distributions.base import FARTHEST_SCORE
from spatialpp.distributions.normal_tail import hazard, tail
from spatialpp.variogram import censored

_MOST_NOISE, _LEAST_VARIANCE, _MOST_ROUNDS = 1e4, 1e-8, 100


class Scores(NamedTuple):
    """Normal scores, with the limit in place of each one that is `dry`."""

    values: np.ndarray
    dry: np.ndarray

    @classmethod
    def of(cls, margins: Distribution, observation: np.ndarray) -> "Scores":
        """Score the observations (case,). A 0 is dry if the margin has an atom there, and ends."""
        values = np.array(margins.to_normal(observation[None])[0])
        dry = (observation == 0) & ~np.isnan(values)
        if len(zeros := np.flatnonzero(dry)):
            points = np.outer([-np.finfo(float).tiny, 0], np.ones(len(zeros)))
            below, atom = margins.take(zeros).cdf(points)
            dry[zeros] = ends = (below == 0) & (atom > 0)
            values[dry] = np.clip(special.ndtri(atom[ends]), -FARTHEST_SCORE, FARTHEST_SCORE)
        return cls(values, dry)

    def expected(self) -> np.ndarray:
        """Return the scores, with each dry one's mean below its limit."""
        return np.where(self.dry, -hazard(-self.values), self.values)

    def take(self, index: np.ndarray) -> "Scores":
        """Select along the first axis."""
        return Scores(self.values[index], self.dry[index])


def as_noisy_values(scores: Scores, correlation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return values and variances of noise that say nearly what the scores and their limits say.

    This is expectation propagation (Minka, 2001). Given all others, each dry case's value and noise
    leave its score with the mean and variance that it has below its limit.
    """
    dry, limits = scores.dry, scores.values[scores.dry]
    values, noise = np.where(dry, 0, scores.values), _MOST_NOISE * dry
    for _ in range(_MOST_ROUNDS):
        inverse = linalg.inv(correlation + np.diag(noise + _LEAST_VARIANCE))
        left_out = 1 / np.diag(inverse)[dry]
        mean = values[dry] - (inverse @ values)[dry] * left_out
        sd = np.sqrt(np.maximum(left_out - noise[dry], _LEAST_VARIANCE))
        below = tail((mean - limits) / sd)
        wanted = below.hazard * below.excess / (below.variance * sd**2)
        # Precisions and pulls move a third of the way, since all cases move at once.
        precision = np.maximum((2 / noise[dry] + wanted) / 3, 1 / _MOST_NOISE)
        pull = (2 * values[dry] / noise[dry] + wanted * (mean - sd / below.excess)) / 3
        change = sd * np.abs(pull - values[dry] / noise[dry])
        change += sd**2 * np.abs(precision - 1 / noise[dry])
        values[dry], noise[dry] = pull / precision, 1 / precision
        if change.max() < 1e-4:
            break
    return values, noise


_LEAST_EIGENVALUE = 1e-4


def by_run(
    layers: Sequence[Sequence[Layer]], values: Sequence[Sequence[np.ndarray]]
) -> xr.DataArray:
    """Lay out a value for each training case by run, lead time, quantity and station.

    Runs and stations without any value are left out.
    """
    runs = np.unique(np.concatenate([own.cases.issue_times for row in layers for own in row]))
    stations = layers[0][0].cases.station_labels
    table = np.full((len(runs), len(layers), len(layers[0]), len(stations)), np.nan)
    for lead, quantity in np.ndindex(table.shape[1:3]):
        cases = layers[lead][quantity].cases
        rows = np.searchsorted(runs, cases.issue_times)[cases.time_index]
        table[rows, lead, quantity, cases.station_index] = values[lead][quantity]
    known = ~np.isnan(table)
    days, places = known.any(axis=(1, 2, 3)), known.any(axis=(0, 1, 2))
    return xr.DataArray(
        table[days][..., places],
        {"past_time": runs[days], "past_station": stations[places]},
        ("past_time", "lead_time", "quantity", "past_station"),
    )


def scores_by_run(
    layers: Sequence[Sequence[Layer]], scores: Sequence[Sequence[Scores]]
) -> tuple[xr.DataArray, xr.DataArray]:
    """Lay out normal scores, and the marks of the dry ones, as `by_run` does."""
    values = by_run(layers, [[own.values for own in row] for row in scores])
    marks = by_run(layers, [[own.dry + 0 * own.values for own in row] for row in scores])
    return values, marks == 1


def estimate(scores: xr.DataArray, dry: xr.DataArray, *dimensions: str) -> dict[str, xr.Variable]:
    """Return the correlation of `scores_by_run` along each dimension that is there."""
    found = {}
    for name in (name for name in dimensions if scores.sizes[name] > 1):
        shape = (len(scores), scores.sizes[name], -1)
        table = Scores(
            *(own.transpose("past_time", name, ...).values.reshape(shape) for own in (scores, dry))
        )
        matrix, variance = _pairwise(table.expected())
        if (with_dry := np.asarray(table.dry.any(axis=(0, 2)))).any():
            cells = censored.cells_of(*table)
            for i, j in np.argwhere(np.triu(with_dry | with_dry[:, None], 1)):
                matrix[i, j] = matrix[j, i] = censored.correlation(cells[:, i], cells[:, j])
        if name == "lead_time":
            matrix = _shrunk_to_a_chain(matrix, variance)
        meaning = f"correlation of the standardised errors along {name}"
        found[f"{name}_correlation"] = parameter(_positive(matrix), meaning, name, f"other_{name}")
    return found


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
