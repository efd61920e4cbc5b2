"""Calibrated, spatially coherent forecast fields from raw weather ensembles.

Names are imported when they are first used, so that the command line starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from spatialpp.errors import (
    ClusterError,
    DataError,
    FileError,
    MissingExtraError,
    OptionError,
    SpatialppError,
    SpatialppWarning,
)
from spatialpp.version import __version__

if TYPE_CHECKING:
    from spatialpp import datasets, distributions, fields, plot, scores, variogram
    from spatialpp.backtesting import BacktestResult, Verification, backtest, hindcast
    from spatialpp.bivariate import BivariateBMA, BivariateEMOS
    from spatialpp.bivariate.copula import CopulaEMOS, IndependentEMOS
    from spatialpp.contract import (
        FieldStream,
        Fit,
        Forecast,
        Gives,
        Method,
        Needs,
        parameter,
        summarise,
    )
    from spatialpp.data.cases import Cases
    from spatialpp.data.windows import training_window
    from spatialpp.ensembles.lagging import time_lagged
    from spatialpp.ensembles.neighbourhoods import neighbourhood
    from spatialpp.inspection import Inspection, inspect
    from spatialpp.io.read import interpolate, read
    from spatialpp.io.writing import write_fields, write_summary
    from spatialpp.loading import load
    from spatialpp.margins import (
        AREMOS,
        BMA,
        EMOS,
        SAMOS,
        SLP,
        AdaptiveEMOS,
        BayesianQuantileRegression,
        BoostedEMOS,
        DistributionalForest,
        KrigedQuantileRegression,
        LogisticRegression,
        Mixture,
        QuantileRegression,
        SmoothClimatology,
        corrected_ensemble,
    )
    from spatialpp.margins.bayesian.posterior import (
        kriged_coefficients,
        posterior_draws,
        posterior_summary,
        selected_covariates,
    )
    from spatialpp.methods import method, method_names
    from spatialpp.report import write_report
    from spatialpp.snowfall import snow
    from spatialpp.spatial import ECC, GOP, Schaake, Spatial, SpatialBMA, SpatialEMOS

_SUBPACKAGES = ("datasets", "distributions", "fields", "plot", "scores", "variogram")
_HOMES = {
    "backtesting": ("BacktestResult", "Verification", "backtest", "hindcast"),
    "bivariate": ("BivariateBMA", "BivariateEMOS"),
    "bivariate.copula": ("CopulaEMOS", "IndependentEMOS"),
    "contract": (
        "FieldStream",
        "Fit",
        "Forecast",
        "Gives",
        "Method",
        "Needs",
        "parameter",
        "summarise",
    ),
    "data.cases": ("Cases",),
    "ensembles.lagging": ("time_lagged",),
    "ensembles.neighbourhoods": ("neighbourhood",),
    "io.read": ("interpolate", "read"),
    "data.windows": ("training_window",),
    "io.writing": ("write_fields", "write_summary"),
    "inspection": ("Inspection", "inspect"),
    "loading": ("load",),
    "margins": (
        "AREMOS",
        "AdaptiveEMOS",
        "BMA",
        "BayesianQuantileRegression",
        "BoostedEMOS",
        "DistributionalForest",
        "EMOS",
        "KrigedQuantileRegression",
        "LogisticRegression",
        "Mixture",
        "QuantileRegression",
        "SAMOS",
        "SLP",
        "SmoothClimatology",
        "corrected_ensemble",
    ),
    "margins.bayesian.posterior": (
        "kriged_coefficients",
        "posterior_draws",
        "posterior_summary",
        "selected_covariates",
    ),
    "methods": ("method", "method_names"),
    "report": ("write_report",),
    "spatial": ("ECC", "GOP", "Schaake", "Spatial", "SpatialBMA", "SpatialEMOS"),
    "snowfall": ("snow",),
}

__all__ = [
    "AREMOS",
    "BMA",
    "ECC",
    "EMOS",
    "GOP",
    "SAMOS",
    "SLP",
    "AdaptiveEMOS",
    "BacktestResult",
    "BayesianQuantileRegression",
    "BivariateBMA",
    "BivariateEMOS",
    "BoostedEMOS",
    "Cases",
    "ClusterError",
    "CopulaEMOS",
    "DataError",
    "DistributionalForest",
    "FieldStream",
    "FileError",
    "Fit",
    "Forecast",
    "Gives",
    "IndependentEMOS",
    "Inspection",
    "KrigedQuantileRegression",
    "LogisticRegression",
    "Method",
    "MissingExtraError",
    "Mixture",
    "Needs",
    "OptionError",
    "QuantileRegression",
    "Schaake",
    "SmoothClimatology",
    "Spatial",
    "SpatialBMA",
    "SpatialEMOS",
    "SpatialppError",
    "SpatialppWarning",
    "Verification",
    "__version__",
    "backtest",
    "corrected_ensemble",
    "datasets",
    "distributions",
    "fields",
    "hindcast",
    "inspect",
    "interpolate",
    "kriged_coefficients",
    "load",
    "method",
    "method_names",
    "neighbourhood",
    "parameter",
    "plot",
    "posterior_draws",
    "posterior_summary",
    "read",
    "scores",
    "selected_covariates",
    "snow",
    "summarise",
    "time_lagged",
    "training_window",
    "variogram",
    "write_fields",
    "write_report",
    "write_summary",
]


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
