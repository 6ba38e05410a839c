"""The calendar that numbers the steps of a series."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sklfo._input.calendar.clock import EPOCH, elapsed, is_dated, months_since_zero, since_zero

WORKING_DAYS = np.array([0, 1, 4, 5, 6])  # Day 0, the first of 1970, was a Thursday.


@dataclass(frozen=True, eq=False)
class Calendar:
    """What one step is. Steps are numbered from the clock's zero, without drift however far on.

    Time is cut into slots of one length or of so many months. Each slot is a step, unless it is a
    time of the week at which the series is closed. A *stray* is a time that is not on a step.
    """

    step: float  # a slot's length, in days for dates
    anchor: Any  # one time on a step, in an array or index
    months: float = 0  # in a slot, if slots follow the months
    open_slots: np.ndarray | None = None  # of the week, by the local clock
    phase: float = 0.0  # how far into their slots the times lie
    shift: float = 0.5  # how much earlier a time may be than its slot
    zone: Any = None  # that of the local clock, if times in any other are to be converted
    has_strays: bool = False

    def slots(self, times: Any) -> np.ndarray:
        """The number of the slot that each time falls in, open or not."""
        return np.floor(self._position(times) + self.shift)

    def count(self, times: Any, *, closed_too: bool = False) -> np.ndarray:
        """The number of each time's step. A stray has a fraction."""
        position = self._position(times)
        slots = np.floor(position + self.shift)
        off = position - slots - self.phase
        slots += np.where(np.abs(off) < self._tolerance, 0, off)
        if self.open_slots is None or closed_too:
            return slots
        open_slots, size = self.open_slots, round(7 / self.step)
        weeks, rest = np.divmod(slots - open_slots[0], size)
        knots = np.append(open_slots - open_slots[0], size)
        return weeks * len(open_slots) + np.interp(rest, knots, np.arange(len(knots)))

    def places(self, times: Any, *, closed_too: bool = False) -> np.ndarray:
        """For increasing times, the whole steps since the first. A stray has NaN."""
        counts = self.count(times, closed_too=closed_too)
        regular, places = ~strays(counts), np.full(len(counts), np.nan)
        counts = counts[regular]
        places[regular] = np.round(np.diff(counts, prepend=counts[:1])).cumsum()
        return places

    def counts_closed_times(self, period: float) -> bool:
        """Whether a period must be meant so, as 7 is on a six-day week and 24 on opening hours."""
        if self.open_slots is None:
            return False
        days = round(period * self.step, 6)
        weeks = days % 7 == 0 and period % len(self.open_slots) > 0
        return period > 1 and (days == 1 or weeks or 365 <= days <= 366)

    def local(self, times: Any) -> Any:
        """The times on the local clock."""
        converts = self.zone is not None and getattr(times, "tz", None) is not None
        return times.tz_convert(self.zone) if converts else times

    def days(self, times: Any) -> np.ndarray:
        """As ``since_zero``, but steps of whole days keep one time of day through clock changes."""
        days = since_zero(self.local(times))
        if self.step % 1:
            return days
        off = (days - since_zero(self.anchor) + 0.5) % 1 - 0.5
        return days - np.where(np.abs(off) < 0.1, off, 0)

    @property
    def daily_slots(self) -> np.ndarray | None:
        """The open slots of a day, if it has several and all open days have the same."""
        if self.open_slots is None or self.step == 1:
            return None
        days, slots = map(np.unique, np.divmod(self.open_slots, round(1 / self.step)))
        return slots if len(days) * len(slots) == len(self.open_slots) else None

    @property
    def _tolerance(self) -> float:
        if self.months:  # the months of a 4-4-5 calendar end up to a week from the true ones
            return 0.3 / max(1, self.months)
        return 1 if self.open_slots is not None and self.step == 1 else 0.2

    def _position(self, times: Any) -> np.ndarray:
        if self.months:
            return months_since_zero(self.local(times)) / self.months
        if self.open_slots is not None:
            return since_zero(self.local(times)) / self.step
        hourly = self.step < 1 and is_dated(self.anchor)  # hours go on through clock changes
        start = elapsed(self.anchor, EPOCH) if hourly else since_zero(self.anchor)
        return elapsed(times, self.anchor[0]) / self.step + np.floor(start / self.step + 0.01)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "business_days" in state:  # a Grid, which has no anchor, or a StepCounter of format 2
            state = {"anchor": None, "months": 0} | state
            if state.pop("business_days"):
                state["open_slots"] = WORKING_DAYS
            state["shift"] = 0.0 if state["months"] or "open_slots" in state else 0.5
            state["zone"] = getattr(state["anchor"], "tz", None)
        vars(self).update(state)


Grid = StepCounter = Calendar  # as stored models name it


def strays(counts: np.ndarray) -> np.ndarray:
    """Which of these increasing counts are not on a step of their own."""
    intervals = np.diff(counts)
    whole = np.round(intervals)
    # Only intervals matter to a clock that drifts, such as a logger's.
    if np.all((whole > 0) & (np.abs(intervals - whole) <= 0.3 + 0.01 * intervals)):
        return np.zeros(len(counts), dtype=bool)
    return (counts != np.round(counts)) | np.append(False, intervals == 0)


def most_strays(n_times: int) -> int:
    """With more, the calendar is not that of these times."""
    return max(n_times // 20, min(n_times // 8, 2))
