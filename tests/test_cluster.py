import os
import signal
import socket
import subprocess
import sys
import threading
import time
from types import SimpleNamespace

import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from typer.testing import CliRunner

import spatialpp as spp
from spatialpp import cluster
from spatialpp.backtesting.tables import Tables
from spatialpp.cli import app
from spatialpp.cluster import Cluster, ClusterError
from spatialpp.contract import stream

STUDY = {"methods": ["raw", "spatial-emos+"], "groups": "region", "days": 22, "fields": 200}


@pytest.fixture(scope="module")
def _client():
    with Cluster(workers=2).connected() as client:
        yield client


@pytest.fixture
def client(_client):
    _client.wait_for_workers(2, timeout=60)
    return _client


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(stream, "_VALUES_AT_ONCE", 1)


@pytest.fixture
def forecast(train, today):
    return spp.SpatialEMOS().fit(train).predict(today)


@pytest.fixture
def empty_cluster():
    options = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=0, dashboard_address=None, **options) as empty:
        yield empty


def kill_a_worker(client):
    pid = min(client.run(os.getpid).values())
    os.kill(pid, signal.SIGKILL)


def assert_same(first, second):
    for name in ("scores", "daily", "ranks", "parameters", "failures", "warnings"):
        pd.testing.assert_frame_equal(getattr(first, name), getattr(second, name), check_exact=True)


def test_a_local_cluster_has_processes_that_listen_only_on_loopback(client):
    pids = set(client.run(os.getpid).values())
    assert len(pids - {os.getpid()}) == 2
    sockets = [c for pid in (os.getpid(), *pids) for c in psutil.Process(pid).net_connections()]
    assert {c.laddr.ip for c in sockets if c.status == "LISTEN"} == {"127.0.0.1"}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("spatial-emos+", {}),
        ("spatial-emos+", {"sampler": "vecchia", "dtype": "float32"}),
        ("spatial-bma", {}),
        ("ecc-emos+", {}),
    ],
)
def test_fields_and_summaries_equal_the_serial_ones(client, train, archive, name, options):
    forecast = spp.method(name).fit(train).predict(archive.isel(time=[30, 31]))
    for answer in (
        lambda **more: forecast.sample(9001, seed=3, **options, **more),
        lambda **more: spp.summarise(forecast, groups="region", seed=3, **options, **more),
    ):
        xr.testing.assert_identical(answer(scheduler=client), answer())


def test_lazy_runs_of_several_lead_times_equal_the_serial_ones_in_memory(client, archive):
    def minima(data, **where):
        run = data.issue_time.values[-1]
        fit = spp.SpatialEMOS().fit(spp.training_window(data, run))
        forecast = fit.predict(data.sel(issue_time=run))
        return forecast.stream(5000, seed=1, **where).statistics("region", "min")

    later = np.timedelta64(6, "h")
    night = archive.assign_coords(time=archive.time + later, lead_time=archive.lead_time + later)
    data = spp.read([archive, night])
    xr.testing.assert_identical(minima(data.chunk(issue_time=4), scheduler=client), minima(data))


def test_conditional_fields_equal_the_serial_ones(client, forecast, today):
    given = forecast.given(today.observation.where(today.station < "00020"))
    xr.testing.assert_identical(
        given.sample(9000, seed=1, scheduler=client.scheduler.address), given.sample(9000, seed=1)
    )


def test_each_worker_sets_up_once_and_keeps_nothing_afterwards(client, forecast):
    def count_set_ups(dask_worker):
        from spatialpp.contract.joint import Selection

        dask_worker.set_ups, drawing = [], Selection.drawing
        Selection.drawing = lambda *given: dask_worker.set_ups.append(1) or drawing(*given)

    client.run(count_set_ups)
    assert len(list(forecast.stream(20 * 4096, seed=1, scheduler=client))) == 20
    assert list(client.run(lambda dask_worker: len(dask_worker.set_ups)).values()) == [1, 1]
    assert not any(client.run(lambda: len(sys.modules["spatialpp.cluster"]._cached_works)).values())


def test_only_two_items_for_each_thread_are_under_way(client):
    taken = []
    results = Cluster(client).map(abs, (taken.append(k) or -k for k in range(30)))
    for done, result in enumerate(results):
        assert result == done
        assert len(taken) == min(done + 4, 30)


