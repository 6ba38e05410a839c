"""Reading X as a clock and regressors, and y as one column of numbers."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils.validation import check_array, column_or_1d

from sklfo._input.labels import as_times, time_column, time_index, with_index_settled
from sklfo._input.tables import as_features, as_numbers, is_polars, reject_infinity, to_pandas

INDEX = "index"  # the clock is the index of X
Clock = int | str | None  # a column's position, INDEX, or None for no clock


def as_table(X: Any) -> Any:
    """X as a data frame or a 2-D array. Frames and numeric arrays are not copied or scanned."""
    if isinstance(X, pd.DataFrame) or (is_polars(X) and len(X.shape) == 2):
        return X
    if sparse.issparse(X):
        return X.toarray()
    if isinstance(X, list | tuple) and np.ndim(X) == 2:
        X = as_features(X)
    X = np.asarray(X)
    if X.ndim == 2 and X.shape[1] and X.dtype.kind in "fiOUM":
        return X
    return check_array(X, ensure_all_finite=False, ensure_min_samples=0)


def as_response(y: Any, model: str) -> np.ndarray:
    """y as a 1-D array of floats, with NaN where missing. ``model`` is the name used in errors."""
    if y is None:
        raise ValueError(f"{model} requires y to be passed, but the target y is None.")
    values = as_numbers(y, "y")
    if values.ndim == 2 and values.shape[1] > 1:
        raise ValueError(
            f"{model} models one target, but y has shape {values.shape}. Stack the series in rows, "
            "and pass their times as groups= for one model or their names as series= for one each."
        )
    reject_infinity(values, "y")
    return values if values.ndim == 1 else column_or_1d(values, warn=True)


def choose_clock(X: Any, time_col: Any, *, first_is_clock: bool = True) -> Clock:
    """The clock that ``time_col`` names. "auto" is a date column, a time index or column 0.

    Unless ``first_is_clock``, "auto" gives no clock in place of column 0.
    """
    names = list(getattr(X, "columns", ()))
    if time_col is None:
        return None
    if time_col == "auto":
        found = time_column(X)
        if found is not None:
            return found[0]
        if time_index(X, "X") is not None:
            return INDEX
        if not first_is_clock:
            return None
        if X.shape[1]:
            return 0
    elif isinstance(time_col, Integral) and -X.shape[1] <= int(time_col) < X.shape[1]:
        return int(time_col) % X.shape[1]
    elif time_col in names:
        return names.index(time_col)
    raise ValueError(
        f"time_col={time_col!r} finds no clock in X, whose columns are "
        f"{names or list(range(X.shape[1]))}. Give a column's name or position, or None."
    )


def column_names(X: Any) -> list[Any]:
    return list(getattr(X, "columns", range(X.shape[1])))


def clock_name(X: Any, clock: Clock) -> str:
    """How a message refers to the clock, at the start of a sentence."""
    return f"Column {column_names(X)[clock]!r} of X" if isinstance(clock, int) else "The index of X"


def split_columns(X: Any, clock: Clock, day_first: bool | None = None) -> tuple[Any, np.ndarray]:
    """The clock's times, and the other columns as a 2-D array of floats.

    The times are a pandas index for dates and durations, an array for numbers, and None without a
    clock. Other modules tell the kind of clock by that type. ``day_first`` says whether dates in
    text put the day before the month; with None, that is read from X.
    """
    if isinstance(X, np.ndarray) and X.dtype.kind in "fi" and clock != INDEX:
        if not isinstance(clock, int):
            return None, X.astype(np.float64, copy=False)
        return _numeric_times(X[:, clock], f"Column {clock} of X"), np.delete(
            X, clock, axis=1
        ).astype(np.float64)

    regressors = [
        as_numbers(column, f"Column {label!r} of X")
        for position, (label, column) in enumerate(to_pandas(X).items())
        if position != clock
    ]
    return clock_times(X, clock, day_first), np.column_stack(
        [np.empty((X.shape[0], 0)), *regressors]
    )


def clock_times(X: Any, clock: Clock, day_first: bool | None = None) -> Any:
    """The times alone, as ``split_columns`` gives them. The other columns may hold anything."""
    if isinstance(clock, int):
        column, name = to_pandas(X).iloc[:, clock], clock_name(X, clock)
        times = as_times(column, name, day_first=day_first)
        return _numeric_times(np.asarray(column), name) if times is None else times
    if clock is None:
        return None
    if (times := time_index(with_index_settled(X, day_first), "X")) is None:
        raise ValueError("The model's clock is the index of X, but this X has no time index.")
    return times


def _numeric_times(values: np.ndarray, name: str) -> np.ndarray:
    """A clock of finite numbers. Integers stay integers, so that large ones keep every digit."""
    if values.dtype.kind in "iu":
        return values.astype(np.int64)
    values = as_numbers(values, name)
    if not np.isfinite(values).all():
        raise ValueError(
            f"{name} is the clock, and holds NaN or infinity at row "
            f"{np.isfinite(values).argmin()}. Every row needs a time."
        )
    return values
