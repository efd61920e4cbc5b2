"""Tell valid times from issue times, and lay a source out by time or by run."""

import numpy as np
import pandas as pd
import xarray as xr

from spatialpp.data.spelling import key
from spatialpp.data.times import parse_times, show_lead_time, show_time, to_lead_time
from spatialpp.errors import DataError, OptionError, listing, warn
from spatialpp.io.arrays.source import Draft, texts
from spatialpp.limits import check_memory

_AFTER_AN_ISSUE_TIME = ("step", "predictiontimedelta")  # cfgrib and EUPPBench; WeatherBench
_REAL_DATES = ("standard", "gregorian", "proleptic_gregorian", "noleap", "365_day")
_RUN = ("issue_time", "lead_time")


def name_times(draft: Draft) -> np.ndarray | None:
    """Give the draft `time`, or `issue_time` and `lead_time`, and select the lead times.

    If it has none of those that were asked for, return the ones that it has.
    """
    _refuse_other_shapes(draft)
    names = _names(draft)
    valid, lead = _valid_and_lead(draft, names)
    dims = tuple(dict.fromkeys([*valid.dims, *(() if lead is None else lead.dims)]))
    if "member" in dims:
        raise DataError(
            f"The members in {draft.source} have different times, as in a time-lagged ensemble. "
            "Give them all the issue time and the lead time of the latest run."
        )
    sizes = {dim: (valid.sizes | (lead.sizes if lead is not None else {}))[dim] for dim in dims}
    times = valid.set_dims(sizes).values
    if lead is None:
        _by_time(draft, dims, times, np.ones(times.shape, dtype=bool))
        return None
    leads = lead.set_dims(sizes).values
    wanted = np.array(draft.request.lead_times or np.unique(leads))
    if not (chosen := np.isin(leads, wanted)).any():
        return np.unique(leads)
    if len(present := np.unique(leads[chosen])) > 1:
        _by_run(draft, dims, times - leads, leads, chosen)
        return None
    _by_time(draft, dims, times, chosen)
    draft.coords["lead_time"] = xr.Variable((), present[0])
    if names.get("issue_time") == "issue_time" and dims == ("time",):
        draft.coords["issue_time"] = draft.coords["time"] - present[0]
    return None


def _refuse_other_shapes(draft: Draft) -> None:
    for name, variable in draft.rest.items():
        if {"sample_dimension", "instance_dimension"} & set(variable.attrs):
            raise DataError(
                f"{draft.source} holds ragged time series, indexed by {name!r}, which cannot be "
                "read. Save it as a table with a row for each station and time."
            )
    if any(key(dim) in ("year", "hdate") and size > 1 for dim, size in draft.sizes.items()):
        raise DataError(
            f"{draft.source} holds reforecasts for several years under each date, so its times are "
            "not those of its values. Stack the years and dates into one dimension of true issue "
            "times with xarray, and pass that Dataset to read."
        )
    if any(key(dim) == "year" for dim in draft.sizes) and draft.find("lead_time"):
        warn(f"{draft.source} has a dimension 'year'. Its dates are read without regard to it.")


def _names(draft: Draft) -> dict[str, str]:
    """Find the variables for the three roles. One called just `time` may have either of two."""
    names = {role: name for role in _RUN if (name := draft.find(role))}
    taken = {*names.values(), *draft.given.values()}
    others = [name for name in draft.matches("time") if key(name) != "time" and name not in taken]
    if valid := draft.given.get("time") or next((n for n in others if n in draft.rest), None):
        names["time"] = valid
    free = [name for name in draft.rest if name not in {*taken, valid}]
    plain = [name for name in free if key(name) == "time"]
    plain += [name for name in free if draft.attribute(name, "standard_name") == "time"]
    if not plain:
        return names
    name, lead = plain[0], names.get("lead_time", "")
    stated = draft.attribute(name, "standard_name") == "time"
    after_issue = key(lead) in _AFTER_AN_ISSUE_TIME
    if valid:
        if "time" not in draft.given and (after_issue or not stated):
            names.setdefault("issue_time", name)
    elif "issue_time" in names:
        names["time"] = name
    elif after_issue and not stated:
        names["issue_time"] = name
    else:
        names["time"] = name
        several = lead in draft.rest and draft.rest[lead].size > 1
        crossed = several and not set(draft.rest[lead].dims) <= set(draft.rest[name].dims)
        if crossed and (after_issue or not stated):
            raise DataError(
                f"{name!r} beside {lead!r} in {draft.source} may be the issue time or the valid "
                f"time. Say which with columns={{'issue_time': {name!r}}} or "
                f"columns={{'time': {name!r}}}."
            )
    return names


