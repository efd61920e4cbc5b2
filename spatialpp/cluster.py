"""Spread independent pieces of work over processes: those of a Dask cluster, or local ones."""

import functools
import logging
import math
import os
import pickle
import sys
import threading
import time
import uuid
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from spatialpp import threads
from spatialpp.errors import ClusterError, OptionError, check_count, needing
from spatialpp.version import __version__

if TYPE_CHECKING:
    from distributed import Client, Future

Scheduler: TypeAlias = "Client | str | None"
Item = TypeVar("Item")
Result = TypeVar("Result")

_SECONDS_TO_CONNECT = 5
_SECONDS_WITHOUT_WORKERS = 120
_SECONDS_WORTH_PROCESSES = 8.0
_TASKS_PER_THREAD = 2
_MOST_CACHED_WORKS = 4
_SAME_SOFTWARE = "Install the same Python and packages for the scheduler and every worker."
_CANNOT_LOAD = f"The cluster cannot load the work. {_SAME_SOFTWARE}"
_CANNOT_SEND = (
    "The work cannot be sent to other processes, as a part of it cannot be pickled, such as an "
    "open file or a lock that a function of yours uses. Do without that part, or set workers=1."
)

# The state of a worker process
_cached_works: dict[str, Callable[[Any], Any]] = {}
_cache_lock = threading.Lock()
_one_item_at_once = threading.Lock()


