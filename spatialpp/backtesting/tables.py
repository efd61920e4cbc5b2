"""Gather the days' records into tidy tables, and pool daily scores over time."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from spatialpp.backtesting.scoring import COLUMNS, Record

KEYS = ["method", "group", "statistic", "score", "threshold", "level"]
ROOTS = ("rmse", "root_mean_variance")  # the scores that are pooled as squares
_NUMBERS = {
    "threshold": float,
    "level": float,
    "value": float,
    "cases": int,
    "rank": int,
    "count": int,
}


class Tables:
    """A long study has millions of rows, so text is kept as the codes of categories."""

    def __init__(self) -> None:
        self._codes: dict[tuple[str, str], dict[str, int]] = defaultdict(dict)
        self._days: dict[np.datetime64, dict[tuple[str, str], np.ndarray]] = {}

    def add(self, time: np.datetime64, record: Record) -> None:
        """Take in one day. They may come in any order."""
        arrays = self._days.setdefault(time, {})
        for table, names in COLUMNS.items():
            rows = getattr(record, table)
            for name, values in zip(
                names, zip(*rows, strict=True) if rows else [()] * len(names), strict=True
            ):
                if name in _NUMBERS:
                    arrays[table, name] = np.array(values, dtype=_NUMBERS[name])
                else:
                    codes = self._codes[table, name]
                    arrays[table, name] = np.array(
                        [codes.setdefault(v, len(codes)) for v in values], np.int32
                    )

    def frame(self, table: str) -> pd.DataFrame:
        """Return one table, in the order of time."""
        times, names = sorted(self._days), COLUMNS[table]
        lengths = [len(self._days[time][table, names[0]]) for time in times]
        columns: dict[str, Any] = {"time": np.repeat(np.array(times, "datetime64[ns]"), lengths)}
        for name in names:
            values = np.concatenate([self._days[time][table, name] for time in times])
            if name not in _NUMBERS:  # categories in order of time, whichever day finished first
                labels = np.array(list(self._codes[table, name]), dtype=object)
                values, order = pd.factorize(values)
                values = pd.Categorical.from_codes(values, labels[order].tolist())
            columns[name] = values
        return pd.DataFrame(columns, copy=False)


def pooled(daily: pd.DataFrame, ranks: pd.DataFrame, bins: int) -> pd.DataFrame:
    """Average the days by their cases, and add the scores that only the whole period has."""
    is_root = daily["score"].isin(ROOTS)
    totals = daily["cases"] * daily["value"].where(~is_root, daily["value"] ** 2)
    parts = daily[[*KEYS, "cases"]].assign(total=totals, undefined=totals.isna())
    table = parts.groupby(KEYS, dropna=False, observed=True, sort=False).sum().reset_index()
    table["value"] = table["total"] / table["cases"]
    table["value"] = table["value"].where(~table["score"].isin(ROOTS), table["value"].abs() ** 0.5)
    for method, days in daily[daily["score"] == "pit_mean"].groupby("method", observed=True):
        between = np.cov(days["value"], aweights=days["cases"], ddof=0)
        table.loc[(table["method"] == method) & (table["score"] == "pit_variance"), "value"] += (
            between
        )
    # A score that is undefined for some cases would not cover the same cases for every method.
    table = table[table["undefined"] == 0]

    counts = histograms(ranks, bins)
    cases = counts.sum(axis=1)
    flatness = counts.div(cases, axis=0).sub(1 / bins).abs().sum(axis=1)
    indices = pd.DataFrame({"value": flatness, "cases": cases}).reset_index()
    indices["score"] = ["reliability" + f"_{kind}" * (kind != "rank") for kind in indices["kind"]]

    table = pd.concat([table, indices], ignore_index=True).astype(dict.fromkeys(KEYS[:4], str))
    order = [table.groupby(KEYS[:depth], sort=False).ngroup() for depth in (3, 2, 1)]
    table = table.iloc[np.lexsort(order)].reset_index(drop=True)
    table["lead_time"] = pd.Series(pd.NaT, table.index, "timedelta64[ns]")
    table["quantity"] = pd.Series(None, table.index, object)
    return table[[*KEYS[:4], "value", "cases", *KEYS[4:], "lead_time", "quantity"]]


def histograms(ranks: pd.DataFrame, bins: int) -> pd.DataFrame:
    """Return counts by method, group, statistic and kind, with a column for each rank."""
    keys = ["method", "group", "statistic", "kind", "rank"]
    counts = ranks.groupby(keys, observed=True)["count"].sum().unstack("rank", fill_value=0)
    return counts.reindex(columns=range(1, bins + 1), fill_value=0)
