"""Fit a margin on parts of its data: on one window, or anew for each of many valid times.

A window is an array of time numbers in the cases' data, in the order of time.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import TypeAlias

import numpy as np
import xarray as xr

from spatialpp.contract import matching
from spatialpp.contract.fit import has_converged
from spatialpp.contract.method import Method
from spatialpp.data import layout
from spatialpp.data.cases import Cases
from spatialpp.data.windows import Calendar
from spatialpp.distributions import Distribution
from spatialpp.distributions.stacked import Stacked
from spatialpp.errors import DataError

Windows: TypeAlias = Mapping[int, np.ndarray]
"""The window that trains the forecast for each time number."""

Piece: TypeAlias = tuple[np.ndarray, Distribution]
"""The numbers of some cases, and their distributions."""


@dataclass(frozen=True)
class Refits:
    """The forecasts of many fits, with the time numbers whose fit failed or did not converge."""

    pieces: list[Piece] = field(default_factory=list)
    failures: dict[int, str] = field(default_factory=dict)
    unconverged: set[int] = field(default_factory=set)


@dataclass(frozen=True, kw_only=True)
class Rolling(Method):
    """A margin that can do many refits at once, with the result of doing them one by one."""

    @abstractmethod
    def roll(self, past: Cases, new: Cases, windows: Windows) -> Refits:
        """Do the work of `refit` for any of the times. Those left out are done one by one."""


def calendar_of(cases: Cases) -> Calendar:
    """Return the calendar of training cases."""
    observed = layout.has_values(cases.data.observation, "time")
    return Calendar(cases.data.time.values, observed, cases.lead_time)


def full_windows(
    calendar: Calendar, targets: np.ndarray, days: int, *, same_hour: bool = True
) -> dict[int, np.ndarray]:
    """Return the window of each target that has `days` days behind its issue time."""
    known = ((t, calendar.known(calendar.times[t], same_hour=same_hour)) for t in targets.tolist())
    return {
        target: past_days[-days:].copy() for target, past_days in known if len(past_days) >= days
    }


def estimate_on(method: Method, cases: Cases, window: np.ndarray) -> tuple[xr.Dataset, Cases]:
    """Estimate on a window, as `Method.fit` would. Return the parameters, and its cases."""
    training = Cases.gather(cases.data.isel(time=window))
    if not len(training):
        raise DataError(
            f"No station has both a forecast and an observation in the window of {method.name}. "
            "Check the archive for gaps."
        )
    if training.members is not None and (absent := np.isnan(training.members).all(axis=0)).any():
        training = Cases.gather(training.data.isel(member=~absent))
    return matching.with_provenance(method.estimate(training), training), training


def apply(method: Method, parameters: xr.Dataset, cases: Cases) -> Distribution:
    """Forecast with the parameters of `estimate_on`, from the members that their window had."""
    if "member" in parameters.coords:
        given, kept = (d.variables["member"].values.astype(str) for d in (cases.data, parameters))
        if not (present := np.isin(given, kept)).all():
            members = cases.ensemble[:, present]
            members = np.where(np.isnan(members).all(1)[:, None], cases.filled[:, present], members)
            cases = replace(cases, data=cases.data.isel(member=present), members=members)
        cases = replace(cases, offsets=parameters.variables["member_offset"].values)
    return method.checked_distribution(parameters, cases)


def refit(method: Method, past: Cases, new: Cases, windows: Windows) -> Refits:
    """Forecast the `new` cases of each time from its window of `past`.

    Both have the same times, stations and members in their data. A window holds every observed
    time from its first to its last, or every one at its time of day.
    """
    new_times = set(new.time_index.tolist())
    left = {target: window for target, window in windows.items() if target in new_times}
    refits = method.roll(past, new, left) if isinstance(method, Rolling) and left else Refits()
    done = {target for numbers, _ in refits.pieces for target in new.time_index[numbers].tolist()}
    for target in sorted(left.keys() - done):
        try:
            parameters = estimate_on(method, past, left[target])[0]
        except DataError as error:
            refits.failures[target] = str(error)
            continue
        numbers = np.flatnonzero(new.time_index == target)
        refits.pieces.append((numbers, apply(method, parameters, new.take(numbers))))
        if not has_converged(parameters):
            refits.unconverged.add(target)
    return refits


def joined(pieces: Sequence[Piece]) -> Piece:
    """Put one or more pieces together, in the order of their cases."""
    numbers, parts = zip(*pieces, strict=True)
    if all(_alike(part, parts[0]) for part in parts[1:]):  # which keeps their closed forms
        by_case = {n: np.concatenate([getattr(p, n) for p in parts]) for n in parts[0].by_case}
        whole = replace(parts[0], **by_case)
    else:
        whole = Stacked.of(parts, list(map(len, numbers)))
    order = np.argsort(np.concatenate(numbers))
    return np.concatenate(numbers)[order], whole.take(order)


def _alike(one: Distribution, other: Distribution) -> bool:
    """Whether two distributions differ only in what they hold for each case."""
    if type(one) is not type(other):
        return False
    pairs = {f.name: (getattr(one, f.name), getattr(other, f.name)) for f in fields(one)}
    return all(
        a.shape[1:] == b.shape[1:] if name in one.by_case else np.array_equal(a, b)
        for name, (a, b) in pairs.items()
    )
