"""Mixtures of one field for each member: spatial BMA, and the noise ensemble."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import xarray as xr

from spatialpp.contract import Needs, parameter
from spatialpp.contract.joint import Dependence, Layer, Separate, WholeMembers
from spatialpp.contract.runs import Runs
from spatialpp.data.cases import Cases
from spatialpp.distances import Positions
from spatialpp.distributions.members import Members, NormalMixture
from spatialpp.errors import check_flag
from spatialpp.fields.sampling import Fill, Sampling
from spatialpp.fields.streams import Stream
from spatialpp.margins import BMA, bias
from spatialpp.margins.checks import error_size
from spatialpp.spatial.geostatistical import Geostatistical
from spatialpp.variogram import CovarianceModel


@dataclass(frozen=True, kw_only=True)
class SpatialBMA(Geostatistical):
    """Each field is one bias-corrected member, drawn by its BMA weight, plus an error field.

    Each member or group has its own covariance model, deflated to the BMA variance, so that
    every station keeps the BMA distribution (Berrocal, Raftery and Gneiting, 2007).

    Parameters
    ----------
    refine
        As for `BMA`.
    model, fitting, bins, max_distance, estimator, sill
        As for `GOP`.
    """

    refine: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag("refine", self.refine)

    @property
    def name(self) -> str:
        """The name in the table of methods."""
        return "spatial-bma"

    @property
    def needs(self) -> Needs:
        """Members and positions."""
        return Needs(members=True, positions=True)

    @property
    def margin(self) -> BMA:
        """The method that gives each station's distribution."""
        return BMA(refine=self.refine)

    def estimate(self, cases: Cases) -> xr.Dataset:
        """Fit BMA, and then the covariance of each member's residuals."""
        parameters = self.margin.estimate_once(cases)
        # The noise ensemble is made from just these covariance models.
        noise = Noise(**{name: self.options[name] for name in Noise().options})
        parameters = parameters.assign(noise.estimate_once(cases).variables)
        deflation = parameters.sd**2 / (parameters.nugget + parameters.partial_sill)
        meaning = "factor that scales the member's covariance to the BMA variance"
        return parameters.assign(deflation=parameter(deflation.values, meaning, "member"))

    def distribution(self, parameters: xr.Dataset, cases: Cases) -> NormalMixture:
        """Return the BMA distributions."""
        return cast(NormalMixture, self.margin.distribution(parameters, cases))

    def dependence(self, parameters: xr.Dataset, runs: Runs) -> Dependence:
        """Give each lead time and quantity its own mixture of fields."""
        mixtures = []
        for _, fitted, cases in runs.layers:
            members = range(fitted.sizes["member"])
            models = tuple(self.covariance(fitted.isel(member=member)) for member in members)
            mixtures.append(_WeightedFields(models, cases.positions()))
        return Separate(mixtures)


@dataclass(frozen=True, eq=False)
class _WeightedFields(WholeMembers):
    """Each field follows a member that is drawn by its weight, with errors from its model."""

    models: tuple[CovarianceModel, ...]
    positions: Positions

    @property
    def uses_sampler(self) -> bool:
        return True

    def cycle(self, margins: Members) -> int:
        return 1

    def leaders(self, margins: Members, fields: int, stream: Stream) -> np.ndarray:
        in_use = margins.case_weights.any(axis=0)
        weights = margins.member_weights * in_use
        weights = weights if weights.any() else in_use
        return stream.generator.choice(weights.size, fields, p=weights / weights.sum())

    def sampler(self, layers: Sequence[Layer], sampling: Sampling) -> Fill:
        (layer,) = layers
        margins = cast(Members, layer.margins)
        positions = self.positions.take(layer.cases.station_index)
        distinct = list(dict.fromkeys(self.models))
        model_of_member = np.array([distinct.index(model) for model in self.models])

        @functools.cache  # many members have no weight, and never need their factor
        def field(number: int) -> Fill:
            return sampling.gaussian(distinct[number], positions)

        def fill(block: np.ndarray, stream: Stream) -> None:
            leaders, used = self.follow(margins, len(block), stream)
            for number in np.unique(model_of_member[leaders]).tolist():
                rows = np.flatnonzero(model_of_member[leaders] == number)
                errors = np.empty((len(rows), block.shape[1]), block.dtype)
                field(number)(errors, stream)
                block[rows] = errors
            margins.dress(block, used)

        return fill


@dataclass(frozen=True, kw_only=True)
class Noise(Geostatistical):
    """The raw members in turn, plus independent noise with the variance of each one's nugget.

    It takes the options of `GOP`, other than `member`.
    """

    @property
    def needs(self) -> Needs:
        """Members and positions."""
        return Needs(members=True, positions=True)

    def estimate(self, cases: Cases) -> xr.Dataset:
        """Fit the covariance of each member's residuals, as GOP would."""
        corrected = bias.corrected(bias.fit_member_lines(cases), cases.ensemble)
        residuals = cases.observation[:, None] - corrected
        error_size(residuals, cases.observation)
        return xr.Dataset(self._estimate_covariance(cases, residuals))

    def distribution(self, parameters: xr.Dataset, cases: Cases) -> NormalMixture:
        """Return equal mixtures of normals around the raw members."""
        # A nugget of 0 leaves the member as it is. The floor only keeps the formulas defined.
        variances = np.maximum(parameters.nugget.values, 1e-18 * parameters.partial_sill.values)
        return NormalMixture(cases.ensemble, np.sqrt(variances))

    def dependence(self, parameters: xr.Dataset, runs: Runs) -> Dependence:
        """Keep each member's field whole."""
        return WholeMembers()
