"""Methods that forecast several quantities with one distribution."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from spatialpp.contract import Method, Needs, packing
from spatialpp.contract.joint import Dependence, Layer, Separate
from spatialpp.contract.layers import ByQuantity
from spatialpp.contract.runs import FittedLayer, Runs
from spatialpp.data import quantities
from spatialpp.data.cases import Cases
from spatialpp.distributions import Distribution
from spatialpp.distributions.vector import VectorDistribution
from spatialpp.errors import DataError, listing
from spatialpp.fields.sampling import Fill, Sampling
from spatialpp.fields.streams import Stream

Support = tuple[float, float]


@dataclass(frozen=True, kw_only=True)
class Multivariate(Method):
    """A method for exactly `needs.quantities` quantities, whose margins cannot be fitted apart.

    Its methods get the cases of each quantity, in the order of `supports`. These are the same cases
    with the same members: those that all quantities have.
    """

    is_margin = False

    @abstractmethod
    def supports(self, units: Mapping[str, str | None]) -> dict[str, Support]:
        """Put the quantities in the method's order, each with its lowest and highest value."""

    @abstractmethod
    def estimate_together(self, cases: Mapping[str, Cases]) -> xr.Dataset:
        """Return the parameters, which may have the dimensions `member` and `quantity`."""

    @abstractmethod
    def vector_distribution(
        self, parameters: xr.Dataset, cases: Mapping[str, Cases]
    ) -> VectorDistribution:
        """Return the joint predictive distribution of each case."""

    def margins_by_quantity(self, units: Mapping[str, str | None]) -> ByQuantity:
        """Take the quantities together."""
        if len(units) > self.needs.quantities:
            raise DataError(
                f"{self.name} forecasts {self.needs.quantities} quantities, but the data have "
                f"{listing(units)}. Select as many, with data.sel(quantity=[...]).",
                in_short=f"needs {self.needs.quantities} quantities, not {len(units)}",
            )
        supports = self.supports(
            {name: units[name] for name in super().margins_by_quantity(units).methods}
        )
        return _Together(dict.fromkeys(supports, self), self, supports)

    def estimate(self, cases: Cases) -> xr.Dataset:
        """Return nothing, since no parameter belongs to one quantity alone."""
        return xr.Dataset()

    def distribution(self, parameters: xr.Dataset, cases: Cases) -> Distribution:
        """Refuse one quantity alone."""
        raise DataError(f"{self.name} takes its quantities together. Give it all of them.")

    def dependence(self, parameters: xr.Dataset, runs: Runs) -> Dependence:
        """Draw each case as a whole vector. Stations and lead times are independent."""
        count, by_lead = len(runs.quantities), []
        for start in range(0, len(runs.layers), count):
            layers = dict(zip(runs.quantities, runs.layers[start : start + count], strict=True))
            first, cases = runs.layers[start], _cases_of(layers)
            vectors = (
                self.vector_distribution(first.parameters, cases) if len(first.cases) else None
            )
            by_lead.append(_Vectors(vectors, first.cases, count) if vectors else Dependence())
        return Separate(by_lead)


@dataclass(frozen=True)
class _Together(ByQuantity):
    """All quantities have one `method`, which sees only the cases that they share."""

    method: Multivariate
    supports: Mapping[str, Support]

    def needs(self, quantity: str) -> Needs:
        return replace(self.method.needs, support=self.supports[quantity])

    def alone(self, quantity: str) -> Method:
        raise DataError(
            f"{self.method.name} forecasts its quantities from each other, so its fit cannot "
            "be split. Select from the forecast instead."
        )

    def split(self, data: xr.Dataset) -> dict[str, xr.Dataset]:
        return super().split(quantities.complete(data))

    def estimate_together(self, layers: Mapping[str, FittedLayer]) -> xr.Dataset:
        shared = self.method.estimate_together(_cases_of(layers))
        if "member" in shared.dims:
            shared = shared.assign_coords(
                member=next(iter(layers.values())).parameters.member.values
            )
        return packing.with_shared(super().estimate_together(layers), shared)

    def apply(
        self, parameters: xr.Dataset, layers: Mapping[str, FittedLayer]
    ) -> list[tuple[FittedLayer, Distribution]]:
        margins = self.method.vector_distribution(parameters, _cases_of(layers)).margins()
        whole = [layer._replace(parameters=parameters) for layer in layers.values()]
        return list(zip(whole, margins, strict=True))


def _cases_of(layers: Mapping[str, FittedLayer]) -> dict[str, Cases]:
    return {quantity: layer.cases for quantity, layer in layers.items()}


@dataclass(frozen=True, eq=False)
class _Vectors(Dependence):
    """The so many `quantities` of each of the `cases` come from one distribution."""

    vectors: VectorDistribution
    cases: Cases
    quantities: int

    def sampler(self, layers: Sequence[Layer], sampling: Sampling) -> Fill:
        """Prepare to draw whole vectors, and to keep the quantities that are asked for."""
        run, labels = layers[0].cases.time_index[0], self.cases.station_labels
        stations = np.unique(np.concatenate([layer.cases.station_index for layer in layers]))
        stations = stations[np.argsort(labels[stations])]
        vectors = self.vectors.take(self.cases.table(np.arange(len(self.cases)), -1)[run, stations])
        place = np.empty(len(labels), int)
        place[stations] = np.arange(len(stations))
        columns = np.concatenate(
            [
                x.number % self.quantities * len(stations) + place[x.cases.station_index]
                for x in layers
            ]
        )

        def fill(block: np.ndarray, stream: Stream) -> None:
            values = np.empty((len(block), self.quantities, len(stations)), block.dtype)
            vectors.draw(values, stream)
            block[:] = values.reshape(len(block), -1)[:, columns]

        return fill
