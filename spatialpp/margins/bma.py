"""Bayesian model averaging (Raftery, Gneiting, Balabdaoui and Polakowski, 2005)."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import optimize

from spatialpp.contract import Method, Needs, parameter
from spatialpp.data.cases import Cases
from spatialpp.distributions import NormalMixture
from spatialpp.errors import check_flag
from spatialpp.margins import bias
from spatialpp.margins.em import MixtureLikelihood


@dataclass(frozen=True, kw_only=True)
class BMA(Method):
    """A weighted mixture of normals, one around each bias-corrected member, with one `sd`.

    The members of a group share their correction and their weight. Where members are missing,
    the weights of the others are renormalised.

    Parameters
    ----------
    refine
        Whether `sd` is afterwards adjusted to minimise the training CRPS.
    """

    refine: bool = False

    def __post_init__(self) -> None:
        check_flag("refine", self.refine)

    @property
    def needs(self) -> Needs:
        """Members."""
        return Needs(members=True)

    def estimate(self, cases: Cases) -> xr.Dataset:
        """Correct each member by least squares, then fit weights and `sd` by likelihood."""
        bias.check_enough(len(cases), 3)
        lines = bias.fit_member_lines(cases)
        centres, observation = bias.corrected(lines, cases.ensemble), cases.observation
        errors = observation - np.ascontiguousarray(centres.T)
        size = bias.error_size(np.fmin.reduce(np.abs(errors)), observation)
        weights, sd, converged = MixtureLikelihood(errors / size, cases.membership).maximise()
        sd *= size
        if self.refine:
            sd = _least_crps_sd(centres, weights, sd, observation)
        return lines.assign(
            weight=parameter(weights, "weight of the member's component", "member"),
            sd=parameter(sd, "standard deviation of every component"),
            converged=parameter(converged, "whether the search converged"),
        )

    def distribution(self, parameters: xr.Dataset, cases: Cases) -> NormalMixture:
        """Put a normal around each corrected member."""
        centres = bias.corrected(parameters, cases.ensemble)
        return _mixture(centres, parameters.weight.values, float(parameters.sd))


def _mixture(centres: np.ndarray, weights: np.ndarray, sd: float) -> NormalMixture:
    return NormalMixture(centres, weights, np.full(len(weights), sd))


def _least_crps_sd(
    centres: np.ndarray, weights: np.ndarray, sd: float, observation: np.ndarray
) -> float:
    def score(log_ratio: float) -> float:
        return _mixture(centres, weights, sd * np.exp(log_ratio)).crps(observation[None]).mean()

    found = optimize.minimize_scalar(score, bounds=(-4, 2), options={"xatol": 1e-6})
    return sd * float(np.exp(found.x))
