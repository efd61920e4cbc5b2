"""Figures. Each function draws on matplotlib axes, and returns them."""

from spatialpp.plot.maps import fields
from spatialpp.plot.variograms import variogram

__all__ = ["fields", "variogram"]
