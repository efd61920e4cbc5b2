"""Write sampled fields as NetCDF that follows the CF conventions."""

from typing import Any

import numpy as np
import xarray as xr

from spatialpp.data.files import PathLike, write_netcdf
from spatialpp.errors import DataError
from spatialpp.version import __version__

_ATTRIBUTES: dict[str, dict[str, str]] = {
    "sample": {"standard_name": "realization", "long_name": "number of the field", "units": "1"},
    "station": {"long_name": "station id", "cf_role": "timeseries_id"},
    "station_name": {"standard_name": "platform_name"},
    "region": {"long_name": "region"},
    "time": {"standard_name": "time", "long_name": "valid time"},
    "issue_time": {"standard_name": "forecast_reference_time"},
    "lead_time": {"standard_name": "forecast_period", "units": "hours"},
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
    "x": {"standard_name": "projection_x_coordinate"},
    "y": {"standard_name": "projection_y_coordinate"},
    "altitude": {"standard_name": "surface_altitude"},
}
_ASSUMED_UNITS = {"x": "km", "y": "km", "altitude": "m"}
_TIME_ENCODING = {"units": "seconds since 1970-01-01", "calendar": "standard", "dtype": "float64"}


def write_fields(fields: xr.DataArray, path: PathLike) -> None:
    """Write the result of `Forecast.sample` as the variable `fields`, whole or not at all.

    The file records the positions, the valid, issue and lead time, the units, the method and the
    seed. Units that the data did not state are written as "unknown".
    """
    if not isinstance(fields, xr.DataArray) or "sample" not in fields.dims:
        raise DataError("write_fields takes the DataArray that Forecast.sample returns.")
    described = {"long_name": "calibrated forecast field", "units": "unknown", **fields.attrs}
    data = fields.assign_attrs(described).to_dataset(name="fields")
    data = data.assign_coords(sample=np.arange(fields.sizes["sample"], dtype=np.int32))
    if "lead_time" in data.coords:
        data = data.assign_coords(
            issue_time=data.time - data.lead_time,
            lead_time=data.lead_time / np.timedelta64(1, "h"),
        )
    data = data.copy().drop_encoding()
    for name, coordinate in data.coords.variables.items():
        assumed: dict[Any, Any] = {"units": _ASSUMED_UNITS[name]} if name in _ASSUMED_UNITS else {}
        variable = data.variables[name]
        variable.attrs = assumed | coordinate.attrs | _ATTRIBUTES.get(str(name), {})
        if variable.dtype.kind == "M":
            variable.encoding = dict(_TIME_ENCODING)
        if variable.dtype.kind in "fM" and not variable.isnull().any():
            variable.encoding["_FillValue"] = None
    data.attrs = {
        "Conventions": "CF-1.10",
        "title": "Calibrated forecast fields",
        "source": f"spatialpp {__version__}",
        **{name: fields.attrs[name] for name in ("method", "seed") if name in fields.attrs},
    }
    write_netcdf(data, path)
