"""What a `spatialpp.Wrapper` sees, and the two kinds of dependence that it can return."""

from spatialpp.contract.runs import Runs
from spatialpp.dependence.copula import GaussianCopula
from spatialpp.dependence.reordering import Reordering

__all__ = ["GaussianCopula", "Reordering", "Runs"]
