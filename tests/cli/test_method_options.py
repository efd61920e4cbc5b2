from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

import spatialpp as spp
from spatialpp.cli import app, parsing
from spatialpp.margins import ErrorDressing

if TYPE_CHECKING:
    from decimal import Decimal

    from spatialpp import Fit


@dataclass(frozen=True, kw_only=True)
class Tuned(ErrorDressing):
    """A user's margin, which neither checks nor converts its options."""

    shrinkage: float = 0.5
    rounds: int = 3
    robust: bool = False
    label: str = "plain"
    pooling: Literal["none", "all"] = "all"
    knots: tuple[float, ...] = ()
    predictors: Sequence[str] = ()
    start: Fit | None = None
    step: Decimal | None = None
    power: str = "low"  # a number for the methods of the package

    @property
    def name(self):
        return "tuned"


@pytest.fixture(autouse=True)
def _named(registry):
    spp.register(Tuned().name, Tuned())


def method(name, *flags):
    return parsing.method(name, parsing.option_texts(list(flags)))


@pytest.mark.parametrize(
    ("flag", "expected"),
    [
        ("shrinkage=0.25", 0.25),
        ("shrinkage=.25", 0.25),
        ("shrinkage=1/4", 0.25),
        ("rounds=7", 7),
        ("robust=True", True),
        ("robust=false", False),
        ("label=1", "1"),
        ("label=true", "true"),
        ("label=None", "None"),
        ("label=1/2,B", "1/2,B"),
        ("pooling=none", "none"),
        ("knots=0.5", (0.5,)),
        ("knots=-1.5, 1/4", (-1.5, 0.25)),
        ("predictors=850", ("850",)),
        ("predictors=mean, power(sd, 2)", ("mean", "power(sd, 2)")),
        ("start=none", None),
        ("step=2", 2),
    ],
)
def test_an_option_of_a_users_method_is_read_by_its_annotation(flag, expected):
    for margin in (method("tuned", flag), method("spatial-tuned", flag).margin):
        assert repr(margin.options[flag.partition("=")[0]]) == repr(expected)


@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=4))
def test_any_list_of_numbers_comes_back_exactly(numbers):
    assert method("tuned", f"knots={','.join(map(repr, numbers))}").knots == tuple(numbers)


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("robust=no", "robust of tuned takes true or false, not 'no'"),
        ("rounds=2.5", "takes a whole number, not 2.5"),
        ("shrinkage=0,5", "takes a number, not"),
        ("shrinkage=none", "takes a number, not None"),
        ("knots=1,high", "takes a list, each a number, not '1,high'"),
    ],
)
def test_a_value_of_the_wrong_type_is_refused(flag, message):
    with pytest.raises(spp.OptionError, match=message):
        method("tuned", flag)


def test_a_method_that_checks_its_options_words_its_own_refusal():
    with pytest.raises(spp.OptionError, match="power must be a finite number above 0, not 'high'"):
        method("quantile-regression", "power=high")


def test_an_option_may_be_a_fraction():
    assert method("quantile-regression", "power=1/3").power == 1 / 3
    assert parsing.plain_value("1/0") == "1/0"


def test_each_method_of_a_backtest_reads_an_option_by_its_own_annotation():
    names = ["censored-emos", "tuned", "raw", "spatial-tuned", "quantile-regression"]
    chosen = parsing.methods(names, {"power": "1/2", "rounds": "7"})
    assert chosen == [
        spp.method("censored-emos", power=0.5),
        Tuned(power="1/2", rounds=7),
        spp.method("raw"),
        spp.Spatial(Tuned(power="1/2", rounds=7)),
        spp.QuantileRegression(power=0.5),
    ]


def test_an_option_that_takes_a_fit_is_loaded_and_never_overwritten(train, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    train.to_netcdf("archive.nc")
    spp.EMOS().fit(train).save("start.nc")
    saved = Path("start.nc").read_bytes()
    assert method("tuned", "start=start.nc").start.method == spp.EMOS()
    command = "fit archive.nc -m spatial-tuned --option start=start.nc -o start.nc"
    assert "is also an input" in CliRunner().invoke(app, command.split()).stderr
    assert Path("start.nc").read_bytes() == saved
