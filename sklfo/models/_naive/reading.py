"""How the seasonal naive model finds each row's time and series.

A run puts both in the index of X. Outside one, and behind a pipeline's steps, they are read from
the columns that ``time_col`` and ``series_col`` name.
"""

import copy
import warnings
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from sklfo._checks import listed
from sklfo._exceptions import LFOWarning
from sklfo._input.calendar import Calendar, read_calendar
from sklfo._input.calendar.clock import has_unit
from sklfo._input.calendar.seasonal_pairs import calendar_of_column
from sklfo._input.labels import as_times, day_order
from sklfo._input.long_table import names_by_row, rows_by_series
from sklfo._input.named_columns import named_labels
from sklfo._input.tables import (
    first_column,
    is_pandas,
    take_rows,
    target_values,
)
from sklfo.models._naive.rows import WalkRows, repeated_time
from sklfo.models._table.columns import Clock, as_table, choose_clock, clock_times


class WalkReader(BaseEstimator):
    """The base class that turns X and y into ``WalkRows``.

    Reading the training rows sets ``_rows``, the ``_clock`` in X and the ``_calendar`` of its
    times.
    """

    period: int
    time_col: Any
    series_col: str | list[str] | None
    # A run sets these three, and its clones inherit them.
    _label_levels: tuple[str, str] | None = None  # X's index levels for the time and the series
    _series_calendar: Calendar | None = None  # read from all the rows of the run
    # X and y of the rows that will follow training, so that their densities can be computed at
    # once.
    _later: tuple[Any, Any] | None = None

    def for_series(self, X: Any, y: Any, *, training: slice, has_features: bool = True) -> Self:
        """A copy that knows the rows after ``training``, which a run will ask about one by one."""
        informed, later = copy.copy(self), slice(training.stop, None)
        informed._later = take_rows(X, later), take_rows(y, later)
        return informed

    def check_features(self, X: Any, y: Any, *, times: pd.Index | None = None) -> None:
        """Refuse X if it has lost the series of a panel, and warn if it has lost absent times.

        A pipeline's steps may drop both. ``times`` holds the true time labels, if they are known.
        """
        rows = self._read_whole(X)._rows
        if times is not None and times.has_duplicates and rows.names is None:
            raise repeated_time(times[times.duplicated()][0], "")
        if times is None or rows.times is not None or not has_unit(times):
            return
        calendar = read_calendar(times := times.unique())
        if calendar is not None and np.nanmax(calendar.places(times)) >= len(times):
            warnings.warn(
                "Some dates are absent, but X reaches SeasonalNaive without the dates, so it takes "
                "the rows for neighbours. Keep the dates in X, or use it without a pipeline.",
                LFOWarning,
                stacklevel=2,
            )

    def __sklfo_with_row_labels__(self, time: str, series: str) -> Self:
        informed = copy.copy(self)
        informed._label_levels = time, series
        return informed

    def __sklfo_with_calendar__(self, X: Any, n_train: int) -> Self:
        whole, informed = self._read_whole(X), copy.copy(self)
        if whole._calendar is None and whole._rows.times is not None and self.period > 1:
            warnings.warn(
                f"The times are not evenly spaced, so period={self.period} counts rows and may not "
                "reach the same point of the season. Round the times to a regular spacing.",
                LFOWarning,
                stacklevel=2,
            )
        informed._series_calendar = whole._calendar
        return informed

    def __sklearn_clone__(self) -> Self:
        fresh = super().__sklearn_clone__()
        inherited = ("_label_levels", "_series_calendar", "_later")
        vars(fresh).update({name: one for name, one in vars(self).items() if name in inherited})
        return fresh

    def _check_parameters(self) -> None:
        raise NotImplementedError

    def _read_training(self, X: Any, values: np.ndarray) -> None:
        self._day_first, self._row_shape = day_order(X), values.shape[1:]
        self._clock = self._choose_clock(X)
        self._rows = self._read(X, values, is_training=True)
        self._rows.require_order()
        self._calendar = self._series_calendar
        if self._calendar is None and self._rows.times is not None:
            self._calendar = read_calendar(self._rows.distinct_times[0])

    def _read_whole(self, X: Any) -> Self:
        """A copy that has read the times and series of all rows of a run, and their calendar."""
        self._check_parameters()
        whole, X = copy.copy(self), as_table(X)
        whole._series_calendar = None
        whole._read_training(X, np.zeros(X.shape[0]))
        return whole

    def _choose_clock(self, X: Any) -> Clock:
        """The clock of ``time_col``. Left to itself, column 0 counts only if it looks like one."""
        if self.time_col != "auto":
            return choose_clock(X, self.time_col)
        column = first_column(X)
        if column is not None and self.series_col is not None:
            column = np.unique(column)
        return choose_clock(X, "auto", first_is_clock=calendar_of_column(column) is not None)

    def _checked_table(self, X: Any) -> Any:
        check_is_fitted(self)
        validate_data(self, X := as_table(X), reset=False, skip_check_array=True)
        return X

    def _read(self, X: Any, known: np.ndarray, *, is_training: bool = False) -> WalkRows:
        """The rows of X, of which the first have the ``known`` values and the rest NaN."""
        time_level, series_level = self._label_levels or (None, None)
        levels = [name for name in X.index.names if name is not None] if is_pandas(X) else []
        if time_level in levels and self.time_col == "auto":
            level = X.index.get_level_values(time_level)
            times = level.to_numpy() if (dated := as_times(level, "The index")) is None else dated
        else:
            times = clock_times(X, self._clock, self._day_first)
        names = None
        if self.series_col is not None:
            labels = named_labels(self.series_col, "series_col", X, None)
            names = names_by_row(rows_by_series(labels, X.shape[0])) if len(labels) else labels
        elif series_level in levels:
            names = X.index.get_level_values(series_level)
        y = np.full((X.shape[0], *self._row_shape), np.nan)
        y[: len(known)] = known.reshape(-1, *self._row_shape)
        rows = WalkRows(times, names, y if y.ndim == 2 else y[:, None])
        if not is_training:
            self._require_same_labels(rows)
        return rows

    def _require_same_labels(self, later: WalkRows) -> None:
        """Refuse rows that lack the labels which a run gave the training rows beside X."""
        pairs = {
            "times": (self._rows.times, later.times),
            "series": (self._rows.names, later.names),
        }
        lacking = [
            name
            for name, (before, now) in pairs.items()
            if (before is None, isinstance(before, pd.Index))
            != (now is None, isinstance(now, pd.Index))
        ]
        if lacking:
            raise ValueError(
                f"X does not show the {listed(lacking)} of its rows as the training rows did. Name "
                "their columns with time_col and series_col, or use sklfo.forecast."
            )

    def _read_later(self, X: Any, y: Any) -> WalkRows:
        """Rows that follow the training rows. y holds the values of the first, or of none."""
        X = self._checked_table(X)
        return self._read(X, target_values(y) if len(y) else self._rows.y[:0])

    def _after_training(self, later: WalkRows) -> WalkRows:
        rows = self._rows.followed_by(later)
        rows.require_order()
        return rows
