"""Covariance models: ``nugget * [same station] + partial_sill * C(distance / range)``."""

import math
import sys
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from spatialpp import distances
from spatialpp.errors import (
    DataError,
    OptionError,
    check_choice,
    check_number,
    check_options_are_fields,
)
from spatialpp.kernels.pairs import fill_upper_triangle

MODELS: dict[str, type["CovarianceModel"]] = {}
"""Every subclass by its `saved_name`."""

_PROBE = np.geomspace(1e-3, 30, 24)  # distances over the range, at which a subclass is checked


@dataclass(frozen=True, kw_only=True)
class CovarianceModel(ABC):
    """A stationary covariance of errors.

    A subclass needs only `shape`, its correlation function. It can then be fitted, drawn from and
    saved. As a frozen dataclass it may have more fields, which a fit leaves as they are.

    Attributes
    ----------
    nugget
        The variance that no two stations share, even at one position.
    partial_sill
        The variance of the part that is continuous in space.
    range
        The distance in km by which the correlation function is scaled.
    on_bound
        For a fitted model, the names of the parameters that ended on a bound of the search.

    Examples
    --------
    >>> from spatialpp.variogram import CovarianceModel
    >>> class Cauchy(CovarianceModel):
    ...     def shape(self, scaled):
    ...         return 1 / (1 + scaled**2)
    >>> Cauchy(nugget=1, partial_sill=4, range=100).correlation([0, 100])
    array([0.8, 0.4])
    """

    name: ClassVar[str]
    nugget: float = 0.0
    partial_sill: float = 1.0
    range: float = 1.0
    on_bound: tuple[str, ...] = field(default=(), compare=False)

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if not hasattr(cls, "name"):
            cls.name = cls.__name__.lower()
        # The conversion that it would inherit from one of ours is for another shape.
        if "shape" in vars(cls) and cls.to_gstools.__module__ == __name__ != cls.__module__:
            cls.to_gstools = CovarianceModel.to_gstools  # type: ignore[method-assign]
        MODELS[saved_name(cls)] = cls

    def __post_init__(self) -> None:
        check_number("nugget", self.nugget, least=0)
        check_number("partial_sill", self.partial_sill, least=0)
        check_number("range", self.range, above=0)
        check_number("nugget + partial_sill", self.sill, above=0)

    @abstractmethod
    def shape(self, scaled: np.ndarray) -> np.ndarray:
        """Return C, the correlation of the continuous part, at distances divided by the range."""

    def to_gstools(self, *, latlon: bool = False) -> Any:
        """Return the same model as a gstools `CovModel`, for a plane in km or for the globe."""
        import gstools

        def cor(_: Any, scaled: ArrayLike) -> np.ndarray:
            return self.shape(np.abs(np.asarray(scaled, dtype=float)))

        # The name must not hide a class of gstools from `_gstools_class`.
        family = type(f"spatialpp.{type(self).__name__}", (gstools.CovModel,), {"cor": cor})
        return family(len_scale=self.range, **self._gstools_arguments(latlon))

    @property
    def sill(self) -> float:
        """The whole variance, at which the variogram levels off."""
        return self.nugget + self.partial_sill

    def correlation(self, distance: ArrayLike) -> np.ndarray:
        """Return the correlation of two different stations that are `distance` km apart."""
        scaled = np.asarray(distance, dtype=float) / self.range
        return self.shape(scaled) * (self.partial_sill / self.sill)

    def variogram(self, distance: ArrayLike) -> np.ndarray:
        """Return the semivariance of two different stations that are `distance` km apart."""
        scaled = np.asarray(distance, dtype=float) / self.range
        return self.nugget + self.partial_sill * (1 - self.shape(scaled))

    def covariance(self, locations: Any) -> np.ndarray:
        """Return the covariance matrix of locations, given as for `spatialpp.fields.sample`."""
        return self._covariance_at(distances.positions(locations))

    def _covariance_at(self, positions: distances.Positions) -> np.ndarray:
        """Return the covariance matrix of positions that have already been read."""
        upper = self._upper_correlation(positions)
        return self.sill * (upper + np.triu(upper, 1).T)

    def _upper_correlation(self, positions: distances.Positions) -> np.ndarray:
        """Return the upper triangle of the correlation matrix, with zeros below it."""
        matrix = np.eye(len(positions))
        fill_upper_triangle(self.correlation(self._isotropic(positions).pair_distances()), matrix)
        return matrix

    def _isotropic(self, positions: distances.Positions) -> distances.Positions:
        """Move positions to where the correlation depends on their distance alone."""
        return positions

    def summary(self) -> str:
        """Describe the model in one line."""
        family = getattr(self, "family", type(self).__name__)
        line = f"nugget {self.nugget:.4g}, partial sill {self.partial_sill:.4g}"
        smoothness = f", smoothness {self.smoothness:.3g}" if hasattr(self, "smoothness") else ""
        return f"{family}: {line}, range {self.range:.4g} km{smoothness}"

    def _gstools_arguments(self, latlon: bool) -> dict[str, Any]:
        space = {"latlon": True, "geo_scale": distances.EARTH_RADIUS} if latlon else {"dim": 2}
        return {"var": self.partial_sill, "nugget": self.nugget, **space}


