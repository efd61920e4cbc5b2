"""What a careful user would write with NumPy, SciPy and gstools. Each takes plain arrays."""

import gstools
import numpy as np
from scipy import optimize, special


def fields(mean: np.ndarray, covariance: np.ndarray, count: int) -> np.ndarray:
    """Draw from a ready covariance matrix, with NumPy's fastest generator and method."""
    generator = np.random.Generator(np.random.SFC64(1))
    return generator.multivariate_normal(
        mean, covariance, count, method="cholesky", check_valid="ignore"
    )


def normal_crps(mean: np.ndarray, sd: np.ndarray, observation: np.ndarray) -> float:
    """Return the mean CRPS of normal forecasts."""
    z = (observation - mean) / sd
    density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    return float(np.mean(sd * (z * (2 * special.ndtr(z) - 1) + 2 * density - 1 / np.sqrt(np.pi))))


def emos_plus(members: np.ndarray, observation: np.ndarray, *, centred: bool) -> float:
    """Fit EMOS+ by BFGS with numerical gradients, and return the CRPS that it reaches.

    Squares keep the coefficients non-negative, as in R's ensembleMOS.
    """
    variance, count = members.var(axis=1, ddof=1), members.shape[1]
    level = observation.mean() if centred else 0.0
    members, observation = members - level, observation - level

    def crps(p: np.ndarray) -> float:
        sd = np.sqrt(p[-2] ** 2 + p[-1] ** 2 * variance)
        return normal_crps(p[0] + members @ p[1:-2] ** 2, sd, observation)

    start = np.array([0.0, *[count**-0.5] * count, 1.0, 1.0])
    return float(optimize.minimize(crps, start, method="BFGS").fun)


def mixture_log_likelihood(errors: np.ndarray, weights: np.ndarray, sd: float) -> float:
    """Return the log-likelihood of BMA for errors (member, case)."""
    densities = np.exp(-((errors / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))
    return float(np.log(weights @ densities).sum())


def bma(members: np.ndarray, observation: np.ndarray) -> float:
    """Fit BMA by plain EM with the stopping rule of R's ensembleBMA. Return the log-likelihood."""
    lines = [np.polyval(np.polyfit(member, observation, 1), member) for member in members.T]
    errors = observation - np.array(lines)
    squares, cases = errors**2, len(observation)
    weights, variance, previous = np.full(len(errors), 1 / len(errors)), squares.mean(), -np.inf
    while True:
        shares = weights[:, None] * np.exp(squares * (-0.5 / variance))
        total = shares.sum(axis=0)
        likelihood = np.log(total).sum() - cases * np.log(2 * np.pi * variance) / 2
        if abs(likelihood - previous) < np.sqrt(np.finfo(float).eps) * (1 + abs(likelihood)):
            return float(likelihood)
        shares /= total
        weights, variance = shares.mean(axis=1), np.vdot(shares, squares) / cases
        previous = likelihood


def variogram(points: np.ndarray, errors: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Pool the days in one call of gstools, on 3-D points, which is faster than its own globe."""
    return gstools.vario_estimate(points, errors, edges.copy())[1]
