"""The command `inspect`."""

from dataclasses import replace

import typer

import spatialpp as spp
from spatialpp.cli import options as flags
from spatialpp.cli.console import reworded
from spatialpp.cli.reader import Reader


@flags.grouped
def inspect(data: flags.Data, reader: Reader) -> None:
    """Show how the data are understood, what is odd in them, and which methods can run."""
    inspection = spp.inspect(data, **reader.options())
    # Reworded before they are wrapped, since a line may break in the middle of a keyword's value.
    shown = replace(
        inspection,
        warnings=tuple(map(reworded, inspection.warnings)),
        problem=inspection.problem and reworded(inspection.problem),
        methods=inspection.methods.map(
            lambda cell: reworded(cell) if isinstance(cell, str) else cell
        ),
    )
    typer.echo(repr(shown))
    if inspection.problem:
        raise typer.Exit(1)
