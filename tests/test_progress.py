import contextvars
import io
import logging
import sys

import pytest

import spatialpp as spp
from spatialpp import progress
from spatialpp.cli.console import reporting


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def shown(monkeypatch):
    """Runs a step of a fit as a command does, and returns what reached the screen."""
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "PATIENCE", 0)

    @reporting
    def command():
        with progress.progress("sampling", 2) as advance:
            advance(1)

    def run(screen, quiet=0):
        monkeypatch.setattr(sys, "stderr", screen)
        contextvars.copy_context().run(command, quiet=quiet)
        return screen.getvalue()

    return run


def test_only_a_terminal_shows_the_bar(shown):
    assert all(part in shown(Terminal()) for part in ("sampling", "50%"))
    assert shown(io.StringIO()) == ""


def test_quiet_or_a_silenced_log_hides_the_bar(shown, caplog):
    assert shown(Terminal(), quiet=1) == ""
    with caplog.at_level(logging.ERROR, "spatialpp"):
        assert shown(Terminal()) == ""


@pytest.mark.filterwarnings("ignore::spatialpp.SpatialppWarning")
def test_a_backtest_without_progress_hides_the_bars_of_its_fits(shown, monkeypatch):
    data = spp.datasets.simulate_rain(stations=5, members=3, days=23, seed=1)
    method = spp.BayesianQuantileRegression(levels=[0.9], chains=1, warmup=10, draws=10)
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    spp.backtest(data, [method], days=20, seed=1, workers=1, progress=False)
    assert method.name not in screen.getvalue()
    method.fit(data)
    assert method.name in screen.getvalue()


def test_a_short_fit_shows_no_bar(shown, monkeypatch):
    monkeypatch.setattr(progress, "PATIENCE", 60)
    assert shown(Terminal()) == ""
