"""How a day is scored, and the rows that come of it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spatialpp.scores.summaries import from_moments

STATISTICS = ("min", "max", "mean", "sum")
COLUMNS = {
    "daily": ("method", "group", "statistic", "score", "threshold", "level", "value", "cases"),
    "ranks": ("method", "group", "statistic", "kind", "rank", "count"),
    "parameters": ("method", "parameter", "member", "value"),
    "failures": ("method", "reason"),
    "warnings": ("method", "message"),
}
LAYER = ("lead_time", "quantity")
"""With several of either, these end each row of `LAYERED`: as seconds or None, and as text."""
LAYERED = ("daily", "ranks", "parameters", "moments", "kept")
MOMENTS = ("method", "score", "cases", "mean_x", "mean_y", "xy", "xx", "yy")
"""What a day adds to a correlation over the whole period: means and central moments."""
KEPT = ("method", "group", "statistic", "variable", "threshold", "level", "cases")
"""A run of values: "forecast", or else "observation" or "station", which all methods share."""


@dataclass(frozen=True)
class Scoring:
    """How each day is scored. `groups` holds numbers among the stations that are tested."""

    groups: dict[str, np.ndarray]
    statistics: tuple[str, ...]
    thresholds: tuple[float, ...] | dict[str, tuple[float, ...]]
    levels: tuple[float, ...]
    interval: float
    bins: int
    fields: int
    seed: int

    def thresholds_of(self, quantity: str | None) -> tuple[float, ...]:
        """Return the thresholds that apply to a quantity."""
        given = self.thresholds
        return given.get(quantity or "", ()) if isinstance(given, dict) else given

    @property
    def keeps_cases(self) -> bool:
        """Whether any threshold or level is scored."""
        given = self.thresholds
        return bool(self.levels or (any(given.values()) if isinstance(given, dict) else given))


@dataclass
class Record:
    """The outcome of one valid time or run, as rows of plain values under `COLUMNS`.

    A day on which any method fails has no scores at all, so that all methods keep the same cases.
    `values` has an array for each row of `kept`, or one for them all.
    """

    daily: list[Any] = field(default_factory=list)
    ranks: list[Any] = field(default_factory=list)
    parameters: list[Any] = field(default_factory=list)
    failures: list[Any] = field(default_factory=list)
    warnings: list[Any] = field(default_factory=list)
    moments: list[Any] = field(default_factory=list)
    kept: list[Any] = field(default_factory=list)
    values: list[np.ndarray] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Kept:
    """`rows` has the columns `record.KEPT`. Each row owns the next `cases` of the `values`."""

    rows: pd.DataFrame
    values: np.ndarray

    @cached_property
    def _starts(self) -> np.ndarray:
        return (self.rows["cases"].cumsum() - self.rows["cases"]).to_numpy()

    def values_of(self, rows: pd.DataFrame) -> np.ndarray:
        """Return the values of a selection of the rows, one after another."""
        sizes = rows["cases"].to_numpy()
        shifts = self._starts[rows.index] - (sizes.cumsum() - sizes)
        return self.values[shifts.repeat(sizes) + np.arange(sizes.sum())]


KEYS = ["method", "group", "statistic", "score", "threshold", "level"]
ROOTS = ("rmse", "root_mean_variance")  # the scores that are pooled as squares
_NUMBERS = {
    "threshold": float,
    "level": float,
    "value": float,
    "cases": int,
    "rank": int,
    "count": int,
    "lead_time": float,
    **dict.fromkeys(MOMENTS[3:], float),
}


class Tables:
    """A long study has millions of rows, so text is kept as the codes of categories."""

    def __init__(self, *, layered: bool = False, cases: bool = False) -> None:
        self._columns: dict[str, tuple[str, ...]] = COLUMNS | ({"kept": KEPT} if cases else {})
        self._numbers = dict(_NUMBERS)
        if layered:
            self._columns["moments"] = MOMENTS
            self._columns |= {
                t: names + LAYER for t, names in self._columns.items() if t in LAYERED
            }
            self._numbers["count"] = float  # the rank of a vector is shared among bins
        self._codes: dict[tuple[str, str], dict[str, int]] = defaultdict(dict)
        self._days: dict[np.datetime64, dict[tuple[str, str], np.ndarray]] = {}
        self._values: dict[np.datetime64, np.ndarray] = {}

    def add(self, time: np.datetime64, record: Record) -> None:
        """Take in one day. They may come in any order."""
        arrays = self._days.setdefault(time, {})
        if record.values:
            self._values[time] = np.concatenate(record.values)
        for table, names in self._columns.items():
            rows = getattr(record, table)
            for name, values in zip(
                names, zip(*rows, strict=True) if rows else [()] * len(names), strict=True
            ):
                if name in _NUMBERS:
                    arrays[table, name] = np.array(values, dtype=self._numbers[name])
                else:
                    codes = self._codes[table, name]
                    arrays[table, name] = np.array(
                        [codes.setdefault(v, len(codes)) for v in values], np.int32
                    )

    def kept(self) -> Kept | None:
        """Return the values of single cases, if any were kept."""
        if not self._values:
            return None
        values = np.concatenate([self._values[time] for time in sorted(self._values)])
        return Kept(self.frame("kept"), values)

    def frame(self, table: str) -> pd.DataFrame:
        """Return one table, in the order of time."""
        times, names = sorted(self._days), self._columns[table]
        lengths = [len(self._days[time][table, names[0]]) for time in times]
        columns: dict[str, Any] = {"time": np.repeat(np.array(times, "datetime64[ns]"), lengths)}
        for name in names:
            values: Any = np.concatenate([self._days[time][table, name] for time in times])
            if name not in _NUMBERS:  # categories in order of time, whichever day finished first
                labels = np.array(list(self._codes[table, name]), dtype=object)
                values, order = pd.factorize(values)
                values = pd.Categorical.from_codes(values, labels[order].tolist())
            if name == "lead_time":
                values = pd.to_timedelta(values, "s").as_unit("ns")
            elif name == "quantity" and "" in values.categories:
                values = values.remove_categories("")
            columns[name] = values
        return pd.DataFrame(columns, copy=False)


def pooled(
    daily: pd.DataFrame, ranks: pd.DataFrame, moments: pd.DataFrame | None, bins: int
) -> pd.DataFrame:
    """Average the days by their cases, and add the scores that only the whole period has."""
    layer = [name for name in LAYER if name in daily]
    is_root = daily["score"].isin(ROOTS)
    totals = daily["cases"] * daily["value"].where(~is_root, daily["value"] ** 2)
    parts = daily[[*KEYS, *layer, "cases"]].assign(total=totals, undefined=totals.isna())
    table = _grouped(parts, KEYS + layer).sum().reset_index()
    table["value"] = table["total"] / table["cases"]
    table["value"] = table["value"].where(~table["score"].isin(ROOTS), table["value"].abs() ** 0.5)
    # Each pit_variance follows its pit_mean, so both come in the same order.
    between = _spread_of_days(daily[daily["score"] == "pit_mean"], ["method", *layer])
    table.loc[table["score"] == "pit_variance", "value"] += np.array(between)
    # A score that is undefined for some cases would not cover the same cases for every method.
    table = table[table["undefined"] == 0]

    counts = histograms(ranks, bins, layer)
    cases = counts.sum(axis=1)
    flatness = counts.div(cases, axis=0).sub(1 / bins).abs().sum(axis=1)
    indices = pd.DataFrame({"value": flatness, "cases": cases.round().astype(int)}).reset_index()
    indices["score"] = [f"reliability_{'index' if k == 'rank' else k}" for k in indices["kind"]]

    found = [table, indices] + (
        [] if moments is None or moments.empty else [_correlations(moments)]
    )
    table = pd.concat(found, ignore_index=True).astype(dict.fromkeys(KEYS[:4], str))
    if not layer:
        table["lead_time"] = pd.Series(pd.NaT, table.index, "timedelta64[ns]")
    quantity = table["quantity"].astype(object) if layer else pd.Series(None, table.index, object)
    table["quantity"] = quantity.where(quantity.notna(), None) if layer else quantity
    order = [_grouped(table, KEYS[:depth]).ngroup() for depth in (3, 2, 1)]
    if layer:
        order = [_grouped(table, layer).ngroup(), table["lead_time"].to_numpy(), *order]
    table = table.iloc[np.lexsort(order)].reset_index(drop=True)
    return table[[*KEYS[:4], "value", "cases", *KEYS[4:], *LAYER]]


def _grouped(table: pd.DataFrame, keys: list[str]) -> Any:
    return table.groupby(keys, dropna=False, observed=True, sort=False)


def _spread_of_days(days: pd.DataFrame, keys: list[str]) -> list[float]:
    """Return the variance between the daily values of each group, in order of appearance."""
    numbers = _grouped(days, keys).ngroup()
    return [
        float(np.cov(own["value"], aweights=own["cases"], ddof=0))
        for _, own in days.groupby(numbers, sort=False)
    ]


def _correlations(moments: pd.DataFrame) -> pd.DataFrame:
    """Join the moments within the days with those between them."""
    keys, cases = ["method", "score", *LAYER], moments["cases"]
    numbers = _grouped(moments, keys).ngroup()

    def mean(values: pd.Series) -> pd.Series:
        return (values * cases).groupby(numbers).transform("sum") / total

    total = cases.groupby(numbers).transform("sum")
    x, y = (moments[n] - moments[n].groupby(numbers).transform("first") for n in MOMENTS[3:5])
    x, y = x - mean(x), y - mean(y)
    parts = [moments["xy"] + x * y, moments["xx"] + x * x, moments["yy"] + y * y]
    values = from_moments(*(mean(part).to_numpy() for part in parts))
    table = moments[keys].assign(group="all", statistic="station", value=values, cases=total)
    return table[~numbers.duplicated() & table["value"].notna()]


def histograms(ranks: pd.DataFrame, bins: int, layer: Sequence[str] = ()) -> pd.DataFrame:
    """Return counts by method, group, statistic, kind and `layer`, with a column for each rank."""
    keys = ["method", "group", "statistic", "kind", *layer, "rank"]
    counts = ranks.groupby(keys, observed=True, dropna=False)["count"].sum()
    return counts.unstack("rank", fill_value=0).reindex(columns=range(1, bins + 1), fill_value=0)
