"""Newton's method with lower bounds, for many small problems at once.

SciPy has no bounded Newton method, and none that takes a batch. Its L-BFGS-B needs hundreds of
passes, and can stall, on the nearly collinear members of an ensemble, where this needs about six.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

Expansion: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Values (problem,), gradients (problem, p) and Hessians (problem, p, p)."""


@dataclass(frozen=True)
class Optimum:
    """The parameters (problem, p) and objective that were reached, and whether that is all."""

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
    when a full step promises less than `tolerance`. No step that raises the objective is taken.
    """
    point, active = np.maximum(start, lower), np.arange(len(start))
    value, gradient, hessian = objective(point, active)
    step, length = np.zeros_like(point), np.ones(len(point))
    converged, moved = np.zeros(len(point), dtype=bool), active
    for _ in range(most_passes):
        step[moved] = bounded_step(gradient[moved], hessian[moved], lower - point[moved])
        promise = -np.sum(gradient * step, axis=1)
        done = moved[promise[moved] < tolerance]
        point[done], converged[done] = np.maximum(point[done] + step[done], lower), True
        active = active[~converged[active] & (length[active] > 1e-12)]
        if not len(active):
            break
        trial = np.maximum(point[active] + length[active, None] * step[active], lower)
        with np.errstate(all="ignore"):  # a wild trial is simply turned down
            found = objective(trial, active)
        better = found[0] <= value[active] - 1e-4 * length[active] * promise[active]
        better &= np.isfinite(found[2]).all(axis=(1, 2))
        moved = active[better]
        point[moved] = trial[better]
        value[moved], gradient[moved], hessian[moved] = (part[better] for part in found)
        length[active] = np.where(better, 1.0, length[active] / 3)
    return Optimum(point, value, converged)


def bounded_step(gradient: np.ndarray, hessian: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Minimise each quadratic model subject to ``step >= floor``, by an active-set method."""
    identity, problems = np.eye(gradient.shape[1]), np.arange(len(gradient))
    scale = np.sqrt(np.abs(np.diagonal(hessian, axis1=1, axis2=2)))
    scale = np.where(scale > 1e-12, scale, 1.0)
    gradient, floor = gradient / scale, floor * scale
    held = (floor > -1e-14) & (gradient > 0)
    # Curvature is made positive only among the parameters that can move, so that a solution on a
    # bound is still reached at Newton's pace. The least curvature settles collinear predictors.
    hessian = hessian / (scale[:, :, None] * scale[:, None, :])
    sizes, vectors = np.linalg.eigh(
        np.where(held[:, :, None] | held[:, None, :], identity, hessian)
    )
    hessian = (vectors * np.maximum(np.abs(sizes), 1e-10)[:, None, :]) @ vectors.mT

    step = np.zeros_like(gradient)
    for _ in range(4 * len(identity)):
        system = np.where(held[:, :, None], identity, hessian)
        target = np.linalg.solve(system, np.where(held, floor, -gradient)[:, :, None])[:, :, 0]
        crossing = ~held & (target < floor)
        share = np.divide(floor - step, target - step, np.ones_like(step), where=crossing)
        reach = share.min(axis=1, keepdims=True)
        held |= crossing & (share == reach)
        step = np.where(held, floor, np.maximum(step + reach * (target - step), floor))
        push = np.where(held, gradient + (hessian @ step[:, :, None])[:, :, 0], 0.0)
        release = ~crossing.any(axis=1) & (push.min(axis=1) < -1e-12)
        held[problems[release], push.argmin(axis=1)[release]] = False
        if not (crossing.any() or release.any()):
            break
    return step / scale
