"""Judge which methods can run on some data, from what they declare."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
import pandas as pd
import xarray as xr

from spatialpp import distances
from spatialpp.contract import Method, Needs, matching
from spatialpp.data import layout, quantities
from spatialpp.data.windows import Calendar
from spatialpp.errors import DataError
from spatialpp.methods import WRAPPERS, method, method_names, prefix_and_margin


def judge_methods(data: xr.Dataset) -> pd.DataFrame:
    """Return each `method`, whether it `can_run`, and if not, the `reason`."""
    first, on_grid = layout.split_lead_times(data)[0], bool(layout.grid_of(data))
    parts = quantities.split(first) if quantities.several(first) else {"": first}

    @cache  # most methods need the same
    def lacks(quantity: str, needs: Needs) -> str:
        return (_unmet if on_grid else _obstacle)(needs, parts[quantity])

    reasons = {
        name: "forecasts only at its training stations"
        if on_grid and not method(name).gives.new_places
        else _reason(method(name), quantities.units(first), lacks)
        for name in method_names()
    }
    rows = [(name, not reason, reason) for name, reason in reasons.items()]
    return pd.DataFrame(rows, columns=["method", "can_run", "reason"])


def _reason(
    chosen: Method, units: dict[str, str | None], lacks: Callable[[str, Needs], str]
) -> str:
    """Say why a method cannot run on these quantities, from what it declares. Empty if it can."""
    try:
        margins = chosen.margins_by_quantity(units)
    except DataError as error:
        return _in_short(error)
    reasons = {name: why for name in margins.methods if (why := lacks(name, margins.needs(name)))}
    if len(reasons) == len(margins.methods) and len(set(reasons.values())) == 1:
        return reasons.popitem()[1]
    return "; ".join(f"for {name}, {reason}" for name, reason in reasons.items())


def _in_short(error: DataError) -> str:
    return error.in_short or str(error)


def _unmet(needs: Needs, data: xr.Dataset) -> str:
    try:
        matching.check_needs(data, "it", needs)
    except DataError as error:
        return _in_short(error)
    return ""


def _obstacle(needs: Needs, data: xr.Dataset) -> str:
    """Say what one quantity at stations lacks for training. Empty if nothing."""
    try:
        matching.check_needs(data, "it", needs, training=True)
        if needs.positions:
            distances.positions(data, layout.has_values(data.observation, "station"))
    except DataError as error:
        return _in_short(error)
    if needs.positions and data.sizes["station"] < 3:
        return "needs at least 3 stations"
    if not needs.days:
        return ""
    low, high = needs.support
    if ((data.observation < low) | (data.observation > high)).any():
        return f"takes observations from {low:g} to {high:g}"
    observed = layout.has_values(data.observation, "time")
    days = len(Calendar(data.time.values, observed, np.timedelta64(0, "h")).known(None))
    return f"usually trains on {needs.days} days, but there are {days}" if days < needs.days else ""


def show_methods(methods: pd.DataFrame) -> Iterator[str]:
    """Yield a line for each reason."""
    for reason, rows in methods.sort_values("reason", kind="stable").groupby("reason"):
        names = _shortened(rows.method.tolist())
        yield f"cannot run ({reason}): {names}" if reason else f"can run: {names}"


def _shortened(names: list[str]) -> str:
    """Name each margin once, with the prefixes that it comes with."""
    prefixes = defaultdict(list)
    for prefix, margin in map(prefix_and_margin, names):
        prefixes[margin].append(prefix)
    alike = defaultdict(list)
    for margin, forms in prefixes.items():
        alike[tuple(p for p in ("", *WRAPPERS) if p in forms)].append(margin)
    shown = []
    for shared, margins in alike.items():
        if shared == ("",) or len(shared) * len(margins) <= 3:
            shown.append(", ".join(prefix + margin for margin in margins for prefix in shared))
        else:
            after = f"{'alone or ' * ('' in shared)}after {' or '.join(filter(None, shared))}"
            shown.append(f"{', '.join(margins)} ({'each ' * (len(margins) > 1)}{after})")
    return "; ".join(shown)
