"""Statistics of members that allow for missing ones, and the labels of an enlarged ensemble."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from spatialpp.errors import DataError

STATISTICS = ("mean", "sd", "min", "max", "probability", "quantile")


def inclusive(threshold: ArrayLike) -> np.ndarray:
    """Raise a decimal such as 0.1 to its float32 form, so that a stored 0.1 is not above it.

    Forecasts and observations share this rule, whatever type they have by now. A number just below
    a decimal stays below it, since that is how a CDF's limit from the left is asked for.
    """
    given = np.asarray(threshold, float)
    with np.errstate(over="ignore", invalid="ignore"):
        decimal = given.round(6)
        stored = decimal.astype(np.float32)
        is_decimal = (decimal <= given) & (given - decimal <= 1e-15 * np.abs(given))  # as 3 * 0.1
        return np.where(is_decimal & np.isfinite(stored), np.maximum(given, stored), given)


def statistic(kind: str, number: float, members: np.ndarray) -> np.ndarray:
    """Return one of `STATISTICS` of the members (case, member) that are present, or else NaN.

    `number` is a probability's threshold or a quantile's level. A single member has the sd 0.
    """
    if kind in ("min", "max"):
        return (np.fmin if kind == "min" else np.fmax).reduce(members, axis=1)
    present = ~np.isnan(members)
    count = np.count_nonzero(present, axis=1)
    if kind == "quantile":
        ordered, last = np.sort(members, axis=1), np.maximum(count - 1, 0)  # NaN comes last
        below, share = np.divmod(number * last, 1)
        case, below = np.arange(len(members)), below.astype(int)
        low, high = ordered[case, below], ordered[case, np.minimum(below + 1, last)]
        return low + share * (high - low)
    divisor = np.where(count > 0, count, np.nan)
    if kind == "probability":
        return np.count_nonzero(members > inclusive(number), axis=1) / divisor
    # Measured from the least, identical members have exactly their own mean and no spread.
    least = np.fmin.reduce(members, axis=1)
    above = np.where(present, members - least[:, None], 0)
    mean = above.sum(axis=1) / divisor
    if kind == "mean":
        return least + mean
    deviations = (above - mean[:, None]) * present
    return np.sqrt(np.einsum("cm,cm->c", deviations, deviations) / np.maximum(divisor - 1, 1))


def check_members(data: xr.Dataset, function: str) -> None:
    """Refuse checked data that have no members to make more of."""
    if "forecast" not in data.data_vars:
        hint = "data.rename(forecast_mean='forecast') makes their mean the one member"
        raise DataError(
            f"{function} needs members in 'forecast', which these data lack. "
            + (f"Add them, or {hint}." if "forecast_mean" in data else "Read them with read().")
        )
    if empty := [str(dim) for dim, size in data.forecast.sizes.items() if not size]:
        raise DataError(f"The data have no {empty[0]} left. Check how they were selected.")


def stated_groups(data: xr.Dataset) -> list[str]:
    """Return the name of each member's group, or "" if it has none."""
    names = data.variables["member_group"].values if "member_group" in data.variables else ""
    return ["" if pd.isna(n) else str(n) for n in np.broadcast_to(names, data.sizes["member"])]


def with_copies(
    data: xr.Dataset, forecast: xr.Variable, labels: Sequence[str], groups: Sequence[str]
) -> xr.Dataset:
    """Put in a forecast whose members are whole copies of the ensemble, one after another."""
    count = data.sizes["member"]
    # A stored mean and spread would describe the smaller ensemble.
    stale = ["forecast", "forecast_mean", "forecast_sd", "member", "member_group"]
    rest = data.drop_vars(stale, errors="ignore")
    rest = rest.isel(member=np.arange(len(labels)) % count, missing_dims="ignore")
    rest = rest.assign_coords(member=np.array(labels), member_group=("member", np.array(groups)))
    return rest.assign(forecast=(forecast.dims, forecast.data, data.forecast.attrs))
