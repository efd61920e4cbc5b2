"""What every predictive distribution offers, and what those of wind speed add for calms."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np
from scipy import special

from spatialpp.fields.streams import Stream

FARTHEST_SCORE = 8.0
"""Normal scores end here, so that one gross error cannot outweigh a whole training window."""

LOWEST_CALM_SCORE = -3.0
"""Anemometers stall far more often than a smooth density near 0 allows, so calms end here."""


@dataclass(frozen=True, eq=False)
class Distribution(ABC):
    """One distribution for each case, that is, for each station and time that has data.

    A subclass is a frozen dataclass with ``eq=False``. It lists in `by_case` the fields that have
    an entry for each case, and implements `mean`, `std`, `cdf`, `quantile` and `crps`. Sampling,
    dependence and the PIT then follow from those. Add `log_score` if there is a density.

    Arguments and results are NumPy arrays (row, case), unless a method says otherwise. A row holds
    one threshold, level or observation for each case. Values are in the units of the data.
    """

    by_case: ClassVar[tuple[str, ...]]
    """The fields whose first axis runs over the cases."""

    def take(self, index: np.ndarray) -> Self:
        """Return the distributions of the cases with these numbers."""
        return replace(self, **{name: getattr(self, name)[index] for name in self.by_case})

    @abstractmethod
    def mean(self) -> np.ndarray:
        """Return the means (case,)."""

    @abstractmethod
    def std(self) -> np.ndarray:
        """Return the standard deviations (case,)."""

    @abstractmethod
    def cdf(self, threshold: np.ndarray) -> np.ndarray:
        """Return the probabilities of a value at or below the threshold."""

    @abstractmethod
    def quantile(self, level: np.ndarray) -> np.ndarray:
        """Return the quantiles at levels between 0 and 1."""

    @abstractmethod
    def crps(self, observation: np.ndarray) -> np.ndarray:
        """Return the continuous ranked probability scores."""

    def log_score(self, observation: np.ndarray) -> np.ndarray:
        """Return the negative log densities, or NaN if there is no density."""
        return np.full(np.shape(observation), np.nan)

    def cdf_below(self, value: np.ndarray) -> np.ndarray:
        """Return the probabilities of less than the value, which leave out an atom there."""
        return self.cdf(np.nextafter(value, -np.inf))

    def pit(self, observation: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """Return the observations' levels. One on an atom is placed within it by `uniform`."""
        below = self.cdf_below(observation)
        return below + uniform * (self.cdf(observation) - below)

    def to_normal(self, observation: np.ndarray) -> np.ndarray:
        """Return the observations' normal scores, which dependence is fitted on."""
        return np.clip(special.ndtri(self.cdf(observation)), -FARTHEST_SCORE, FARTHEST_SCORE)

    def from_normal(self, block: np.ndarray) -> None:
        """Turn standard normals into draws from this distribution, in place and in order.

        It goes through `quantile`. Override it only to be faster. The block may be float32.
        """
        level = special.ndtr(block, dtype=float)
        block[:] = self.quantile(np.clip(level, 1e-300, 1 - 1e-16))

    def draw(self, block: np.ndarray, stream: Stream) -> None:
        """Fill a contiguous block with independent draws. Only spatialpp's samplers call it."""
        stream.fill_normal(block)
        self.from_normal(block)

    def _repeat_numbers(self) -> None:
        """Let a field that is given as one number hold for every case."""
        shape = max((np.shape(getattr(self, name)) for name in self.by_case), key=len)
        for name in self.by_case:
            if shape and not np.ndim(value := getattr(self, name)):
                object.__setattr__(self, name, np.full(shape, value, dtype=float))


@dataclass(frozen=True, eq=False)
class Speed(Distribution):
    """Continuous distributions from 0 upwards. A speed under `calm` may be reported as 0."""

    calm: float = field(default=0.0, kw_only=True)

    @abstractmethod
    def _score(self, value: np.ndarray) -> np.ndarray:
        """Return the standard normal quantile at a value's level."""

    def to_normal(self, observation: np.ndarray) -> np.ndarray:
        """Return the normal scores. A calm has that of half of `calm`, and at least -3."""
        scores = self._score(np.where(observation == 0, self.calm / 2, observation))
        lowest = np.where(observation <= self.calm, LOWEST_CALM_SCORE, -FARTHEST_SCORE)
        return np.clip(scores, lowest, FARTHEST_SCORE)
