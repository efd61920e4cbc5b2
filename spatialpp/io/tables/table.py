"""Cells under their column names, before anything is known of what they mean."""

from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np
import pandas as pd

from spatialpp.data.spelling import label_text
from spatialpp.io.names import bracketed, is_unit


@dataclass(frozen=True)
class Table:
    """The rows of one file or several. The index holds the row numbers that messages quote.

    Attributes
    ----------
    units
        What a row of units, or the container, says of each column.
    files, owners
        For several files: their names, and the number of each row's file.
    melted
        Whether each row was one cell of a table with a column for each station.
    """

    cells: pd.DataFrame
    source: str
    delimiter: str | None = None
    units: dict[str, str] = field(default_factory=dict)
    files: tuple[str, ...] = ()
    owners: np.ndarray | None = None
    melted: bool = False

    def only(self, rows: np.ndarray) -> "Table":
        """Keep the rows of a mask."""
        if rows.all():
            return self
        owners = None if self.owners is None else self.owners[rows]
        return replace(self, cells=self.cells[rows], owners=owners)

    def place(self, position: int) -> tuple[str, int]:
        """Return the file that a row came from, and its number there."""
        source = self.source if self.owners is None else self.files[self.owners[position]]
        return source, self.cells.index[position]

    def note(self, column: str) -> str | None:
        """Return the unit or time zone that is stated for a column, unchecked."""
        return self.units.get(column) or bracketed(column)


def distinct(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Return a column's different texts, and for each row the number of its own."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, values = (
            column.array.codes.astype(np.intp) + 1,
            [None, *column.dtype.categories.tolist()],
        )
        used = np.bincount(codes, minlength=len(values)) > 0
        return (np.cumsum(used) - 1)[codes], list(map(label_text, compress(values, used.tolist())))
    try:
        codes, found = pd.factorize(column, use_na_sentinel=False)
    except TypeError:  # cells that hold lists
        codes, found = pd.factorize(column.map(str))
    return codes, list(map(label_text, found.tolist()))


def holds_numbers(column: pd.Series) -> bool:
    """Whether a column is typed as numbers."""
    return column.dtype.kind in "fiu"


def stated_unit(table: Table, column: str) -> str | None:
    """Return a column's unit, from the table's row of units or a name such as 'obs (K)'."""
    found = bracketed(column)
    return table.units.get(column) or (found if found and is_unit(found) else None)
