"""What probabilities are worth to someone who must act or not: the ROC curve and economic value."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from spatialpp.errors import check_numbers
from spatialpp.scores.labelled import Values
from spatialpp.scores.pooled import Pairs, event_pairs


def roc_curve(
    observation: Values,
    probability: Values,
    *,
    threshold: Values = None,
    above: bool = False,
    weights: Values = None,
) -> xr.Dataset:
    """Return the `hit_rate` and `false_alarm_rate` of warning at each `probability` or more.

    The first `point` never warns. `area` is the chance that an event had a higher probability than
    a non-event, with ties counted half, and NaN unless both occur. The event is as in
    `brier_decomposition`.
    """
    cutoffs, *warned = _hits_and_false_alarms(
        event_pairs(observation, probability, threshold, above, weights)
    )
    hits, alarms = (shares / (shares[-1] or np.nan) for shares in warned)
    return xr.Dataset(
        {
            "probability": ("point", cutoffs),
            "false_alarm_rate": ("point", alarms),
            "hit_rate": ("point", hits),
            "area": np.diff(alarms) @ (hits[1:] + hits[:-1]) / 2,
        }
    )


def roc_area(
    observation: Values,
    probability: Values,
    *,
    threshold: Values = None,
    above: bool = False,
    weights: Values = None,
) -> float:
    """Return the area under the `roc_curve`. Higher is better: 1 is perfect, and 0.5 is chance."""
    curve = roc_curve(observation, probability, threshold=threshold, above=above, weights=weights)
    return float(curve["area"])


def economic_value(
    observation: Values,
    probability: Values,
    *,
    threshold: Values = None,
    above: bool = False,
    cost_loss: ArrayLike | None = None,
    weights: Values = None,
) -> xr.Dataset:
    """Return the share of a perfect forecast's saving over climatology that this one achieves.

    A user can pay a cost to avoid the loss that the event brings. `value` is for one who does so
    when the probability is at least their `cost_loss` ratio, by default 0.01 to 0.99. `potential`
    is for the cut-off that is best in hindsight. Higher is better, and both are NaN if the event
    always or never happens. The event is as in `brier_decomposition`.
    """
    wanted = np.arange(1, 100) / 100 if cost_loss is None else cost_loss
    ratios = np.array(check_numbers("cost_loss", wanted, shares=True))
    cutoffs, hits, alarms = _hits_and_false_alarms(
        event_pairs(observation, probability, threshold, above, weights)
    )
    # Savings are against never acting, in units of the loss.
    climatology = np.maximum(hits[-1] * (1 - ratios) - alarms[-1] * ratios, 0)
    possible = hits[-1] * (1 - ratios) - climatology if hits[-1] and alarms[-1] else np.nan
    acting = np.searchsorted(-cutoffs, -ratios * (1 - 1e-7), side="right") - 1  # 1 - 0.9 meets 0.1
    savings = {
        "value": hits[acting] * (1 - ratios) - alarms[acting] * ratios,
        "potential": np.array([np.max(hits * (1 - ratio) - alarms * ratio) for ratio in ratios]),
    }
    return xr.Dataset(
        {name: ("cost_loss", (saved - climatology) / possible) for name, saved in savings.items()},
        {"cost_loss": ratios},
    )


def _hits_and_false_alarms(pairs: Pairs) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return falling cut-offs, and the shares of all cases that are hits and false alarms."""
    starts = np.append(0, pairs.ends_of_ties()[:-1])
    shares = pairs.weights / pairs.weights.sum()
    hits, alarms = (
        np.append(0, np.add.reduceat(shares * kind, starts)[::-1].cumsum())
        for kind in (pairs.observation, 1 - pairs.observation)
    )
    return np.append(np.inf, pairs.forecast[starts][::-1]), hits, alarms