def test_a_backtest_takes_lambdas_to_a_cluster_and_brings_their_errors_back(client, archive):
    def run(function, **where):
        score = spp.Score("mine", function)
        return spp.backtest(archive, "lmf", days=30, scores=score, fields=20, seed=1, **where)

    assert_same(*(run(lambda y, x: x.max(axis=1) - y, scheduler=s) for s in (client, None)))
    with pytest.raises(spp.OptionError, match="The score 'mine' raised ZeroDivisionError"):
        run(lambda y, x: 1 / 0, scheduler=client)
    lock = threading.Lock()
    with pytest.raises(ClusterError, match="cannot be pickled.*workers=1"):
        run(lambda y, x: lock and y, scheduler=client)
    assert len(run(lambda y, x: lock and y, workers=1).times) == 2


@pytest.mark.parametrize("kind", [ImportError, RuntimeError, KeyError])
def test_an_error_of_the_work_is_not_taken_for_the_clusters(client, kind):
    def work(item):
        raise kind("cannot deserialize my own file")

    with pytest.raises(kind, match="my own file"):
        list(Cluster(client).map(work, [1]))


@pytest.mark.parametrize("part", ["work", "item", "task"])
def test_what_the_cluster_cannot_load_is_blamed_on_its_software(client, monkeypatch, part):
    class FromAnotherVersion:
        def __call__(self, *_):
            return 0

        def __reduce__(self):
            return int, ("an unknown attribute",)

    if part == "task":
        monkeypatch.setattr(cluster, "_call", FromAnotherVersion())
    work, item = (FromAnotherVersion() if part == name else abs for name in ("work", "item"))
    with pytest.raises(ClusterError, match="cannot load the work. Install the same"):
        list(Cluster(client).map(work, [item]))


@pytest.mark.parametrize(
    ("workers", "seconds", "has_dask", "done_here", "then"),
    [
        (None, [60] + [0.01] * 9, True, 10, None),  # only compiling was slow
        (None, [2] * 10, True, 2, "3 plain"),
        (None, [60] * 3, True, 3, None),
        (1, [60] * 10, True, 10, None),
        (4, [0] * 10, False, 1, "4 plain"),
        (4, [0] * 3, True, 1, "2 of Dask"),
        (4, [0] * 2, True, 2, None),
        (4, [], True, 0, None),
    ],
)
def test_processes_start_only_if_they_are_worth_it_or_wanted(
    monkeypatch, workers, seconds, has_dask, done_here, then
):
    clock = [0.0]
    monkeypatch.setenv("SPATIALPP_THREADS", "3")
    monkeypatch.setattr(cluster, "time", SimpleNamespace(perf_counter=lambda: sum(clock)))
    monkeypatch.setattr(cluster, "find_spec", lambda name: has_dask)
    monkeypatch.setattr(cluster, "_map_without_dask", lambda _, i, n: (f"{n} plain" for _ in i))
    monkeypatch.setattr(Cluster, "map", lambda c, _, i: (f"{c.workers} of Dask" for _ in i))
    places = Cluster(workers=workers).map_long_tasks(
        lambda s: clock.append(s) or "here", seconds, len(seconds)
    )
    assert list(places) == ["here"] * done_here + [then] * (len(seconds) - done_here)


@pytest.mark.slow
def test_plain_processes_need_no_dask_and_end_when_their_parent_is_killed(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import os, sys, time\nsys.modules['distributed'] = sys.modules['dask'] = None\n"
        "from spatialpp.cluster import Cluster\n"
        "work = lambda k: time.sleep(0.1) or os.getpid()\n"
        "for pid in Cluster(workers=2).map_long_tasks(work, range(999), 999):\n"
        "    print(pid, flush=True)"
    )
    with subprocess.Popen([sys.executable, script], stdout=subprocess.PIPE) as parent:
        pids = set()
        while len(pids) < 3:
            pids.add(int(parent.stdout.readline()))
        workers = [psutil.Process(pid) for pid in pids - {parent.pid}]
        parent.kill()
    assert len(workers) == 2
    alive = psutil.wait_procs(workers, timeout=5)[1]
    assert all(worker.status() == psutil.STATUS_ZOMBIE for worker in alive)


