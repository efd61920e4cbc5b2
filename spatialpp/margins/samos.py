"""Standardised anomaly model output statistics (Stauffer and others, 2017)."""

import math
from dataclasses import dataclass, fields
from typing import cast, get_args

import numpy as np
import xarray as xr

from spatialpp.contract import Fit, Method, Needs, parameter
from spatialpp.contract.packing import nest, unnest
from spatialpp.data import layout, units
from spatialpp.data.cases import Cases
from spatialpp.data.covariates import Covariates
from spatialpp.distributions import Distribution
from spatialpp.errors import DataError, OptionError, check_choice
from spatialpp.margins.checks import check_enough, check_forecasts, check_wet, error_size
from spatialpp.margins.regression.log_scale import Latent, LatentFamily, LogScale
from spatialpp.margins.regression.losses import Objective
from spatialpp.margins.smooth_climatology import (
    SmoothClimatology,
    evaluate,
    fit_climate,
    warn_of_other_seasons,
)

_MOST_RANKS = 5
_COEFFICIENTS = 4
_MEANINGS = {
    "intercept": "a in the anomaly's location a + b * mean anomaly",
    "slope": "b in the anomaly's location a + b * mean anomaly",
    "no_spread_jump": "what is added to that location if the ensemble has no spread",
    "scale_intercept": "c in the anomaly's log scale c + d * log(sd of the anomalies)",
    "scale_slope": "d in the anomaly's log scale c + d * log(sd of the anomalies)",
    "scale_no_spread_jump": "what is added to that log scale if the ensemble has no spread",
}


