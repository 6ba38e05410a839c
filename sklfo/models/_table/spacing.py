"""What one lag of an autoregression spans: reading ``time_step``, and checking times against it."""

import contextlib
import math
import warnings
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sklfo._input.calendar import Calendar, read_calendar
from sklfo._input.calendar.clock import DAY, is_dated
from sklfo._input.calendar.steps import WORKING_DAYS, most_strays, strays
from sklfo._input.dates.any_year import period_starts
from sklfo._input.order.steps import require_order
from sklfo._input.sizes.durations import months_in, read_duration

_N_SAMPLE_DATES = 120  # generated from a pandas offset, so that its calendar can be read from them


def require_one_row_per_time(times: Any, name: str, *, guessed: bool) -> None:
    """Raise unless the times strictly increase.

    A column of numbers that was only ``guessed`` to be the clock may be a regressor, so it gets at
    most a warning. ``name`` names the clock in messages.
    """
    labels = pd.Index(times)
    if labels.is_monotonic_increasing and labels.is_unique:
        return
    if guessed and isinstance(times, np.ndarray):
        # Only repeats need a warning here: check_numeric_clock warns of times that go back.
        if labels.is_monotonic_increasing:
            warnings.warn(
                f"{name} is taken as the clock, but it does not increase in every row, so "
                "rows count as consecutive steps. Name the column that holds the time with "
                "time_col. If there is none, set time_col=None.",
                stacklevel=5,
            )
        return
    require_order(labels, name)
    raise repeated_time(labels[labels.duplicated()][0], name)


def repeated_time(time: Any, name: str) -> ValueError:
    """The error for a time that occurs twice, with a hint if summer time may be the cause."""
    hourly = isinstance(time, pd.Timestamp) and time.tz is None and time != time.normalize()
    zone = (
        " If the clocks went back then, use tz_localize(zone, ambiguous='infer')." if hourly else ""
    )
    return ValueError(
        f"{name} repeats {time}, but BayesianAR needs one row per time. Drop or merge the repeated "
        f"rows.{zone} It models one series, so give several their own fits with series=."
    )


def given_calendar(time_step: Any, times: Any) -> Calendar:
    """The calendar that an explicit ``time_step`` defines, anchored at the first of ``times``.

    A number is a length in the clock's unit, or in days. On dates, the step may also be business
    days, an offset of varying length such as a month, or a fixed duration.
    """
    anchor, length = times[:1].copy(), time_step
    if not isinstance(times, np.ndarray) and not isinstance(time_step, Real):
        if time_step in ("B", pd.offsets.BusinessDay()):
            return Calendar(1.0, anchor, open_slots=WORKING_DAYS, shift=0.0)
        # A time_step that neither of the two attempts can parse is refused below.
        span: Any = None
        with contextlib.suppress(TypeError, ValueError):
            span = read_duration(time_step, "time_step")
        if span is not None and is_dated(times) and len(times) and _follows_calendar(span):
            start = period_starts(anchor[0]) if isinstance(anchor, pd.PeriodIndex) else anchor[0]
            if found := read_calendar(pd.date_range(start, periods=_N_SAMPLE_DATES, freq=span)):
                return found
        with contextlib.suppress(TypeError, ValueError):
            days = span.kwds.get("days") if type(span) is pd.DateOffset else None
            length = days or pd.Timedelta(time_step if span is None else span) / DAY
    if not isinstance(length, Real) or not 0 < float(length) < math.inf:
        raise ValueError(
            "time_step must be 'auto', 'row', a positive number or, for dates, a duration such as "
            f"'1h' or '1 month', or a pandas offset such as 'B'; got {time_step!r}."
        )
    return Calendar(float(length), anchor)


def _follows_calendar(span: Any) -> bool:
    """Whether a duration or offset may vary in length, as months and business hours do."""
    return bool(months_in(span)) or type(span) not in (pd.Timedelta, pd.DateOffset)


def require_steps(counts: np.ndarray, times: Any, *, allow_strays: bool) -> None:
    """Raise if times are not a whole number of steps apart.

    ``counts`` has the times in calendar steps. Its last entries are those of ``times``, and any
    others are of earlier rows. ``allow_strays`` lets a few times lie between steps.
    """
    off = strays(counts)
    if off.sum() > allow_strays * max(2, most_strays(len(counts))):
        raise ValueError(
            f"The time {times[off[-len(times) :].argmax()]} is not a whole number of steps after "
            "the row before it. Give the spacing as time_step, or count rows with time_step='row'."
        )
