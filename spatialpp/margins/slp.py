"""The spread-adjusted linear pool, as Möller and Groß (2016) apply it to EMOS and AR-EMOS."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from typing import Literal

import numpy as np
import xarray as xr
from scipy import optimize

from spatialpp import newton
from spatialpp.contract import Gives, Method, Needs, parameter, rolling
from spatialpp.contract.packing import nest, unnest
from spatialpp.contract.rolling import Piece, Refits, Rolling, Windows
from spatialpp.data.cases import Cases
from spatialpp.data.windows import Calendar
from spatialpp.distributions import Distribution
from spatialpp.distributions.pool import Pool, spread_adjusted
from spatialpp.errors import DataError, OptionError, check_count, check_number, warn
from spatialpp.margins.ar_emos import AREMOS
from spatialpp.margins.emos import EMOS

_WIDEST_SPREAD = 4.0  # the spread is sought between its inverse and it

_FEWEST_TUNING_DAYS = 10
_MARGINS_OF_THE_PAPER = (EMOS(slopes="mean", local=True), AREMOS())


@dataclass(frozen=True, kw_only=True)
class SLP(Rolling):
    """A weighted mixture of margins, each scaled about its median by one `spread`.

    A margin that cannot be fitted on its window is left out, and the fit says so.

    Parameters
    ----------
    margins
        Two or more methods with a CDF and the same support. By default local EMOS and AR-EMOS.
    windows
        For each margin, how many of the latest training days it is fitted on. By default its own
        usual number, such as 25 and 90.
    weight
        "equal", a weight for each margin, the weight of the first of two, or "auto" to fit them.
    spread
        Below 1 it sharpens the margins, and "auto" fits it. For a bounded quantity it must be 1.
    tuning_days
        "auto" minimises the CRPS on so many of the latest training days. Each is forecast from
        full windows that were known at its issue time, so the pool needs that many more days.
    """

    margins: tuple[Method, ...] = _MARGINS_OF_THE_PAPER
    windows: tuple[int, ...] | None = None
    weight: float | tuple[float, ...] | Literal["equal", "auto"] = "equal"
    spread: float | Literal["auto"] = 1.0
    tuning_days: int = 60

    def __post_init__(self) -> None:
        for name in ("margins", "windows", "weight"):
            if isinstance(value := getattr(self, name), list | np.ndarray):
                object.__setattr__(self, name, tuple(value))
        _check_margins(self.margins)
        if self.windows is not None:
            if not isinstance(self.windows, tuple) or len(self.windows) != len(self.margins):
                raise OptionError(f"windows takes the days of each margin, not {self.windows!r}.")
            for days in self.windows:
                check_count("Each of windows", days)
        check_count("tuning_days", self.tuning_days, least=_FEWEST_TUNING_DAYS)
        self._given_weights()
        if self.spread != "auto":
            check_number("spread, unless it is 'auto',", self.spread, above=0)
        if self.spread != 1 and self.needs.support != Needs().support:
            raise OptionError(
                f"A spread other than 1 would move the bounds of {self.margins[0].name}, "
                f"{_bounds(self.margins[0])}. Leave spread out."
            )

    @property
    def needs(self) -> Needs:
        """What any margin needs, and the days to tune on."""
        return replace(
            self.margins[0].needs,
            forecasts=any(margin.needs.forecasts for margin in self.margins),
            members=any(margin.needs.members for margin in self.margins),
            days=max(self._days) + (self.tuning_days if self._tunes else 0),
        )

    @property
    def gives(self) -> Gives:
        """New places, if every margin gives them."""
        return Gives(new_places=all(margin.gives.new_places for margin in self.margins))

    def estimate(self, cases: Cases) -> xr.Dataset:
        """Fit each margin on its own window, and then the weights and the spread."""
        calendar = rolling.calendar_of(cases)
        known = calendar.known(None, same_hour=False)
        parts, notes = {}, []
        for k, (margin, days) in enumerate(zip(self.margins, self._days, strict=True)):
            try:
                parts[k] = rolling.estimate_on(margin, cases, known[-days:])[0]
            except DataError as error:
                notes.append(f"{margin.name} is left out. {error}")
        given = self._given_weights()
        weights = np.where([k in parts for k in range(len(given))], given, 0)
        if not weights.any():
            raise DataError(f"No margin of the pool that has weight can be fitted. {notes[0]}")
        weights, spread, tuned_on = weights / weights.sum(), self._given_spread(), 0
        if self._tunes and not notes:
            trials = self._trials(calendar, known)
            numbers, margins = self._refit_margins(cases, cases, trials)[0]
            tuned_on = len(np.unique(cases.time_index[numbers]))
            if tuned_on >= _FEWEST_TUNING_DAYS:
                weights, spread = self._tune(margins, cases.observation[numbers])
            else:
                notes.append(
                    f"Only {tuned_on} days could be forecast from full windows, and 'auto' needs "
                    f"{_FEWEST_TUNING_DAYS}. Train on {self.needs.days} days."
                )
                tuned_on = 0
        if self._tunes and notes:
            notes.append("Nothing was tuned: 'auto' stands for equal weights and a spread of 1.")
            warn(" ".join(notes))
        variables = {
            "margins": parameter(", ".join(m.name for m in self.margins), "the pooled methods"),
            "weight": parameter(weights, "weight of the margin", "margin"),
            "spread": parameter(spread, "factor on each margin's distances from its median"),
            "tuned_on": parameter(tuned_on, "days of out-of-sample forecasts behind 'auto'"),
            "fallback": parameter(" ".join(notes) or "none", "what the fit fell back to"),
        }
        return xr.merge([xr.Dataset(variables), *(nest(_prefix(k), p) for k, p in parts.items())])

    def distribution(self, parameters: xr.Dataset, cases: Cases) -> Distribution:
        """Pool the margins' forecasts."""
        parts = [
            rolling.apply(self.margins[k], unnest(_prefix(k), parameters), cases)
            for k in np.flatnonzero(parameters.weight.values)
        ]
        return _pooled(parts, parameters, len(cases))

    def training_distribution(self, parameters: xr.Dataset, cases: Cases) -> Distribution:
        """Pool the margins' forecasts for the training days, each from a window that holds it.

        A margin with a short window would otherwise meet the weather of another season, and its
        drift would pass for an error that all stations share.
        """
        known = rolling.calendar_of(cases).known(None, same_hour=False)
        parts = []
        for k in np.flatnonzero(parameters.weight.values):
            margin, days, latest = self.margins[k], self._days[k], unnest(_prefix(k), parameters)
            pieces = [
                _in_window(margin, latest, cases, known[: max(end, days)][-days:], known[:end])
                for end in range(len(known), 0, -days)
            ]
            parts.append(rolling.joined([piece for piece in pieces if piece is not None])[1])
        return _pooled(parts, parameters, len(cases))

    def roll(self, past: Cases, new: Cases, windows: Windows) -> Refits:
        """Refit each margin in its own way, and forecast each tuning day only once."""
        (numbers, parts), unconverged = self._refit_margins(past, new, windows)
        weights = np.tile(self._given_weights(), (len(numbers), 1))
        spread = np.full(len(numbers), self._given_spread())
        if self._tunes:
            calendar, days = rolling.calendar_of(past), new.time_index[numbers]
            trials = {t: self._trials(calendar, windows[t]) for t in np.unique(days).tolist()}
            all_windows = {t: window for tuning in trials.values() for t, window in tuning.items()}
            tried, margins = self._refit_margins(past, past, all_windows)[0]
            for target, tuning_windows in trials.items():
                rows = np.flatnonzero(np.isin(past.time_index[tried], list(tuning_windows)))
                spread[days == target] = np.nan
                if len(np.unique(past.time_index[tried[rows]])) >= _FEWEST_TUNING_DAYS:
                    weights[days == target], spread[days == target] = self._tune(
                        [margin.take(rows) for margin in margins], past.observation[tried[rows]]
                    )
        if not len(forecast := np.flatnonzero(~np.isnan(spread))):
            return Refits()
        pool = spread_adjusted(
            [part.take(forecast) for part in parts], weights[forecast], spread[forecast]
        )
        return Refits([(numbers[forecast], pool)], unconverged=unconverged)

    @property
    def _days(self) -> tuple[int, ...]:
        return self.windows or tuple(margin.needs.days or 1 for margin in self.margins)

    @property
    def _tunes(self) -> bool:
        return "auto" in (self.weight, self.spread)

    def _given_spread(self) -> float:
        return 1.0 if self.spread == "auto" else float(self.spread)

    def _given_weights(self) -> np.ndarray:
        count, weight = len(self.margins), self.weight
        if isinstance(weight, str) and weight in ("equal", "auto"):
            return np.full(count, 1 / count)
        values = weight if isinstance(weight, tuple) else (weight,)
        if all(isinstance(value, Real) and not isinstance(value, bool) for value in values):
            weights = np.array(values, dtype=float)
            weights = weights if isinstance(weight, tuple) else np.append(weights, 1 - weights)
            if len(weights) == count and weights.min() >= 0 and math.isclose(weights.sum(), 1):
                return weights / weights.sum()
        raise OptionError(
            f"weight must be 'equal', 'auto', or {count} weights from 0 to 1 that sum to 1, not "
            f"{weight!r}. For two margins, the first one's weight is enough."
        )

    def _trials(self, calendar: Calendar, window: np.ndarray) -> Windows:
        """Return the tuning days of a training window, each with its own window inside that."""
        inside = np.isin(np.arange(len(calendar.times)), window)
        days, calendar = window[-self.tuning_days :], replace(calendar, observed=inside)
        return rolling.full_windows(calendar, days, max(self._days), same_hour=False)

    def _refit_margins(
        self, past: Cases, new: Cases, windows: Windows
    ) -> tuple[tuple[np.ndarray, list[Distribution]], set[int]]:
        """Return the cases that all margins forecast, those forecasts, and the unconverged days."""
        refits = [
            rolling.refit(margin, past, new, {t: window[-days:] for t, window in windows.items()})
            for margin, days in zip(self.margins, self._days, strict=True)
        ]
        if not all(refit.pieces for refit in refits):
            return (np.arange(0), []), set()
        pieces = [rolling.joined(refit.pieces) for refit in refits]
        numbers, counts = np.unique(np.concatenate([n for n, _ in pieces]), return_counts=True)
        shared = numbers[counts == len(pieces)]
        margins = [margin.take(its_cases.searchsorted(shared)) for its_cases, margin in pieces]
        return (shared, margins), set().union(*(refit.unconverged for refit in refits))

    def _tune(self, parts: list[Distribution], observation: np.ndarray) -> tuple[np.ndarray, float]:
        weights = None if self.weight == "auto" else self._given_weights()
        return tune(parts, observation, weights, None if self.spread == "auto" else self.spread)


