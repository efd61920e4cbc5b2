"""The likelihood of the truncated bivariate normal, and the coordinates in which it is searched.

Both bivariate models are fitted through it. Its five arguments are the locations of wind and
temperature, and the entries (wind, cross, temperature) of the scale matrix.
"""

import math
from functools import cached_property

import numpy as np
from scipy import special

from spatialpp.margins.checks import error_size

ENTRIES = np.triu_indices(2)
"""Where the three entries lie in a scale matrix."""

LEAST_VARIANCE = 1e-6
"""Added to the diagonal of a scale matrix, as a share of the errors' variance. Without it, one
case could make the likelihood infinite."""


class LogScore:
    """The log scores at `observation` and `location` (2, ...), and `scale` (3, ...).

    With the error e, the precision matrix P and a = wind location / wind scale, a score is
    ``log(2 pi) - log det(P) / 2 + e' P e / 2 + log Phi(a)``.
    """

    def __init__(self, observation: np.ndarray, location: np.ndarray, scale: np.ndarray) -> None:
        ww, wt, tt = scale
        determinant = ww * tt - wt * wt
        self._precision = pw, pc, pt = tt / determinant, -wt / determinant, ww / determinant
        self.error = ew, et = observation - location
        self._pull = rw, rt = pw * ew + pc * et, pc * ew + pt * et  # P e
        self._variance, self._sd = ww, np.sqrt(ww)
        self.a = location[0] / self._sd
        self.log_kept = special.log_ndtr(self.a)
        normal = (np.log(determinant) + ew * rw + et * rt) / 2 + math.log(2 * math.pi)
        self.value = normal + self.log_kept

    @cached_property
    def hazard(self) -> np.ndarray:
        """``phi(a) / Phi(a)``."""
        return math.sqrt(2 / math.pi) / special.erfcx(self.a * -math.sqrt(0.5))

    def gradient(self) -> np.ndarray:
        """Return the derivatives (5, ...)."""
        (pw, pc, pt), (rw, rt) = self._precision, self._pull
        by_ww = (pw - rw * rw - self.hazard * self.a / self._variance) / 2
        return np.array([self.hazard / self._sd - rw, -rt, by_ww, pc - rw * rt, (pt - rt * rt) / 2])

    def hessian(self) -> dict[tuple[int, int], np.ndarray]:
        """Return the second derivatives on and above the diagonal."""
        (pw, pc, pt), (rw, rt) = self._precision, self._pull
        a, hazard, variance = self.a, self.hazard, self._variance
        curvature = -hazard * (a + hazard)  # of log Phi(a)
        ww, wt, tt = rw * rw, rw * rt, rt * rt
        return {
            (0, 0): pw + curvature / variance,
            (0, 1): pc,
            (1, 1): pt,
            (0, 2): pw * rw - (curvature * a + hazard) / (2 * variance * self._sd),
            (0, 3): pw * rt + pc * rw,
            (0, 4): pc * rt,
            (1, 2): pc * rw,
            (1, 3): pc * rt + pt * rw,
            (1, 4): pt * rt,
            (2, 2): pw * (ww - pw / 2) + a * (curvature * a + 3 * hazard) / (4 * variance**2),
            (2, 3): pw * (wt - pc) + pc * ww,
            (2, 4): pc * (wt - pc / 2),
            (3, 3): pw * (tt - pt) + pc * (2 * wt - pc) + pt * ww,
            (3, 4): pt * (wt - pc) + pc * tt,
            (4, 4): pt * (tt - pt / 2),
        }


class Sandwich:
    """The entries of ``F S F'`` for symmetric S, as a function of the free entries of F.

    Each entry is a quadratic form in F, whose coefficients are linear in the entries of S.
    """

    def __init__(self, free: tuple[np.ndarray, ...]) -> None:
        self._free = free
        count = len(free[0])
        units, symmetric = np.zeros((count, 2, 2)), np.zeros((3, 2, 2))
        units[(np.arange(count), *free)] = 1
        symmetric[(np.arange(3), *ENTRIES)] = symmetric[(np.arange(3), *ENTRIES[::-1])] = 1
        forms = np.einsum("pij,sjk,qlk->ilpqs", units, symmetric, units)[ENTRIES]
        self._forms = forms + forms.swapaxes(1, 2)

    def matrix(self, factor: np.ndarray) -> np.ndarray:
        """Return F."""
        matrix = np.zeros((2, 2))
        matrix[self._free] = factor
        return matrix

    def entries(self, factor: np.ndarray, middle: np.ndarray) -> np.ndarray:
        """Return the entries (3, ...) for those of S, `middle` (3, ...)."""
        return (factor @ (factor @ self._forms) / 2) @ middle

    def jacobian(self, factor: np.ndarray, middle: np.ndarray) -> np.ndarray:
        """Return the derivatives (3, free entry, ...)."""
        return (factor @ self._forms) @ middle

    def curvature(self, products: np.ndarray) -> np.ndarray:
        """Sum the second derivatives, given `products` (3, 3) of a loss's gradient with S."""
        return np.einsum("epqs,es->pq", self._forms, products)


IDENTITY = np.array([1.0, 0.0, 1.0])
TRIANGULAR = Sandwich(np.tril_indices(2))
FULL = Sandwich(tuple(np.indices((2, 2)).reshape(2, 4)))


def floored_scale(factor: np.ndarray) -> np.ndarray:
    """Return the entries of a scale matrix from those of its triangular factor."""
    return TRIANGULAR.entries(factor, IDENTITY) + LEAST_VARIANCE * IDENTITY


def factor_of(matrix: np.ndarray) -> np.ndarray:
    """Invert `floored_scale`. Variances under the floor are raised to it."""
    sizes, vectors = np.linalg.eigh(matrix)
    above = np.maximum(sizes - LEAST_VARIANCE, 1e-12 * max(sizes[-1], 1))
    return np.linalg.cholesky((vectors * above) @ vectors.T)[np.tril_indices(2)]


def as_matrix(entries: np.ndarray) -> np.ndarray:
    """Arrange three entries as a symmetric matrix."""
    return entries[[[0, 1], [1, 2]]]


class Design:
    """Turns predictors (case, predictor) into a constant and uncorrelated columns of variance 1.

    A direction in which the predictors do not vary gets no column, and so a slope of 0.
    """

    def __init__(self, predictors: np.ndarray) -> None:
        self._centres, sizes = predictors.mean(axis=0), predictors.std(axis=0)
        sizes = np.where(sizes > 1e-12 * np.abs(self._centres), sizes, np.inf)
        standard = (predictors - self._centres) / sizes
        variances, vectors = np.linalg.eigh(standard.T @ standard / len(standard))
        varies = variances > 1e-10
        self._whitening = vectors[:, varies] / np.sqrt(variances[varies]) / sizes[:, None]

    def columns(self, predictors: np.ndarray) -> np.ndarray:
        """Return the columns (..., column, case) for predictors (..., case, predictor)."""
        varying = ((predictors - self._centres) @ self._whitening).mT
        constant = np.ones((*varying.shape[:-2], 1, varying.shape[-1]))
        return np.ascontiguousarray(np.concatenate([constant, varying], axis=-2))

    def lines(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Express coefficients (..., column) as intercepts and slopes (..., predictor)."""
        slopes = coefficients[..., 1:] @ self._whitening.T
        return coefficients[..., 0] - slopes @ self._centres, slopes


def units_of(errors: np.ndarray, observation: np.ndarray) -> np.ndarray:
    """Return the size of each quantity's errors (2, ...), which is its unit in a search."""
    return np.array([error_size(*pair) for pair in zip(errors, observation, strict=True)])
