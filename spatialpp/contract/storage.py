"""The file format of a saved fit: its parameters as NetCDF, with the method as JSON."""

import json
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from spatialpp.data.files import PathLike, read_netcdf, write_netcdf
from spatialpp.errors import FileError, OptionError, listing
from spatialpp.variogram.models import FAMILIES, CovarianceModel
from spatialpp.version import __version__

if TYPE_CHECKING:
    from spatialpp.contract.method import Method

FORMAT_VERSION = 1
_FACTS = ("training_start", "training_end", "training_days", "training_stations", "training_cases")


def write(method: "Method", parameters: xr.Dataset, path: PathLike) -> None:
    """Save a fit."""
    header = {
        "title": f"Parameters of {method.name}, fitted by spatialpp",
        "format_version": FORMAT_VERSION,
        "spatialpp_version": __version__,
        "method": method.name,
        "method_options": describe(method),
        "parameter_names": " ".join(map(str, parameters.variables)),
    }
    saved = parameters.assign_attrs(header).copy()
    for variable in saved.variables.values():
        if variable.ndim and variable.dtype.kind == "f":
            variable.encoding = {"fletcher32": True}  # so that damaged numbers do not load
    write_netcdf(saved, path)


def read(path: PathLike, classes: dict[str, type["Method"]]) -> tuple["Method", xr.Dataset]:
    """Return the method and the parameters of a saved fit. Only `classes` can be built."""
    parameters = read_netcdf(path)
    header = parameters.attrs
    version = header.pop("format_version", None)
    if not isinstance(version, int | np.integer) or "method_options" not in header:
        raise FileError(f"{path} is not a saved fit. Give a file that `spatialpp fit` has written.")
    if version > FORMAT_VERSION:
        raise FileError(
            f"{path} has format version {version}, and this spatialpp reads up to "
            f"{FORMAT_VERSION}. Upgrade spatialpp to {header.get('spatialpp_version')} or newer."
        )
    try:
        method = _decode(json.loads(header.pop("method_options")), classes)
        lost = [n for n in header.pop("parameter_names").split() if n not in parameters.variables]
        if lost := lost + [name for name in _FACTS if name not in header]:
            raise ValueError(f"it lacks {listing(lost)}")
        if type(method) not in classes.values():
            raise ValueError("it names no method")
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise FileError(f"{path} is damaged ({error}). Restore it, or fit again.") from error
    for name in ("title", "spatialpp_version", "method"):
        header.pop(name, None)
    return method, parameters


def describe(method: "Method") -> str:
    """Write a method with all its options as JSON, so that no later default can change it."""

    def encode(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, CovarianceModel) and FAMILIES.get(value.name) is type(value):
            values = {field.name: getattr(value, field.name) for field in fields(value)}
            return {"covariance": value.name, "options": values}
        for name, known in method.classes.items():
            if type(value) is known:
                return {"class": name, "options": value.options}
        raise OptionError(f"The option {value!r} cannot be saved. Use numbers, text or tuples.")

    return json.dumps(method, default=encode)


def _decode(value: Any, classes: dict[str, type["Method"]]) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item, classes) for item in value)
    if not isinstance(value, dict):
        return value
    options = {name: _decode(option, classes) for name, option in value["options"].items()}
    if "covariance" in value:
        return FAMILIES[value["covariance"]](**options)
    if value["class"] not in classes:
        raise FileError(
            f"The fit was made by the method {value['class']!r}, which is not defined here. "
            "Import the module that defines it, or upgrade spatialpp."
        )
    return classes[value["class"]](**options)
