"""Predictive distributions for a flat list of cases."""

from spatialpp.distributions.base import Distribution
from spatialpp.distributions.location_scale import Normal, StudentT
from spatialpp.distributions.members import Ensemble, Members, NormalMixture

__all__ = ["Distribution", "Ensemble", "Members", "Normal", "NormalMixture", "StudentT"]
