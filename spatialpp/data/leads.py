"""Archives with several lead times, which lie on (issue_time, lead_time).

Most work is done for one lead time at once: `split` an archive, and `combine` the results.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import xarray as xr

from spatialpp.data import layout
from spatialpp.data.times import show_lead_time
from spatialpp.errors import DataError, listing
from spatialpp.limits import check_memory


def several(data: object) -> bool:
    """Whether the data have a dimension of more than one lead time."""
    return isinstance(data, xr.Dataset) and data.sizes.get("lead_time", 1) > 1


def check(data: xr.Dataset, *, ignore: str | None = None) -> xr.Dataset:
    """Do what `layout.check` does, for one lead time or several. Lazy data stay lazy.

    Several come back in rising order, with `issue_time` as a dimension or a scalar.
    """
    if not several(data):
        return layout.check(data, ignore=ignore)
    if "lead_time" not in data.variables:
        raise DataError("The dimension 'lead_time' has no values. Give them, as timedeltas.")
    leads = np.array([layout.lead_time_from(lead) for lead in data.variables["lead_time"]])
    if len(np.unique(leads)) < len(leads):
        raise DataError(
            f"A lead time appears more than once among {listing(map(show_lead_time, leads), 12)}. "
            "Remove one, or merge them."
        )
    data = data.assign_coords(lead_time=leads).drop_vars([ignore], errors="ignore")
    if (np.diff(leads) < np.timedelta64(0, "h")).any():
        data = data.sortby("lead_time")
    if "issue_time" not in data.coords or "time" in data.dims:  # laid out by valid time
        return combine([layout.check(data.isel(lead_time=k)) for k in range(len(leads))])
    data = layout.with_labels(layout.with_plain_times(data, "issue_time"))
    valid = data.issue_time + data.lead_time
    stated = data.variables.get("time")
    if stated is not None and (stated.notnull() & (stated != valid.variable)).any():
        raise DataError(
            "'time' is not 'issue_time' plus 'lead_time' in these data. Correct or drop it."
        )
    data = data.drop_vars("time", errors="ignore").assign_coords(time=valid.variable)
    layout.check(data.isel(lead_time=0))
    return data


def split(data: xr.Dataset) -> list[xr.Dataset]:
    """Return checked data for each lead time, by valid `time`, with every run in each."""
    if not several(data):
        return [data]
    return [layout.at_lead_time(data, k) for k in range(data.sizes["lead_time"])]


@contextmanager
def naming(lead_time: np.timedelta64 | None) -> Iterator[None]:
    """Say in any DataError which lead time it is about, if there are several."""
    try:
        yield
    except DataError as error:
        if lead_time is None:
            raise
        raise DataError(f"At the lead time {show_lead_time(lead_time)}: {error}") from error


def by_run(data: xr.Dataset) -> xr.Dataset:
    """Put checked data on the dimensions (issue_time, lead_time), and drop the valid time."""
    data = data.drop_vars("time") if several(data) else _by_issue_time(data)
    timed = [name for name, values in data.data_vars.items() if "issue_time" in values.dims]
    if "lead_time" in data.dims:
        return data
    data = data.assign_coords(lead_time=np.ravel(data.lead_time.values))
    return data.assign({name: data[name].expand_dims("lead_time", 1) for name in timed})


def _by_issue_time(data: xr.Dataset) -> xr.Dataset:
    data = data if "time" in data.dims else data.expand_dims("time")
    issued = (data.time.values - data.lead_time.values).astype("datetime64[ns]")
    data = data.drop_vars("issue_time", errors="ignore")
    return data.rename(time="issue_time").assign_coords(issue_time=issued)


def combine(parts: Sequence[xr.Dataset]) -> xr.Dataset:
    """Lay out checked data for different lead times by run, with NaN where one has no value.

    They must have the same stations, members and variables. One part comes back as it is.
    """
    if len(parts) == 1:
        return parts[0]
    runs = [_by_issue_time(part) for part in sorted(parts, key=lambda p: p.lead_time.values[()])]
    issue_times = np.unique(np.concatenate([run.issue_time.values for run in runs]))
    timed = [name for name, values in runs[0].data_vars.items() if "issue_time" in values.dims]
    in_memory = [runs[0][name] for name in timed if runs[0][name].chunks is None]
    check_memory(
        sum(16.0 * v.size / max(v.sizes["issue_time"], 1) for v in in_memory)
        * (len(issue_times) * len(runs)),
        f"{len(issue_times):,} runs with {len(runs):,} lead times each",
        "Choose fewer with lead_time=.",
        DataError,
    )
    blank = {name: "" if runs[0][name].dtype.kind in "OU" else np.nan for name in timed}
    data = xr.concat(
        [run.reindex(issue_time=issue_times, fill_value=blank) for run in runs],
        "lead_time",
        data_vars=timed,
        coords="minimal",
        compat="override",
        join="exact",
    )
    data = data.transpose("issue_time", "lead_time", ...)
    return data.assign_coords(time=data.issue_time + data.lead_time)
