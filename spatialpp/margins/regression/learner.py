"""What boosted EMOS and the distributional forest share: families, covariates and checks."""

import math
from dataclasses import dataclass

import numpy as np

from spatialpp.contract import Method, Needs
from spatialpp.data.cases import Cases
from spatialpp.data.covariates import check_covariates, need_forecasts, need_members, signed_power
from spatialpp.errors import OptionError
from spatialpp.margins.checks import check_enough, check_forecasts, check_wet, error_size
from spatialpp.margins.regression.log_scale import Latent, LatentFamily, Lines, LogScale
from spatialpp.newton import Derivatives


@dataclass(frozen=True, kw_only=True)
class Learner(Method):
    """A method that finds out by itself which covariates move the location and the scale."""

    family: LatentFamily = "censored-normal"
    power: float | None = None
    covariates: tuple[str, ...] = ("all",)

    def __post_init__(self) -> None:
        Latent.of(self.family, self.power)
        object.__setattr__(self, "covariates", check_covariates("covariates", self.covariates))
        if not self._named:
            raise OptionError(f"{self.name} needs covariates, such as ['all'].")

    @property
    def needs(self) -> Needs:
        """What it needs from the data."""
        return Needs(
            forecasts="all" in self._named or need_forecasts(self._named),
            members=need_members(self._named),
            support=(self._latent.limit, math.inf),
        )

    @property
    def _named(self) -> tuple[str, ...]:
        return self.covariates

    @property
    def _latent(self) -> Latent:
        return Latent.of(self.family, self.power)

    def _check_forecasts(self, cases: Cases) -> None:
        if self._latent.censored and self.needs.forecasts:
            check_forecasts(cases, self.name)

    def _response(self, cases: Cases) -> np.ndarray:
        """Return the transformed observations."""
        check_enough(len(cases), 4)
        if self._latent.censored:
            check_wet(cases.observation, 4)
        error_size(cases.observation - cases.observation.mean(), cases.observation)
        return signed_power(cases.observation, self._latent.power)

    def _standardised(self, response: np.ndarray) -> tuple[np.ndarray, float, float]:
        """Return the response at order 1, with its origin and unit. Dry stays 0."""
        origin = 0.0 if self._latent.censored else float(response.mean())
        unit = float(response.std())
        return (response - origin) / unit, origin, unit


@dataclass(frozen=True, eq=False)
class Sample:
    """Values (1 or problem, case) of a law, of which those at their limit are censored."""

    values: np.ndarray
    limit: np.ndarray | float
    latent: Latent

    def fit(self, weights: np.ndarray) -> Lines:
        """Fit one location and one log scale for each row of weights (problem, case)."""
        none = np.empty((len(weights), 0, weights.shape[1]))
        values = np.broadcast_to(self.values, weights.shape)
        model = LogScale(none, none, values, weights, family=self.latent.law, limit=self.limit)
        return model.fit("likelihood")

    def loss(self, location: np.ndarray, log_scale: np.ndarray) -> Derivatives:
        """Return each case's negative log-likelihood, with derivatives by the two arguments."""
        return self.latent.loss(self.values, self.limit, location, log_scale)


def informative(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Standardise covariates (case, covariate), and mark those that add information.

    A constant does not, nor does a copy of an earlier covariate in other units.
    """
    standard = values - values.mean(axis=0)
    sizes = np.sqrt(np.mean(standard**2, axis=0))
    varies = sizes > 1e-10 * np.abs(values).max(axis=0)
    standard /= np.where(varies, sizes, np.inf)
    repeats = np.triu(np.abs(standard.T @ standard) > len(values) * (1 - 1e-9), 1).any(axis=0)
    return standard, varies & ~repeats
