"""The values of a series that lie one season apart, whose differences scale MASE and RMSSE.

The seasonal naive forecast of y(t) is y(t - period). If dates are absent, that is not the value
``period`` rows earlier. So values are paired by their *places*: their distances from the start of
the series in calendar steps, counting the steps that have no row.
"""

from typing import Any, NamedTuple

import numpy as np

from sklfo._input.calendar.inference import read_calendar
from sklfo._input.calendar.steps import Calendar
from sklfo._input.dates.coded import misleading_coding

# A shorter column of some regressor could rise by equal steps by chance.
_MIN_CLOCK_ROWS = 8


class SeasonalPairs(NamedTuple):
    """Every pair of observed values that lie one period apart."""

    earlier: np.ndarray  # the step of each pair's earlier value, ascending
    later: np.ndarray  # the step of its later value
    differences: np.ndarray  # the later value minus the earlier, of shape (n_pairs, n_targets)

    @classmethod
    def of(
        cls, steps: np.ndarray, places: np.ndarray, values: np.ndarray, period: int
    ) -> "SeasonalPairs":
        """Pair the values whose places differ by ``period``.

        ``steps``, ``places`` and ``values`` have one entry for each step of the series that has a
        value. A stray, whose place is NaN, is in no pair.
        """
        known = np.flatnonzero(~np.isnan(places))
        found = np.intersect1d(places[known] + period, places[known], return_indices=True)
        earlier, later = known[found[1]], known[found[2]]
        values = values.reshape(len(values), -1)
        return cls(steps[earlier], steps[later], values[later] - values[earlier])

    def within(self, start: Any, stop: Any) -> tuple[Any, Any]:
        """The slice bounds of the pairs that lie wholly in the steps ``start:stop``."""
        return self.earlier.searchsorted(start), self.later.searchsorted(stop)


def places_by_times(times: Any, whole: Calendar, period: int) -> np.ndarray:
    """The places of the times that have a value, in a series whose calendar is ``whole``.

    The calendar is read again from these times alone, so that weekends of NaN count as closed, just
    as absent weekends do. It is used only if its step is that of ``whole`` to within 1%, since
    ``period`` is given in those steps.
    """
    own = read_calendar(times)
    calendar = own if own is not None and np.isclose(own.step, whole.step, 0.01, 0) else whole
    return calendar.places(times, closed_too=calendar.counts_closed_times(period))


def calendar_of_column(column: np.ndarray | None) -> Calendar | None:
    """The calendar of numbers that rise on an even grid, as a clock does; else None."""
    if column is None or len(column) < _MIN_CLOCK_ROWS or misleading_coding(column):
        return None
    calendar = read_calendar(column)
    return None if calendar is None or calendar.has_strays else calendar


def places_by_column(column: np.ndarray | None, steps: np.ndarray) -> np.ndarray:
    """The places in an undated series: by X's first column if that is a clock, else ``steps``.

    The column is taken for a clock if it lies on an even grid, advances at least as fast as
    ``steps``, and mostly just as fast, as 1, 2, 3, 5, 6, ... does. ``column`` is None if X has no
    column that could be one.
    """
    if (calendar := calendar_of_column(column)) is None:
        return steps.astype(float)
    places = calendar.places(column)
    skipped = np.diff(places) - np.diff(steps)
    return places if skipped.min() >= 0 and np.median(skipped) == 0 else steps.astype(float)
