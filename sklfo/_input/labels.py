"""Time labels: finding them, parsing them and checking their order."""

import datetime
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from sklfo._exceptions import LFOWarning
from sklfo._input.tables import as_numbers, count_rows, is_pandas, is_polars, to_pandas

_ISO_DATE = re.compile(r"\d{4}-\d{2}(-\d{2}([T ]\d{2}.*)?)?")
_UTC_OFFSET = re.compile(r"[T ]\d{2}.*(Z|[+-]\d{2}(:?\d{2})?)$")
_QUARTER = re.compile(r"\d{4}-?Q[1-4]")
_OTHER_DATE = re.compile(r"\d{1,4}([/.-])\d{1,2}\1\d{1,4}([ T].*)?|\d{1,4}/\d{1,4}")
_NUMBER = re.compile(r"[+-]?[\d.,]+")

NEEDS_LATER_ROWS = (
    "Leave-future-out scores need test rows that come after the training rows: use LeaveFutureOut "
    "or TimeSeriesSplit, not KFold, return_train_score=True or learning_curve."
)


def as_times(values: Any, name: str, *, strict: bool = True) -> pd.Index | None:
    """``values`` as a datetime, period or timedelta index, or None if they are not times.

    Dates in an ambiguous spelling are an error if ``strict``, and otherwise not times.
    """
    if getattr(getattr(values, "dtype", None), "kind", "O") in "biufc":
        return None
    index = pd.Index(values)
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(np.asarray(index))
    if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        index = _parse(index, name, strict)
    if index is not None and index.hasnans:
        raise ValueError(
            f"{name} has no time at row {np.flatnonzero(index.isna())[0]}. Fill it in or drop the "
            "row."
        )
    return index


def _parse(index: pd.Index, name: str, strict: bool) -> pd.Index | None:
    first = next(iter(index.dropna()[:1]), None)
    try:
        if isinstance(first, pd.Period):
            return pd.PeriodIndex(index)
        if isinstance(first, datetime.date | np.datetime64):
            return pd.to_datetime(index, utc=getattr(first, "tzinfo", None) is not None)
        if not isinstance(first, str):
            return None
        first = first.strip()
        if _ISO_DATE.fullmatch(first):
            has_offset = bool(_UTC_OFFSET.search(first))
            return pd.to_datetime(index.str.strip(), format="ISO8601", utc=has_offset)
        if _QUARTER.fullmatch(first):
            return pd.PeriodIndex(index, freq="Q")
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{name} starts like dates ({first!r}) but could not be read as dates. Convert it with "
            f"pandas.to_datetime(..., format=...). pandas said: {str(error).splitlines()[0]}"
        ) from None
    if strict and _OTHER_DATE.fullmatch(first):
        raise ValueError(
            f"{name} holds dates in an ambiguous spelling, such as {first!r}. Convert it with "
            "pandas.to_datetime(..., format=...)."
        )
    return None


def time_index(table: Any, name: str) -> pd.Index | None:
    """The times in a pandas object's index, or in the first level that has any."""
    if not is_pandas(table):
        return None
    for level in range(table.index.nlevels):
        times = as_times(table.index.get_level_values(level), f"The index of {name}")
        if times is not None:
            return times
    return None


def time_column(X: Any, *, strict: bool = True) -> tuple[int, str, pd.Index] | None:
    """Position, description and times of the first column of ``X`` that holds times."""
    untyped = isinstance(X, np.ndarray) and X.ndim == 2 and X.dtype.kind in "OUmM"
    if untyped or isinstance(X, pd.DataFrame) or (is_polars(X) and len(X.shape) == 2):
        for position, (label, column) in enumerate(to_pandas(X).items()):
            name = f"Column {label!r} of X"
            times = as_times(column, name, strict=strict)
            if times is not None:
                return position, name, times
    return None


def time_labels(X: Any, y: Any, groups: Any) -> tuple[pd.Index, str] | None:
    """Each row's time label and where it came from: ``groups``, else an index, else None."""
    X_times, y_times = time_index(X, "X"), time_index(y, "y")
    if X_times is not None and y_times is not None:
        _require_same_times(X_times, y_times)
    if groups is not None:
        return _group_labels(groups, count_rows(X)), "groups"
    if X_times is not None:
        return X_times, "The index of X"
    return None if y_times is None else (y_times, "The index of y")


def time_steps(X: Any, labels: tuple[pd.Index, str] | None) -> tuple[np.ndarray, pd.Index]:
    """The first row of each time step followed by the row count, and each step's label."""
    n_rows = count_rows(X)
    if labels is None:
        return np.arange(n_rows + 1), _row_labels(X)
    values, name = labels
    require_order(values, name)
    starts = np.flatnonzero(~values.duplicated())
    return np.append(starts, n_rows), values[starts]


def require_order(labels: pd.Index, name: str, alternative: str = "") -> None:
    # Words have no order of their own, so they only have to stay together.
    ranks = pd.factorize(labels)[0] if _is_text(labels) else labels
    backwards = np.flatnonzero(ranks[1:] < ranks[:-1])
    if len(backwards):
        row = backwards[0] + 1
        raise ValueError(
            f"{name} is not in time order: {labels[row]} at row {row} comes after "
            f"{labels[row - 1]}. Sort X and y together, oldest first, for example with "
            f"sort_index() or sort_values(){alternative}."
        )


def _row_labels(X: Any) -> pd.Index:
    """Labels for steps that are single rows: a date column's values, or else row numbers."""
    found = time_column(X, strict=False)
    if found is not None:
        _, name, times = found
        require_order(times, name, ", or pass the true time labels as groups")
        if times.is_unique:
            return times
        warnings.warn(
            f"{name} repeats {times[times.duplicated()][0]}, but each row counts as one time step, "
            "so one date can fall on both sides of a split. Pass that column as groups.",
            LFOWarning,
            stacklevel=2,
        )
    return pd.RangeIndex(count_rows(X))


def _group_labels(groups: Any, n_rows: int) -> pd.Index:
    if is_polars(groups) and len(groups.shape) == 1:
        groups = to_pandas(groups.to_frame()).iloc[:, 0]
    if np.shape(groups) != (n_rows,):
        raise ValueError(
            f"groups must hold one time label for each of the {n_rows} rows; "
            f"got shape {np.shape(groups)}."
        )
    times = as_times(groups, "groups")
    labels = pd.Index(np.asarray(groups)) if times is None else times
    if labels.hasnans:
        raise ValueError(f"groups has no label at row {np.flatnonzero(labels.isna())[0]}.")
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
