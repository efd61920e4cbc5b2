"""Join forecasts, observations and lists of stations by label and by time."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from importlib.util import find_spec
from itertools import combinations

import numpy as np
import pandas as pd
import xarray as xr

from spatialpp.data import grids, layout, leads
from spatialpp.data.layout import DIMENSIONS, RESULT_NAMES, STATION_FACTS
from spatialpp.data.lazy import in_memory
from spatialpp.data.spelling import plain_id, position_label
from spatialpp.data.times import HOUR, show_lead_time, show_time
from spatialpp.distances import AXES, EARTH_RADIUS, units_in_a_km
from spatialpp.errors import DataError, counted, listing, warn
from spatialpp.io.arrays.source import in_chunks
from spatialpp.io.request import NO_ID, UNLABELLED, Part, Request
from spatialpp.limits import check_memory

_AXES = ("time", "issue_time", "lead_time", "station", "member")


def merge(pieces: Sequence[xr.Dataset], repeated: str) -> xr.Dataset:
    """Take every label of every piece. Values that are given twice and differ are averaged.

    The facts about stations are left to `with_facts`.
    """
    axes = _axes(pieces)
    places = [
        {n: axes[n].get_indexer(p.indexes[n]) for n in axes if n in p.indexes} for p in pieces
    ]
    names = dict.fromkeys(name for piece in pieces for name in piece.variables)
    merged = xr.Dataset(coords=all_labels(pieces), attrs=pieces[0].attrs)
    for name in (name for name in names if name not in (*axes, *STATION_FACTS)):
        having = [
            (p.variables[name], at) for p, at in zip(pieces, places, strict=True) if name in p
        ]
        merged[name] = _overlaid(name, having, axes, repeated)
    coords = {name for piece in pieces for name in piece.coords}
    return merged.set_coords([name for name in merged.data_vars if name in coords])


def all_labels(pieces: Sequence[xr.Dataset]) -> dict[str, np.ndarray]:
    """Return the times, stations and members that any piece has."""
    return {name: _plain(index) for name, index in _axes(pieces).items()}


def _axes(pieces: Sequence[xr.Dataset]) -> dict[str, pd.Index]:
    return {
        name: _union([piece.indexes[name] for piece in pieces if name in piece.indexes])
        for name in _AXES
        if any(name in piece.indexes for piece in pieces)
    }


def _union(indexes: list[pd.Index]) -> pd.Index:
    labels = indexes[0].append(indexes[1:]).unique()
    return labels.sort_values() if labels.dtype.kind in "mM" else labels


def _plain(index: pd.Index) -> np.ndarray:
    return index.to_numpy() if index.dtype.kind in "mM" else index.to_numpy(str)


def _overlaid(
    name: Hashable,
    having: list[tuple[xr.Variable, dict[str, np.ndarray]]],
    axes: dict[str, pd.Index],
    repeated: str,
) -> xr.Variable:
    first = having[0][0]
    dims = [dim for dim in axes if any(dim in variable.dims for variable, _ in having)]
    if not dims or any(not set(variable.dims) <= set(dims) for variable, _ in having):
        return first
    shape = [len(axes[dim]) for dim in dims]
    check_memory(
        12.0 * np.prod(shape, dtype=float),
        f"Joining {name!r} into {' x '.join(f'{len(axes[d]):,} {d}s' for d in dims)}",
        "Check that the sources share their labels, or read fewer of them.",
        DataError,
    )
    kinds = {variable.dtype.kind for variable, _ in having}
    numeric, dated = kinds <= set("fiub"), kinds in ({"M"}, {"m"})
    blank = np.nan if numeric else np.array("NaT", first.dtype) if dated else ""
    result = np.full(shape, blank, dtype=None if numeric or dated else object)
    counts, differing = np.zeros(shape, np.uint16), np.zeros(shape, bool)
    for variable, at in having:
        where = np.ix_(*(at.get(dim, np.arange(len(axes[dim]))) for dim in dims))
        old, count = result[where], counts[where]
        new = variable.set_dims(dict(zip(dims, old.shape, strict=True))).values
        known = pd.notna(new) & (True if numeric or dated else new != "")
        new_value = np.where(known & (count == 0), new, old)
        if numeric and (again := known & (count > 0)).any():
            # A copy in single precision is the same value.
            again &= ~np.isclose(new, old, rtol=2e-7, atol=0) | differing[where]
            new_value[again] += (new - old)[again] / (count[again] + 1)
            differing[where] |= again
        result[where], counts[where] = new_value, count + known
    if differing.any() and name in DIMENSIONS:
        _report(name, differing, {dim: axes[dim] for dim in dims}, repeated)
    return xr.Variable(dims, result if numeric or dated else result.astype(str), first.attrs)


def _report(
    name: Hashable, differing: np.ndarray, axes: dict[str, pd.Index], repeated: str
) -> None:
    shown = []
    for (dim, index), place in zip(axes.items(), np.argwhere(differing)[0], strict=True):
        label = _plain(index)[place]
        show = {"M": show_time, "m": show_lead_time}.get(index.dtype.kind, str)
        shown.append(f"{dim.replace('_', ' ')} {show(label)}")  # type: ignore[operator]
    found = (
        f"The sources disagree on {counted(int(differing.sum()), 'value')} of {name!r}, "
        f"first at {', '.join(shown)}."
    )
    if repeated == "refuse":
        raise DataError(f"{found} Remove the repeats, or allow them with repeated='average'.")
    warn(f"{found} They were averaged. If the sources are members, label each with its member.")


def with_observations(data: xr.Dataset, parts: Sequence[Part], request: Request) -> xr.Dataset:
    """Add the observations of `parts`, with their covariates, and say how many found no place."""
    pieces = [piece for part in parts for piece in leads.split(part.data)]
    unneeded = ["lead_time", "issue_time", "member", "member_group"]
    observed = merge([p.drop_vars(unneeded, errors="ignore") for p in pieces], request.repeated)
    valid = data.variables["time"]
    rows = observed.indexes["time"].get_indexer(valid.values.ravel()).reshape(valid.shape)
    columns = _columns(data.station.values, observed.indexes["station"])
    _check_overlap(data, observed, rows, columns)

    at = {"time": xr.Variable(valid.dims, rows), "station": xr.Variable("station", columns)}
    found = (at["time"] >= 0) & (at["station"] >= 0) & _at_its_position(data, columns)
    added = {}
    for name, values in observed.data_vars.variables.items():
        if values.dims == ("time", "station") and (name == "observation" or name not in data):
            blank = np.nan if values.dtype.kind == "f" else ""
            added[name] = values.isel(at).where(found, blank)
            added[name].attrs = values.attrs
    if "observation" in data:
        own = data[["observation"]].reset_coords(drop=True)
        both = merge([own, own.assign(observation=added["observation"])], request.repeated)
        added["observation"] = both.observation.reindex_like(own).variable
    return data.assign(added)


def _columns(stations: np.ndarray, known: pd.Index) -> np.ndarray:
    """Find each station among the observed ones. A moved station goes by its plain id too."""
    columns = known.get_indexer(stations)
    plain = known.get_indexer([str(label).rpartition("@")[0] or label for label in stations])
    return np.where(columns >= 0, columns, plain)


def _at_its_position(data: xr.Dataset, columns: np.ndarray) -> xr.Variable | bool:
    """Where positions share an id, its observation belongs to the one that has a forecast."""
    shared = pd.Index(columns).duplicated(keep=False) & (columns >= 0)
    if not shared.any():
        return True
    forecast = data.variables["forecast" if "forecast" in data else "forecast_mean"].notnull()
    present = forecast.any("member") if "member" in forecast.dims else forecast
    return present.compute() | xr.Variable("station", ~shared)


def _check_overlap(
    data: xr.Dataset, observed: xr.Dataset, rows: np.ndarray, columns: np.ndarray
) -> None:
    if (columns < 0).all():
        raise DataError(
            f"The forecasts and the observations share no station: the forecasts have "
            f"{listing(data.station.values, 3)}, and the observations "
            f"{listing(observed.station.values, 3)}. Give both the same ids, or name the right "
            "ones with columns={'station': ...}."
        )
    if (rows < 0).all():
        raise DataError(
            f"The forecasts and the observations share no time: the forecasts are valid "
            f"{_period(data.time.values)}, and the observations are {_period(observed.time.values)}"
            ". Check the time zones, and that the forecasts' time is not their issue time."
        )
    known = observed.observation.notnull().values
    used = known[np.ix_(np.unique(rows[rows >= 0]), np.unique(columns[columns >= 0]))]
    if (unobserved := columns < 0).any():
        warn(
            f"The observations lack {counted(int(unobserved.sum()), 'station')} of the forecasts: "
            f"{listing(data.station.values[unobserved])}. If they are there, spell the ids alike."
        )
    if left_out := int(known.sum() - used.sum()):
        warn(
            f"{left_out:,} of the {counted(int(known.sum()), 'observation')} were left out, since "
            "no forecast has their station and time. To keep them all, read them on their own."
        )


def _period(times: np.ndarray) -> str:
    hours = np.unique((times - times.astype("datetime64[D]")) / HOUR)
    clock = f" (at {', '.join(f'{hour:g}' for hour in hours)} UTC)" if len(hours) < 5 else ""
    return f"from {show_time(times.min())} to {show_time(times.max())}{clock}"


_FAR_KM = 50  # a model's nearest grid point lies closer to its station than this


def spelt_alike(parts: Sequence[Part]) -> list[Part]:
    """Respell ids that differ only in case or in leading zeros as the first source has them."""
    _check_labelled(parts)
    _check_not_across(parts)
    labels = [part.data.station.values.tolist() for part in parts]
    named = {label for part in parts for label in part.ids}
    if all(len(own) == 1 for own in labels) and len(named) == 1:
        return [_relabelled(part, list(named)) for part in parts]
    plain = {label: plain_id(label) for label in {NO_ID}.union(*labels)}
    # If one source has both 044 and 44, they are two stations in all.
    distinct = {k for own in labels for k, n in Counter(map(plain.get, own)).items() if n > 1}
    first: dict[str, str] = {}
    return [
        _relabelled(
            part, [s if plain[s] in distinct else first.setdefault(plain[s], s) for s in own]
        )
        for part, own in zip(parts, labels, strict=True)
    ]


def _check_labelled(parts: Sequence[Part]) -> None:
    if not (bare := [part.source for part in parts if UNLABELLED in part.understood.values()]):
        return
    if len(bare) < len(parts) or len({part.data.sizes["station"] for part in parts}) > 1:
        raise DataError(
            f"The stations of {listing(bare, 3)} have no ids, so they cannot be matched with the "
            "others. Add ids, or name them with columns={'station': ...}."
        )
    warn(f"The stations of {listing(bare, 3)} have no ids, so they are matched by their order.")


def _check_not_across(parts: Sequence[Part]) -> None:
    """Refuse a table with a column for each station, which would pass for an ensemble at one."""
    ids = {label for part in parts for label in part.data.station.values.tolist()}
    for part in parts:
        if "member" in part.data.dims and part.data.station.values.tolist() == [NO_ID]:
            members = part.data.member.values.tolist()
            if len(members) > 1 and ids.issuperset(members):
                raise DataError(
                    f"{part.source} has a column for each of the stations {listing(members, 3)}. "
                    "If it is a table, say so with columns={'forecast_by_station': '*'}. If they "
                    "are members, add the id of their station."
                )


def _relabelled(part: Part, labels: list[str]) -> Part:
    if labels == part.data.station.values.tolist():
        return part
    return replace(part, data=part.data.assign_coords(station=np.array(labels)))


def moved_apart(parts: Sequence[Part]) -> list[Part]:
    """Make several stations of an id that these sources have at several positions."""
    pair = next((p for p in (AXES[:2], AXES[2:]) if all(n in parts[0].data for n in p)), None)
    if pair is None or len(parts) == 1:
        return list(parts)
    tables = [part.data.coords.to_dataset().reset_coords() for part in parts]
    rows = pd.concat(
        [
            t[list(pair)].to_dataframe().astype(np.float32).assign(days=t.variables["time"].size)
            for t in tables
            if all(name in t for name in pair)
        ]
    ).dropna()
    rows = rows.groupby(["station", *pair], sort=False).days.sum().reset_index()
    rows = rows.sort_values("days", ascending=False, kind="stable")
    others = rows[rows.station.duplicated()]
    if others.empty:
        return list(parts)
    names = {
        (label, first, second): f"{label}@{position_label(first, second)}"
        for label, first, second, _ in others.itertuples(index=False)
    }
    warn(
        f"The id {listing(others.station.unique())} is found at several positions, and each "
        f"became a station, such as {next(iter(names.values()))!r}."
    )
    relabelled = []
    for part in parts:
        labels = part.data.station.values.tolist()
        if all(name in part.data for name in pair):
            axes = (part.data[name].values.astype(np.float32).tolist() for name in pair)
            labels = [names.get(key, key[0]) for key in zip(labels, *axes, strict=True)]
        relabelled.append(_relabelled(part, labels))
    return relabelled


def with_facts(
    data: xr.Dataset, main: Sequence[Part], observed: Sequence[Part], lists: Sequence[Part]
) -> xr.Dataset:
    """Take each fact from a list of stations, else from the forecasts, else from observations."""
    stations = data.indexes["station"]
    if lists and not any(stations.isin(part.data.station.values).any() for part in lists):
        raise DataError(
            f"{listing(p.source for p in lists)} has none of the stations: it has "
            f"{listing(lists[0].data.station.values, 3)}, and the data have "
            f"{listing(stations, 3)}. Name its ids with columns={{'station': ...}}."
        )
    facts: dict[str, xr.Variable] = {}
    for part in (*lists, *main, *observed):
        own = _facts(part.data, stations, everything=part in lists)
        _check_positions(facts, own, part.source, stations)
        for name, fact in own.items():
            known = facts.setdefault(name, fact)
            if name in AXES[2:] and known.attrs.get("units") != fact.attrs.get("units"):
                # one source may count in m, and another in km
                fact = fact * (units_in_a_km(name, known) / units_in_a_km(name, fact))
            if known.dtype.kind == fact.dtype.kind:
                gaps = known == "" if known.dtype.kind == "U" else known.isnull()
                facts[name] = xr.Variable("station", np.where(gaps, fact, known), known.attrs)
    position = facts.get("latitude", facts.get("x"))
    if lists and position is not None and (lacking := position.isnull().values).any():
        warn(
            f"No position is known for {counted(int(lacking.sum()), 'station')}: "
            f"{listing(stations[lacking])}. Add them to {lists[0].source} for spatial methods."
        )
    return data.assign_coords({n: fact for n, fact in facts.items() if n not in data.data_vars})


def _facts(data: xr.Dataset, stations: pd.Index, *, everything: bool) -> dict[str, xr.Variable]:
    rows = data.indexes["station"].get_indexer(stations)
    facts = {}
    for name, variable in data.variables.items():
        wanted = name in STATION_FACTS or (
            name != "station"
            and (everything or (name in data.coords and variable.dtype.kind == "U"))
        )
        if wanted and variable.dims == ("station",):
            numeric = variable.dtype.kind in "fiu"
            values = variable.values[rows] if numeric else variable.values[rows].astype(str)
            values = np.where(rows >= 0, values, np.nan if numeric else "")
            called = f"{name}_column" if name in RESULT_NAMES else str(name)
            facts[called] = xr.Variable("station", values, variable.attrs)
    return facts


def _check_positions(
    known: dict[str, xr.Variable], own: dict[str, xr.Variable], source: str, stations: pd.Index
) -> None:
    if not all(name in facts for name in AXES[:2] for facts in (known, own)):
        return
    north, east = (known[name].values for name in AXES[:2])

    def kilometres(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
        turn = ((longitude - east + 180) % 360 - 180) * np.cos(np.radians(north))
        return EARTH_RADIUS * np.radians(np.hypot(latitude - north, turn))

    latitude, longitude = (own[name].values for name in AXES[:2])
    if not (far := kilometres(latitude, longitude) > _FAR_KM).any():
        return
    if (kilometres(longitude, latitude)[far] <= _FAR_KM).all():
        raise DataError(
            f"Latitude and longitude are swapped between {source} and the other sources, as at "
            f"station {stations[far][0]!r}. Correct the one that is wrong."
        )
    warn(
        f"{source} puts {listing(stations[far])} over {_FAR_KM} km from where the other sources "
        "do, which were followed. Check that the ids mean the same stations."
    )


def join(parts: Sequence[Part], request: Request) -> xr.Dataset:
    """Make one Dataset of checked parts. The forecasts decide its times and stations.

    A single part with forecasts is not loaded.
    """
    forecasts = [part for part in parts if layout.has_forecasts(part.data)]
    observed = [part for part in parts if "observation" in part.data and part not in forecasts]
    lists = [part for part in parts if part not in (*forecasts, *observed)]
    if not forecasts and not observed:
        raise DataError(
            f"There are neither forecasts nor observations in {listing(p.source for p in parts)}, "
            f"only {listing(name for p in parts for name in p.understood)}. "
            "Say which they are with columns=."
        )
    if len(parts) == 1:
        return parts[0].data
    main, observed = (forecasts, observed) if forecasts else (observed, [])
    if any(layout.grid_of(part.data) for part in parts):
        return _on_one_grid(main, [*observed, *lists], request)
    respelt = iter(spelt_alike([*main, *observed, *lists]))
    main, observed, lists = ([next(respelt) for _ in group] for group in (main, observed, lists))
    main = moved_apart(main)
    data = main[0].data if len(main) == 1 else _merged(main, request)
    if observed:
        data = with_observations(data, observed, request)
    return with_facts(data, main, observed, lists)


def _on_one_grid(main: Sequence[Part], observed: Sequence[Part], request: Request) -> xr.Dataset:
    """Join parts that lie on the same grid, with its points standing in for stations."""
    first = next(part for part in (*main, *observed) if layout.grid_of(part.data))
    grid = grids.geometry(first.data)
    for part in (*main, *observed):
        if not grids.same(grid, part.data):
            raise DataError(
                f"{part.source} is not on the grid of {first.source}. Interpolate them to the "
                "same stations with stations=, or read them apart."
            )
        grid = grids.geometry(part.data).assign_coords(grid.coords)  # one may have the terrain
    main, observed = (
        [
            replace(p, data=grids.flattened(p.data).drop_vars(grid.coords, errors="ignore"))
            for p in g
        ]
        for g in (main, observed)
    )
    data = main[0].data if len(main) == 1 else _merged(main, request)
    return grids.folded(with_observations(data, observed, request) if observed else data, grid)


def _merged(parts: Sequence[Part], request: Request) -> xr.Dataset:
    kinds = {"forecast" in part.data: part.source for part in parts}
    if len(kinds) > 1:
        raise DataError(
            f"{kinds[True]} has members, but {kinds[False]} has only their mean. Read them apart."
        )
    found = [part.data.variables.get("lead_time") for part in parts]
    stated = {lead for known in found if known is not None for lead in np.ravel(known.values)}
    lacking = [part.source for part, known in zip(parts, found, strict=True) if known is None]
    if stated and lacking:
        raise DataError(
            f"{listing(lacking)} states no lead time, but others have "
            f"{listing(map(show_lead_time, sorted(stated)))}. State it with lead_time=."
        )
    if len(stated) > 1:
        return leads.check(merge([leads.by_run(part.data) for part in parts], request.repeated))
    pieces = [part.data.drop_vars("issue_time", errors="ignore") for part in parts]
    return merge(pieces, request.repeated)


_COMPARED_TIMES = 4


def side_by_side(parts: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Join checked data by label, with NaN where one lacks a time, a station or a member."""
    _check_alike(parts)
    units = [layout.units_of(part) or "" for part in parts.values()]
    pieces = _aligned(list(parts.values()))
    _check_distinct(dict(zip(parts, pieces, strict=True)))
    data = xr.Dataset(coords={"quantity": list(parts)}, attrs=pieces[0].attrs)
    coords, values = {"quantity_units": xr.Variable("quantity", units)}, {}
    for name in map(str, dict.fromkeys(name for piece in pieces for name in piece.variables)):
        found = [piece.variables.get(name) for piece in pieces]
        first, *others = having = [variable for variable in found if variable is not None]
        if any(name in piece.coords for piece in pieces):
            coords[name] = _filled(having)
        elif name not in layout.DIMENSIONS and all(map(first.equals, others)):
            values[name] = first
        else:
            blank = xr.full_like(first, _blank(first), dtype=_holding_gaps(first))
            values[name] = _stacked([blank if own is None else own for own in found])
    return leads.check(data.assign_coords(coords).assign(values))


