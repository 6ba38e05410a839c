"""Time labels: finding them, parsing them and checking their order.

The rows' labels come from ``groups``, else from a time index of X, else from one of y, and rows
with the same label make one time step. Failing those, each row is a step, which a column of dates
in X may label but never merges with another. Only ``groups`` cause rows to be sorted: any other
labels that are out of order are an error.

Several functions take ``labels`` as ``time_labels`` returns them: a pair of the labels and the name
of their source, or None. ``day_first`` says whether the day comes first in dates such as
01/02/2024, and is None if that is not known.
"""

import datetime
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from sklfo._exceptions import LFOWarning
from sklfo._input.calendar.clock import has_unit
from sklfo._input.dates.text import day_comes_first, has_day_and_month, read_dates
from sklfo._input.dates.zones import on_local_clock
from sklfo._input.tables import (
    as_numbers,
    count_rows,
    index_levels,
    is_pandas,
    is_polars,
    to_pandas,
    with_column,
)

_NUMBER = re.compile(r"[+-]?[\d.,]+")

NEEDS_LATER_ROWS = (
    "Leave-future-out scores need test rows that come after the training rows: use LeaveFutureOut "
    "or TimeSeriesSplit, not KFold, return_train_score=True or learning_curve."
)


def as_times(
    values: Any, name: str, *, strict: bool = True, day_first: bool | None = None
) -> pd.Index | None:
    """``values`` as a datetime, period or timedelta index, or None if they are not times.

    Dates in an ambiguous spelling are an error if ``strict``, and otherwise not times.
    ``day_first`` settles those such as 01/02/2024, if other rows have shown their order.
    """
    if getattr(getattr(values, "dtype", None), "kind", "O") in "biufc":
        return None
    index = pd.Index(values)
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(np.asarray(index))
    if not has_unit(index):
        index = _parse(index, name, strict, day_first)
    if index is not None and index.hasnans:
        raise ValueError(
            f"{name} has no time at row {np.flatnonzero(index.isna())[0]}. Fill it in or drop the "
            "row."
        )
    return index


def _parse(index: pd.Index, name: str, strict: bool, day_first: bool | None) -> pd.Index | None:
    """An index of text or of date objects as times; None if its first value is not a time."""
    first = next(iter(index.dropna()[:1]), None)
    if isinstance(first, str):
        return read_dates(index, name, strict, day_first)
    try:
        if isinstance(first, pd.Period):
            return pd.PeriodIndex(index)
        if isinstance(first, datetime.date | np.datetime64):
            if getattr(first, "tzinfo", None) is None:
                return pd.to_datetime(index)
            # Each object may have its own offset from UTC, while an index needs one zone for all.
            local = [pd.Timestamp(time).tz_localize(None) for time in index]
            return on_local_clock(pd.to_datetime(index, utc=True), pd.DatetimeIndex(local))
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{name} starts like dates ({first!r}) but could not be read as dates. Convert it with "
            f"pandas.to_datetime(..., format=...). pandas said: {str(error).splitlines()[0]}"
        ) from None
    return None


def day_order(*tables: Any) -> bool | None:
    """Whether the day comes first in dates such as 01/02/2024; None if no row shows it."""
    for table in tables:
        for values in [*index_levels(table), *(column for _, column in _columns(table))]:
            if values.dtype.kind == "O" and (found := day_comes_first(values)) is not None:
                return found
    return None


def with_index_settled(table: Any, day_first: bool | None) -> Any:
    """The table with any index of text such as 01/02/2024 parsed in the order ``day_first``.

    A few rows taken from the table might not show that order, so it is applied beforehand.
    """
    if day_first is None or not is_pandas(table):
        return table
    levels = [
        _with_day_order(one, "The index", day_first).rename(one.name) for one in index_levels(table)
    ]
    return table.set_axis(levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels))


