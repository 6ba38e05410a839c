"""The rows that the seasonal naive model reads: each one's time, series and values."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sklfo._input.calendar import Calendar
from sklfo._input.calendar.clock import elapsed
from sklfo._input.labels import NEEDS_LATER_ROWS
from sklfo.models._naive.walk import Values


class WalkRows(NamedTuple):
    times: Any  # a pandas index of dates or durations, an array of numbers, or None for row order
    names: pd.Index | None  # of each row's series
    y: np.ndarray  # of shape (n_rows, n_columns), with NaN where it is unknown

    def take(self, rows: slice) -> "WalkRows":
        times, names = (None if one is None else one[rows] for one in (self.times, self.names))
        return WalkRows(times, names, self.y[rows])

    def starts_with(self, other: "WalkRows") -> bool:
        """Whether the first of these rows have the other's times, series and values."""
        mine = self.take(slice(0, len(other.y)))
        labels = zip(mine[:2], other[:2], strict=True)
        return np.array_equal(mine.y, other.y, equal_nan=True) and all(
            one is None or pd.Index(one).equals(pd.Index(theirs)) for one, theirs in labels
        )

    def followed_by(self, later: "WalkRows") -> "WalkRows":
        times = self.times
        if times is not None and len(later.y):
            is_dated = isinstance(times, pd.Index)
            times = times.append(later.times) if is_dated else np.append(times, later.times)
        names = None if self.names is None else self.names.append(later.names)
        return WalkRows(times, names, np.vstack([self.y, later.y]))

    @property
    def codes(self) -> np.ndarray:
        """The number of each row's series."""
        return np.zeros(len(self.y), np.intp) if self.names is None else pd.factorize(self.names)[0]

    @property
    def distinct_times(self) -> tuple[Any, np.ndarray]:
        """The distinct times in order, and each row's rank among them.

        Without times, each series' rows are taken to follow one another.
        """
        if self.times is None:
            ranks = pd.Series(codes := self.codes).groupby(codes).cumcount().to_numpy()
            return np.arange(ranks.max(initial=-1) + 1), ranks
        if not len(self.times):
            return self.times, np.zeros(0, np.intp)
        since_first = elapsed(self.times, self.times[0])
        _, firsts, ranks = np.unique(since_first, return_index=True, return_inverse=True)
        return self.times[firsts], ranks

    def require_order(self) -> None:
        """Refuse a series whose times repeat or run backwards."""
        order = np.argsort(codes := self.codes, kind="stable")
        intervals = np.diff(self.distinct_times[1][order])
        if len(faults := np.flatnonzero((intervals <= 0) & (np.diff(codes[order]) == 0))):
            row = order[faults[0] + 1]
            where = "" if self.names is None else f" in series {self.names[row]!r}"
            if intervals[faults[0]] < 0:
                raise ValueError(
                    f"The time {self.times[row]}{where} is earlier than a row before it. Sort the "
                    "rows, or pass the times of a long table as groups=; if that column is no "
                    f"clock, set time_col. In scikit-learn's tools: {NEEDS_LATER_ROWS}"
                )
            raise repeated_time(self.times[row], where)

    def values(
        self, calendar: Calendar | None, period: int, *, unknown_first: bool = False
    ) -> tuple[Values, np.ndarray]:
        """All values in order of time, and where each entry of y lies among them.

        Each column of y is a series of its own. With ``unknown_first``, a NaN comes before a known
        value of the same time, and so does not see it.
        """
        (distinct, ranks), width = self.distinct_times, self.y.shape[1]
        places = _places(distinct, calendar, period)[ranks]
        series = (self.codes[:, None] * width + np.arange(width)).ravel()
        y, ranks, places = self.y.ravel(), ranks.repeat(width), places.repeat(width)
        order = np.argsort(2 * ranks + (unknown_first & ~np.isnan(y)), kind="stable")
        positions = np.empty_like(order)
        positions[order] = np.arange(len(order))
        values = Values(y[order], series[order], ranks[order], places[order])
        return values, positions.reshape(self.y.shape)


def repeated_time(time: Any, where: str) -> ValueError:
    """The error for several values at one time. ``where`` names their series, or is empty."""
    return ValueError(
        f"SeasonalNaive needs one value of a series at each time, but {time} has several{where}. "
        "Name each row's series with series= and pooled=True, or with series_col in a pipeline or "
        "a scorer. Drop a row that is there by mistake."
    )


def _places(times: Any, calendar: Calendar | None, period: int) -> np.ndarray:
    """Whole steps since the first of these increasing times. Irregular ones are just counted."""
    numbers = np.arange(len(times))
    if calendar is None or not len(times):
        return numbers
    places = calendar.places(times, closed_too=calendar.counts_closed_times(period))
    regular = ~np.isnan(places)  # a time that is off the calendar goes between its neighbours
    if not regular.any():
        return numbers
    return np.round(np.interp(numbers, numbers[regular], places[regular])).astype(np.intp)
