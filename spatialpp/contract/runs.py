"""What a method sees when it estimates or states its dependence: whole runs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special
from xarray.indexes import PandasIndex

from spatialpp.contract.matching import check_shape
from spatialpp.data.cases import Cases
from spatialpp.data.times import show_lead_time
from spatialpp.distances import Positions, positions
from spatialpp.distributions import Distribution
from spatialpp.distributions.base import FARTHEST_SCORE
from spatialpp.distributions.normal_tail import hazard
from spatialpp.errors import DataError, MethodError, OptionError, listing
from spatialpp.limits import check_memory

if TYPE_CHECKING:
    from spatialpp.contract.method import Method

DIMS = ("issue_time", "lead_time", "quantity", "station")


class NormalScores(NamedTuple):
    """The standard normal values behind observations. Of a `dry` one, only the limit is known."""

    values: np.ndarray
    dry: np.ndarray

    @classmethod
    def of(cls, margins: Distribution, observation: np.ndarray) -> "NormalScores":
        """Score the observations (case,). A 0 is dry if the margin ends there with an atom."""
        values = np.array(margins.to_normal(observation[None])[0])
        dry = (observation == 0) & ~np.isnan(values)
        if len(zeros := np.flatnonzero(dry)):
            points = np.outer([-np.finfo(float).tiny, 0], np.ones(len(zeros)))
            below, atom = margins.take(zeros).cdf(points)
            dry[zeros] = ends = (below == 0) & (atom > 0)
            values[dry] = np.clip(special.ndtri(atom[ends]), -FARTHEST_SCORE, FARTHEST_SCORE)
        return cls(values, dry)

    def expected(self) -> np.ndarray:
        """Return the scores, with each dry one's mean below its limit."""
        return np.where(self.dry, -hazard(-self.values), self.values)

    def take(self, index: Any) -> "NormalScores":
        """Select from the values and their marks alike."""
        return NormalScores(self.values[index], self.dry[index])


class FittedLayer(NamedTuple):
    """One quantity at one lead time: its method, with that layer's parameters and cases."""

    method: "Method"
    parameters: xr.Dataset
    cases: Cases


