"""Choose the rows of a score, and test the methods' differences in it."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from spatialpp import scores
from spatialpp.backtesting.score_table import Definition, Definitions, Score, definitions_with
from spatialpp.backtesting.tables import histograms, reliability_indices
from spatialpp.data.times import LeadTimeLike, show_lead_time, to_lead_time
from spatialpp.distributions.partial import place_of
from spatialpp.errors import OptionError, check_choice, listing
from spatialpp.scores.comparison import FEWEST_DAYS


@dataclass(frozen=True, eq=False)
class Comparer:
    """Compares methods from a backtest's tables. `requested` is the backtest's option `scores`."""

    scores: pd.DataFrame
    daily: pd.DataFrame
    ranks: pd.DataFrame
    methods: tuple[str, ...]
    quantities: tuple[str, ...]
    requested: tuple[str | Score, ...]
    bins: int
    seed: int

    @property
    def definitions(self) -> Definitions:
        """What is known of each score. It is not stored, as its formulas cannot be pickled."""
        return definitions_with(self.requested)

    def compare(
        self,
        score: str,
        *,
        group: str | None,
        statistic: str | None,
        lead_time: LeadTimeLike | None,
        quantity: str | None,
        threshold: float | None = None,
        level: float | None = None,
        reference: str | None = None,
    ) -> pd.DataFrame | None:
        """Do what `BacktestResult.compare` says, or return None if no method has every case."""
        definition = self._with_direction(score)
        if statistic is None:
            is_vector = "vector" in definition.scopes and self.quantities and quantity is None
            is_joint = "joint" in definition.scopes and not (is_vector and group in (None, "all"))
            statistic = "joint" if is_joint else default_statistic(group)
        rows = of_quantity(of_group(self._rows(definition, statistic), group, statistic), quantity)
        rows = at_lead_time(rows, lead_time)
        for name, wanted in {"threshold": threshold, "level": level}.items():
            rows = at_option(rows, name, wanted, score)
        rows = rows[~rows["method"].isin(rows["method"][rows["value"].isna()].unique())]
        if rows.empty:
            return None
        if definition.pooling == "ranks":  # one value for the whole period, which cannot be tested
            counts = self.histogram(group, statistic, definition.rank_kind, lead_time, quantity)
            series, cases = reliability_indices(counts.dropna()).to_frame().T, np.ones(1)
        else:
            series, cases = _by_day(rows, definition)
        table = against_reference(series, cases, definition, reference, self.seed)
        return table.reindex(list(dict.fromkeys([*table.index, *self.methods])))

    def histogram(
        self,
        group: str | None,
        statistic: str,
        kind: str | None,
        lead_time: LeadTimeLike | None,
        quantity: str | None,
    ) -> pd.DataFrame:
        """Do what `BacktestResult.histogram` says."""
        if self.ranks.empty:
            raise OptionError("Ranks need a whole distribution, which no method here gives.")
        rows = of_group(self.ranks, group, statistic)
        if statistic == "station" and quantity is None and has_vectors(self.scores):
            kind = kind or "multivariate"
        kind = kind or ("band_depth" if statistic == "joint" else "rank")
        check_choice("kind", kind, rows["kind"].unique())
        rows = of_quantity(rows[rows["kind"] == kind], quantity)
        counts = histograms(at_lead_time(rows, lead_time), self.bins)
        counts = counts.groupby("method", observed=True).sum().reindex(list(self.methods))
        return counts.set_axis(pd.Index(self.methods, name="method"))

    def _with_direction(self, score: str) -> Definition:
        definitions = self.definitions
        if isinstance(score, str) and score in definitions and not definitions[score].better:
            raise OptionError(
                f"The score {score!r} has no direction: neither lower nor higher is better in "
                "itself, so it cannot rank the methods. Read it in the table of scores."
            )
        check_choice("score to rank by", score, (n for n, d in definitions.items() if d.better))
        return definitions[score]

    def _rows(self, definition: Definition, statistic: str) -> pd.DataFrame:
        """Return a score's rows for each day, or for the period if it has no daily values."""
        if definition.pooling == "ranks":
            table, numbers = self.scores, self.scores.groupby(["statistic", "score"]).indices
        else:
            table, numbers = self.daily, self._daily_numbers
        check_choice("statistic", statistic, dict.fromkeys(key[0] for key in numbers))
        scored = [key[1] for key in numbers if key[0] == statistic]
        check_choice(f"score for the statistic {statistic}", definition.name, scored)
        return table.take(numbers[statistic, definition.name])

    @cached_property
    def _daily_numbers(self) -> dict[tuple[str, str], np.ndarray]:
        return self.daily.groupby(["statistic", "score"], observed=True).indices


def has_vectors(scores: pd.DataFrame) -> bool:
    """Whether any station was scored on several quantities at once."""
    return bool(((scores["statistic"] == "station") & (scores["score"] == "energy")).any())


def default_statistic(group: str | None) -> str:
    """Return the statistic that a score of single values is taken for, if none is named."""
    return "station" if group in (None, "all") else "mean"


