"""EMOS that learns each station's bias and error variance, and borrows the rest from the region."""

import warnings
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import xarray as xr
from scipy import special

from spatialpp import distances
from spatialpp.contract import Method, parameter
from spatialpp.data.cases import Cases
from spatialpp.distributions import Distribution
from spatialpp.errors import check_choice
from spatialpp.fields import kriging
from spatialpp.margins.checks import check_enough, error_size
from spatialpp.margins.emos import FAMILIES, MeanVariance
from spatialpp.margins.regression.losses import Objective

_FARTHEST = 4.0  # robust standard deviations from the station's median
_VARIANCE_PRIOR_DAYS = 8.0
_PERSISTENCE = 2.0  # days of errors that are worth one independent day

_SLOPE_PRIOR_SD = 0.03  # around 1
_CLEAR_STANDARD_ERRORS = 4.0  # a slope that lies farther from 1 widens that prior


@dataclass(frozen=True)
class StationTerms:
    """Shrunk estimates: the bias, the error variance, and the variance of the bias's own error."""

    bias: np.ndarray
    variance: np.ndarray
    bias_variance: np.ndarray


@dataclass(frozen=True, kw_only=True)
class AdaptiveEMOS(Method):
    """EMOS with the mean ``a + b F + g B`` and the variance ``c + d S^2 + h V``.

    F and S^2 are the ensemble's mean and variance. B and V are the station's own mean error and
    error variance, shrunk towards the region's, with gross errors capped. The other coefficients
    are regional, and are fitted on values of B and V that did not see the day they predict.

    A new station gets B and V by kriging, with altitude where there is one, and the kriging
    variance widens its forecast. Without positions it gets the region's, widened likewise.

    Parameters
    ----------
    family
        "t" for Student's t with fitted degrees of freedom, or "normal".
    objective
        "crps" minimises the CRPS, and "likelihood" maximises the likelihood.
    """

    default_blend = "auto"

    family: Literal["normal", "t"] = "t"
    objective: Objective = "likelihood"

    def __post_init__(self) -> None:
        check_choice("family", self.family, ("normal", "t"))
        check_choice("objective", self.objective, get_args(Objective))

    @property
    def name(self) -> str:
        """The name in the table of methods."""
        return "adaptive-emos"

    def estimate(self, cases: Cases) -> xr.Dataset:
        """Fit the slope, then the stations' terms, and then the coefficients of those."""
        check_enough(len(cases), 6)
        slope = _slope(cases)
        history, held_out = _history(cases, slope)
        model = MeanVariance(
            held_out.bias[None, None],
            np.stack([cases.variance, held_out.variance])[None],
            (cases.observation - slope * cases.mean)[None],
            np.ones((1, len(cases)), dtype=bool),
            law=FAMILIES[self.family].law(),
            non_negative=True,
        )
        error_size(model.size, cases.observation)
        fitted, law = model.fit(self.objective)
        whole, stations = history.whole(), np.unique(cases.station_index)
        variables = {
            "converged": parameter(fitted.converged[0], "whether the search converged"),
            **law.parameters(),
            "intercept": parameter(fitted.intercept[0], "a in the mean a + b F + g B"),
            "slope": parameter(slope, "b, of the ensemble mean F"),
            "bias_slope": parameter(fitted.slopes[0, 0], "g, of the station's bias B"),
            "variance_intercept": parameter(fitted.c[0], "c in the variance c + d S^2 + h V"),
            "variance_slope": parameter(fitted.d[0, 0], "d, of the ensemble variance S^2"),
            "local_variance_slope": parameter(fitted.d[0, 1], "h, of the station's variance V"),
            "usual_doubt": parameter(
                held_out.bias_variance.mean(), "error variance of B that c covers"
            ),
            "bias": parameter(0.0, "B of a station about which nothing is known"),
            "variance": parameter(history.within, "V of such a station"),
            "doubt": parameter(history.between, "error variance of its B"),
            "local_bias": parameter(whole.bias[stations], "B", "station"),
            "local_variance": parameter(whole.variance[stations], "V", "station"),
            "local_doubt": parameter(
                whole.bias_variance[stations], "error variance of B", "station"
            ),
        }
        return xr.Dataset(
            variables, {"station": cases.station_labels[stations], **_places(cases, stations)}
        )

    def distribution(self, parameters: xr.Dataset, cases: Cases) -> Distribution:
        """Look each station's terms up, or krige them."""
        # The variance of the bias is saved under the name "doubt".
        terms = StationTerms(
            *(cases.local(parameters, name) for name in ("bias", "variance", "doubt"))
        )
        _krige_new_stations(terms, parameters, cases)
        return self._with_terms(parameters, cases, terms)

    def training_distribution(self, parameters: xr.Dataset, cases: Cases) -> Distribution:
        """Use the terms that did not see the day, so that the errors are as in real forecasts."""
        return self._with_terms(parameters, cases, _history(cases, float(parameters.slope))[1])

    def _with_terms(
        self, parameters: xr.Dataset, cases: Cases, terms: StationTerms
    ) -> Distribution:
        coefficients = {
            name: float(value) for name, value in parameters.variables.items() if _is_number(value)
        }
        mean = (
            coefficients["intercept"]
            + coefficients["slope"] * cases.mean
            + coefficients["bias_slope"] * terms.bias
        )
        variance = (
            coefficients["variance_intercept"] + coefficients["variance_slope"] * cases.variance
        )
        variance += coefficients["local_variance_slope"] * terms.variance
        variance += np.maximum(terms.bias_variance - coefficients["usual_doubt"], 0)
        return (
            FAMILIES[self.family]
            .law.from_parameters(parameters)
            .distribution(mean, np.sqrt(variance))
        )


