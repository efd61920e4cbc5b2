"""Geostatistical output perturbation (Gel, Raftery and Gneiting, 2004)."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from spatialpp.contract import Dependence, Needs
from spatialpp.data.cases import Cases
from spatialpp.distributions import Distribution, Normal
from spatialpp.errors import DataError, OptionError, listing, suggestion
from spatialpp.margins import bias
from spatialpp.spatial.copula import GaussianField
from spatialpp.spatial.geostatistical import Geostatistical
from spatialpp.variogram import CovarianceModel
from spatialpp.variogram.pairs import ErrorFields


@dataclass(frozen=True, kw_only=True)
class GOP(Geostatistical):
    """One bias-corrected forecast plus a Gaussian error field, whose variance is the fitted sill.

    Parameters
    ----------
    member
        The label of the member to dress. By default it is the ensemble mean, or the one forecast
        of a deterministic model. Where that member is missing, it is filled as for EMOS.
    model
        "exponential" or "matern". Or a model of `spatialpp.variogram` or of gstools, which keeps
        its shape and gets a new nugget, partial sill and range.
    fitting
        "wls" for weighted least squares on the empirical variogram, "ml" for maximum likelihood,
        or "fixed" to use `model` as it is.
    bins, max_distance, estimator
        For "wls", as in `spatialpp.variogram.empirical`.
    sill
        For "wls". A variogram cannot see an error that all stations share, so on a small network
        its sill falls short of the errors' variance. "free" accepts that, and "variance" holds the
        sill at that variance. "auto" holds it only if a free one is off by a factor of over 1.5.
    """

    member: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.member, str | int | None):
            raise OptionError(f"member must be the label of one member, not {self.member!r}.")
        if self.member is not None:
            object.__setattr__(self, "member", str(self.member))

    @property
    def needs(self) -> Needs:
        """Positions, and members if one is named."""
        return Needs(positions=True, members=self.member is not None)

    def estimate(self, cases: Cases) -> xr.Dataset:
        """Fit the bias correction, and then the covariance of its residuals."""
        forecast = self._forecast(cases)
        parameters = bias.fit_line(forecast, cases)
        residuals = cases.observation - bias.corrected(parameters, forecast)
        bias.error_size(residuals, cases.observation)
        return parameters.assign(self._estimate_covariance(cases, residuals))

    def distribution(self, parameters: xr.Dataset, cases: Cases) -> Distribution:
        """Return normals around the corrected forecast."""
        sd = np.full(len(cases), np.sqrt(self.covariance(parameters).sill))
        return Normal(bias.corrected(parameters, self._forecast(cases)), sd)

    def dependence(self, parameters: xr.Dataset, cases: Cases) -> Dependence:
        """Return the Gaussian field."""
        return GaussianField(self.covariance(parameters), cases.positions())

    def variogram(self, data: xr.Dataset) -> tuple[xr.Dataset, CovarianceModel]:
        """Fit on `data`, and return the residuals' empirical variogram with the fitted model."""
        fit = self.fit(data)
        model = self.covariance(fit.parameters)
        errors = ErrorFields.from_labelled(data.observation - fit.predict(data).mean())
        return self._empirical(errors), model

    def _forecast(self, cases: Cases) -> np.ndarray:
        if self.member is None:
            return cases.mean
        members = cases.data.member.values.tolist()
        if self.member not in members:
            raise DataError(
                f"The data have no member {self.member!r}.{suggestion(self.member, members)} "
                f"Choose from {listing(members, 20)}."
            )
        return cases.filled[:, members.index(self.member)]
