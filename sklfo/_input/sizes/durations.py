"""Reading a splitter's sizes, which are given as numbers of steps, as durations or as dates.

Days, weeks, months and years become pandas offsets, so that "1 day" leads to the same time of the
next day even across a clock change. Hours and shorter units become Timedeltas. Throughout, ``name``
is the name of the argument, for messages.
"""

import datetime
import re
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from sklfo._checks import check_integer
from sklfo._input.calendar.clock import DAY
from sklfo._input.dates.any_year import period_starts
from sklfo._input.dates.text import day_comes_first
from sklfo._input.labels import as_times, with_table_dates

# A Timedelta is elapsed time. An offset follows the calendar, where a day may have 23 hours.
Duration: TypeAlias = pd.Timedelta | pd.DateOffset

_TERM = r"(\d+(?:\.\d+)?)\s*([A-Za-z]+)[\s,]*"  # a number and its unit, as in "1.5 hours"
# Units that follow the calendar, each as so many months or days. pandas reads all other units.
_CALENDAR_UNITS = {
    name: unit
    for names, unit in [
        ("year years yr yrs y Y YS YE", ("months", 12)),
        ("quarter quarters q Q QS QE", ("months", 3)),
        ("month months mo MS ME", ("months", 1)),
        ("week weeks wk wks w W", ("days", 7)),
        ("day days d D", ("days", 1)),
    ]
    for name in names.split()
}
_MONTHS_IN = {"Month": 1, "Quarter": 3, "Year": 12}


def read_size(value: Any, name: str, least: int, *, dates: bool = False) -> Any:
    """One size, checked: an int of at least ``least``, a duration or, if ``dates``, a Timestamp."""
    if is_count(value):
        check_integer(value, name, least)
        return int(value)
    if dates and (date := read_date(value, name)) is not None:
        return date
    duration = read_duration(value, name)
    # A duration of zero passes only where the count 0 would, and becomes that count.
    if duration is not None and (days := length(duration)) >= 0 and (days or not least):
        return duration if days else 0
    or_date = "a date such as '2019-01-01', " if dates else ""
    raise ValueError(
        f"{name} must be an integer of at least {least}, {or_date}or a positive duration such as "
        f"'90 days', '2 weeks' or '24 months'; got {value!r}."
    )


def read_origins(values: Any) -> list[Any]:
    """The splitter's ``origins``, sorted: either all positions or all Timestamps."""
    cutoffs: list[Any] = [] if isinstance(values, str) or not np.iterable(values) else list(values)
    if cutoffs and all(map(is_count, cutoffs)):
        return sorted(read_size(value, "Each position in origins", 0) for value in cutoffs)
    texts = [value for value in cutoffs if isinstance(value, str)]
    day_first = day_comes_first(texts)
    dates: list[Any] = [read_date(value, "origins", day_first) for value in cutoffs]
    if not dates or None in dates or len({date.tz is None for date in dates}) > 1:
        raise ValueError(
            "origins must be a list of dates, such as ['2024-03-01', '2024-04-01'], or a list of "
            f"positions, all of one kind; got {values!r}."
        )
    return sorted(dates)


def is_count(size: Any) -> bool:
    """Whether a size is a plain number, and so counts steps."""
    # NumPy's timedelta64 is a subclass of its integers.
    return isinstance(size, Real) and not isinstance(size, np.timedelta64)


def read_date(value: Any, name: str, day_first: bool | None = None) -> pd.Timestamp | None:
    """The value as a Timestamp; None if it is no date. A period or "2020" stands for its start."""
    if isinstance(value, str):
        text = f"{value}-01" if re.fullmatch(r"\d{4}", value) else value
        dated = with_table_dates([text], name)[0]
        dates = as_times(dated, name, day_first=day_first) if text.strip() else None
        value = None if dates is None else dates[0]
    if isinstance(value, pd.Period):
        return period_starts(value)
    is_date = isinstance(value, datetime.date | np.datetime64) and not pd.isna(value)
    return pd.Timestamp(value) if is_date else None


def read_duration(value: Any, name: str) -> Duration | None:
    """The value as a duration, or else None. A timedelta of whole days follows the calendar."""
    if isinstance(value, str):
        return _from_text(value.strip(), name)
    if isinstance(value, np.timedelta64) and np.datetime_data(value)[0] in ("M", "Y"):
        return pd.DateOffset(months=int(value / np.timedelta64(1, "M")))
    if isinstance(value, pd.offsets.Day):
        return pd.DateOffset(days=value.n)
    if isinstance(value, pd.offsets.Tick):
        return pd.Timedelta(value)
    if isinstance(value, datetime.timedelta | np.timedelta64) and not pd.isna(value):
        span = pd.Timedelta(value)
        return span if span % DAY else pd.DateOffset(days=span.days)
    return value if isinstance(value, pd.offsets.BaseOffset) else None


def months_in(size: Any) -> int:
    """How many months an offset of months, quarters or years spans; 0 for any other size."""
    if type(size) is pd.DateOffset:
        whole = set(size.kwds) <= {"months", "years"}
        return whole * size.n * (size.kwds.get("months", 0) + 12 * size.kwds.get("years", 0))
    # pandas has many such classes, from MonthEnd to BQuarterBegin, so go by the name.
    kind = re.fullmatch(r"(?!Semi)\w*?(Month|Quarter|Year)(Begin|End)", type(size).__name__)
    return size.n * _MONTHS_IN[kind[1]] if kind and "Half" not in kind[0] else 0


def _from_text(text: str, name: str) -> Duration | None:
    """A duration from text such as "2 weeks", "1h 30m" or "5 business days"; else None."""
    if found := re.fullmatch(r"(\d+)\s*(B|business days?|weekdays?)", text):
        return pd.offsets.BusinessDay(int(found[1]))
    if not re.fullmatch(rf"({_TERM})+(\d+:\d+:[\d.]+)?", text):
        return None
    parts, rest = {"months": 0.0, "days": 0.0}, re.sub(_TERM, "", text)
    for number, unit in re.findall(_TERM, text):
        # Beside other units, as in "1h 30m", a small m can only be minutes.
        if unit == "M" or (unit == "m" and not re.search(r"\d\s*[hHsS]", text)):
            raise ValueError(
                f"{name}={text!r} is ambiguous: {unit!r} may be months or minutes. Write "
                f"'{number} months' or '{number} minutes'."
            )
        # Case matters in short units: MS is a month's start, and ms a millisecond.
        if known := _CALENDAR_UNITS.get(unit.lower() if len(unit) > 2 else unit):
            parts[known[0]] += float(number) * known[1]
        else:
            rest = f"{number} {unit} {rest}"
    try:
        fixed = pd.Timedelta(rest.strip() or 0) + parts["days"] % 1 * DAY
    except ValueError:
        return None
    if parts["months"] % 1:  # half a month has no definite length
        return None
    whole = {unit: int(count) for unit, count in parts.items() if int(count)}
    if fixed and whole:
        return pd.DateOffset(**whole, seconds=fixed.total_seconds())
    return pd.DateOffset(**whole) if whole else fixed


def length(duration: Duration) -> float:
    """The rough length of a duration in days, from one sample of it.

    An offset is added twice, and the second move is measured: the first move of an offset such as
    MonthEnd goes only as far as the next month's end.
    """
    if isinstance(duration, pd.Timedelta):
        return duration / DAY
    # Any date would do. This one is a Monday, at a time within business hours.
    start = pd.Timestamp("2001-01-01 10:00").as_unit("us") + duration
    return (start + duration - start) / DAY
