"""Penalised regression of location and log scale on products of a place's and a day's function.

No design with a row for each case is formed. Weights are laid out by time and station, summed over
time against the pairs of seasonal functions, and only then multiplied with the stations' columns.

`Additive` is the regression, `cross_validated` chooses its penalties, and `Radial` and
`annual_waves` are the functions of place and of day.
"""

import functools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from spatialpp import newton
from spatialpp.data.cases import Cases
from spatialpp.margins.regression.losses import Loss
from spatialpp.newton import Derivatives, Expansion

_PRIOR_SD = 4.0
"""Of a log penalty around its usual value. It settles those that the data are indifferent to."""

_REACH = 16.0  # how far a log penalty may move from its usual value

_ALL = slice(None)
_CASES_AT_ONCE = 50_000
_ROUNDS = 2  # of fitting the coefficients, and then choosing the penalties

DAYS = 366
"""The year is cut into so many equal parts, each of nearly a day."""

HARMONICS = 6
LONGEST_GAP = 45
"""In days. The seasonal curve is not trusted across a longer stretch of the year without data."""

_MOST_KNOTS = 400
_YEAR = np.timedelta64(31_556_952, "s")


@dataclass(frozen=True, eq=False)
class Design:
    """Column k at a time and a station is ``seasons[time, wave[k]] * places[station, k]``.

    `terms` is a mask (term, column) of the columns that share a penalty. Column 0 is the constant.
    """

    seasons: np.ndarray
    places: np.ndarray
    wave: np.ndarray
    terms: np.ndarray

    @cached_property
    def _columns(self) -> np.ndarray:
        return np.arange(self.seasons.shape[1])[:, None] == self.wave

    @cached_property
    def _pairs(self) -> np.ndarray:
        return (self.seasons[:, :, None] * self.seasons[:, None]).reshape(len(self.seasons), -1)

    def table(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the linear predictor (time, station)."""
        return self.seasons @ ((self._columns * coefficients) @ self.places.T)

    def sums(
        self, table: np.ndarray, times: np.ndarray | slice = _ALL, sites: np.ndarray | slice = _ALL
    ) -> np.ndarray:
        """Return X'w for the weights (time, station), over these times and stations."""
        by_wave = self.seasons[times].T @ table[times][:, sites]
        return np.vecdot(by_wave[self.wave], self.places[sites].T)

    def products(
        self, table: np.ndarray, times: np.ndarray | slice = _ALL, sites: np.ndarray | slice = _ALL
    ) -> np.ndarray:
        """Return X'WX likewise."""
        places, count = self.places[sites], self.seasons.shape[1]
        by_pair = (table[times][:, sites].T @ self._pairs[times]).reshape(-1, count, count)
        products = np.empty((len(self.wave), len(self.wave)))
        for wave, columns in enumerate(self._columns):
            products[columns] = places[:, columns].T @ (places * by_pair[:, wave, self.wave])
        return products


@dataclass(frozen=True, eq=False)
class Solution:
    """For location and log scale: coefficients, log penalties, and each term's effective size."""

    coefficients: np.ndarray
    penalties: np.ndarray
    degrees_of_freedom: np.ndarray
    converged: bool


@dataclass(frozen=True, eq=False)
class Additive:
    """A penalised regression of location and log scale on the columns of a `Design`.

    Attributes
    ----------
    loss
        Of (value, limit, location, log scale).
    values
        (row, case), of order 1. Several rows are draws from one case, and share its weight.
    limit
        Where the values are censored.
    offsets
        What is added to each case's location and log scale (2, case).
    """

    design: Design
    cases: Cases
    loss: Loss
    values: np.ndarray
    limit: float
    offsets: np.ndarray

    def fit(self, time_folds: np.ndarray, station_folds: np.ndarray) -> Solution:
        """Choose the penalties on folds, which number each time and station, and estimate."""
        terms = self.design.terms
        usual = np.log(len(self.cases)) / 2
        penalties = np.full((2, len(terms)), usual)
        point = np.zeros((2, terms.shape[1]))
        for _ in range(_ROUNDS if len(terms) else 0):
            point = self._solve(point, penalties, 1e-4).point.reshape(2, -1)
            losses = self._by_case(point)
            for k in 0, 1:
                blocks = self._blocks(losses, k, point[k], time_folds, station_folds)
                penalties[k] = cross_validated(*blocks, terms, usual, penalties[k])
        best = self._solve(point, penalties, 1e-9)
        point = best.point.reshape(2, -1)
        losses, sizes = self._by_case(point), []
        for k in 0, 1:
            information = self.design.products(self._weights(losses, k))
            penalised = information + np.diag(np.exp(penalties[k]) @ terms + 1e-6)
            sizes.append(terms @ np.diag(np.linalg.solve(penalised, information)))
        return Solution(point, penalties, np.array(sizes), bool(best.converged[0]))

    def _by_case(self, point: np.ndarray) -> Derivatives:
        where = self.cases.time_index, self.cases.station_index
        linear = (
            np.array([self.design.table(coefficients)[where] for coefficients in point])
            + self.offsets
        )
        sums, step = np.empty((6, len(self.cases))), _CASES_AT_ONCE // len(self.values)
        for start in range(0, len(self.cases), step):
            part = slice(start, start + step)
            values = self.values[:, part]
            parameters = (np.broadcast_to(predictor[part], values.shape) for predictor in linear)
            value, first, second = self.loss(values, self.limit, *parameters)
            sums[:, part] = np.mean([value, *first, *second[0], *second[1]], axis=1)
        return Derivatives(sums[0], list(sums[1:3]), [[sums[3]], list(sums[4:])])

    def _solve(self, start: np.ndarray, penalties: np.ndarray, tolerance: float) -> newton.Optimum:
        ridge, count = (np.exp(penalties) @ self.design.terms).ravel(), len(self.cases)

        def expand(points: np.ndarray, _: np.ndarray) -> newton.Expansion:
            point = points[0]
            value, first, second = self._by_case(point.reshape(2, -1))
            gradient = np.concatenate([self.design.sums(self.cases.table(g, 0)) for g in first])
            a, b, c = (self.design.products(self.cases.table(h, 0)) for r in second for h in r)
            return (
                np.array([value.sum() + ridge @ point**2 / 2]) / count,
                (gradient + ridge * point)[None] / count,
                (np.block([[a, b], [b, c]]) + np.diag(ridge))[None] / count,
            )

        lower = np.full(start.size, -np.inf)
        return newton.minimise(
            expand, start.reshape(1, -1), lower, tolerance=tolerance, most_passes=100
        )

    def _weights(self, losses: Derivatives, k: int) -> np.ndarray:
        # A censored case's loss can be concave in the log scale.
        return self.cases.table(np.maximum(losses.second[k][k], 0), 0)

    def _blocks(
        self,
        losses: Derivatives,
        k: int,
        point: np.ndarray,
        time_folds: np.ndarray,
        station_folds: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Expand each block's loss to second order in the coefficients of one parameter."""
        weights, slopes = self._weights(losses, k), self.cases.table(losses.first[k], 0)
        shape = (time_folds.max() + 1, station_folds.max() + 1)
        hessians = np.empty((*shape, len(point), len(point)))
        targets = np.empty((*shape, len(point)))
        for i, j in np.ndindex(shape):
            block = time_folds == i, station_folds == j
            hessians[i, j] = self.design.products(weights, *block)
            targets[i, j] = hessians[i, j] @ point - self.design.sums(slopes, *block)
        return hessians, targets


def cross_validated(
    hessians: np.ndarray,
    targets: np.ndarray,
    terms: np.ndarray,
    usual: float,
    start: np.ndarray,
) -> np.ndarray:
    """Return the log penalty of each term that best forecasts other stations on other days.

    Parameters
    ----------
    hessians, targets
        H (time fold, station fold, p, p) and t (time fold, station fold, p) in the loss
        ``b H b / 2 - b t`` of each block of cases, summed over them. Each block is forecast from
        those that share neither its times nor its stations.
    terms
        A mask (term, p) of the coefficients under each penalty.
    usual, start
        The log penalty to fall back on, and those to search from.
    """
    size = targets.shape[-1]
    trained_h, trained_t = _others(hessians).reshape(-1, size, size), _others(targets)
    tested_h, tested_t = hessians.reshape(-1, size, size), targets.reshape(-1, size)
    diagonal = np.diag_indices(size)

    @functools.lru_cache(maxsize=2)
    def expand(*logs: float) -> Expansion:
        offset = np.array(logs) - usual
        penalties = np.exp(usual + np.clip(offset, -_REACH, _REACH))[:, None] * terms
        value, gradient = offset @ offset / (2 * _PRIOR_SD**2), offset / _PRIOR_SD**2
        hessian, ridge = np.eye(len(logs)) / _PRIOR_SD**2, penalties.sum(axis=0) + 1e-6
        blocks = zip(trained_h, trained_t.reshape(-1, size), tested_h, tested_t, strict=True)
        for training_h, training_t, h, t in blocks:
            system = training_h.copy()
            system[diagonal] += ridge
            factor, failed = lapack.dpotrf(system.T, overwrite_a=True, clean=False)
            if failed:  # too little penalty to outweigh rounding
                return np.array(np.inf), gradient, hessian
            b = lapack.dpotrs(factor, training_t)[0]
            slope = h @ b - t
            solved = lapack.dpotrs(factor, np.vstack([slope, -penalties * b]).T)[0]
            pulls, moves = penalties * solved[:, 0], solved[:, 1:]  # moves: db / dlog(penalty)
            first, cross = -pulls @ b, pulls @ moves
            value, gradient = value + b @ (slope - t) / 2, gradient + first
            hessian += moves.T @ h @ moves - cross - cross.T + np.diag(first)
        return value, gradient, hessian

    # This loss is not convex, and is flat towards both ends. The trust region keeps the search in
    # the basin of its start, where the full steps of `newton.minimise` can leave it.
    search = optimize.minimize(
        lambda logs: expand(*logs)[:2],
        start,
        jac=True,
        hess=lambda logs: expand(*logs)[2],
        method="trust-exact",
        options={"gtol": 0.02, "initial_trust_radius": 2, "max_trust_radius": 4, "maxiter": 40},
    )
    return np.clip(search.x, usual - _REACH, usual + _REACH)


def _others(blocks: np.ndarray) -> np.ndarray:
    """Add up the blocks in the other rows and columns. A single row or column is not left out."""
    for axis in 0, 1:
        if blocks.shape[axis] > 1:
            blocks = blocks.sum(axis=axis, keepdims=True) - blocks
    return blocks


@dataclass(frozen=True, eq=False)
class Radial:
    """The functions ``-sqrt(distance^2 + width^2)`` around knots (knot, axis).

    With weights that add up to 0, their sum levels off far from the knots, where a thin-plate or
    cubic spline would keep growing.
    """

    knots: np.ndarray
    width: float

    @classmethod
    def through(cls, points: np.ndarray) -> "Radial":
        """Put a knot on each distinct point, or on a few hundred that are evenly spread."""
        knots = np.unique(points, axis=0)
        if len(knots) > _MOST_KNOTS:
            chosen, gaps = [0], np.full(len(knots), np.inf)
            while len(chosen) < _MOST_KNOTS:
                gaps = np.minimum(gaps, cdist(knots[chosen[-1:]], knots)[0])
                chosen.append(int(gaps.argmax()))
            knots = knots[chosen]
        if not len(knots):
            return cls(knots, 0.0)
        return cls(knots, 0.1 * float(np.sqrt(knots.var(axis=0).sum())))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return the functions' values (point, knot)."""
        return -np.sqrt(cdist(points, self.knots, "sqeuclidean") + self.width**2)

    def smoothest(self, most: int) -> np.ndarray:
        """Return the weights (knot, pattern) of the smoothest patterns, each of roughness 1."""
        kernel = self(self.knots)
        kernel -= kernel.mean(axis=0)
        sizes, patterns = np.linalg.eigh(kernel - kernel.mean(axis=1, keepdims=True))
        leading = np.flatnonzero(sizes > 1e-8 * sizes[-1])[::-1][:most]
        return (patterns[:, leading] - patterns[:, leading].mean(axis=0)) / np.sqrt(sizes[leading])


def day_of_year(times: np.ndarray) -> np.ndarray:
    """Return the part of the mean year that each time lies in, from 0 to 365."""
    seconds = times.astype("datetime64[s]") - np.datetime64("2000-01-01", "s")
    return (seconds % _YEAR / _YEAR * DAYS).astype(int)


def days_away(seen: np.ndarray) -> np.ndarray:
    """Return how far each day of the year is from the nearest in the mask `seen`."""
    apart = np.abs(np.arange(DAYS)[:, None] - np.flatnonzero(seen))
    return np.minimum(apart, DAYS - apart).min(axis=1)


def annual_waves(seen: np.ndarray) -> np.ndarray:
    """Return a periodic cubic smoothing spline's basis (day, wave): 1, and then the harmonics.

    A long gap in the mask `seen` is crossed in a straight line, so that no season without data
    gets values beyond those at the gap's ends.
    """
    days, orders = np.arange(DAYS), np.arange(1, HARMONICS + 1)
    angles = 2 * np.pi * days[:, None] * orders / DAYS
    pairs = np.stack([np.cos(angles), np.sin(angles)], axis=2) / orders[:, None] ** 2
    basis = np.column_stack([np.ones(DAYS), pairs.reshape(DAYS, -1)])
    known, trusted = np.flatnonzero(seen), np.ones(DAYS, dtype=bool)
    for start, gap in zip(known, np.diff(known, append=known[0] + DAYS), strict=True):
        if gap > LONGEST_GAP:
            trusted[(start + np.arange(1, gap)) % DAYS] = False
    if trusted.all():
        return basis
    return np.column_stack(
        [np.interp(days, days[trusted], b[trusted], period=DAYS) for b in basis.T]
    )