@dataclass(frozen=True, kw_only=True, repr=False)
class SAMOS(Method):
    """One regression for all places and seasons, on departures from two smooth climatologies.

    Observations and forecasts are each standardised by their own `SmoothClimatology`. The observed
    anomaly has the location ``a + b * mean`` and the log scale ``c + d * log(sd)`` of the members'
    anomalies. An amount is censored at the anomaly of 0, which differs from case to case.

    Parameters
    ----------
    family
        "normal" for temperature. For rain, "censored-normal" or "censored-logistic".
    power
        The censored families describe the amount to this power. By default it is 0.5.
    objective
        Of the regression: "likelihood" maximises the likelihood, and "crps" minimises the CRPS.
    climatology
        A fit of `SmoothClimatology` with the same family and power, from a longer record or from
        more stations. By default the training observations give the climatology.
    """

    family: LatentFamily = "normal"
    power: float | None = None
    objective: Objective = "likelihood"
    climatology: Fit | None = None

    def __post_init__(self) -> None:
        latent = self._latent
        check_choice("objective", self.objective, get_args(Objective))
        if (given := self.climatology) is None:
            return
        if not (isinstance(given, Fit) and isinstance(given.method, SmoothClimatology)):
            described = f"a fit of {given.method.name}" if isinstance(given, Fit) else repr(given)
            raise OptionError(
                f"climatology takes a fit of smooth-climatology, not {described}. Make one with "
                "SmoothClimatology().fit(observations), or read one with spatialpp.load()."
            )
        if given.quantities or "lead_time" in given.parameters.dims:
            raise OptionError(
                "The climatology has several quantities or lead times. Choose one with its sel()."
            )
        if (its_latent := given.method._latent) != latent:
            raise OptionError(
                f"The climatology has the family {given.method.family!r} and the power "
                f"{its_latent.power:g}, but samos has {self.family!r} and {latent.power:g}. "
                "Give both the same family= and power=."
            )

    def __repr__(self) -> str:
        options = (f"{field.name}={_shown(getattr(self, field.name))}" for field in fields(self))
        return f"SAMOS({', '.join(options)})"

    @property
    def _latent(self) -> Latent:
        return Latent.of(self.family, self.power)

    @property
    def needs(self) -> Needs:
        """What it needs from the data."""
        return Needs(days=40, support=(self._latent.limit, math.inf))

    def estimate(self, cases: Cases) -> xr.Dataset:
        """Fit the climatologies, and then the regression."""
        latent, (mean, sd) = self._latent, self._ensemble(cases)
        check_enough(len(cases), _COEFFICIENTS + 2)
        if latent.censored:
            check_wet(cases.observation, _COEFFICIENTS)
        y = cases.observation**latent.power
        draws = mean[None]
        if cases.members is not None:  # what fills a gap may lie below the limit
            draws = _ranks(np.maximum(cases.filled, latent.limit)) ** latent.power
        if self.climatology is None:
            parts = {
                "observed": fit_climate(latent, cases, y[None], "observation"),
                "forecast": fit_climate(latent, cases, draws, "forecast"),
            }
            parameters = xr.Dataset()
        else:
            parameters = self._conversion(cases)
            normal, season = (
                self._given_climate(parameters, cases, only) for only in (False, True)
            )
            parts = {
                "unusual": fit_climate(latent, cases, y[None], "observation", normal),
                "forecast": fit_climate(latent, cases, draws, "forecast", season),
            }
        parameters = xr.merge(
            [parameters, *(nest(name, _unprinted(climate)) for name, climate in parts.items())]
        )
        (location, log_scale), forecast = self._climates(parameters, cases)
        anomaly, log_spread = _anomalies(mean, sd, forecast)
        spread = log_spread[sd > 0] if sd.any() else np.zeros(1)
        parameters["least_log_spread"] = parameter(spread.min(), "least log(sd of the anomalies)")
        parameters["usual_log_spread"] = parameter(spread.mean(), "what stands in without a spread")
        x, z = _predictors(parameters, anomaly, log_spread)
        scale = np.exp(log_scale)
        y, limit = (y - location) / scale, (latent.limit - location) / scale
        model = LogScale(
            x[None], z[None], y[None], np.ones((1, len(y))), family=latent.law, limit=limit[None]
        )
        error_size(model.size, y)
        shrunk = np.array([False, True])
        lines = model.fit(self.objective, shrunk, shrunk)
        values = [
            *lines.intercept,
            *lines.slopes[0],
            *lines.scale_intercept,
            *lines.scale_slopes[0],
        ]
        line = {n: parameter(v, m) for (n, m), v in zip(_MEANINGS.items(), values, strict=True)}
        line["converged"] = parameter(lines.converged[0], "whether the search converged")
        return xr.Dataset(line).merge(parameters)

    def distribution(self, parameters: xr.Dataset, cases: Cases) -> Distribution:
        """Forecast the anomalies, and transform them back."""
        (location, log_scale), forecast = self._climates(parameters, cases)
        mean, sd = self._ensemble(cases)
        x, z = _predictors(parameters, *_anomalies(mean, sd, forecast))
        line = np.array([float(parameters[name]) for name in _MEANINGS])
        return self._latent.distribution(
            location + np.exp(log_scale) * (line[0] + line[1:3] @ x),
            np.exp(log_scale + line[3] + line[4:] @ z),
        )

    def _ensemble(self, cases: Cases) -> np.ndarray:
        """Return the mean and the spread (2, case) of the transformed members."""
        if self._latent.censored:
            check_forecasts(cases, self.name)
        free = np.zeros(2), np.full(2, -np.inf)
        return Covariates(("mean", "sd"), *free, self._latent.power).of(cases).T

    def _climates(self, parameters: xr.Dataset, cases: Cases) -> tuple[np.ndarray, np.ndarray]:
        """Return the location and log scale (2, case) of the observations and of the forecasts."""
        of_forecasts = unnest("forecast", parameters)
        forecast = evaluate(of_forecasts, cases)
        if self.climatology is None:
            warn_of_other_seasons(of_forecasts, cases)
            return evaluate(unnest("observed", parameters), cases), forecast
        # The forecasts' window is short. So their climatology takes its seasons from the long
        # record, and is freed of what the observations show to have been unusual in the window.
        warn_of_other_seasons(self.climatology.parameters, cases)
        forecast += self._given_climate(parameters, cases, only_season=True)
        forecast -= evaluate(unnest("unusual", parameters), cases)
        return self._given_climate(parameters, cases, only_season=False), forecast

    def _given_climate(self, parameters: xr.Dataset, cases: Cases, only_season: bool) -> np.ndarray:
        """Evaluate the climatology that is an option, in the units of the forecasts."""
        given = cast(Fit, self.climatology).parameters
        climate = evaluate(given, cases, only_season=only_season)
        factor = float(parameters.climatology_factor) ** self._latent.power
        climate[0] *= factor
        if not only_season:
            climate += [[float(parameters.climatology_offset)], [math.log(factor)]]
        return climate

    def _conversion(self, cases: Cases) -> xr.Dataset:
        given, wanted = cast(Fit, self.climatology), layout.units_of(cases.data)
        line = units.conversion(given.units, wanted) if given.units and wanted else (1.0, 0.0)
        if line is None or (line[1] and self._latent.censored):
            raise DataError(
                f"The climatology is in {given.units}, but the training data are in {wanted}. "
                "Give a climatology of the same quantity."
            )
        meaning = "in the conversion of the climatology to the units of the forecasts"
        names = "climatology_factor", "climatology_offset"
        conversion = xr.Dataset(
            coords={n: parameter(v, meaning) for n, v in zip(names, line, strict=True)}
        )
        usual, seen = (
            self._given_climate(conversion, cases, False)[0].mean(),
            cases.observation.mean(),
        )
        if not self._latent.censored and units.only_one_is_kelvin(usual, seen, wanted):
            raise DataError(
                f"The climatology lies near {usual:.4g} and the observations near {seen:.4g}, so "
                "only one of them can be in kelvin. State the true units of both with units=."
            )
        return conversion


def _shown(option: object) -> str:
    return option.outline if isinstance(option, Fit) else repr(option)


def _unprinted(parameters: xr.Dataset) -> xr.Dataset:
    """Keep a climatology's coefficients out of the printed fit."""
    return parameters.set_coords(["location", "log_scale"])


def _ranks(members: np.ndarray) -> np.ndarray:
    """Stand for the ensemble (case, member) by a few of its sorted members (rank, case)."""
    count = min(members.shape[1], _MOST_RANKS)
    ranks = ((np.arange(count) + 0.5) / count * members.shape[1]).astype(int)
    return np.sort(members, axis=1).T[ranks]


def _anomalies(
    mean: np.ndarray, sd: np.ndarray, usual: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of the members' anomalies, and the logarithm of their spread."""
    with np.errstate(divide="ignore"):
        return (mean - usual[0]) * np.exp(-usual[1]), np.log(sd) - usual[1]


def _predictors(
    parameters: xr.Dataset, anomaly: np.ndarray, log_spread: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return those of the location and those of the log scale, each (predictor, case)."""
    least, usual = float(parameters.least_log_spread), float(parameters.usual_log_spread)
    no_spread = np.isneginf(log_spread)
    log_spread = np.where(no_spread, usual, np.maximum(log_spread, least))
    return np.array([anomaly, no_spread]), np.array([log_spread, no_spread])
