"""What a fitted estimator remembers of its training rows, and how test rows relate to them."""

import copy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import Pipeline

from sklfo._estimator.capabilities import Capabilities
from sklfo._estimator.wrappers import layers, transformers_of
from sklfo._input.calendar import read_calendar
from sklfo._input.calendar.clock import elapsed
from sklfo._input.labels import (
    NEEDS_LATER_ROWS,
    day_order,
    time_column,
    time_index,
    time_labels,
    time_steps,
    with_dates_settled,
    with_index_settled,
)
from sklfo._input.series import TimeSeries, as_target
from sklfo._input.tables import (
    as_features,
    copy_table,
    count_rows,
    first_column,
    stack_rows,
    target_values,
    to_pandas,
)

_MIN_CLOCK_ROWS = 8


class History(NamedTuple):
    """A fitted estimator whose clone can be fitted on ``X`` and ``y`` followed by ``X_test``."""

    estimator: Any
    X: Any
    y: Any
    X_test: Any


def day_order_in_training(fitted: Any) -> bool | None:
    """Whether the day came first in the dates of the training rows, if they were kept."""
    kept = (Capabilities(layer).training_rows for layer in layers(fitted, fitted=True))
    return day_order(*(table for rows in kept if rows is not None for table in rows))


def find_history(fitted: Any, X_test: Any) -> History | None:
    """Peel off pipeline steps, which stay as fitted, down to a layer that kept its rows."""
    kept = Capabilities(fitted).training_rows
    if kept is not None:
        return _with_dates_read(History(fitted, as_features(kept[0]), kept[1], X_test))
    if isinstance(fitted, Pipeline):
        X_test = copy_table(X_test)
        for _, step in transformers_of(fitted):
            X_test = step.transform(X_test)
        return find_history(fitted.steps[-1][1], X_test)
    if isinstance(fitted, TransformedTargetRegressor):
        inner = find_history(fitted.regressor_, X_test)
        if inner is not None:
            outer = copy.copy(fitted)
            outer.regressor = outer.regressor_ = inner.estimator
            y = fitted.transformer_.inverse_transform(
                np.reshape(inner.y, (len(inner.y), -1)).copy()
            )
            return History(outer, inner.X, target_values(y), inner.X_test)
    return None


def _with_dates_read(history: History) -> History:
    """Dates such as 01/02/2024 read in the order that the training and test rows show together."""
    day_first = day_order(history.X, history.y, history.X_test)
    X, y, X_test = (with_index_settled(table, day_first) for table in history[1:])
    if Capabilities(history.estimator).has("check_features"):
        X, X_test = with_dates_settled(X, day_first), with_dates_settled(X_test, day_first)
    return History(history.estimator, X, y, X_test)


def joined_series(history: History, block: TimeSeries, *, by_step: bool) -> TimeSeries:
    """The training rows followed by the block. Only windows and scales need their true steps."""
    n_rows = count_rows(history.X)
    bounds, earlier = np.arange(n_rows + 1), pd.Index(["a training step"] * n_rows, dtype=object)
    if by_step:
        labels = time_labels(history.X, history.y, None)
        if labels is None and block.n_steps < len(block.values):
            raise ValueError(
                "max_train_size and scaled metrics need the time steps of the training rows, and a "
                "scorer is not given their groups. Put the times in the index of X, or use "
                "cross_validate_lfo."
            )
        bounds, earlier = time_steps(history.X, labels)
    values = target_values(history.y)
    if isinstance(block.labels, pd.RangeIndex):
        steps = pd.RangeIndex(len(earlier) + block.n_steps)
    else:
        alike = earlier.dtype.kind == block.labels.dtype.kind and not isinstance(
            earlier, pd.RangeIndex
        )
        steps = earlier.append(block.labels if alike else block.labels.astype(object))
    return TimeSeries(
        stack_rows(history.X, history.X_test),
        stack_rows(as_target(history.y, values), block.y),
        np.concatenate([values, block.values]),
        np.append(bounds[:-1], n_rows + block.bounds),
        steps,
    )


def require_new_rows(history: History, y_test: Any) -> None:
    """Refuse test rows that are the training rows, or whose dates do not come later."""
    past, future = _dates(history.X, history.y), _dates(history.X_test, y_test)
    if past is not None and future is not None and len(past):
        # Rows of a date column may share the last training date; an index's step is never split.
        indexed = time_index(history.X, "X") is not None
        lead = elapsed(future, past.max()).min()
        if lead < 0 or (lead == 0 and indexed):
            raise ValueError(
                f"The test rows start at {future.min()}, but training reaches {past.max()}. "
                f"{NEEDS_LATER_ROWS}"
            )
    same_size = count_rows(history.X) == count_rows(history.X_test) >= _MIN_CLOCK_ROWS
    if same_size and np.array_equal(
        target_values(history.y), target_values(y_test), equal_nan=True
    ):
        tables = history.X, history.X_test
        if np.array_equal(*(pd.util.hash_pandas_object(to_pandas(t), index=False) for t in tables)):
            raise ValueError(f"The test rows are the training rows. {NEEDS_LATER_ROWS}")


def require_unshuffled(history: History, y_test: Any) -> None:
    """Refuse splits whose rows were drawn at random, where a clock shows it."""
    past = _dates(history.X, history.y)
    shuffled = past is not None and not past.is_monotonic_increasing
    if past is None and _dates(history.X_test, y_test) is None:
        before, after = first_column(history.X), first_column(history.X_test)
        shuffled = before is not None and after is not None and _is_shuffled_clock(before, after)
    if shuffled:
        raise ValueError(
            "The training rows are not in time order: they were shuffled, as a halving search "
            f"does, or never sorted. {NEEDS_LATER_ROWS}"
        )


def _is_shuffled_clock(before: np.ndarray, after: np.ndarray) -> bool:
    """Distinct points of a grid, in no order, that are all earlier than the test rows."""
    if len(before) < _MIN_CLOCK_ROWS or len(after) < 3 or after.min() <= before.max():
        return False
    intervals = np.diff(np.sort(np.append(before, after)))
    if intervals.min() <= 0 or abs(np.corrcoef(before, np.arange(len(before)))[0, 1]) > 0.7:
        return False
    multiples = intervals / intervals.min()
    return bool(np.abs(multiples - np.round(multiples)).max() < 0.05)


def steps_to_test_rows(history: History, y_test: Any) -> np.ndarray | None:
    """Time steps from the last training row to each test step in turn, if a regular clock tells.

    The clock is dates, or else an evenly spaced first column.
    """
    past: Any = _dates(history.X, history.y)
    future: Any = _dates(history.X_test, y_test)
    if past is None or future is None:
        past, future = first_column(history.X), first_column(history.X_test)
        if past is None or future is None or len(past) < _MIN_CLOCK_ROWS:
            return None
    past = past[~pd.Index(past).duplicated()]
    calendar = read_calendar(past) if len(past) else None
    if calendar is None:
        return None
    counts = calendar.count(future[~pd.Index(future).duplicated()])
    return np.round(np.diff(counts, prepend=calendar.count(past[-1:])))


def _dates(X: Any, y: Any) -> pd.Index | None:
    for times in (time_index(X, "X"), time_index(y, "y")):
        if times is not None:
            return times
    found = time_column(X, strict=False)
    return None if found is None else found[2]
