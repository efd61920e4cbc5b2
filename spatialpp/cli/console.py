"""How commands speak: results to standard output, and all else to standard error."""

import functools
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import typer

from spatialpp.errors import SpatialppError, SpatialppWarning

# Remedies name the API's keywords. Here they are reworded as the flags that do the same.
_REWORDINGS: list[tuple[str, str | Callable[[re.Match[str]], str]]] = [
    (r"columns=\{'member': \[\.\.\.\]\}", "--members A,B,C"),
    (r"columns=\{'(\w+)': \.\.\.\}", r"--column \1=NAME"),
    (r"columns=\{'(\w+)': ('[^']*')\}", r"--column \1=\2"),
    (r"columns=, as in \{.*?\}", "--column, as in --column time=Tag --column observation=T2m"),
    (r"\bcolumns=", "--column"),
    (r"\bmember_groups=", "--member-group"),
    (r"Select one, as in data\.sel\(.*?\)", "Select one with --lead-time"),
    (r"\bdays=(\d+)", r"--days \1"),
    (r"\bsplit_time\b", "--split-time"),
    (r"\btest_stations\b", "--test-stations"),
    (
        r"\b(lead_time|missing|date_format|encoding|units|days)=('?)",
        lambda match: "--" + match[1].replace("_", "-") + (match[2] and " '"),
    ),
]


def note(message: str) -> None:
    """Tell the user something that is not the result."""
    for pattern, replacement in _REWORDINGS:
        message = re.sub(pattern, replacement, message)
    typer.echo(message, err=True)


def reporting(command: Callable[..., None]) -> Callable[..., None]:
    """Show each warning once, as one line, and end an error with one message and status 1."""

    @functools.wraps(command)
    def run(*arguments: Any, **options: Any) -> None:
        shown: set[str] = set()

        def show(message: Warning | str, *_: Any, **__: Any) -> None:
            if str(message) not in shown:
                shown.add(str(message))
                note(f"Warning: {message}")

        with warnings.catch_warnings():
            warnings.simplefilter("always", SpatialppWarning)
            warnings.showwarning = show  # type: ignore[assignment]
            try:
                command(*arguments, **options)
            except SpatialppError as error:
                note(f"Error: {error}")
                raise typer.Exit(1) from None
            except MemoryError:
                note("Error: The machine ran out of memory. Ask for fewer fields or stations.")
                raise typer.Exit(1) from None

    return run


def prepare_picture(path: Path, *inputs: Path) -> None:
    """Check the name of a picture before any work is done, and draw without a screen."""
    import matplotlib

    from spatialpp.data.files import check_writable
    from spatialpp.errors import check_choice

    check_choice("picture format", path.suffix.lower(), [".png", ".pdf", ".svg", ".jpg"])
    check_writable(path, *inputs)
    matplotlib.use("agg")


def save_picture(figure: Any, path: Path) -> None:
    """Write a figure, whole or not at all, and close it."""
    import matplotlib.pyplot as plt

    from spatialpp.data.files import replacing

    with replacing(path) as temporary:
        figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=130)
    plt.close(figure)
    note(f"Wrote {path}.")
