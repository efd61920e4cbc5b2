"""Parse times and lead times as people write them, and show them in messages."""

import datetime
import numbers
import re
import warnings
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from spatialpp.errors import DataError, OptionError

TimeLike: TypeAlias = str | datetime.date | np.datetime64
LeadTimeLike: TypeAlias = str | float | datetime.timedelta | np.timedelta64

HOUR = np.timedelta64(1, "h")
ASSUMED_LEAD_TIME = (24 * HOUR).astype("timedelta64[ns]")
_DIGITS = re.compile(r"(\d{4})(\d\d)(\d\d)[ T]?(\d\d)?:?(\d\d)?:?(\d\d)?Z?")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?:[ T_]+(.*))?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?:[ T,]+(.*))?")
_NAMED_MONTH = re.compile(r"(?=.*[A-Za-z]{3})(?=.*\b\d\d?(?:st|nd|rd|th)?\b).*\b\d{4}\b.*")
_NAMED_OFFSET = re.compile(r"\s*(?:UTC|GMT)\s*([-+])(\d\d?):?(\d\d)?\b.*", re.IGNORECASE)
_DURATION = re.compile(r"(\d+(?:\.\d*)?)\s*(h|hrs?|hours?|d|days?)?", re.IGNORECASE)


def parse_times(texts: list[str], date_format: str | None = None) -> np.ndarray:
    """Parse text as UTC times, with NaT where it is not one.

    Raises DataError if nothing shows whether the day or the month comes first.
    """
    if date_format is not None:
        try:
            parsed = pd.to_datetime(texts, format=date_format, utc=True, errors="coerce")
        except (ValueError, re.error) as error:
            raise OptionError(
                f"{date_format!r} is not a date format. Use each directive once, as in "
                "'%d/%m/%Y %H:%M'."
            ) from error
    else:
        # pandas reads UTC+1 as POSIX does, with the sign turned round. People mean +01:00.
        texts = [_NAMED_OFFSET.sub(lambda m: f"{m[1]}{m[2]:0>2}:{m[3] or '00'}", t) for t in texts]
        day_first = _day_comes_first(texts)
        unambiguous = [_year_first(text, day_first) for text in texts]
        parsed = _in_any_format(unambiguous)
    usable = parsed.where((parsed.year > 1677) & (parsed.year < 2262))
    return usable.tz_localize(None).to_numpy("datetime64[ns]")


def to_time(value: Any) -> np.datetime64:
    """Read one time that the user gave, as UTC."""
    if getattr(value, "ndim", None) == 0:
        value = np.asarray(value)[()]
    time = parse_times([str(value).strip()])[0]
    if np.isnat(time):
        raise OptionError(
            f"{str(value)!r} is not a time. Write it like '2004-01-31' or '2004-01-31T12:00'."
        )
    return time


def names_whole_day(value: Any) -> bool:
    """Whether the user gave a date with no time of day."""
    return isinstance(value, str | datetime.date) and bool(
        re.fullmatch(r"\d{8}|\d+[-/.]\d+[-/.]\d+", str(value).strip())
    )


def to_lead_time(value: Any) -> np.timedelta64:
    """Read a lead time such as '48h', '2d' or a timedelta. A bare number counts hours."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, np.timedelta64)
    try:
        if match := _DURATION.fullmatch(str(value).strip()):
            in_days = (match[2] or "h").lower().startswith("d")
            lead = pd.Timedelta(hours=float(match[1]) * (24 if in_days else 1))
        else:
            plain = str(value) if isinstance(value, str) else value  # pandas 2 refuses NumPy's text
            lead = pd.NaT if is_number else pd.Timedelta(plain)
    except (ValueError, TypeError, OverflowError):
        lead = pd.NaT
    if pd.isna(lead) or lead < pd.Timedelta(0):
        raise OptionError(f"{value!r} is not a lead time. Write it like '48h' or '2d'.")
    return lead.to_timedelta64().astype("timedelta64[ns]")


def show_time(time: np.datetime64) -> str:
    """Write a time as briefly as it allows."""
    return str(np.datetime_as_string(time, unit="m")).removesuffix("T00:00")


def show_lead_times(lead_times: Sequence[np.timedelta64] | np.ndarray) -> str:
    """List lead times, or give their range if they are many."""
    shown = [show_lead_time(lead) for lead in lead_times]
    if len(shown) > 6:
        return f"{shown[0]} to {shown[-1]} ({len(shown)} in all)"
    return ", ".join(shown) or "unknown"


def show_lead_time(lead_time: np.timedelta64) -> str:
    """Write a lead time in hours."""
    return f"{lead_time / HOUR:g} h"


def _in_any_format(texts: list[str | None]) -> pd.DatetimeIndex:
    """Give NaT for a zone such as CET, which pandas 2 would take for UTC with only a warning."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*un-recognized timezone", FutureWarning)
        try:
            return pd.to_datetime(texts, format="mixed", utc=True, errors="coerce")
        except FutureWarning:
            one_by_one = (
                [_in_any_format([text])[0] for text in texts] if len(texts) > 1 else [pd.NaT]
            )
            return pd.to_datetime(one_by_one, utc=True)


def _day_comes_first(texts: list[str]) -> bool:
    matches = [match for text in texts if (match := _YEAR_LAST.fullmatch(text))]
    if short := [match[0] for match in matches if len(match[4]) == 2]:
        raise DataError(
            f"The date {short[0]!r} has a two-digit year, so the order of its parts is unclear. "
            "Say which with date_format=, such as '%d.%m.%y', or write it as YYYY-MM-DD."
        )
    # Dates with dots have the day first wherever they are in use.
    if all(match[2] == "." for match in matches) or any(int(match[1]) > 12 for match in matches):
        return True
    if any(int(match[3]) > 12 for match in matches):
        return False
    raise DataError(
        f"The date {matches[0][0]!r} could have the day or the month first. "
        "Say which with date_format=, such as '%d/%m/%Y', or write it as YYYY-MM-DD."
    )


def _year_first(text: str, day_first: bool) -> str | None:
    if match := _DIGITS.fullmatch(text):
        return "{}-{}-{}T{}:{}:{}".format(*match.groups("00"))
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day, clock = match.groups("")
    elif match := _YEAR_LAST.fullmatch(text):
        month, _, day, year, clock = match.groups("")
        if day_first:
            day, month = month, day
    else:
        return text if _NAMED_MONTH.fullmatch(text) else None
    if int(month) > 12:  # pandas would quietly swap it with the day
        return None
    clock = re.sub(r"^(\d\d?)(?=$|\s*(Z|UTC|[-+].*)$)", r"\1:00", clock)
    return f"{year}-{month:0>2}-{day:0>2} {clock}".strip()
