"""Whether forecast fields are as rough as the observed one (Feldmann, 2012, appendix A.4)."""

import numpy as np
import xarray as xr

from spatialpp import distances
from spatialpp.distributions.members import Ensemble
from spatialpp.errors import DataError, check_level
from spatialpp.kernels.ensembles import add_binned_squares
from spatialpp.scores.joint_case import JointCase
from spatialpp.scores.labelled import aligned, member_dimension
from spatialpp.scores.summaries import coverage
from spatialpp.variogram.semivariance import Binning, Bins, ErrorFields, check_bins


def variogram_envelope(
    observation: xr.DataArray,
    fields: xr.DataArray,
    bins: Bins = 30,
    *,
    max_distance: float | None = None,
    confidence: float | None = None,
    member_dim: str | None = None,
) -> xr.Dataset:
    """Return the variogram of one observed field, and the band that the fields' own span.

    Parameters
    ----------
    observation, fields
        DataArrays for one valid time, of which at least one has positions.
    bins, max_distance
        As for `spatialpp.variogram.empirical`.
    confidence
        Of the band in each bin. By default it is the range of the M fields, (M - 1) / (M + 1).

    Returns
    -------
    xarray.Dataset
        The observed `semivariance` and its `pairs`, and the band's `lower` and `upper` end.
    """
    if not all(isinstance(array, xr.DataArray) for array in (observation, fields)):
        raise DataError("A variogram needs positions, so give DataArrays that have them.")
    if confidence is not None:
        check_level("confidence", confidence)
    dim = member_dimension(fields, member_dim)
    observation, fields = aligned(observation, fields)
    if observation.dims != ("station",) or set(fields.dims) != {dim, "station"}:
        raise DataError(
            f"An envelope is for one valid time, but the fields have {fields.dims} "
            f"and the observation {observation.dims}. Select one."
        )
    rows = fields.transpose(dim, "station").values.astype(float)
    case = JointCase.of(observation.values.astype(float), rows, np.ones(len(rows)))
    if case is None:
        raise DataError("No station has both an observation and a forecast. Choose another time.")
    located = fields if set(distances.AXES) & set(fields.coords) else observation
    positions = distances.positions(located, case.is_scored).take(case.is_scored)
    observed = Binning(check_bins(bins), max_distance).apply(
        ErrorFields(case.observation[None], positions)
    )

    edges = np.append(observed.low, observed.high[-1])
    bin_of_pair = np.searchsorted(edges, positions.pair_distances(), side="right") - 1
    sums = np.zeros((len(edges) - 1, len(case.weights)))
    add_binned_squares(case.fields, bin_of_pair, sums)
    count = len(case.weights)
    confidence = (count - 1) / (count + 1) if confidence is None else confidence
    band = Ensemble(sums).quantile(np.array([[1 - confidence], [1 + confidence]]) / 2)
    lower, upper = band / np.where(observed.pairs > 0, 2 * observed.pairs, np.nan)
    return observed.assign(lower=("bin", lower), upper=("bin", upper)).assign_attrs(
        confidence=confidence
    )


def variogram_coverage(
    observation: xr.DataArray,
    fields: xr.DataArray,
    bins: Bins = 30,
    *,
    max_distance: float | None = None,
    confidence: float | None = None,
    member_dim: str | None = None,
) -> xr.DataArray:
    """Return, for each time, the share of bins whose observed value is in `variogram_envelope`."""
    observation, fields = aligned(observation, fields)
    if "time" not in getattr(fields, "dims", ()):
        envelope = variogram_envelope(
            observation,
            fields,
            bins,
            max_distance=max_distance,
            confidence=confidence,
            member_dim=member_dim,
        )
        return coverage(envelope.semivariance, envelope.lower, envelope.upper).rename(
            "variogram_coverage"
        )
    known = observation.notnull() & fields.notnull().any(member_dimension(fields, member_dim))
    shares = xr.full_like(fields.time, np.nan, dtype=float).rename("variogram_coverage")
    for day in np.flatnonzero(known.sum("station") > 1):
        shares[day] = variogram_coverage(
            observation.isel(time=day),
            fields.isel(time=day),
            bins,
            max_distance=max_distance,
            confidence=confidence,
            member_dim=member_dim,
        ).item()
    return shares
