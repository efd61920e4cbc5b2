"""Methods that calibrate each station on its own."""

from spatialpp.margins.adaptive_emos import AdaptiveEMOS
from spatialpp.margins.ar_emos import AREMOS, AREnsemble, corrected_ensemble
from spatialpp.margins.bayesian.kriged_quantile_regression import KrigedQuantileRegression
from spatialpp.margins.bayesian.quantile_regression import BayesianQuantileRegression
from spatialpp.margins.bma import BMA
from spatialpp.margins.boosted_emos import BoostedEMOS
from spatialpp.margins.distributional_forest import DistributionalForest
from spatialpp.margins.emos import EMOS
from spatialpp.margins.logistic_regression import LogisticRegression
from spatialpp.margins.mixture import Mixture
from spatialpp.margins.quantile_regression import QuantileRegression
from spatialpp.margins.references import LMF, BiasCorrected, Climatology, ErrorDressing, Raw
from spatialpp.margins.samos import SAMOS
from spatialpp.margins.slp import SLP
from spatialpp.margins.smooth_climatology import SmoothClimatology

__all__ = [
    "AREMOS",
    "BMA",
    "EMOS",
    "LMF",
    "SAMOS",
    "SLP",
    "AREnsemble",
    "AdaptiveEMOS",
    "BayesianQuantileRegression",
    "BiasCorrected",
    "BoostedEMOS",
    "Climatology",
    "DistributionalForest",
    "ErrorDressing",
    "KrigedQuantileRegression",
    "LogisticRegression",
    "Mixture",
    "QuantileRegression",
    "Raw",
    "SmoothClimatology",
    "corrected_ensemble",
]
