"""Find the stations and the observations that are probably wrong."""

import numpy as np
import pandas as pd
import xarray as xr

from spatialpp import distances
from spatialpp.data import layout
from spatialpp.data.cases import Cases

_GROSS_ERROR = 6  # robust standard deviations; a normal error exceeds it once in 500 million
_LEAST_CASES = 5
_STUCK_RUN = 7


def suspicious_observations(data: xr.Dataset) -> pd.DataFrame:
    """List the observations that lie far from their forecast, or else from the day's others.

    A station's own bias and the day's are allowed for. The worst come first.
    """
    columns = ["station", "time", "observation", "expected"]
    if "observation" not in data.variables or not len(cases := Cases.gather(data)):
        return pd.DataFrame(columns=columns)
    residuals = _errors(cases)
    for index in (cases.station_index, cases.time_index):
        groups = pd.Series(residuals).groupby(index)
        enough = groups.transform("size") >= _LEAST_CASES
        residuals = residuals - groups.transform("median").where(enough, 0).to_numpy()
    residuals -= np.median(residuals)
    size = np.abs(residuals)
    # Where many values sit on a bound, as dry days do, large errors are ordinary.
    bounded = np.mean(cases.observation == cases.observation.min()) > 0.05 and len(cases) > 20
    limit = _GROSS_ERROR * (np.quantile(size, 0.99) if bounded else np.quantile(size, 0.9) / 1.645)
    worst = np.flatnonzero(size > limit) if limit > 0 else np.arange(0)
    worst = worst[np.argsort(-size[worst])]
    values = [
        cases.station_labels[cases.station_index],
        cases.data.time.values[cases.time_index],
        cases.observation,
        cases.observation - residuals,
    ]
    return pd.DataFrame({name: v[worst] for name, v in zip(columns, values, strict=True)})


def suspicious_stations(data: xr.Dataset) -> pd.DataFrame:
    """List each station that has something odd about it, with the reason."""
    reasons = [*_unplaced(data), *_incomplete(data), *_stuck(data), *_biased(data)]
    labels = data.station.values
    return pd.DataFrame([(labels[k], why) for k, why in reasons], columns=["station", "reason"])


def _errors(cases: Cases) -> np.ndarray:
    return cases.observation - (cases.mean if layout.has_forecasts(cases.data) else 0)


def _unplaced(data: xr.Dataset) -> list[tuple[int, str]]:
    pair = next(
        (p for p in (distances.AXES[:2], distances.AXES[2:]) if set(p) <= set(data.coords)), ()
    )
    if not pair or data.sizes["station"] < 2:
        return []
    points = distances.positions(data, np.zeros(data.sizes["station"], bool)).points
    placed = np.isfinite(points).all(axis=1)
    reasons = [(int(k), "has no position") for k in np.flatnonzero(~placed)]
    if placed.sum() >= 10:
        distance = np.linalg.norm(points - np.median(points[placed], axis=0), axis=1)
        far = distance > max(5 * np.quantile(distance[placed], 0.8), 500)
        reasons += [
            (int(k), f"lies {distance[k]:,.0f} km from the middle of the others")
            for k in np.flatnonzero(far)
        ]
    return reasons


def _incomplete(data: xr.Dataset) -> list[tuple[int, str]]:
    nouns = {"forecast": "forecasts", "forecast_mean": "forecasts", "observation": "observations"}
    present = {n: layout.has_values(data[n], "station") for n in nouns if n in data.variables}
    return [
        (int(k), f"has no {nouns[name]}")
        for name, has_values in present.items()
        if has_values.any()
        for k in np.flatnonzero(~has_values)
    ]


def _stuck(data: xr.Dataset) -> list[tuple[int, str]]:
    if "observation" not in data.variables:
        return []
    values = layout.values_of(data.sortby("time"), "observation")
    lowest = np.min(values, initial=np.inf, where=~np.isnan(values))
    dry_days = lowest == 0
    run = longest = np.zeros(values.shape[1], int)
    last = stuck_at = np.full(values.shape[1], np.nan)
    for row in values:
        seen = ~np.isnan(row)
        run = np.where(seen, np.where(row == last, run + 1, 1), run)
        last = np.where(seen, row, last)
        longer = (run > longest) & ~(dry_days & (last == 0))
        longest, stuck_at = np.where(longer, run, longest), np.where(longer, last, stuck_at)
    # Coarsely rounded or hourly values repeat by chance, so a run must also be unusual here.
    limit = max(_STUCK_RUN, 3 * np.median(longest)) if len(longest) > 2 else 3 * _STUCK_RUN
    return [
        (int(k), f"reports {stuck_at[k]:g} on {longest[k]} times in a row")
        for k in np.flatnonzero(longest >= limit)
    ]


def _biased(data: xr.Dataset) -> list[tuple[int, str]]:
    if "observation" not in data.variables or not layout.has_forecasts(data):
        return []
    if not len(cases := Cases.gather(data)):
        return []
    errors = pd.Series(_errors(cases))
    stations = errors.groupby(cases.station_index).agg(["median", "size"])
    robust_sd = (errors - errors.median()).abs().median() / 0.6745
    bias = stations["median"][stations["size"] >= _LEAST_CASES]
    outlying = bias[((bias - bias.median()).abs() > 3 * robust_sd) & (robust_sd > 0)]
    return [
        (k, f"is observed {value:+.3g} from its forecasts, as a rule")
        for k, value in outlying.items()
    ]
