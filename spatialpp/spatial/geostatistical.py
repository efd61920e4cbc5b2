"""What every method with a covariance model shares: its options, its fit and its parameters."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, get_args

import numpy as np
import xarray as xr
from scipy import special

from spatialpp.contract import Gives, Method, Needs, parameter
from spatialpp.contract.layers import Trainer
from spatialpp.contract.runs import Runs
from spatialpp.data import layout
from spatialpp.data.cases import Cases
from spatialpp.errors import OptionError, check_choice, warn
from spatialpp.variogram import censored, models
from spatialpp.variogram.least_squares import least_squares
from spatialpp.variogram.likelihood import maximum_likelihood
from spatialpp.variogram.models import CovarianceModel
from spatialpp.variogram.search import announce_bounds
from spatialpp.variogram.semivariance import Binning, ErrorFields, check_bins

Fitting = Literal["auto", "wls", "ml", "fixed"]
Sill = Literal["auto", "free", "variance"]
_MEANINGS = {
    "nugget": "variance that no two stations share",
    "partial_sill": "variance of the spatially continuous errors",
    "range": "distance in km that scales the correlation function",
    "smoothness": "smoothness of the Matern model",
}
_SILL_LEEWAY = 2.0
_MOST_STATIONS_FOR_LIKELIHOOD = 100


@dataclass(frozen=True, kw_only=True)
class Geostatistical(Method):
    """A method that fits a covariance model to its errors. `GOP` documents the options."""

    is_margin = False

    model: Any = "exponential"
    fitting: Fitting = "auto"
    bins: Any = 100
    max_distance: float | None = None
    estimator: str = "matheron"
    sill: Sill = "auto"

    def __post_init__(self) -> None:
        object.__setattr__(self, "model", models.as_model(self.model))
        object.__setattr__(self, "bins", check_bins(self.bins))
        check_choice("fitting", self.fitting, get_args(Fitting))
        check_choice("sill", self.sill, get_args(Sill))
        self._binning()
        if self.fitting == "fixed" and isinstance(self.model, str):
            raise OptionError(
                "fitting='fixed' needs a model with parameters, such as Exponential(range=100)."
            )

    @property
    def needs(self) -> Needs:
        """Positions."""
        return Needs(positions=True)

    @property
    def gives(self) -> Gives:
        """Dependence."""
        return Gives(dependence=True)

    def covariance(self, parameters: xr.Dataset) -> CovarianceModel:
        """Return the fitted model. If each member has one, select it from `parameters` first."""
        values: dict[str, Any] = {n: float(parameters[n]) for n in _MEANINGS if n in parameters}
        on_bound = tuple(str(parameters.on_bound.values).split())
        return replace(models.template(self.model), on_bound=on_bound, **values)

    def _estimate_covariance(self, cases: Cases, errors: np.ndarray) -> dict[str, xr.Variable]:
        """Fit one model for each group to errors (case, member)."""
        positions, table = cases.positions(), cases.table(errors)
        # A group's members count as so many more days.
        stacks = (np.vstack(list(table.transpose(2, 0, 1)[g > 0])) for g in cases.membership.T)
        fields = (ErrorFields.of(stack, positions) for stack in stacks)
        return self._covariance_parameters(fields, cases.groups)

    def _covariance_parameters(
        self, errors: Iterable[ErrorFields], groups: np.ndarray | None = None
    ) -> dict[str, xr.Variable]:
        fits = [self._fit(fields) for fields in errors]
        pick, dims = (np.array(0), []) if groups is None else (groups, ["member"])
        announce_bounds(*(model for model, _ in fits))
        columns = {
            name: ([getattr(model, name) for model, _ in fits], meaning)
            for name, meaning in _MEANINGS.items()
            if hasattr(fits[0][0], name)
        }
        columns["on_bound"] = [" ".join(m.on_bound) for m, _ in fits], "what ended on a bound"
        columns["covariance_converged"] = [done for _, done in fits], "whether its search converged"
        return {
            name: parameter(np.array(values)[pick], meaning, *dims)
            for name, (values, meaning) in columns.items()
        }

    def _fit(self, errors: ErrorFields) -> tuple[CovarianceModel, bool]:
        if self.fitting == "fixed":
            return replace(self.model, on_bound=()), True
        shape, variance = models.template(self.model), float(np.nanmean(errors.values**2))
        if not errors.has_pairs():
            warn(
                "No two stations have training errors on the same day, so no spatial correlation "
                "is fitted, and stations will be independent. Train on more stations to get it."
            )
            return replace(shape, nugget=variance, partial_sill=0.0, on_bound=()), True
        if errors.dry is not None:
            latent = censored.empirical(self._stretched(errors), self._binning())
            if self.fitting == "wls":
                return least_squares(latent[0], self.model, 1.0)
            return censored.pairwise_likelihood(*latent, self.model)
        small = len(errors.positions) <= _MOST_STATIONS_FOR_LIKELIHOOD
        untouched = self._binning() == Binning() and self.sill == "auto"
        if self.fitting == "ml" or (self.fitting == "auto" and small and untouched):
            return maximum_likelihood(errors, self.model)
        binned = self._empirical(errors)
        if self.estimator != "matheron":  # gross errors must not come back in through the sill
            variance = (np.nanmedian(np.abs(errors.values)) / special.ndtri(0.75)) ** 2 or variance
        few = np.count_nonzero(binned.pairs.values) < 5
        if self.sill == "free" or (self.sill == "auto" and not few):
            model, converged = least_squares(binned, self.model, None)
            if self.sill == "free" or 1 / _SILL_LEEWAY < model.sill / variance < _SILL_LEEWAY:
                return model, converged
        return least_squares(binned, self.model, variance)

    def _empirical(self, errors: ErrorFields) -> xr.Dataset:
        if errors.dry is not None:
            return censored.empirical(self._stretched(errors), self._binning())[0]
        return self._binning().apply(self._stretched(errors))

    def _stretched(self, errors: ErrorFields) -> ErrorFields:
        return replace(errors, positions=models.template(self.model)._isotropic(errors.positions))

    def _binning(self) -> Binning:
        return Binning(self.bins, self.max_distance, self.estimator)


@dataclass(frozen=True, kw_only=True)
class OneField(Geostatistical):
    """A method whose errors are one Gaussian field."""

    _standardises: ClassVar[bool] = False

    @abstractmethod
    def _error_fields(self, past: Runs) -> ErrorFields:
        """Return the training errors that the covariance model describes."""

    def variogram(self, data: xr.Dataset) -> tuple[xr.Dataset, CovarianceModel]:
        """Fit on `data`, and return the errors' empirical variogram with the fitted model.

        The variogram is as from `spatialpp.variogram.empirical`. Its attribute `standardised` is 1
        if the errors are normal scores, and 0 if they are in the units of the data.
        """
        data = layout.check(data)
        layout.check_one_lead_time(data)
        layout.check_one_quantity(data)
        parameters, past = Trainer(data).train(self)
        binned = self._empirical(self._error_fields(past))
        binned.attrs["standardised"] = int(self._standardises)
        return binned, self.covariance(parameters)
