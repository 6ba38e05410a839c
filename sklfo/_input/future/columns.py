"""Continuing a table into time steps that it has no rows for.

Only two kinds of column can be known there: a *clock*, which moves on with time, and an
*attribute*, which has never changed within a series. Any other is a regressor, whose future only
the user knows.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sklfo._input.calendar.clock import elapsed
from sklfo._input.calendar.seasonal_pairs import calendar_of_column
from sklfo._input.future.times import following_times
from sklfo._input.labels import as_times
from sklfo._input.series import TimeSeries
from sklfo._input.tables import index_levels, is_pandas, take_rows, to_pandas, with_column

# On fewer steps, a regressor could lie on a straight line by chance.
_MIN_STEPS = 5
# How far a clock may be from a straight line, in steps. Decimal years are often rounded.
_LINE_TOLERANCE = 0.1


class Continued(NamedTuple):
    table: Any
    attributes: list[Any]  # the columns that kept their values
    unknown: list[Any]  # the regressors, which hold their last values for want of better


@dataclass(frozen=True)
class Continuation:
    """The steps to add to a series, each with a row for every one of its members."""

    series: TimeSeries
    labels: pd.Index  # of the new steps
    last_rows: np.ndarray  # of the members, in the order that each new step lists them

    @property
    def sources(self) -> np.ndarray:
        """For each row of the longer series, the row that it is or that it is copied from."""
        return np.append(
            np.arange(len(self.series.values)), np.tile(self.last_rows, len(self.labels))
        )

    def of_features(self) -> Continued:
        """X with the new rows."""
        if not self.series.has_features and isinstance(self.series.X, np.ndarray):
            # The user gave no X, so it holds the row numbers.
            return Continued(np.arange(len(self.sources), dtype=float)[:, None], [], [])
        X, attributes, unknown = take_rows(self.series.X, self.sources), list[Any](), list[Any]()
        for position, (name, column) in enumerate(to_pandas(self.series.X).items()):
            if (clock := self._clock(pd.Index(column), is_first=position == 0)) is not None:
                X = with_column(X, position, clock)
            else:
                is_attribute = (
                    column.groupby(self.series.member_of_row).nunique(dropna=False).max() == 1
                )
                (attributes if is_attribute else unknown).append(name)
        return Continued(self.with_index(X, self.series.X), attributes, unknown)

    def with_index(self, longer: Any, original: Any) -> Any:
        """A pandas table of the longer series, with the clocks in its index moved on."""
        if not is_pandas(longer):
            return longer
        levels = []
        for level in index_levels(original):
            clock = self._clock(level, is_first=False)
            levels.append((level[self.sources] if clock is None else clock).rename(level.name))
        index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
        is_row_number = index.dtype.kind in "iu" and index.name is None and not index.is_unique
        return longer.reset_index(drop=True) if is_row_number else longer.set_axis(index)

    def _clock(self, column: pd.Index, *, is_first: bool) -> pd.Index | None:
        """The column with the new rows' values, if it is a clock. Dates in text are parsed."""
        series = self.series
        dates = (
            as_times(column, "X", strict=False, day_first=series.day_first)
            if not column.hasnans
            else None
        )
        if dates is None and (column.dtype.kind not in "iuf" or column.hasnans):
            return None
        values = column if dates is None else dates
        by_step = values[series.bounds[:-1]]
        if not by_step[series.step_of_row].equals(values):
            return None
        if by_step.equals(series.labels):
            later = self.labels
        elif dates is not None:
            later = following_times(by_step, len(self.labels))
        else:
            later = self._numbers(by_step.to_numpy(), is_first=is_first)
        return None if later is None else values.append(pd.Index(later).repeat(len(self.last_rows)))

    def _numbers(self, by_step: np.ndarray, *, is_first: bool) -> np.ndarray | None:
        """The next values of a column of numbers; None if it does not move on with time."""
        series, n_steps = self.series, len(by_step)
        # A first column that is the only clock may skip the steps that have no row.
        own = calendar_of_column(by_step) if series.times is None and is_first else None
        if own is not None and np.median(np.diff(own.places(by_step))) == 1:
            return following_times(by_step, len(self.labels))
        if n_steps < _MIN_STEPS or not (np.diff(by_step.astype(float)) > 0).all():
            return None
        # It may count the calendar's steps, the days or the rows.
        counts = [np.arange(n_steps + len(self.labels), dtype=float)]
        if series.calendar is not None:
            times = series.labels.append(self.labels)
            times = times.to_numpy() if isinstance(series.times, np.ndarray) else times
            counts = [series.calendar.count(times), elapsed(times, times[0]), *counts]
        errors, later = min(
            (_straight_line(count, by_step) for count in counts), key=lambda one: one[0]
        )
        if errors > _LINE_TOLERANCE * np.diff(by_step).min():
            return None
        return later.round().astype(by_step.dtype) if by_step.dtype.kind in "iu" else later


def _straight_line(counts: np.ndarray, values: np.ndarray) -> tuple[float, np.ndarray]:
    """Draw the line through the first and last value, against their counts.

    Returns its greatest distance from any value, and its values at the counts that come after.
    """
    slope = (values[-1] - values[0]) / (counts[len(values) - 1] - counts[0])
    line = values[0] + slope * (counts - counts[0])
    return float(np.abs(line[: len(values)] - values).max()), line[len(values) :]
