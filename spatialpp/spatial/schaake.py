"""The Schaake shuffle, which gives fields the rank order of past days."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, get_args

import numpy as np
import xarray as xr

from spatialpp.contract.method import InlineWrapper
from spatialpp.dependence import Reordering, Runs
from spatialpp.errors import DataError, check_choice, counted, listing, warn

Template = Literal["observations", "errors"]


@dataclass(frozen=True)
class Schaake(InlineWrapper):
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

    def _estimate_inline(self, past: Runs) -> xr.Dataset:
        """Keep whole past runs as the template, so that each field follows one in all layers.

        The windows of the lead times differ at their ends. Only the runs in all of them are kept,
        unless those are fewer than half.
        """
        values = past.normal_scores if self.template == "errors" else past.observation
        known: Any = ~np.isnan(values.values)
        runs, whole = known.any(axis=(1, 2, 3)), known.any(axis=3).all(axis=(1, 2))
        runs = whole if whole.sum() >= max(runs.sum() / 2, 2) else runs
        if runs.sum() < 2:
            raise DataError("The Schaake shuffle ranks the training days. Give it at least two.")
        table = values.variable[runs, :, :, (stations := known.any(axis=(0, 1, 2)))]
        table = table.squeeze([dim for dim in table.dims[1:3] if table.sizes[dim] == 1])
        meaning = {"long_name": f"past {self.template}, whose ranks order the fields"}
        template = ("past_time", *table.dims[1:-1], "past_station"), table.values, meaning
        labels = {"past_time": past.times[runs], "past_station": past.labels["station"][stations]}
        return xr.Dataset({"template": template}, labels)

    def dependence(self, parameters: xr.Dataset, runs: Runs) -> Reordering:
        """Take the training days as the template."""
        stations = runs.labels["station"]
        if len(new := stations[~np.isin(stations, parameters.past_station)]):
            warn(
                f"The Schaake shuffle has no past for {counted(len(new), 'station')} "
                f"({listing(new, 3)}), which will be independent of the others. "
                "A Spatial method gives dependence at new stations too."
            )
        template = parameters.template.rename(past_time="member", past_station="station")
        return Reordering(template, form=self.form, allow_gaps=True)
