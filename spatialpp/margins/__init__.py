"""Methods that calibrate each station on its own."""

from spatialpp.margins.adaptive import AdaptiveEMOS
from spatialpp.margins.bma import BMA
from spatialpp.margins.emos import EMOS
from spatialpp.margins.references import LMF, BiasCorrected, Climatology, ErrorDressing, Raw

__all__ = [
    "BMA",
    "EMOS",
    "LMF",
    "AdaptiveEMOS",
    "BiasCorrected",
    "Climatology",
    "ErrorDressing",
    "Raw",
]
