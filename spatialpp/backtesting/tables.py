"""The rows that a day gives, the tables that they are gathered in, and how days are pooled."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spatialpp.backtesting.score_table import Definitions
from spatialpp.scores.summaries import from_moments

STATISTICS = ("min", "max", "mean", "sum")
COLUMNS = {
    "daily": ("method", "group", "statistic", "score", "threshold", "level", "value", "cases"),
    "ranks": ("method", "group", "statistic", "kind", "rank", "count"),
    "parameters": ("method", "parameter", "member", "value"),
    "failures": ("method", "reason"),
    "warnings": ("method", "message"),
}
RUN_AXES = ("lead_time", "quantity")
"""With several of either, these end the rows of most tables: as seconds or None, and as text."""
_WITH_RUN_AXES = ("daily", "ranks", "parameters", "moments", "case_rows")
_MOMENTS = ("method", "score", "cases", "mean_x", "mean_y", "xy", "xx", "yy")
"""What a day adds to a correlation over the whole period: means and central moments."""
_CASE_ROWS = ("method", "group", "statistic", "variable", "threshold", "level", "cases")
"""Describes an array: of a "forecast", or of the "observation" or "station" of all methods."""
_KEYS = ["method", "group", "statistic", "score", "threshold", "level"]
_NUMBERS = {
    "threshold": float,
    "level": float,
    "value": float,
    "cases": int,
    "rank": int,
    "count": int,
    "lead_time": float,
    **dict.fromkeys(_MOMENTS[3:], float),
}


@dataclass
class Record:
    """The outcome of one valid time or run, as rows of plain values under `COLUMNS`.

    A day on which any method fails has no scores at all, so that all methods keep the same cases.
    `values` has an array for each of the `case_rows`, or one for them all.
    """

    daily: list[Any] = field(default_factory=list)
    ranks: list[Any] = field(default_factory=list)
    parameters: list[Any] = field(default_factory=list)
    failures: list[Any] = field(default_factory=list)
    warnings: list[Any] = field(default_factory=list)
    moments: list[Any] = field(default_factory=list)
    case_rows: list[Any] = field(default_factory=list)
    values: list[np.ndarray] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class CaseValues:
    """The probabilities, quantiles and observations of single cases, for all days.

    `rows` are the days' `case_rows`. Each describes the next `cases` of the `values`.
    """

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


class Tables:
    """Gathers the days. A long study has millions of rows, so text is held as category codes."""

    def __init__(self, *, has_run_axes: bool, has_cases: bool) -> None:
        self._columns: dict[str, tuple[str, ...]] = dict(COLUMNS)
        self._numbers = dict(_NUMBERS)
        if has_cases:
            self._columns["case_rows"] = _CASE_ROWS
        if has_run_axes:
            self._columns["moments"] = _MOMENTS
            self._columns |= {
                t: names + RUN_AXES for t, names in self._columns.items() if t in _WITH_RUN_AXES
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

    def case_values(self) -> CaseValues | None:
        """Return the values of single cases, if any were recorded."""
        if not self._values:
            return None
        values = np.concatenate([self._values[time] for time in sorted(self._values)])
        return CaseValues(self.frame("case_rows"), values)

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
    daily: pd.DataFrame,
    ranks: pd.DataFrame,
    moments: pd.DataFrame | None,
    bins: int,
    definitions: Definitions,
) -> pd.DataFrame:
    """Average the days by their cases, and add the scores that only the whole period has."""
    axes = [name for name in RUN_AXES if name in daily]
    roots = [name for name, definition in definitions.items() if definition.pooling == "root"]
    is_root = daily["score"].isin(roots)
    totals = daily["cases"] * daily["value"].where(~is_root, daily["value"] ** 2)
    parts = daily[[*_KEYS, *axes, "cases"]].assign(total=totals, undefined=totals.isna())
    table = _grouped(parts, _KEYS + axes).sum().reset_index()
    table["value"] = table["total"] / table["cases"]
    table["value"] = table["value"].where(~table["score"].isin(roots), table["value"].abs() ** 0.5)
    for name, definition in definitions.items():
        if definition.pooling == "variance":  # written with its centre, so both have one order
            centres = daily[daily["score"] == definition.centre]
            between = _variance_between_days(centres, ["method", *axes])
            table.loc[table["score"] == name, "value"] += np.array(between)
    # A score that is undefined for some cases would not cover the same cases for every method.
    table = table[table["undefined"] == 0]

    counts = histograms(ranks, bins, axes)
    cases = counts.sum(axis=1)
    flatness = reliability_indices(counts)
    indices = pd.DataFrame({"value": flatness, "cases": cases.round().astype(int)}).reset_index()
    by_kind = {definition.rank_kind: name for name, definition in definitions.items()}
    indices["score"] = [by_kind[kind] for kind in indices["kind"]]

    correlations = [] if moments is None or moments.empty else [_correlations(moments)]
    table = pd.concat([table, indices, *correlations], ignore_index=True).astype(
        dict.fromkeys(_KEYS[:4], str)
    )
    if not axes:
        table["lead_time"] = pd.Series(pd.NaT, table.index, "timedelta64[ns]")
    quantity = table["quantity"].astype(object) if axes else pd.Series(None, table.index, object)
    table["quantity"] = quantity.where(quantity.notna(), None) if axes else quantity
    order = [_grouped(table, _KEYS[:depth]).ngroup() for depth in (3, 2, 1)]
    if axes:
        order = [_grouped(table, axes).ngroup(), table["lead_time"].to_numpy(), *order]
    table = table.iloc[np.lexsort(order)].reset_index(drop=True)
    return table[[*_KEYS[:4], "value", "cases", *_KEYS[4:], *RUN_AXES]]


def histograms(ranks: pd.DataFrame, bins: int, axes: Sequence[str] = ()) -> pd.DataFrame:
    """Return counts by method, group, statistic, kind and `axes`, with a column for each rank."""
    keys = ["method", "group", "statistic", "kind", *axes, "rank"]
    counts = ranks.groupby(keys, observed=True, dropna=False)["count"].sum()
    return counts.unstack("rank", fill_value=0).reindex(columns=range(1, bins + 1), fill_value=0)


def reliability_indices(counts: pd.DataFrame) -> pd.Series:
    """Return how far each row of `histograms` is from flat."""
    return counts.div(counts.sum(axis=1), axis=0).sub(1 / counts.shape[1]).abs().sum(axis=1)


def _grouped(table: pd.DataFrame, keys: list[str]) -> Any:
    return table.groupby(keys, dropna=False, observed=True, sort=False)


def _variance_between_days(days: pd.DataFrame, keys: list[str]) -> list[float]:
    """Return the variance between the daily values of each group, in order of appearance."""
    numbers = _grouped(days, keys).ngroup()
    return [
        float(np.cov(rows["value"], aweights=rows["cases"], ddof=0))
        for _, rows in days.groupby(numbers, sort=False)
    ]


def _correlations(moments: pd.DataFrame) -> pd.DataFrame:
    """Join the moments within the days with those between them."""
    keys, cases = ["method", "score", *RUN_AXES], moments["cases"]
    numbers = _grouped(moments, keys).ngroup()

    def mean(values: pd.Series) -> pd.Series:
        return (values * cases).groupby(numbers).transform("sum") / total

    total = cases.groupby(numbers).transform("sum")
    x, y = (moments[n] - moments[n].groupby(numbers).transform("first") for n in _MOMENTS[3:5])
    x, y = x - mean(x), y - mean(y)
    parts = [moments["xy"] + x * y, moments["xx"] + x * x, moments["yy"] + y * y]
    values = from_moments(*(mean(part).to_numpy() for part in parts))
    table = moments[keys].assign(group="all", statistic="station", value=values, cases=total)
    return table[~numbers.duplicated() & table["value"].notna()]
