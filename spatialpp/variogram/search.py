"""The parameters that both ways of fitting search for, and their bounds."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize

from spatialpp.errors import warn
from spatialpp.variogram.models import CovarianceModel, check_follows_shape, template

_SMOOTHNESS_BOUNDS = (0.1, 10.0)
_ADVICE = {
    "partial_sill": "the errors show no spatial correlation",
    "range": "the distances between the stations do not determine it",
    "smoothness": "the data do not determine it, so consider the exponential model",
}


@dataclass(frozen=True)
class Search:
    """A point is the nugget's share of the sill, the log range and, if free, the log smoothness.

    The sill is not searched for: given these, both objectives have it in closed form.
    """

    model: str | CovarianceModel
    shortest: float
    longest: float

    @classmethod
    def over(cls, model: str | CovarianceModel, distances: np.ndarray) -> "Search":
        """Bound the range by a quarter of the shortest distance and 1,000 times the longest."""
        check_follows_shape(model, "a fit")
        apart = distances[distances > 1e-9]
        return cls(model, *((apart.min(), apart.max()) if len(apart) else (1.0, 1.0)))

    @property
    def bounds(self) -> np.ndarray:
        """The lower and the upper bounds, as two rows."""
        bounds = [(0.0, 1.0), np.log([self.shortest / 4, self.longest * 1000])]
        return np.array(bounds + [np.log(_SMOOTHNESS_BOUNDS)] * (self.model == "matern")).T

    def start(self, share: float, distance: float) -> np.ndarray:
        """Return the point with this share of nugget and this range, at the exponential shape."""
        point = [share, np.log(distance), np.log(0.5)][: self.bounds.shape[1]]
        return np.clip(point, *self.bounds)

    def model_at(self, point: np.ndarray, sill: float = 1.0) -> CovarianceModel:
        """Return the model at a point."""
        share, lengths = float(point[0]), np.exp(point[1:]).tolist()
        rest = dict(zip(("range", "smoothness"), lengths, strict=False))
        variances: dict[str, Any] = {"nugget": sill * share, "partial_sill": sill * (1 - share)}
        return replace(template(self.model), **variances, **rest)

    def correlations(self, point: np.ndarray, distances: np.ndarray) -> np.ndarray:
        """Return the correlation at some distances, and then its derivative in each parameter."""

        def shape(at: np.ndarray) -> np.ndarray:
            model = self.model_at(at)
            return model.shape(distances / model.range)

        # Only the correlation function is differenced, and never the likelihood.
        steps, here = 1e-5 * np.eye(len(point))[1:], shape(point)
        slopes = [(1 - point[0]) * (shape(point + h) - shape(point - h)) / 2e-5 for h in steps]
        return np.array([(1 - point[0]) * here, -here, *slopes])

    def result(self, point: np.ndarray, sill: float) -> CovarianceModel:
        """Return the fitted model, which names its parameters that ended on a bound."""
        lower, upper = self.bounds
        # Optimisers stop just short of a bound. A share of nugget matters even when it is small.
        nearness = np.array([1e-7, 1e-3, 1e-3])[: len(point)]
        low, high = point - lower < nearness, upper - point < nearness
        point = np.where(low, lower, np.where(high, upper, point))
        names = ["partial_sill" if high[0] else "nugget", "range", "smoothness"]
        on_bound = tuple(names[k] for k in np.flatnonzero(low | high))
        return replace(self.model_at(point, float(sill)), on_bound=on_bound)


def descend(
    objective: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: np.ndarray,
    bounds: np.ndarray,
    digits: int,
) -> tuple[np.ndarray, bool]:
    """Minimise a value that comes with its gradient, to so many digits, within bounds (2, axis).

    Also return whether the search converged.
    """
    gain, slope, flat = (10.0 ** (lost - digits) for lost in (0, 6, 9))
    options = {"ftol": gain, "gtol": slope, "maxfun": 300}
    optimum = optimize.minimize(
        objective, start, jac=True, method="L-BFGS-B", bounds=bounds.T, options=options
    )
    # The line search may give up at the optimum itself, where only rounding error is left.
    downhill = np.clip(optimum.x - optimum.jac, *bounds) - optimum.x
    return optimum.x, bool(optimum.success or np.abs(downhill).max() < flat)


def announce_bounds(*models: CovarianceModel) -> None:
    """Warn of the first parameter on a bound. A nugget of 0 is ordinary, and is only recorded."""
    on_bounds = [(model, name) for model in models for name in model.on_bound if name != "nugget"]
    for model, name in on_bounds[:1]:
        warn(
            f"The fitted {name} ended on a bound, at {getattr(model, name):.4g}: {_ADVICE[name]}. "
            "Look at the empirical variogram."
        )
