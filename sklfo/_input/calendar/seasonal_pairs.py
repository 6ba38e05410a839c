"""The values of a series that lie one season apart by its clock."""

from typing import Any, NamedTuple

import numpy as np

from sklfo._input.calendar.inference import read_calendar
from sklfo._input.calendar.steps import Calendar
from sklfo._input.dates.coded import misleading_coding


class SeasonalPairs(NamedTuple):
    earlier: np.ndarray  # steps, ascending
    later: np.ndarray
    differences: np.ndarray  # by pair and target

    @classmethod
    def of(
        cls, steps: np.ndarray, places: np.ndarray, values: np.ndarray, period: int
    ) -> "SeasonalPairs":
        """From the steps that have values, and their places on the clock."""
        known = np.flatnonzero(~np.isnan(places))
        found = np.intersect1d(places[known] + period, places[known], return_indices=True)
        earlier, later = known[found[1]], known[found[2]]
        values = values.reshape(len(values), -1)
        return cls(steps[earlier], steps[later], values[later] - values[earlier])

    def within(self, start: Any, stop: Any) -> tuple[Any, Any]:
        """The range of the pairs that lie wholly in steps ``start`` to ``stop``."""
        return self.earlier.searchsorted(start), self.later.searchsorted(stop)


def places_by_times(times: Any, whole: Calendar, period: int) -> np.ndarray:
    """For the times that have a value, so that absent rows and NaN come to the same."""
    own = read_calendar(times)
    calendar = own if own is not None and np.isclose(own.step, whole.step, 0.01, 0) else whole
    return calendar.places(times, closed_too=calendar.counts_closed_times(period))


def places_by_column(column: np.ndarray | None, steps: np.ndarray) -> np.ndarray:
    """A first column that rises by equal steps and skips a few is a clock. Else steps count."""
    if column is None or len(column) < 8 or misleading_coding(column):
        return steps.astype(float)
    if (calendar := read_calendar(column)) is None or calendar.has_strays:
        return steps.astype(float)
    places = calendar.places(column)
    extra = np.diff(places) - np.diff(steps)
    return places if extra.min() >= 0 and np.median(extra) == 0 else steps.astype(float)
