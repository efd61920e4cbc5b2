"""Sample error fields from a covariance model."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from spatialpp import distances
from spatialpp.errors import DataError, OptionError, check_count
from spatialpp.fields.sampling import NEIGHBOURS, Drawing, SamplerName, Sampling, allocate
from spatialpp.fields.streams import Seed, Stream, integer_seed, recorded
from spatialpp.kernels.blocks import scale_and_shift
from spatialpp.variogram.models import as_model


def sample(
    model: Any,
    locations: Any,
    n: int,
    *,
    seed: Seed = None,
    dtype: DTypeLike = "float64",
    sampler: SamplerName = "auto",
    neighbours: int = NEIGHBOURS,
    threads: int | None = None,
) -> xr.DataArray:
    """Draw Gaussian fields with mean zero and the model's covariance.

    Parameters
    ----------
    model
        A covariance model of `spatialpp.variogram` or of gstools.
    locations
        An xarray object, DataFrame or mapping with `latitude` and `longitude`, or `x` and `y`.
        Or an array with one row of (x, y) in km for each point.
    n
        The number of fields.
    seed
        An integer or a NumPy Generator. The integer that was used is in ``attrs["seed"]``.
    dtype
        "float64", or "float32" for the same fields in half the memory.
    sampler
        "cholesky" is exact, and "vecchia" scales to millions of points. "auto" takes the first
        for up to 4,000. ``attrs["sampler"]`` records which it was.
    neighbours
        How many points each one is drawn from, with "vecchia".
    threads
        By default SPATIALPP_THREADS, or all cores. The fields do not depend on it.

    Returns
    -------
    xarray.DataArray
        The dimensions are (sample, station).
    """
    check_count("n", n)
    model, positions, seed = as_model(model), distances.positions(locations), integer_seed(seed)
    if isinstance(model, str):
        raise OptionError("Sampling needs a model with parameters, such as Exponential(range=100).")
    if not len(positions):
        raise DataError("There are no locations to sample at. Give at least one.")
    sampling = Sampling.checked(dtype, sampler, neighbours, threads).for_size(len(positions))
    out = allocate((n, len(positions)), dtype)
    fill_scores = sampling.gaussian(model, positions)
    scale, shift = np.full(len(positions), np.sqrt(model.sill)), np.zeros(len(positions))

    def fill(block: np.ndarray, stream: Stream) -> None:
        fill_scores(block, stream)
        scale_and_shift(block, scale, shift)

    Drawing(fill, len(positions), seed).into(out, threads=threads)
    attributes = {"seed": recorded(seed), **sampling.record}
    return xr.DataArray(out, _coordinates(locations), ("sample", "station"), "errors", attributes)


def _coordinates(locations: Any) -> dict[Any, Any]:
    """Carry the positions over, so that the fields can go straight into `variogram.empirical`."""
    if isinstance(locations, xr.Dataset | xr.DataArray) and "station" in locations.dims:
        variables = getattr(locations, "variables", locations.coords.variables)
        return {
            name: variable
            for name, variable in variables.items()
            if variable.dims == ("station",)
            and (name in locations.coords or name in distances.AXES)
        }
    source = distances.named(locations)
    return {
        name: ("station", np.array(source[name]).ravel(), getattr(source[name], "attrs", {}))
        for name in ("station", *distances.AXES)
        if name in source
    }
