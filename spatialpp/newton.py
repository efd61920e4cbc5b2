"""Newton's method with lower bounds, for many small problems at once, and its derivatives.

SciPy has no bounded Newton method, and none that takes a batch. Its L-BFGS-B needs hundreds of
passes, and can stall, on the nearly collinear members of an ensemble, where this needs about six.

The method takes exact first and second derivatives. `Curve` and `Derivatives` hold those of a
function in each case, and the chain rule turns them into the `Expansion` of an objective.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

Expansion: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Values (problem,), gradients (problem, p) and Hessians (problem, p, p)."""

Curve: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray]
"""A function of one argument: its value, and its first and second derivative."""


@dataclass(frozen=True)
class Optimum:
    """By problem, the point (problem, p) and value that were reached, and if it is a minimum."""

    point: np.ndarray
    value: np.ndarray
    converged: np.ndarray


def minimise(
    objective: Callable[[np.ndarray, np.ndarray], Expansion],
    start: np.ndarray,
    lower: np.ndarray,
    *,
    tolerance: float = 1e-11,
    most_passes: int = 300,
) -> Optimum:
    """Minimise objectives of order 1, subject to ``point >= lower``.

    ``objective(points, problems)`` expands the problems with those numbers. A problem is done
    when a full step is expected to gain less than `tolerance`. No step raises the objective.
    """
    point, active = np.maximum(start, lower), np.arange(len(start))
    value, gradient, hessian = objective(point, active)
    step, length = np.zeros_like(point), np.ones(len(point))
    converged, moved = np.zeros(len(point), dtype=bool), active
    for _ in range(most_passes):
        step[moved] = bounded_step(gradient[moved], hessian[moved], lower - point[moved])
        expected_fall = -np.sum(gradient * step, axis=1)
        done = moved[expected_fall[moved] < tolerance]
        point[done], converged[done] = np.maximum(point[done] + step[done], lower), True
        active = active[~converged[active] & (length[active] > 1e-12)]
        if not len(active):
            break
        trial = np.maximum(point[active] + length[active, None] * step[active], lower)
        with np.errstate(all="ignore"):  # a trial that overflows is simply rejected
            expansion = objective(trial, active)
        better = expansion[0] <= value[active] - 1e-4 * length[active] * expected_fall[active]
        better &= np.isfinite(expansion[2]).all(axis=(1, 2))
        moved = active[better]
        point[moved] = trial[better]
        value[moved], gradient[moved], hessian[moved] = (part[better] for part in expansion)
        length[active] = np.where(better, 1.0, length[active] / 3)
    return Optimum(point, value, converged)


def bounded_step(gradient: np.ndarray, hessian: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Minimise each quadratic model subject to ``step >= floor``, by an active-set method."""
    identity, problems = np.eye(gradient.shape[1]), np.arange(len(gradient))
    scale = np.sqrt(np.abs(np.diagonal(hessian, axis1=1, axis2=2)))
    scale = np.where(scale > 1e-12, scale, 1.0)
    gradient, floor = gradient / scale, floor * scale
    on_bound = (floor > -1e-14) & (gradient > 0)
    # Curvature is made positive only among the parameters that can move, so that a solution on a
    # bound is still reached at Newton's pace. The least curvature settles collinear predictors.
    hessian = hessian / (scale[:, :, None] * scale[:, None, :])
    eigenvalues, vectors = np.linalg.eigh(
        np.where(on_bound[:, :, None] | on_bound[:, None, :], identity, hessian)
    )
    hessian = (vectors * np.maximum(np.abs(eigenvalues), 1e-10)[:, None, :]) @ vectors.mT

    step = np.zeros_like(gradient)
    for _ in range(4 * len(identity)):
        system = np.where(on_bound[:, :, None], identity, hessian)
        target = np.linalg.solve(system, np.where(on_bound, floor, -gradient)[:, :, None])[:, :, 0]
        crossing = ~on_bound & (target < floor)
        share = np.divide(floor - step, target - step, np.ones_like(step), where=crossing)
        reach = share.min(axis=1, keepdims=True)
        on_bound |= crossing & (share == reach)
        step = np.where(on_bound, floor, np.maximum(step + reach * (target - step), floor))
        multipliers = np.where(on_bound, gradient + (hessian @ step[:, :, None])[:, :, 0], 0.0)
        release = ~crossing.any(axis=1) & (multipliers.min(axis=1) < -1e-12)
        on_bound[problems[release], multipliers.argmin(axis=1)[release]] = False
        if not (crossing.any() or release.any()):
            break
    return step / scale


class Derivatives(NamedTuple):
    """A function of several arguments in each case. ``second[i][j]`` is given for j <= i."""

    value: np.ndarray
    first: Sequence[np.ndarray]
    second: Sequence[Sequence[np.ndarray]]

    def through(self, argument: int, inner: Curve) -> "Derivatives":
        """Let one argument be a function of a new one, which takes its place."""
        _, slope, curvature = inner
        first, second = list(self.first), [list(row) for row in self.second]
        first[argument] = self.first[argument] * slope
        for other in range(len(first)):
            i, j = max(argument, other), min(argument, other)
            second[i][j] = second[i][j] * slope
        second[argument][argument] *= slope
        second[argument][argument] += self.first[argument] * curvature
        return Derivatives(self.value, first, second)

    def with_last(self, inner: "Derivatives") -> "Derivatives":
        """Let the last argument be a function of the others and of a new last one."""
        last = len(self.first) - 1
        direct = self.first[:last]
        by_last, cross, curvature = self.first[last], self.second[last], self.second[last][last]
        first = [by_last * slope for slope in inner.first]
        second = [
            [
                curvature * inner.first[i] * inner.first[j] + by_last * entry
                for j, entry in enumerate(row)
            ]
            for i, row in enumerate(inner.second)
        ]
        for j, slope in enumerate(direct):
            first[j] += slope
            second[last][j] += cross[j] * inner.first[last]
            for i in range(j, last):
                mixed = cross[i] * inner.first[j] + cross[j] * inner.first[i]
                second[i][j] += self.second[i][j] + mixed
        return Derivatives(self.value, first, second)