def _valid_and_lead(draft: Draft, names: dict[str, str]) -> tuple[xr.Variable, xr.Variable | None]:
    valid = _dates(draft, names["time"], "time (valid)") if "time" in names else None
    issued = _dates(draft, names["issue_time"], "issue_time") if "issue_time" in names else None
    lead = _durations(draft, names["lead_time"]) if "lead_time" in names else None
    if valid is not None and issued is not None:
        if lead is not None and (valid - issued != lead).any():
            raise DataError(
                f"{names['time']!r} is not {names['issue_time']!r} plus {names['lead_time']!r} in "
                f"{draft.source}. Correct one, or drop it."
            )
        lead = valid - issued
        if (lead.values < np.timedelta64(0, "h")).any():
            raise DataError(
                f"{names['issue_time']!r} is later than {names['time']!r} in {draft.source}. "
                "Say which is the issue time with columns=."
            )
    if valid is not None:
        return valid, lead
    if issued is None:
        raise DataError(
            f"{draft.source} has no time among {listing(draft.understood, 12)}. "
            "Name it with columns={'time': ...}."
        )
    if lead is None and "observation" in draft.values and len(draft.values) == 1:
        return issued, None  # an analysis is valid when it is issued
    if lead is None:
        if len(draft.request.lead_times) != 1:
            raise DataError(
                f"{draft.source} has issue times but no lead time. State one with lead_time=."
            )
        lead = xr.Variable((), draft.request.lead_times[0])
    return issued + lead, lead


def _dates(draft: Draft, name: str, meaning: str) -> xr.Variable:
    variable = draft.take(name, meaning)
    stored = np.ravel(variable.values)
    calendar = str(variable.attrs.get("calendar") or getattr(stored[0], "calendar", "standard"))
    if calendar.lower() not in _REAL_DATES:
        raise DataError(
            f"{name!r} in {draft.source} is in the calendar {calendar!r}, whose days are not real "
            "ones. Convert it with xarray's convert_calendar('standard')."
        )
    values, units = stored, str(variable.attrs.get("units", ""))
    if stored.dtype.kind in "fiu" and "since" in units:
        try:
            coded = xr.Variable("n", stored, {"units": units, "calendar": calendar})
            values = xr.coders.CFDatetimeCoder().decode(coded).values
        except (ValueError, OverflowError, TypeError) as error:
            raise DataError(
                f"{name!r} in {draft.source} cannot be read as {units!r}. Correct its values, or "
                "its units to ones like 'hours since 2020-01-01'."
            ) from error
    if values.dtype.kind != "M":
        values = parse_times(texts(xr.Variable("n", values)).tolist(), draft.request.date_format)
    if (wrong := np.isnat(values)).any():
        raise DataError(
            f"{name!r} in {draft.source} holds {listing(stored[wrong], 3)}, which is not a time. "
            "Give it units such as 'hours since 2020-01-01', or say how to read it with "
            "date_format=."
        )
    if stored.dtype.kind == "f":  # fractions of a day are inexact
        values = pd.DatetimeIndex(values).round("s").to_numpy()
    return xr.Variable(variable.dims, values.astype("datetime64[ns]").reshape(variable.shape))


def _durations(draft: Draft, name: str) -> xr.Variable | None:
    variable = draft.take(name, "lead_time")
    stored, units = np.ravel(variable.values), str(variable.attrs.get("units", "")).strip()
    if pd.isna(stored).all():
        return None
    distinct, places = np.unique(stored, return_inverse=True)
    written = distinct if stored.dtype.kind == "m" else texts(xr.Variable("n", distinct))
    if stored.dtype.kind in "fiu":
        written = np.strings.add(written, f" {units.lower() or 'h'}")
        draft.understood[name] = f"lead_time, in {units or 'hours'}"
    try:
        leads = pd.TimedeltaIndex([to_lead_time(lead) for lead in written]).round("s")
    except OptionError as error:
        raise DataError(
            f"{name!r} in {draft.source} holds {listing(written, 3)}, which are not all lead "
            "times. Give it units such as 'hours', or name another with columns=."
        ) from error
    if not units and stored.dtype.kind in "fiu" and leads.max() > pd.Timedelta(days=120):
        raise DataError(
            f"{name!r} in {draft.source} reaches {distinct[-1]:g}, which is too many hours. "
            "Give it units, such as 'seconds'."
        )
    values = leads.to_numpy("timedelta64[ns]")[places]
    return xr.Variable(variable.dims, values.reshape(variable.shape))


