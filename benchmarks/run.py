"""Time spatialpp and its peers alternately, check that they agree, and print the ratios.

The fits run on the 25 days before 31 January 2004 of `srft.csv`, in the folder that
SPATIALPP_DATA names. Without that file they run on a simulated archive of the same size.
"""

import argparse
import json
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gstools
import numpy as np
import peers
import threadpoolctl
import xarray as xr

import spatialpp as spp
from spatialpp.distances import positions
from spatialpp.threads import thread_count


@dataclass(frozen=True)
class Race:
    """One piece of work, done both ways. `compare` raises unless the two results agree."""

    work: str
    peer_name: str
    target: float
    ours: Callable[[], Any]
    peer: Callable[[], Any]
    compare: Callable[[Any, Any], str]


def require(condition: Any, finding: str) -> str:
    """Return the finding, or stop the benchmark if it shows a disagreement."""
    if not condition:
        raise SystemExit(f"The results disagree: {finding}")
    return finding


def sampling() -> Race:
    """Draw 10,000 fields. Ours builds its matrix in the timed call; the peer is given it."""
    data = spp.datasets.simulate(days=26, seed=1, gaps=0)
    fit = spp.SpatialEMOS().fit(data.isel(time=slice(25)))
    forecast, model = fit.predict(data.isel(time=25)), fit.method.covariance(fit.parameters)
    mean, sd = forecast.mean().values, forecast.std().values
    covariance = model.covariance(data) / model.sill * np.outer(sd, sd)

    def ours() -> xr.DataArray:
        return forecast.sample(10_000, seed=1)

    def compare(fields: xr.DataArray, theirs: np.ndarray) -> str:
        first, second = ((values - mean) / sd for values in (fields.values, theirs))
        gap = np.abs(first.T @ first - second.T @ second).max() / 10_000
        tracemalloc.start()
        ours()
        memory = tracemalloc.get_traced_memory()[1] / fields.nbytes
        tracemalloc.stop()
        finding = f"correlations within {gap:.3f}; peak memory {memory:.2f} x output (target 1.2)"
        return require(gap < 5 * 0.02, finding)  # five standard errors of a difference

    def peer() -> np.ndarray:
        return peers.fields(mean, covariance, 10_000)

    return Race("10,000 fields at 514 stations", "NumPy", 2.5, ours, peer, compare)


def fitting(train: xr.Dataset) -> list[Race]:
    """Fit the margins. Ours starts from the Dataset, and the peers from clean arrays."""
    observed = train.observation.notnull().values
    members, y = train.forecast.values[observed], train.observation.values[observed]

    def compare_emos(fit: spp.Fit, theirs: float) -> str:
        forecast = fit.predict(train)
        crps = peers.normal_crps(
            forecast.mean().values[observed], forecast.std().values[observed], y
        )
        return require(
            theirs - 1e-2 < crps <= theirs + 1e-12, f"CRPS {crps:.8f} against {theirs:.8f}"
        )

    def compare_bma(fit: spp.Fit, theirs: float) -> str:
        p = fit.parameters
        errors = y - (p.intercept.values + p.slope.values * members).T
        ours = peers.mixture_log_likelihood(errors, p.weight.values, float(p.sd))
        return require(
            theirs <= ours < theirs + 5, f"log-likelihood {ours:.3f} against {theirs:.3f}"
        )

    def emos(name: str, target: float, centred: bool) -> Race:
        def peer() -> float:
            return peers.emos_plus(members, y, centred=centred)

        return Race("EMOS+", name, target, lambda: spp.EMOS().fit(train), peer, compare_emos)

    def bma() -> float:
        return peers.bma(members, y)

    return [
        emos("SciPy BFGS", 100, centred=False),
        emos("SciPy BFGS, centred data", 100, centred=True),
        Race("BMA", "NumPy EM", 10, lambda: spp.BMA().fit(train), bma, compare_bma),
    ]


