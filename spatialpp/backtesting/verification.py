"""Why the methods of a backtest score as they do at one threshold or level."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from spatialpp import scores
from spatialpp.backtesting.comparison import at_lead_time, at_option, of_group, of_quantity
from spatialpp.backtesting.study import harms_above
from spatialpp.backtesting.tables import Kept
from spatialpp.data.members import inclusive
from spatialpp.data.times import LeadTimeLike
from spatialpp.errors import OptionError, check_flag
from spatialpp.scores.decomposition import Bins, Decomposition

if TYPE_CHECKING:
    from spatialpp.backtesting.result import BacktestResult

Answer = TypeVar("Answer")
USUAL_BINS = 10
_PARTS = ("value", *Decomposition._fields[1:], "skill", "roc_area")


@dataclass(frozen=True, eq=False)
class Verification:
    """A backtest's cases at one threshold or level, from `BacktestResult.verify`.

    Each function applies its namesake of `spatialpp.scores`, and returns a dictionary by method,
    which `spatialpp.plot` draws as it is. A method without an answer here is not in it.

    Attributes
    ----------
    cases
        `observation` (case) and `forecast` (label, case), with the `time` of each case and, where
        they apply, its `station`, `group` and `lead_time`. At a threshold, `forecast` is the
        probability of the event, and `event` whether it happened. `label` is the method's,
        since xarray's `sel` keeps the word "method" for itself.
    threshold, level
        One of them is None.
    above
        Whether the event is a value above the threshold, or else one at or below it.
    """

    cases: xr.Dataset
    threshold: float | None
    level: float | None
    above: bool
    _seed: int

    def decomposition(self, bins: Bins = None) -> dict[str, Decomposition]:
        """Split the Brier or quantile score, by isotonic regression or else in `bins`."""
        if self.level is None:
            return self._each(scores.brier_decomposition, bins=bins)
        return self._each(scores.quantile_decomposition, level=self.level, bins=bins)

    def reliability_curve(
        self,
        bins: Bins = None,
        *,
        confidence: float = 0.9,
        resamples: int = 200,
        block: int | None = None,
    ) -> dict[str, xr.Dataset]:
        """Return reliability curves. Their bands resample whole days, with the backtest's seed."""
        options = {"bins": bins, "confidence": confidence, "resamples": resamples, "block": block}
        if self.level is None:
            return self._each(scores.reliability_curve, seed=self._seed, **options)
        curve = scores.quantile_reliability_curve
        return self._each(curve, level=self.level, seed=self._seed, **options)

    def roc_curve(self) -> dict[str, xr.Dataset]:
        """Return the ROC curves of the event."""
        self._need_event("A ROC curve")
        return self._each(scores.roc_curve)

    def economic_value(self, cost_loss: ArrayLike | None = None) -> dict[str, xr.Dataset]:
        """Return what the probabilities are worth to someone whom the event harms."""
        self._need_event("The economic value")
        return self._each(scores.economic_value, cost_loss=cost_loss)

    def table(self, bins: Bins = None) -> pd.DataFrame:
        """Return the `decomposition` by method, with `skill` and `roc_area`, and NaN for none."""
        areas = self._each(scores.roc_area) if self.level is None else {}
        rows = {m: (*d, d.skill, areas.get(m, np.nan)) for m, d in self.decomposition(bins).items()}
        table = pd.DataFrame.from_dict(rows, orient="index", columns=list(_PARTS))
        return table.reindex(self.cases.indexes["label"].rename("method"))

    def _need_event(self, what: str) -> None:
        if self.threshold is None:
            raise OptionError(f"{what} is for probabilities. Verify a threshold, not a level.")

    def _each(self, function: Callable[..., Answer], **options: Any) -> dict[str, Answer]:
        observed = self.cases["observation" if self.threshold is None else "event"]
        return {
            own["label"].item(): function(observed, own.drop_vars("label"), **options)
            for own in self.cases["forecast"]
            if own.notnull().any()
        }

    def __repr__(self) -> str:
        side = "above" if self.above else "at or below"
        what = (
            f"values {side} {self.threshold:g}" if self.level is None else f"level {self.level:g}"
        )
        return f"Verification of {what}, on {self.cases.sizes['case']:,} cases\n{self.table()}"


def kept_of(result: "BacktestResult") -> Kept:
    """Return the cases, or say why there are none."""
    if result._kept is None:
        raise OptionError(
            "This backtest kept no probabilities or quantiles. Run it with thresholds= or levels=."
        )
    return result._kept


