"""Fit, forecast and score one valid time, or one run."""

import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from spatialpp import scores, threads
from spatialpp.backtesting.study import Day
from spatialpp.backtesting.tables import LAYER, STATISTICS, Record, Scoring
from spatialpp.contract import Fit, Gives
from spatialpp.contract.forecast import selection_of
from spatialpp.contract.joint import Selection
from spatialpp.contract.packing import of_quantity
from spatialpp.distributions import Distribution
from spatialpp.distributions.members import Ensemble
from spatialpp.distributions.stacked import Stacked
from spatialpp.errors import SpatialppError, SpatialppWarning, warn
from spatialpp.fields.sampling import Sampling
from spatialpp.fields.streams import seed_sequence
from spatialpp.kernels.ensembles import fill_statistics
from spatialpp.scores.calibration import to_rank
from spatialpp.scores.joint_case import MOST_FIELDS_FOR_ALL_PAIRS, JointCase, transposed
from spatialpp.scores.joint_ranks import PRE_RANKS, joint_level
from spatialpp.scores.vectors import VectorTally, pair_name

_STATIONS = ("all", "station")
_PLACES_AT_ONCE = 64
_Scored: TypeAlias = tuple[str, float | None, float | None, np.ndarray]
"""A score, its threshold and level, and its value for each case."""