def saved_name(family: type[CovarianceModel]) -> str:
    """Return what a saved fit calls a class: ours by their `name`, and others with their module."""
    if family.__module__ == __name__:
        return family.name
    return f"{family.__module__}.{family.__qualname__}"


@dataclass(frozen=True, kw_only=True)
class Exponential(CovarianceModel):
    """The model with ``C(u) = exp(-u)``."""

    name: ClassVar[str] = "exponential"

    def shape(self, scaled: np.ndarray) -> np.ndarray:
        """Return ``exp(-u)``."""
        return np.exp(-scaled)

    def to_gstools(self, *, latlon: bool = False) -> Any:
        """Return a `gstools.Exponential`, whose `len_scale` is the range."""
        import gstools

        return gstools.Exponential(len_scale=self.range, **self._gstools_arguments(latlon))


@dataclass(frozen=True, kw_only=True)
class Matern(CovarianceModel):
    """The model with ``C(u) = 2^(1-v) / Gamma(v) * u^v * K_v(u)``, for the `smoothness` v."""

    name: ClassVar[str] = "matern"
    smoothness: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("smoothness", self.smoothness, above=0)
        if self.smoothness > 30:
            raise OptionError(
                f"smoothness may be at most 30, not {self.smoothness}. Use gstools.Gaussian, "
                "which is the limit of this model."
            )

    def shape(self, scaled: np.ndarray) -> np.ndarray:
        """Return the Matérn correlation."""
        v = self.smoothness
        with np.errstate(all="ignore"):
            value = 2 ** (1 - v) / special.gamma(v) * scaled**v * special.kv(v, scaled)
        # The Bessel function overflows near 0, where C is 1, and the power far away, where C is 0.
        return np.where(np.isfinite(value) | np.isnan(scaled), np.minimum(value, 1), scaled < 1)

    def to_gstools(self, *, latlon: bool = False) -> Any:
        """Return a `gstools.Matern`, whose `len_scale` is ``range * sqrt(smoothness)``."""
        import gstools

        model = gstools.Matern(**self._gstools_arguments(latlon))
        model.set_arg_bounds(nu=[0.0, 30.0, "oc"])  # its own bounds start at 0.2
        model.nu, model.len_scale = self.smoothness, self.range * math.sqrt(self.smoothness)
        return model


@dataclass(frozen=True, kw_only=True)
class Gstools(CovarianceModel):
    """Any other model of gstools, kept by the name of its class. The range is its `len_scale`.

    `arguments` holds the rest of its definition, for a `len_scale` of 1.
    """

    name: ClassVar[str] = "gstools"
    family: str
    arguments: tuple[tuple[str, Any], ...] = ()

    @cached_property
    def _unit_model(self) -> Any:
        return _build(self.family, dict(self.arguments))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_unit_model"}

    def shape(self, scaled: np.ndarray) -> np.ndarray:
        """Return the gstools model's correlation."""
        return self._unit_model.correlation(np.ravel(scaled)).reshape(np.shape(scaled))

    def _isotropic(self, positions: distances.Positions) -> distances.Positions:
        """Rotate and stretch projected positions by the model's anisotropy."""
        model = self._unit_model
        if model.is_isotropic:
            return positions
        if positions.spherical:
            raise DataError(
                "An anisotropic model needs a plane, but the stations have latitude and longitude. "
                "Replace those with projected 'x' and 'y', or use an isotropic model."
            )
        points = np.zeros_like(positions.points)
        points[:, : model.dim] = model.isometrize(positions.points.T[: model.dim]).T
        return distances.Positions(points, spherical=False)

    def to_gstools(self, *, latlon: bool = False) -> Any:
        """Return the gstools model with this nugget, variance and length scale."""
        arguments = self._gstools_arguments(latlon) | dict(self.arguments)
        if latlon:
            arguments = {k: v for k, v in arguments.items() if k not in ("dim", "anis", "angles")}
        return _build(self.family, arguments, self.range)


def not_positive_definite(model: CovarianceModel) -> DataError:
    """Return the error for a model whose matrix cannot be factorised."""
    return DataError(
        f"{model} is not positive definite at these positions. Choose a model that is valid "
        "in the plane, or in three dimensions for latitude and longitude, or add a nugget."
    )


def from_gstools(model: Any) -> CovarianceModel:
    """Convert a gstools `CovModel`. A model on the globe may have any `geo_scale`."""
    import gstools

    if not isinstance(model, gstools.CovModel) or model.temporal or model.dim > 3:
        raise OptionError(f"Expected a spatial gstools.CovModel, but got {model!r}.")
    km = distances.EARTH_RADIUS / model.geo_scale if model.latlon else 1.0
    variances: dict[str, Any] = {"nugget": float(model.nugget), "partial_sill": float(model.var)}
    if not model.var:
        return Exponential(**variances)
    length = km * float(model.len_scale) / (model.rescale or 1)
    if type(model) is gstools.Exponential and model.is_isotropic:
        return Exponential(range=length, **variances)
    # Above 20, gstools swaps in the Gaussian model.
    if type(model) is gstools.Matern and model.is_isotropic and model.nu <= 20:
        return Matern(range=length / math.sqrt(model.nu), smoothness=float(model.nu), **variances)
    geometry = {"anis": tuple(model.anis.tolist()), "angles": tuple(model.angles.tolist())}
    definition = {**_shape_of(model), "dim": model.dim, **({} if model.is_isotropic else geometry)}
    return Gstools(
        family=type(model).__name__,
        arguments=tuple(definition.items()),
        range=km * float(model.len_scale),
        **variances,
    )


