"""Gaussian error fields at any set of points."""

from spatialpp.fields.gaussian import sample

__all__ = ["sample"]
