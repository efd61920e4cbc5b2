"""Geostatistical output perturbation (Gel, Raftery and Gneiting, 2004)."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from spatialpp.contract import Needs
from spatialpp.contract.joint import Separate
from spatialpp.contract.runs import Runs
from spatialpp.data.cases import Cases
from spatialpp.dependence.gaussian import Gaussian, ModelField
from spatialpp.distributions import Distribution, Normal
from spatialpp.errors import DataError, OptionError, listing, suggestion
from spatialpp.margins.bias import corrected, fit_line
from spatialpp.margins.checks import error_size
from spatialpp.spatial.geostatistical import OneField
from spatialpp.variogram.semivariance import ErrorFields


@dataclass(frozen=True, kw_only=True)
class GOP(OneField):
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
        or "fixed" to use `model` as it is. A variogram cannot see an error that all stations
        share, which is most of the error on a small network. So "auto" is "ml" for up to 100
        stations, unless an option for "wls" is set, and otherwise "wls".
    bins, max_distance, estimator
        For "wls", as in `spatialpp.variogram.empirical`.
    sill
        For "wls": "free", or "variance" to hold it at the errors' variance. "auto" holds it only
        if a free one is off by a factor of more than 2, or if there are fewer than five bins.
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
        parameters = fit_line(self._forecast(cases), cases)
        errors = self._residuals(parameters, cases)
        return parameters.assign(self._covariance_parameters([errors]))

    def distribution(self, parameters: xr.Dataset, cases: Cases) -> Distribution:
        """Return normals around the corrected forecast."""
        sd = np.full(len(cases), np.sqrt(self.covariance(parameters).sill))
        return Normal(corrected(parameters, self._forecast(cases)), sd)

    def dependence(self, parameters: xr.Dataset, runs: Runs) -> Separate:
        """Give each lead time and quantity a field of its own."""
        fields = []
        for layer, alone in runs.each_layer():
            field = ModelField(self.covariance(layer.parameters), layer.cases.positions())
            fields.append(Gaussian.of([field], [], alone))
        return Separate(fields)

    def _error_fields(self, past: Runs) -> ErrorFields:
        (layer,) = past.layers
        return self._residuals(layer.parameters, layer.cases)

    def _residuals(self, parameters: xr.Dataset, cases: Cases) -> ErrorFields:
        residuals = cases.observation - corrected(parameters, self._forecast(cases))
        error_size(residuals, cases.observation)
        return ErrorFields.of(cases.table(residuals), cases.positions())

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
