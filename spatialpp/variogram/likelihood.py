"""Fit a covariance model to errors by maximum likelihood, with the sill profiled out."""

from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
import xarray as xr
from scipy import linalg, sparse
from scipy.linalg import blas, lapack

from spatialpp.errors import DataError, check_choice, check_count
from spatialpp.kernels.pairs import fill_upper_triangle
from spatialpp.limits import check_memory
from spatialpp.threads import single_threaded_blas
from spatialpp.variogram.models import CovarianceModel, as_model, template
from spatialpp.variogram.search import Search, announce_bounds, descend
from spatialpp.variogram.semivariance import ErrorFields

Likelihood = Literal["auto", "exact", "vecchia"]
_MOST_FOR_EXACT = 1500
_NEIGHBOURS = 30
_KNOTS = 4096
_LEAST_SHARE = 1e-8  # of nugget, which keeps two stations in one place from being singular


def fit_ml(
    errors: xr.DataArray,
    model: Any = "exponential",
    *,
    likelihood: Likelihood = "auto",
    neighbours: int = _NEIGHBOURS,
) -> CovarianceModel:
    """Maximise the likelihood of days that are independent Gaussian fields with mean zero.

    Parameters
    ----------
    errors
        A DataArray (time, station) with positions. Each day may have its own gaps. Remove any
        bias first: a mean other than zero is taken for correlation at long range.
    model
        As for `fit_wls`.
    likelihood
        "exact", or "vecchia" for thousands of stations. "auto" takes the first for up to 1,500.
    neighbours
        How many stations each one is predicted from, with "vecchia".

    Returns
    -------
    CovarianceModel
        Its `on_bound` names the parameters that ended on a bound.
    """
    check_choice("likelihood", likelihood, get_args(Likelihood))
    check_count("neighbours", neighbours)
    fields = ErrorFields.from_labelled(errors)
    fitted, _ = maximum_likelihood(fields, as_model(model), likelihood, neighbours)
    announce_bounds(fitted)
    return fitted


