"""Mixtures of extended skew-normal distributions, whose density alone has a closed form.

A component is ``location + alpha Z + beta E``, for standard normals Z and E, given Z >= -a. With
beta = 0 it is a truncated normal. Each case's density is interpolated by polynomials on panels
that resolve every component, and the polynomials are integrated exactly.

`parts` (case, component, 4) holds the weight, the anchor ``location - alpha n``, a, and
``log Phi(a) + n^2 / 2``, where n = min(a, 0). None of these grows as a falls far below zero.
"""

import math

import numpy as np
from numpy.polynomial import chebyshev, legendre

from spatialpp.kernels.jit import kernel

CDF, QUANTILE, CRPS = range(3)

_REACH = 8.6  # standard deviations, beyond which lies a probability under 1e-17
_PANELS = 6  # to a zone. With 20 nodes to a panel, a CDF is good to about 13 digits.
_NODES, _WEIGHTS = legendre.leggauss(20)
_TO_DENSITY = np.ascontiguousarray(np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1)))
_TO_CDF = np.ascontiguousarray(chebyshev.chebint(_TO_DENSITY, lbnd=-1))
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


@kernel
def _density(x: float, parts: np.ndarray, alpha: float, beta: float) -> float:
    # Each component has phi(t) Phi(q) / (s Phi(a)), with t = (x - location) / s.
    s = math.sqrt(alpha * alpha + beta * beta)
    rho, r, total = alpha / s, beta / s, 0.0
    for k in range(len(parts)):
        weight, anchor, a, constant = parts[k, 0], parts[k, 1], parts[k, 2], parts[k, 3]
        if weight == 0:
            continue
        n, d = min(a, 0.0), (x - anchor) / s
        q = (a - n + r * r * n + rho * d) / r if r > 0 else math.inf
        if q > -30:
            cdf_at_q = math.erfc(-q / math.sqrt(2)) / 2 if q < _REACH else 1.0
            total += (
                weight * cdf_at_q * math.exp(d * rho * n + (r * r * n * n - d * d) / 2 - constant)
            )
        else:  # Phi(q) would underflow, so phi(q) joins the exponent, and Mills' ratio is a series
            v, ratio = (d + rho * (a - n)) / r, 1.0
            for odd in range(13, 0, -2):
                ratio = 1 - odd * ratio / (q * q)
            exponent = -(v * v + (a - n) ** 2) / 2 - constant
            total -= weight * math.exp(exponent) * ratio / (q * _ROOT_TWO_PI)
    return total / (s * _ROOT_TWO_PI)


@kernel
def _fill_edges(
    parts: np.ndarray, alpha: float, beta: float, zones: np.ndarray, edges: np.ndarray
) -> int:
    # A component has two zones: its body, and the flank that the truncation makes steep.
    count, blur, size = 0, _REACH * beta, abs(alpha)
    for k in range(len(parts)):
        if parts[k, 0] > 0:
            anchor, a = parts[k, 1], parts[k, 2]
            n = min(a, 0.0)
            cut = size * (a - n)
            short = min(cut + blur, _REACH * math.hypot(alpha, beta))
            long = math.hypot(size * _REACH**2 / (math.hypot(n, _REACH) - n), blur)
            zones[count, 0] = anchor - (short if alpha > 0 else long)
            zones[count, 1] = anchor + (long if alpha > 0 else short)
            count += 1
            if a < _REACH and beta > 0:
                flank = anchor - alpha * (a - n)
                zones[count, 0], zones[count, 1] = flank - blur, flank + blur
                count += 1
    first, last = math.inf, -math.inf
    for zone in range(count):
        first, last = min(first, zones[zone, 0]), max(last, zones[zone, 1])
    edges[0], panels = first, 0
    while edges[panels] < last and panels < len(edges) - 1:
        here, end = edges[panels], last
        for zone in range(count):
            low, high = zones[zone, 0], zones[zone, 1]
            if high > here:
                end = min(end, max(low, here + (high - low) / _PANELS))
        panels += 1
        edges[panels] = end
    return panels


