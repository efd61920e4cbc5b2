"""Forecasts of only some quantiles, or only some probabilities."""

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from spatialpp.distributions.base import Distribution


@dataclass(frozen=True, eq=False)
class Partial(Distribution):
    """Quantiles at some `levels`, or the CDF at some `thresholds`, in the columns of `values`.

    Any other level or threshold gets NaN. A Forecast refuses to ask for it, or for anything else.
    """

    by_case = ("values",)
    values: np.ndarray
    levels: tuple[float, ...] = ()
    thresholds: tuple[float, ...] = ()

    def _at(self, wanted: np.ndarray, known: tuple[float, ...]) -> np.ndarray:
        places = place_of(wanted, known)
        return np.where(places < 0, np.nan, self.values[np.arange(len(self.values)), places])

    def quantile(self, level: np.ndarray) -> np.ndarray:
        """Return the quantiles."""
        return self._at(level, self.levels)

    def cdf(self, threshold: np.ndarray) -> np.ndarray:
        """Return the probabilities of a value at or below the threshold."""
        return self._at(threshold, self.thresholds)

    def _undefined(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("This is no whole distribution, so its method must declare Gives.only().")

    mean = std = crps = from_normal = _undefined


def place_of(wanted: np.ndarray | float, known: tuple[float, ...]) -> np.ndarray:
    """Return where each number is among the known ones, or -1. Float32's rounding is forgiven."""
    places = np.full(np.shape(wanted), -1)
    for place, number in enumerate(known):
        places[np.isclose(wanted, number, rtol=1e-7, atol=0)] = place
    return places