class History:
    """The errors (time, station) of a training window, in the order of time."""

    def __init__(self, errors: np.ndarray) -> None:
        station_errors = _winsorised(errors)[1]
        present = ~np.isnan(station_errors)
        station_errors = np.where(present, station_errors - np.nanmean(station_errors), 0.0)
        parts = np.stack([present, station_errors, station_errors**2])
        self._running = np.cumsum(np.pad(parts, ((0, 0), (1, 0), (0, 0))), axis=1)

        days, sums, squares = self._running[:, -1, present.any(axis=0)]
        self.within = float(np.sum(squares - sums**2 / days) / max(np.sum(days - 1), 1))
        # The spread of the stations' means, less what chance alone would give them.
        between = (np.sum(sums**2 / days) - _PERSISTENCE * self.within * len(days)) / days.sum()
        self.between = max(float(between), self.within / 50)

    def whole(self) -> StationTerms:
        """Return the terms (station,) for a forecast after the window."""
        return self._terms(*self._running[:, -1])

    def held_out(self, times: np.ndarray, lead_time: np.timedelta64) -> StationTerms:
        """Return terms (time, station) that know as little of each day as a forecast would.

        They use the days that lie a lead time or more to one side of it. Error statistics look
        the same in both directions of time, so it is the side that has more days. Leaving out
        the day alone would make forecasts too narrow, since the days next to it have like errors.
        """
        day = np.arange(len(times))
        before = np.minimum(np.searchsorted(times, times - lead_time, side="right"), day)
        after = np.maximum(np.searchsorted(times, times + lead_time), day + 1)
        earlier, later = self._running[:, before], self._running[:, -1:] - self._running[:, after]
        return self._terms(*np.where((before >= len(times) - after)[:, None], earlier, later))

    def _terms(self, days: np.ndarray, sums: np.ndarray, squares: np.ndarray) -> StationTerms:
        prior_days = _PERSISTENCE * self.within / self.between if self.within > 0 else 1.0
        scatter = np.maximum(squares - sums**2 / np.maximum(days, 1), 0)
        freedom = np.maximum(days - 1, 0)
        return StationTerms(
            bias=sums / (days + prior_days),
            variance=(scatter + _VARIANCE_PRIOR_DAYS * self.within)
            / (freedom + _VARIANCE_PRIOR_DAYS),
            bias_variance=self.between * prior_days / (days + prior_days),
        )


def _slope(cases: Cases) -> float:
    """Estimate how far the observation follows the forecast from day to day at one station.

    A window holds only a few weather regimes, and all stations share each day's error. So the
    estimate is far less certain than the number of cases suggests, and it is pulled towards 1
    unless it differs from 1 by clearly more than its standard error between days.
    """
    common, station_errors = _winsorised(cases.table(cases.observation - cases.mean))
    tables = (cases.table(cases.mean), common + station_errors)
    days = np.maximum(np.sum(~np.isnan(tables[0]), axis=0), 1)
    x, errors = (np.nan_to_num(table - np.nansum(table, axis=0) / days) for table in tables)
    squares = np.sum(x * x)
    if squares <= 1e-20 * np.sum(cases.mean**2):
        return 1.0
    excess = np.sum(x * errors) / squares
    by_day = np.sum(x * (errors - excess * x), axis=1)[np.argsort(cases.data.time.values)]
    persistence = np.clip(by_day[1:] @ by_day[:-1] / (by_day @ by_day or 1), 0, 0.8)
    slope_variance = by_day @ by_day / squares**2 * (1 + persistence) / (1 - persistence)
    prior = max(_SLOPE_PRIOR_SD**2, excess**2 - _CLEAR_STANDARD_ERRORS**2 * slope_variance)
    return float(1 + excess * prior / (prior + slope_variance))


