"""Telling the user how the times were read, and what looks wrong with them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from sklfo._checks import counted, listed
from sklfo._input.calendar.clock import elapsed, is_dated, since_zero
from sklfo._input.calendar.steps import Calendar

_DAY_NAMES = np.array(["Thu", "Fri", "Sat", "Sun", "Mon", "Tue", "Wed"])
_MONTH_NAMES = {1 / 3: "a third of a month", 1 / 2: "half a month", 3: "1 quarter", 12: "1 year"}
_UNITS = {"week": 7, "day": 1, "hour": 1 / 24, "minute": 1 / 1440, "second": 1 / 86_400}


def step_name(calendar: Calendar) -> str:
    if calendar.months:
        return _MONTH_NAMES.get(calendar.months) or counted(calendar.months, "month")
    if isinstance(calendar.anchor, np.ndarray):
        return f"{calendar.step:.3g}"
    whole = (name for name, size in _UNITS.items() if not round(calendar.step / size, 3) % 1)
    unit = next((name for name in whole if calendar.step > _UNITS[name] / 2), "second")
    name = counted(calendar.step / _UNITS[unit], unit)
    if calendar.open_slots is None:
        return name
    per_day = round(1 / calendar.step)
    days = sorted(set(calendar.open_slots // per_day), key=lambda day: (day + 3) % 7)
    if len(days) < 7:
        name += f" on {', '.join(_DAY_NAMES[days])}"
    if (slots := calendar.daily_slots) is None and per_day > 1:
        name += f", {len(calendar.open_slots)} of them a week"
    elif slots is not None and len(slots) < per_day:
        name += f", {len(slots)} of them a day"
    return name


def notes_on(times: Any, calendar: Calendar | None) -> Iterator[str]:
    if calendar is None:
        yield "The times are not evenly spaced, so each of them counts as one time step."
    else:
        zone = getattr(times, "tz", None)
        yield f"One time step is {step_name(calendar)}{f' (time zone {zone})' if zone else ''}."
        places = calendar.places(times)
        stray = np.isnan(places)
        if stray.any():
            yield (
                "These times lie between the usual steps, and each counts as a step of its own: "
                f"{listed(_shown(times[stray]), 3)}."
            )
        skips = np.diff(places[~stray]) - 1
        if skips.any():
            before = _shown(times[~stray][[skips.argmax()]])[0]
            yield (
                f"The table has no row for {counted(skips.sum(), 'time step')}, and the longest "
                f"break comes after {before}. A horizon or any other size that is given as a "
                "number counts only the steps that have a row."
            )
    if conversion := converted_stamps(times):
        yield conversion


def lone_end(times: Any) -> str | None:
    """A warning of a first or last date that is farther from the rest than they are long."""
    if not is_dated(times) or len(times) < 12:
        return None
    intervals = np.diff(elapsed(times, times[0]))
    for end in (0, -1):
        if 2 * intervals[end] > intervals.sum():
            return (
                f"The date {_shown(times[[end]])[0]} lies {intervals[end]:.0f} days from all the "
                "others. If it is a mistake, correct it or drop its row."
            )
    return None


def converted_stamps(times: Any) -> str | None:
    """A message if days start an hour earlier for a season, as another zone's summer time does."""
    if not isinstance(times, pd.DatetimeIndex):
        return None
    days, minutes = np.divmod(np.round(since_zero(times) * 1440), 1440)
    firsts = np.flatnonzero(np.diff(days) > 0) + 1
    changes = (np.diff(minutes[firsts]) + 720) % 1440 - 720
    moves = np.flatnonzero(changes)
    lasting = len(moves) and moves[0] > 0 and moves[-1] < len(changes) - 1
    seasonal = (np.diff(days[firsts[moves]]) > 80).all() and (np.diff(changes[moves]) != 0).all()
    if not (lasting and seasonal and (np.abs(changes[moves]) == 60).all()):
        return None
    mend = "tz_convert(zone)" if times.tz else "tz_localize('UTC').tz_convert(zone)"
    return (
        f"The time of day moves by an hour at {times[firsts[moves[0] + 1]]}, as if the stamps had "
        "been converted from a zone with summer time, so dates and hours may not be the local "
        f"ones. Convert them back with {mend}, where zone is a name such as 'Europe/Berlin'."
    )


def _shown(times: Any) -> list[str]:
    return list(pd.Index(times).astype(str))
