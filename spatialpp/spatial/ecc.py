"""Ensemble copula coupling (Schefzik, 2011)."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import get_args

import xarray as xr

from spatialpp.contract import Needs, Wrapper
from spatialpp.dependence import Reordering, Runs
from spatialpp.dependence.reordering import Form
from spatialpp.errors import DataError, check_choice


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

    def dependence(self, parameters: xr.Dataset, runs: Runs) -> Reordering:
        """Take the members as the template."""
        members = runs.members
        if members.sizes["member"] < 2:
            raise DataError(
                "ECC copies the order of the members, but there is only one. "
                "For a deterministic forecast, use 'gop' or the Schaake shuffle."
            )
        return Reordering(members, form=self.form)