@pytest.mark.slow
def test_commands_write_the_same_on_a_cluster(client, archive, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    archive.to_netcdf("archive.nc")
    spp.SpatialEMOS().fit(archive).save("model.nc")
    sent, submit = [], cluster._Batch.submit
    monkeypatch.setattr(cluster._Batch, "submit", lambda b, item: sent.append(1) or submit(b, item))
    for command, file, load in [
        ("forecast archive.nc -m gop", "{}.nc", xr.load_dataset),
        ("predict model.nc archive.nc", "{}.nc", xr.load_dataset),
        ("backtest archive.nc --methods lmf --days 30", "{}.nc/scores.csv", pd.read_csv),
    ]:
        names = [f"{command[:4]}-{where}" for where in ("here", "there")]
        for name, flags in zip(names, ["", f"--scheduler {client.scheduler.address}"], strict=True):
            sent.clear()
            words = f"{command} --groups region --fields 50 --seed 1 -o {name}.nc {flags}".split()
            assert CliRunner().invoke(app, words, catch_exceptions=False).exit_code == 0
            assert bool(sent) == bool(flags)
        assert load(file.format(names[0])).equals(load(file.format(names[1])))


@pytest.mark.slow
def test_fields_are_the_same_when_a_worker_is_killed_midway(client, forecast):
    blocks = []
    for block in forecast.stream(12 * 4096, seed=2, scheduler=client):
        blocks.append(block)
        if len(blocks) == 3:
            kill_a_worker(client)
    np.testing.assert_array_equal(np.concatenate(blocks), forecast.sample(12 * 4096, seed=2))


@pytest.mark.slow
def test_a_backtest_is_the_same_when_a_worker_is_killed_midway(client, archive, monkeypatch):
    serial, days, add = spp.backtest(archive, **STUDY, seed=1, workers=1), [], Tables.add

    def add_and_kill(tables, time, record):
        add(tables, time, record)
        days.append(time)
        if len(days) == 2:
            kill_a_worker(client)

    monkeypatch.setattr(Tables, "add", add_and_kill)
    assert_same(spp.backtest(archive.chunk(time=1), **STUDY, seed=1, scheduler=client), serial)
    assert len(days) == 10


@pytest.mark.slow
def test_a_script_needs_no_main_guard_and_keeps_its_environment(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import os\nfrom spatialpp.cluster import Cluster\nbefore = dict(os.environ)\n"
        "print(list(Cluster(workers=2).map(lambda k: k * k, range(4))), before == os.environ)"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120)
    assert (done.stdout, done.stderr) == ("[0, 1, 4, 9] True\n", "")


def test_a_worker_with_another_version_is_refused(client, forecast, monkeypatch):
    monkeypatch.setattr(cluster, "__version__", "0.0.0")
    with pytest.raises(ClusterError, match="not 0.0.0. Install the same"):
        forecast.sample(5, scheduler=client)


@pytest.mark.parametrize("listens", [False, True])
def test_a_silent_address_is_refused_before_any_work(archive, tmp_path, monkeypatch, listens):
    monkeypatch.setattr(cluster, "_SECONDS_TO_CONNECT", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        if listens:
            ours.listen()
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(ClusterError, match=f"No Dask scheduler answers at '{address}'"):
            spp.backtest(archive, "raw", scheduler=address, output=tmp_path / "study")
    assert not (tmp_path / "study").exists()


def test_a_cluster_without_workers_is_given_up(forecast, empty_cluster, monkeypatch):
    monkeypatch.setattr(cluster, "_SECONDS_WITHOUT_WORKERS", 0)
    with pytest.raises(ClusterError, match="has had no worker"):
        forecast.sample(5, scheduler=empty_cluster.scheduler_address)


def test_a_scheduler_that_goes_away_ends_the_work(empty_cluster, monkeypatch):
    def items():
        yield 1
        empty_cluster.close()
        time.sleep(0.1)
        yield 2

    monkeypatch.setattr(cluster, "_SECONDS_TO_CONNECT", 1)
    with pytest.raises(ClusterError, match="went away"):
        list(Cluster(empty_cluster.scheduler_address).map(abs, items()))


def test_a_closed_client_is_refused(forecast, empty_cluster):
    closed = Client(empty_cluster, set_as_default=False)
    closed.close()
    with pytest.raises(ClusterError, match="client is closed"):
        forecast.sample(5, scheduler=closed)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "workers must be"),
        ({"scheduler": 8786}, "Client, or an address"),
        ({"scheduler": ""}, "Client, or an address"),
        ({"scheduler": "anywhere", "workers": 2}, "not both"),
    ],
)
def test_bad_options_are_refused(forecast, options, message):
    with pytest.raises(spp.OptionError, match=message):
        forecast.stream(5, **options)


def test_a_missing_extra_is_named(forecast, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(spp.MissingExtraError, match=r"pip install.*spatialpp\[dask\]"):
        forecast.sample(5, workers=2)
    assert len(forecast.sample(5, workers=1)) == 5
