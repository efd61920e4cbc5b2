"""The autocorrelation of forecast errors in time, and a test for it."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from spatialpp.errors import DataError, OptionError, check_count, counted
from spatialpp.scores.labelled import Values, apply

_MOST_STEPS_PER_TIME = 1000


class LjungBox(NamedTuple):
    """The test statistic and its p-value, for each series."""

    statistic: Values
    p_value: Values


def autocorrelation(errors: Values, *, lags: int = 20) -> Values:
    """Return the sample autocorrelation at the lags 0 to `lags`, along `lag` or the last axis.

    A series runs along `time`, or along the last axis of a plain array. NaN and absent times are
    gaps, and a lag is the step between times. With m pairs at the lag k, the sum of their products
    is divided by m + k, as in R's `acf`. A constant series, or a lag with no pair, gives NaN.
    """
    errors = _regular(errors, lags)
    by_lag = apply(
        "autocorrelation",
        lambda x: _correlations(x, lags)[0],
        errors,
        core=[["time"]],
        result_dims=["lag"],
    )
    return by_lag.assign_coords(lag=np.arange(lags + 1)) if hasattr(by_lag, "dims") else by_lag


def ljung_box(errors: Values, *, lags: int = 1, fitted: int = 0) -> LjungBox:
    """Test each series against white noise. A small p-value speaks for autocorrelation.

    The statistic ``n (n + 2) sum(r_k^2 / (n - k))`` over the lags 1 to `lags` is referred to a
    chi-squared distribution. Across gaps, each lag's own number of pairs stands for n - k.

    Parameters
    ----------
    errors
        Series as for `autocorrelation`, such as observation minus ensemble mean.
    lags
        How many autocorrelations are tested together.
    fitted
        For the residuals of an AR(p) model, p. It is taken from the degrees of freedom.

    Returns
    -------
    tuple
        With the fields `statistic` and `p_value`, which have one value for each series.
    """
    errors = _regular(errors, lags)
    check_count("fitted", fitted, least=0)
    if fitted >= lags:
        raise OptionError(f"lags must be above the {fitted} fitted coefficients, not {lags}.")

    def formula(x: np.ndarray) -> np.ndarray:
        r, pairs = (values[..., 1:] for values in _correlations(x, lags))
        n = pairs + np.arange(1, lags + 1)
        return np.sum(n * (n + 2) * r**2 / np.maximum(pairs, 1), axis=-1)

    statistic = apply("ljung_box", formula, errors, core=[["time"]])
    p_value = apply("p_value", lambda q: special.chdtrc(lags - fitted, q), statistic)
    return LjungBox(statistic, p_value)


def _correlations(x: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the autocorrelations and the numbers of pairs, both (..., lag)."""
    size, known = x.shape[-1], ~np.isnan(x)
    if lags >= size:
        raise DataError(f"{counted(size, 'time')} are too few for {lags} lags. Ask for fewer.")
    if np.isinf(x).any():
        raise DataError("The errors hold an infinite value. Correct it, or mark it as missing.")
    mean = np.nansum(x, axis=-1, keepdims=True) / np.maximum(known.sum(-1, keepdims=True), 1)
    sums, pairs = (
        np.stack([np.vecdot(v[..., k:], v[..., : size - k]) for k in range(lags + 1)], axis=-1)
        for v in (np.where(known, x - mean, 0), known.astype(float))
    )
    varies = np.fmax.reduce(x, axis=-1, keepdims=True) > np.fmin.reduce(x, axis=-1, keepdims=True)
    covariance = sums / np.where(varies & (pairs > 0), pairs + np.arange(lags + 1), np.nan)
    return np.clip(covariance / covariance[..., :1], -1, 1), pairs


def _regular(errors: Values, lags: int) -> Values:
    """Sort labelled series by time, and put NaN at the times that they skip."""
    check_count("lags", lags)
    if not isinstance(errors, xr.DataArray):
        return errors
    if errors.ndim == 1 and "time" not in errors.coords:
        return errors.rename({errors.dims[0]: "time"})
    if "time" not in errors.indexes or errors.time.dtype.kind != "M" or errors.time.size < 2:
        return errors
    times = np.unique(errors.time.values)
    gaps = np.diff(times)
    step = np.gcd.reduce(gaps.astype(np.int64)).astype(gaps.dtype)
    if len(times) < errors.time.size or np.ptp(times) / step > _MOST_STEPS_PER_TIME * len(times):
        raise DataError("The times repeat or are uneven. Give one error for each regular time.")
    return errors.reindex(time=np.arange(times[0], times[-1] + step, step))