def _by_time(draft: Draft, dims: tuple, times: np.ndarray, chosen: np.ndarray) -> None:
    """Make one dimension of the chosen cells, in order of time."""
    if (twice := pd.Index(times[chosen]).duplicated()).any():
        _refuse_repeat(draft, f"time {show_time(times[chosen][twice][0])}")
    cells = np.argwhere(chosen)[np.argsort(times[chosen])]
    places = {dim: np.unique(cells[:, k]) for k, dim in enumerate(dims)}
    along = [dim for dim in dims if len(places[dim]) > 1] or list(dims[:1])
    if len(along) > 1:
        draft.select({dim: xr.Variable("_cell", cells[:, k]) for k, dim in enumerate(dims)})
        along = ["_cell"]
    else:
        draft.select(
            {
                dim: _as_slice(cells[:, k]) if dim in along else cells[0, k]
                for k, dim in enumerate(dims)
            }
        )
    draft.rename(dict.fromkeys(along, "time"))
    draft.coords["time"] = xr.Variable("time", np.sort(times[chosen]))


def _by_run(
    draft: Draft, dims: tuple, issued: np.ndarray, leads: np.ndarray, chosen: np.ndarray
) -> None:
    """Lay the chosen cells out on (issue_time, lead_time)."""
    runs, row = np.unique(issued[chosen], return_inverse=True)
    steps, column = np.unique(leads[chosen], return_inverse=True)
    if (twice := pd.Index(row * len(steps) + column).duplicated()).any():
        run, step = runs[row[twice][0]], steps[column[twice][0]]
        _refuse_repeat(draft, f"run of {show_time(run)} at {show_lead_time(step)}")
    what, remedy = f"The runs of {draft.source}", "Choose fewer with lead_time=."
    check_memory(40.0 * len(runs) * len(steps), what, remedy, DataError)
    origin = np.full((len(dims), len(runs), len(steps)), -1)
    origin[:, row, column] = np.argwhere(chosen).T
    # Usually each of the source's dimensions already is one of the two, and nothing need be read.
    places, renamed = {}, {}
    for dim, index in zip(dims, origin, strict=True):
        if (index == index[0, 0]).all():
            places[dim] = index[0, 0]
        elif (index == index[:, :1]).all():
            places[dim], renamed[dim] = _as_slice(index[:, 0]), "issue_time"
        elif (index == index[:1]).all():
            places[dim], renamed[dim] = _as_slice(index[0]), "lead_time"
    if origin.min() >= 0 and len(places) == len(dims) and len({*renamed.values()}) == len(renamed):
        draft.select(places)
        draft.rename(renamed)
    else:
        size = sum(v.size for v in draft.values.values()) / chosen.size * origin[0].size
        check_memory(16.0 * size, what, remedy, DataError)
        _gather(draft, dims, origin)
    draft.coords["issue_time"] = xr.Variable("issue_time", runs)
    draft.coords["lead_time"] = xr.Variable("lead_time", steps)


def _gather(draft: Draft, dims: tuple, origin: np.ndarray) -> None:
    cell = ("_run", "_step")
    draft.select({dim: xr.Variable(cell, origin[k].clip(0)) for k, dim in enumerate(dims)})
    present = xr.Variable(cell, origin[0] >= 0)
    for group in (draft.values, draft.rest):
        for name, variable in group.items():
            if "_run" in variable.dims:
                group[name] = variable.where(present, "" if variable.dtype.kind in "OU" else np.nan)
                group[name].attrs = variable.attrs
    draft.rename(dict(zip(cell, _RUN, strict=True)))


def _as_slice(index: np.ndarray) -> slice | np.ndarray:
    return slice(index[0], index[-1] + 1) if (np.diff(index) == 1).all() else index


def _refuse_repeat(draft: Draft, what: str) -> None:
    raise DataError(
        f"The {what} appears more than once in {draft.source}. Drop the repeats, or name the "
        "variable that tells them apart with columns={'lead_time': ...}."
    )
