"""One observed field beside its forecast fields, and the formulas that compare them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatialpp import threads
from spatialpp.errors import DataError
from spatialpp.kernels import ensembles
from spatialpp.scores.labelled import Values, apply, checked_weights, member_dimension, or_equal

MOST_FIELDS_FOR_ALL_PAIRS = 500
_WORTH_THREADS = 5e6  # terms in a sum


@dataclass(frozen=True, eq=False)
class JointCase:
    """An observation (station,) and contiguous fields (station, field), with nothing missing.

    The fields' `weights` sum to 1. `is_scored` marks these stations among those given.
    `sampled` fields stand for a distribution and carry a sampling error near 1%, so all but
    the energy score are then computed only to about four digits, which is much faster.
    """

    observation: np.ndarray
    fields: np.ndarray
    weights: np.ndarray
    is_scored: np.ndarray
    sampled: bool = False

    @classmethod
    def of(cls, y: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> "JointCase | None":
        """Clean up fields (field, station). Return None if nothing is left."""
        gaps = np.isnan(rows)
        is_scored = ~np.isnan(y) & ~gaps.all(axis=0)
        used = ~gaps[:, is_scored].any(axis=1) & (weights > 0)
        if not (is_scored.any() and used.any()):
            return None
        rows = rows if is_scored.all() else rows[:, is_scored]
        fields = transposed(rows, np.flatnonzero(used), np.empty((is_scored.sum(), used.sum())))
        return cls(y[is_scored], fields, weights[used] / weights[used].sum(), is_scored)

    @cached_property
    def mean(self) -> np.ndarray:
        """The mean field."""
        return self.fields @ self.weights

    @cached_property
    def _centred(self) -> np.ndarray:
        """The fields less their mean, in single precision if they are sampled."""
        centred = np.empty(self.fields.shape, np.float32 if self.sampled else np.float64)
        return np.subtract(self.fields, self.mean[:, None], out=centred, casting="same_kind")

    def energy(self, estimator: str) -> float:
        """Return the energy score."""
        count, w = len(self.weights), self.weights
        error = w @ _distances(self.fields, self.observation)
        if count == 1:
            return error if estimator == "exact" else np.nan
        if estimator == "consecutive":
            steps = np.empty(count - 1)
            ensembles.fill_steps(self.fields, steps)
            return error - np.average(steps, weights=w[1:] * w[:-1]) / 2
        rows, firsts = np.ascontiguousarray(self.fields.T), range(0, count, ensembles.TILE)[::-1]

        def tile_sum(piece: int) -> float:
            tile = self.fields[:, firsts[piece] : firsts[piece] + ensembles.TILE].copy()
            return ensembles.tile_distance_sum(
                rows, w, tile, firsts[piece], np.empty(tile.shape[1])
            )

        spread = _sum_of_parts(tile_sum, len(firsts), count * self.fields.size / 2)
        return error - spread / (1 - w @ w if estimator == "fair" else 1)

    def affordable_energy(self) -> float:
        """Return the energy score from all pairs, or from consecutive ones in a large sample."""
        is_large = self.sampled and len(self.weights) > MOST_FIELDS_FOR_ALL_PAIRS
        return self.energy("consecutive" if is_large else "exact")

    def variogram(self, p: float, pair_weights: np.ndarray | None = None) -> float:
        """Return the variogram score."""
        stations, terms = len(self.fields), len(self.fields) * self.fields.size / 2
        pairs = (
            np.empty((0, 0))
            if pair_weights is None
            else pair_weights[np.ix_(self.is_scored, self.is_scored)]
        )
        parts = int(min(1 + terms // _WORTH_THREADS, 16))

        fields, weights = self.fields, self.weights
        if self.sampled:  # one shift for all stations, so that equal values stay equal
            fields, weights = np.empty(fields.shape, np.float32), weights.astype(np.float32)
            np.subtract(self.fields, self.mean[0], out=fields, casting="same_kind")

        def part(first: int) -> float:
            rows = np.arange(first, stations, parts)
            return ensembles.variogram_sum(self.observation, fields, weights, pairs, float(p), rows)

        return _sum_of_parts(part, parts, terms)

    def median(self) -> np.ndarray:
        """Return the point with the least mean distance from the fields (Vardi and Zhang, 2000)."""
        if len(self.fields) == 1:
            values = self.fields[0]
            sides = [
                np.quantile(s * values, 0.5, weights=self.weights, method="inverted_cdf")
                for s in (1, -1)
            ]
            return np.array([(sides[0] - sides[1]) / 2])
        fields, weights = self._centred, self.weights.astype(self._centred.dtype)
        point = np.zeros(len(fields), fields.dtype)
        near, done = (1e-6, 1e-4) if self.sampled else (1e-12, 1e-9)
        for _ in range(10_000):
            distances = _distances(fields, point)
            apart = distances > near * (weights @ distances)
            if not apart.any():
                break
            pulls = weights / np.where(apart, distances, np.inf)
            force = fields @ pulls - pulls.sum() * point
            strength = np.linalg.norm(force)
            # Fields that lie on the point shorten the step. If their weight exceeds the pull of
            # the others, the point is the median.
            hold = weights @ ~apart
            if strength <= hold + done:
                break
            point = point + force * ((1 - hold / strength) / pulls.sum())
        return self.mean + point

    def euclidean_error(self, point: str = "median") -> float:
        """Return the distance of the spatial median, or of the mean, from the observation."""
        forecast = self.median() if point == "median" else self.mean
        return float(np.linalg.norm(forecast - self.observation))

    def sharpness(self) -> float:
        """Return the determinant sharpness."""
        stations, count = self.fields.shape
        if count <= stations:
            return 0.0 if count > 1 else np.nan
        centred, w = self._centred, self.weights
        moments = centred @ centred.T / count if np.ptp(w) == 0 else (centred * w) @ centred.T
        variances = np.linalg.eigvalsh(moments / (1 - w @ w))
        if self.sampled and variances[0] < 1e-4 * variances[-1]:  # beyond single precision
            return replace(self, sampled=False).sharpness()
        singular = variances[0] <= 1e-14 * variances[-1]
        return 0.0 if singular else float(np.exp(np.log(variances).mean() / 2))


def _distances(fields: np.ndarray, point: np.ndarray) -> np.ndarray:
    distances = np.empty(fields.shape[1], fields.dtype)
    ensembles.fill_distances(fields, point, distances)
    return distances


def transposed(rows: np.ndarray, order: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Write ``rows[order].T`` into `out`, and return that."""
    ensembles.transpose(np.require(rows, requirements=["C", "W"]), order, out)
    return out


