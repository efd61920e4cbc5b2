"""Dependence as a correlation matrix that a wrapper states."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import linalg

from spatialpp.contract.joint import Dependence
from spatialpp.contract.runs import DIMS, Runs
from spatialpp.dependence.gaussian import Field, Gaussian, Independent, in_layers
from spatialpp.errors import MethodError, listing
from spatialpp.fields.cholesky import Factor
from spatialpp.fields.sampling import Fill, Sampling
from spatialpp.limits import check_memory

_PAIRED = DIMS[1:]
_ROUNDING = 1e-6  # of a matrix that was computed in single precision


class GaussianCopula(Dependence):
    """Fields whose normal scores have a given correlation. They can be conditioned with `given`.

    Parameters
    ----------
    *correlations
        Matrices as DataArrays, each on pairs of dimensions: `station` with `other_station`,
        `lead_time` with `other_lead_time`, or `quantity` with `other_quantity`. They are matched by
        label, and multiplied. **Along a dimension that none has, values are independent.** A
        matrix may have several pairs, and `issue_time` if it differs from run to run. A plain
        square array is taken to be between the stations, in the order of `Runs`.

    Notes
    -----
    Fields are drawn exactly, whatever `sampler` is asked for. A matrix that joins the stations to
    another dimension is factorised whole, and so suits only a few thousand values in a run.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> import numpy as np
    >>> import spatialpp as spp
    >>> @dataclass(frozen=True)
    ... class Pair(spp.Wrapper):
    ...     def dependence(self, parameters, runs):
    ...         return spp.dependence.GaussianCopula(np.array([[1, 0.8], [0.8, 1]]))
    >>> data = spp.datasets.simulate(stations=2, days=60, seed=1)
    >>> fields = Pair(spp.EMOS()).fit(data).predict(data.isel(time=-1)).sample(50_000, seed=1)
    >>> print(np.corrcoef(fields.T)[0, 1].round(2))
    0.8
    """

    def __init__(self, *correlations: xr.DataArray | np.ndarray) -> None:
        self._correlations = correlations

    def for_groups(self, runs: Runs) -> Sequence[Dependence]:
        """Tie all layers together."""
        if not runs.has_cases.any():
            return [Gaussian.of([Independent()], [], runs)]
        factors = [_matched(matrix, runs) for matrix in self._correlations]
        stated = [dim for factor in factors for dim in _PAIRED if dim in factor.dims]
        if not factors or len(set(stated)) < len(stated):
            raise MethodError(
                f"GaussianCopula takes at most one matrix for each of {listing(_PAIRED)}, and at "
                f"least one, but got them for {listing(stated) or 'none'}."
            )
        spatial = [factor for factor in factors if "station" in factor.dims]
        others = [factor for factor in factors if "station" not in factor.dims]
        separable = all(len(set(factor.dims) & set(_PAIRED)) == 1 for factor in spatial)
        sizes = {dim: len(runs.labels[dim]) for dim in _PAIRED}
        rows, stations = sizes["lead_time"] * sizes["quantity"], runs.place_of(0).stations
        by_run = any("issue_time" in factor.dims for factor in factors)
        fields: list[Field] = []
        for run in range(len(runs.labels["issue_time"]) if by_run else 1):
            if separable:
                space: Field = Independent()
                if spatial:
                    space = _Matrix(_product(spatial, run, {"station": sizes["station"]}), stations)
                layers = _product(others, run, {dim: sizes[dim] for dim in _PAIRED[:2]})
                fields.append(in_layers(space, layers, runs))
            else:
                points = (stations[:, None] + sizes["station"] * np.arange(rows)).ravel()
                fields.append(_Matrix(_product(factors, run, sizes), points))
        times = runs.place_of(0).runs.clip(max=len(fields) - 1)
        lead_times = dict.fromkeys(x.cases.lead_time for x in runs.layers if len(x.cases))
        return [Gaussian.of([fields[k] for k in times], list(lead_times), runs)]


def _matched(matrix: xr.DataArray | np.ndarray, runs: Runs) -> xr.Variable:
    """Put a matrix in the order of the runs' labels."""
    if isinstance(matrix, np.ndarray) and matrix.ndim == 2:
        matrix = xr.DataArray(matrix, dims=("station", "other_station"))
    if not isinstance(matrix, xr.DataArray) or matrix.dtype.kind not in "fiub":
        raise MethodError(
            "a correlation must be a DataArray of numbers or a square array, but one is a "
            f"{type(matrix).__name__} of the shape {np.shape(matrix)}."
        )
    paired = [dim for dim in _PAIRED if dim in matrix.dims]
    others = [f"other_{dim}" for dim in paired]
    if not paired or set(matrix.dims) - {"issue_time"} != {*paired, *others}:
        raise MethodError(
            f"a correlation has the dimensions {matrix.dims}, but needs pairs such as 'station' "
            "and 'other_station', and may have only 'issue_time' besides."
        )
    places = {}
    for dim in map(str, matrix.dims):
        kind = dim.removeprefix("other_")
        # Without labels, `other_station` is in the order of `station`.
        twin = dim not in matrix.indexes and matrix.sizes[dim] == matrix.sizes[kind]
        places[dim] = runs.places_in(matrix, kind if twin else dim, kind, "correlation")
    return matrix.variable.isel(places).astype(float)


