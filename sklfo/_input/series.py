"""One validated time series, addressed by time step."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sklfo._input.calendar import Calendar, read_calendar
from sklfo._input.calendar.clock import has_unit
from sklfo._input.calendar.seasonal_pairs import SeasonalPairs, places_by_column, places_by_times
from sklfo._input.calendar.steps import most_strays
from sklfo._input.dates.coded import misleading_coding
from sklfo._input.long_table import rows_by_series
from sklfo._input.tables import first_column, is_pandas, take_rows


@dataclass(frozen=True)
class TimeSeries:
    """The rows of one series, oldest first, and their division into time steps.

    A *step* is all the rows that share a time label, as the units of a panel do. Splits and scores
    go by steps, while estimators see rows. A step is empty only after ``without_missing``, or in
    one of the ``members``.

    A *pooled* panel is one ``TimeSeries``, since one model fits it all. The series that its rows
    belong to are its *members*.
    """

    X: Any
    y: Any  # as the estimator gets it
    values: np.ndarray  # y as floats, with NaN where it is missing
    bounds: np.ndarray  # step i is rows bounds[i]:bounds[i + 1]
    labels: pd.Index  # one per step; a RangeIndex if the steps have no labels
    has_features: bool = True  # False if X has no columns, or stands in for the user's None
    years: pd.Index | None = None  # the year of each row, if the index holds increasing years
    # Whether the day comes first in dates such as 01/02/2024; None if no row of the table shows it.
    day_first: bool | None = None
    doubts: tuple[str, ...] = ()  # warnings about the input, which make a result unreliable
    positions: np.ndarray | None = None  # the position of each row in the user's table
    was_sorted: bool = False  # whether the rows had to be sorted by time
    notes: tuple[str, ...] = ()  # remarks on how the table was read
    n_table_rows: int | None = None  # the length of the user's table, which may hold other series
    # The shape of one row of y as the user gave it, if ``y`` has another: (1,), or several axes.
    row_shape: tuple[int, ...] | None = None
    member_names: pd.Index | None = None  # the member that each row belongs to, if they are named
    naming_columns: tuple[Any, ...] = ()  # the columns of X that hold those names
    time_columns: tuple[Any, ...] = ()  # the columns of X that groups= named
    why_undated: str | None = None  # why what looks like times in X did not label the steps

    @property
    def order(self) -> np.ndarray | None:
        """Each row's position in the user's table if the rows had to be sorted; else None."""
        return self.positions if self.was_sorted else None

    @cached_property
    def times(self) -> Any:
        """The steps' labels if they measure time; None for row numbers, words and codes.

        Codes are dates such as 202012, where their differences are not those of the dates, and
        categories in an order of their own, such as the months from 7 round to 6.
        """
        if has_unit(self.labels):
            return self.labels
        if isinstance(self.labels, pd.RangeIndex) or self.labels.dtype.kind not in "iuf":
            return None
        numbers = self.labels.to_numpy()
        is_code = misleading_coding(numbers) or not self.labels.is_monotonic_increasing
        return None if is_code else numbers

    @cached_property
    def calendar(self) -> Calendar | None:
        """The calendar of ``times``; None if there are none or they are irregular."""
        return None if self.times is None else read_calendar(self.times)

    @property
    def n_steps(self) -> int:
        return len(self.labels)

    @cached_property
    def observed_rows(self) -> np.ndarray:
        """A mask of the rows in which y has a value, for at least one target."""
        present = ~np.isnan(self.values)
        return present if present.ndim == 1 else present.any(axis=1)

    @cached_property
    def has_missing(self) -> bool:
        return bool(np.isnan(self.values).any())

    @cached_property
    def observed_before(self) -> np.ndarray:
        """For each step, and for the end of the series, how many earlier rows have a value."""
        return np.append(0, np.cumsum(self.observed_rows))[self.bounds]

    @cached_property
    def most_rows_per_step(self) -> int:
        return int(np.diff(self.bounds).max(initial=1))

    @cached_property
    def _one_row_per_step(self) -> bool:
        return bool(np.all(np.diff(self.bounds) == 1))

    @cached_property
    def step_of_row(self) -> np.ndarray:
        return np.arange(self.n_steps).repeat(np.diff(self.bounds))

    @cached_property
    def member_of_row(self) -> np.ndarray:
        """Each row's position in ``members``."""
        if self.member_names is None:
            return np.zeros(len(self.values), dtype=np.intp)
        return pd.factorize(self.member_names)[0]

    @cached_property
    def members(self) -> dict[Any, "TimeSeries"]:
        """Each member's rows by name, on the panel's steps. Without names, all rows under None."""
        if self.member_names is None:
            return {None: self}
        parts = rows_by_series(self.member_names, len(self.values)).items()
        return {name: replace(self._with_rows(rows), member_names=None) for name, rows in parts}

    def rows(self, first: int, stop: int) -> slice:
        """The rows of the steps ``first:stop``."""
        return slice(int(self.bounds[first]), int(self.bounds[stop]))

    def sum_by_step(self, row_values: np.ndarray, first: int, stop: int) -> np.ndarray:
        """Add up values within each step. Axis 0 runs over the rows of the steps ``first:stop``."""
        if self._one_row_per_step:
            return row_values
        bounds = self.bounds[first : stop + 1] - self.bounds[first]
        filled = np.diff(bounds) > 0  # reduceat would not give 0 for an empty step
        sums = np.zeros((stop - first, *row_values.shape[1:]))
        if filled.any():
            sums[filled] = np.add.reduceat(row_values, bounds[:-1][filled], axis=0)
        return sums

    def seasonal_pairs(self, period: int) -> SeasonalPairs:
        """The observed values that lie ``period`` steps apart. No step may have several rows."""
        if period not in self._pairs:
            steps, rows = np.flatnonzero(np.diff(self.observed_before)), self.observed_rows
            if self.calendar is not None:
                places = places_by_times(self.times[steps], self.calendar, period)
            else:
                column = first_column(self.X) if self.times is None else None
                places = places_by_column(None if column is None else column[rows], steps)
            self._pairs[period] = SeasonalPairs.of(steps, places, self.values[rows], period)
        return self._pairs[period]

    @cached_property
    def _pairs(self) -> dict[int, SeasonalPairs]:
        """The cache of ``seasonal_pairs``, by period."""
        return {}

    @property
    def repeated_steps(self) -> np.ndarray:
        """The steps with several rows, if so few that they look like mistakes and not a panel."""
        sizes = np.diff(self.bounds)
        if self.member_names is not None:  # count only the rows that repeat a member
            rows = pd.MultiIndex.from_arrays([self.step_of_row, self.member_of_row])
            sizes = 1 + np.bincount(self.step_of_row[rows.duplicated()], minlength=self.n_steps)
        several = np.flatnonzero(sizes > 1)
        return several if len(several) <= most_strays(self.n_steps) else several[:0]

    def require_any_value(self) -> None:
        if not self.observed_before[-1]:
            raise ValueError("y is missing in every row. Check that it is the right column.")

    def describe_row(self, row: int) -> str:
        return self.describe_step(int(np.searchsorted(self.bounds, row, side="right")) - 1)

    def describe_step(self, step: int) -> str:
        unlabelled = isinstance(self.labels, pd.RangeIndex)
        return f"time step {step}" + ("" if unlabelled else f" ({self.labels[step]})")

    def without_missing(self) -> "TimeSeries":
        """The series without the rows that have no value. Their steps stay, empty."""
        if not self.has_missing:
            return self
        kept = np.flatnonzero(self.observed_rows)
        partial = np.isnan(self.values).reshape(len(self.values), -1).any(axis=1)[kept]
        if partial.any():
            raise ValueError(
                "y lacks some but not all of its targets at "
                f"{self.describe_row(kept[partial][0])}. Use an estimator that sets "
                "accepts_missing = True, or give one row per target with the time as groups."
            )
        return self._with_rows(kept)

    def first_steps(self, n_steps: int) -> "TimeSeries":
        """The series without any step after its first ``n_steps``."""
        if n_steps >= self.n_steps:
            return self
        cut = self._with_rows(np.arange(self.bounds[n_steps]))
        return replace(cut, bounds=self.bounds[: n_steps + 1], labels=self.labels[:n_steps])

    def _with_rows(self, kept: np.ndarray) -> "TimeSeries":
        """The series with only these ascending rows, on the same steps."""
        by_row = ("X", "y", "values", "years", "positions", "member_names")
        tables = {name: getattr(self, name) for name in by_row}
        taken = {name: take_rows(one, kept) for name, one in tables.items() if one is not None}
        return replace(self, bounds=kept.searchsorted(self.bounds), **taken)

    def digest(self) -> str:
        """A hash of the observed values and their steps, to tell if results share their data."""
        values = self.values[~np.isnan(self.values)] + 0.0  # the sum turns -0.0 into 0.0
        content = values.astype("<f8").tobytes() + self.observed_before.astype("<i8").tobytes()
        return hashlib.sha256(content).hexdigest()


def as_target(y: Any, values: np.ndarray) -> Any:
    """``y`` for estimators: in a NumPy dtype, and still in pandas or integer if it was.

    ``values`` is ``target_values(y)``, whose shape the result takes.
    """
    original = np.asarray(y)
    plain = original.reshape(values.shape) if original.dtype.kind in "iu" else values
    if not is_pandas(y):
        return read_only(plain)
    if values.ndim == 2:
        return pd.DataFrame(plain, index=y.index, columns=y.columns)
    return pd.Series(plain, index=y.index, name=y.name if y.ndim == 1 else y.columns[0])


def read_only(table: Any) -> Any:
    """An array as a view that cannot be written to. Any other table is returned as it is."""
    # Estimators are handed views; one that wrote to them would corrupt every later score.
    if isinstance(table, np.ndarray):
        table = table.view()
        table.flags.writeable = False
    return table
