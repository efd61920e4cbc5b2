"""The speed and the mixing of Bayesian quantile regression, plain and kriged, on simulated rain."""

import time

import xarray as xr
from timing import at_most, medians, shown

import spatialpp as spp
from spatialpp.margins.bayesian.kriged_quantile_regression import KrigedQuantileRegression
from spatialpp.margins.bayesian.quantile_regression import BayesianQuantileRegression

COVARIATES = ("mean", "sd", "probability(0)", "quantile(0.9)", "max")
STATIONS, LEFT_OUT, DAYS = 457, 622, 180


def mixing(fit: spp.Fit) -> str:
    """Describe the worst of all parameters."""
    r_hat, size = float(fit.parameters.r_hat.max()), float(fit.parameters.ess.min())
    return f"R-hat at most {r_hat:.3f}, effective size at least {size:,.0f}"


def plain(repeats: int) -> None:
    """Time whole default runs, warm-up included, which must give 400 effective draws."""
    data = spp.datasets.simulate_rain(50, days=100, seed=1, gaps=0)
    for levels in (0.9,), BayesianQuantileRegression().levels:
        method = BayesianQuantileRegression(levels=levels, covariates=COVARIATES)
        fit = method.fit(data)  # this also compiles
        (taken,) = medians([lambda method=method: method.fit(data)], repeats)
        enough = "met" if fit.parameters.ess.min() >= 400 else "MISSED"
        print(f"5,000 cases, 5 covariates, levels {levels}: {at_most(taken, 10, 's')}")
        print(f"  {mixing(fit)} (target 400, {enough})")


def score(fit: spp.Fit, data: xr.Dataset, level: float) -> float:
    """Return the mean quantile score."""
    error = data.observation - fit.predict(data).quantile(level)
    return float((error * (level - (error < 0))).mean())


def kriged(levels: tuple[float, ...]) -> None:
    """Fit at the dissertation's size, and score at as many other stations as it does."""
    data = spp.datasets.simulate_rain(STATIONS + LEFT_OUT, days=DAYS, seed=1, gaps=0)
    train, rest = data.isel(station=slice(STATIONS)), data.isel(station=slice(STATIONS, None))
    method = KrigedQuantileRegression(levels=levels)
    method.fit(train.isel(station=slice(10)))  # compiles
    start = time.perf_counter()
    fit = method.fit(train)
    taken = time.perf_counter() - start
    print(f"{STATIONS} stations, {DAYS} days, levels {levels}: {at_most(taken / 60, 5, 'min')}")
    start = time.perf_counter()
    ours = score(fit, rest, 0.9)
    print(f"  {mixing(fit)}; {LEFT_OUT} other stations in {shown(time.perf_counter() - start)}")
    pooled = score(BayesianQuantileRegression(levels=(0.9,)).fit(train), rest, 0.9)
    print(f"  quantile score there at 0.9: {ours:.4f} mm, and {pooled:.4f} mm with one line")


def run(repeats: int) -> None:
    """Print the timings. The kriged fits run once: at the dissertation's level, and at all five."""
    plain(repeats)
    kriged((0.9,))
    kriged(KrigedQuantileRegression().levels)
