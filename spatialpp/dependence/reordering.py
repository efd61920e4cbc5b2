"""Dependence as a template of ranks, which each station's draws are put in the order of."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal, get_args

import numpy as np
import xarray as xr
from scipy import special

from spatialpp.contract.joint import Dependence, Layer, in_turns
from spatialpp.contract.runs import DIMS, Runs
from spatialpp.distributions import Distribution
from spatialpp.errors import DataError, MethodError, check_choice, check_flag, listing
from spatialpp.fields.sampling import Fill, Sampling
from spatialpp.fields.streams import Stream
from spatialpp.kernels.blocks import order_by_rank

Form = Literal["random", "quantile", "transformation"]


@dataclass(frozen=True, eq=False)
class Reordering(Dependence):
    """Fields that have the rank order of a template, at each station, lead time and quantity.

    Each M consecutive fields follow the template's M members. Ties are broken at random.

    Parameters
    ----------
    template
        Its fields lie along `member`, and only their order counts. The other dimensions are those
        of `Runs`, and are matched by label. One of size 1 may be left out, and so may `issue_time`.
    form
        "random" reorders independent draws, and alone keeps the margins exactly. "quantile"
        reorders the quantiles at k / (M + 1). "transformation" takes the quantile at each
        member's level in a normal fitted to the template. These two give only M distinct fields.
    allow_gaps
        Give a random rank where the template is NaN or lacks a label. By default that is an error.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> import spatialpp as spp
    >>> @dataclass(frozen=True)
    ... class Ranked(spp.Wrapper):
    ...     def dependence(self, parameters, runs):
    ...         return spp.dependence.Reordering(runs.members)
    >>> data = spp.datasets.simulate(stations=5, members=4, days=30, seed=1, gaps=0)
    >>> today = data.isel(time=-1)
    >>> fields = Ranked(spp.EMOS()).fit(data).predict(today).sample(4, seed=1)
    >>> bool((fields.T.values.argsort() == today.forecast.values.argsort()).all())
    True
    """

    template: xr.DataArray
    _: KW_ONLY
    form: Form = "random"
    allow_gaps: bool = False

    def __post_init__(self) -> None:
        check_choice("form", self.form, get_args(Form))
        check_flag("allow_gaps", self.allow_gaps)

    def for_groups(self, runs: Runs) -> Sequence[Dependence]:
        """Give each layer its part of the template."""
        table = self._matched(runs)
        labels = self.template.indexes.get("member")
        of_ensemble = labels is not None and labels.tolist() == runs.member_labels
        parts, every_member = [], list(range(table.shape[-1]))
        for number, (_, _, cases) in enumerate(runs.layers):
            if not len(cases):
                parts.append(Dependence())
                continue
            times, lead, quantity, stations = runs.place_of(number)
            template = table[:, lead, quantity]
            # A layer may lack a member of the ensemble, or have them in another order.
            if of_ensemble and (columns := runs.member_columns(cases)) != every_member:
                template = template.take(columns, axis=-1)
            part = _RankOrder(self.form, template, times * (len(table) > 1), stations)
            if self.form == "transformation" or not self.allow_gaps:
                complete = np.isfinite(template).all(axis=-1)
                gaps = ~complete[part.runs[cases.time_index], stations[cases.station_index]]
                if gaps.any():
                    raise self._gap_error(cases.station_labels[cases.station_index[gaps]])
            parts.append(part)
        return parts

    def _matched(self, runs: Runs) -> np.ndarray:
        """Return the template on `DIMS` and `member`. One that all runs share keeps one row."""
        template = self.template
        if not isinstance(template, xr.DataArray) or template.dtype.kind not in "fiub":
            raise MethodError(
                "the template must be a DataArray of numbers, such as runs.members, but is "
                f"{getattr(template, 'dtype', 'a')} {type(template).__name__}."
            )
        needed = [dim for dim in DIMS[1:] if len(runs.labels[dim]) > 1]
        if not {*needed, "member"} <= set(template.dims) <= {*DIMS, "member"}:
            raise MethodError(
                f"the template has the dimensions {template.dims}, but needs "
                f"{(*needed, 'member')}, and may have only {DIMS} besides."
            )
        if template.sizes["member"] < 2:
            raise DataError(
                f"The template of {runs.layers[0].method.name} has fewer than two members, and so "
                "no order. Give it more members, or more training days."
            )
        table = np.asarray(template.variable.set_dims((*DIMS, "member")).values, dtype=float)
        for axis, dim in enumerate(DIMS):
            if dim in template.dims:
                places = runs.places_in(template, dim, dim, "template", gaps=self.allow_gaps)
                if not np.array_equal(places, np.arange(table.shape[axis])):
                    table = np.insert(table, table.shape[axis], np.nan, axis).take(places, axis)
        return table

    def _gap_error(self, stations: np.ndarray) -> MethodError:
        remedy = "give such gaps a random rank with allow_gaps=True"
        if self.form == "transformation":
            remedy = "choose another form"
        return MethodError(
            f"the template is NaN or infinite at the station {listing(np.unique(stations), 3)}. "
            f"Fill it in, or {remedy}."
        )


@dataclass(frozen=True, eq=False)
class _RankOrder(Dependence):
    """One layer's `template` (run, station, member).

    `runs` and `stations` locate in it each time and each station of the layer's data.
    """

    form: Form
    template: np.ndarray
    runs: np.ndarray
    stations: np.ndarray

    def cycle(self, margins: Distribution) -> int:
        return self.template.shape[-1]

    def ensemble_size(self, margins: Distribution, cases: np.ndarray) -> int | None:
        return None if self.form == "random" else self.cycle(margins)

    def sampler(self, layers: Sequence[Layer], sampling: Sampling) -> Fill:
        (layer,) = layers
        margins, size = layer.margins, self.cycle(layer.margins)
        runs, stations = self.runs[layer.cases.time_index], self.stations[layer.cases.station_index]
        template = self.template[runs, stations].T
        order = _Ranks(template)
        fixed = None if self.form == "random" else self._fixed_values(margins, template)

        def fill(block: np.ndarray, stream: Stream) -> None:
            shape = (-(-len(block) // size), size, block.shape[1])
            if fixed is None:
                values = np.empty(shape)
                margins.draw(values.reshape(-1, shape[2]), stream)
                values.sort(axis=1)
            else:
                values = fixed[None]
            whole = len(block) % size == 0
            fields = block.reshape(shape) if whole else np.empty(shape, block.dtype)
            order_by_rank(values, order.draw(shape[0], stream), fields)
            if not whole:
                block[:] = fields.reshape(-1, shape[2])[in_turns(len(block), size, stream)]

        return fill

    def _fixed_values(self, margins: Distribution, template: np.ndarray) -> np.ndarray:
        """Return the values (rank, case) that the quantile or the transformation form reorders."""
        levels = np.arange(1, len(template) + 1) / (len(template) + 1)
        scores = np.tile(special.ndtri(levels)[:, None], template.shape[1])
        if self.form == "transformation":  # where members are identical, the quantiles stand in
            varied = np.ptp(template, axis=0) > 0
            members = np.sort(template[:, varied], axis=0)
            scores[:, varied] = (members - members.mean(axis=0)) / members.std(axis=0, ddof=1)
        margins.from_normal(scores)
        return scores


class _Ranks:
    """The ranks in each column of a template. Ties and gaps are settled anew for every cycle."""

    def __init__(self, template: np.ndarray) -> None:
        self._ranks = np.ascontiguousarray(template.argsort(axis=0).argsort(axis=0))
        ordered = np.sort(template, axis=0)
        self._unsettled = ~(ordered[1:] > ordered[:-1]).all(axis=0)
        # Each value has an interval of (0, 1): that of its rank, that of its tie, or all for a gap.
        values = template[:, self._unsettled]
        known = np.maximum(np.sum(~np.isnan(values), axis=0), 1)
        self._low = sum(other < values for other in values) / known
        self._high = 1 - sum(other > values for other in values) / known

    def draw(self, cycles: int, stream: Stream) -> np.ndarray:
        """Return ranks (cycle, field, case), or one cycle of them if there is nothing to settle."""
        if not self._unsettled.any():
            return self._ranks[None]
        ranks = np.tile(self._ranks, (cycles, 1, 1))
        spots = stream.generator.uniform(self._low, self._high, (cycles, *self._low.shape))
        ranks[:, :, self._unsettled] = spots.argsort(axis=1).argsort(axis=1)
        return ranks