def select(
    result: "BacktestResult",
    threshold: float | None,
    level: float | None,
    group: str | None,
    statistic: str | None,
    lead_time: LeadTimeLike | None,
    quantity: str | None,
    above: bool | None,
) -> Verification:
    """Gather the cases. The arguments are those of `BacktestResult.verify`."""
    kept = kept_of(result)
    if quantity in result.quantities and not (kept.rows["quantity"] == quantity).any():
        raise OptionError(f"The backtest has no threshold or level for {quantity!r}. Give it one.")
    rows = of_group(kept.rows, group, _statistic(group, statistic))
    rows = at_lead_time(of_quantity(rows, quantity), lead_time)
    threshold, level, forecasts = _of_one_option(rows, threshold, level)
    observed, stations = (rows[rows["variable"] == name] for name in ("observation", "station"))
    y = kept.values_of(observed)
    values = np.full((len(result.methods), len(y)), np.nan)
    for method, own in forecasts.groupby("method", observed=True):
        values[result.methods.index(method)] = kept.values_of(own)

    names = ["time", *["group"] * stations.empty]
    names += ["lead_time"] * bool(result.lead_times and observed["lead_time"].notna().all())
    labels = {name: observed[name].to_numpy().repeat(observed["cases"]) for name in names}
    if not stations.empty:
        tested = result._study.data.station.values[result._study.tested].astype(object)
        labels["station"] = tested[kept.values_of(stations).astype(int)]
    units = result._study.units(quantity)
    cases = xr.Dataset(
        {"observation": ("case", y, {"units": units} if units else {})},
        {"label": list(result.methods), **{name: ("case", v) for name, v in labels.items()}},
    )
    above = harms_above(result._study, quantity) if above is None else above
    check_flag("above", above)
    if threshold is not None:
        below = y <= inclusive(threshold)
        cases["event"], values = ("case", below != above), 1 - values if above else values
    cases["forecast"] = ("label", "case"), values
    return Verification(cases, threshold, level, above, result.seed)


def _statistic(group: str | None, statistic: str | None) -> str:
    return statistic or ("station" if group in (None, "all") else "mean")


def _of_one_option(
    rows: pd.DataFrame, threshold: float | None, level: float | None
) -> tuple[float | None, float | None, pd.DataFrame]:
    if threshold is not None and level is not None:
        raise OptionError("Give a threshold or a level, not both. Verify each in turn.")
    has = {name: rows[name].notna().any() for name in ("threshold", "level")}
    if threshold is None and level is None and all(has.values()):
        raise OptionError("The backtest has thresholds and levels. Choose threshold= or level=.")
    if level is None and (threshold is not None or has["threshold"]):
        rows = at_option(rows, "threshold", threshold, "probabilities").dropna(subset="threshold")
        return float(rows["threshold"].iloc[0]), None, rows
    rows = at_option(rows, "level", level, "quantiles").dropna(subset="level")
    return None, float(rows["level"].iloc[0]), rows


def options_of(result: "BacktestResult", quantity: str | None) -> Iterator[dict[str, Any]]:
    """Yield each threshold and level that a quantity was scored at, as a keyword argument."""
    rows = result.scores[result.scores["statistic"] == "station"]
    rows = rows if quantity is None else rows[rows["quantity"] == quantity]
    for score, name in ("brier", "threshold"), ("quantile", "level"):
        for number in np.unique(rows[name][rows["score"] == score]).tolist():
            yield {name: number}


def decompositions(
    result: "BacktestResult",
    bins: Bins,
    group: str | None,
    statistic: str | None,
    lead_time: LeadTimeLike | None,
    quantity: str | None,
) -> pd.DataFrame:
    """Tabulate all thresholds and levels. The arguments are those of `decomposition`."""
    rows = kept_of(result).rows
    if quantity is not None:
        of_quantity(rows, quantity)
    parts = []
    for name in [quantity] if quantity or not result.quantities else result.quantities:
        for option in options_of(result, name):
            chosen = result.verify(
                **option, group=group, statistic=statistic, lead_time=lead_time, quantity=name
            )
            facts = {"threshold": np.nan, "level": np.nan, **option, "quantity": name}
            score = "brier" if chosen.level is None else "quantile"
            table = chosen.table(bins).reset_index()
            parts.append(table.assign(score=score, cases=chosen.cases.sizes["case"], **facts))
    first = ["method", "score", "threshold", "level", *["quantity"] * bool(result.quantities)]
    return pd.concat(parts, ignore_index=True)[[*first, *_PARTS, "cases"]]