def _product(factors: Sequence[xr.Variable], run: int, sizes: dict[str, int]) -> np.ndarray:
    """Return one run's correlation matrix over these dimensions, of which the last runs fastest."""
    count = int(np.prod(list(sizes.values())))
    what = f"The correlation matrix of {count:,} values"
    check_memory(32.0 * count**2, what, "Give a matrix for each dimension, or fewer places.")
    whole = xr.Variable((), 1.0)
    for factor in factors:
        whole = whole * factor.isel(issue_time=run, missing_dims="ignore")
    for dim in (dim for dim in sizes if dim not in whole.dims):
        whole = whole * xr.Variable((dim, f"other_{dim}"), np.eye(sizes[dim]))
    matrix = whole.transpose(*sizes, *(f"other_{dim}" for dim in sizes)).values
    return _checked(matrix.reshape(count, count), " and ".join(d for d in sizes if sizes[d] > 1))


def _checked(matrix: np.ndarray, dims: str) -> np.ndarray:
    """Refuse what is no correlation matrix. One that is singular gets just enough nugget."""
    about = f"the correlation along {dims or 'a dimension of size 1'}"
    if not np.isfinite(matrix).all():
        raise MethodError(f"{about} has NaN or infinite entries. Give a number for every pair.")
    if (wrong := np.abs(matrix.diagonal() - 1) > _ROUNDING).any():
        raise MethodError(
            f"{about} has {matrix.diagonal()[wrong][0]:g} on its diagonal, and not 1. "
            "Divide a covariance by the standard deviations."
        )
    if (asymmetry := np.abs(matrix - matrix.T).max()) > _ROUNDING:
        raise MethodError(
            f"{about} is not symmetric: mirrored entries differ by up to {asymmetry:.3g}. "
            "Average it with its transpose."
        )
    matrix, identity = (matrix + matrix.T) / 2, np.eye(len(matrix))
    np.fill_diagonal(matrix, 1)
    # Twice the shift that passes leaves room for the rounding of each later factorisation.
    for shift in -1e-10, 1e-10, _ROUNDING:
        if not linalg.lapack.dpotrf(matrix + shift * identity, overwrite_a=True)[1]:
            return (matrix + 2 * shift * identity) / (1 + 2 * shift) if shift > 0 else matrix
    least = linalg.eigvalsh(matrix, subset_by_index=(0, 0))[0]
    raise MethodError(
        f"{about} is not positive semi-definite: it has the eigenvalue {least:.3g}. Use a valid "
        "covariance model, or shrink an empirical matrix towards the identity."
    )


@dataclass(frozen=True, eq=False)
class _Matrix(Field):
    """A field with a correlation `matrix`, in which `rows` locates each point."""

    matrix: np.ndarray
    rows: np.ndarray

    def scores(self, points: np.ndarray, sampling: Sampling) -> Fill:
        lower = linalg.cholesky(self.correlation(points, points), lower=True, check_finite=False)
        return Factor(lower, sampling.dtype).fill

    def correlation(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.matrix[np.ix_(self.rows[rows], self.rows[columns])]
