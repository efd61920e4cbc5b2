"""The commands `forecast`, `fit` and `predict`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import spatialpp as spp
from spatialpp.cli import options as flags
from spatialpp.cli.console import note
from spatialpp.errors import check_count, counted

if TYPE_CHECKING:
    import xarray as xr


@flags.reads_data
def forecast(
    data: flags.Data,
    reader: flags.Reader,
    time: flags.Time = None,
    method: flags.Method = flags.DEFAULT_METHOD,
    option: flags.MethodOptions = None,
    days: flags.Days = None,
    fields: flags.Fields = 1000,
    seed: flags.Seed = None,
    dtype: flags.Dtype = "float64",
    output: flags.Output = Path("fields.nc"),
) -> None:
    """Train on the days before a valid time, and draw calibrated fields for it."""
    from spatialpp.data.files import check_writable
    from spatialpp.data.windows import at_time

    check_writable(output, data)
    check_count("--fields", fields)
    chosen = spp.method(method, **flags.method_options(option))
    archive = reader.read(data)
    target = at_time(archive, time)
    fitted = chosen.fit(history(archive, chosen, target.time.values, days))
    _write_fields(fitted, target, fields, seed, dtype, output)
    typer.echo(repr(fitted))


@flags.reads_data
def fit(
    data: flags.Data,
    reader: flags.Reader,
    time: flags.TrainingTime = None,
    method: flags.Method = flags.DEFAULT_METHOD,
    option: flags.MethodOptions = None,
    days: flags.Days = None,
    output: flags.Output = Path("model.nc"),
) -> None:
    """Train a method, and save it for `predict`."""
    from spatialpp.data.files import check_writable

    check_writable(output, data)
    chosen = spp.method(method, **flags.method_options(option))
    fitted = chosen.fit(history(reader.read(data), chosen, time, days))
    fitted.save(output)
    note(f"Wrote {output}.")
    typer.echo(repr(fitted))


@flags.reads_data
def predict(
    model: Annotated[Path, typer.Argument(help="A fit that `spatialpp fit` has saved.")],
    data: Annotated[Path, typer.Argument(help="The new forecasts. They need no observations.")],
    reader: flags.Reader,
    time: flags.Time = None,
    fields: flags.Fields = 1000,
    seed: flags.Seed = None,
    dtype: flags.Dtype = "float64",
    output: flags.Output = Path("fields.nc"),
) -> None:
    """Apply a saved fit to new forecasts, and draw calibrated fields."""
    from spatialpp.data.files import check_writable
    from spatialpp.data.windows import at_time

    check_writable(output, model, data)
    check_count("--fields", fields)
    fitted = spp.load(model)
    _write_fields(fitted, at_time(reader.read(data), time), fields, seed, dtype, output)


def history(
    archive: "xr.Dataset", method: "spp.Method", time: object, days: int | None
) -> "xr.Dataset":
    """Cut the training window that the method asks for, unless `days` says otherwise."""
    if not method.needs.days:
        return archive
    days = method.needs.days if days is None else days
    return spp.training_window(archive, time, days=days)  # type: ignore[arg-type]


def _write_fields(
    fitted: "spp.Fit", target: "xr.Dataset", count: int, seed: int | None, dtype: str, path: Path
) -> None:
    from spatialpp.data.times import show_time

    time = show_time(target.time.values[()])
    fields = fitted.predict(target).sample(count, seed=seed, dtype=dtype)
    known, stations = int(fields[0].count()), fields.sizes["station"]
    if not known:
        raise spp.DataError(f"No station has a forecast for {time}. Choose another --time.")
    spp.write_fields(fields, path)
    rest = f" The other {stations - known:,} have no forecast, and are NaN." * (known < stations)
    note(
        f"Wrote {path}: {counted(count, 'field')} for {time} at {counted(known, 'station')}, "
        f"with the seed {fields.attrs['seed']}.{rest}"
    )
    if "units" not in fields.attrs:
        note("The data do not state their units. To record them, add --units, as in --units K.")
