"""Mixtures of normals. `centres` and `weights` are (case, member)."""

import math

import numpy as np

from spatialpp.kernels.jit import kernel

_ROOT_TWO = math.sqrt(2)
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


@kernel
def _mean_absolute(mean: float, sd: float) -> float:
    # E|X| for X ~ N(mean, sd^2)
    z = mean / sd
    return mean * math.erf(z / _ROOT_TWO) + 2 * sd * math.exp(-z * z / 2) / _ROOT_TWO_PI


@kernel
def fill_crps(
    y: np.ndarray, centres: np.ndarray, weights: np.ndarray, scales: np.ndarray, out: np.ndarray
) -> None:
    """Write E|X - y| - E|X - X'| / 2 for `y` (row, case). `scales` is (case, member)."""
    for case in range(len(centres)):
        mu, w, sigma = centres[case], weights[case], scales[case]
        half_spread = 0.0
        for m in range(len(mu)):
            half_spread += w[m] * w[m] * sigma[m] / math.sqrt(math.pi)
            for k in range(m):
                if w[m] * w[k] > 0:
                    sd = math.sqrt(sigma[m] ** 2 + sigma[k] ** 2)
                    half_spread += w[m] * w[k] * _mean_absolute(mu[m] - mu[k], sd)
        for row in range(len(y)):
            error = 0.0
            for m in range(len(mu)):
                if w[m] > 0:
                    error += w[m] * _mean_absolute(mu[m] - y[row, case], sigma[m])
            out[row, case] = error - half_spread


@kernel
def _lower_quantile(
    z: float, sign: float, mu: np.ndarray, w: np.ndarray, scales: np.ndarray
) -> float:
    # The quantile of sign * X at the level Phi(z), for z <= 0, where erfc loses no digits.
    # It lies between the components' own quantiles at that level.
    level = math.erfc(-z / _ROOT_TWO) / 2
    low, high, x, narrowest = math.inf, -math.inf, 0.0, math.inf
    for m in range(len(mu)):
        if w[m] > 0:
            component = sign * mu[m] + scales[m] * z
            low, high, narrowest = (
                min(low, component),
                max(high, component),
                min(narrowest, scales[m]),
            )
            x += w[m] * component
    for _ in range(200):
        cdf, density = 0.0, 0.0
        for m in range(len(mu)):
            if w[m] > 0:
                u = (x - sign * mu[m]) / scales[m]
                cdf += w[m] * math.erfc(-u / _ROOT_TWO) / 2
                density += w[m] * math.exp(-u * u / 2) / (scales[m] * _ROOT_TWO_PI)
        low, high = (x, high) if cdf < level else (low, x)
        # Newton's step on the logarithm of the CDF, which is nearly straight in the tail.
        step = math.log(level / cdf) * cdf / density
        if abs(step) < 1e-7 * narrowest:
            return x + step
        x = x + step if low < x + step < high else (low + high) / 2
        if not low < x < high:
            break
    return x


@kernel
def normal_to_mixture(
    block: np.ndarray, centres: np.ndarray, weights: np.ndarray, scales: np.ndarray
) -> None:
    """Replace each z of `block` (row, case) by the mixture's quantile at the level Phi(z).

    `scales` is (case, member), or has one row for all cases.
    """
    stride = 1 if len(scales) > 1 else 0
    for row in range(block.shape[0]):
        for case in range(block.shape[1]):
            z = float(block[row, case])
            if math.isfinite(z):
                sign = 1.0 if z <= 0 else -1.0
                mu, w, sigma = centres[case], weights[case], scales[case * stride]
                block[row, case] = sign * _lower_quantile(-abs(z), sign, mu, w, sigma)


@kernel
def pick_members(uniform: np.ndarray, cumulative: np.ndarray, out: np.ndarray) -> None:
    """For each `uniform` (row, case), find the member whose share of [0, 1) holds it.

    `cumulative` (case, member) holds the running sums of the weights, ending in exactly 1.
    """
    for row in range(uniform.shape[0]):
        for case in range(uniform.shape[1]):
            u, sums, passed = uniform[row, case], cumulative[case], 0
            for m in range(len(sums)):
                passed += sums[m] <= u
            out[row, case] = passed


@kernel
def dress(block: np.ndarray, picked: np.ndarray, centres: np.ndarray, scales: np.ndarray) -> None:
    """Scale and shift each z of `block` to its `picked` member. One column there serves all.

    `scales` is (member,).
    """
    stride = 1 if picked.shape[1] > 1 else 0
    for row in range(block.shape[0]):
        for case in range(block.shape[1]):
            m = np.uint32(picked[row, case * stride])
            block[row, case] = centres[case, m] + scales[m] * block[row, case]