def maximum_likelihood(
    errors: ErrorFields,
    model: str | CovarianceModel,
    likelihood: Likelihood = "auto",
    neighbours: int = _NEIGHBOURS,
) -> tuple[CovarianceModel, bool]:
    """Return the fitted model, and whether the search converged."""
    errors.check_pairs()
    if not np.nansum(errors.values**2):
        raise DataError("Every error is 0. Check that the forecasts are not the observations.")
    positions = template(model)._isotropic(errors.positions)
    profile: Any
    if likelihood == "exact" or (likelihood == "auto" and len(positions) <= _MOST_FOR_EXACT):
        check_memory(
            100.0 * len(positions) ** 2,
            f"The exact likelihood of {len(positions):,} stations",
            "Use likelihood='vecchia'.",
        )
        distances = positions.pair_distances()
        search = Search.over(model, distances)
        profile = _Profile(errors.values, distances, search)
    else:
        from spatialpp.variogram.sparse_likelihood import Graph, SparseProfile

        present = np.mean(~np.isnan(errors.values))  # so that a day has about as many of them
        graph = Graph.of(positions.points, round(neighbours / max(present, 0.25)))
        distances = positions.take(slice(None, None, 1 + len(positions) // 500)).pair_distances()
        nearest = np.linalg.norm(graph.points - graph.points[graph.neighbours[:, 0]], axis=1)
        search = Search.over(model, np.append(distances, nearest))
        profile = SparseProfile(errors.values, graph, search)

    def objective(searched: np.ndarray) -> tuple[float, np.ndarray]:
        try:
            value, _, gradient = profile.evaluate(_squared_share(searched))
        except linalg.LinAlgError:  # turn the line search back, towards a larger nugget
            return 1e3, -np.eye(len(searched))[0]
        gradient[0] *= 2 * searched[0]
        return value, gradient

    # The share of nugget is searched by its root, which resolves the small shares of smooth fields.
    bounds = search.bounds
    bounds[0, 0] = np.sqrt(_LEAST_SHARE)
    start = search.start(0.5, max(float(np.median(distances)) / 3, search.shortest))
    with single_threaded_blas():
        optimum, converged = descend(objective, start, bounds, digits=13)
        point = _squared_share(optimum)
        sill = profile.evaluate(point)[1]
    return search.result(point, sill), converged


def _squared_share(searched: np.ndarray) -> np.ndarray:
    return np.array([searched[0] ** 2, *searched[1:]])


@dataclass(frozen=True)
class _Days:
    """The days that have the same stations. `errors` is (station, day), with 0 in the gaps."""

    present: np.ndarray
    missing: np.ndarray
    errors: np.ndarray


class _Profile:
    """The profile likelihood and its gradient.

    With the correlation matrix R_t of day t, a_t = R_t^-1 e_t and n errors in all, the sill is
    s = sum(e_t' a_t) / n, and -2 log L / n = log s + sum(log det R_t) / n + constant. Its
    differential is trace(W dR) / n, where W = sum(R_t^-1 - a_t a_t' / s).
    """

    def __init__(self, values: np.ndarray, distances: np.ndarray, search: Search) -> None:
        self.search, self.stations = search, values.shape[1]
        gaps = np.isnan(values)
        self.count = int((~gaps).sum())
        scale = np.sqrt(np.nansum(values**2) / self.count)
        self.variance, values = scale**2, np.nan_to_num(values) / scale
        patterns, pattern_of_day = np.unique(gaps, axis=0, return_inverse=True)
        self.days = [
            _Days(np.flatnonzero(~gap), np.flatnonzero(gap), values[pattern_of_day.ravel() == k].T)
            for k, gap in enumerate(patterns)
            if not gap.all()
        ]
        self.knots, self.interpolation = _interpolation(distances)
        self.above = np.triu(np.ones((self.stations,) * 2, dtype=bool), 1)
        cost_by_day = sum(len(days.present) ** 3 for days in self.days)
        cost_by_gaps = 4 * self.stations**3 + sum(len(days.missing) ** 3 for days in self.days)
        self.solve = self._by_day if cost_by_day <= cost_by_gaps else self._by_gaps

    def evaluate(self, point: np.ndarray) -> tuple[float, float, np.ndarray]:
        """Return the objective, the sill and the gradient at a point of the search."""
        tables = self.search.correlations(point, self.knots)
        correlation = np.eye(self.stations)
        fill_upper_triangle(self.interpolation @ tables[0], correlation)
        log_determinant, inverses, solved = self.solve(correlation)
        sill = float(np.sum(solved * np.hstack([days.errors for days in self.days]))) / self.count
        if not sill > 0:
            raise linalg.LinAlgError
        pull = self.interpolation.T @ (inverses - solved @ solved.T / sill)[self.above]
        gradient = 2 * tables[1:] @ pull / self.count
        return np.log(sill) + log_determinant / self.count, sill * self.variance, gradient

    def _by_day(self, correlation: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Factorise each day's matrix. Return sum(log det R_t), sum(R_t^-1) and the a_t."""
        total, inverses, solved = 0.0, np.zeros_like(correlation), []
        for days in self.days:
            block, count = np.ix_(days.present, days.present), days.errors.shape[1]
            log_determinant, inverse = _invert(correlation[block])
            total += count * log_determinant
            inverses[block] += count * inverse
            solved.append(np.zeros_like(days.errors))
            solved[-1][days.present] = inverse @ days.errors[days.present]
        return total, inverses, np.hstack(solved)

    def _by_gaps(self, correlation: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Invert the matrix of all stations once, and take each day's gaps out of it.

        With P = R^-1 and the missing stations m, det R_t = det R det P_mm, and R_t^-1 padded
        with zeros is P - P[:, m] P_mm^-1 P[m, :].
        """
        whole, precision = _invert(correlation)
        total, all_days, removed, filled = 0.0, 0, np.zeros_like(precision), []
        for days in self.days:
            count, errors = days.errors.shape[1], days.errors.copy()
            total, all_days = total + count * whole, all_days + count
            if len(days.missing):
                rows = precision[days.missing]
                log_determinant, inverse = _invert(rows[:, days.missing])
                total += count * log_determinant
                removed[np.ix_(days.missing, days.missing)] += count * inverse
                errors[days.missing] = -inverse @ (rows @ days.errors)
            filled.append(errors)
        inverses = all_days * precision - blas.dsymm(1.0, precision.T, (precision @ removed).T)
        return total, inverses, precision @ np.hstack(filled)


def _invert(upper: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the log determinant and the inverse of a matrix, given by its upper triangle."""
    factor, failed = lapack.dpotrf(upper.T, lower=True)
    if failed:
        raise linalg.LinAlgError
    log_determinant = 2 * np.log(factor.diagonal()).sum()
    lower, _ = lapack.dpotri(factor, lower=True, overwrite_c=True)
    inverse = lower.T + lower
    inverse.flat[:: len(inverse) + 1] /= 2
    return log_determinant, inverse


def _interpolation(distances: np.ndarray) -> tuple[np.ndarray, Any]:
    """Return knots, and the sparse matrix that carries a function from them to the distances.

    A Bessel function at every pair would cost more than the factorisation. Cubics in log distance
    on these knots are good to about 1e-12.
    """
    apart = distances > 1e-9
    if len(distances) <= _KNOTS or not apart.any():
        return distances, sparse.eye_array(len(distances), format="csr")
    logs = np.log(np.where(apart, distances, distances.max()))
    first, step = logs.min(), max(np.ptp(logs), 1e-3) / (_KNOTS - 1)
    cell = np.clip(((logs - first) / step).astype(np.int32), 1, _KNOTS - 3)
    t = (logs - first) / step - cell
    lagrange = [
        -t * (t - 1) * (t - 2) / 6,
        (t + 1) * (t - 1) * (t - 2) / 2,
        -(t + 1) * t * (t - 2) / 2,
        (t + 1) * t * (t - 1) / 6,
    ]
    # Stations that share a position read an extra knot, at 0.
    columns = np.where(apart[:, None], cell[:, None] + np.arange(-1, 3, dtype=np.int32), _KNOTS)
    layout = (np.stack(lagrange, axis=1).ravel(), columns.ravel(), np.arange(len(t) + 1) * 4)
    knots = np.append(np.exp(first + step * np.arange(_KNOTS)), 0.0)
    return knots, sparse.csr_array(layout, shape=(len(t), _KNOTS + 1))
