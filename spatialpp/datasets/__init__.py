"""Archives to try the methods on."""

from spatialpp.datasets.simulation import simulate

__all__ = ["simulate"]
