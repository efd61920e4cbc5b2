"""Check data against what a method needs, and new data against what a fit was trained on."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from spatialpp.data import layout
from spatialpp.data.cases import Cases
from spatialpp.data.times import show_lead_time
from spatialpp.errors import DataError, listing, warn

if TYPE_CHECKING:
    from spatialpp.contract.method import Needs

_FORECASTS = ("forecast", "forecast_mean", "forecast_sd")


def training_cases(data: xr.Dataset, method: str, needs: "Needs") -> Cases:
    """Return the cases to train on."""
    data = layout.check(data)
    _check_needs(data, method, needs)
    if not needs.days:  # nothing is learnt, so no observation is needed
        return Cases.gather(data.drop_vars("observation", errors="ignore"))
    if "observation" not in data.variables:
        raise DataError(f"{method} is trained on observations, but the data have no 'observation'.")
    if not needs.forecasts:
        data = data.drop_vars([*_FORECASTS, "member", "member_group"], errors="ignore")
    cases = Cases.gather(data)
    if not len(cases):
        raise DataError(
            "No station has both a forecast and an observation at any time in the training data. "
            "Check that their times and station ids agree."
        )
    if cases.members is not None and np.isnan(cases.members[0]).any():
        absent = np.isnan(cases.members).all(axis=0)
        if absent.any():
            warn(
                f"The member {listing(data.member.values[absent])} has no forecast in the "
                "training data, so the fit does without it."
            )
            cases = Cases.gather(data.isel(member=~absent))
    low, high = needs.support
    if len(outside := cases.observation[(cases.observation < low) | (cases.observation > high)]):
        raise DataError(
            f"{method} takes observations from {low:g} to {high:g}, but one is {outside[0]:g}. "
            "Correct it, or choose a method that suits this quantity."
        )
    return cases


def with_provenance(parameters: xr.Dataset, cases: Cases) -> xr.Dataset:
    """Add the facts about the training data that `new_cases` checks against."""
    data = cases.data
    times = data.variables["time"].values
    times = times[np.bincount(cases.time_index, minlength=len(times)) > 0] if len(cases) else times
    attributes: dict[str, Any] = {
        "training_start": np.datetime_as_string(times.min(), unit="s"),
        "training_end": np.datetime_as_string(times.max(), unit="s"),
        "training_days": len(times),
        "training_stations": np.count_nonzero(np.bincount(cases.station_index)),
        "training_cases": len(cases),
    }
    if (lead_time := layout.lead_time_of(data)) is not None:
        attributes["lead_time_seconds"] = int(lead_time / np.timedelta64(1, "s"))
    if (units := layout.units_of(data)) is not None:
        attributes["forecast_units"] = units
    if cases.members is not None:
        meaning = {"long_name": "usual distance from the ensemble mean, to fill a missing member"}
        coords = {
            "member": data.variables["member"].values.astype(str),
            "member_offset": ("member", cases.offsets, meaning),
        }
        if "member_group" in data.variables:
            names = data.member_group.broadcast_like(data.member).fillna("").values
            coords["member_group"] = ("member", names.astype(str))
        parameters = parameters.assign_coords(coords)
    elif "forecast_sd" in data.variables:
        attributes["trained_on"] = "forecast_mean, forecast_sd"
    return parameters.assign_attrs(attributes)


def trained_lead_time(parameters: xr.Dataset) -> np.timedelta64 | None:
    """Return the lead time of a fit's training data, if they stated it."""
    seconds = parameters.attrs.get("lead_time_seconds")
    return None if seconds is None else np.timedelta64(int(seconds) * 10**9, "ns")


def new_cases(data: xr.Dataset, parameters: xr.Dataset, method: str, needs: "Needs") -> Cases:
    """Return the cases to forecast, from checked data without observations."""
    _check_needs(data, method, needs)
    _check_setting(data, parameters)
    if "member" in parameters.coords:
        data = _with_trained_members(data, parameters)
        return Cases.gather(data, parameters.variables["member_offset"].values)
    if "trained_on" in parameters.attrs and not {"forecast", "forecast_sd"} & set(data.variables):
        raise DataError("The fit uses the ensemble's spread, but the data have no 'forecast_sd'.")
    return Cases.gather(data)


def _check_needs(data: xr.Dataset, method: str, needs: "Needs") -> None:
    if empty := [name for name in ("time", "station", "member") if data.sizes.get(name) == 0]:
        raise DataError(f"The data have no {empty[0]} left. Check how they were selected.")
    if needs.forecasts and not layout.has_forecasts(data):
        raise DataError(
            f"{method} needs 'forecast' or 'forecast_mean', but the data have neither. "
            "For a table, list the member columns with columns={'member': [...]}."
        )
    if needs.members and "forecast" not in data.variables:
        raise DataError(
            f"{method} needs the ensemble's members, but the data have only their mean. "
            "Choose a method that works from mean and spread, such as 'spatial-emos+'."
        )


def _check_setting(data: xr.Dataset, parameters: xr.Dataset) -> None:
    trained, found = trained_lead_time(parameters), layout.lead_time_of(data)
    if trained is not None and found is not None and trained != found:
        raise DataError(
            f"The fit is for a lead time of {show_lead_time(trained)}, but the new forecasts "
            f"have {show_lead_time(found)}. Fit a model for each lead time."
        )
    trained_units, units = parameters.attrs.get("forecast_units"), layout.units_of(data)
    if trained_units and units and trained_units != units:
        raise DataError(
            f"The fit is in {trained_units}, but the new forecasts are in {units}. "
            "Convert them, or fit again."
        )


def _with_trained_members(data: xr.Dataset, parameters: xr.Dataset) -> xr.Dataset:
    trained = parameters.variables["member"].values.tolist()
    found = data.variables["member"].values.tolist() if "forecast" in data.variables else []
    lacking = [member for member in trained if member not in found]
    unknown = [member for member in found if member not in trained]
    if lacking and (unknown or not found):
        raise DataError(
            f"The members do not match the fit: the new forecasts lack {listing(lacking)}, and "
            f"have {listing(unknown) or 'only a mean'} instead. Give them the members and labels "
            "of the training data, or fit again."
        )
    if lacking:
        warn(f"The new forecasts lack the member {listing(lacking)}, which counts as missing.")
    if unknown:
        warn(f"The fit does not know the member {listing(unknown)}, which is left out.")
    data = data.drop_vars("member_group", errors="ignore")
    if found != trained:
        data = data.reindex(member=trained)
    if "member_group" in parameters.coords:
        data = data.assign_coords(member_group=parameters.variables["member_group"])
    return data
