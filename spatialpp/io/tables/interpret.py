"""Take a table from its cells to a Dataset: decide what it holds, and what each column is."""

import numpy as np
import xarray as xr

from spatialpp.data.layout import STATION_FACTS
from spatialpp.errors import DataError, listing, suggestion, warn
from spatialpp.io.names import (
    VALUE_ROLES,
    Columns,
    as_list,
    column_key,
    matching_columns,
    usual_role,
)
from spatialpp.io.request import Request, VariableError
from spatialpp.io.tables.cells import Cells
from spatialpp.io.tables.pivot import arrange, arrange_stations
from spatialpp.io.tables.roles import Roles
from spatialpp.io.tables.station_columns import find_station_columns
from spatialpp.io.tables.time_columns import find_time_columns, has_times
from spatialpp.io.tables.value_columns import (
    family_stem,
    find_forecast_columns,
    find_observation_column,
    name_words,
    rows_of_variable,
)

_FORECAST_ROLES = (*VALUE_ROLES[:3], "member", "member_group")


def interpret(cells: Cells, request: Request) -> tuple[xr.Dataset, dict[str, str]]:
    """Return the Dataset, and what each column was taken for."""
    roles = Roles(cells, applicable_columns(request))
    if request.holds != "stations":
        find_time_columns(cells, roles)
    find_station_columns(cells, roles)
    if not has_times(roles):
        _check_station_list(cells, roles, request)
        data = arrange_stations(cells, roles, request)
    else:
        _leave_out_unnamed(cells, roles)
        roles.find("quantity")
        roles.find("units")
        _check_has_variable(roles, request)
        cells = cells.only(rows_of_variable(cells, roles, request.variable))
        is_dwd = column_key(roles.named.get("time", "")) == "messdatum" and not request.columns
        if request.holds == "observations" or (is_dwd and "eor" in roles.free):
            find_observation_column(cells, roles, request.variable)
        else:
            find_forecast_columns(cells, roles, request.variable)
        _leave_out_spare(cells, roles)
        data = arrange(cells, roles, request)
    return data, roles.meanings([n for n in roles.free if cells.try_numbers(n)[1].any()])


def applicable_columns(request: Request) -> Columns:
    """Leave out the entries of columns= that are meant for another kind of source."""
    if request.holds == "stations":
        return {r: n for r, n in request.columns.items() if r in ("station", *STATION_FACTS)}
    if request.holds == "observations":
        return {r: n for r, n in request.columns.items() if r not in _FORECAST_ROLES}
    return request.columns


def _check_has_variable(roles: Roles, request: Request) -> None:
    """Keep a table whose headings name only other quantities from standing in for this one."""
    if not request.other_variables or "quantity" in roles.named:
        return
    in_headings = [
        variable
        for variable in (str(request.variable), *request.other_variables)
        if any(
            column_key(variable) in (column_key(name), *name_words(name))
            for name in roles.available
        )
    ]
    if in_headings and request.variable not in in_headings:
        raise VariableError(
            f"{roles.source} has the variable {listing(in_headings)}, but not "
            f"{request.variable!r}. Add a source that has it, or leave it out of variable=."
        )


def _check_station_list(cells: Cells, roles: Roles, request: Request) -> None:
    """Refuse a table without times, unless it is a list of stations."""
    named = roles.named
    if not {"station", "station_name"} & set(named):
        for name in [name for name in roles.free if roles.names_rows(name)][:1]:
            if not all(map(str.isdecimal, cells.distinct(name)[1])):
                roles.take("station", name)
    column = named.get("station", named.get("station_name"))
    if request.holds == "stations":
        if column is None:
            raise _no_column_error(roles, request, "station", "the stations' ids")
    else:
        stems = [family_stem(name) for name in roles.free]
        has_values = (
            roles.members
            or any(role in named or roles.candidates(role) for role in (*VALUE_ROLES, "member"))
            or len(set(stems)) < len(stems) - 1
        )
        listed_once = column is not None and len(cells.distinct(column)[1]) > 0.9 * len(cells)
        if has_values or not listed_once or not set(STATION_FACTS) & set(named):
            raise _no_column_error(roles, request, "time", "the valid time")
    _leave_out_unnamed(cells, roles)


def _no_column_error(roles: Roles, request: Request, role: str, what: str) -> DataError:
    """Return the error for a table that has no column for a role."""
    given = as_list(request.columns.get(role, []))
    absent = [name for name in given if not matching_columns(name, roles.available)]
    hint = "".join(f" It has no column {n!r}.{suggestion(n, roles.available)}" for n in absent[:1])
    return DataError(
        f"{roles.source} has no column for {what} among {listing(roles.available, 12)}.{hint} "
        f"Name it with columns={{{role!r}: ...}}."
    )


def _leave_out_unnamed(cells: Cells, roles: Roles) -> None:
    row_names = [name for name in roles.free if roles.names_rows(name)]
    # An `index` with fractions is some measure, and is announced like any other column of numbers.
    roles.leave_out(
        [n for n in row_names if not (cells.try_numbers(n)[0] % 1 > 0).any()], "row names"
    )
    if unnamed := [name for name in roles.free if name.startswith("unnamed_")]:
        warn(
            f"{roles.source} has values under no heading, which are left out. Give them one, or "
            f"call them {listing(unnamed)} in columns=."
        )
        roles.leave_out(unnamed, "no heading")


def _leave_out_spare(cells: Cells, roles: Roles) -> None:
    """Leave out empty columns, and further ways of writing the time or counting the stations."""
    timed = [n for n in roles.free if usual_role(n) in ("time", "issue_time", "lead_time")]
    roles.leave_out(timed, "another time")
    roles.leave_out([n for n in roles.free if column_key(n) in ("eor", "spotindex")], "bookkeeping")
    empty = [
        name
        for name in roles.free
        for numbers, is_text in [cells.try_numbers(name)]
        if np.isnan(numbers).all() and not is_text.any()
    ]
    roles.leave_out(empty, "empty")
