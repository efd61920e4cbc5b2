"""A climatology for any place and day (Stauffer, Mayr, Messner, Umlauf and Zeileis, 2017).

Its location and log scale are smooth in altitude, season and position. Each is
``features(place) @ coefficients @ waves(day)``. A place's features are 1, its altitude, that
altitude held within the training range, and radial functions of that and of its position.
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist

from spatialpp import distances
from spatialpp.contract import Method, Needs, parameter
from spatialpp.data.cases import Cases
from spatialpp.data.times import show_time
from spatialpp.distributions import Distribution
from spatialpp.errors import DataError, listing, warn
from spatialpp.margins.checks import check_enough
from spatialpp.margins.regression.additive import (
    DAYS,
    LONGEST_GAP,
    Additive,
    Design,
    Radial,
    annual_waves,
    day_of_year,
    days_away,
)
from spatialpp.margins.regression.log_scale import Latent, LatentFamily
from spatialpp.margins.regression.losses import Loss

FEWEST_PLACES = 3
SHORTEST_SEASON = 90
"""In days. The course of a shorter record is weather."""

FEWEST_DAYS = FEWEST_VALUES = 30
"""For seasonal and for spatial terms. Censored cases do not count."""

_FEWEST_WET = 3
_CASES_FOR_A_PATTERN = 10
_ALTITUDE_PATTERNS, _POSITION_PATTERNS = 8, 120
_SEASONAL_PATTERNS, _SEASONAL_WAVES = 40, 6
_STATION_FOLDS, _TIME_FOLDS, _LONGEST_BLOCK = 5, 4, 28
_PLACES_AT_ONCE, _PAIRS_AT_ONCE = 5000, 2_000_000
_DAY = np.timedelta64(1, "D")
_NAMES = ("location", "log_scale")


@dataclass(frozen=True, kw_only=True)
class SmoothClimatology(Method):
    """The distribution of the observations at any place and day of the year. It needs no forecasts.

    Its location and its log scale are each a sum of penalised splines in altitude, day of year,
    position, and season by position and by altitude. Each term is as smooth as best forecasts
    other stations in other weeks. Terms that the data cannot support are left out, and the fit's
    `left_out` names them.

    Parameters
    ----------
    family
        "normal" for temperature. For rain, "censored-normal" or "censored-logistic".
    power
        The censored families describe the amount to this power. By default it is 0.5.
    """

    family: LatentFamily = "normal"
    power: float | None = None

    def __post_init__(self) -> None:
        Latent.of(self.family, self.power)

    @property
    def _latent(self) -> Latent:
        return Latent.of(self.family, self.power)

    @property
    def name(self) -> str:
        """The name in the table of methods."""
        return "smooth-climatology"

    @property
    def needs(self) -> Needs:
        """A year of observations."""
        return Needs(forecasts=False, days=365, support=(self._latent.limit, math.inf))

    def estimate(self, cases: Cases) -> xr.Dataset:
        """Fit the splines."""
        latent = self._latent
        return fit_climate(latent, cases, cases.observation[None] ** latent.power, "observation")

    def distribution(self, parameters: xr.Dataset, cases: Cases) -> Distribution:
        """Evaluate the splines."""
        warn_of_other_seasons(parameters, cases)
        location, log_scale = evaluate(parameters, cases)
        return self._latent.distribution(location, np.exp(log_scale))


def fit_climate(
    latent: Latent, cases: Cases, values: np.ndarray, noun: str, offsets: np.ndarray | None = None
) -> xr.Dataset:
    """Fit a climatology to values (row, case) on the latent scale. `noun` says what they are."""
    check_enough(len(cases), 2)
    if np.ptp(values) <= 1e-9 * np.abs(values).max():
        raise DataError(
            f"Every training {noun} is {values.flat[0] ** (1 / latent.power):g}, so their "
            "climatology has no spread. Train on more days, and check that they are the "
            "right column."
        )
    if (wet := np.count_nonzero((values > latent.limit).any(axis=0))) < _FEWEST_WET:
        raise DataError(
            f"The training data are too dry for a climatology: it takes {_FEWEST_WET} "
            f"{noun}s above 0, and they have {wet}. Train on more days or stations."
        )
    return _fit_splines(cases, latent.loss, values, latent.limit, offsets)


def evaluate(parameters: xr.Dataset, cases: Cases, *, only_season: bool = False) -> np.ndarray:
    """Return each case's location and log scale (2, case), or just what varies with the season."""
    saved = {name: variable.values for name, variable in parameters.variables.items()}
    features = _Features(
        *(Radial(saved[f"{n}_knots"], float(saved[f"{n}_width"])) for n in ("altitude", "position"))
    )
    stations, rows = np.unique(cases.station_index, return_inverse=True)
    sites = Sites.of(cases).take(stations)
    sites = sites.completed(
        Sites.from_parameters(parameters), by_position=len(features.position.knots) > 0
    )
    days = day_of_year(cases.data.variables["time"].values)
    waves = annual_waves(saved["seen"])[days, : saved["location"].shape[1]]
    waves[:, 0] = not only_season
    climate = np.empty((2, len(cases)))
    for k, (name, reach) in enumerate(zip(_NAMES, (1, 0), strict=True)):
        parts = np.array_split(np.arange(len(stations)), 1 + len(stations) // _PLACES_AT_ONCE)
        by_wave = np.vstack([features(sites.take(part), reach) @ saved[name] for part in parts])
        climate[k] = (waves @ by_wave.T)[cases.time_index, rows]
    return climate


def warn_of_other_seasons(parameters: xr.Dataset, cases: Cases) -> None:
    """Warn of cases at a time of year that a climatology knows nothing of."""
    times = cases.data.variables["time"].values[np.flatnonzero(np.bincount(cases.time_index))]
    away = days_away(parameters.variables["seen"].values)[day_of_year(times)]
    if away.max(initial=0) > LONGEST_GAP:
        warn(
            f"The climatology has no data within {away.max()} days of the time of year of "
            f"{show_time(times[away.argmax()])}, so it gives values from other seasons. "
            "Train it on a whole year."
        )


@dataclass(frozen=True, eq=False)
class Sites:
    """Stations with their points in km (site, 3) and altitudes, which are NaN where unknown."""

    labels: np.ndarray
    points: np.ndarray
    altitude: np.ndarray
    spherical: bool

    @classmethod
    def of(cls, cases: Cases) -> "Sites":
        """Read what is known of every station in the data."""
        data, count = cases.data, len(cases.station_labels)
        points, altitude, spherical = np.full((count, 3), np.nan), np.full(count, np.nan), False
        if any(set(axes) <= set(data.variables) for axes in (distances.AXES[:2], ("x", "y"))):
            positions = distances.positions(data, np.array(False))
            points[:], spherical = positions.points, positions.spherical
        if "altitude" in data.variables:
            altitude[:] = data.variables["altitude"].values
        points[~np.isfinite(points).all(axis=1)] = np.nan
        altitude[~np.isfinite(altitude)] = np.nan
        return cls(cases.station_labels, points, altitude, spherical)

    @classmethod
    def from_parameters(cls, parameters: xr.Dataset) -> "Sites":
        """Return the stations that `coordinates` was given."""
        names = ("site", "site_point", "site_altitude", "on_sphere")
        labels, points, altitude, spherical = (parameters.variables[n].values for n in names)
        return cls(labels, points, altitude, bool(spherical))

    def coordinates(self) -> dict[str, xr.Variable]:
        """Describe the stations, to be saved with a fit."""
        return {
            "site": parameter(self.labels, "training station", "site"),
            "site_point": parameter(self.points, "its Cartesian position in km", "site", "axis"),
            "site_altitude": parameter(self.altitude, "its altitude", "site"),
            "on_sphere": parameter(self.spherical, "whether positions were given in degrees"),
        }

    def take(self, index: np.ndarray) -> "Sites":
        """Select stations by number or by mask."""
        return Sites(self.labels[index], self.points[index], self.altitude[index], self.spherical)

    @property
    def placed(self) -> np.ndarray:
        """A mask of the stations whose position is known."""
        return ~np.isnan(self.points[:, 0])

    def completed(self, known: "Sites", *, by_position: bool) -> "Sites":
        """Fill what is unknown from the training stations: by label, and then from those nearby.

        `by_position` says whether the fit depends on positions, so that each must be known.
        """
        comparable = self.spherical == known.spherical
        if by_position and self.placed.any() and not comparable:
            kinds = ["'x' and 'y'", "'latitude' and 'longitude'"]
            raise DataError(
                f"The climatology has its positions as {kinds[known.spherical]}, but these data "
                f"have {kinds[self.spherical]}. Give both in the same way."
            )
        rows = pd.Index(known.labels).get_indexer(self.labels)
        points = np.where(rows[:, None] < 0, np.nan, known.points[rows])
        points = np.where(self.placed[:, None] & comparable, self.points, points)
        altitude = np.where(
            np.isnan(self.altitude) & (rows >= 0), known.altitude[rows], self.altitude
        )
        completed = Sites(self.labels, points, altitude, known.spherical)
        if by_position and not completed.placed.all():
            raise DataError(
                "The climatology varies with position, but no position is known for station "
                f"{listing(self.labels[~completed.placed])}. Fill it in, or leave the station out."
            )
        measured = known.take(~np.isnan(known.altitude))
        if len(measured.labels) and np.isnan(altitude).any():
            wanted = np.isnan(altitude) & completed.placed
            if wanted.any() and measured.placed.any():
                altitude[wanted] = measured.take(measured.placed)._altitude_at(points[wanted])
            altitude[np.isnan(altitude)] = np.median(measured.altitude)
        return completed

    def _altitude_at(self, points: np.ndarray) -> np.ndarray:
        """Weigh by inverse distance cubed, which tends to the mean far from all stations."""
        parts = np.array_split(points, 1 + len(points) * len(self.points) // _PAIRS_AT_ONCE)
        weights = ((cdist(part, self.points) + 1e-3) ** -3 for part in parts)
        return np.concatenate([rows @ self.altitude / rows.sum(axis=1) for rows in weights])


@dataclass(frozen=True, eq=False)
class _Features:
    """The functions of a place that a climatology is linear in."""

    altitude: Radial
    position: Radial

    def __call__(self, sites: Sites, reach: float) -> np.ndarray:
        """Return (site, feature). The lapse rate holds for `reach` times the training range."""
        height = inside = np.zeros(len(sites.labels))
        if len(self.altitude.knots):
            low, high = self.altitude.knots.min(), self.altitude.knots.max()
            margin = reach * (high - low)
            height = np.clip(sites.altitude, low - margin, high + margin)
            inside = np.clip(height, low, high)
        curves = self.altitude(inside[:, None]), self.position(sites.points)
        return np.column_stack([np.ones_like(height), height, inside, *curves])


def _fit_splines(
    cases: Cases,
    loss: Loss,
    values: np.ndarray,
    limit: float,
    offsets: np.ndarray | None = None,
) -> xr.Dataset:
    """Fit values (row, case), censored at `limit`. `offsets` (2, case) are known parts of both."""
    offsets = np.zeros((2, len(cases))) if offsets is None else offsets
    used = np.bincount(cases.station_index, minlength=len(cases.station_labels)) > 0
    given, times = Sites.of(cases).take(used), cases.data.variables["time"].values
    active = np.bincount(cases.time_index, minlength=len(times)) > 0
    days = day_of_year(times)
    seen = np.bincount(days[active], minlength=DAYS) > 0

    heights, points = given.altitude[~np.isnan(given.altitude), None], given.points[given.placed]
    exact = (values > limit).any(axis=0)
    plenty = bool(exact.sum() >= FEWEST_VALUES)
    features = _Features(*(_radial(axes if plenty else axes[:0]) for axes in (heights, points)))
    sites = given.completed(given, by_position=len(features.position.knots) > 0)
    informed = len(np.unique(cases.time_index[exact])) >= FEWEST_DAYS
    seasonal = informed and DAYS - _longest_gap(seen) + 1 >= SHORTEST_SEASON
    raw, waves = features(sites, 0), annual_waves(seen)[:, : None if seasonal else 1]
    # A location that could pass through every case would leave a scale of 0.
    terms = _terms(features, raw, waves.shape[1], exact.sum() // _CASES_FOR_A_PATTERN)

    weights = np.column_stack([np.eye(raw.shape[1], 1), *(w for w, _ in terms.values())])
    wave = np.concatenate([[0], *(of_term for _, of_term in terms.values())])
    numbers = np.repeat(
        np.arange(-1, len(terms)), [1, *(len(of_term) for _, of_term in terms.values())]
    )
    places = np.zeros((len(used), len(wave)))
    places[used] = raw @ weights
    design = Design(waves[days], places, wave, np.arange(len(terms))[:, None] == numbers)

    centre = np.mean(values - offsets[0])
    size = np.sqrt(np.mean((values - offsets[0] - centre) ** 2))
    level = offsets[1].mean()
    scaled = np.array([offsets[0] / size, offsets[1] - level])
    model = Additive(design, cases, loss, (values - centre) / size, (limit - centre) / size, scaled)
    station_folds = np.zeros(len(used), dtype=int)
    station_folds[used] = _station_folds(features, sites)
    solution = model.fit(_time_folds(times, active), station_folds)

    tables = weights @ (solution.coefficients[:, :, None] * np.eye(waves.shape[1])[wave])
    tables[0] *= size
    tables[:, 0, 0] += centre, np.log(size) - level
    variables = {}
    for name, table, sizes in zip(_NAMES, tables, solution.degrees_of_freedom, strict=True):
        shown = ", ".join(
            f"{term} ({freedom:.1f})" for term, freedom in zip(terms, sizes, strict=True)
        )
        meaning = f"terms of the {name}, with their effective degrees of freedom"
        variables[f"{name}_terms"] = parameter(shown or "only a constant", meaning)
        variables[name] = parameter(table, f"coefficients of the {name}", "feature", "wave")
    variables["left_out"] = parameter(_left_out(features, seasonal), "terms without enough data")
    if len(features.altitude.knots):
        guessed = np.count_nonzero(np.isnan(given.altitude))
        variables["altitudes_guessed"] = parameter(guessed, "training stations without an altitude")
    variables["converged"] = parameter(solution.converged, "whether the search converged")
    coords = given.coordinates() | {"seen": parameter(seen, "whether it had data", "day_of_year")}
    for name, radial in vars(features).items():
        dims = f"{name}_knot", f"{name}_axis"
        coords[f"{name}_knots"] = parameter(radial.knots, "centres of the radial functions", *dims)
        coords[f"{name}_width"] = parameter(radial.width, "width of the radial functions")
    return xr.Dataset(variables, coords)


def _radial(points: np.ndarray) -> Radial:
    enough = len(np.unique(points, axis=0)) >= FEWEST_PLACES
    return Radial.through(points if enough else points[:0])


def _longest_gap(seen: np.ndarray) -> int:
    known = np.flatnonzero(seen)
    return int(np.diff(known, append=known[0] + DAYS).max())


def _terms(
    features: _Features, raw: np.ndarray, waves: int, most: int
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return each term's weights (feature, column), and the wave that each column goes with."""

    def centred(first: int, patterns: np.ndarray) -> np.ndarray:
        weights = np.zeros((raw.shape[1], patterns.shape[1]))
        weights[first : first + len(patterns)] = patterns
        weights[0] = -raw.mean(axis=0) @ weights
        return weights / np.sqrt(np.sum((raw @ weights) ** 2) / len(raw))

    def by_season(weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        return np.tile(weights, count), np.repeat(np.arange(1, count + 1), weights.shape[1])

    plain, seasonal = {}, {"season": by_season(np.eye(raw.shape[1], 1), waves - 1)}
    if count := len(features.altitude.knots):
        plain["lapse rate"] = centred(1, np.ones((1, 1)))
        # The curves are freed of their slope, so that the lapse rate is what extrapolates.
        curves = features.altitude.smoothest(min(most, _ALTITUDE_PATTERNS))
        slopes = np.polyfit(raw[:, 2] - raw[:, 2].mean(), raw[:, 3 : 3 + count] @ curves, 1)[0]
        plain["altitude"] = centred(2, np.vstack([-slopes, curves]))
        seasonal["season by altitude"] = by_season(plain["lapse rate"], _SEASONAL_WAVES)
    if len(features.position.knots):
        patterns = features.position.smoothest(min(most, _POSITION_PATTERNS))
        plain["position"] = centred(3 + count, patterns)
        broad = plain["position"][:, : min(1 + most // _SEASONAL_WAVES, _SEASONAL_PATTERNS)]
        seasonal["season by position"] = by_season(broad, _SEASONAL_WAVES)
    terms = {
        name: (columns, np.zeros(columns.shape[1], dtype=int)) for name, columns in plain.items()
    }
    return terms | seasonal if waves > 1 else terms


def _left_out(features: _Features, seasonal: bool) -> str:
    reasons = [
        f"{name} (it takes {FEWEST_VALUES} uncensored values, at {FEWEST_PLACES} different {name}s)"
        for name, radial in vars(features).items()
        if not len(radial.knots)
    ]
    if not seasonal:
        reasons.append(
            f"season (it takes {FEWEST_DAYS} days with values, in a span of {SHORTEST_SEASON})"
        )
    return ", ".join(reasons) or "nothing"


def _station_folds(features: _Features, sites: Sites) -> np.ndarray:
    """Put the places into the folds in turn, by altitude. Those that coincide stay together."""
    keys = np.zeros((len(sites.labels), 4))
    if len(features.altitude.knots):
        keys[:, 0] = sites.altitude
    if len(features.position.knots):
        keys[:, 1:] = sites.points
    return np.unique(keys, axis=0, return_inverse=True)[1].ravel() % _STATION_FOLDS


def _time_folds(times: np.ndarray, active: np.ndarray) -> np.ndarray:
    """Put blocks of up to four weeks, which outlast most weather, into the folds in turn."""
    days = (times[active] - times[active].min()) // _DAY
    length = min((days.max() + 1) / _TIME_FOLDS, _LONGEST_BLOCK)
    folds = np.zeros(len(times), dtype=int)
    folds[active] = np.unique(days // length, return_inverse=True)[1] % _TIME_FOLDS
    return folds
