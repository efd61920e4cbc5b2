"""The three nouns: a Method is fitted to give a Fit, which predicts a Forecast."""

from spatialpp.contract.declarations import Gives, Needs
from spatialpp.contract.fit import Fit
from spatialpp.contract.forecast import Forecast
from spatialpp.contract.method import Method, Wrapper, parameter
from spatialpp.contract.stream import FieldStream
from spatialpp.contract.summary import summarise

__all__ = [
    "FieldStream",
    "Fit",
    "Forecast",
    "Gives",
    "Method",
    "Needs",
    "Wrapper",
    "parameter",
    "summarise",
]
