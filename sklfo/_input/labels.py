"""Finding times in a table's index and columns, and parsing them.

``day_first`` says whether the day comes first in dates such as 01/02/2024, and is None if that is
not known.
"""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from sklfo._input.calendar.clock import has_unit
from sklfo._input.dates.any_year import date_index
from sklfo._input.dates.text import day_comes_first, has_day_and_month, read_dates
from sklfo._input.dates.whole_table import read_by_table
from sklfo._input.dates.zones import on_local_clock
from sklfo._input.tables import (
    index_levels,
    is_pandas,
    typed_columns,
    with_column,
)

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
                return date_index(index)
            # Each object may have its own offset from UTC, while an index needs one zone for all.
            local = [pd.Timestamp(time).tz_localize(None) for time in index]
            return on_local_clock(pd.to_datetime(index, utc=True), pd.DatetimeIndex(local))
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{name} starts like dates ({first!r}) but could not be read as dates. Convert it with "
            f"pandas.to_datetime(..., format=...). pandas said: {str(error).splitlines()[0]}"
        ) from None
    return None


def with_table_dates(values: Any, name: str) -> tuple[Any, tuple[str, ...]]:
    """Seasons or epidemiological weeks as dates, with a note; any other values as they are.

    ``values`` must cover the whole table, since a few rows do not show what such labels mean.
    """
    dtype = getattr(values, "dtype", None)
    if getattr(dtype, "kind", "O") not in "OUT" or isinstance(dtype, pd.PeriodDtype):
        return values, ()
    texts = pd.Index(np.asarray(values), tupleize_cols=False)
    if texts.isna().all() or (found := read_by_table(texts, name)) is None:
        return values, ()
    return found.dates, (f"{name} holds {found.kind}. {found.dating}",)


def with_index_dated(table: Any) -> tuple[Any, tuple[str, ...]]:
    """The whole table with ``with_table_dates`` applied to its index, and any note."""
    found = [with_table_dates(level, "The index") for level in index_levels(table)]
    if not (notes := tuple(note for _, own in found for note in own)):
        return table, ()
    return _with_levels(table, [level for level, _ in found]), notes


def _with_levels(table: Any, levels: list[pd.Index]) -> Any:
    """A pandas table with other values in the levels of its index, which keep their names."""
    index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    return table.set_axis(index.set_names(table.index.names))


def day_order(*tables: Any) -> bool | None:
    """Whether the day comes first in dates such as 01/02/2024; None if no row shows it."""
    for table in tables:
        for values in [*index_levels(table), *(column for _, column in typed_columns(table))]:
            if values.dtype.kind == "O" and (found := day_comes_first(values)) is not None:
                return found
    return None


def with_index_settled(table: Any, day_first: bool | None) -> Any:
    """The table with any index of text such as 01/02/2024 parsed in the order ``day_first``.

    A few rows taken from the table might not show that order, so it is applied beforehand.
    """
    if day_first is None or not is_pandas(table):
        return table
    levels = [_with_day_order(level, "The index", day_first) for level in index_levels(table)]
    return _with_levels(table, levels)


def with_dates_settled(X: Any, day_first: bool | None) -> Any:
    """X with any columns of text such as 01/02/2024 parsed in the order ``day_first``.

    If it has no such column, or the order is not known, the same object is returned.
    """
    settled = X
    for position, (label, column) in enumerate(() if day_first is None else typed_columns(X)):
        dates = _with_day_order(column, f"Column {label!r} of X", day_first)
        if dates is not column:
            settled = with_column(settled, position, dates)
    return settled


def _with_day_order(values: Any, name: str, day_first: bool | None) -> Any:
    """The values as dates if they are text such as 01/02/2024; else the same object."""
    if values.dtype.kind != "O" or not has_day_and_month(values):
        return values
    return as_times(values, name, day_first=day_first)


def time_index(table: Any, name: str) -> pd.Index | None:
    """The times in the first level of a pandas index that holds any; else None."""
    found = (as_times(level, f"The index of {name}") for level in index_levels(table))
    return next((times for times in found if times is not None), None)


def time_column(
    X: Any, *, strict: bool = True, day_first: bool | None = None
) -> tuple[int, str, pd.Index] | None:
    """The position, name for messages and times of X's first column of times; else None."""
    for position, (label, column) in enumerate(typed_columns(X)):
        name = f"Column {label!r} of X"
        times = as_times(column, name, strict=strict, day_first=day_first)
        if times is not None:
            return position, name, times
    return None
