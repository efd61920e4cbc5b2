"""Any margin, tied together by a Gaussian field (Feldmann, 2012, section 4.3)."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any, Literal, NamedTuple, cast

import numpy as np
import xarray as xr

from spatialpp.contract import Needs, parameter
from spatialpp.contract.method import InlineWrapper
from spatialpp.contract.runs import NormalScores, Runs
from spatialpp.dependence.gaussian import Gaussian, ModelField
from spatialpp.distances import Positions
from spatialpp.errors import DataError, OptionError
from spatialpp.margins import EMOS
from spatialpp.margins.emos import FamilyName, Slopes
from spatialpp.margins.regression.losses import Objective
from spatialpp.spatial.geostatistical import Fitting, OneField, Sill
from spatialpp.spatial.layer_correlation import between_layers
from spatialpp.variogram import CovarianceModel
from spatialpp.variogram.semivariance import ErrorFields

_FOLDS = 5
_MOST_STATIONS = 800  # more would not change the weight, only its cost
_MOST_WEIGHT = 0.9


@dataclass(frozen=True)
class Spatial(InlineWrapper, OneField):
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
        "auto" for `AdaptiveEMOS`, and 0 for a margin that has no attribute `default_blend`.
    model, fitting, bins, max_distance, estimator, sill
        As for `GOP`.
    """

    _standardises = True

    _: KW_ONLY
    blend: float | Literal["auto"] | None = None

    def __post_init__(self) -> None:
        InlineWrapper.__post_init__(self)
        OneField.__post_init__(self)
        if self.blend is None:
            object.__setattr__(self, "blend", getattr(self.margin, "default_blend", 0.0))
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

    def _estimate_inline(self, past: Runs) -> xr.Dataset:
        """Fit one covariance model to the error fields of all layers, and correlate the layers."""
        errors = _PastErrors.of(past)
        parameters = xr.Dataset(self._covariance_parameters([errors.fields()]))
        if len(past.layers) > 1:
            parameters.update(between_layers(past.score_table, "lead_time", "quantity"))
        if not self.blend:
            return parameters
        fields, times, weight = errors.scores.expected(), errors.times, self.blend
        if weight == "auto":
            model = self.covariance(parameters)
            weight = _best_weight(fields, times, past.lead_times[-1], model, errors.positions)
        # A saved fit dates its error fields only if there is one for each time.
        labels = {"past_time": times} if len(past.layers) == 1 else {}
        dims = (*(labels or ["past_field"]), "past_station")
        return parameters.assign(
            past_errors=parameter(fields, "standardised training errors", *dims),
            blend=parameter(float(weight), "weight of the training errors' own correlation"),
        ).assign_coords(labels | {"past_station": errors.stations})

    def dependence(self, parameters: xr.Dataset, runs: Runs) -> Gaussian:
        """Return the Gaussian field, with the past errors that are blended into it."""
        loadings = None
        if self.blend:
            stations = runs.layers[0].cases.station_labels
            past = parameters.past_errors.reindex(past_station=stations).values
            loadings = np.sqrt(float(parameters.blend)) * _loadings(past)
        space = ModelField(self.covariance(parameters), runs.positions(), loadings)
        return Gaussian.separable(space, parameters, runs)

    def _error_fields(self, past: Runs) -> ErrorFields:
        return _PastErrors.of(past).fields()


class _PastErrors(NamedTuple):
    """Normal scores (field, station), with a field for each run and layer that has any."""

    scores: NormalScores
    times: np.ndarray
    stations: np.ndarray
    positions: Positions

    @classmethod
    def of(cls, past: Runs) -> "_PastErrors":
        unknown = np.isnan(past.score_table.values)
        if (empty_layers := unknown.all(axis=(0, 3))).any():
            margin = cast(Spatial, past.layers[empty_layers.argmax()].method).margin
            raise DataError(
                f"{margin.name} has no spread in these data, so its errors cannot be "
                "standardised. Choose a margin that fits one, such as 'emos+'."
            )
        rows, used = np.flatnonzero(~unknown.all(axis=3)), ~unknown.all(axis=(0, 1, 2))
        scores = NormalScores(*(part.reshape(-1, len(used)) for part in past.score_table))
        return cls(
            scores.take(np.ix_(rows, used)),
            past.times[rows // len(past.layers)],
            past.labels["station"][used],
            past.positions().take(past.has_cases).take(used),
        )

    def fields(self) -> ErrorFields:
        return ErrorFields.of(self.scores.values, self.positions, self.scores.dry)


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


def _loadings(errors: np.ndarray) -> np.ndarray:
    """Scale errors (time, station) so that their products over time are the empirical correlation.

    Gaps become 0. A station's squares then sum to the share of the days that it has, so one with
    a short history leans on the model more. Any such product is positive semi-definite.
    """
    errors = np.ascontiguousarray(errors)  # sums then round alike before and after saving
    present, filled = ~np.isnan(errors), np.nan_to_num(errors)
    squares = np.sum(filled**2, axis=0)
    return filled * np.sqrt(present.mean(axis=0) / np.where(squares > 0, squares, np.inf))


def _best_weight(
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
        learnt, held = _loadings(errors[apart]), errors[fold]
        unexplained = np.maximum(1 - np.sum(learnt**2, axis=0), 0)
        change = learnt.T @ learnt - fitted * (1 - np.sqrt(np.outer(unexplained, unexplained)))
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
