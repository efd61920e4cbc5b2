"""The predictive distributions that a margin of your own can return.

Each object holds one distribution for each case, that is, for each station and time that has data.
Its parameters are NumPy arrays (case,), in the order of the cases that ``Method.distribution`` is
given. For another family, subclass `Distribution`.

Examples
--------
>>> import numpy as np
>>> from spatialpp.distributions import Normal
>>> two = Normal(np.array([0.0, 10.0]), 2.0)
>>> two.cdf(np.array([[0.0, 10.0]]))
array([[0.5, 0.5]])
"""

from spatialpp.distributions.base import Distribution
from spatialpp.distributions.censored import Censored
from spatialpp.distributions.location_scale import Normal, StudentT
from spatialpp.distributions.log_normal import LogNormal
from spatialpp.distributions.members import Ensemble, NormalMixture
from spatialpp.distributions.pool import Pool
from spatialpp.distributions.quantiles import Quantiles
from spatialpp.distributions.truncated import TruncatedNormal

__all__ = [
    "Censored",
    "Distribution",
    "Ensemble",
    "LogNormal",
    "Normal",
    "NormalMixture",
    "Pool",
    "Quantiles",
    "StudentT",
    "TruncatedNormal",
]