def of_group(table: pd.DataFrame, group: str | None, statistic: str) -> pd.DataFrame:
    """Select a statistic, of one group or of all."""
    check_choice("statistic", statistic, table["statistic"].unique())
    rows = table[table["statistic"] == statistic]
    if group is not None:
        check_choice(f"group for the statistic {statistic}", group, rows["group"].unique())
        rows = rows[rows["group"] == group]
    return rows


def at_lead_time(rows: pd.DataFrame, lead_time: LeadTimeLike | None) -> pd.DataFrame:
    """Select a lead time. Without one, take whole trajectories, or else all lead times."""
    leads = rows.get("lead_time", pd.Series(pd.NaT, rows.index))
    if lead_time is None:
        return rows[leads.isna()] if "lead_time" in rows and leads.isna().any() else rows
    present = np.unique(leads.dropna().to_numpy())
    if not len(present):
        raise OptionError("This score is not kept by lead time. Leave lead_time out.")
    if (lead := to_lead_time(lead_time)) not in present:
        raise OptionError(
            f"The lead time {show_lead_time(lead)} was not scored. "
            f"Choose from {listing(map(show_lead_time, present), 12)}."
        )
    return rows[leads == lead]


def of_quantity(rows: pd.DataFrame, quantity: str | None) -> pd.DataFrame:
    """Select a quantity. They have different units, so they are never pooled."""
    present = rows["quantity"].dropna().unique() if "quantity" in rows else []
    if quantity is None:
        if len(present):
            raise OptionError(f"Choose a quantity from {listing(present)}.")
        return rows
    if not len(present):
        raise OptionError("This score is not kept by quantity. Leave quantity out.")
    check_choice("quantity", quantity, present)
    return rows[rows["quantity"] == quantity]


def at_option(rows: pd.DataFrame, name: str, wanted: float | None, what: str) -> pd.DataFrame:
    """Select a "threshold" or a "level". If there is just one, it need not be named."""
    present = tuple(np.unique(rows[name].dropna()).tolist())
    if wanted is None and len(present) < 2:
        return rows
    place = int(place_of(wanted, present)) if isinstance(wanted, Real) else -1
    if place < 0:
        raise OptionError(f"Choose a {name} for {what} from {listing(present) or 'none'}.")
    return rows[rows[name] == present[place]]


def against_reference(
    series: pd.DataFrame,
    cases: np.ndarray,
    definition: Definition,
    reference: str | None,
    seed: int,
) -> pd.DataFrame:
    """Compare daily means (time, method) with those of a reference, by default the best.

    For a root, such as the RMSE, the daily means are those of its square.
    """
    series = series.set_axis(pd.Index(list(series.columns), name="method"), axis=1)
    is_root, is_loss = definition.pooling == "root", definition.better == "lower"
    values = series.apply(np.average, weights=cases).sort_values(ascending=is_loss, kind="stable")
    values = np.sqrt(values) if is_root else values
    reference = values.index[0] if reference is None else reference
    check_choice("reference", reference, values.index)
    finite = values.index[np.isfinite(values)]  # an outcome that was ruled out has no finite log
    comparable = finite if reference in finite else finite[:0]
    table = pd.DataFrame({"value": values, "skill": np.nan})
    if len(comparable):
        skill = scores.skill_score(values[finite], values[reference])
        table.loc[finite, "skill"] = skill if is_loss else 0.0 - skill
    table["difference"] = values - values[reference]
    tests = np.full((len(table), 3), np.nan)
    others = comparable.drop(reference, errors="ignore") if len(series) >= FEWEST_DAYS else []
    for method in others:
        gap = (series[method] - series[reference]).to_numpy()
        # Methods that share their margins differ only by rounding, which a test could detect.
        gap = np.where(np.abs(gap) > 1e-12 * series[reference].abs(), gap, 0)
        if is_root:  # a - b = (a^2 - b^2) / (a + b), and the test does not depend on the scale
            gap = gap / (values[method] + values[reference] or 1)
        interval = scores.block_bootstrap(gap, weights=cases, seed=seed)
        p_value = scores.diebold_mariano(gap, 0.0, weights=cases).p_value
        tests[values.index.get_loc(method)] = interval.lower, interval.upper, p_value
    table[["lower", "upper", "p_value"]] = tests
    ordered = table["p_value"].dropna().sort_values()  # for Holm's correction
    table["p_value"] = (ordered * np.arange(len(ordered), 0, -1)).cummax().clip(upper=1)
    table.attrs["reference"] = reference
    return table


def _by_day(rows: pd.DataFrame, definition: Definition) -> tuple[pd.DataFrame, np.ndarray]:
    """Pool daily rows into means (time, method), and count each day's cases."""
    values = rows["value"] ** 2 if definition.pooling == "root" else rows["value"]
    totals = rows.assign(total=values * rows["cases"])
    if rows["statistic"].iloc[0] == "joint":  # these grow with a group, so the largest would decide
        sizes = values.abs() if definition.is_from_user else values  # a user's may have any sign
        usual = sizes.groupby(rows["group"], observed=True).transform("mean")
        totals["total"] *= (usual.mean() / usual.where(usual > 0)).fillna(1)
    totals = totals.groupby(["time", "method"], observed=True)[["total", "cases"]].sum().unstack()
    cases = totals["cases"].iloc[:, 0].to_numpy()
    return totals["total"] / totals["cases"], cases
