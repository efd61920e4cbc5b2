"""Fit a covariance model to an empirical variogram by weighted least squares (Cressie, 1985)."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import optimize

from spatialpp.errors import DataError, check_number, counted
from spatialpp.variogram.models import CovarianceModel, as_model
from spatialpp.variogram.search import Search, announce_bounds


def fit_wls(
    empirical: xr.Dataset, model: Any = "exponential", *, sill: float | None = None
) -> CovarianceModel:
    """Minimise ``sum(pairs * (empirical / model - 1) ** 2)`` over the bins.

    Parameters
    ----------
    empirical
        The result of `empirical`.
    model
        "exponential" or "matern", whose smoothness is fitted too. Or a model of ours or of
        gstools, which keeps its shape and gets a new nugget, partial sill and range.
    sill
        Holds the sum of nugget and partial sill at this value, such as the errors' variance.

    Returns
    -------
    CovarianceModel
        Its `on_bound` names the parameters that ended on a bound.
    """
    if not isinstance(empirical, xr.Dataset) or "semivariance" not in empirical:
        raise DataError("fit_wls takes an empirical variogram. Call empirical(errors) first.")
    if sill is not None:
        check_number("sill", sill, above=0)
    fitted, _ = least_squares(empirical, as_model(model), sill)
    announce_bounds(fitted)
    return fitted


def least_squares(
    empirical: xr.Dataset, model: str | CovarianceModel, sill: float | None
) -> tuple[CovarianceModel, bool]:
    """Return the fitted model, and whether the search converged."""
    distance, observed, pairs = (
        empirical.variables[name].values for name in ("distance", "semivariance", "pairs")
    )
    used = (pairs > 0) & np.isfinite(observed)
    distance, observed, weights = distance[used], observed[used], pairs[used] / pairs[used].sum()
    search = Search.over(model, distance)
    needed = search.bounds.shape[1] + 1 if sill is None else 1
    if len(distance) < needed:
        raise DataError(
            f"The variogram has {counted(len(distance), 'bin')} with pairs, and this fit needs "
            f"{needed}. Use more bins or a longer max_distance, or fit by likelihood."
        )
    if not observed.any():
        raise DataError(
            "The errors are the same at all stations, so they have no variogram. "
            "Check that the stations are not copies of one another."
        )

    def ratios_and_sill(point: np.ndarray) -> tuple[np.ndarray, float]:
        ratios = observed / np.maximum(search.model_at(point).variogram(distance), 1e-12)
        return ratios, sill or weights @ ratios**2 / (weights @ ratios)

    def residuals(point: np.ndarray) -> np.ndarray:
        ratios, best_sill = ratios_and_sill(point)
        return np.sqrt(weights) * (ratios / best_sill - 1)

    ranges = np.geomspace(search.shortest, 10 * search.longest, 8)
    starts = [search.start(share, length) for share in (0.1, 0.5) for length in ranges]
    start = min(starts, key=lambda point: np.sum(residuals(point) ** 2))
    optimum = optimize.least_squares(
        residuals, start, bounds=search.bounds, ftol=1e-13, xtol=1e-10, gtol=1e-13, max_nfev=500
    )
    return search.result(optimum.x, ratios_and_sill(optimum.x)[1]), bool(optimum.success)