@dataclass(frozen=True, eq=False)
class Cluster:
    """Where work runs: on the cluster of a `scheduler`, or on so many local `workers`."""

    scheduler: Scheduler = None
    workers: int | None = None

    def __post_init__(self) -> None:
        if self.workers is not None:
            check_count("workers", self.workers)
        if self.scheduler is None:
            return
        if self.workers is not None:
            raise OptionError(
                "Give a scheduler or a number of workers, not both: a scheduler has its own."
            )
        if not (isinstance(self.scheduler, str | _distributed().Client) and self.scheduler):
            raise OptionError(
                "scheduler must be a dask.distributed Client, or an address such as "
                f"'tcp://HOST:8786', not {self.scheduler!r}."
            )

    @property
    def spreads(self) -> bool:
        """Whether the work leaves this process."""
        return self.scheduler is not None or (self.workers or 1) > 1

    def check(self) -> None:
        """Fail now, and not after other work, if Dask is missing or the scheduler is silent."""
        if self.scheduler is not None:
            with self.connected():
                pass
        elif self.spreads:
            _distributed()

    @contextmanager
    def connected(self) -> Iterator["Client | None"]:
        """Give a client, or None for this process. Only what is opened here gets closed."""
        if not self.spreads:
            yield None
        elif self.scheduler is None:
            with _local_cluster(int(self.workers or 1)) as address, _connect(address) as client:
                yield client
        elif isinstance(self.scheduler, str):
            with _connect(self.scheduler) as client:
                yield client
        elif self.scheduler.status != "running":
            raise ClusterError(f"The Dask client is {self.scheduler.status}. Open a new one.")
        else:
            yield self.scheduler

    def map(self, work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Yield ``work(item)`` for each item in turn, with only a few of them under way.

        Each worker process gets `work` once and keeps it, so it may cache what its items share.
        It must give the same result when it is repeated, as it is after a worker's death.
        """
        with self.connected() as client:
            if client is None:
                yield from map(work, items)
                return
            with _explaining_failures(), _Batch(client, work) as batch:
                for item in items:
                    batch.submit(item)
                    while batch.is_full:
                        yield batch.take()
                while batch.waiting:
                    yield batch.take()

    def map_long_tasks(
        self, work: Callable[[Item], Result], items: Iterable[Item], count: int
    ) -> Iterator[Result]:
        """Yield ``work(item)`` for `count` items that each keep a core busy, in any order.

        Unlike `map`, it needs no Dask on this machine, and without `workers` it takes all cores
        once the first items show that this is worth their start. A worker process does one item
        at once, so `work` may use what belongs to a whole process, such as its warning filters.
        """
        if self.scheduler is not None:
            yield from self.map(functools.partial(_call_alone, work), items)
            return
        items, quickest = iter(items), math.inf
        cores = self.workers or threads.thread_count()
        # The first item is always done here. It compiles the kernels, which the workers then
        # read from the cache, and for that reason its time says little about the rest.
        for done in range(1, count + 1):
            started = time.perf_counter()
            yield work(next(items))
            quickest, left = min(quickest, time.perf_counter() - started), count - done
            is_long = done > 1 and quickest * left > _SECONDS_WORTH_PROCESSES
            if cores > 1 and left > 1 and (self.workers or is_long):
                if self.workers and find_spec("distributed"):
                    yield from Cluster(workers=min(cores, left)).map(work, items)
                else:
                    yield from _map_without_dask(work, items, cores)
                return


def _map_without_dask(
    work: Callable[[Item], Result], items: Iterable[Item], workers: int
) -> Iterator[Result]:
    """Yield results as plain processes finish them. Two items a process are under way."""
    from joblib import Parallel, delayed

    pool = Parallel(workers, return_as="generator_unordered", batch_size=1, max_nbytes=None)
    try:
        yield from pool(delayed(_call_in_child)(work, item, os.getpid()) for item in items)
    except pickle.PicklingError as error:
        raise ClusterError(_CANNOT_SEND) from error


def _distributed() -> Any:
    return needing("distributed", "dask", "Work on a cluster")


def _connect(address: str) -> "Client":
    import asyncio

    distributed = _distributed()

    async def greet() -> None:
        options = distributed.Security().get_connection_args("client")
        (await distributed.comm.connect(address, _SECONDS_TO_CONNECT, **options)).abort()

    try:
        # A Client would wait for ever on a port that accepts it and then says nothing.
        with ThreadPoolExecutor(1) as thread:  # a notebook's main thread already runs a loop
            thread.submit(asyncio.run, asyncio.wait_for(greet(), _SECONDS_TO_CONNECT)).result()
        return distributed.Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise ClusterError(
            f"No Dask scheduler answers at {address!r} ({str(error) or 'timed out'}). Check that "
            "it is running, and give the address that it printed, as in tcp://HOST:8786."
        ) from error


@contextmanager
def _local_cluster(workers: int) -> Iterator[str]:
    """Run processes of one thread each that listen on loopback alone, and give their address."""
    distributed, main = _distributed(), sys.modules["__main__"]
    with ExitStack() as stack:
        # A new process would run the user's script again, unless its module has this very name.
        stack.callback(setattr, main, "__spec__", getattr(main, "__spec__", None))
        main.__spec__ = ModuleSpec("__main__", None)
        stack.enter_context(_keeping_environment())
        cluster = distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            memory_limit=0,  # an equal share each would pause workers while memory is free
            silence_logs=logging.CRITICAL,
        )
        yield stack.enter_context(cluster).scheduler_address


@contextmanager
def _keeping_environment() -> Iterator[None]:
    """Take back the variables that Dask sets in this process for its workers to inherit."""
    import dask

    names = dask.config.get("distributed.nanny.pre-spawn-environ")
    before = {n: os.environ.get(n) for n in (*names, "PYTHONHASHSEED", "__DASK_PARENT_PID")}
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            if value is not None:
                os.environ[name] = value


@contextmanager
def _explaining_failures() -> Iterator[None]:
    """Turn the errors of a failing cluster into ones that say what to do."""
    from distributed import KilledWorker
    from distributed.client import ClosedClientError
    from distributed.comm import CommClosedError

    try:
        yield
    except KilledWorker as error:
        raise ClusterError(
            "One piece of work ended every worker that tried it, most likely for lack of memory. "
            "Give each worker more, or use fewer on each machine."
        ) from error
    except (CancelledError, ClosedClientError, CommClosedError) as error:
        raise ClusterError(
            "The Dask scheduler went away, or cancelled the work. Check its log, and run again."
        ) from error


class _Batch:
    """The tasks of one `Cluster.map` that are under way, each with the worker it was meant for."""

    def __init__(self, client: "Client", work: Callable[[Any], Any]) -> None:
        self._client, self._token = client, uuid.uuid4().hex
        self._threads: dict[str, int] = {}
        self.waiting: deque[tuple[Future, str | None]] = deque()
        # Unlike scattered data, a task's result is made again if its only holder dies.
        self._work = self._send(bytes, work)

    def __enter__(self) -> "_Batch":
        return self

    def __exit__(self, *_: object) -> None:
        futures = [self._work, *(future for future, _ in self.waiting)]
        with suppress(Exception):  # a cluster that is gone has nothing left to free
            if self._client.status == "running":
                self._client.cancel(futures)
                self._client.run(_forget, self._token, on_error="ignore", callback_timeout=5)

    def _send(self, function: Any, value: Any, *more: Any, **options: Any) -> "Future":
        import cloudpickle

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            try:
                packed = cloudpickle.dumps(value)
            except (pickle.PicklingError, TypeError) as error:
                raise ClusterError(_CANNOT_SEND) from error
            return self._client.submit(function, packed, *more, pure=False, **options)

    def _look_for_workers(self) -> None:
        if self._client.status != "running":
            raise CancelledError
        try:
            self._threads = self._client.nthreads()
        except OSError as error:
            raise CancelledError from error

    @property
    def is_full(self) -> bool:
        return len(self.waiting) >= _TASKS_PER_THREAD * max(sum(self._threads.values()), 1)

    def submit(self, item: Any) -> None:
        """Suggest the least busy worker. Dask would favour those that already hold the work."""
        self._look_for_workers()
        load = Counter(worker for future, worker in self.waiting if not future.done())
        worker = min(self._threads, key=lambda w: load[w] / self._threads[w], default=None)
        place = {"workers": [worker], "allow_other_workers": True} if worker else {}
        future = self._send(_call, item, self._work, self._token, __version__, **place)
        self.waiting.append((future, worker))

    def take(self) -> Any:
        """Wait for the oldest task, unless the cluster stays without workers."""
        future, last_seen_workers = self.waiting[0][0], time.monotonic()
        while not future.done():
            with suppress(TimeoutError):
                future.exception(timeout=1)
                break
            self._look_for_workers()
            if self._threads:
                last_seen_workers = time.monotonic()
            elif time.monotonic() - last_seen_workers > _SECONDS_WITHOUT_WORKERS:
                raise ClusterError(
                    f"The Dask scheduler has had no worker for {_SECONDS_WITHOUT_WORKERS} seconds. "
                    "Start some with `dask worker ADDRESS`, and run again."
                )
        try:
            return self.waiting.popleft()[0].result()
        except _WorkError as wrapper:
            error_of_work = wrapper.args[0]
        except (ImportError, RuntimeError) as error:
            # Dask raises these if the scheduler or a worker cannot import `_call`.
            raise ClusterError(_CANNOT_LOAD) from error
        raise error_of_work


class _WorkError(Exception):
    """Carries an error of the work itself to the client, apart from Dask's of the same type."""


def _call(packed_item: bytes, packed_work: bytes, token: str, version: str) -> Any:
    """Do one item in a Dask worker. The work is cached here, as Dask drops spare copies of data."""
    if version != __version__:
        raise ClusterError(f"A worker has spatialpp {__version__}, not {version}. {_SAME_SOFTWARE}")
    with _cache_lock:
        _cached_works[token] = work = _cached_works.pop(token, None) or _unpickled(packed_work)
        if len(_cached_works) > _MOST_CACHED_WORKS:  # a client that was killed never frees its work
            del _cached_works[next(iter(_cached_works))]
    with threads.one_core():
        item = _unpickled(packed_item)
        try:
            return work(item)
        except (ImportError, RuntimeError) as error:
            raise _WorkError(error) from error


def _unpickled(packed: bytes) -> Any:
    try:
        return pickle.loads(packed)
    except Exception as error:  # other versions of a package can fail in any way
        raise ClusterError(_CANNOT_LOAD) from error


def _forget(token: str) -> None:
    with _cache_lock:
        _cached_works.pop(token, None)


def _call_alone(work: Callable[[Item], Result], item: Item) -> Result:
    """Do one item while the other threads of a Dask worker wait."""
    with _one_item_at_once:
        return work(item)


def _call_in_child(work: Callable[[Item], Result], item: Item, parent: int) -> Result:
    _end_with(parent)
    return work(item)


@functools.cache
def _end_with(parent: int) -> None:
    """Make this process leave when the one that started it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    if os.getppid() == parent:
        threading.Thread(target=watch, daemon=True).start()
