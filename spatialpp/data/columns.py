"""Decide what each column of a table holds."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from spatialpp.data.cells import Cells
from spatialpp.errors import DataError, OptionError, check_choice, listing, suggestion, warn

Columns: TypeAlias = Mapping[str, str | Sequence[str]]

# Spellings are compared in lower case, without spaces, punctuation or a bracketed unit.
SPELLINGS = {
    "time": "validtime validdate validdttm valid datetime date timestamp messdatum datum time",
    "time_of_day": "timeofday hour uhrzeit",
    "issue_time": "issuetime forecastreferencetime referencetime inittime initdate basetime "
    "runtime fcstdttm fcdate",
    "lead_time": "leadtime forecastperiod lead step",
    "station": "stationid stationsid sid wmoid stid siteid station site id",
    "member": "member realization realisation ensemblemember number",
    "member_group": "membergroup",
    "forecast": "forecast fcst fc",
    "forecast_mean": "forecastmean ensemblemean ensmean fcmean mean",
    "forecast_sd": "forecastsd ensemblesd enssd ensstd ensspread fcsd sd std spread",
    "observation": "observation observations observed obs",
    "latitude": "latitude lat stationlatitude geobreite",
    "longitude": "longitude lon long lng stationlongitude geolaenge",
    "x": "x easting",
    "y": "y northing",
    "altitude": "altitude elevation elev alt height stationaltitude stationshoehe",
    "station_name": "stationname stationsname name",
    "region": "region state bundesland",
}
_RANKED = {role: spellings.split() for role, spellings in SPELLINGS.items()}
_KNOWN = {spelling for spellings in _RANKED.values() for spelling in spellings}
_UNIT = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]\s*$")
_UNPERTURBED = {"control", "ctrl", "ctl", "cf", "hres"}


@dataclass(frozen=True)
class Roles:
    """The column for each name in the layout, the members of a wide table, and the rest."""

    named: dict[str, str]
    members: list[str]
    others: list[str]


def key(name: str) -> str:
    """Reduce a column name to what is compared."""
    return re.sub(r"[\W_]", "", _UNIT.sub("", name).casefold())


def stated_unit(name: str) -> str | None:
    """Return the unit in a name such as 'obs (K)'."""
    return match[1].strip() if (match := _UNIT.search(name)) else None


def known_names(columns: Columns) -> set[str]:
    """Return the keys that mark a line as the header."""
    for role in columns:
        check_choice("name in columns=", role, SPELLINGS)
    return _KNOWN | {key(name) for names in columns.values() for name in _as_list(names)}


def assign_roles(cells: Cells, columns: Columns) -> Roles:
    """Take the user's word first, then the usual spellings, and then look for members."""
    available, source = list(cells.table.cells.columns), cells.table.source
    named: dict[str, str] = {}
    members: list[str] = []
    for role, names in columns.items():
        found = [_find(name, available, source) for name in _as_list(names)]
        if role == "member" and not isinstance(names, str):
            members = found
        elif len(found) == 1:
            named[role] = found[0]
        else:
            raise OptionError(f"columns= takes one column for {role!r}, but got {names!r}.")
    taken = [*named.values(), *members]
    if twice := [name for name, count in Counter(taken).items() if count > 1]:
        raise OptionError(f"columns= gives {listing(twice)} two roles. Give each column one.")
    free = [name for name in available if name not in taken]
    for role, spellings in _RANKED.items():
        if role not in named and not (members and role in ("member", "forecast")):
            matches = [name for word in spellings for name in free if key(name) == word]
            if len(matches) > 1 and role not in ("time", "station"):
                raise DataError(
                    f"The columns {listing(matches)} of {source} could each be the {role}. "
                    f"Choose with columns={{{role!r}: {matches[0]!r}}}."
                )
            if matches:
                named[role] = matches[0]
                free.remove(matches[0])
    _settle_time(cells, columns, named, free)
    if "member" in named and "forecast" not in named:
        _settle_member(columns, named, free, members, source)
    if not members and "forecast" not in named and "forecast_mean" not in columns:
        members = _find_members(cells, free, has_summary="forecast_mean" in named)
    return Roles(named, members, [name for name in free if name not in members])


