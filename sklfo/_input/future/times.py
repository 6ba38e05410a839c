"""The times that follow a series on its calendar."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from sklfo._input.calendar import Calendar, read_calendar
from sklfo._input.dates.any_year import period_starts

# A rule for the day of the month is judged on this many of the latest dates.
_N_JUDGED = 48
# The share of them that it must get right. Holidays move a few, such as a first working day.
_MIN_SHARE_RIGHT = 0.85


def following_times(times: Any, count: int) -> Any | None:
    """The next ``count`` steps after these increasing times; None if there is no telling.

    ``times`` is an index of dates, periods or durations, or an array of numbers. Closed weekends
    and hours are skipped, but holidays are not known.

    >>> import pandas as pd
    >>> following_times(pd.bdate_range("2024-01-01", "2024-01-18"), 2).day_name().tolist()
    ['Friday', 'Monday']
    """
    if isinstance(times, pd.PeriodIndex):
        dates = following_times(period_starts(times), count)
        return None if dates is None else dates.to_period(times.freq)
    if (calendar := read_calendar(times)) is None:
        return None
    # Count on from the last time that is on a step of the calendar. Later times that are off it may
    # lie beyond the first steps counted, so spare steps are made for those that get dropped.
    regular = times[~np.isnan(calendar.places(times))]
    ahead = np.arange(1, count + len(times) - len(regular) + 2)
    if isinstance(times, np.ndarray):
        lengths = ahead * calendar.step
        found = regular[-1] + (
            lengths.round().astype(times.dtype) if times.dtype.kind in "iu" else lengths
        )
    elif isinstance(times, pd.TimedeltaIndex) or not _follows_local_clock(calendar):
        found = regular[-1] + _durations(ahead, calendar.step)
    elif (found := _by_local_clock(regular, calendar, ahead)) is None:
        return None
    found = found[found > times[-1]][:count]
    return found if isinstance(found, np.ndarray) else found.as_unit(times.unit).rename(times.name)


def _follows_local_clock(calendar: Calendar) -> bool:
    """Whether steps keep their time of day across a clock change, rather than their length."""
    return bool(calendar.months or calendar.open_slots is not None or not calendar.step % 1)


def _durations(n_steps: np.ndarray, step: float) -> pd.TimedeltaIndex:
    """Multiples of a step given in days. It is rounded first, as a float holds 1 / 24 inexactly."""
    length = pd.Timedelta(days=step)
    length = length.round("ms" if length >= pd.Timedelta(seconds=1) else "ns")
    return pd.TimedeltaIndex(n_steps * length.to_timedelta64())


def _by_local_clock(
    times: pd.DatetimeIndex, calendar: Calendar, ahead: np.ndarray
) -> pd.DatetimeIndex | None:
    local, slots = times.tz_localize(None), calendar.slots(times).astype(np.int64)
    if calendar.months:
        found = _by_months(local, slots, slots[-1] + ahead, calendar.months)
    else:
        if calendar.open_slots is not None:  # count the closed slots too
            per_week = round(7 / calendar.step)
            later = np.arange(1, (len(ahead) // len(calendar.open_slots) + 1) * per_week + 1)
            ahead = later[np.isin((slots[-1] + later) % per_week, calendar.open_slots)]
        found = local[-1] + _durations(ahead, calendar.step)
    if found is None or times.tz is None:
        return found
    is_summer = np.ones(len(found), dtype=bool)  # of an hour that the clock shows twice, the first
    return found.tz_localize(times.tz, ambiguous=is_summer, nonexistent="shift_forward").unique()


def _by_months(
    local: pd.DatetimeIndex, slots: np.ndarray, wanted: np.ndarray, months: float
) -> pd.DatetimeIndex | None:
    """The dates of the ``wanted`` slots. Each part of a month has its own rule for the day."""
    per_month, found = max(1, round(1 / months)), []
    for part in np.unique(wanted % per_month):
        is_part = slots % per_month == part
        if not is_part.any():
            return None
        past, slots_ahead = local[is_part][-_N_JUDGED:], wanted[wanted % per_month == part]
        months_ahead = np.round((slots_ahead - slots[is_part][-1]) * months).astype(int)
        past_months = past.to_numpy().astype("datetime64[M]")
        every_month = np.append(
            past_months, past_months[-1] + months_ahead.astype("timedelta64[M]")
        )
        days = past.to_numpy().astype("datetime64[D]")
        best = max(_day_rules(every_month, past), key=lambda one: (one[: len(days)] == days).sum())
        if (best[: len(days)] == days).mean() < _MIN_SHARE_RIGHT:
            return None
        found.append(
            pd.DatetimeIndex(best[len(days) :]).as_unit(past.unit)
            + (past[-1] - past[-1].normalize())
        )
    return found[0].append(found[1:]).sort_values()


def _day_rules(months: np.ndarray, past: pd.DatetimeIndex) -> Iterator[np.ndarray]:
    """The day that each rule gives in these months, with the simplest rules first."""
    one_day = np.timedelta64(1, "D")
    first = months.astype("datetime64[D]")
    last = (months + np.timedelta64(1, "M")).astype("datetime64[D]") - one_day
    yield last
    fixed_day = np.minimum(first + (np.bincount(past.day).argmax() - 1) * one_day, last)
    yield fixed_day
    yield np.busday_offset(last, 0, "backward")
    yield np.busday_offset(fixed_day, 0, "forward")
    yield np.busday_offset(fixed_day, 0, "backward")
    # The last Friday, say, and then the second.
    weekday = (np.arange(7) == past[-1].weekday()).tolist()
    yield np.busday_offset(last, 0, "backward", weekmask=weekday)
    yield np.busday_offset(first, (past[-1].day - 1) // 7, "forward", weekmask=weekday)
