"""Write tables as CSV whose names a spreadsheet will not run or reinterpret."""

import re

import pandas as pd

from spatialpp.data.files import PathLike, replacing

_FORMULA = r"\s*[=+\-@＝＋－＠].*|[\t\r\n'].*"  # noqa: RUF001  Full-width signs start formulas too.
_NUMBER_OR_DATE = r"[\s(]*[\d.,][\d\s.,:/%)eE+-]*|(?i:true|false)"
_WORD = r"(?i:(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*|[ap]m)|[$€£]"
_NAMED = rf"(?=.*\d)[\d\s.,:/-]*({_WORD})[\d\s.,:/-]*|#.*"
_UNSAFE = re.compile(f"{_FORMULA}|{_NUMBER_OR_DATE}|{_NAMED}", re.DOTALL)


def as_text(text: str) -> str:
    """Put an apostrophe before text that would be taken for a formula, a number or a date."""
    return f"'{text}" if _UNSAFE.fullmatch(text) else text


def write_csv(table: pd.DataFrame, path: PathLike) -> None:
    """Write a table, whole or not at all, with the byte-order mark that tells Excel it is UTF-8."""
    texts = table.select_dtypes(exclude=["number", "bool", "datetime", "timedelta"])
    safe = {name: texts[name].astype("category").cat.rename_categories(as_text) for name in texts}
    for name in table.select_dtypes("datetime"):  # each time is then formatted only once
        codes, times = pd.factorize(table[name])
        safe[name] = pd.Categorical.from_codes(codes, times.astype(str))
    with replacing(path) as temporary:
        table.assign(**safe).to_csv(temporary, index=False, encoding="utf-8-sig", compression=None)
