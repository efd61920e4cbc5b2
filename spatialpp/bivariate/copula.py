"""A margin for each quantity, alone or joined by a Gaussian copula (Möller and others, 2013)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import xarray as xr

from spatialpp.contract import Gives, Method, Needs
from spatialpp.contract.coupling import Coupling
from spatialpp.contract.training import Layer
from spatialpp.data import quantities
from spatialpp.data.cases import Cases
from spatialpp.distributions import Distribution
from spatialpp.errors import DataError, OptionError, listing
from spatialpp.margins import EMOS
from spatialpp.spatial.gaussian import Separable
from spatialpp.spatial.normal_scores import estimate, scores_by_run
from spatialpp.spatial.wrapper import check_margin, normal_scores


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
        days = max([Needs().days, *(own.days for own in needs)])
        return Needs(members=any(own.members for own in needs), days=days, quantities=2)

    @property
    def gives(self) -> Gives:
        """What all the margins give."""
        return Gives(new_places=all(margin.gives.new_places for _, margin in self.margins))

    def choose(self, quantities: Mapping[str, str | None]) -> tuple[str, ...]:
        """Check that each margin has its quantity."""
        names = super().choose(quantities)
        if lacking := [name for name, _ in self.margins if name not in names]:
            raise DataError(
                f"The quantity {listing(lacking)} is missing: it has a margin, but the data have "
                f"{listing(names)}. Name the margins as the data name their quantities."
            )
        return names

    def for_quantity(self, name: str, units: str | None) -> Method:
        """Return the quantity's margin."""
        usual = EMOS(family="truncated-normal") if quantities.is_wind(name, units) else EMOS()
        return dict(self.margins).get(name, usual)

    def estimate(self, cases: Cases) -> xr.Dataset:
        """Fit the margin of these cases' quantity."""
        return self._margin(cases).estimate_once(cases)

    def distribution(self, parameters: xr.Dataset, cases: Cases) -> Distribution:
        """Apply the margin of these cases' quantity."""
        return self._margin(cases).distribution(parameters, cases)

    def _margin(self, cases: Cases) -> Method:
        ((name, units),) = quantities.units(cases.data).items()
        return self.for_quantity(name, units)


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

    def estimate_across(self, layers: Sequence[Sequence[Layer]]) -> xr.Dataset:
        """Estimate the correlation between the quantities."""
        scores = [[normal_scores(o.method, o.parameters, o.cases) for o in row] for row in layers]
        tables = scores_by_run(layers, scores)
        return xr.Dataset(estimate(*tables, "quantity"))

    def coupling(self, parameters: xr.Dataset) -> Coupling:
        """Return the copula."""
        return Separable.of(parameters)
