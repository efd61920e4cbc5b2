"""Scores of whole fields.

Each case is scored on the stations that have an observation and a forecast, with the fields that
are complete on those stations. With `dim="quantity"` or `dim="lead_time"`, that dimension takes
the place of the stations.
"""

import numpy as np
import xarray as xr

from spatialpp.errors import OptionError, check_choice, check_number
from spatialpp.scores.joint_case import JointCase, over_cases
from spatialpp.scores.labelled import Values, aligned, checked_weights


def energy_score(
    observation: Values,
    fields: Values,
    *,
    estimator: str = "exact",
    member_weights: Values = None,
    member_dim: str | None = None,
    dim: str = "station",
) -> Values:
    """Return ``E||X - y|| - E||X - X'|| / 2``, the CRPS of whole fields.

    "exact" takes all pairs of fields, and "fair" all pairs of different ones. "consecutive" pairs
    each field with the next, which takes linear time. It needs fields in random order, so shuffle
    those of ECC, of the Schaake shuffle and of raw ensembles first.
    """
    check_choice("estimator", estimator, ["exact", "fair", "consecutive"])
    return over_cases(
        "energy",
        lambda case: case.energy(estimator),
        observation,
        fields,
        member_weights,
        member_dim,
        dim,
    )


def variogram_score(
    observation: Values,
    fields: Values,
    p: float = 0.5,
    *,
    pair_weights: Values = None,
    member_weights: Values = None,
    member_dim: str | None = None,
    dim: str = "station",
) -> Values:
    """Return ``sum(w_ij (|y_i - y_j|^p - E|X_i - X_j|^p)^2)`` over all ordered pairs of stations.

    It sees wrong correlations far better than the energy score does, but no bias that all
    stations share. `pair_weights` is a square matrix in the order of the fields' stations, or a
    DataArray with station labels on both dimensions.
    """
    check_number("p", p, above=0)
    if pair_weights is not None and dim in getattr(fields, "indexes", ()):
        stations = fields[dim].values
        observation, fields = aligned(observation, fields)
        if not isinstance(pair_weights, xr.DataArray):
            pair_weights = xr.DataArray(
                _square(pair_weights, len(stations)), [("i", stations), ("j", stations)]
            )
        pair_weights = pair_weights.reindex(dict.fromkeys(pair_weights.dims, stations))
        labels = dict.fromkeys(pair_weights.dims, fields[dim].values)
        pair_weights = pair_weights.reindex(labels, fill_value=0)

    def score(case: JointCase) -> float:
        pairs = (
            None
            if pair_weights is None
            else checked_weights(_square(pair_weights, len(case.is_scored)))
        )
        return case.variogram(p, pairs)

    return over_cases("variogram", score, observation, fields, member_weights, member_dim, dim)


def _square(weights: Values, stations: int) -> np.ndarray:
    if np.shape(weights) != (stations, stations):
        raise OptionError(
            f"pair_weights has the shape {np.shape(weights)}, but needs {(stations, stations)}."
        )
    return np.asarray(weights, dtype=float)


def spatial_median(
    fields: Values,
    *,
    member_weights: Values = None,
    member_dim: str | None = None,
    dim: str = "station",
) -> Values:
    """Return the field with the least mean Euclidean distance from the given ones."""
    return over_cases(
        "median", JointCase.median, None, fields, member_weights, member_dim, dim, by_station=True
    )


def euclidean_error(
    observation: Values,
    fields: Values,
    *,
    point: str = "median",
    member_weights: Values = None,
    member_dim: str | None = None,
    dim: str = "station",
) -> Values:
    """Return the distance of the fields' spatial "median" or "mean" from the observation."""
    check_choice("point", point, ["median", "mean"])
    return over_cases(
        "euclidean_error",
        lambda case: case.euclidean_error(point),
        observation,
        fields,
        member_weights,
        member_dim,
        dim,
    )


def determinant_sharpness(
    fields: Values,
    *,
    member_weights: Values = None,
    member_dim: str | None = None,
    dim: str = "station",
) -> Values:
    """Return ``det(covariance)^(1 / 2d)`` for d stations. It is 0 with d fields or fewer."""
    return over_cases(
        "determinant_sharpness", JointCase.sharpness, None, fields, member_weights, member_dim, dim
    )
