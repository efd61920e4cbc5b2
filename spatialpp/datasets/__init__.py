"""Archives to try the methods on."""

from spatialpp.datasets.catalogue import groups, load, names, outlines
from spatialpp.datasets.simulation import simulate

__all__ = ["groups", "load", "names", "outlines", "simulate"]