def _as_list(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else [str(name) for name in names]


def _find(name: str, available: list[str], source: str) -> str:
    matches = [name] if name in available else [c for c in available if key(c) == key(name)]
    if len(matches) != 1:
        raise DataError(
            f"{source} has no column {name!r}.{suggestion(name, available)} "
            f"Its columns are {listing(available, 20)}."
        )
    return matches[0]


def _settle_time(cells: Cells, columns: Columns, named: dict[str, str], free: list[str]) -> None:
    """Work out a column called just 'time', which may be the issue time or the time of day."""
    if plain := next((name for name in free if key(name) == "time"), None):
        is_clock = all(len(text) < 8 or text[2] == ":" for text in set(cells.labels(plain)))
        role = "time_of_day" if is_clock else "issue_time"
        if role not in named and (is_clock or key(named["time"]).startswith("valid")):
            named[role] = plain
            free.remove(plain)
    # cfgrib and EUPPBench pair `step` with a `time` that is the issue time.
    spelt = (key(named.get("time", "")), key(named.get("lead_time", "")))
    if spelt == ("time", "step") and "time" not in columns and "issue_time" not in named:
        named["issue_time"] = named.pop("time")
    if "time" not in named and "issue_time" not in named:
        raise DataError(
            f"{cells.table.source} has no column for the valid time among "
            f"{listing(cells.table.cells.columns, 12)}. Name it with columns={{'time': ...}}."
        )


def _settle_member(
    columns: Columns, named: dict[str, str], free: list[str], members: list[str], source: str
) -> None:
    """Work out a `member` column that has no `forecast` column beside it."""
    if value := next((name for name in free if key(name) == "value"), None):
        named["forecast"] = value
        free.remove(value)
    elif "member" in columns:  # a wide table of one member
        members.append(named.pop("member"))
    else:
        raise DataError(
            f"{source} has the column {named['member']!r}, which labels members, but no column "
            "of forecasts. Name that with columns={'forecast': ...}, or list the members of a "
            "wide table with columns={'member': [...]}."
        )


def _find_members(cells: Cells, free: list[str], has_summary: bool) -> list[str]:
    """Take a numbered family of columns, or else all columns of numbers if they are alike."""
    numeric = {}
    for name in free:
        values, is_text = cells.try_numbers(name)
        if is_text.sum() <= np.isfinite(values).sum() and not name.startswith("unnamed_"):
            numeric[name] = values
    stems = {name: re.sub(r"\d+", "#", key(name)) for name in numeric}
    families = [stem for stem, count in Counter(stems.values()).items() if count > 1]
    if has_summary and not families:
        return []
    members = list(numeric)
    if len(families) == 1:
        members = [n for n in numeric if stems[n] == families[0] or key(n) in _UNPERTURBED]
    source = cells.table.source
    if odd := _odd_ones_out({name: numeric[name] for name in members}):
        raise DataError(
            f"It is unclear which columns of {source} are members: {listing(odd)} "
            f"{'is' if len(odd) == 1 else 'are'} unlike the others among {listing(members, 12)}. "
            "List the members with columns={'member': [...]}."
        )
    if len(members) == 1:
        warn(
            f"Column {members[0]!r} of {source} is taken as a deterministic forecast. "
            f"Confirm that with columns={{'forecast': {members[0]!r}}}."
        )
    if left := [name for name in numeric if name not in members]:
        warn(
            f"{listing(left)} in {source} will be kept as covariates, and {listing(members, 3)} "
            "as members. To choose, list the members with columns={'member': [...]}."
        )
    return members


def _odd_ones_out(columns: dict[str, np.ndarray]) -> list[str]:
    """Name the columns whose level or spread is far from the typical column's."""
    columns = {name: v[np.isfinite(v)] for name, v in columns.items() if np.isfinite(v).any()}
    if len(columns) < 2:
        return []
    means = np.array([values.mean() for values in columns.values()])
    spreads = np.array([values.std() for values in columns.values()])
    level, spread = np.median(means), np.sort(spreads)[(len(spreads) - 1) // 2]
    # A few rows say little about a column's spread, so they are judged by its level alone.
    if min(map(len, columns.values())) < 30:
        odd = np.abs(means - level) > 10 * max(spread, np.median(np.abs(means - level)), 1.0)
    else:
        odd = (np.abs(means - level) > 1.5 * spread) | (spreads > 4 * spread)
        odd |= spreads < spread / 4
    return [name for name, is_odd in zip(columns, odd & (spread > 0), strict=True) if is_odd]
