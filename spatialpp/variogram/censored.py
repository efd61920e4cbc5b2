"""The correlation of standard normal scores of which some are censored, by pairwise likelihood.

Of a dry case, only an upper limit of its score is known. Scores and limits are rounded to cells,
so the likelihood of any number of pairs is a table of counts times a table of log probabilities.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy import special

from spatialpp.kernels.pairs import count_pairs
from spatialpp.variogram.models import CovarianceModel
from spatialpp.variogram.search import Search, descend
from spatialpp.variogram.semivariance import Binning, ErrorFields

_STEP = 0.125
_EDGES = np.arange(-32, 33) * _STEP
_INTERVALS = len(_EDGES) + 1
_CELLS = 2 * _INTERVALS + 1  # each interval, all up to the top of each, and one for a gap
_ANGLES = np.arange(-32, 33) / 8  # the correlations that are tabulated are their tanh
_STRAY = 1e-4  # the share of pairs taken as unrelated, which bounds the pull of a gross error


def cells_of(scores: np.ndarray, dry: np.ndarray) -> np.ndarray:
    """Return the cell of each score, or where it is `dry`, of its limit."""
    limits = _INTERVALS + np.searchsorted(_EDGES, scores - _STEP / 2)
    cells = np.where(dry, limits, np.searchsorted(_EDGES, scores))
    return np.where(np.isnan(scores), _CELLS - 1, cells).astype(np.uint8)


@functools.cache
def _log_ratios() -> np.ndarray:
    """Return each pair of cells' log probability less that under independence, (pair, angle).

    The joint CDF is the integral of the density over the correlation (Plackett, 1954).
    """
    nodes, weights = np.polynomial.legendre.leggauss(4)
    angles = (_ANGLES[:-1, None] + (nodes + 1) / 16)[..., None, None]
    h, k, stretch = _EDGES[:, None], _EDGES, np.cosh(angles)
    densities = np.exp(-(h * h - 2 * np.tanh(angles) * h * k + k * k) * stretch**2 / 2) / stretch
    steps = np.tensordot(densities, weights / (32 * np.pi), (1, 0))
    excess = np.pad(np.cumsum(steps, axis=0), ((1, 0), (0, 1), (0, 1)))
    excess -= excess[len(excess) // 2]
    below = np.eye(_INTERVALS)
    from_cdf = np.vstack([below - np.eye(_INTERVALS, k=-1), below, below[-1]])
    alone = from_cdf @ np.append(special.ndtr(_EDGES), 1)
    ratios = np.maximum(1 + from_cdf @ excess @ from_cdf.T / np.outer(alone, alone), 0)
    return np.log(_STRAY + (1 - _STRAY) * ratios).reshape(len(_ANGLES), -1).T


@dataclass(frozen=True, eq=False)
class Profiles:
    """The log-likelihood of some sets of pairs, each as a spline in the correlation's artanh."""

    cubics: np.ndarray

    @classmethod
    def of(cls, counts: np.ndarray) -> "Profiles":
        """Take each set's counts of the pairs of cells."""
        from scipy.interpolate import CubicSpline

        return cls(CubicSpline(_ANGLES, (counts.reshape(len(counts), -1) @ _log_ratios()).T).c)

    def at(self, correlation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each set's log-likelihood at a correlation (..., set), and its slope."""
        within = np.clip(correlation, *np.tanh(_ANGLES[[0, -1]]))
        angle = np.arctanh(within)
        piece = np.clip(np.searchsorted(_ANGLES, angle) - 1, 0, len(_ANGLES) - 2)
        (a, b, c, d), x = self.cubics[:, piece, np.arange(piece.shape[-1])], angle - _ANGLES[piece]
        slope = ((3 * a * x + 2 * b) * x + c) / (1 - within**2) * (within == correlation)
        return ((a * x + b) * x + c) * x + d, slope

    def best(self) -> np.ndarray:
        """Return each set's own correlation. One pair's worth of prior settles a flat case at 0."""
        best = np.zeros(self.cubics.shape[-1])
        for reach in _ANGLES[-1] / 32.0 ** np.arange(4):
            tried = best + reach * np.linspace(-1, 1, 65)[:, None]
            value = self.at(np.tanh(tried))[0] - np.log(np.cosh(tried))
            best = np.take_along_axis(tried, value.argmax(axis=0)[None], axis=0)[0]
        return np.tanh(best)


def correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Return the latent correlation of two series of cells."""
    pairs = first.ravel().astype(int) * _CELLS + second.ravel()
    return float(Profiles.of(np.bincount(pairs, minlength=_CELLS**2)[None]).best()[0])


def empirical(errors: ErrorFields, binning: Binning) -> tuple[xr.Dataset, Profiles]:
    """Return 1 less each bin's latent correlation as a variogram, and the bins' likelihoods."""
    binned = replace(binning, estimator="matheron").apply(errors)
    edges = np.append(binned.low.values, binned.high.values[-1])
    counts = np.zeros((len(edges) - 1, _CELLS, _CELLS))
    cells = np.ascontiguousarray(cells_of(errors.values, np.asarray(errors.dry)).T)
    count_pairs(np.ascontiguousarray(errors.positions.points.T), cells, edges, counts)
    profiles = Profiles.of(counts)
    latent = np.where(binned.pairs.values > 0, 1 - profiles.best(), np.nan)
    return binned.assign(semivariance=("bin", latent)).assign_attrs(estimator="censored"), profiles


def pairwise_likelihood(
    binned: xr.Dataset, profiles: Profiles, model: str | CovarianceModel
) -> tuple[CovarianceModel, bool]:
    """Return the model of sill 1 that suits all pairs best, and whether the search converged."""
    distance, pairs = binned.distance.values, binned.pairs.values
    search = Search.over(model, distance[pairs > 0])

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        correlations = search.correlations(point, distance)
        value, slope = profiles.at(correlations[0])
        return -value.sum() / pairs.sum(), -correlations[1:] @ slope / pairs.sum()

    ranges = np.geomspace(search.shortest, 10 * search.longest, 8)
    starts = [search.start(share, length) for share in (0.1, 0.5, 0.9) for length in ranges]
    start = min(starts, key=lambda point: objective(point)[0])
    point, converged = descend(objective, start, search.bounds, digits=14)
    return search.result(point, 1.0), converged