def _statistics(fields: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    values = np.empty((len(STATISTICS), fields.shape[1]))
    fill_statistics(np.ascontiguousarray(fields), values)
    return values[[STATISTICS.index(name) for name in names]]


def _is_ensemble(margins: Distribution) -> bool:
    if isinstance(margins, Stacked):
        return all(_is_ensemble(margins.parts[k]) for k, _ in margins.layers())
    return isinstance(margins, Ensemble)


class Scratch:
    """Memory that the groups of a day reuse. Fresh pages would cost more than filling them.

    `observed` names the observations that an earlier method has put in the record.
    """

    def __init__(self) -> None:
        self._memory = np.empty(0)
        self.observed: set[tuple[Any, ...]] = set()

    def arrays(self, first: tuple[int, int], second: tuple[int, int]) -> list[np.ndarray]:
        """Return two arrays of one size, in these shapes."""
        size = first[0] * first[1]
        if len(self._memory) < 2 * size:
            self._memory = np.empty(2 * size)
        return [self._memory[:size].reshape(first), self._memory[size : 2 * size].reshape(second)]


@dataclass
class Sheet:
    """Writes one method's rows into the record. Each ends in `layer`."""

    record: Record
    label: str
    gives: Gives
    scoring: Scoring
    scratch: Scratch
    layer: tuple[Any, ...] = ()

    def _generator(self, snapshot: Selection, group: str) -> np.random.Generator:
        """Return the same numbers for every method, so that chance does not tell them apart."""
        key = zlib.crc32((group + "".join(f"\0{part}" for part in self.layer)).encode())
        return np.random.default_rng(seed_sequence(self.scoring.seed, snapshot.time, key))

    def _add(
        self,
        where: tuple[str, str],
        score: str,
        value: Any,
        cases: int = 1,
        threshold: float | None = None,
        level: float | None = None,
    ) -> None:
        self.record.daily.append(
            (self.label, *where, score, threshold, level, float(value), cases, *self.layer)
        )

    def _count(self, where: tuple[str, str], kind: str, levels: Any) -> None:
        counts = np.bincount(np.ravel(to_rank(levels, self.scoring.bins)).astype(int)).tolist()
        self.record.ranks += [
            (self.label, *where, kind, r, n, *self.layer) for r, n in enumerate(counts) if n
        ]

    def _keep(
        self, where: tuple[str, str], variable: str, values: np.ndarray, *option: float | None
    ) -> None:
        row = (self.label, *where, variable, *(option or (None, None)), len(values), *self.layer)
        self.record.kept.append(row)
        self.record.values.append(np.array(values, dtype=float))

    def stations(self, snapshot: Selection, y: np.ndarray, numbers: np.ndarray) -> None:
        """Score each place on its own. `numbers` are those of their stations."""
        margins, where = snapshot.margins(), _STATIONS
        if not self.gives.cdf:
            quantiles = margins.quantile(np.tile(np.reshape(self._levels, (-1, 1)), len(y)))
            self._means([where], self._at_options([where], margins, y, quantiles, numbers))
            return
        pit = margins.pit(y[None], self._generator(snapshot, "").random((1, len(y))))
        self._marginal([where], margins, y, pit, numbers)
        members = self.scoring.bins - 1
        if _is_ensemble(margins) and self.scoring.interval > (members - 1) / (members + 1):
            warn(
                f"{members} members span an interval of only {(members - 1) / (members + 1):.1%}, "
                "so coverage and width are those of their range."
            )
        sd = margins.std()
        extras = {
            "log": margins.log_score(y[None]).mean(),
            "dawid_sebastiani": scores.dawid_sebastiani(y, margins.mean(), sd).mean(),
            "root_mean_variance": scores.root_mean_variance(sd),
            "pit_mean": pit.mean(),
            "pit_variance": pit.var(),
        }
        for score, value in extras.items():
            self._add(where, score, value, len(y))

    def _marginal(
        self,
        places: list[tuple[str, str]],
        margins: Distribution,
        y: np.ndarray,
        pit: np.ndarray,
        stations: np.ndarray | None = None,
    ) -> None:
        """Score cases of one value each. They are shared out evenly among `places`."""
        scoring = self.scoring
        levels = np.array(
            [0.5, (1 - scoring.interval) / 2, (1 + scoring.interval) / 2, *scoring.levels]
        )
        median, lower, upper, *quantiles = margins.quantile(np.tile(levels[:, None], len(y)))
        by_case: list[_Scored] = [
            ("crps", None, None, margins.crps(y[None])[0]),
            ("mae", None, None, np.abs(median - y)),
            ("rmse", None, None, (margins.mean() - y) ** 2),
            ("coverage", None, scoring.interval, (lower <= y) & (y <= upper)),
            ("width", None, scoring.interval, upper - lower),
        ]
        self._means(places, by_case + self._at_options(places, margins, y, quantiles, stations))
        for where, own in zip(places, pit.reshape(len(places), -1), strict=True):
            self._count(where, "rank", own)

    @property
    def _levels(self) -> list[float]:
        levels = self.scoring.levels
        return [level for level in levels if self.gives.cdf or self.gives.has_level(level)]

    def _at_options(
        self,
        places: list[tuple[str, str]],
        margins: Distribution,
        y: np.ndarray,
        quantiles: Any,
        stations: np.ndarray | None,
    ) -> list[_Scored]:
        """Score the thresholds and levels that the method gives, and keep what it forecast."""
        by_case: list[_Scored] = []
        forecasts = []
        for threshold in self.scoring.thresholds_of(self.layer[1] if self.layer else None):
            if self.gives.cdf or self.gives.has_threshold(threshold):
                forecasts.append(margins.cdf(np.full((1, len(y)), threshold))[0])
                losses = scores.brier_score(y, forecasts[-1], threshold=threshold)
                by_case.append(("brier", threshold, None, losses))
        for level, quantile in zip(self._levels, quantiles, strict=True):
            forecasts.append(quantile)
            by_case.append(
                ("quantile", None, level, scores.quantile_score(y, quantile, level=level))
            )
        for k, where in enumerate(places if forecasts else ()):
            own = slice(k * len(y) // len(places), (k + 1) * len(y) // len(places))
            if (key := (*where, *self.layer)) not in self.scratch.observed:
                self.scratch.observed.add(key)
                self._keep(where, "observation", y[own])
                if stations is not None:
                    self._keep(where, "station", stations)
            for (_, *option, _), values in zip(by_case, forecasts, strict=True):
                self._keep(where, "forecast", values[own], *option)
        return by_case

    def _means(self, places: list[tuple[str, str]], by_case: list[_Scored]) -> None:
        losses = np.array([row[-1] for row in by_case]).reshape(len(by_case), len(places), -1)
        for where, values in zip(places, losses.mean(axis=2).T, strict=True):
            for (score, *option, _), value in zip(by_case, values, strict=True):
                mean = np.sqrt(value) if score == "rmse" else value
                self._add(where, score, mean, losses.shape[2], *option)

    def group(self, group: str, snapshot: Selection, y: np.ndarray) -> None:
        """Score all places together."""
        scoring, where = self.scoring, (group, "joint")
        generator = self._generator(snapshot, group)
        seed, ties = int(generator.integers(2**63)), generator.random(len(PRE_RANKS))
        uniform = generator.random((1, len(scoring.statistics)))
        fields, sampled = self._draw(snapshot, seed, generator)
        count, everywhere = fields.shape[1], np.ones(len(y), dtype=bool)
        case = JointCase(y, fields, np.full(count, 1 / count), everywhere, sampled)

        all_pairs = not sampled or count <= MOST_FIELDS_FOR_ALL_PAIRS
        self._add(where, "energy", case.energy("exact" if all_pairs else "consecutive"))
        self._add(where, "variogram", case.variogram(0.5))
        self._add(where, "euclidean_error", case.euclidean_error())
        self._add(where, "determinant_sharpness", case.sharpness())
        for kind, tie in zip(PRE_RANKS, ties, strict=True):
            self._count(where, kind, joint_level(kind, y, case.fields[:, : scoring.bins - 1], tie))

        if scoring.statistics:
            values = Ensemble.of(_statistics(case.fields, scoring.statistics))
            observed = _statistics(y[:, None], scoring.statistics)[:, 0]
            places = [(group, name) for name in scoring.statistics]
            self._marginal(places, values, observed, values.pit(observed[None], uniform))

    def each_trajectory(
        self, snapshot: Selection, y: np.ndarray, places: list[np.ndarray], numbers: np.ndarray
    ) -> None:
        """Score the statistics of each station over its lead times, which are at `places`."""
        names, generator = self.scoring.statistics, self._generator(snapshot, "\0trajectories")
        uniform = generator.random((1, len(names) * len(places)))
        drawn = [_statistics(f, names) for f, _ in self._draw_each(snapshot, places, generator)]
        # A station that lacks members has a smaller ensemble, which is filled up with NaN.
        values = np.full((len(names), len(places), max(own.shape[1] for own in drawn)), np.nan)
        for k, own in enumerate(drawn):
            values[:, k, : own.shape[1]] = own
        margins = Ensemble.of(values.reshape(-1, values.shape[2]))
        observed = np.hstack([_statistics(y[own, None], names) for own in places]).ravel()
        where = [("all", f"station_{name}") for name in names]
        self._marginal(where, margins, observed, margins.pit(observed[None], uniform), numbers)

    def each_vector(
        self, snapshot: Selection, y: np.ndarray, places: list[np.ndarray], quantities: list[str]
    ) -> None:
        """Score the vector of the quantities at each station, which are at `places`."""
        tally, generator = VectorTally(self.scoring.bins), self._generator(snapshot, "\0vectors")
        means = snapshot.take(np.concatenate(places)).margins().mean().reshape(len(places), -1)
        drawn = self._draw_each(snapshot, places, generator)
        for own, mean, (fields, sampled) in zip(places, means, drawn, strict=True):
            tally.add(y[own], fields, sampled=sampled, mean=mean)
        for score, value in tally.means().items():
            self._add(_STATIONS, score, value, tally.cases)
        for rank, share in enumerate(tally.histogram.tolist(), 1):
            self.record.ranks.append(
                (self.label, *_STATIONS, "multivariate", rank, share, *self.layer)
            )
        for score, (i, j), first, second in tally.pairs():
            # Less the first value, a constant series is exactly 0.
            moments = np.cov(first - first[0], second - second[0], ddof=0).ravel()[[1, 0, 3]]
            facts = (tally.cases, first.mean().item(), second.mean().item(), *moments.tolist())
            pair = pair_name(quantities[i], quantities[j])
            self.record.moments.append((self.label, score, *facts, self.layer[0], pair))

    def _draw_each(
        self, snapshot: Selection, places: list[np.ndarray], generator: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, bool]]:
        """Yield each station's fields (place, field), and whether they are a sample.

        Several stations are drawn together, to share the cost of preparing it.
        """
        step = max(_PLACES_AT_ONCE // max(map(len, places)), 1)
        starts = range(0, len(places), step)
        for start, own in zip(starts, generator.spawn(len(starts)), strict=True):
            batch = places[start : start + step]
            whole = snapshot.take(np.concatenate(batch))
            size = whole.ensemble_size()
            # Members that are missing at some stations leave a finite ensemble at each.
            apart = size is None and _is_ensemble(whole.margins())
            for part in [[p] for p in batch] if apart else [batch]:
                some = snapshot.take(part[0]) if apart else whole
                fields, sampled = self._draw(some, int(own.integers(2**63)), own)
                for station in np.split(fields, np.cumsum([len(p) for p in part[:-1]], dtype=int)):
                    yield station, sampled

    def _draw(
        self, snapshot: Selection, seed: int, generator: np.random.Generator
    ) -> tuple[np.ndarray, bool]:
        """Return fields (place, field), valid until the next call, and if they are a sample."""
        size, width = snapshot.ensemble_size(), len(snapshot.numbers)
        count = size or self.scoring.fields
        rows, fields = self.scratch.arrays((count, width), (width, count))
        snapshot.drawing(seed, Sampling()).into(rows)
        # The fields of ECC and its kin come in runs. Neighbours must be strangers from here on.
        return transposed(rows, generator.permutation(count), fields), size is None


def score_day(day: Day, scoring: Scoring) -> Record:
    """Run all methods on a day. Nothing that goes wrong in them escapes."""
    record, scratch, snapshots = Record(), Scratch(), {}
    observed, layers = day.today.observation, _Layers.of(day.today)
    observation = observed.variable.transpose(*LAYER, "station", missing_dims="ignore").values
    observation = observation.astype(float).ravel()
    with threads.one_core():
        for label in day.methods:
            with _recording(record, label):
                fit = day.fit(label)
                snapshots[label] = selection_of(fit.predict(day.today, stale_after=np.inf))
                record.parameters += [(label, *row) for row in _parameter_rows(fit, layers)]
        scored = np.all(
            [~np.isnan(observation), *(s.numbers >= 0 for s in snapshots.values())], axis=0
        )
        if not (record.failures or scored.any()):
            record.failures.append(("", "No station has both a forecast and an observation."))
        for label, snapshot in snapshots.items():
            if not record.failures:
                with _recording(record, label):
                    sheet = Sheet(record, label, day.methods[label].gives, scoring, scratch)
                    _fill(sheet, layers, snapshot, observation, scored)
    if record.failures:
        record.daily, record.ranks, record.moments = [], [], []
        record.kept, record.values = [], []
    return record


@dataclass(frozen=True)
class _Layers:
    """The lead times in seconds, and the quantities. Where there is just one, it has no name."""

    leads: list[Any]
    quantities: list[str]

    @classmethod
    def of(cls, data: xr.Dataset) -> "_Layers":
        seconds = data.variables["lead_time"].values / np.timedelta64(1, "s")
        return cls(
            seconds.tolist() if "lead_time" in data.dims else [None],
            data.quantity.values.tolist() if "quantity" in data.dims else [""],
        )

    @property
    def several(self) -> bool:
        return len(self.leads) * len(self.quantities) > 1


def _fill(
    sheet: Sheet, layers: _Layers, snapshot: Selection, y: np.ndarray, scored: np.ndarray
) -> None:
    """Score each lead time and quantity, then what spans the quantities or the lead times."""
    shape = (len(layers.leads), len(layers.quantities), -1)
    places = np.where(scored, np.arange(len(y)), -1).reshape(shape)
    stations, has_fields = places.shape[-1], sheet.gives.samples

    def groups(own: Sheet, by_station: np.ndarray) -> None:
        for group, numbers in sheet.scoring.groups.items() if has_fields else ():
            if len(present := _present(by_station[..., numbers])):
                own.group(group, snapshot.take(present), y[present])

    for lead, by_quantity in zip(layers.leads, places, strict=True):
        for quantity, by_station in zip(layers.quantities, by_quantity, strict=True):
            own = replace(sheet, layer=(lead, quantity)) if layers.several else sheet
            if len(present := _present(by_station)):
                own.stations(snapshot.take(present), y[present], present % stations)
                groups(own, by_station)
        complete = (by_quantity >= 0).all(axis=0)
        if has_fields and len(by_quantity) > 1 and (whole := list(by_quantity.T[complete])):
            replace(sheet, layer=(lead, "")).each_vector(snapshot, y, whole, layers.quantities)
    if has_fields and len(layers.leads) > 1:
        for quantity, by_lead in zip(layers.quantities, places.swapaxes(0, 1), strict=True):
            own = replace(sheet, layer=(None, quantity))
            paths = [path for path in map(_present, by_lead.T) if len(path)]
            if paths and sheet.scoring.statistics:
                own.each_trajectory(snapshot, y, paths, np.array([p[0] for p in paths]) % stations)
            groups(own, by_lead)


def _present(places: np.ndarray) -> np.ndarray:
    return places[places >= 0]


@contextmanager
def _recording(record: Record, label: str) -> Iterator[None]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SpatialppWarning)
        try:
            yield
        except Exception as error:  # whatever it is, the other days are still worth having
            kind = "" if isinstance(error, SpatialppError) else f"{type(error).__name__}: "
            record.failures.append((label, f"{kind}{error}"))
    record.warnings += [(label, text) for text in dict.fromkeys(str(w.message) for w in caught)]


def _parameter_rows(fit: Fit, layers: _Layers) -> Iterator[tuple[Any, ...]]:
    """Yield the numbers that describe the whole region. Those for each station would swamp them."""
    for lead in layers.leads:
        whole = (fit if lead is None else fit.sel(lead_time=timedelta(seconds=lead))).parameters
        for quantity in layers.quantities:
            parameters = of_quantity(whole, quantity) if quantity else whole
            layer = (lead, quantity) if layers.several else ()
            for name, values in parameters.data_vars.variables.items():
                if values.dtype.kind == "f" and values.dims in ((), ("member",)):
                    members = (
                        parameters.variables["member"].values.tolist() if values.ndim else [""]
                    )
                    for member, value in zip(members, np.ravel(values).tolist(), strict=True):
                        yield str(name), member, value, *layer