@kernel
def _series(coefficients: np.ndarray, u: float) -> float:
    # Clenshaw's sum of Chebyshev polynomials
    newer, older = 0.0, 0.0
    for degree in range(len(coefficients) - 1, 0, -1):
        newer, older = coefficients[degree] + 2 * u * newer - older, newer
    return coefficients[0] + u * newer - older


@kernel
def _add_series(matrix: np.ndarray, node: int, value: float, coefficients: np.ndarray) -> None:
    for degree in range(len(coefficients)):
        coefficients[degree] += matrix[degree, node] * value


@kernel
def _invert(cdf: np.ndarray, density: np.ndarray, target: float) -> float:
    # Newton's method on [-1, 1], with bisection where it strays
    low, high, u = -1.0, 1.0, 0.0
    for _ in range(60):
        excess = _series(cdf, u) - target
        low, high = (u, high) if excess < 0 else (low, u)
        step = -excess / _series(density, u)
        if abs(step) < 1e-9:
            return min(max(u + step, -1.0), 1.0)
        u = u + step if low < u + step < high else (low + high) / 2
    return u


@kernel
def _squares(cdf: np.ndarray, offset: float, low: float, high: float) -> float:
    # The integral of (offset + cdf)^2 over a part of [-1, 1]
    half, total = (high - low) / 2, 0.0
    if half > 0:
        for node in range(len(_NODES)):
            total += _WEIGHTS[node] * (offset + _series(cdf, low + half * (1 + _NODES[node]))) ** 2
    return total * half


@kernel
def answer(
    question: int, values: np.ndarray, parts: np.ndarray, alpha: np.ndarray, beta: np.ndarray
) -> None:
    """Replace each of `values` (row, case) by the CDF, the QUANTILE or the CRPS there."""
    most = 2 * parts.shape[1] * (_PANELS + 2)
    zones, edges, below = np.empty((2 * parts.shape[1], 2)), np.empty(most + 1), np.zeros(most + 1)
    density, cdf = np.empty((most, len(_TO_DENSITY))), np.empty((most, len(_TO_CDF)))
    for case in range(len(parts)):
        panels = _fill_edges(parts[case], alpha[case], beta[case], zones, edges)
        density[:panels], cdf[:panels] = 0.0, 0.0
        for p in range(panels):
            half = (edges[p + 1] - edges[p]) / 2
            for node in range(len(_NODES)):
                x = edges[p] + half * (1 + _NODES[node])
                mass = half * _density(x, parts[case], alpha[case], beta[case])
                _add_series(_TO_DENSITY, node, mass, density[p])
                _add_series(_TO_CDF, node, mass, cdf[p])
            below[p + 1] = below[p] + _series(cdf[p], 1.0)

        for row in range(len(values)):
            value = values[row, case]
            if math.isnan(value) or panels == 0:
                values[row, case] = math.nan
            elif question == CRPS:
                score = max(edges[0] - value, 0.0) + max(value - edges[panels], 0.0)
                for p in range(panels):
                    half = (edges[p + 1] - edges[p]) / 2
                    u = min(max((value - edges[p]) / half - 1, -1.0), 1.0)
                    score += half * _squares(cdf[p], below[p], -1.0, u)
                    score += half * _squares(cdf[p], below[p] - 1, u, 1.0)
                values[row, case] = score
            else:
                p, starts = 0, edges if question == CDF else below
                while p < panels - 1 and starts[p + 1] < value:
                    p += 1
                half = (edges[p + 1] - edges[p]) / 2
                if question == QUANTILE:
                    u = _invert(cdf[p], density[p], value - below[p])
                    values[row, case] = edges[p] + half * (1 + u)
                elif edges[0] < value < edges[panels]:
                    level = below[p] + _series(cdf[p], (value - edges[p]) / half - 1)
                    values[row, case] = min(max(level, 0.0), 1.0)
                else:
                    values[row, case] = 0.0 if value <= edges[0] else 1.0
