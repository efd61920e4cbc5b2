"""Autoregressive models of many short series, which lie on a regular clock with NaN in the gaps.

A model is ``x[t] - mean = sum(a[j] * (x[t - 1 - j] - mean)) + noise``.
"""

import math

import numpy as np

from spatialpp.kernels.jit import kernel, summing

_STRONGEST = 0.99  # the limit of the correlation that bridges a gap


@summing
def _dot(x: np.ndarray, y: np.ndarray) -> float:
    total = 0.0
    for t in range(len(x)):
        total += x[t] * y[t]
    return total


@summing
def _count_and_sum(x: np.ndarray) -> tuple[int, float]:
    count, total = 0, 0.0
    for t in range(len(x)):
        known = not math.isnan(x[t])
        count += known
        total += x[t] if known else 0.0
    return count, total


@kernel
def _bridge(x: np.ndarray, products: np.ndarray) -> float:
    # Fill the gaps of a centred series with their means under an AR(1), and add their covariances
    # to the sums of lagged `products`. The sums then are what the complete series would be expected
    # to give. Unlike sums over the pairs present, they are always positive definite.
    # Returns the sum of the known squares.
    count, squares, together, apart = 0, 0.0, 0.0, 0.0
    for t in range(len(x)):
        if not math.isnan(x[t]):
            count, squares = count + 1, squares + x[t] ** 2
            if t and not math.isnan(x[t - 1]):
                together += 2 * x[t] * x[t - 1]
                apart += x[t] ** 2 + x[t - 1] ** 2
    r = min(max(together / apart, -_STRONGEST), _STRONGEST) if apart > 0 else 0.0
    start = 0
    for end in range(1, len(x)):
        if math.isnan(x[end]):
            continue
        span = end - start
        for i in range(1, span):
            left, right, whole = 1 - r ** (2 * i), 1 - r ** (2 * (span - i)), 1 - r ** (2 * span)
            x[start + i] = (r**i * right * x[start] + r ** (span - i) * left * x[end]) / whole
            for lag in range(min(len(products), span - i)):
                shared = r**lag * left * (1 - r ** (2 * (span - i - lag))) / whole
                products[lag] += squares / count * shared
        start = end
    return squares


@kernel
def _levinson(products: np.ndarray, count: int, a: np.ndarray, trial: np.ndarray) -> tuple:
    # Solve the Yule-Walker equations of each order, and leave those of least AIC in `a`.
    # Returns the order, and the share of the variance that it leaves unexplained.
    # AIC is count * log(share) + 2 * order, and its exponential is compared to save the logarithm.
    penalty_per_order, penalty = math.exp(2 / count), 1.0
    share, order, best_share, best = 1.0, 0, 1.0, 1.0
    for k in range(1, len(products)):
        rest = products[k]
        for j in range(k - 1):
            rest -= trial[j] * products[k - 1 - j]
        partial = rest / (share * products[0])
        if not abs(partial) < 1:
            break
        for j in range(k // 2):
            near, far = trial[j], trial[k - 2 - j]
            trial[j], trial[k - 2 - j] = near - partial * far, far - partial * near
        trial[k - 1] = partial
        share, penalty = share * (1 - partial * partial), penalty * penalty_per_order
        if share * penalty < best:
            order, best_share, best = k, share, share * penalty
            for j in range(k):
                a[j] = trial[j]
    return order, best_share


@kernel
def _fit(x: np.ndarray, least: int, a: np.ndarray, work: np.ndarray) -> tuple:
    # Returns the order, the mean, the stationary variance and that of the noise. The order is -1
    # for fewer than `least` values, and is at most len(a). `work` has 3 rows as long as `x`.
    count, total = _count_and_sum(x)
    if count < least:
        return -1, math.nan, math.nan, math.nan
    first, end, mean = 0, len(x), total / count
    while math.isnan(x[first]):
        first += 1
    while math.isnan(x[end - 1]):
        end -= 1
    n, highest = end - first, min(len(a), int(10 * math.log10(count)), count - 2)
    x, centred, products = x[first:end], work[0, :n], work[1, : highest + 1]
    for t in range(n):
        centred[t] = x[t] - mean
    products[:] = 0.0
    squares = _bridge(centred, products) if count < n else _dot(centred, centred)
    for lag in range(highest + 1):
        products[lag] += _dot(centred[lag:], centred[: n - lag])
    order, share = _levinson(products, count, a, work[2])
    # A Yule-Walker model has the sample's variance. R's `ar` then allows for its parameters.
    variance = squares / (count - order - 1)
    return order, mean, variance, variance * share


@kernel
def _forecast(x: np.ndarray, target: int, mean: float, a: np.ndarray, state: np.ndarray) -> float:
    # The value at `target`, from the start of `x`. Each unknown one is forecast in its turn.
    order = len(a)
    if order == 0 or len(x) == 0:
        return mean
    start, run = len(x), 0
    while start > 0 and run < order:  # nothing matters before `order` known values in a row
        start -= 1
        run = 0 if math.isnan(x[start]) else run + 1
    state[:order] = 0.0
    for t in range(start, target + 1):
        if t < len(x) and not math.isnan(x[t]):
            value = x[t] - mean
        else:
            value = 0.0
            for j in range(order):
                value += a[j] * state[j]
        for j in range(order - 1, 0, -1):
            state[j] = state[j - 1]
        state[0] = value
    return mean + state[0]


@kernel
def fit_series(
    series: np.ndarray, least: int, order: np.ndarray, moments: np.ndarray, a: np.ndarray
) -> None:
    """Fit each row of `series`, and write its `order` and its coefficients `a` (row, lag).

    `moments` (3, row) gets the mean, the stationary variance and the variance of the noise.
    """
    work = np.empty((3, series.shape[1]))
    for row in range(len(series)):
        model = _fit(series[row], least, a[row], work)
        order[row], moments[0, row], moments[1, row], moments[2, row] = model


@kernel
def forecast_series(
    series: np.ndarray,
    order: np.ndarray,
    mean: np.ndarray,
    a: np.ndarray,
    wanted: np.ndarray,
    out: np.ndarray,
) -> None:
    """Forecast `series` (station, member, time) into `out` (case, member).

    Each row of `wanted` holds a station, the number of its values that are known, and the target.
    """
    state = np.empty(a.shape[2])
    for case in range(len(wanted)):
        s, known, target = wanted[case]
        for m in range(series.shape[1]):
            coefficients = a[s, m, : max(order[s, m], 0)]
            out[case, m] = _forecast(series[s, m, :known], target, mean[s, m], coefficients, state)


@kernel
def refit_series(
    series: np.ndarray,
    least: int,
    highest: int,
    wanted: np.ndarray,
    out: np.ndarray,
    variance: np.ndarray,
) -> None:
    """Fit and forecast `series` (station, member, time) anew for each case of `out` (case, member).

    Each row of `wanted` holds a station, the start and the end of a window, and the target.
    """
    work, a, state = np.empty((3, series.shape[2])), np.empty(highest), np.empty(highest)
    for case in range(len(wanted)):
        s, start, end, target = wanted[case]
        for m in range(series.shape[1]):
            x = series[s, m, start:end]
            order, mean, variance[case, m], _ = _fit(x, least, a, work)
            out[case, m] = _forecast(x, target - start, mean, a[: max(order, 0)], state)
