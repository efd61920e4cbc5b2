"""The base of methods that add dependence to any margin."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from spatialpp.contract import Gives, Method, Needs
from spatialpp.data.cases import Cases
from spatialpp.distributions import Distribution
from spatialpp.errors import OptionError


@dataclass(frozen=True)
class Wrapper(Method):
    """A method that keeps the distributions of its `margin` exactly, and ties them together."""

    margin: Method

    def __post_init__(self) -> None:
        margin, wrapper = self.margin, type(self).__name__
        if not isinstance(margin, Method):
            raise OptionError(
                f"{wrapper} wraps a method, as in {wrapper}(EMOS()), but got {margin!r}. "
                "For a name, use spatialpp.method()."
            )
        if isinstance(margin, Wrapper) or margin.needs.positions or not margin.gives.cdf:
            raise OptionError(
                f"{wrapper} needs a margin with a CDF and no spatial model of its own, such as "
                f"EMOS(), but got {margin.name}."
            )

    @property
    def name(self) -> str:
        """The name in the table of methods."""
        return f"{type(self).__name__.lower()}-{self.margin.name}"

    @property
    def needs(self) -> Needs:
        """What the margin needs, and a past to learn the dependence from."""
        return replace(self.margin.needs, days=self.margin.needs.days or Needs().days)

    @property
    def gives(self) -> Gives:
        """What the margin gives, with dependence."""
        return replace(self.margin.gives, dependence=True)

    def estimate(self, cases: Cases) -> xr.Dataset:
        """Fit the margin."""
        return self.margin.estimate_once(cases)

    def distribution(self, parameters: xr.Dataset, cases: Cases) -> Distribution:
        """Return the margin's distributions."""
        return self.margin.distribution(parameters, cases)

    def _past(self, cases: Cases, values: np.ndarray, meaning: str) -> xr.DataArray:
        """Label one value for each training case, to be kept among the parameters."""
        table, times = cases.table(values), cases.data.time.values
        days = np.argsort(times)
        days = days[~np.isnan(table[days]).all(axis=1)]
        stations = ~np.isnan(table).all(axis=0)
        coords = {"past_time": times[days], "past_station": cases.station_labels[stations]}
        return xr.DataArray(table[days][:, stations], coords, attrs={"long_name": meaning})

    def _normal_scores(self, parameters: xr.Dataset, cases: Cases) -> np.ndarray:
        """Return the standardised errors of the margin on its own training cases."""
        margins = self.margin.training_distribution(parameters, cases)
        return margins.to_normal(cases.observation[None])[0]