def with_dates_settled(X: Any, day_first: bool | None) -> Any:
    """X with any columns of text such as 01/02/2024 parsed in the order ``day_first``.

    If it has no such column, or the order is not known, the same object is returned.
    """
    settled = X
    for position, (label, column) in enumerate(() if day_first is None else _columns(X)):
        dates = _with_day_order(column, f"Column {label!r} of X", day_first)
        if dates is not column:
            settled = with_column(settled, position, dates)
    return settled


def _with_day_order(values: Any, name: str, day_first: bool | None) -> Any:
    """The values as dates if they are text such as 01/02/2024; else the same object."""
    if values.dtype.kind != "O" or not has_day_and_month(values):
        return values
    return as_times(values, name, day_first=day_first)


def _columns(X: Any) -> Iterable[tuple[Any, pd.Series]]:
    """The label and values of each column; nothing for a table that can hold only numbers."""
    untyped = isinstance(X, np.ndarray) and X.ndim == 2 and X.dtype.kind in "OUmM"
    mixed = untyped or isinstance(X, pd.DataFrame) or (is_polars(X) and len(X.shape) == 2)
    return to_pandas(X).items() if mixed else ()


def time_index(table: Any, name: str) -> pd.Index | None:
    """The times in the first level of a pandas index that holds any; else None."""
    found = (as_times(level, f"The index of {name}") for level in index_levels(table))
    return next((times for times in found if times is not None), None)


def time_column(
    X: Any, *, strict: bool = True, day_first: bool | None = None
) -> tuple[int, str, pd.Index] | None:
    """The position, name for messages and times of X's first column of times; else None."""
    for position, (label, column) in enumerate(_columns(X)):
        name = f"Column {label!r} of X"
        times = as_times(column, name, strict=strict, day_first=day_first)
        if times is not None:
            return position, name, times
    return None


def time_labels(
    X: Any, y: Any, groups: Any, day_first: bool | None = None
) -> tuple[pd.Index, str] | None:
    """Each row's time label, and the name of the source: ``groups``, else an index; else None.

    If X and y both have a time index, the two must agree.
    """
    X_times, y_times = None if X is y else time_index(X, "X"), time_index(y, "y")
    if X_times is not None and y_times is not None:
        _require_same_times(X_times, y_times)
    if groups is not None:
        return _group_labels(groups, count_rows(X), day_first), "groups"
    if X_times is not None:
        return X_times, "The index of X"
    return None if y_times is None else (y_times, "The index of y")


def time_order(X: Any, labels: tuple[pd.Index, str] | None) -> np.ndarray | None:
    """The stable order that sorts the rows by ``groups``; None if they are not to be sorted.

    They are not if the labels come from elsewhere, are words, or are in order already. Groups that
    contradict the dates in X are refused: sorting by the month alone would mix the years.
    """
    if labels is None or labels[1] != "groups" or _is_text(labels[0]):
        return None
    if labels[0].is_monotonic_increasing:
        return None
    if any(
        _contradict(dates, labels[0], is_row_time=is_row_time)
        for dates, is_row_time in _dates_in_features(X, labels[0])
    ):
        raise ValueError(
            "Sorting the rows by groups would put the dates of X out of order. groups must hold "
            "each row's time, not its series, its month or its weekday. Pass the dates, or name "
            "their columns, as in groups=['year', 'month']."
        )
    return labels[0].argsort(kind="stable")


def _dates_in_features(X: Any, groups: pd.Index) -> Iterator[tuple[pd.Index, bool]]:
    """Yield the dates and years in X, each with whether it is surely the time of the row.

    Dates surely are if they are in order, and so is a column named "year".
    """
    column = time_column(X, strict=False)
    for dates in (time_index(X, "X"), column and column[2]):
        if dates is not None:
            yield dates, dates.is_monotonic_increasing
    # Groups of at most 366 may be months, weeks or days of the year, which start again each year.
    may_be_within_year = groups.dtype.kind in "iuf" and groups.max() <= 366
    for label, values in _columns(X) if may_be_within_year else ():
        if str(label).lower() == "year" and values.dtype.kind in "iuf":
            yield pd.Index(values), True


