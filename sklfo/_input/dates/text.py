"""Dates written as text, read only where they have one possible reading.

A guess at whether 01/02/03 starts with the day, the month or the year could scramble the rows in
silence. So each text is reduced to a *shape*, with one letter for each field:

- Y for a number of four digits, and n for a number of one or two;
- b for the name of a month;
- Q, M or W for that letter, as in 2020 Q1, 2020M01 or 2020-W06;
- ? for anything else.

"31 Jan 2021" has the shape nbY. Only shapes that fix the meaning of each field are read, and all
rows must have the same one. The shape nnY is read once some row has shown whether the day comes
first.
"""

import re
from datetime import date
from typing import Any

import pandas as pd

from sklfo._input.dates.any_year import date_index
from sklfo._input.dates.whole_table import read_by_table
from sklfo._input.dates.zones import on_local_clock

_ISO_DATE = re.compile(r"\d{4}-\d{2}(-\d{2}([T ]\d{2}.*)?)?")
# The end of an ISO date-time. Group 1 is the time of day, and the rest is Z or the offset.
_UTC_OFFSET = re.compile(r"([T ]\d{2}.*?)\s*(Z|[+-]\d{2}(:?\d{2})?)$")
# The groups are the hour, the minutes and seconds, AM or PM, and whatever names the zone.
_TIME_OF_DAY = re.compile(r"[ T,]+(\d{1,2})(:\d{2}[\d:.]*)\s*([AP]M)?\s*(\S*)$", re.IGNORECASE)
_NUMBER = re.compile(r"\d+[.,]?\d*")
_DATE_CHARACTERS = re.compile(r"\w[\w\s,./-]*")
# Text that is surely a date, even if its fields cannot be told apart, as in 01/02/03 or 01/02.
_AMBIGUOUS_DATE = re.compile(r"\d{1,4}([/.-])\d{1,2}\1\d{1,4}([ T].*)?|\d{1,4}/\d{1,4}")

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
MONTH_NUMBERS = {
    name[:n]: i + 1 for i, name in enumerate(_MONTH_NAMES.split()) for n in (3, 4, None)
}
_DAY_NAMES = "monday tuesday wednesday thursday friday saturday sunday"
IGNORED_WORDS = {name[:n] for name in _DAY_NAMES.split() for n in (3, None)} | {
    "st",
    "nd",
    "rd",
    "th",
}

# For each shape, the positions of the year, the month and any day among the date's numbers.
_FIELD_POSITIONS = {
    **dict.fromkeys(["Ynn", "Ybn"], (0, 1, 2)),
    **dict.fromkeys(["Yn", "Yb", "YMn"], (0, 1)),
    **dict.fromkeys(["nY", "bY"], (1, 0)),
    "nbY": (2, 1, 0),
    "bnY": (2, 0, 1),
}
_DAY_AND_MONTH = "nnY"  # as in 01/02/2024, where either may come first
_READABLE_SHAPES = {*_FIELD_POSITIONS, _DAY_AND_MONTH, "YQn", "QnY", "YWn"}


def read_dates(texts: pd.Index, name: str, strict: bool, day_first: bool | None) -> pd.Index | None:
    """The texts as dates, or periods for quarters; None if the first is not like a date.

    Ambiguous dates, and rows that cannot be read, are an error if ``strict``, and otherwise give
    None. ``day_first`` is the order in dates such as 01/02/2024; with None, the texts themselves
    must show it. ``name`` is for messages.
    """
    if _needs_whole_table(texts, name, strict):
        return None
    first = texts.dropna()[0].strip()
    shape, iso = _tokenise(first)[0], bool(_ISO_DATE.fullmatch(first))
    try:
        if iso:
            return _from_iso(texts.str.strip())
        if shape == _DAY_AND_MONTH and day_first is None:
            day_first = day_comes_first(texts)
        if shape in _READABLE_SHAPES and (shape != _DAY_AND_MONTH or day_first is not None):
            return _read_shape(texts, shape, day_first)
    except (ValueError, TypeError) as error:
        # Text that starts as an ISO date is surely meant as dates, so a bad row is always an error.
        if not (strict or iso):
            return None
        raise ValueError(
            f"{name} starts like dates ({first!r}) but could not be read as dates: "
            f"{str(error).splitlines()[0]} Correct or drop that row, or convert the dates with "
            "pandas.to_datetime(..., format=...)."
        ) from None
    if strict and (shape == _DAY_AND_MONTH or _AMBIGUOUS_DATE.fullmatch(first)):
        raise ValueError(
            f"{name} holds dates in an ambiguous spelling, such as {first!r}. Convert it with "
            "pandas.to_datetime(..., format=...)."
        )
    return None