def pooling(train: xr.Dataset) -> Race:
    """Pool the empirical variogram over the window, in bins of 10 km up to 600 km."""
    errors = train.observation - spp.method("lmf").fit(train).predict(train).mean()
    errors, edges = errors.dropna("station", how="all"), np.arange(0.0, 601, 10)
    points = np.ascontiguousarray(positions(errors).points.T)
    gstools.config.NUM_THREADS = thread_count()

    def compare(ours: xr.Dataset, theirs: np.ndarray) -> str:
        gap = np.abs(ours.semivariance.values / theirs - 1).max()
        return require(gap < 1e-9, f"semivariances within {gap:.0e}")

    return Race(
        "Empirical variogram",
        "gstools",
        30,
        lambda: spp.variogram.empirical(errors, edges),
        lambda: peers.variogram(points, errors.values, edges),
        compare,
    )


def window() -> tuple[xr.Dataset, str]:
    """Return the training window, and what it is."""
    path = Path(os.environ.get("SPATIALPP_DATA", "")) / "srft.csv"
    if not path.is_file():
        data = spp.datasets.simulate(stations=715, members=8, days=25, seed=1, gaps=0)
        return data.drop_vars("member_group"), "SIMULATED data, since srft.csv was not found"
    with warnings.catch_warnings(action="ignore", category=spp.SpatialppWarning):
        data = spp.read(path, lead_time="48h")
    return spp.training_window(data, "2004-01-31"), "srft.csv, 25 days before 2004-01-31"


def seconds(call: Callable[[], Any]) -> float:
    """Time one call."""
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def first_calls() -> dict[str, float]:
    """Time the first calls in a process. They compile, unless numba finds its cache."""
    points = np.random.default_rng(0).uniform(0, 600, (514, 2))
    model, sample, empirical = (
        spp.variogram.Exponential(range=100),
        spp.fields.sample,
        spp.variogram.empirical,
    )
    times = {"fields": seconds(lambda: sample(model, points, 10_000, seed=1))}
    errors = sample(model, points, 25, seed=1)
    return times | {"variogram": seconds(lambda: empirical(errors))}


def report_compilation() -> None:
    """Run `first_calls` in two new processes that share a cache, which starts empty."""
    with tempfile.TemporaryDirectory() as cache:
        for state in ("empty", "filled"):
            command, environment = (
                [sys.executable, __file__, "--first-calls"],
                os.environ | {"NUMBA_CACHE_DIR": cache},
            )
            times = json.loads(subprocess.check_output(command, env=environment))
            listed = ", ".join(f"{name} {value:.2f} s" for name, value in times.items())
            print(f"First calls in a process, compiler cache {state}: {listed}")
    print("EMOS and BMA compile nothing to fit.")


def main() -> None:
    """Run every race."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=9, help="timed calls of each side")
    parser.add_argument("--first-calls", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.first_calls:
        print(json.dumps(first_calls()))
        return
    train, source = window()
    kernels = {pool.get("architecture") for pool in threadpoolctl.threadpool_info()} - {None}
    print(f"{platform.machine()}, {thread_count()} cores, BLAS kernels {', '.join(kernels)}")
    print(f"Fits on {source}. Medians of {arguments.repeats} calls.\n")
    for race in [sampling(), *fitting(train), pooling(train)]:
        finding = race.compare(race.ours(), race.peer())  # this is also the warm-up
        times: dict[str, list[float]] = {"ours": [], "peer": []}
        for _ in range(arguments.repeats):
            for side, timings in times.items():
                time.sleep(0.2)  # BLAS threads spin after a call, and would slow the other side
                timings.append(seconds(getattr(race, side)))
        ours, peer = (1000 * statistics.median(timings) for timings in times.values())
        verdict = "met" if peer / ours >= race.target else "MISSED"
        print(f"{race.work}: {ours:.1f} ms; {race.peer_name}: {peer:.0f} ms")
        print(f"  {peer / ours:.1f} times as fast (target {race.target:g}, {verdict}); {finding}")
    print()
    report_compilation()


if __name__ == "__main__":
    main()
