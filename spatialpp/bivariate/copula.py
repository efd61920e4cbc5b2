"""A margin for each quantity, alone or joined by a Gaussian copula (Möller and others, 2013)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import xarray as xr

from spatialpp.contract import Gives, Method, Needs
from spatialpp.contract.joint import Dependence, Separate, WholeMembers
from spatialpp.contract.layers import ByQuantity
from spatialpp.contract.method import check_margin
from spatialpp.contract.runs import Runs
from spatialpp.data import quantities
from spatialpp.data.cases import Cases
from spatialpp.dependence.gaussian import Gaussian, Independent
from spatialpp.distributions import Distribution
from spatialpp.distributions.members import Ensemble
from spatialpp.errors import DataError, OptionError, listing
from spatialpp.margins import EMOS
from spatialpp.spatial.layer_correlation import between_layers


@dataclass(frozen=True, kw_only=True)
class IndependentEMOS(Method):
    """Each quantity has its own margin, and nothing ties them together.

    It is the reference for the joint methods. Inside `Spatial`, `ECC` or `Schaake` it gives
    each quantity of their fields a margin that suits it.

    Parameters
    ----------
    margins
        Methods with a CDF, by the name of their quantity. A quantity without one gets EMOS+,
        which is truncated at zero for a wind speed.
    """

    margins: Any = ()

    def __post_init__(self) -> None:
        pairs = self.margins.items() if isinstance(self.margins, Mapping) else self.margins
        try:
            margins = {str(name): margin for name, margin in pairs}
        except (TypeError, ValueError) as error:
            raise OptionError(
                "margins maps quantities to methods, as in {'temperature': EMOS()}, "
                f"but got {self.margins!r}."
            ) from error
        for margin in margins.values():
            check_margin(margin, type(self).__name__)
            if margin.needs.quantities > 1:
                raise OptionError(f"A margin forecasts one quantity, and {margin.name} does not.")
        object.__setattr__(self, "margins", tuple(sorted(margins.items())))

    @property
    def name(self) -> str:
        """The name in the table of methods."""
        return "independent-emos"

    @property
    def needs(self) -> Needs:
        """Two quantities or more, and all that the margins need."""
        needs = [margin.needs for _, margin in self.margins]
        days = max([Needs().days, *(need.days for need in needs)])
        return Needs(members=any(need.members for need in needs), days=days, quantities=2)

    @property
    def gives(self) -> Gives:
        """What all the margins give."""
        return Gives(new_places=all(margin.gives.new_places for _, margin in self.margins))

    def margins_by_quantity(self, units: Mapping[str, str | None]) -> ByQuantity:
        """Give each quantity its margin, and check that each margin has its quantity."""
        names = super().margins_by_quantity(units).methods
        if lacking := [name for name, _ in self.margins if name not in names]:
            raise DataError(
                f"The quantity {listing(lacking)} is missing: it has a margin, but the data have "
                f"{listing(names)}. Name the margins as the data name their quantities."
            )
        return ByQuantity({name: self._margin(name, units[name]) for name in names})

    def estimate(self, cases: Cases) -> xr.Dataset:
        """Fit the margin of these cases' quantity, for a caller that holds no whole run."""
        return self._margin_of(cases).estimate_once(cases)

    def distribution(self, parameters: xr.Dataset, cases: Cases) -> Distribution:
        """Apply the margin of these cases' quantity."""
        return self._margin_of(cases).distribution(parameters, cases)

    def dependence(self, parameters: xr.Dataset, runs: Runs) -> Dependence:
        """Keep whatever dependence each margin has by itself, as a raw ensemble does."""
        return Separate(
            [x.method.dependence(x.parameters, alone) for x, alone in runs.each_layer()]
        )

    def _margin(self, quantity: str, units: str | None) -> Method:
        usual = EMOS(family="truncated-normal") if quantities.is_wind(quantity, units) else EMOS()
        return dict(self.margins).get(quantity, usual)

    def _margin_of(self, cases: Cases) -> Method:
        ((quantity, units),) = quantities.units(cases.data).items()
        return self._margin(quantity, units)


@dataclass(frozen=True, kw_only=True)
class CopulaEMOS(IndependentEMOS):
    """Margins joined by a Gaussian copula at each station.

    Its correlation is that of the margins' normal scores on the training cases. Stations and lead
    times stay independent.

    Parameters
    ----------
    margins
        Methods with a CDF, by the name of their quantity. A quantity without one gets EMOS+,
        which is truncated at zero for a wind speed.
    """

    is_margin = False

    @property
    def name(self) -> str:
        """The name in the table of methods."""
        return "copula-emos"

    def estimate_dependence(self, past: Runs) -> xr.Dataset:
        """Estimate the correlation between the quantities."""
        return xr.Dataset(between_layers(past.score_table, "quantity"))

    def dependence(self, parameters: xr.Dataset, runs: Runs) -> Dependence:
        """Return the copula."""
        return _EnsembleBlocks.separable(Independent(), parameters, runs)


class _EnsembleBlocks(Gaussian):
    def cycle(self, margins: Distribution) -> int:
        """Keep the blocks that an ensemble has alone, since a seed's fields depend on them."""
        return WholeMembers().cycle(margins) if isinstance(margins, Ensemble) else 1
