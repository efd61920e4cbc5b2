"""Hold a table's cells, read its columns as numbers or labels, and locate a faulty cell."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import NoReturn

import numpy as np
import pandas as pd

from spatialpp.data.spelling import label_text
from spatialpp.errors import DataError, warn
from spatialpp.io.names import bracketed, is_unit, key, role_of
from spatialpp.io.request import MISSING_NUMBERS, SMALLEST_FILL

MISSING_WORDS = frozenset(
    ["", "na", "n/a", "n.a.", "#n/a", "#nv", "<na>", "nan", "nat", "null", "none", "missing", "\\n"]
) | {"-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", ".", "?", "///", "////", "/////"}
# These can be real values, so they count as missing only if the others are far from them.
DOUBTFUL_NUMBERS = (-99.0, -99.9, -99.99, 999.0, 999.9, 9999.0, 9999.9, 99999.0, 32767.0)

DECIMAL_COMMA = re.compile(r"[-+\N{MINUS SIGN}]?[\d.\s']*,\d+([eE][-+]?\d+)?")
_SPACED = re.compile(r"[-+]?[1-9]\d{0,2}([\s'\u2019]\d{3})+([.,]\d+)?")
_GROUPED = {
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?"),
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d+)?"),
}
_TO_ASCII = {0x2212: "-"} | {0xFF00 + k: chr(0x20 + k) for k in range(1, 26)}  # also full width
_NUMERAL = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")

_WHOLE = re.compile(r"(\d+(\.0)?)?")
_REMEDY = "Fix the cell, or name it with missing=."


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


@dataclass(frozen=True)
class Cells:
    """A table, with the user's word on missing values and dates. Each column is read once."""

    table: Table
    missing: tuple[str | float, ...] = ()
    date_format: str | None = None
    _texts: dict[str, tuple[np.ndarray, list[str]]] = field(default_factory=dict, init=False)
    _numbers: dict[tuple[str, bool], tuple[np.ndarray, np.ndarray]] = field(
        default_factory=dict, init=False
    )

    def __len__(self) -> int:
        return len(self.table.cells)

    def only(self, rows: np.ndarray) -> "Cells":
        """Keep the rows of a mask. Numbers are still read as the whole table shows."""
        if rows.all():
            return self
        some = replace(self, table=self.table.only(rows))
        some._numbers.update({n: (v[rows], text[rows]) for n, (v, text) in self._numbers.items()})
        return some

    def distinct(self, column: str) -> tuple[np.ndarray, list[str]]:
        """Return the different texts without their padding, and each row's number among them."""
        if column not in self._texts:
            codes, texts = distinct(self.table.cells[column])
            if all(map(_WHOLE.fullmatch, texts)):  # ids or dates that were once held as floats
                texts = [text.removesuffix(".0") for text in texts]
            if len(set(texts)) < len(texts):
                merged, unique = pd.factorize(np.array(texts, dtype=object))
                codes, texts = merged[codes], unique.tolist()
            self._texts[column] = codes, texts
        return self._texts[column]

    def coded(self, column: str) -> tuple[np.ndarray, list[str]]:
        """Do the same for a column that needs a value in every row."""
        codes, texts = self.distinct(column)
        if "" in texts:
            remedy = "Fill it in, or remove the row."
            self.refuse(column, codes == texts.index(""), "no value", remedy)
        return codes, texts

    def labels(self, column: str, *, required: bool = False) -> np.ndarray:
        """Read text without its padding."""
        codes, texts = self.coded(column) if required else self.distinct(column)
        return np.array(texts, dtype=object)[codes]

    def numbers(self, column: str, *, sentinels: bool = True) -> np.ndarray:
        """Read floats, with NaN for the missing marks, and for fill values if `sentinels`."""
        values, is_text = self.try_numbers(column, sentinels=sentinels)
        if is_text.any():
            first = tidied(label_text(self.table.cells[column].iloc[is_text.argmax()]))
            unclear = "The comma may mark decimals or thousands. Write the number without one."
            self.refuse(column, is_text, "text", unclear if is_grouped(first, ".") else _REMEDY)
        if np.isinf(values).any():
            self.refuse(column, np.isinf(values), "an infinite value", _REMEDY)
        return values

    def try_numbers(self, column: str, *, sentinels: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Read floats where possible. Return them, and a mask of the cells that hold other text."""
        if (column, sentinels) not in self._numbers:
            values, is_text = self._read_numbers(column)
            marks = [to_number(str(mark).replace(",", ".")) for mark in self.missing]
            fills = [mark for mark in marks if mark is not None]
            fills += MISSING_NUMBERS if sentinels else ()
            self._numbers[column, sentinels] = without_fills(values, fills), is_text
        return self._numbers[column, sentinels]

    def is_numeric(self, column: str) -> bool:
        """Whether a column holds numbers, perhaps with a few marks or slips among them."""
        values, is_text = self.try_numbers(column)
        if not is_text.any():
            return not np.isnan(values).all()
        codes, texts = self.distinct(column)
        words = [texts[code] for code in pd.unique(codes[is_text])]
        words = [word for word in words if not is_grouped(word, ".")]
        return len(words) <= len(pd.unique(values[~np.isnan(values)]))

    def refuse(self, column: str, wrong: np.ndarray, found: str, remedy: str) -> NoReturn:
        """Raise the error for the first of the `wrong` cells."""
        position = int(np.argmax(wrong))
        source, row = self.table.place(position)
        cell = label_text(self.table.cells[column].iloc[position])
        raise DataError(
            f"Column {column!r} in {source} has {found} in row {row} ({cell[:60]!r}). {remedy}"
        )

    def _read_numbers(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        cells = self.table.cells[column]
        if holds_numbers(cells):
            return cells.to_numpy(float, na_value=np.nan), np.zeros(len(cells), bool)
        codes, texts = self._numerals(column)
        read = to_numbers(texts, self._decimal_mark(column, texts))
        is_text = np.array([number is None for number in read])
        return np.array(read, dtype=float)[codes], is_text[codes]

    def _numerals(self, column: str) -> tuple[np.ndarray, list[str]]:
        codes, texts = self.distinct(column)
        words = MISSING_WORDS | {str(mark).strip().lower() for mark in self.missing}
        return codes, ["" if text.lower() in words else tidied(text) for text in texts]

    def _decimal_mark(self, column: str, texts: list[str]) -> str | None:
        """Go by what the column proves, then the whole table, and then the delimiter."""
        if own := decimal_marks(texts):
            return own.pop() if len(own) == 1 else self._among_both(texts)
        commas = any(is_grouped(text, ".") for text in texts)
        points = [text for text in texts if is_grouped(text, ",")]
        if not commas and not points:
            return None
        if role_of(key(column)) in ("latitude", "longitude"):  # degrees have no thousands
            return None if commas and points else "," if commas else "."
        if self._table_marks == {","} and self.table.delimiter is not None:
            if points:
                warn(
                    f"{self.table.source} has decimal commas, so the point of {points[0]!r} in "
                    f"column {column!r} is taken to group thousands. If it marks decimals, write "
                    "all numbers in one way."
                )
            return ","
        if self.table.delimiter == ";" and not points and "." not in self._table_marks:
            return ","
        return "." if self._table_marks == {"."} and self.table.delimiter == "," else None

    def _among_both(self, texts: list[str]) -> str | None:
        """Allow 1,5 beside 2.5, as typed into a spreadsheet, unless a cell could be thousands."""
        grouped = any(is_grouped(text, mark) for text in texts for mark in ".,")
        return None if grouped else ","

    @cached_property
    def _table_marks(self) -> set[str]:
        marks = set()
        for name, cells in self.table.cells.items():
            if not holds_numbers(cells):
                marks |= decimal_marks(self._numerals(name)[1])
            elif (np.modf(cells.to_numpy(float, na_value=np.nan))[0] > 0).any():
                marks.add(".")
        return marks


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


def to_number(text: str) -> float | None:
    """Read a plain number, or return None."""
    try:
        return None if "_" in text else float(text)
    except ValueError:
        return None


def tidied(text: str) -> str:
    """Write a plain minus sign, and take the spaces from between thousands."""
    if not text.isascii():
        text = text.translate(_TO_ASCII)
    return re.sub(r"[\s'\u2019]", "", text) if _SPACED.fullmatch(text) else text


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """Return the decimal marks that tidied texts prove. 1,234 and 1.234 prove none."""
    marks: set[str] = set()
    for text in texts:
        mark = "," if text.rfind(",") > text.rfind(".") else "."
        is_new = mark not in marks and text.count(mark) == 1
        if is_new and _NUMERAL.fullmatch(text) and not _GROUPED[mark].fullmatch(text):
            marks.add(mark)
    return marks


def is_grouped(text: str, decimal: str) -> bool:
    """Whether a text groups its thousands with the mark that is not the decimal one."""
    other = "." if decimal == "," else ","
    return other in text and bool(_GROUPED[other].fullmatch(text))


def to_numbers(texts: list[str], decimal: str | None) -> list[float | None]:
    """Read tidied texts, with None for other text. Without a `decimal`, commas are such text."""
    if decimal is not None:
        other = "." if decimal == "," else ","
        texts = [
            (text.replace(other, "") if is_grouped(text, decimal) else text).replace(decimal, ".")
            for text in texts
        ]
    return [to_number(text) if text else np.nan for text in texts]


def without_fills(values: np.ndarray, fills: list[float]) -> np.ndarray:
    """Put NaN for the `fills`, and for the huge numbers with which files mark no value."""
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    # A mark that was stored in single precision is no longer quite itself.
    fills = [*fills, *(float(np.float32(fill)) for fill in fills if abs(fill) < SMALLEST_FILL)]
    if present := [fill for fill in fills if low <= fill <= high]:
        values = np.where(np.isin(values, present), np.nan, values)
    if max(-low, high) >= SMALLEST_FILL:
        values = np.where((np.abs(values) >= SMALLEST_FILL) & np.isfinite(values), np.nan, values)
    return values


def far_marks(columns: list[np.ndarray]) -> list[float]:
    """Return the `DOUBTFUL_NUMBERS` that occur, and lie far outside all the other values."""
    ends = [end.reduce(column) for column in columns for end in (np.fmin, np.fmax)]
    if not np.isin(ends, DOUBTFUL_NUMBERS).any():
        return []
    values = np.concatenate(columns)
    marked = np.isin(values, DOUBTFUL_NUMBERS)
    if not len(others := values[~marked & ~np.isnan(values)]):
        return []
    low, high = others.min(), others.max()
    return [
        float(mark)
        for mark in np.unique(values[marked])
        if max(low - mark, mark - high) > max(high - low, abs(mark) / 2)
    ]
