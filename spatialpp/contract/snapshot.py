"""One valid time of a forecast, as plain arrays."""

from dataclasses import dataclass, replace

import numpy as np

from spatialpp.contract.dependence import Dependence
from spatialpp.data.cases import Cases
from spatialpp.distributions import Distribution
from spatialpp.fields import blocks


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A row of stations. `numbers` gives each one's case, or -1 if it has no forecast."""

    numbers: np.ndarray
    time: int  # in nanoseconds since 1970
    cases: Cases
    all_margins: Distribution
    dependence: Dependence

    def take(self, index: np.ndarray) -> "Snapshot":
        """Select stations by number or by mask."""
        return replace(self, numbers=self.numbers[index])

    def margins(self) -> Distribution:
        """Return the distributions of the stations that have a forecast."""
        return self.all_margins.take(self.numbers[self.numbers >= 0])

    def ensemble_size(self) -> int | None:
        """Return the number of distinct fields, if the forecast is a finite ensemble."""
        return self.dependence.ensemble_size(self.margins())

    def draw(self, out: np.ndarray, seed: int, threads: int | None = None) -> None:
        """Fill `out` (field, station) with fields."""
        known = self.numbers >= 0
        drawn = np.unique(self.numbers[known])
        if not len(drawn):
            out.fill(np.nan)
            return
        # Drawing in the order of the labels makes the fields independent of the stations' order.
        order = np.argsort(self.cases.station_labels[self.cases.station_index[drawn]])
        columns = np.full(len(known), -1)
        columns[known] = np.argsort(order)[np.searchsorted(drawn, self.numbers[known])]
        margins, cases = self.all_margins.take(drawn[order]), self.cases.take(drawn[order])
        blocks.draw(
            self.dependence.sampler(margins, cases, out.dtype),
            out,
            seed=seed,
            time=self.time,
            columns=columns,
            cycle=self.dependence.cycle(margins),
            threads=threads,
        )
