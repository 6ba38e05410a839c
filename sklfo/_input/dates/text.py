"""Dates written as text, read only where they have one possible reading."""

import re
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from sklfo._input.dates.zones import on_local_clock

_ISO_DATE = re.compile(r"\d{4}-\d{2}(-\d{2}([T ]\d{2}.*)?)?")
_UTC_OFFSET = re.compile(r"([T ]\d{2}.*?)\s*(Z|[+-]\d{2}(:?\d{2})?)$")
_TIME_OF_DAY = re.compile(r"[ T,]+(\d{1,2})(:\d{2}[\d:.]*)\s*([AP]M)?\s*(\S*)$", re.IGNORECASE)
_NUMBER = re.compile(r"\d+[.,]?\d*")
_DATE_PART = re.compile(r"\w[\w\s,./-]*")
_UNCLEAR = re.compile(r"\d{1,4}([/.-])\d{1,2}\1\d{1,4}([ T].*)?|\d{1,4}/\d{1,4}")

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {name[:n]: i + 1 for i, name in enumerate(_MONTH_NAMES.split()) for n in (3, 4, None)}
_DAY_NAMES = "monday tuesday wednesday thursday friday saturday sunday"
_FILLERS = {name[:n] for name in _DAY_NAMES.split() for n in (3, None)} | {"st", "nd", "rd", "th"}

# A shape has Y for four digits, n for one or two, b for a month's name, and Q, M or W as written.
# Each maps to the places of the year, the month and the day among its numbers.
_LAYOUTS = {
    **dict.fromkeys(["Ynn", "Ybn"], (0, 1, 2)),
    **dict.fromkeys(["Yn", "Yb", "YMn"], (0, 1)),
    **dict.fromkeys(["nY", "bY"], (1, 0)),
    "nbY": (2, 1, 0),
    "bnY": (2, 0, 1),
}
_DAY_AND_MONTH = "nnY"
_READABLE = {*_LAYOUTS, _DAY_AND_MONTH, "YQn", "QnY", "YWn"}


def read_dates(texts: pd.Index, name: str, strict: bool, day_first: bool | None) -> pd.Index | None:
    """The dates, or None for other text. Unless ``strict``, unclear dates are other text."""
    first = texts.dropna()[0].strip()
    shape, iso = _split(first)[0], bool(_ISO_DATE.fullmatch(first))
    try:
        if iso:
            return _from_iso(texts.str.strip())
        if shape == _DAY_AND_MONTH and day_first is None:
            day_first = day_comes_first(texts)
        if shape in _READABLE and (shape != _DAY_AND_MONTH or day_first is not None):
            return _read(texts, shape, day_first)
    except (ValueError, TypeError) as error:
        if not (strict or iso):
            return None
        raise ValueError(
            f"{name} starts like dates ({first!r}) but could not be read as dates: "
            f"{str(error).splitlines()[0]} Correct or drop that row, or convert the dates with "
            "pandas.to_datetime(..., format=...)."
        ) from None
    if strict and (shape == _DAY_AND_MONTH or _UNCLEAR.fullmatch(first)):
        raise ValueError(
            f"{name} holds dates in an ambiguous spelling, such as {first!r}. Convert it with "
            "pandas.to_datetime(..., format=...)."
        )
    return None


def has_day_and_month(values: Any) -> bool:
    """Whether they start with a date such as 01/02/2024."""
    first = next((value for value in values if isinstance(value, str)), "")
    return _split(first)[0] == _DAY_AND_MONTH


def day_comes_first(values: Any) -> bool | None:
    """For such dates, which order a number above 12 shows; else None."""
    if not has_day_and_month(values):
        return None
    for shape, numbers, _ in (_split(text) for text in values if isinstance(text, str)):
        if shape == _DAY_AND_MONTH and max(numbers[:2]) > 12:
            return numbers[0] > 12
    return None


def possible_orders(texts: pd.Index) -> list[np.ndarray]:
    """For dates that lack a full year, such as Jan-15, ranks in time under each reading."""
    if (
        not len(texts)
        or not isinstance(texts[0], str)
        or _split(texts[0])[0] not in ("bn", "nb", "nbn", "bnn")
    ):
        return []
    shapes, numbers, _ = zip(*(_split(str(text)) for text in texts), strict=True)
    if len(set(shapes)) > 1:
        return []
    columns = list(np.array(numbers).T)
    month, one, other = columns.pop(shapes[0].index("b")), columns[0], columns[-1]
    if len(columns) == 1:
        return [100 * one + month, 100 * month + one]
    return [10_000 * one + 100 * month + other, 10_000 * other + 100 * month + one]


def _split(text: str) -> tuple[str, list[int], str]:
    """The shape of the date, its numbers, and the time of day in ISO form."""
    text, time = text.strip(), ""
    if found := _TIME_OF_DAY.search(text):
        hour, rest, half, zone = found.groups()
        hour = int(hour) % 12 + 12 * (half.upper() == "PM") if half else int(hour)
        text, time = text[: found.start()], f"T{hour:02}{rest}{zone}"
    if _NUMBER.fullmatch(text) or not _DATE_PART.fullmatch(text):
        return "", [], ""
    shape, numbers = "", []
    for token in re.findall(r"\d+|[^\W\d]+", text.lower()):
        if token.isdecimal():
            shape += {1: "n", 2: "n", 4: "Y"}.get(len(token), "?")
            numbers.append(int(token))
        elif token in _MONTHS:
            shape += "b"
            numbers.append(_MONTHS[token])
        elif token not in _FILLERS:
            shape += token.upper() if token in ("q", "m", "w") else "?"
    return shape, numbers, time


def _read(texts: pd.Index, shape: str, day_first: bool | None) -> pd.Index:
    written: list[str | None] = []
    for row, text in enumerate(texts):
        if pd.isna(text) or not str(text).strip():
            written.append(None)
            continue
        own_shape, numbers, time = _split(str(text))
        if own_shape != shape:
            raise ValueError(f"{text!r} at row {row} is written in another way.")
        try:
            written.append(_in_iso(shape, numbers, day_first) + time)
        except ValueError:
            raise ValueError(f"{text!r} at row {row} is no such date.") from None
    return pd.PeriodIndex(written, freq="Q") if "Q" in shape else _from_iso(pd.Index(written))


def _in_iso(shape: str, numbers: list[int], day_first: bool | None) -> str:
    if "Q" in shape:
        return f"{max(numbers)}Q{min(numbers)}"
    if "W" in shape:
        return date.fromisocalendar(numbers[0], numbers[1], 1).isoformat()
    layout = _LAYOUTS.get(shape) or _LAYOUTS["nbY" if day_first else "bnY"]
    year, month, day = [*(numbers[place] for place in layout), 1][:3]
    return date(year, month, day).isoformat()


def _from_iso(texts: pd.Index) -> pd.Index:
    has_offset = bool(_UTC_OFFSET.search(texts.dropna()[0]))
    try:
        dates = pd.to_datetime(texts, format="ISO8601", utc=has_offset)
    except ValueError:
        unread = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce").isna()
        rows = np.flatnonzero(unread & texts.notna() & (texts != ""))
        if not len(rows):
            raise
        raise ValueError(f"{texts[rows[0]]!r} at row {rows[0]} is no such date.") from None
    if not has_offset:
        return dates
    local = texts.str.replace(_UTC_OFFSET, r"\1", regex=True)
    return on_local_clock(dates, pd.to_datetime(local, format="ISO8601"))
