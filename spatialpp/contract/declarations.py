"""What a method needs from the data, and what its forecasts can answer."""

import math
from dataclasses import dataclass

import numpy as np

from spatialpp.distributions.partial import place_of
from spatialpp.errors import OptionError, listing


@dataclass(frozen=True, kw_only=True)
class Needs:
    """What a method needs from the data.

    Attributes
    ----------
    forecasts
        Members, or at least their mean.
    members
        The members themselves.
    positions
        Where the stations are.
    days
        The usual length of the training window. 0 means that nothing is learnt.
    quantities
        How many weather variables it needs at least.
    support
        The lowest and the highest value that an observation may have.
    """

    forecasts: bool = True
    members: bool = False
    positions: bool = False
    days: int = 25
    quantities: int = 1
    support: tuple[float, float] = (-math.inf, math.inf)


@dataclass(frozen=True, kw_only=True)
class Gives:
    """What a method's forecasts can answer.

    Attributes
    ----------
    cdf
        A whole distribution at each station, and so its mean, spread and CRPS.
    quantiles, probabilities, samples
        `Forecast.quantile`, `Forecast.cdf` and `Forecast.sample`.
    levels, thresholds
        Without a CDF, the only ones at which it has quantiles and probabilities.
    dependence
        Whether the stations of a sample depend on each other.
    new_places
        Whether it forecasts at stations that it was not trained on.
    """

    cdf: bool = True
    quantiles: bool = True
    probabilities: bool = True
    samples: bool = True
    levels: tuple[float, ...] = ()
    thresholds: tuple[float, ...] = ()
    dependence: bool = False
    new_places: bool = True

    @classmethod
    def only(cls, *, levels: tuple[float, ...] = (), thresholds: tuple[float, ...] = ()) -> "Gives":
        """Declare some quantiles or some probabilities, and nothing else."""
        return cls(
            cdf=False,
            quantiles=bool(levels),
            probabilities=bool(thresholds),
            samples=False,
            levels=levels,
            thresholds=thresholds,
        )

    def has_level(self, level: np.ndarray | float) -> np.ndarray:
        """Whether there is a quantile at each level."""
        return self.cdf | (place_of(level, self.levels) >= 0)

    def has_threshold(self, threshold: np.ndarray | float) -> np.ndarray:
        """Whether there is a probability at each threshold. NaN asks for none."""
        return self.cdf | np.isnan(threshold) | (place_of(threshold, self.thresholds) >= 0)

    def refusal(self, method: str, wanted: str) -> OptionError:
        """Say what a method without a CDF gives instead of what was wanted."""
        if self.levels:
            given = f"quantiles at the levels {listing(f'{p:g}' for p in self.levels)}"
            remedy = "Fit it with other levels. Three or more, from 0.25 or less to 0.75 or more, "
            remedy += "are completed to a whole distribution."
        else:
            given = f"probabilities at the thresholds {listing(f'{x:g}' for x in self.thresholds)}"
            remedy = "Fit it with other thresholds, or choose a method with a whole distribution."
        return OptionError(f"{method} gives only {given}, and so no {wanted}. {remedy}")
