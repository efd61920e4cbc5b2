"""The result of a backtest."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from spatialpp import scores
from spatialpp.backtesting import tables
from spatialpp.backtesting.comparison import (
    against,
    at_lead_time,
    at_option,
    by_day,
    of_group,
    of_quantity,
)
from spatialpp.backtesting.ranking import VECTOR_TITLES, has_vectors, ranked, summary
from spatialpp.backtesting.study import Study
from spatialpp.backtesting.tables import Kept, Scoring
from spatialpp.backtesting.verification import Verification, decompositions, select
from spatialpp.contract import Fit, Forecast
from spatialpp.data.times import LeadTimeLike, TimeLike
from spatialpp.data.windows import at_time
from spatialpp.errors import OptionError, check_choice
from spatialpp.scores.decomposition import Bins

if TYPE_CHECKING:
    pass


def vector_table(
    result: "BacktestResult", moments: pd.DataFrame, lead_time: LeadTimeLike | None
) -> pd.DataFrame:
    """Pool the days, and the lead times unless one is chosen."""
    vectors = [table[table["quantity"].isna()] for table in (result.daily, result.ranks)]
    daily, ranks, moments = (
        at_lead_time(table, lead_time).assign(lead_time=pd.Timedelta(0))
        for table in (*vectors, moments)
    )
    rows = tables.pooled(daily, ranks, moments, result._scoring.bins)
    rows = rows.sort_values("score", key=lambda s: s.map(list(VECTOR_TITLES).index), kind="stable")
    if len(result.quantities) > 2:
        rows["score"] += [f" ({pair})" if pair else "" for pair in rows["quantity"]]
    table = rows.pivot(index="method", columns="score", values="value")
    table = table.reindex(list(result.methods))[rows["score"].unique()].rename_axis(columns=None)
    return table.assign(cases=rows["cases"].iloc[0])


_RANKABLE = (
    "crps",
    "mae",
    "brier",
    "quantile",
    "log",
    "dawid_sebastiani",
    "energy",
    "variogram",
    "euclidean_error",
    "euclidean_error_mean",
)


@dataclass(frozen=True, eq=False, repr=False)
class BacktestResult:
    """Tidy tables of what a backtest found.

    Attributes
    ----------
    scores
        Over the whole period: method, group, statistic, score, value and cases, and where they
        apply threshold, level, lead_time and quantity. Single stations have the group "all" and the
        statistic "station". Of several lead times, a row without one is for whole trajectories. Of
        several quantities, a row without one is for their vector.
    daily
        The same for each valid time. With several lead times, `time` is the issue time of a run.
    ranks
        How often each rank occurred, by time, method, group, statistic and kind.
    parameters
        The fitted regional parameters, by time and method.
    failures
        The valid times that no method was scored on, with the method that failed and its reason.
    warnings
        What the fits warned of, by time and method.
    """

    scores: pd.DataFrame
    daily: pd.DataFrame
    ranks: pd.DataFrame
    parameters: pd.DataFrame
    failures: pd.DataFrame
    warnings: pd.DataFrame
    _moments: pd.DataFrame | None
    _kept: Kept | None
    _study: Study
    _scoring: Scoring

    @property
    def methods(self) -> tuple[str, ...]:
        """The methods' labels."""
        return tuple(self._study.methods)

    @property
    def partial_methods(self) -> tuple[str, ...]:
        """The labels of the methods that give only some quantiles or probabilities."""
        return tuple(label for label, own in self._study.methods.items() if not own.gives.cdf)

    @property
    def groups(self) -> Mapping[str, list[str]]:
        """The stations of each group."""
        return self.settings["groups"]

    @property
    def lead_times(self) -> tuple[np.timedelta64, ...]:
        """The lead times, if there are several."""
        return tuple(self._study.data.lead_time.values) if "lead_time" in self._study.layers else ()

    @property
    def quantities(self) -> tuple[str, ...]:
        """The quantities, if there are several."""
        several = "quantity" in self._study.layers
        return tuple(self._study.data.quantity.values.tolist()) if several else ()

    @property
    def data(self) -> xr.Dataset:
        """A copy of the archive."""
        return self._study.data.copy(deep=True)

    @property
    def settings(self) -> dict[str, Any]:
        """The options that the backtest ran with, after defaults were filled in."""
        return settings(self._study, self._scoring)

    @property
    def seed(self) -> int:
        """The seed that repeats this result."""
        return self._scoring.seed

    @cached_property
    def times(self) -> pd.DatetimeIndex:
        """The valid times that were scored, or the issue times of the runs."""
        return pd.DatetimeIndex(self.daily["time"].unique())

    def training_data(self, time: TimeLike, method: str) -> xr.Dataset:
        """Return what a method was fitted on for one valid time."""
        check_choice("method", method, self.methods)
        return self._study.training_data(self._resolved(time), method).copy(deep=True)

    def _resolved(self, time: TimeLike) -> np.datetime64:
        return at_time(self._study.data, time)[self._study.dim].values.flat[0]

    def fits(self, time: TimeLike) -> dict[str, Fit]:
        """Return each method's fit for one valid time, just as the backtest made it."""
        day = self._study.day(self._resolved(time))
        return {label: day.fit(label) for label in self.methods}

    def forecasts(self, time: TimeLike) -> dict[str, Forecast]:
        """Return each method's forecast for one valid time, just as the backtest made it."""
        today = at_time(self._study.data, time).isel(station=self._study.tested)
        return {
            label: fit.predict(today, stale_after=np.inf) for label, fit in self.fits(time).items()
        }

    def histogram(
        self,
        group: str | None = None,
        statistic: str = "station",
        kind: str | None = None,
        *,
        lead_time: LeadTimeLike | None = None,
        quantity: str | None = None,
    ) -> pd.DataFrame:
        """Return counts by method and rank, for one group or summed over all.

        For the statistic "joint", `kind` is "spanning_tree", "multivariate", "average" or
        "band_depth", which is the default. Several quantities have the "multivariate" ranks of
        their vector, unless one is chosen. `lead_time` is as in `compare`.
        """
        if self.ranks.empty:
            raise OptionError("Ranks need a whole distribution, which no method here gives.")
        rows = of_group(self.ranks, group, statistic)
        if statistic == "station" and quantity is None and has_vectors(self):
            kind = kind or "multivariate"
        kind = kind or ("band_depth" if statistic == "joint" else "rank")
        check_choice("kind", kind, rows["kind"].unique())
        rows = of_quantity(rows[rows["kind"] == kind], quantity)
        counts = tables.histograms(at_lead_time(rows, lead_time), self._scoring.bins)
        counts = counts.groupby("method", observed=True).sum().reindex(list(self.methods))
        return counts.set_axis(pd.Index(self.methods, name="method"))

    def histogram_shape(
        self,
        group: str | None = None,
        statistic: str = "station",
        kind: str | None = None,
        *,
        lead_time: LeadTimeLike | None = None,
        quantity: str | None = None,
    ) -> pd.DataFrame:
        """Return the `beta_score` and `beta_bias` of each method's `histogram`."""
        counts = self.histogram(group, statistic, kind, lead_time=lead_time, quantity=quantity)
        filled = counts.fillna(0).to_numpy()
        shapes = {"beta_score": scores.beta_score(filled), "beta_bias": scores.beta_bias(filled)}
        return pd.DataFrame(shapes, counts.index)

    def verify(
        self,
        *,
        threshold: float | None = None,
        level: float | None = None,
        group: str | None = None,
        statistic: str | None = None,
        lead_time: LeadTimeLike | None = None,
        quantity: str | None = None,
        above: bool | None = None,
    ) -> Verification:
        """Return the cases at one threshold or level, for decompositions, reliability and value.

        With `above`, the event is a value above the threshold, and otherwise one at or below it.
        By default it is above for rain and wind. The other options are those of `compare`.
        """
        return select(self, threshold, level, group, statistic, lead_time, quantity, above)

    def decomposition(
        self,
        bins: Bins = None,
        *,
        group: str | None = None,
        statistic: str | None = None,
        lead_time: LeadTimeLike | None = None,
        quantity: str | None = None,
    ) -> pd.DataFrame:
        """Return the `table` of `verify` for every threshold and level, and every quantity."""
        return decompositions(self, bins, group, statistic, lead_time, quantity)

    def vector_table(self, lead_time: LeadTimeLike | None = None) -> pd.DataFrame:
        """Return the scores of the quantities' vector by method, for one lead time or for all.

        The columns are those of `spatialpp.scores.vector_scores`.
        """
        if self._moments is None or not has_vectors(self):
            raise OptionError(
                "No station was scored on several quantities at once. That needs data with the "
                "dimension 'quantity', and stations that observe them all."
            )
        return vector_table(self, self._moments, lead_time)

    def compare(
        self,
        score: str = "crps",
        *,
        group: str | None = None,
        statistic: str | None = None,
        threshold: float | None = None,
        level: float | None = None,
        lead_time: LeadTimeLike | None = None,
        quantity: str | None = None,
        reference: str | None = None,
    ) -> pd.DataFrame:
        """Rank the methods by one score, and test each against a reference, by default the best.

        `group=None` pools all groups, with each group's joint scores scaled to the same average.
        The statistic defaults to "joint" for scores of whole fields, and otherwise to "station",
        or to "mean" if a group is named.

        Without a `lead_time`, station scores are pooled over the lead times, and those of groups
        are for whole trajectories. Of several quantities, choose a `quantity`. Without one, the
        energy score and the Euclidean errors are those of their vector at each station.

        Returns
        -------
        pandas.DataFrame
            By method: `value`, `skill`, the `difference` from the reference with the `lower` and
            `upper` end of its 95% block-bootstrap interval, and the Diebold-Mariano `p_value`,
            adjusted by Holm's rule for the number of methods. These three need five days, and
            finite scores. A method that lacks the score comes last, with NaN.
        """
        check_choice("score to rank by", score, _RANKABLE)
        if statistic is None:
            vector = self.quantities and quantity is None and score in VECTOR_TITLES
            joint = score in ("energy", "variogram", "euclidean_error")
            joint = joint and not (vector and group in (None, "all"))
            statistic = "joint" if joint else "station" if group in (None, "all") else "mean"
        check_choice("statistic", statistic, dict.fromkeys(key[0] for key in self._daily_rows))
        scored = [key[1] for key in self._daily_rows if key[0] == statistic]
        check_choice(f"score for the statistic {statistic}", score, scored)
        rows = self.daily.take(self._daily_rows[statistic, score])
        rows = of_quantity(of_group(rows, group, statistic), quantity)
        rows = at_lead_time(rows, lead_time)
        for name, wanted in {"threshold": threshold, "level": level}.items():
            rows = at_option(rows, name, wanted, score)
        rows = rows[~rows["method"].isin(rows["method"][rows["value"].isna()].unique())]
        if rows.empty:
            raise OptionError(f"No method has the score {score} on every case. Choose another.")
        table = against(*by_day(rows, statistic), reference, self.seed)
        return table.reindex(list(dict.fromkeys([*table.index, *self.methods])))

    @cached_property
    def _daily_rows(self) -> dict[tuple[str, str], np.ndarray]:
        return self.daily.groupby(["statistic", "score"], observed=True).indices

    def ranking(
        self,
        group: str | None = None,
        *,
        lead_time: LeadTimeLike | None = None,
        quantity: str | None = None,
    ) -> pd.DataFrame:
        """Compare the methods on the main scores, for one group or for all, with the best first.

        The rows are those of `compare`, with their `statistic` and `score`, whether the method is
        `significantly_worse` than the best at the 5% level, and its `overall` excess: how far its
        scores are above the best ones, as a share of them, on average. Several quantities each
        have their rows, unless one is chosen. `lead_time` is as in `compare`.

        Minima of rain are left out beside other statistics, as they are nearly always 0.
        With `partial_methods`, the station scores at each `threshold` and `level` follow. Beside
        whole distributions, such a method has no `overall`, and comes last.
        """
        return ranked(self, group, lead_time, quantity, options=bool(self.partial_methods))

    def __repr__(self) -> str:
        return summary(self)


def settings(study: Study, scoring: Scoring) -> dict[str, Any]:
    """Return the options of a backtest, under the names that `backtest` gives them."""
    tested = study.data.station.values[study.tested]
    return {
        "methods": dict(study.methods),
        "days": study.days,
        "split_time": study.split_time,
        "test_stations": None if study.test_stations is None else tested.tolist(),
        **{name: value for name, value in vars(scoring).items() if name != "bins"},
        "groups": {name: tested[numbers].tolist() for name, numbers in scoring.groups.items()},
    }
