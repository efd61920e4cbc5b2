"""Find the forecasts, the observations and the members among a source's variables."""

import math
import re

import numpy as np
import xarray as xr

from spatialpp.data.layout import DIMENSIONS
from spatialpp.data.spelling import key
from spatialpp.errors import DataError, listing, suggestion
from spatialpp.io.arrays.source import ROLES, Draft, texts
from spatialpp.io.request import VariableError

_OBSERVED = re.compile(r"(?i)(^|_)obs(erved|ervations?)?(_|$)")
_FORECAST = re.compile(r"(?i)(^|_)(fc|fcst|forecasts?|ens)(_|$)")
_BOUNDS = re.compile(r"(?i).*_(bnds|bounds)")


def choose_values(draft: Draft) -> None:
    """Fill `draft.values`. It stays empty for a list of stations."""
    observations = draft.request.holds == "observations"
    for role in ["observation"] if observations else DIMENSIONS:
        if (name := draft.find(role)) in draft.rest:
            draft.values[role] = draft.take(str(name), role)
    if not observations:
        _stack_members(draft)
    if not draft.values or (list(draft.values) == ["observation"] and not observations):
        _choose_variable(draft)
    _choose_quantity(draft)
    for role, variable in draft.values.items():
        if variable.dtype.kind not in "fiu":
            raise DataError(
                f"The {role} in {draft.source} holds {variable.dtype} values. "
                "Convert them to numbers, or name another variable with columns=."
            )
        if not variable.size:
            raise DataError(f"The {role} in {draft.source} is empty. Check how it was selected.")


def _stack_members(draft: Draft) -> None:
    """Read a variable for each member, if `columns` lists them."""
    wanted = draft.request.columns.get("member", "")
    names = [] if isinstance(wanted, str) else [draft.spelt(n, list(draft.rest)) for n in wanted]
    if found := [name for name in names if name]:
        members = [draft.take(name, "member") for name in found]
        if len({(frozenset(m.dims), str(m.attrs.get("units"))) for m in members}) > 1:
            raise DataError(
                f"The members {listing(found)} in {draft.source} differ in their dimensions or "
                "units. Make them alike."
            )
        draft.values["forecast"] = xr.Variable.concat(members, "member")
        draft.rest["member"] = xr.Variable("member", np.array(found))


def _choose_variable(draft: Draft) -> None:
    """Take a variable that is named after its quantity, such as t2m."""
    role = "observation" if draft.request.holds == "observations" else "forecast"
    names, wanted = _candidates(draft), draft.request.variable
    if draft.values and not wanted:  # beside observations, only members or a run mark a forecast
        marks = [draft.find(role) for role in ("member", "issue_time", "lead_time")]
        names = names if any(marks) else []
    observed = [name for name in names if _OBSERVED.search(name)]
    if role == "forecast" and observed == names:
        role = "observation"
    names = observed or names if role == "observation" else [n for n in names if n not in observed]
    if not names:
        return
    if wanted:
        exact = draft.spelt(wanted, names)
        alike = [n for n in names if key(wanted) in (_stem(n), _standard_name(draft, n))]
        strict = role == "forecast" or bool(draft.request.others)
        if exact or alike:
            names = [exact] if exact else alike
        elif len(names) > 1 or (strict and not draft.find("quantity")):
            raise VariableError(
                f"{draft.source} has no variable {wanted!r}.{suggestion(wanted, names)} Choose "
                f"from {listing(names, 20)} with variable= or columns={{{role!r}: ...}}."
            )
    if len(names) > 1:
        raise (DataError if wanted else VariableError)(
            f"{draft.source} has the variables {listing(names, 20)}. Choose the {role} with "
            f"variable={names[0]!r}, or with columns={{{role!r}: ...}}."
        )
    draft.values[role] = draft.take(names[0], role)
    partners = [name for name in observed if _stem(name) == _stem(names[0]) and name in draft.rest]
    if len(partners) == 1 and "observation" not in draft.values:
        draft.values["observation"] = draft.take(partners[0], "observation")


def _stem(name: str) -> str:
    return key(_FORECAST.sub("", _OBSERVED.sub("", name)))


def _standard_name(draft: Draft, name: str) -> str:
    return key(draft.attribute(name, "standard_name"))


def _candidates(draft: Draft) -> list[str]:
    """Return the variables of numbers that are neither coordinates nor about other variables."""
    aside = {name for role in ROLES for name in draft.matches(role)} | draft.were_coords
    for name in draft.rest:
        for link in ("bounds", "grid_mapping", "ancillary_variables"):
            aside.update(draft.attribute(name, link).split())
    clocks = [n for n in draft.rest if key(n) == "time"]
    clocks += [n for role in ("time", "issue_time", "lead_time") for n in draft.matches(role)]
    names = [
        name
        for name, variable in draft.rest.items()
        if variable.dtype.kind in "fiu"
        and name not in (*aside, *clocks)
        and not _BOUNDS.fullmatch(name)
        and not {"flag_meanings", "cf_role", "grid_mapping_name"} & set(variable.attrs)
    ]
    if not clocks and not draft.request.variable and all(draft.rest[n].ndim < 2 for n in names):
        return names if not draft.find("latitude") and not draft.find("x") else []
    # What does not vary in time, or between members, describes the stations.
    axes = [n for n in (*clocks, *draft.matches("member")) if n in draft.rest]
    varying = {dim for name in axes for dim in draft.rest[name].dims}
    return [name for name in names if varying & set(draft.rest[name].dims)] or names


