"""Put draws from any margin in the rank order of a template: the ensemble, or past days."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal, cast, get_args

import numpy as np
import xarray as xr
from scipy import special

from spatialpp.contract import Dependence, Needs
from spatialpp.contract.dependence import in_turns
from spatialpp.contract.training import Layer
from spatialpp.data.cases import Cases
from spatialpp.distributions import Distribution
from spatialpp.errors import DataError, check_choice, counted, listing, warn
from spatialpp.fields.blocks import Fill
from spatialpp.fields.samplers import Sampling
from spatialpp.fields.streams import Stream
from spatialpp.kernels.blocks import order_by_rank
from spatialpp.spatial.normal_scores import by_run
from spatialpp.spatial.wrapper import Wrapper, normal_scores

Form = Literal["random", "quantile", "transformation"]
Template = Literal["observations", "errors"]


@dataclass(frozen=True)
class ECC(Wrapper):
    """Ensemble copula coupling (Schefzik, 2011).

    Each run of M fields has the raw members' rank order at every station. Ties are broken at
    random, and a missing member is filled as for EMOS.

    Parameters
    ----------
    margin
        A method with a CDF, such as ``EMOS()``.
    form
        "random" reorders independent draws, and alone keeps the margins exactly. "quantile"
        reorders the quantiles at k / (M + 1). "transformation" takes the quantile at each
        member's level in a normal fitted to the ensemble. These two give only M distinct fields.
    """

    _: KW_ONLY
    form: Form = "random"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("form", self.form, get_args(Form))

    @property
    def needs(self) -> Needs:
        """What the margin needs, and members."""
        return replace(self.margin.needs, forecasts=True, members=True)

    def dependence(self, parameters: xr.Dataset, cases: Cases) -> Dependence:
        """Take the members as the template."""
        if cases.ensemble.shape[1] < 2:
            raise DataError(
                "ECC copies the order of the members, but there is only one. "
                "For a deterministic forecast, use 'gop' or the Schaake shuffle."
            )
        return _Reordering(self.form, None, cases.ensemble.shape[1])


@dataclass(frozen=True)
class Schaake(Wrapper):
    """The Schaake shuffle.

    Each run of as many fields as there were training days has those days' rank order at every
    station. A day that a station lacks gets a random rank there, so a new station is independent.

    Parameters
    ----------
    margin
        A method with a CDF, such as ``EMOS()``.
    form
        "random" or "quantile", as for `ECC`.
    template
        Whether the days are ranked by their "observations", or by the margin's standardised
        "errors", which leave out the weather that the forecast already knows.
    """

    _: KW_ONLY
    form: Literal["random", "quantile"] = "random"
    template: Template = "observations"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("form", self.form, ["random", "quantile"])
        check_choice("template", self.template, get_args(Template))

    def estimate(self, cases: Cases) -> xr.Dataset:
        """Fit the margin, and keep the template."""
        parameters = self.margin.estimate_once(cases)
        values = self._template_values(parameters, cases)
        return parameters.assign(template=self._checked(self._past(cases, values)))

    def estimate_across(self, layers: Sequence[Sequence[Layer]]) -> xr.Dataset:
        """Keep whole past runs as the template, so that each field follows one in all layers.

        The windows of the lead times differ at their ends. Only the runs in all of them are kept,
        unless those are fewer than half.
        """
        values = [
            [cast(Schaake, own.method)._template_values(own.parameters, own.cases) for own in row]
            for row in layers
        ]
        template = by_run(layers, values)
        whole = template.notnull().any("past_station").all(["lead_time", "quantity"]).values
        if whole.sum() >= max(len(whole) / 2, 2):
            template = template[whole]
        single = [name for name in ("lead_time", "quantity") if template.sizes[name] == 1]
        return xr.Dataset({"template": self._checked(template.squeeze(single))})

    def _template_values(self, parameters: xr.Dataset, cases: Cases) -> np.ndarray:
        if self.template == "errors":
            return normal_scores(self.margin, parameters, cases).expected()
        return cases.observation

    def _checked(self, template: xr.DataArray) -> xr.DataArray:
        if len(template) < 2:
            raise DataError("The Schaake shuffle ranks the training days. Give it at least two.")
        return template.assign_attrs(
            long_name=f"past {self.template}, whose ranks order the fields"
        )

    def dependence(self, parameters: xr.Dataset, cases: Cases) -> Dependence:
        """Take the training days as the template."""
        new = np.unique(cases.station_index[cases.rows_in(parameters.past_station) < 0])
        if len(new):
            warn(
                f"The Schaake shuffle has no past for {counted(len(new), 'station')} "
                f"({listing(cases.station_labels[new], 3)}), which will be independent of the "
                "others. A Spatial method gives dependence at new stations too."
            )
        template = parameters.template.reindex(past_station=cases.station_labels).values
        return _Reordering(self.form, template, len(template))


@dataclass(frozen=True, eq=False)
class _Reordering(Dependence):
    """The template is (field, station) over all stations, or None for each case's members."""

    form: Form
    template: np.ndarray | None
    size: int

    def cycle(self, margins: Distribution) -> int:
        return self.size

    def ensemble_size(self, margins: Distribution) -> int | None:
        return None if self.form == "random" else self.size

    def sampler(self, margins: Distribution, cases: Cases, sampling: Sampling) -> Fill:
        size = self.size
        template = (
            cases.filled.T if self.template is None else self.template[:, cases.station_index]
        )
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
        levels = np.arange(1, self.size + 1) / (self.size + 1)
        scores = np.tile(special.ndtri(levels)[:, None], template.shape[1])
        if self.form == "transformation":  # where members are identical, the quantiles stand in
            varied = np.ptp(template, axis=0) > 0
            members = np.sort(template[:, varied], axis=0)
            scores[:, varied] = (members - members.mean(axis=0)) / members.std(axis=0, ddof=1)
        margins.from_normal(scores)
        return scores


class _Ranks:
    """The ranks in each column of a template. Ties and gaps are settled anew for every run."""

    def __init__(self, template: np.ndarray) -> None:
        self._ranks = np.ascontiguousarray(template.argsort(axis=0).argsort(axis=0))
        ordered = np.sort(template, axis=0)
        self._open = ~(ordered[1:] > ordered[:-1]).all(axis=0)
        # Each value owns an interval of (0, 1): its own rank's, that of its tie, or all for a gap.
        values = template[:, self._open]
        known = np.maximum(np.sum(~np.isnan(values), axis=0), 1)
        self._low = sum(other < values for other in values) / known
        self._high = 1 - sum(other > values for other in values) / known

    def draw(self, runs: int, stream: Stream) -> np.ndarray:
        """Return ranks (run, field, case), or one run of them if there is nothing to settle."""
        if not self._open.any():
            return self._ranks[None]
        ranks = np.tile(self._ranks, (runs, 1, 1))
        spots = stream.generator.uniform(self._low, self._high, (runs, *self._low.shape))
        ranks[:, :, self._open] = spots.argsort(axis=1).argsort(axis=1)
        return ranks