def _needs_whole_table(texts: pd.Index, name: str, strict: bool) -> bool:
    """Whether these are labels that a few rows would misread, which is an error if ``strict``."""
    try:
        found = read_by_table(texts, name)
    except ValueError:
        if strict:
            raise
        return True
    if found is not None and strict:
        raise ValueError(
            f"{name} holds {found.kind}. They can be read only from the whole table, as the index "
            "or the groups= of cross_validate_lfo, LFOSearchCV or forecast. Name their column "
            "there, or replace them by the first date of each."
        )
    return found is not None


def has_day_and_month(values: Any) -> bool:
    """Whether the first text among the values is a date such as 01/02/2024."""
    first = next((value for value in values if isinstance(value, str)), "")
    return _tokenise(first)[0] == _DAY_AND_MONTH


def day_comes_first(values: Any) -> bool | None:
    """Whether the day comes first in dates such as 01/02/2024, as a number above 12 shows.

    None if no value shows it, or if the values are not such dates.
    """
    if not has_day_and_month(values):
        return None
    for shape, numbers, _ in (_tokenise(text) for text in values if isinstance(text, str)):
        if shape == _DAY_AND_MONTH and max(numbers[:2]) > 12:
            return numbers[0] > 12
    return None


def _tokenise(text: str) -> tuple[str, list[int], str]:
    """The shape of a date, its numbers, and its time of day in ISO form.

    The shape is empty for a plain number, and for text with characters that no date has.

    >>> _tokenise("Sun, 31st Jan 2021 2:30 PM")
    ('nbY', [31, 1, 2021], 'T14:30')
    """
    text, time = text.strip(), ""
    if found := _TIME_OF_DAY.search(text):
        hour, rest, am_pm, zone = found.groups()
        hour = int(hour) % 12 + 12 * (am_pm.upper() == "PM") if am_pm else int(hour)
        text, time = text[: found.start()], f"T{hour:02}{rest}{zone}"
    if _NUMBER.fullmatch(text) or not _DATE_CHARACTERS.fullmatch(text):
        return "", [], ""
    shape, numbers = "", []
    for token in re.findall(r"\d+|[^\W\d]+", text.lower()):
        if token.isdecimal():
            shape += {1: "n", 2: "n", 4: "Y"}.get(len(token), "?")
            numbers.append(int(token))
        elif token in MONTH_NUMBERS:
            shape += "b"
            numbers.append(MONTH_NUMBERS[token])
        elif token not in IGNORED_WORDS:
            shape += token.upper() if token in ("q", "m", "w") else "?"
    return shape, numbers, time


def _read_shape(texts: pd.Index, shape: str, day_first: bool | None) -> pd.Index:
    """Read texts that must all have this shape, by way of ISO form. Blank ones become NaT."""
    written: list[str | None] = []
    for row, text in enumerate(texts):
        if pd.isna(text) or not str(text).strip():
            written.append(None)
            continue
        own_shape, numbers, time = _tokenise(str(text))
        if own_shape != shape:
            raise ValueError(f"{text!r} at row {row} is written in another way.")
        try:
            written.append(_in_iso(shape, numbers, day_first) + time)
        except ValueError:
            fault = "is no ISO or MMWR week" if "W" in shape else "is no such date"
            raise ValueError(f"{text!r} at row {row} {fault}.") from None
    return pd.PeriodIndex(written, freq="Q") if "Q" in shape else _from_iso(pd.Index(written))


def _in_iso(shape: str, numbers: list[int], day_first: bool | None) -> str:
    """One date in ISO form, or as 2020Q1 if a quarter. A month or week gives its first day."""
    if "Q" in shape:
        return f"{max(numbers)}Q{min(numbers)}"  # the year may come first or last
    if "W" in shape:
        return date.fromisocalendar(numbers[0], numbers[1], 1).isoformat()
    positions = _FIELD_POSITIONS.get(shape) or _FIELD_POSITIONS["nbY" if day_first else "bnY"]
    year, month, day = [*(numbers[place] for place in positions), 1][:3]
    return date(year, month, day).isoformat()


def _from_iso(texts: pd.Index) -> pd.Index:
    """Read ISO 8601 texts. Offsets from UTC become a time zone, so that local hours are kept."""
    has_offset = bool(_UTC_OFFSET.search(texts.dropna()[0]))
    try:
        dates = pd.to_datetime(texts, format="ISO8601", utc=has_offset)
    except ValueError as error:
        # Parse again, one by one, to name the first row at fault.
        for row, text in enumerate(texts):
            if not (pd.isna(text) or text == "" or _is_iso_date(text)):
                raise ValueError(f"{text!r} at row {row} is no such date.") from None
        if has_offset or not isinstance(error, pd.errors.OutOfBoundsDatetime):
            raise
        dates = date_index(texts)
    if not has_offset:
        return dates
    local = texts.str.replace(_UTC_OFFSET, r"\1", regex=True)
    return on_local_clock(dates, pd.to_datetime(local, format="ISO8601"))


def _is_iso_date(text: str) -> bool:
    try:
        return bool(_ISO_DATE.fullmatch(text)) and not pd.isna(pd.Timestamp(text))
    except ValueError:
        return False
