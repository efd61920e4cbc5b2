"""Choose the rows of a score, and test the methods' differences in it."""

from numbers import Real

import numpy as np
import pandas as pd

from spatialpp import scores
from spatialpp.data.times import LeadTimeLike, show_lead_time, to_lead_time
from spatialpp.distributions.partial import place_of
from spatialpp.errors import OptionError, check_choice, listing
from spatialpp.scores.comparison import FEWEST_DAYS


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


def by_day(rows: pd.DataFrame, statistic: str) -> tuple[pd.DataFrame, np.ndarray]:
    """Pool daily rows into mean scores (time, method), and count each day's cases."""
    totals = rows.assign(total=rows["value"] * rows["cases"])
    if statistic == "joint":  # these grow with a group's size, and the largest would decide
        usual = rows.groupby("group", observed=True)["value"].transform("mean")
        totals["total"] *= (usual.mean() / usual.where(usual > 0)).fillna(1)
    totals = totals.groupby(["time", "method"], observed=True)[["total", "cases"]].sum().unstack()
    cases = totals["cases"].iloc[:, 0].to_numpy()
    return totals["total"] / totals["cases"], cases


def against(
    series: pd.DataFrame, cases: np.ndarray, reference: str | None, seed: int
) -> pd.DataFrame:
    """Compare daily scores (time, method) with those of a reference, by default the best."""
    series = series.set_axis(pd.Index(list(series.columns), name="method"), axis=1)
    values = series.apply(np.average, weights=cases).sort_values(kind="stable")
    reference = values.index[0] if reference is None else reference
    check_choice("reference", reference, values.index)
    finite = values.index[np.isfinite(values)]  # an outcome that was ruled out has no finite log
    comparable = finite if reference in finite else finite[:0]
    table = pd.DataFrame({"value": values, "skill": np.nan})
    if len(comparable):
        table.loc[finite, "skill"] = scores.skill_score(values[finite], values[reference])
    table["difference"] = values - values[reference]
    tests = np.full((len(table), 3), np.nan)
    others = comparable.drop(reference, errors="ignore") if len(series) >= FEWEST_DAYS else []
    for method in others:
        gap = (series[method] - series[reference]).to_numpy()
        gap = np.where(np.abs(gap) > 1e-12 * series[reference].abs(), gap, 0)  # one margin
        interval = scores.block_bootstrap(gap, weights=cases, seed=seed)
        p_value = scores.diebold_mariano(gap, 0.0, weights=cases).p_value
        tests[values.index.get_loc(method)] = interval.lower, interval.upper, p_value
    table[["lower", "upper", "p_value"]] = tests
    ordered = table["p_value"].dropna().sort_values()
    table["p_value"] = (ordered * np.arange(len(ordered), 0, -1)).cummax().clip(upper=1)
    table.attrs["reference"] = reference
    return table