def _check_alike(parts: Mapping[str, xr.Dataset]) -> None:
    (name, first), *others = parts.items()
    for other, part in others:
        pair = f"The quantities {name!r} and {other!r}"
        gridded = layout.grid_of(first) or layout.grid_of(part)
        if gridded and not (layout.grid_of(first) and grids.same(grids.geometry(first), part)):
            raise DataError(f"{pair} are not on one grid. Interpolate them with stations=.")
        if ("lead_time" in first.coords) != ("lead_time" in part.coords):
            raise DataError(f"{pair} do not both state a lead time. State it with lead_time=.")
        if any((kind in first) != (kind in part) for kind in ("forecast", "forecast_mean")):
            raise DataError(
                f"{pair} do not have the same kind of forecast: members, only their mean, or "
                "none. Give both the same, or read them apart."
            )


def _aligned(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """Give all parts the labels of any of them."""
    if find_spec("dask"):  # without it, stacking has to read the values
        parts = [in_chunks(part) if _unread(part) else part for part in parts]
    if len({lead for p in parts for lead in np.ravel(p.coords.get("lead_time", []))}) > 1:
        parts = [leads.by_run(part) for part in parts]
    axes = all_labels(parts)
    size = np.prod([len(labels) for labels in axes.values()], dtype=float)
    check_memory(
        16.0 * size * sum(not part.chunks for part in parts),
        f"Joining {len(parts)} quantities",
        "Check that they share their labels, or read fewer of them.",
        DataError,
    )
    aligned = []
    for part in parts:
        wider = {n: axis for n, axis in axes.items() if not np.array_equal(part[n], axis)}
        blanks = {name: _blank(variable) for name, variable in part.variables.items()}
        aligned.append(part.reindex(wider, fill_value=blanks) if wider else part)
    return aligned


def _unread(data: xr.Dataset) -> bool:
    return any(v.chunks is None and not in_memory(v) for v in data.data_vars.variables.values())


def _blank(variable: xr.Variable) -> object:
    kind = variable.dtype.kind
    return "" if kind in "OU" else np.array("NaT", variable.dtype)[()] if kind in "mM" else np.nan


def _holding_gaps(variable: xr.Variable) -> np.dtype:
    return np.dtype(float) if variable.dtype.kind in "iub" else variable.dtype


def _filled(having: list[xr.Variable]) -> xr.Variable:
    """Take each entry of a coordinate from the first quantity that has it."""
    filled = having[0]
    for other in having[1:]:
        gaps = filled == "" if filled.dtype.kind in "OU" else filled.isnull()
        if other.dims == filled.dims and gaps.any():
            filled = filled.copy(data=np.where(gaps.values, other.values, filled.values))
    return filled


def _stacked(variables: list[xr.Variable]) -> xr.Variable:
    sizes = {dim: size for variable in variables for dim, size in variable.sizes.items()}
    alike = [variable.to_base_variable().set_dims(sizes) for variable in variables]
    stacked = xr.Variable.concat(alike, "quantity", combine_attrs="drop")
    return stacked.transpose(..., "quantity")


def _check_distinct(parts: Mapping[str, xr.Dataset]) -> None:
    """Refuse a source that names no variable, and so gave the same values for each."""
    for role in layout.DIMENSIONS:
        some = {name: _some(part.variables[role]) for name, part in parts.items() if role in part}
        for (name, first), (other, second) in combinations(some.items(), 2):
            varies = np.unique(first[~np.isnan(first)][:1000]).size > 1
            if varies and np.array_equal(first, second, equal_nan=True):
                raise DataError(
                    f"A quantity is missing: the {role} is the same for {listing([name, other])}, "
                    "as its source does not tell them apart. Give that a dimension or a column "
                    "'quantity', or name its variables after them."
                )


def _some(variable: xr.Variable) -> np.ndarray:
    """Return the values, or of lazy data those of a few times."""
    if in_memory(variable):
        return variable.values
    dim: Hashable = variable.dims[0]
    return variable.isel({dim: slice(None, None, 1 + len(variable) // _COMPARED_TIMES)}).values