class LayerPlace(NamedTuple):
    """Where a layer lies along `DIMS`. `runs` and `stations` have an entry for each in its data."""

    runs: np.ndarray
    lead_time: int
    quantity: int
    stations: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Runs:
    """All stations, lead times and quantities of some runs, as a `spatialpp.Wrapper` sees them.

    Its arrays always have the dimensions (issue_time, lead_time, quantity, station), with NaN where
    there is no case. A single quantity has the label "". Runs, lead times and stations without any
    case are left out. The stations' coordinates, such as `altitude`, come along.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> import spatialpp as spp
    >>> @dataclass(frozen=True)
    ... class Members(spp.Wrapper):
    ...     def dependence(self, parameters, runs):
    ...         print(dict(runs.members.sizes))
    ...         return spp.dependence.Reordering(runs.members)
    >>> data = spp.datasets.simulate(stations=5, members=4, days=30, seed=1)
    >>> forecast = Members(spp.EMOS()).fit(data).predict(data.isel(time=-1))
    {'issue_time': 1, 'lead_time': 1, 'quantity': 1, 'station': 5, 'member': 4}
    """

    layers: Sequence[FittedLayer]
    lead_times: Sequence[np.timedelta64]
    quantities: Sequence[str]
    predicted: Sequence[Distribution] | None = None  # the margins of new runs

    @property
    def observation(self) -> xr.DataArray:
        """The observations. Only past runs have them."""
        return self._labelled(self.table([cases.observation for cases in self._observed]))

    @property
    def normal_scores(self) -> xr.DataArray:
        """The observations as standard normal values, by the margin. Only past runs have them.

        A dry case has the mean of all the values that would give 0.
        """
        return self._labelled(self.score_table.expected())

    @property
    def members(self) -> xr.DataArray:
        """The raw forecasts, along one more dimension `member`. Gaps are filled as for EMOS."""
        if any(layer.cases.members is None for layer in self.layers):
            raise DataError(
                f"{self.layers[0].method.name} reads the ensemble's members, but got none. Give "
                "data that have them, and a margin or `needs` that asks for forecasts."
            )
        by_layer = []
        for layer in self.layers:
            filled, columns = layer.cases.filled, self.member_columns(layer.cases)
            if not np.array_equal(columns, np.arange(len(self.member_labels))):
                filled = np.full((len(filled), len(self.member_labels)), np.nan)
                filled[:, columns] = layer.cases.filled
            by_layer.append(filled)
        return self._labelled(self.table(by_layer), member=self.member_labels)

    @property
    def distances(self) -> xr.DataArray:
        """The distances in km, on (station, other_station)."""
        places, stations = self.positions().take(self.has_cases), self.labels["station"]
        what = f"The distances between {len(stations):,} places"
        check_memory(8.0 * len(stations) ** 2, what, "Forecast fewer places at once.")
        coords = self._station_facts | {"station": stations, "other_station": stations}
        return xr.DataArray(places.distances_to(places), coords, ("station", "other_station"))

    def quantile(self, level: ArrayLike) -> xr.DataArray:
        """Return the margin's quantiles at levels between 0 and 1.

        A list adds the dimension `quantile`. A DataArray is matched by label, so that each case
        may have levels of its own.
        """
        if not isinstance(level, xr.DataArray):
            listed = np.array(level, dtype=float)
            level = xr.DataArray(listed, {"quantile": listed}, ["quantile"][: listed.ndim])
        if ((level <= 0) | (level >= 1)).any():
            raise OptionError("Quantile levels must lie between 0 and 1.")
        blank = self._labelled(self.table([np.zeros(len(x.cases)) for x in self.layers]))
        levels = blank + level.reindex_like(blank)
        rows = levels.values.reshape(*blank.shape, -1)
        quantiles = []
        for margins, places in zip(self.margins, self._places, strict=True):
            wanted = np.ascontiguousarray(rows[places].T)
            values = margins.quantile(np.nan_to_num(wanted, nan=0.5)) if wanted.size else wanted
            quantiles.append(np.where(np.isnan(wanted), np.nan, values).T)
        return levels.copy(data=self.table(quantiles).reshape(levels.shape))

    # The rest is internal, and works on plain arrays.

    @cached_property
    def margins(self) -> Sequence[Distribution]:
        """Each layer's distributions."""
        if self.predicted is not None:
            return self.predicted
        margins = []
        for method, parameters, cases in self.layers:
            margins.append(method.training_distribution(parameters, cases))
            check_shape(margins[-1], cases, method.name, "training_distribution")
        return margins

    @property
    def times(self) -> np.ndarray:
        """What a saved fit dates the runs by: the valid time for one layer, else the issue time."""
        issued = self.labels["issue_time"]
        return issued + self.layers[0].cases.lead_time if len(self.layers) == 1 else issued

    @cached_property
    def score_table(self) -> NormalScores:
        """The normal scores of past runs, laid out by `table`."""
        pairs = zip(self._observed, self.margins, strict=True)
        scores = [NormalScores.of(margins, cases.observation) for cases, margins in pairs]
        dry = self.table([layer.dry for layer in scores], fill=False)
        return NormalScores(self.table([layer.values for layer in scores]), dry)

    @cached_property
    def has_cases(self) -> np.ndarray:
        """A mask of the data's stations that have a case in any layer."""
        mask = np.zeros(self.layers[0].cases.data.sizes["station"], bool)
        for layer in self.layers:
            mask[layer.cases.station_index] = True
        return mask

    @cached_property
    def labels(self) -> dict[str, np.ndarray]:
        """The labels along each of `DIMS`."""
        issued = [
            x.cases.issue_times[np.bincount(x.cases.time_index).nonzero()] for x in self.layers
        ]
        return {
            "issue_time": np.unique(np.concatenate(issued)),
            "lead_time": np.array(self.lead_times, "timedelta64[ns]")[self._leads_with_cases],
            "quantity": np.array(self.quantities, str),
            "station": self.layers[0].cases.station_labels[self.has_cases],
        }

    @cached_property
    def member_labels(self) -> list[str]:
        """The members of all layers. A fit does without one that a layer had no forecast of."""
        return list(dict.fromkeys(m for layer in self.layers for m in _members_of(layer.cases)))

    def member_columns(self, cases: Cases) -> list[int]:
        """Return the places of one layer's members among `member_labels`."""
        return [self.member_labels.index(member) for member in _members_of(cases)]

    def positions(self) -> Positions:
        """Return the positions of all stations of the data. Each with a case must have one."""
        return positions(self.layers[0].cases.data, self.has_cases)

    def each_layer(self) -> Iterator[tuple[FittedLayer, "Runs"]]:
        """Yield each layer, with runs that have only this one."""
        for number, layer in enumerate(self.layers):
            lead_time = self.lead_times[number // len(self.quantities)]
            yield layer, Runs([layer], [lead_time], [""], [self.margins[number]])

    def places_in(
        self, values: xr.DataArray, dim: str, kind: str, what: str, *, gaps: bool = False
    ) -> np.ndarray:
        """Find the labels of one of `DIMS`, the `kind`, along a dimension of a method's result.

        A label that it lacks gets -1, if `gaps` are allowed. Without labels the sizes must agree.
        """
        wanted, index = self.labels[kind], values.indexes.get(dim)
        if index is None:
            if values.sizes[dim] != len(wanted):
                raise MethodError(
                    f"the {what} has {values.sizes[dim]:,} entries along {dim!r}, but the runs "
                    f"have {len(wanted):,}. Give it labels, or one entry for each."
                )
            return np.arange(len(wanted))
        if index.equals(self._index(kind)):
            return np.arange(len(wanted))
        if kind == "station" and len(index) and index.inferred_type != "string":
            raise MethodError(
                f"the {what} has labels such as {index[0]!r} along {dim!r}, but those of stations "
                "are text. Keep the labels of the runs."
            )
        if not index.is_unique:
            raise MethodError(f"the {what} repeats a label along {dim!r}. Give each once.")
        places = index.get_indexer(self._index(kind))
        if not gaps and (places < 0).any():
            lacking = map(show_lead_time if kind == "lead_time" else str, wanted[places < 0])
            raise MethodError(
                f"the {what} lacks {listing(lacking, 3)} along {dim!r}. Give it every label of "
                "the new runs, which may not be those of the training."
            )
        return places

    def place_of(self, number: int) -> LayerPlace:
        """Locate the layer of this number along `DIMS`."""
        lead, quantity = divmod(number, len(self.quantities))
        runs = self.labels["issue_time"].searchsorted(self.layers[number].cases.issue_times)
        lead = int(self._leads_with_cases[:lead].sum())
        return LayerPlace(runs, lead, quantity, self._station_places)

    def table(self, by_layer: Sequence[np.ndarray], fill: Any = np.nan) -> np.ndarray:
        """Lay out each layer's values (case, ...) along `DIMS`, with `fill` in the gaps."""
        table = np.full((*map(len, self.labels.values()), *by_layer[0].shape[1:]), fill)
        for places, values in zip(self._places, by_layer, strict=True):
            table[places] = values
        return table

    @cached_property
    def _leads_with_cases(self) -> np.ndarray:
        counts = np.reshape([len(layer.cases) for layer in self.layers], (len(self.lead_times), -1))
        return counts.sum(axis=1) > 0

    @cached_property
    def _station_places(self) -> np.ndarray:
        return np.cumsum(self.has_cases) - 1

    @cached_property
    def _places(self) -> list[tuple[np.ndarray, ...]]:
        """The index of each layer's cases in a `table`."""
        places = []
        for number, (_, _, cases) in enumerate(self.layers):
            runs, lead, quantity, stations = self.place_of(number)
            index = runs[cases.time_index], lead, quantity, stations[cases.station_index]
            places.append(tuple(np.broadcast_arrays(*index)))
        return places

    @property
    def _observed(self) -> list[Cases]:
        cases = [layer.cases for layer in self.layers]
        if "observation" not in cases[0].data.variables:
            raise DataError(
                f"{self.layers[0].method.name} reads observations, which only its training runs "
                "have, and only if its `needs` have days above 0."
            )
        return cases

    @cached_property
    def _station_facts(self) -> dict[Any, xr.Variable]:
        coords = self.layers[0].cases.data.coords.variables.items()
        facts = {name: v for name, v in coords if v.dims == ("station",) and name != "station"}
        return facts if self.has_cases.all() else {n: v[self.has_cases] for n, v in facts.items()}

    def _index(self, dim: str) -> pd.Index:
        if dim == "station":  # the data have an index already, and a new one would be slow
            stations = self.layers[0].cases.data.indexes["station"]
            return stations if self.has_cases.all() else stations[self.has_cases]
        return pd.Index(self.labels[dim])

    def _labelled(self, table: np.ndarray, **more: Any) -> xr.DataArray:
        """Label a `table`. The indexes are made here, which takes xarray several times as long."""
        labels = {dim: self._index(dim) for dim in DIMS} | {d: pd.Index(x) for d, x in more.items()}
        indexes = {dim: PandasIndex(index, dim) for dim, index in labels.items()}
        variables = {dim: index.create_variables()[dim] for dim, index in indexes.items()}
        coords = xr.Coordinates(variables | self._station_facts, indexes)
        return xr.DataArray(table, coords, list(labels))

    def __repr__(self) -> str:
        return f"Runs ({', '.join(f'{dim}: {len(x):,}' for dim, x in self.labels.items())})"


def _members_of(cases: Cases) -> list[str]:
    return [] if cases.members is None else cases.data.variables["member"].values.tolist()