def as_model(model: Any) -> str | CovarianceModel:
    """Check a `model` option: a family's name, one of our models, or one of gstools."""
    if model is Exponential or model is Matern:
        return model.name
    if isinstance(model, type) and issubclass(model, CovarianceModel):
        model = model()
    if isinstance(model, CovarianceModel):
        if type(model).__module__ != __name__:
            _check_subclass(model)
        return model
    if gstools := sys.modules.get("gstools"):  # no gstools model exists before it is imported
        if isinstance(model, type) and issubclass(model, gstools.CovModel):
            return "matern" if model is gstools.Matern else from_gstools(model(dim=2))
        if isinstance(model, gstools.CovModel):
            return from_gstools(model)
    name = model.lower().replace("é", "e") if isinstance(model, str) else model
    check_choice("covariance model", name, ["exponential", "matern"])
    return name


def _check_subclass(model: CovarianceModel) -> None:
    """Refuse a `shape` that is no correlation, and overrides that every sampler would ignore."""
    shape = np.asarray(model.shape(_PROBE.copy()))
    if shape.shape != _PROBE.shape or not (np.abs(shape) <= 1 + 1e-9).all():
        raise OptionError(
            f"`shape` of {type(model).__name__} is no correlation function. It must return a "
            "number from -1 to 1 for each entry of an array."
        )
    if type(model).covariance is not CovarianceModel.covariance:
        raise _ignored(model, "covariance", "the samplers")
    # An override that only computes the same values in another way does no harm.
    distance = _PROBE * model.range
    derived = (
        CovarianceModel.variogram(model, distance),
        model.sill * (1 - model.correlation(distance)),
    )
    if not any(np.allclose(model.variogram(distance), values) for values in derived):
        raise _ignored(model, "variogram", "the samplers")


def check_follows_shape(model: str | CovarianceModel, reader: str) -> None:
    """Refuse a model whose correlation is not that of its `shape`, for what reads only that."""
    if isinstance(model, str) or type(model).__module__ == __name__:
        return
    sill = model.nugget + model.partial_sill
    expected = model.shape(_PROBE.copy()) * model.partial_sill / sill
    if not np.allclose(model.correlation(_PROBE * model.range), expected):
        raise _ignored(model, "correlation" if model.sill == sill else "sill", reader)


def _ignored(model: CovarianceModel, override: str, reader: str) -> OptionError:
    return OptionError(
        f"{type(model).__name__} overrides `{override}`, which {reader} would ignore. Put the "
        "correlation function in `shape`. For one that does not depend on distance alone, let a "
        "Wrapper return a GaussianCopula."
    )


def template(model: str | CovarianceModel) -> CovarianceModel:
    """Return a model of the family, whose parameters a fit can replace."""
    if isinstance(model, str):
        return MODELS[model]()
    check_options_are_fields(model)
    return model


def _shape_of(model: Any) -> dict[str, Any]:
    """Return what defines a gstools model's shape, with lengths as shares of its `len_scale`."""
    if hasattr(model, "models"):  # a sum
        terms = [
            (
                type(term).__name__,
                tuple(_shape_of(term).items()),
                term.var / model.var,
                term.len_scale / model.len_scale,
            )
            for term in model.models
        ]
        return {"terms": tuple(terms)}
    arguments = {name: float(getattr(model, name)) for name in [*model.opt_arg, "rescale"]}
    if "len_low" in arguments:
        arguments["len_low"] /= float(model.len_scale)
    return arguments


def _build(family: str, arguments: dict[str, Any], length: float = 1.0) -> Any:
    """Make the gstools model that `_shape_of` has described, with this `len_scale`."""
    if terms := arguments.pop("terms", None):
        variance, nugget = arguments.pop("var", 1.0), arguments.pop("nugget", 0.0)
        models = [
            _build(name, {**arguments, **dict(shape), "var": variance * share}, length * stretch)
            for name, shape, share, stretch in terms
        ]
        return _gstools_class(family)(*models, nugget=nugget)
    if "len_low" in arguments:
        arguments["len_low"] *= length
    return _gstools_class(family)(len_scale=length, **arguments)


def _gstools_class(name: str) -> Any:
    import gstools

    classes = gstools.CovModel.__subclasses__()
    for known in classes:
        classes.extend(known.__subclasses__())
    if matches := [known for known in classes if known.__name__ == name]:
        return matches[-1]
    raise OptionError(f"The gstools model {name!r} is not defined. Import its module first.")
