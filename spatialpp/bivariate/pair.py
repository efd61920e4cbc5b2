"""What the models of a wind speed and one other quantity share."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from spatialpp.bivariate.multivariate import Multivariate, Support
from spatialpp.contract import Needs, parameter
from spatialpp.data.cases import Cases
from spatialpp.data.quantities import is_wind, naming
from spatialpp.errors import DataError, OptionError, counted, listing, suggestion
from spatialpp.margins.checks import error_size

MATRIX = ("quantity", "by_quantity")
"""The dimensions of a 2 by 2 parameter. Rows belong to the result, and columns to the forecast."""


@dataclass(frozen=True, kw_only=True)
class WindPair(Multivariate):
    """A method for two quantities, of which the wind speed is truncated at 0 and comes first."""

    wind: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.wind, str | None):
            raise OptionError(f"wind must be the name of a quantity, not {self.wind!r}.")

    @property
    def needs(self) -> Needs:
        """The members of two quantities, on the paper's 40 days."""
        return Needs(members=True, quantities=2, days=40)

    def supports(self, units: Mapping[str, str | None]) -> dict[str, Support]:
        """Put the wind speed first, and bound it at 0."""
        names = list(units)
        if self.wind is not None and self.wind not in names:
            raise DataError(
                f"The quantity {self.wind!r} is missing: the data have {listing(names)}."
                f"{suggestion(self.wind, names)} Name one of them with wind=."
            )
        winds = [self.wind] if self.wind else [n for n in names if is_wind(n, units[n])]
        if len(winds) != 1:
            raise DataError(
                f"{self.name} truncates one wind speed at 0, but of {listing(names)} "
                f"{'both look' if winds else 'neither looks'} like one. Name it with wind=, or use "
                "'copula-emos' for other pairs.",
                in_short="needs exactly one wind speed",
            )
        others = {name: (-math.inf, math.inf) for name in names if name not in winds}
        return {winds[0]: (0.0, math.inf)} | others

    def _observation(self, cases: Mapping[str, Cases], parameters: int) -> np.ndarray:
        """Return the observations (case, 2), if they can determine so many parameters."""
        observation = stacked(cases, "observation")
        if len(observation) <= parameters:
            raise DataError(
                f"Too few training cases: {counted(len(observation), 'case')} with both quantities "
                f"cannot determine the {parameters} parameters of {self.name}. Train on more days "
                "or stations, or put exchangeable members into one `member_group`."
            )
        for name, values in zip(cases, observation.T, strict=True):
            with naming(name):
                error_size(values - values[0], values)
        return observation


def stacked(cases: Mapping[str, Cases], name: str) -> np.ndarray:
    """Return an attribute of each quantity's cases, with the quantities along a last axis."""
    return np.stack([getattr(of_quantity, name) for of_quantity in cases.values()], axis=-1)


def described(
    cases: Mapping[str, Cases], score: float, converged: bool, **estimates: xr.Variable
) -> xr.Dataset:
    """Collect the parameters of a fit."""
    estimates["log_score"] = parameter(score, "mean negative log-likelihood of the training cases")
    estimates["converged"] = parameter(converged, "whether the search converged")
    return xr.Dataset(estimates, {dim: list(cases) for dim in MATRIX})
