"""The base of methods that add dependence to any margin."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from spatialpp.contract import Gives, Method, Needs
from spatialpp.data.cases import Cases
from spatialpp.distributions import Distribution
from spatialpp.errors import OptionError
from spatialpp.spatial.normal_scores import Scores


@dataclass(frozen=True)
class Wrapper(Method):
    """A method that keeps the distributions of its `margin` exactly, and ties them together."""

    is_margin = False

    margin: Method

    def __post_init__(self) -> None:
        check_margin(self.margin, type(self).__name__)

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

    def choose(self, quantities: Mapping[str, str | None]) -> tuple[str, ...]:
        """Take the quantities that the margin takes."""
        return self.margin.choose(quantities)

    def for_quantity(self, name: str, units: str | None) -> Method:
        """Wrap the margin of that quantity."""
        return replace(self, margin=self.margin.for_quantity(name, units))

    def estimate_layer(self, cases: Cases) -> xr.Dataset:
        """Fit the margin. The layers share their dependence."""
        return self.margin.estimate_once(cases)

    def _past(self, cases: Cases, values: np.ndarray) -> xr.DataArray:
        """Label one value for each training case, to be kept among the parameters."""
        table, times = cases.table(values), cases.data.time.values
        days = np.argsort(times)
        days = days[~np.isnan(table[days]).all(axis=1)]
        stations = ~np.isnan(table).all(axis=0)
        coords = {"past_time": times[days], "past_station": cases.station_labels[stations]}
        return xr.DataArray(table[days][:, stations], coords)


def check_margin(margin: object, owner: str) -> None:
    """Refuse what is not a method with a CDF and without dependence of its own."""
    if not isinstance(margin, Method):
        raise OptionError(
            f"{owner} wraps a method, such as EMOS(), but got {margin!r}. "
            "For a name, use spatialpp.method()."
        )
    if margin.gives.levels or margin.gives.thresholds:
        raise margin.gives.refusal(margin.name, f"CDF, which {owner} needs")
    tied = margin.joins_quantities or (margin.needs.positions and margin.gives.dependence)
    if tied or not (margin.is_margin and margin.gives.cdf):
        raise OptionError(
            f"{owner} needs a margin with a CDF and no spatial model or copula of its own, such "
            f"as EMOS(), but got {margin.name}."
        )


def normal_scores(margin: Method, parameters: xr.Dataset, cases: Cases) -> Scores:
    """Return the standardised errors of a margin on its own training cases."""
    return Scores.of(margin.training_distribution(parameters, cases), cases.observation)
