"""The command line. It parses, calls the API and prints; `--help` loads no numerical library."""

import atexit
import gc
import signal
import sys
from typing import Annotated

import typer

from spatialpp.cli import backtest, demo, forecasting, inspection, variogram
from spatialpp.cli.console import reporting
from spatialpp.version import __version__

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (
    demo.demo,
    forecasting.forecast,
    forecasting.fit,
    forecasting.predict,
    backtest.backtest,
    variogram.variogram,
    inspection.inspect,
):
    app.command()(reporting(command))


def _show_version(requested: bool) -> None:
    if requested:
        typer.echo(f"spatialpp {__version__}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
    """Turn raw weather ensembles into calibrated forecasts of whole fields."""


def main() -> None:
    """Run the `spatialpp` command."""
    # Imports make many lasting objects, which the garbage collector would search again and again.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    # A scheduler stops a job with SIGTERM. Leaving by an exception removes unfinished files.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    app(prog_name="spatialpp")