def tune(
    parts: Sequence[Distribution],
    observation: np.ndarray,
    weights: np.ndarray | None,
    spread: float | None,
) -> tuple[np.ndarray, float]:
    """Return the weights and the spread. Those that are None are fitted."""
    equal = np.full((len(observation), len(parts)), 1 / len(parts))

    def best_at(spread: float) -> tuple[float, np.ndarray]:
        pool = spread_adjusted(parts, equal, np.full(len(observation), spread))
        part_crps = np.array([part.crps(observation[None]).mean() for part in pool.parts])
        distances = pool.distances().mean(axis=-1)
        best_weights = _best_weights(part_crps, distances) if weights is None else weights
        return best_weights @ part_crps - best_weights @ distances @ best_weights / 2, best_weights

    if spread is None:
        search = optimize.minimize_scalar(
            lambda log_spread: best_at(np.exp(log_spread))[0],
            bounds=(-np.log(_WIDEST_SPREAD), np.log(_WIDEST_SPREAD)),
            options={"xatol": 1e-6},
        )
        spread = float(np.exp(search.x))
    return best_at(spread)[1], spread


def _best_weights(crps: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Minimise ``w . crps - w . distances . w / 2``, which is convex if the weights sum to 1."""
    if len(crps) == 2 and distances[0, 1] > 0:  # a parabola in the first weight
        first = np.clip(0.5 + (crps[1] - crps[0]) / (2 * distances[0, 1]), 0, 1)
        return np.array([first, 1 - first])
    # Among such weights it is w . Q . w / 2, where Q is positive semi-definite. The least of
    # w . Q . w / 2 - sum(w), for any w >= 0, lies on the same ray from 0.
    q = (crps[:, None] + crps - distances) / (crps.max() or 1.0)
    ones = np.ones((1, len(crps)))
    weights = newton.bounded_step(-ones, q[None], 0 * ones)[0]
    return weights / weights.sum()


def _prefix(number: int | np.integer) -> str:
    return f"margin{number + 1}"


def _pooled(parts: list[Distribution], parameters: xr.Dataset, count: int) -> Pool:
    weights = parameters.weight.values
    spread = np.full(count, float(parameters.spread))
    return spread_adjusted(parts, np.tile(weights[weights > 0], (count, 1)), spread)


def _in_window(
    margin: Method, latest: xr.Dataset, cases: Cases, window: np.ndarray, wanted: np.ndarray
) -> Piece | None:
    """Forecast the cases of a window's `wanted` days by its own fit, or else by the `latest`."""
    numbers = np.flatnonzero(np.isin(cases.time_index, np.intersect1d(window, wanted)))
    if not len(numbers):
        return None
    with suppress(DataError):
        parameters, window_cases = rolling.estimate_on(margin, cases, window)
        places = np.full((cases.data.sizes["time"], cases.data.sizes["station"]), -1)
        places[window] = window_cases.table(np.arange(len(window_cases)), -1)
        rows = places[cases.time_index[numbers], cases.station_index[numbers]]
        return numbers, margin.training_distribution(parameters, window_cases).take(rows)
    return numbers, rolling.apply(margin, latest, cases.take(numbers))


def _bounds(margin: Method) -> str:
    return "{:g} to {:g}".format(*margin.needs.support)


def _check_margins(margins: tuple[Method, ...]) -> None:
    several = isinstance(margins, tuple) and len(margins) > 1
    if not (several and all(isinstance(margin, Method) for margin in margins)):
        raise OptionError(
            f"margins takes two or more methods, as in (EMOS(), AREMOS()), not {margins!r}. "
            "For a name, use spatialpp.method()."
        )
    for margin in margins:
        joint = "margin" in margin.options or margin.needs.positions or margin.needs.quantities > 1
        if joint or not margin.gives.cdf:
            raise OptionError(
                f"SLP pools margins of one quantity that have a CDF, but got {margin.name}. "
                "For dependence, wrap the pool, as in Spatial(SLP())."
            )
        if margin.needs.support != margins[0].needs.support:
            raise OptionError(
                f"{margins[0].name} forecasts values from {_bounds(margins[0])}, and {margin.name} "
                f"from {_bounds(margin)}, so their pool would break the narrower bounds. "
                "Pool margins with the same support."
            )
