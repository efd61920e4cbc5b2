"""Empirical variograms, covariance models, and two ways to fit one to forecast errors."""

from spatialpp.variogram.least_squares import fit_wls
from spatialpp.variogram.likelihood import fit_ml
from spatialpp.variogram.models import CovarianceModel, Exponential, Matern, from_gstools
from spatialpp.variogram.semivariance import empirical

__all__ = [
    "CovarianceModel",
    "Exponential",
    "Matern",
    "empirical",
    "fit_ml",
    "fit_wls",
    "from_gstools",
]
