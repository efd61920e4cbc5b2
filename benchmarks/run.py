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
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import races
import skill
import study
import threadpoolctl
import xarray as xr

import spatialpp as spp
from spatialpp.threads import thread_count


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
    times["variogram"] = seconds(lambda: empirical(errors))
    for score in (spp.scores.energy_score, spp.scores.variogram_score):
        times[score.__name__] = seconds(lambda score=score: score(errors[0], errors))
    return times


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
    parser.add_argument("--study", action="store_true", help="time a whole backtest instead")
    parser.add_argument("--skill", action="store_true", help="score the real archives instead")
    parser.add_argument("--ungrouped", action="store_true", help="with 20 distinct members")
    arguments = parser.parse_args()
    if arguments.first_calls:
        print(json.dumps(first_calls()))
        return
    if arguments.skill:
        skill.run()
        return
    if arguments.study:
        study.run(grouped=not arguments.ungrouped)
        return
    train, source = window()
    kernels = {pool.get("architecture") for pool in threadpoolctl.threadpool_info()} - {None}
    print(f"{platform.machine()}, {thread_count()} cores, BLAS kernels {', '.join(kernels)}")
    print(f"Fits on {source}. Medians of {arguments.repeats} calls.\n")
    for race in [races.sampling(), *races.fitting(train), races.pooling(train), *races.scoring()]:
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