def _choose_quantity(draft: Draft) -> None:
    name = draft.find("quantity")
    if name not in draft.rest or draft.rest[name].ndim > 1 or not draft.values:
        return
    quantity = draft.take(name, "quantity")
    labels, wanted = np.ravel(texts(quantity)).tolist(), draft.request.variable
    chosen = draft.spelt(wanted, labels) if wanted else None
    if not wanted and len(labels) > 1 and len(set(labels) - {""}) < len(labels):
        raise DataError(
            f"The quantities of {draft.source} are {listing(map(repr, labels), 20)}. "
            "Give each a name of its own."
        )
    if chosen is None and (wanted or len(labels) > 1):
        absent = f", but not {wanted!r}.{suggestion(wanted, labels)}" if wanted else "."
        raise VariableError(
            f"{draft.source} has the quantities {listing(labels, 20)}{absent} "
            f"Choose among them with variable={labels[0]!r}.",
            labels if draft.request.holds == "anything" else (),
        )
    draft.select(dict.fromkeys(quantity.dims, labels.index(chosen or labels[0])))
    if "quantity_units" in draft.rest:
        units = str(texts(draft.take("quantity_units", "units")))
        for role, variable in draft.values.items():
            draft.values[role] = variable.copy(deep=False)
            draft.values[role].attrs["units"] = units


def name_members(draft: Draft) -> None:
    """Give the members their dimension and labels. A deterministic forecast may have neither."""
    sizes = draft.sizes
    names = draft.matches("member")
    names = [n for n in names if n not in draft.rest or set(draft.rest[n].dims) <= set(sizes)]
    if not names or (names[0] in draft.rest and draft.rest[names[0]].ndim > 1):
        return
    if (name := names[0]) in draft.rest:
        members = draft.take(name, "member")
    else:
        draft.understood[name] = "member, numbered from 0"
        members = xr.Variable(name, np.arange(sizes.get(name, 1)))
    labels = texts(members)
    if "forecast" not in draft.values:  # cfgrib gives even an analysis a `number`
        if labels.size == 1:
            draft.select(dict.fromkeys(members.dims, 0))
            draft.understood[name] = "left out"
        return
    if len(set(labels.flat)) < labels.size:
        raise DataError(
            f"{name!r} in {draft.source} repeats a label among {listing(labels, 12)}. "
            "Give each member its own."
        )
    draft.rename(dict.fromkeys(members.dims, "member"))
    draft.coords["member"] = xr.Variable("member", labels.ravel())
    if (group := draft.find("member_group")) in draft.rest:
        groups = texts(draft.take(str(group), "member_group"))
        draft.coords["member_group"] = xr.Variable("member", np.resize(groups, labels.size))


_VERTICAL = ("level", "lev", "plev", "pressure", "pressurelevel", "isobaricinhpa", "height")


def is_level(wanted: float | str, kind: str, value: float) -> bool:
    """Whether a wish such as 850, 'surface' or 'isobaricInhPa:850' means this level."""
    name, _, number = str(wanted).rpartition(":")
    try:
        return math.isclose(float(number), value, rel_tol=1e-6) and key(name) in ("", key(kind))
    except ValueError:
        return key(wanted) == key(kind)


def choose_level(draft: Draft) -> None:
    """Select the level that was asked for. Of several, one must be."""
    wanted, sizes = draft.request.vertical_level, draft.sizes
    names = [
        name
        for name, variable in draft.rest.items()
        if variable.dtype.kind in "fiu"
        and (variable.ndim == 0 or (variable.dims == (name,) and name in sizes))
        and name not in draft.given.values()
        and (key(name) in _VERTICAL or "positive" in variable.attrs)
    ]
    if not names:
        if wanted is not None and "observation" not in draft.values:
            raise DataError(
                f"{draft.source} has no levels to choose from. Leave out vertical_level=."
            )
        return
    name = max(names, key=lambda name: draft.rest[name].size)
    values = np.ravel(draft.rest[name].values)
    if len(values) == 1 and (wanted is None or draft.request.holds == "observations"):
        draft.understood[name] = f"level, {values[0]:g}"
        return
    found = [k for k, v in enumerate(values) if wanted is not None and is_level(wanted, name, v)]
    if len(found) != 1:
        how = "also vary along" if wanted is None else f"lack {wanted!r} in"
        raise DataError(
            f"The values in {draft.source} {how} {name!r}, which has "
            f"{listing((f'{value:g}' for value in values), 20)}. "
            f"Choose one with vertical_level={values[0]:g}."
        )
    draft.select({name: found[0]})
    draft.take(name, f"level, {values[found[0]]:g} chosen")
