"""Any margin, tied together by a Gaussian field (Feldmann, 2012, section 4.3)."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any, ClassVar, Literal, cast

import numpy as np
import xarray as xr

from spatialpp import distances
from spatialpp.contract import Dependence, Needs, parameter
from spatialpp.contract.coupling import Coupling
from spatialpp.contract.training import Layer, Trainer
from spatialpp.data.cases import Cases
from spatialpp.distances import Positions
from spatialpp.errors import DataError, OptionError
from spatialpp.margins import EMOS
from spatialpp.margins.emos import FamilyName, Slopes
from spatialpp.margins.regression.losses import Objective
from spatialpp.spatial.gaussian import GaussianField, Separable
from spatialpp.spatial.geostatistical import Fitting, Geostatistical, Sill
from spatialpp.spatial.normal_scores import Scores, estimate, scores_by_run
from spatialpp.spatial.wrapper import Wrapper, normal_scores
from spatialpp.variogram import CovarianceModel
from spatialpp.variogram.pairs import ErrorFields

_FOLDS = 5
_MOST_STATIONS = 800  # more would not change the weight, only its cost
_MOST_WEIGHT = 0.9


def blend_loadings(errors: np.ndarray) -> np.ndarray:
    """Scale errors (time, station) so that their products over time are the empirical correlation.

    Gaps become 0. A station's squares then sum to the share of the days that it has, so one with
    a short history leans on the model more. Any such product is positive semi-definite.
    """
    errors = np.ascontiguousarray(errors)  # sums then round alike before and after saving
    present, filled = ~np.isnan(errors), np.nan_to_num(errors)
    squares = np.sum(filled**2, axis=0)
    return filled * np.sqrt(present.mean(axis=0) / np.where(squares > 0, squares, np.inf))


def best_weight(
    errors: np.ndarray,
    times: np.ndarray,
    lead_time: np.timedelta64,
    model: CovarianceModel,
    positions: Positions,
) -> float:
    """Return the weight of the empirical correlation that best predicts days that it did not see.

    Runs of days are held out in turn, with a lead time on either side. The weight minimises the
    squared error of the pairs' correlations, and close pairs count most, because roads and
    catchments are made of them.
    """
    some = np.argsort(positions.points[:, 0], kind="stable")[
        :: -(-len(positions) // _MOST_STATIONS)
    ]
    errors = errors[:, some]
    fitted = np.triu(model._upper_correlation(positions.take(some)), 1)
    gain = cost = 0.0
    for fold in np.array_split(np.arange(len(times)), min(_FOLDS, len(times))):
        apart = (times <= times[fold[0]] - lead_time) | (times >= times[fold[-1]] + lead_time)
        apart[fold] = False
        if apart.sum() < 3:
            continue
        kept, held = blend_loadings(errors[apart]), errors[fold]
        unexplained = np.maximum(1 - np.sum(kept**2, axis=0), 0)
        change = kept.T @ kept - fitted * (1 - np.sqrt(np.outer(unexplained, unexplained)))
        # For a close pair, 1 - difference^2 / 2 shows the correlation better than a product.
        present, filled = (
            1.0 * ~np.isnan(held),
            np.nan_to_num(held) / np.sqrt(np.nanmean(errors**2)),
        )
        days, squares = present.T @ present, (filled**2).T @ present
        seen = days + filled.T @ filled - (squares + squares.T) / 2
        gain += np.sum(fitted**2 * change * (seen - days * fitted))
        cost += np.sum(fitted**2 * change**2 * days)
    return float(np.clip(gain / cost, 0, _MOST_WEIGHT)) if cost > 0 else 0.0


@dataclass(frozen=True, kw_only=True)
class OneField(Geostatistical):
    """A method whose errors are one Gaussian field."""

    _standardises: ClassVar[bool] = False

    @abstractmethod
    def _error_fields(self, parameters: xr.Dataset, cases: Cases) -> ErrorFields:
        """Return the training errors that the covariance model describes."""

    def dependence(self, parameters: xr.Dataset, cases: Cases) -> Dependence:
        """Return the Gaussian field."""
        return GaussianField(self.covariance(parameters), cases.positions())

    def variogram(self, data: xr.Dataset) -> tuple[xr.Dataset, CovarianceModel]:
        """Fit on `data`, and return the errors' empirical variogram with the fitted model.

        The variogram is as from `spatialpp.variogram.empirical`. Its attribute `standardised` is 1
        if the errors are normal scores, and 0 if they are in the units of the data.
        """
        trainer = Trainer(data)
        parameters, cases = trainer.fit(self).parameters, trainer.cases(self)
        binned = self._empirical(self._error_fields(parameters, cases))
        binned.attrs["standardised"] = int(self._standardises)
        return binned, self.covariance(parameters)


@dataclass(frozen=True)
class Spatial(Wrapper, OneField):
    """A margin with spatially correlated errors.

    The covariance model is fitted to the margin's standardised training errors, and is then
    rescaled to a correlation, so that each station keeps the margin's distribution exactly.
    If the margin has an atom at 0, as for rain, dry cases count as censored.

    With several lead times or quantities it draws whole trajectories. Their correlation is
    separable: that of one covariance model, times those between lead times and between quantities.

    Parameters
    ----------
    margin
        A method with a CDF, such as ``EMOS()``.
    blend
        The weight, from 0 to 1, of the training errors' own correlation beside the model's. With
        "auto" it is chosen by cross-validation within the training window. By default it is
        the margin's `default_blend`: "auto" for `AdaptiveEMOS`, and 0 for the others.
    model, fitting, bins, max_distance, estimator, sill
        As for `GOP`.
    """

    _standardises = True

    _: KW_ONLY
    blend: float | Literal["auto"] | None = None

    def __post_init__(self) -> None:
        Wrapper.__post_init__(self)
        Geostatistical.__post_init__(self)
        if self.blend is None:
            object.__setattr__(self, "blend", self.margin.default_blend)
        is_share = isinstance(self.blend, Real) and 0 <= float(self.blend) <= 1
        if not (is_share or self.blend == "auto"):
            raise OptionError(f"blend must be 'auto' or lie from 0 to 1, not {self.blend!r}.")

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
        parameters = self.margin.estimate_once(cases)
        scores = self._scores(parameters, cases)
        parameters = parameters.assign(self._covariance_parameters([_fields(scores, cases)]))
        if not self.blend:
            return parameters
        past = self._past(cases, scores.expected())
        positions = cases.positions().take(np.isin(cases.station_labels, past.past_station))
        return self._blended(parameters, past, past.past_time.values, cases.lead_time, positions)

    def estimate_across(self, layers: Sequence[Sequence[Layer]]) -> xr.Dataset:
        """Fit one covariance model to the error fields of all layers, and correlate the layers."""
        errors = [
            [cast(Spatial, own.method)._scores(own.parameters, own.cases) for own in row]
            for row in layers
        ]
        (table, dry), cases = scores_by_run(layers, errors), layers[-1][0].cases
        used = np.isin(cases.station_labels, table.past_station)
        positions = distances.positions(cases.data, used).take(used)
        fields, marks = (own.values.reshape(-1, len(positions)) for own in (table, dry))
        rows = np.flatnonzero(~np.isnan(fields).all(axis=1))
        scores = Scores(fields, marks).take(rows)
        found = xr.Dataset(
            self._covariance_parameters([ErrorFields.of(scores.values, positions, scores.dry)])
            | estimate(table, dry, "lead_time", "quantity")
        )
        if not self.blend:
            return found
        past = xr.DataArray(scores.expected(), dims=("past_field", "past_station"))
        past = past.assign_coords(past_station=table.past_station)
        runs = table.past_time.values[rows * len(table) // len(fields)]
        return self._blended(found, past, runs, cases.lead_time, positions)

    def _blended(
        self,
        parameters: xr.Dataset,
        past: xr.DataArray,
        times: np.ndarray,
        lead_time: np.timedelta64,
        positions: Positions,
    ) -> xr.Dataset:
        weight = self.blend or 0.0
        if weight == "auto":
            model = self.covariance(parameters)
            weight = best_weight(past.values, times, lead_time, model, positions)
        meaning = "weight of the training errors' own correlation"
        past = past.assign_attrs(long_name="standardised training errors")
        return parameters.assign(past_errors=past, blend=parameter(float(weight), meaning))

    def coupling(self, parameters: xr.Dataset) -> Coupling:
        """Return the product of the correlations in space, lead time and quantity."""
        return Separable.of(parameters)

    def dependence(self, parameters: xr.Dataset, cases: Cases) -> Dependence:
        """Return the Gaussian field, with the past errors that are blended into it."""
        loadings = None
        if self.blend:
            past = parameters.past_errors.reindex(past_station=cases.station_labels).values
            loadings = np.sqrt(float(parameters.blend)) * blend_loadings(past)
        return GaussianField(self.covariance(parameters), cases.positions(), loadings)

    def _error_fields(self, parameters: xr.Dataset, cases: Cases) -> ErrorFields:
        return _fields(self._scores(parameters, cases), cases)

    def _scores(self, parameters: xr.Dataset, cases: Cases) -> Scores:
        scores = normal_scores(self.margin, parameters, cases)
        if np.isnan(scores.values).all():
            raise DataError(
                f"{self.margin.name} has no spread in these data, so its errors cannot be "
                "standardised. Choose a margin that fits one, such as 'emos+'."
            )
        return scores


def _fields(scores: Scores, cases: Cases) -> ErrorFields:
    dry = cases.table(scores.dry) == 1
    return ErrorFields.of(cases.table(scores.values), cases.positions(), dry)


def SpatialEMOS(
    *,
    slopes: Slopes = "non-negative",
    family: FamilyName = "normal",
    objective: Objective = "crps",
    local: bool = False,
    degrees_of_freedom: float | None = None,
    power: float | None = None,
    covariates: Sequence[str] | None = None,
    scale_covariates: Sequence[str] | None = None,
    model: Any = "exponential",
    fitting: Fitting = "auto",
    bins: Any = 100,
    max_distance: float | None = None,
    estimator: str = "matheron",
    sill: Sill = "auto",
    blend: float | Literal["auto"] | None = None,
) -> Spatial:
    """Return ``Spatial(EMOS())``: EMOS at each station, with spatially correlated errors.

    Parameters
    ----------
    slopes, family, objective, local, degrees_of_freedom, power, covariates, scale_covariates
        As for `EMOS`.
    model, fitting, bins, max_distance, estimator, sill
        As for `GOP`.
    blend
        As for `Spatial`.
    """
    options = dict(locals())
    of_emos = {name: options.pop(name) for name in EMOS().options}
    return Spatial(EMOS(**of_emos), **options)
