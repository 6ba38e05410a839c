"""Signs that rows are not in time order, in a table whose labels do not settle the order.

A column of years may be the rows' times, or the year in which each house was built. So a column is
never sorted by, and it takes its name, or a pattern that chance would not give, to raise a doubt.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sklfo._input.calendar.clock import elapsed
from sklfo._input.dates.coded import FIRST_YEAR, resemble_dates
from sklfo._input.labels import as_times
from sklfo._input.order.words import across_century_turn, read_words
from sklfo._input.tables import as_features, typed_columns

# Names of clocks that never start again, once the words in _QUALIFIERS are taken out.
_YEAR_NAMES = {"year", "yr", "fy", "jahr", "année", "annee", "año", "anno", "ano", "jaar", "år"}
_COUNT_NAMES = {"t", "step", "timestep", "timestamp", "date", "ds", "wave"}
# Names of clocks that may start again, as months do each year.
_CYCLE_NAMES = {"time", "hour", "day", "week", "month", "quarter", "period", "season"}
_QUALIFIERS = re.compile(r"fiscal|financial|calendar|academic|school|survey|index|idx|[\W_]")

# A pattern needs this many changes of value, of which this share must be near their median. The
# share leaves room for one quarter in four to start a year, and one working day in five a week.
_MIN_CHANGES, _MIN_USUAL_SHARE = 7, 0.7
# Months of 28 and 31 days, and rounded decimal years, are within this share of the usual change.
_USUAL_TOLERANCE = 0.15


class Clue(NamedTuple):
    """Values that may be the rows' times."""

    name: str  # for the start of a message
    values: pd.Index
    positions: np.ndarray  # a number for each value, which grows with time; NaN if it is missing
    is_dated: bool  # whether the values are like dates or years, rather than a count
    # Whether the values are surely times, so that any fall is a fault. Otherwise it takes a regular
    # pattern of falls.
    is_sure: bool
    may_restart: bool = False  # whether it may start again in a table that is in order

    def fault(self, rows: np.ndarray | None = None) -> str | None:
        """Where the values first go back in time, in words; None if there is no sign of that.

        Only the ascending ``rows`` are compared, or all with None.
        """
        rows = np.arange(len(self.values)) if rows is None else rows
        rows = rows[np.isfinite(self.positions[rows])]
        advances = np.diff(self.positions[rows])
        back = np.flatnonzero(advances < 0)
        if not len(back) or not (self.is_sure or self._has_pattern(advances[advances != 0])):
            return None
        before, row = rows[back[0] : back[0] + 2]
        return f"{self.values[row]} at row {row} comes after {self.values[before]}"

    def _has_pattern(self, changes: np.ndarray) -> bool:
        """Whether the values mostly fall by one amount, or rise by one and then start again."""
        usual = np.median(changes)
        share = np.mean(np.abs(changes - usual) <= _USUAL_TOLERANCE * abs(usual))
        is_regular = len(changes) >= _MIN_CHANGES and share >= _MIN_USUAL_SHARE
        return bool(is_regular and (usual < 0 or not self.may_restart))


def names_time(name: Any) -> bool:
    """Whether this is what people call a column or an index of times."""
    return _bare_name(name) in _YEAR_NAMES | _COUNT_NAMES | _CYCLE_NAMES


def column_clues(X: Any) -> Iterator[Clue]:
    """The columns of X that look like times, by their names or their values."""
    X = as_features(X) if len(getattr(X, "shape", ())) == 1 else X
    if isinstance(X, np.ndarray) and X.ndim == 2 and X.dtype.kind in "iuf":
        # Without names only years and coded dates can count, so most columns need no look.
        candidates = np.flatnonzero((X[:1] >= FIRST_YEAR).any(axis=0))
        columns: Any = ((int(position), X[:, position]) for position in candidates)
    else:
        columns = typed_columns(X)
    for label, column in columns:
        name, values = f"Column {label!r} of X", pd.Index(column)
        if (found := positions_of(values, label)) is None:
            continue
        (positions, is_dated), bare = found, _bare_name(label)
        # A column named T may be a temperature. It is a count only if its values are distinct and
        # evenly spaced.
        is_count = bare in _COUNT_NAMES and _is_grid(positions)
        shows_time = is_dated or _only_falls(positions)
        is_sure = bare in _YEAR_NAMES or is_count or (shows_time and names_time(label))
        may_restart = not is_dated and bare not in _COUNT_NAMES
        yield Clue(name, values, positions, is_dated, is_sure, may_restart)


def positions_of(values: pd.Index, name: Any) -> tuple[np.ndarray, bool] | None:
    """The ``Clue.positions`` of values that may be times, and whether they are like dates.

    None for values that are no times. Plain numbers and categories count only under a ``name`` of
    times.
    """
    is_present = ~values.isna()
    if is_present.sum() < 2 or values.dtype.kind in "bc":
        return None
    present = pd.Index(np.asarray(values[is_present]), tupleize_cols=False)
    numbers, is_dated = None, False
    if present.dtype.kind in "iuf":
        numbers, is_dated = present.to_numpy(float), resemble_dates(present.to_numpy())
        numbers = across_century_turn(numbers) if _bare_name(name) in _YEAR_NAMES else numbers
    elif (dates := _dates(present)) is not None:
        numbers, is_dated = elapsed(dates, dates[0]), True
    elif isinstance(present[0], str):
        numbers, is_dated = _positions_of_words(present, name)
    if not is_dated and isinstance(values, pd.CategoricalIndex) and values.ordered:
        numbers = values.codes[is_present] if names_time(name) else None
    elif present.dtype.kind in "iuf" and not (is_dated or names_time(name)):
        numbers = None
    if numbers is None:
        return None
    positions = np.full(len(values), np.nan)
    positions[is_present] = numbers
    return positions, is_dated


def _positions_of_words(texts: pd.Index, name: Any) -> tuple[np.ndarray | None, bool]:
    # A column of free text can be long, so its first value decides whether the rest are read.
    first = read_words(texts[:1])
    if not (first.is_dated or first.counts_time or (first.readings and names_time(name))):
        return None, False
    words = read_words(texts)
    advances = words.advances()
    return None if advances is None else advances.cumsum(), words.is_dated


def _dates(values: pd.Index) -> pd.Index | None:
    try:
        return as_times(values, "X", strict=False)
    except ValueError:  # not all of them are dates, which is no fault in a column that is no clock
        return None


def _is_grid(positions: np.ndarray) -> bool:
    """Whether the positions are distinct, and evenly spaced once they are sorted."""
    intervals = np.diff(np.sort(positions))
    return bool(intervals.min() > 0 and np.ptp(intervals) <= _USUAL_TOLERANCE * intervals.min())


def _only_falls(positions: np.ndarray) -> bool:
    changes = np.diff(positions[np.isfinite(positions)])
    return bool((changes <= 0).all() and (changes < 0).sum() >= _MIN_CHANGES)


def _bare_name(name: Any) -> str:
    """The name in lower case without ``_QUALIFIERS``, so that "Fiscal_Year" gives "year"."""
    return _QUALIFIERS.sub("", str(name).lower())
