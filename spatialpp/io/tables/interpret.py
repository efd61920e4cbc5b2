"""Take a table from its cells to a Dataset: decide what it holds, and what each column is."""

import numpy as np
import xarray as xr

from spatialpp.data.layout import STATION_FACTS
from spatialpp.errors import DataError, listing, suggestion, warn
from spatialpp.io.names import VALUE_ROLES, Columns, as_list, key, matching, role_of
from spatialpp.io.request import Request, VariableError
from spatialpp.io.tables.cells import Cells
from spatialpp.io.tables.pivot import arrange, arrange_stations
from spatialpp.io.tables.roles import Roles
from spatialpp.io.tables.station_columns import settle_stations
from spatialpp.io.tables.time_columns import has_times, settle_times
from spatialpp.io.tables.value_columns import (
    rows_of_variable,
    settle_forecasts,
    settle_observations,
    stem,
    words,
)

_FORECAST_ROLES = (*VALUE_ROLES[:3], "member", "member_group")


def interpret(cells: Cells, request: Request) -> tuple[xr.Dataset, dict[str, str]]:
    """Return the Dataset, and what each column was taken for."""
    roles = Roles(cells, applicable(request))
    if request.holds != "stations":
        settle_times(cells, roles)
    settle_stations(cells, roles)
    if not has_times(roles):
        _settle_station_list(cells, roles, request)
        data = arrange_stations(cells, roles, request)
    else:
        _leave_out_unnamed(cells, roles)
        roles.find("quantity")
        roles.find("units")
        _check_not_for_another(roles, request)
        cells = cells.only(rows_of_variable(cells, roles, request.variable))
        is_dwd = key(roles.named.get("time", "")) == "messdatum" and not request.columns
        if request.holds == "observations" or (is_dwd and "eor" in roles.free):
            settle_observations(cells, roles, request.variable)
        else:
            settle_forecasts(cells, roles, request.variable)
        _leave_out_spare(cells, roles)
        data = arrange(cells, roles, request)
    return data, roles.understood([n for n in roles.free if cells.try_numbers(n)[1].any()])


def _check_not_for_another(roles: Roles, request: Request) -> None:
    """Keep a table whose headings name only other quantities from standing in for this one."""
    if not request.others or "quantity" in roles.named:
        return
    named = [
        variable
        for variable in (str(request.variable), *request.others)
        if any(key(variable) in (key(name), *words(name)) for name in roles.available)
    ]
    if named and request.variable not in named:
        raise VariableError(
            f"{roles.source} has the variable {listing(named)}, but not {request.variable!r}. "
            "Add a source that has it, or leave it out of variable=."
        )


def applicable(request: Request) -> Columns:
    """Leave out the entries of columns= that are meant for another kind of source."""
    if request.holds == "stations":
        return {r: n for r, n in request.columns.items() if r in ("station", *STATION_FACTS)}
    if request.holds == "observations":
        return {r: n for r, n in request.columns.items() if r not in _FORECAST_ROLES}
    return request.columns


def _settle_station_list(cells: Cells, roles: Roles, request: Request) -> None:
    """Refuse a table without times, unless it is a list of stations."""
    named = roles.named
    if not {"station", "station_name"} & set(named):
        for name in [name for name in roles.free if roles.names_rows(name)][:1]:
            if not all(map(str.isdecimal, cells.distinct(name)[1])):
                roles.take("station", name)
    column = named.get("station", named.get("station_name"))
    if request.holds == "stations":
        if column is None:
            raise _lacking(roles, request, "station", "the stations' ids")
    else:
        stems = [stem(name) for name in roles.free]
        has_values = (
            roles.members
            or any(role in named or roles.candidates(role) for role in (*VALUE_ROLES, "member"))
            or len(set(stems)) < len(stems) - 1
        )
        listed_once = column is not None and len(cells.distinct(column)[1]) > 0.9 * len(cells)
        if has_values or not listed_once or not set(STATION_FACTS) & set(named):
            raise _lacking(roles, request, "time", "the valid time")
    _leave_out_unnamed(cells, roles)


def _lacking(roles: Roles, request: Request, role: str, what: str) -> DataError:
    given = as_list(request.columns.get(role, []))
    absent = [name for name in given if not matching(name, roles.available)]
    hint = "".join(f" It has no column {n!r}.{suggestion(n, roles.available)}" for n in absent[:1])
    return DataError(
        f"{roles.source} has no column for {what} among {listing(roles.available, 12)}.{hint} "
        f"Name it with columns={{{role!r}: ...}}."
    )


def _leave_out_unnamed(cells: Cells, roles: Roles) -> None:
    first = [name for name in roles.free if roles.names_rows(name)]
    # An `index` with fractions is some measure, and is announced like any other column of numbers.
    roles.leave_out([n for n in first if not (cells.try_numbers(n)[0] % 1 > 0).any()], "row names")
    if unnamed := [name for name in roles.free if name.startswith("unnamed_")]:
        warn(
            f"{roles.source} has values under no heading, which are left out. Give them one, or "
            f"call them {listing(unnamed)} in columns=."
        )
        roles.leave_out(unnamed, "no heading")


def _leave_out_spare(cells: Cells, roles: Roles) -> None:
    """Leave out empty columns, and further ways of writing the time or counting the stations."""
    timed = [n for n in roles.free if role_of(key(n)) in ("time", "issue_time", "lead_time")]
    roles.leave_out(timed, "another time")
    roles.leave_out([n for n in roles.free if key(n) in ("eor", "spotindex")], "bookkeeping")
    empty = [
        name
        for name in roles.free
        for numbers, is_text in [cells.try_numbers(name)]
        if np.isnan(numbers).all() and not is_text.any()
    ]
    roles.leave_out(empty, "empty")
