"""A Fit is a Method with its estimated parameters."""

import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from spatialpp.contract import matching, storage
from spatialpp.contract.forecast import Forecast
from spatialpp.data import layout
from spatialpp.data.files import PathLike
from spatialpp.data.times import show_lead_time, show_time
from spatialpp.errors import counted, warn
from spatialpp.threads import single_threaded_blas

if TYPE_CHECKING:
    from spatialpp.contract.method import Method


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Estimated parameters, which can be printed, saved and applied to new forecasts."""

    method: "Method"
    _parameters: xr.Dataset

    def __post_init__(self) -> None:
        if not self.converged:
            warn(
                f"The fit of {self.method.name} did not converge, so its parameters are only the "
                "best that were found. More training days or a simpler method may help."
            )

    @property
    def parameters(self) -> xr.Dataset:
        """A copy of the named parameters, with the facts about training in its attributes."""
        return self._parameters.copy(deep=True)

    @property
    def training_period(self) -> tuple[np.datetime64, np.datetime64]:
        """The first and the last valid time that it was trained on."""
        start, end = (self._parameters.attrs[f"training_{side}"] for side in ("start", "end"))
        return np.datetime64(start, "ns"), np.datetime64(end, "ns")

    @property
    def lead_time(self) -> np.timedelta64 | None:
        """The lead time of the training data, if they stated it."""
        return matching.trained_lead_time(self._parameters)

    @property
    def units(self) -> str | None:
        """The units of the training data, if they stated them."""
        return self._parameters.attrs.get("forecast_units")

    @property
    def members(self) -> tuple[str, ...]:
        """The labels of the members that it expects. Empty if it was trained without any."""
        known = "member" in self._parameters.coords
        return tuple(self._parameters.member.values.tolist()) if known else ()

    @property
    def converged(self) -> bool:
        """Whether every search for parameters reached its optimum."""
        variables = self._parameters.variables.items()
        return all(
            value.values.all() for name, value in variables if str(name).endswith("converged")
        )

    def predict(self, data: xr.Dataset) -> Forecast:
        """Forecast one valid time or many. Observations in `data` are never read.

        Stations and members are matched by label. A station with no forecast gets NaN. Members
        that are absent count as missing, and new ones are left out, each with a warning; both
        at once look like a mix-up of labels, and are refused.
        """
        data = layout.check(data, ignore="observation")
        if "lead_time" not in data.coords and self.lead_time is not None:
            data = data.assign_coords(lead_time=self.lead_time)
        method, parameters = self.method, self._parameters
        with single_threaded_blas():
            cases = matching.new_cases(data, parameters, method.name, method.needs)
            return Forecast.over(
                data,
                cases,
                method.distribution(parameters, cases),
                method.dependence(parameters, cases),
                method=method.name,
                units=layout.units_of(data) or self.units,
            )

    def save(self, path: PathLike) -> None:
        """Write a self-describing NetCDF file, which `spatialpp.load` reads."""
        storage.write(self.method, self._parameters, path)

    def __repr__(self) -> str:
        facts = self._parameters.attrs
        start, end = map(show_time, self.training_period)
        sizes = [counted(facts[f"training_{noun}s"], noun) for noun in ("day", "station", "case")]
        rows = {
            "trained on": f"{start} to {end}: {', '.join(sizes)}",
            "lead time": "unknown" if self.lead_time is None else show_lead_time(self.lead_time),
            "units": self.units or "unknown",
            "members": ", ".join(self.members) or "none",
            "converged": "yes" if self.converged else "NO",
        }
        for name, values in self._parameters.data_vars.items():
            if not str(name).endswith("converged") and (shown := _show(values)):
                rows[str(name)] = shown
        width = max(map(len, rows))
        lines = [
            textwrap.fill(f"  {name:<{width}}  {text}", 100, subsequent_indent=" " * (width + 4))
            for name, text in rows.items()
        ]
        return "\n".join([f"Fit of {self.method.name}", *lines])


def _show(values: xr.DataArray) -> str:
    cells = [f"{x:.5g}" if isinstance(x, float) else str(x) for x in np.ravel(values).tolist()]
    if values.ndim == 0:
        return cells[0]
    if values.dims == ("member",):
        pairs = zip(values.member.values, cells, strict=True)
        return ", ".join(f"{member}={cell}" for member, cell in pairs if cell)
    shape = " x ".join(f"{size} {name}" for name, size in values.sizes.items())
    if values.dtype.kind != "f" or not values.count():
        return f"({shape})"
    return f"({shape}) from {float(values.min()):.5g} to {float(values.max()):.5g}"
