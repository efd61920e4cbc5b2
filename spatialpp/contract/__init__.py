"""The three nouns: a Method is fitted to give a Fit, which predicts a Forecast."""

from spatialpp.contract.dependence import Dependence
from spatialpp.contract.fit import Fit
from spatialpp.contract.forecast import Forecast
from spatialpp.contract.method import Gives, Method, Needs, parameter

__all__ = ["Dependence", "Fit", "Forecast", "Gives", "Method", "Needs", "parameter"]