def _sum_of_parts(part: Callable[[int], float], parts: int, terms: float) -> float:
    return sum(threads.run(part, parts) if terms > _WORTH_THREADS else map(part, range(parts)))


def over_cases(
    name: str,
    score: Callable[[JointCase], float | np.ndarray],
    observation: Values,
    fields: Values,
    member_weights: Values,
    member_dim: str | None,
    dim: str,
    *,
    by_station: bool = False,
) -> Values:
    """Score each case in turn. Without an observation, all stations with a forecast count."""
    member_dim = member_dimension(fields, member_dim)

    def formula(y: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if np.isinf(y).any() or np.isinf(rows).any():
            raise DataError(f"{name} got an infinite value. Mark it as missing with NaN.")
        y, weights = np.atleast_1d(y), np.atleast_1d(checked_weights(weights))
        *cases, count, stations = np.broadcast_shapes(
            y[..., None, :].shape, rows.shape, weights[..., None].shape
        )
        y, weights = (
            np.broadcast_to(y, (*cases, stations)),
            np.broadcast_to(weights, (*cases, count)),
        )
        rows = np.broadcast_to(rows, (*cases, count, stations))
        scores = np.full(y.shape if by_station else cases, np.nan)
        with threads.single_threaded_blas():
            for index in np.ndindex(*cases):
                if case := JointCase.of(y[index], rows[index], weights[index]):
                    scores[(*index, case.is_scored) if by_station else index] = score(case)
        return scores

    core = [
        [dim] * (observation is not None),
        [member_dim, dim],
        [member_dim] * (member_weights is not None),
    ]
    given = (
        0.0 if observation is None else observation,
        fields,
        or_equal(member_weights),
    )
    return apply(name, formula, *given, core=core, result_dims=[dim] * by_station)