def _contradict(dates: pd.Index, groups: pd.Index, *, is_row_time: bool) -> bool:
    """Whether the dates are the rows' times, and yet a later group has an earlier date.

    Other dates, such as dates of birth, may run in any order.
    """
    pairs = pd.DataFrame({"group": groups, "date": dates}).dropna().drop_duplicates()
    # Dates that repeat, each always within one group, are the rows' times as well.
    is_row_time = is_row_time or (pairs["date"].is_unique and not dates.is_unique)
    return is_row_time and not pairs.sort_values(["group", "date"])["date"].is_monotonic_increasing


def time_steps(
    X: Any, labels: tuple[pd.Index, str] | None, day_first: bool | None = None
) -> tuple[np.ndarray, pd.Index]:
    """The bounds of the time steps (each one's first row, then the row count) and their labels.

    The rows must be in time order.
    """
    n_rows = count_rows(X)
    if labels is None:
        return np.arange(n_rows + 1), _row_labels(X, day_first)
    values, name = labels
    require_order(values, name, ", or give dates or numbers" if name == "groups" else "")
    starts = np.flatnonzero(~values.duplicated())
    return np.append(starts, n_rows), values[starts]


def require_order(labels: pd.Index, name: str, alternative: str = "") -> None:
    """Refuse labels that run backwards. ``alternative`` adds to the advice in the message."""
    # Words have no order of their own, so they only have to stay together.
    ranks = pd.factorize(labels)[0] if _is_text(labels) else labels
    backwards = np.flatnonzero(ranks[1:] < ranks[:-1])
    if len(backwards):
        row = backwards[0] + 1
        raise ValueError(
            f"{name} is not in time order: {labels[row]} at row {row} comes after "
            f"{labels[row - 1]}. Sort X and y together, oldest first, for example with "
            f"sort_index() or sort_values(){alternative}. If the table holds several series, pass "
            "its times as groups=, and the rows may be in any order. One model is then fitted to "
            "all rows, or one to each series if you also pass series=."
        )


def _row_labels(X: Any, day_first: bool | None) -> pd.Index:
    """Labels for steps that are single rows: a column of unique dates, or else row numbers."""
    found = time_column(X, strict=False, day_first=day_first)
    if found is not None:
        _, name, times = found
        require_order(times, name, ", or pass the true time labels as groups")
        if times.is_unique:
            return times
        warnings.warn(
            f"{name} repeats {times[times.duplicated()][0]}, but each row counts as one time step, "
            "so one date can fall on both sides of a split. Pass that column as groups, which "
            "makes one step of the rows of each date, or drop the row if it is there by mistake.",
            LFOWarning,
            stacklevel=2,
        )
    return pd.RangeIndex(count_rows(X))


def _group_labels(groups: Any, n_rows: int, day_first: bool | None) -> pd.Index:
    """``groups``, checked, as an index of times, numbers or words."""
    if is_polars(groups) and len(groups.shape) == 1:
        groups = to_pandas(groups.to_frame()).iloc[:, 0]
    if np.shape(groups) != (n_rows,):
        raise ValueError(
            f"groups must hold one time label for each of the {n_rows} rows; "
            f"got shape {np.shape(groups)}."
        )
    times = as_times(groups, "groups", day_first=day_first)
    labels = pd.Index(np.asarray(groups)) if times is None else times
    if labels.hasnans:
        row = labels.isna().argmax()
        raise ValueError(f"groups has no label at row {row}. Fill it in or drop the row.")
    if _is_text(labels) and _NUMBER.fullmatch(labels[0]):
        as_numbers(labels, "groups")  # raises the usual error for numbers held as text
    return labels


def _is_text(labels: pd.Index) -> bool:
    return len(labels) > 0 and isinstance(labels[0], str)


def _require_same_times(X_times: pd.Index, y_times: pd.Index) -> None:
    differing = np.flatnonzero(X_times != y_times)
    if len(differing):
        row = differing[0]
        raise ValueError(
            f"X and y have different time indexes: row {row} is {X_times[row]} in X and "
            f"{y_times[row]} in y. Align them, for example with X.align(y, join='inner', axis=0)."
        )
