"""Any margin, tied together by a Gaussian field (Feldmann, 2012, section 4.3)."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from spatialpp.contract import Dependence, Needs
from spatialpp.contract.method import Trainer
from spatialpp.data.cases import Cases
from spatialpp.distances import Positions
from spatialpp.distributions import Distribution
from spatialpp.errors import DataError
from spatialpp.fields.blocks import Fill
from spatialpp.fields.cholesky import Factor
from spatialpp.fields.streams import Stream
from spatialpp.margins import EMOS
from spatialpp.spatial.geostatistical import Geostatistical
from spatialpp.spatial.wrapper import Wrapper
from spatialpp.variogram import CovarianceModel
from spatialpp.variogram.pairs import ErrorFields


@dataclass(frozen=True, eq=False)
class GaussianField(Dependence):
    """A Gaussian copula with the correlation of a covariance model."""

    model: CovarianceModel
    positions: Positions

    def sampler(self, margins: Distribution, cases: Cases, dtype: np.dtype) -> Fill:
        """Factorise the correlation matrix of these cases."""
        factor = Factor(self.model, self.positions.take(cases.station_index), dtype)

        def fill(block: np.ndarray, stream: Stream) -> None:
            stream.fill_normal(block)
            factor.correlate(block)
            margins.from_normal(block)

        return fill


@dataclass(frozen=True, kw_only=True)
class OneField(Geostatistical):
    """A method whose errors are one Gaussian field."""

    @abstractmethod
    def _errors(self, parameters: xr.Dataset, cases: Cases) -> np.ndarray:
        """Return the training errors that the covariance model describes."""

    def _with_covariance(self, parameters: xr.Dataset, cases: Cases) -> xr.Dataset:
        return parameters.assign(self._estimate_covariance(cases, self._errors(parameters, cases)))

    def dependence(self, parameters: xr.Dataset, cases: Cases) -> Dependence:
        """Return the Gaussian field."""
        return GaussianField(self.covariance(parameters), cases.positions())

    def variogram(self, data: xr.Dataset) -> tuple[xr.Dataset, CovarianceModel]:
        """Fit on `data`, and return the errors' empirical variogram with the fitted model."""
        trainer = Trainer(data)
        parameters, cases = trainer.fit(self).parameters, trainer.cases(self)
        errors = ErrorFields.of(cases.table(self._errors(parameters, cases)), cases.positions())
        return self._empirical(errors), self.covariance(parameters)


@dataclass(frozen=True)
class Spatial(Wrapper, OneField):
    """A margin with spatially correlated errors.

    The covariance model is fitted to the margin's standardised training errors, and is then
    rescaled to a correlation, so that each station keeps the margin's distribution exactly.

    Parameters
    ----------
    margin
        A method with a CDF, such as ``EMOS()``.
    model, fitting, bins, max_distance, estimator, sill
        As for `GOP`.
    """

    def __post_init__(self) -> None:
        Wrapper.__post_init__(self)
        Geostatistical.__post_init__(self)

    @property
    def name(self) -> str:
        """The name in the table of methods, where 'spatial-bma' belongs to `SpatialBMA`."""
        return "spatial(bma)" if self.margin.name == "bma" else super().name

    @property
    def needs(self) -> Needs:
        """What the margin needs, and positions."""
        return replace(super().needs, positions=True)

    def estimate(self, cases: Cases) -> xr.Dataset:
        """Fit the margin, and then the covariance of its errors."""
        return self._with_covariance(self.margin.estimate_once(cases), cases)

    def _errors(self, parameters: xr.Dataset, cases: Cases) -> np.ndarray:
        scores = self._normal_scores(parameters, cases)
        if np.isnan(scores).all():
            raise DataError(
                f"{self.margin.name} has no spread in these data, so its errors cannot be "
                "standardised. Choose a margin that fits one, such as 'emos+'."
            )
        return scores


def SpatialEMOS(**options: Any) -> Spatial:
    """Return ``Spatial(EMOS())``, with any options of either."""
    of_emos = {name: options.pop(name) for name in EMOS().options if name in options}
    return Spatial(EMOS(**of_emos), **options)