def _history(cases: Cases, slope: float) -> tuple[History, StationTerms]:
    """Return the stations' history of errors, and each case's terms without its own day."""
    times = cases.data.time.values
    order = np.argsort(times)
    history = History(cases.table(cases.observation - slope * cases.mean)[order])
    terms = history.held_out(times[order], cases.lead_time)
    where = (np.argsort(order)[cases.time_index], cases.station_index)
    return history, StationTerms(
        terms.bias[where], terms.variance[where], terms.bias_variance[where]
    )


def _winsorised(errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split errors (time, station) into each day's common error and the rest, winsorised.

    The limits are measured from the station's median, so a large but steady bias passes whole.
    """
    common = _median(errors - _median(errors, axis=0), axis=1)
    centre = _median(errors - common, axis=0)
    deviations = errors - common - centre
    # The medians themselves leave entries that are 0 but for rounding. They say nothing of size.
    informative = np.abs(deviations) > 1e-9 * np.nanmax(np.abs(errors))
    robust_sd = _median(np.abs(deviations[informative])).item() / special.ndtri(0.75)
    return common, centre + np.clip(deviations, -_FARTHEST * robust_sd, _FARTHEST * robust_sd)


def _median(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """Return the median of what is not NaN, or 0 if that is nothing."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nan_to_num(np.nanmedian(values, axis=axis, keepdims=True))


def _krige_new_stations(terms: StationTerms, parameters: xr.Dataset, cases: Cases) -> None:
    """Overwrite the regional terms of the new stations that can be placed among the known ones."""
    new = np.unique(cases.station_index[cases.rows_in(parameters.station) < 0])
    places = xr.Dataset(_places(cases, new))
    axes = next(
        (
            a
            for a in (distances.AXES[:2], distances.AXES[2:])
            if {*a} <= {*places} & {*parameters.variables}
        ),
        None,
    )
    if axes is None or not len(new):
        return
    # A station with few days has been shrunk towards 0, and would pull its neighbours along.
    well_known = parameters.local_doubt <= 2 * parameters.local_doubt.median()
    known = (
        parameters[["local_bias", "local_variance"]]
        .isel(station=well_known.values)
        .dropna("station")
    )
    known = known.isel(station=known[axes[0]].notnull() & known[axes[1]].notnull())
    placed = (places[axes[0]].notnull() & places[axes[1]].notnull()).values
    if known.sizes["station"] < kriging.FEWEST_STATIONS or not placed.any():
        return
    new, places = new[placed], places.isel(station=placed)
    known_positions, new_positions = (
        distances.positions({a: end[a] for a in axes}) for end in (known, places)
    )
    known_altitudes, new_altitudes = _altitudes(known), _altitudes(places)
    biases, bias_variances = kriging.krige(
        known.local_bias.values, known_positions, new_positions, known_altitudes, new_altitudes
    )
    variances, _ = kriging.krige(
        known.local_variance.values, known_positions, new_positions, known_altitudes, new_altitudes
    )
    chosen = np.isin(cases.station_index, new)
    rows = np.searchsorted(new, cases.station_index[chosen])
    terms.bias[chosen] = biases[rows]
    terms.bias_variance[chosen] = bias_variances[rows] + float(parameters.usual_doubt)
    terms.variance[chosen] = np.maximum(variances[rows], float(known.local_variance.min()))


def _places(cases: Cases, stations: np.ndarray) -> dict[str, xr.Variable]:
    """Return what is known of where these stations are."""
    return {
        name: xr.Variable(
            "station", np.ravel(variable.values)[stations].astype(float), variable.attrs
        )
        for name, variable in cases.data.variables.items()
        if name in (*distances.AXES, "altitude") and variable.size == cases.data.sizes["station"]
    }


def _altitudes(places: xr.Dataset) -> np.ndarray:
    known = "altitude" in places.variables
    return places.altitude.values if known else np.full(places.sizes["station"], np.nan)


def _is_number(variable: xr.Variable) -> bool:
    return variable.ndim == 0 and variable.dtype.kind == "f"
