"""A progress bar for a fit that turns out to be long."""

import logging
import multiprocessing
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

PATIENCE = 2.0  # seconds before the bar appears
_HIDDEN = ContextVar("hidden", default=False)


@contextmanager
def no_bars_of_fits() -> Iterator[None]:
    """Leave it to the caller, who makes many fits, whether progress is shown."""
    token = _HIDDEN.set(True)
    try:
        yield
    finally:
        _HIDDEN.reset(token)


@contextmanager
def progress(title: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function by which any thread adds its steps. Only a terminal shows them."""
    if not _may_show_bar():
        yield lambda steps: None
        return
    from rich.console import Console
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), transient=True)
    task, due = bar.add_task(title, total=total), time.monotonic() + PATIENCE
    started = threading.Lock()  # never released, so that only one thread starts the bar
    with ExitStack() as stack:

        def advance(steps: int) -> None:
            bar.advance(task, steps)
            if time.monotonic() >= due and started.acquire(blocking=False):
                stack.enter_context(bar)

        yield advance


def _may_show_bar() -> bool:
    """Say no in a worker, under another bar, and if the log is silenced, as by --quiet."""
    logger = logging.getLogger("spatialpp")
    return (
        not _HIDDEN.get()
        and threading.current_thread() is threading.main_thread()
        and multiprocessing.parent_process() is None
        and bool(sys.stderr and sys.stderr.isatty())
        and not hasattr(sys.stderr, "rich_proxied_file")
        and logger.isEnabledFor(logging.WARNING)
        and all(handler.level <= logging.WARNING for handler in logger.handlers)
    )
