"""The Gaussian copula of a covariance model, before and after observations have come in."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NoReturn, Protocol

import numpy as np
import xarray as xr
from scipy import linalg

from spatialpp.contract import Dependence
from spatialpp.contract.coupling import Coupling, Part
from spatialpp.contract.dependence import Evidence
from spatialpp.contract.joint import Joint
from spatialpp.data import quantities
from spatialpp.data.cases import Cases
from spatialpp.distances import Positions
from spatialpp.distributions import Distribution
from spatialpp.distributions.conditioned import conditioned
from spatialpp.errors import DataError, OptionError
from spatialpp.fields.blocks import Fill
from spatialpp.fields.samplers import Sampling
from spatialpp.fields.streams import Stream
from spatialpp.limits import check_memory
from spatialpp.spatial.normal_scores import Scores, as_noisy_values
from spatialpp.variogram import CovarianceModel

_VALUES_AT_ONCE = 2**21
_LEAST_VARIANCE = 1e-12  # below which a kriging variance is rounding error


class Field(Protocol):
    """Standard normal scores at numbered points."""

    def scores(self, points: np.ndarray, sampling: Sampling, /) -> Fill:
        """Prepare to draw some points."""

    def correlation(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the correlations between two lists of points."""


@dataclass(frozen=True, eq=False)
class Kriging:
    """Simple kriging of a field from its `observed` points, each with a variance of `noise`."""

    field: Field
    observed: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, field: Field, observed: np.ndarray, scores: Scores) -> tuple["Kriging", np.ndarray]:
        """Also return the values to krige. A dry case becomes a noisy value of the same effect."""
        count = len(observed)
        check_memory(40.0 * count**2, f"Kriging from {count:,} observations", "Give fewer.")
        if not scores.dry.any():
            return cls(field, observed, np.zeros(count)), scores.values
        values, noise = as_noisy_values(scores, field.correlation(observed, observed))
        return cls(field, observed, noise), values

    @cached_property
    def _root(self) -> np.ndarray:
        """A root of the inverse correlation. Two points that must agree count as their mean."""
        matrix = self.field.correlation(self.observed, self.observed)
        values, vectors = linalg.eigh(matrix + np.diag(self.noise))
        kept = values > _LEAST_VARIANCE * values[-1]
        return vectors[:, kept] / np.sqrt(values[kept])

    def _runs(self, points: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Yield runs of the points, with their weights and their errors' standard deviations."""
        step = max(_VALUES_AT_ONCE // len(self.observed), 1)
        for part in (slice(start, start + step) for start in range(0, len(points), step)):
            whitened = self.field.correlation(points[part], self.observed) @ self._root
            variance = 1 - np.sum(whitened**2, axis=1)
            yield part, whitened @ self._root.T, np.sqrt(variance * (variance > _LEAST_VARIANCE))

    def predict(self, points: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the points' means and standard deviations, given the observed `scores`."""
        mean, sd = np.empty(len(points)), np.empty(len(points))
        for part, weights, spread in self._runs(points):
            mean[part], sd[part] = weights @ scores, spread
        return mean, sd

    def errors(self, points: np.ndarray, sampling: Sampling) -> Fill:
        """Prepare to draw a whole field, and to keep what kriging misses, with unit variance."""
        check_memory(
            8.0 * len(points) * len(self.observed),
            f"Kriging {len(points):,} points from {len(self.observed):,} observations",
            "Select fewer points before sampling.",
        )
        weights = np.empty((len(points), len(self.observed)), sampling.dtype)
        stretch = np.zeros(len(points))
        for part, own, spread in self._runs(points):
            weights[part], stretch[part] = own, 1 / np.where(spread > 0, spread, np.inf)
        drawn = np.append(points, self.observed[~np.isin(self.observed, points)])
        order = np.argsort(drawn)
        observed = order[np.searchsorted(drawn[order], self.observed)]
        fill_scores = self.field.scores(drawn, sampling)

        def fill(block: np.ndarray, stream: Stream) -> None:
            scores = np.empty((len(block), len(drawn)), block.dtype)
            fill_scores(scores, stream)
            seen = scores[:, observed]
            if self.noise.any():
                seen += np.sqrt(self.noise) * stream.generator.standard_normal(seen.shape)
            np.subtract(scores[:, : len(points)], seen @ weights.T, out=block)
            block *= stretch

        return fill


def refuse_more_evidence() -> NoReturn:
    """Say that a forecast can be conditioned only once."""
    raise OptionError(
        "This forecast is already conditional. Give all observations at once to the first one."
    )


@dataclass(frozen=True, eq=False)
class GaussianField(Dependence):
    """A Gaussian copula with the correlation of a covariance model.

    `loadings` (day, station) add a random mixture of past error fields. The model's field makes up
    the rest of each station's unit variance.
    """

    gaussian = True
    model: CovarianceModel
    positions: Positions
    loadings: np.ndarray | None = None

    @cached_property
    def _shares(self) -> np.ndarray:
        if self.loadings is None:
            return np.ones(len(self.positions))
        return np.sqrt(np.maximum(1 - np.sum(self.loadings**2, axis=0), 0))

    def scores(self, stations: np.ndarray, sampling: Sampling) -> Fill:
        """Prepare to draw the normal scores of some stations."""
        fill_field = sampling.gaussian(self.model, self.positions.take(stations))
        if self.loadings is None:
            return fill_field
        past, shares = self.loadings[:, stations], self._shares[stations]

        def fill(block: np.ndarray, stream: Stream) -> None:
            fill_field(block, stream)
            block *= shares
            block += stream.generator.standard_normal((len(block), len(past))) @ past

        return fill

    def sampler(self, margins: Distribution, cases: Cases, sampling: Sampling) -> Fill:
        """Factorise the correlation of these cases."""
        return _with_margins(self.scores(cases.station_index, sampling), margins)

    def correlation(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the correlations between two lists of stations."""
        here, there = (self.model._isotropic(self.positions.take(k)) for k in (rows, columns))
        matrix = self.model.correlation(here.distances_to(there))
        if self.loadings is not None:
            matrix *= np.outer(self._shares[rows], self._shares[columns])
            matrix += self.loadings[:, rows].T @ self.loadings[:, columns]
        matrix[rows[:, None] == columns] = 1
        return matrix

    def given(
        self, margins: Distribution, cases: Cases, evidence: Evidence
    ) -> tuple[Distribution, Dependence]:
        """Krige the observed normal scores to all cases of the same valid time."""
        field, offset = self.with_places_of(evidence, cases)
        scores = Scores.of(evidence.margins, evidence.observation)
        known = np.full(len(cases), np.nan) if offset else evidence.observation
        shift, scale, krigings = np.zeros(len(cases)), np.ones(len(cases)), {}
        times = evidence.cases.data.time.values[evidence.cases.time_index]
        for day, time in enumerate(cases.data.time.values):
            seen = np.flatnonzero((times == time) & ~np.isnan(scores.values))
            seen = seen[
                np.argsort(evidence.cases.station_labels[evidence.cases.station_index[seen]])
            ]
            if len(seen):
                points = offset + evidence.cases.station_index[seen]
                kriging, values = Kriging.of(field, points, scores.take(seen))
                today, krigings[day] = cases.time_index == day, kriging
                shift[today], scale[today] = kriging.predict(cases.station_index[today], values)
        return conditioned(margins, shift, scale, known), _KrigingErrors(field, krigings)

    def with_places_of(self, evidence: Evidence, cases: Cases) -> tuple["GaussianField", int]:
        """Add the stations of another forecast. Also return the number of their first."""
        other = evidence.dependence
        if evidence.cases is cases:
            return self, 0
        if not isinstance(other, GaussianField) or other.model != self.model:
            raise OptionError("The forecast for the observed stations must come from the same fit.")
        if other.positions.spherical != self.positions.spherical:
            raise DataError(
                "One forecast has latitude and longitude, and the other only x and y. "
                "Give both the same kind of position."
            )
        points = np.vstack([self.positions.points, other.positions.points])
        past = None if self.loadings is None else np.hstack([self.loadings, other.loadings])  # type: ignore[list-item]
        both = GaussianField(self.model, Positions(points, self.positions.spherical), past)
        return both, len(self.positions)


@dataclass(frozen=True, eq=False)
class _KrigingErrors(Dependence):
    """What is left of a field once observations have come in. `krigings` are by valid time."""

    gaussian = True
    field: GaussianField
    krigings: dict[int, Kriging]

    def given(self, margins: Any, cases: Cases, evidence: Evidence) -> Any:
        refuse_more_evidence()

    def sampler(self, margins: Distribution, cases: Cases, sampling: Sampling) -> Fill:
        kriging = self.krigings.get(int(cases.time_index[0]))
        if kriging is None:
            return self.field.sampler(margins, cases, sampling)
        return _with_margins(kriging.errors(cases.station_index, sampling), margins)


def _with_margins(fill_scores: Fill, margins: Distribution) -> Fill:
    def fill(block: np.ndarray, stream: Stream) -> None:
        fill_scores(block, stream)
        margins.from_normal(block)

    return fill


class _Independent:
    """A field of unrelated stations."""

    def scores(self, points: np.ndarray, sampling: Sampling, /) -> Fill:
        return lambda block, stream: stream.fill_normal(block)

    def correlation(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return 1.0 * (rows[:, None] == columns)


@dataclass(frozen=True, eq=False)
class _Product:
    """A field in `space` for each of some correlated `layers`.

    Its points are numbered ``station * len(layers) + layer``. `labels` put the stations in the
    order in which they are drawn.
    """

    space: Field
    layers: np.ndarray
    labels: np.ndarray

    def scores(self, points: np.ndarray, sampling: Sampling, /) -> Fill:
        stations, columns = np.unique(points // len(self.layers), return_inverse=True)
        layers, rows = np.unique(points % len(self.layers), return_inverse=True)
        order = np.argsort(self.labels[stations], kind="stable")
        fill_space = self.space.scores(stations[order], sampling)
        root = np.linalg.cholesky(self.layers[np.ix_(layers, layers)]).astype(sampling.dtype)
        wanted = rows * len(stations) + np.argsort(order)[columns]

        def fill(block: np.ndarray, stream: Stream) -> None:
            fields = np.empty((len(block), len(layers), len(stations)), block.dtype)
            fill_space(fields.reshape(-1, len(stations)), stream)
            (root @ fields).reshape(len(block), -1).take(wanted, axis=1, out=block)

        return fill

    def correlation(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        (here, own), (there, other) = (np.divmod(k, len(self.layers)) for k in (rows, columns))
        return self.space.correlation(here, there) * self.layers[np.ix_(own, other)]


@dataclass(frozen=True, eq=False)
class Separable(Coupling):
    """Ties layers that are each a `GaussianField`, or each of independent stations.

    `correlation` is between the fit's layers, which are each of its `lead_times` with each of its
    `quantities`. Either may be empty. A conditional forecast has `krigings`, by run.
    """

    correlation: np.ndarray
    lead_times: list[np.timedelta64]
    quantities: list[str]
    krigings: dict[int, Kriging] | None = field(default=None, kw_only=True)

    @classmethod
    def of(cls, parameters: xr.Dataset) -> "Separable":
        """Multiply the fitted correlations. Along a dimension without one, layers are unrelated."""
        by_lead, by_quantity = (
            parameters.variables[f"{name}_correlation"].values
            if f"{name}_correlation" in parameters
            else np.eye(parameters.sizes.get(name, 1))
            for name in ("lead_time", "quantity")
        )
        lead_times = list(parameters.lead_time.values) if "lead_time" in parameters.dims else []
        return cls(np.kron(by_lead, by_quantity), lead_times, list(quantities.units(parameters)))

    def _points(self, cases: Cases, offset: int = 0) -> np.ndarray:
        lead_time, quantity = cases.layer
        layer = self.lead_times.index(lead_time) if self.lead_times and len(cases) else 0
        if self.quantities:
            layer = layer * len(self.quantities) + self.quantities.index(str(quantity))
        return (offset + cases.station_index) * len(self.correlation) + layer

    def sampler(self, parts: Sequence[Part], sampling: Sampling) -> Fill:
        """Factorise the correlation of the stations and that of the layers, each on its own."""
        cases = [joint.cases.take(numbers) for _, joint, numbers in parts]
        margins = [joint.margins.take(numbers) for _, joint, numbers in parts]
        points = np.concatenate([self._points(own) for own in cases])
        if kriging := (self.krigings or {}).get(int(cases[0].time_index[0])):
            fill_scores = kriging.errors(points, sampling)
        else:
            dependence = parts[0].joint.dependence
            space = dependence if isinstance(dependence, GaussianField) else _Independent()
            product = _Product(space, self.correlation, cases[0].station_labels)
            fill_scores = product.scores(points, sampling)
        ends = np.cumsum([len(own) for own in cases])

        def fill(block: np.ndarray, stream: Stream) -> None:
            fill_scores(block, stream)
            for own, columns in zip(margins, np.split(block, ends[:-1], axis=1), strict=True):
                values = np.ascontiguousarray(columns)
                own.from_normal(values)
                columns[:] = values

        return fill

    def given(
        self, layers: Sequence[Joint], evidence: Sequence[Evidence]
    ) -> tuple[tuple[Joint, ...], Coupling]:
        """Krige the observed normal scores to all layers and stations of the same run."""
        if self.krigings is not None:
            refuse_more_evidence()
        product, offset = self._with_places_of(layers, evidence)
        points = np.concatenate([self._points(own.cases, offset) for own in evidence])
        issued = np.concatenate([own.cases.issue_times[own.cases.time_index] for own in evidence])
        scores = Scores(*map(np.concatenate, zip(*map(_scores, evidence), strict=True)))
        stations, rows = np.divmod(points, len(self.correlation))
        order = np.lexsort((product.labels[stations], rows))
        krigings, observed = {}, {}
        for run, time in enumerate(layers[0].cases.issue_times):
            seen = order[((issued == time) & ~np.isnan(scores.values))[order]]
            if len(seen):
                krigings[run], observed[run] = Kriging.of(product, points[seen], scores.take(seen))
        left = []
        for number, layer in enumerate(layers):
            cases = layer.cases
            shift, scale = np.zeros(len(cases)), np.ones(len(cases))
            for run, kriging in krigings.items():
                own = cases.time_index == run
                shift[own], scale[own] = kriging.predict(self._points(cases)[own], observed[run])
            known = np.full(len(cases), np.nan) if offset else evidence[number].observation
            margins = (
                conditioned(layer.margins, shift, scale, known) if len(cases) else layer.margins
            )
            left.append(replace(layer, margins=margins))
        return tuple(left), replace(self, krigings=krigings)

    def _with_places_of(
        self, layers: Sequence[Joint], evidence: Sequence[Evidence]
    ) -> tuple[_Product, int]:
        """Return the field at these stations and the observed ones, and the first of the latter."""
        own, seen = layers[0], evidence[0]
        labels = np.append(own.cases.station_labels, seen.cases.station_labels)
        if isinstance(own.dependence, GaussianField):
            space, offset = own.dependence.with_places_of(seen, own.cases)
            return _Product(space, self.correlation, labels), offset
        if seen.cases is not own.cases:
            raise OptionError(
                "This method's stations are independent, so observations at other places say "
                "nothing. Leave out at=, or use a margin inside Spatial."
            )
        return _Product(_Independent(), self.correlation, labels), 0


def _scores(evidence: Evidence) -> Scores:
    if not len(evidence.cases):
        return Scores(np.empty(0), np.empty(0, bool))
    return Scores.of(evidence.margins, evidence.observation)
