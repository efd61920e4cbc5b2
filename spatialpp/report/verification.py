"""The report's part on each threshold and level: decompositions, reliability, ROC and value."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from spatialpp import plot
from spatialpp.backtesting.result import BacktestResult, traits_of
from spatialpp.backtesting.verification import USUAL_BINS, Verification, scored_options
from spatialpp.errors import counted
from spatialpp.plot.reliability import sharpness_bars
from spatialpp.plot.studies import by_lead_time
from spatialpp.plot.style import VERMILION, literal, symbol_of
from spatialpp.report.elements import Picture, number, panels, per_row, picture, plain_table, titled
from spatialpp.scores.comparison import FEWEST_DAYS

_FEWEST_EVENTS = 30
_CURVES = (
    f"Blue: up to {USUAL_BINS} equally populated bins, with a 90% band from resampling blocks of "
    "days. Orange: isotonic regression, whose ends rest on few cases. A calibrated forecast "
    "follows the diagonal."
)


def threshold_sections(
    result: BacktestResult, order: list[str], above: bool | None
) -> Iterator[dict[str, Any]]:
    """Yield the heading, the table and the pictures of each threshold and level."""
    for quantity in result.quantities or [None]:
        units = traits_of(result, quantity).units
        for _, option in scored_options(result.scores, quantity):
            verified = result.verify(**option, quantity=quantity, above=above)
            cases = verified.cases.sel(label=order).dropna("label", how="all", subset=["forecast"])
            verified = replace(verified, cases=cases)
            facts, rare = _facts(verified)
            pictures = [_reliability(verified, len(result.times.normalize().unique()))]
            pictures += _usefulness(verified, units)
            if result.lead_times:
                pictures.append(_by_lead_time(result, verified, quantity, units))
            yield {
                "title": titled(_title(verified, units), quantity),
                "facts": facts,
                "rare": rare,
                "table": _table(verified, order),
                "pictures": pictures,
            }


def _title(verified: Verification, units: str | None) -> str:
    if verified.threshold is None:
        return f"The {verified.level:.10g} quantile"
    side = "Above" if verified.above else "At or below"
    return f"{side} {verified.threshold:.10g} {symbol_of(units)}".strip()


def _facts(verified: Verification) -> tuple[str, str]:
    """Say what the figures rest on, and warn if that is little."""
    size = verified.cases.sizes["case"]
    if verified.level is None:
        events = int(verified.cases["event"].sum())
        facts = f"It happened in {events:,} of {counted(size, 'case')} ({events / size:.1%})."
        if events in (0, size):
            return facts, "Without both outcomes there is no skill, ROC curve or economic value."
        fewest = float(min(events, size - events))
    else:
        fewest = size * min(verified.level, 1 - verified.level)
        side = "above" if verified.level >= 0.5 else "below"
        facts = f"Of {counted(size, 'case')}, up to about {fewest:,.0f} should lie {side} it."
    rare = "So few cases in the tail make these figures uncertain, and inflate both terms."
    return facts, rare if fewest < _FEWEST_EVENTS else ""


def _table(verified: Verification, order: list[str]) -> dict[str, Any]:
    isotonic, binned = (verified.table(bins).reindex(order) for bins in (None, USUAL_BINS))
    # The same decimals throughout show at a glance which terms matter.
    largest = np.nanmax(isotonic[["value", "uncertainty"]].to_numpy()) or 1.0
    form = f"z.{max(3 - int(np.floor(np.log10(largest))), 0)}f"
    columns = {
        "Score": (isotonic["value"], form),
        "Skill": (isotonic["skill"], ".1%"),
        **({"ROC area": (isotonic["roc_area"], ".3f")} if verified.level is None else {}),
        "UNC": (isotonic["uncertainty"], form),
        "REL": (isotonic["reliability"], form),
        "RES": (isotonic["resolution"], form),
        "REL in bins": (binned["reliability"], form),
        "RES in bins": (binned["resolution"], form),
        "Rest in bins": (binned["remainder"], form),
    }
    texts = {title: [number(v, f) for v in values] for title, (values, f) in columns.items()}
    return plain_table(texts, order)


def _reliability(verified: Verification, days: int) -> Picture:
    binned = verified.reliability_curve(USUAL_BINS, resamples=200 if days >= FEWEST_DAYS else 0)
    isotonic, across = verified.reliability_curve(resamples=0), per_row(len(binned))
    figure, axes = panels(len(binned), across, 2.75, 2.85)
    for k, (ax, method) in enumerate(zip(axes, binned, strict=True)):
        plot.reliability_diagram(binned[method], ax=ax)
        curve = isotonic[method]
        ax.plot(curve["forecast"], curve["observed"], color=VERMILION, linewidth=1, zorder=1.5)
        if verified.level is None:  # equally populated bins say nothing of sharpness
            ax.containers[0].remove()
            sharpness_bars(curve, ax)
        else:
            low, high = ax.get_xlim()
            limits = low, high + 0.2 * (high - low)
            ax.set(xlim=limits, ylim=limits)
        ax.set_title(literal(method), fontsize="medium")
        ax.set_ylabel("" if k % across else ax.get_ylabel())
    if verified.level is None:
        reading = "Below it the probabilities are too high. Grey bars give the share of the cases."
    else:
        reading = (
            "Below it the quantiles are too high. The last bin is wide, which alone lifts its high "
            "quantiles and lowers its low ones. The axes end a little beyond it. A bin with too "
            "few cases for this level has no band."
        )
    return picture(figure, "Reliability", f"{_CURVES} {reading}")


def _usefulness(verified: Verification, units: str | None) -> Iterator[Picture]:
    if verified.level is not None:
        if verified.cases.sizes["label"] > 1:
            figure, (ax,) = panels(1, 1, 7.5, 3.8)
            plot.decomposition(verified.decomposition(), units=units, ax=ax)
            ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
            caption = "By isotonic regression. The upper left is best. Grey lines give the skill."
            yield picture(figure, "Resolution and reliability", caption)
    elif verified.cases["event"].any() and not verified.cases["event"].all():
        figure, axes = panels(2, 2, 5.5, 4)
        plot.roc_curve(verified.roc_curve(), ax=axes[0])
        plot.economic_value(verified.economic_value(), ax=axes[1]).legend().remove()
        yield picture(
            figure,
            "ROC curve and economic value",
            "Left: the upper left is best, and calibration plays no part. Right: what a user saves "
            "by guarding against this event whenever its probability reaches their ratio of cost "
            "to loss. 1 is a perfect forecast, and 0 climatology. The axis stops at -0.2.",
        )


def _by_lead_time(
    result: BacktestResult, verified: Verification, quantity: str | None, units: str | None
) -> Picture:
    rows = result.scores
    rows = rows if quantity is None else rows[rows["quantity"] == quantity]
    figure, (ax,) = panels(1, 1, 7, 3.4)
    if verified.level is None:
        by_lead_time(rows[rows["threshold"] == verified.threshold], "brier", ax=ax)
    else:
        by_lead_time(rows[rows["level"] == verified.level], "quantile", units=units, ax=ax)
    return picture(figure, "By lead time", "The table and the figures above pool the lead times.")
