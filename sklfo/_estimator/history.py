"""What a fitted estimator remembers of its training rows, and how test rows relate to them.

A scorer is handed only a fitted estimator and test rows. If the estimator kept ``X_train_`` and
``y_train_``, the series can be put together again for refits, and the split can be checked to run
forward in time. The checks need a *clock*: dates, or else a first column of X that counts time.
"""

import copy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import Pipeline

from sklfo._capabilities import Capabilities
from sklfo._estimator.wrappers import layers, transformers_of
from sklfo._input.calendar import read_calendar
from sklfo._input.calendar.clock import elapsed
from sklfo._input.labels import (
    NEEDS_LATER_ROWS,
    day_order,
    time_column,
    time_index,
    with_dates_settled,
    with_index_settled,
)
from sklfo._input.order.row_labels import time_labels
from sklfo._input.order.steps import arrange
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

# With fewer training rows, a column could look like a clock, or two tables be equal, by chance.
_MIN_CLOCK_ROWS = 8
# A column that correlates more than this with the row number is in rough order, not shuffled.
_MAX_SHUFFLED_CORRELATION = 0.7
# How far from a grid point, in grid steps, a time may lie. Fractions of a year are often rounded.
_GRID_TOLERANCE = 0.05


class History(NamedTuple):
    """A fitted estimator and its training rows, from which a clone of it can be refitted.

    ``estimator`` may be an inner layer of the user's pipeline. ``X_test`` holds the test rows as
    that layer gets them, so that they can be appended to ``X``.
    """

    estimator: Any
    X: Any
    y: Any
    X_test: Any


def day_order_in_training(fitted: Any) -> bool | None:
    """Whether the day came first in training dates such as 01/02/2024; None if unknown."""
    kept = (Capabilities(layer).training_rows for layer in layers(fitted, fitted=True))
    return day_order(*(table for rows in kept if rows is not None for table in rows))


def find_history(fitted: Any, X_test: Any) -> History | None:
    """The history of the outermost layer that kept its training rows; None if no layer did.

    Pipeline steps outside that layer cannot be refitted, so they stay as fitted and are applied to
    ``X_test``. A target transform stays around the estimator, and the kept y is mapped back through
    it to the original scale.
    """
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
    """Parse dates such as 01/02/2024 in the order that the training and test rows show together."""
    day_first = day_order(history.X, history.y, history.X_test)
    X, y, X_test = (with_index_settled(table, day_first) for table in history[1:])
    if Capabilities(history.estimator).has("check_features"):
        X, X_test = with_dates_settled(X, day_first), with_dates_settled(X_test, day_first)
    return History(history.estimator, X, y, X_test)


def joined_series(history: History, block: TimeSeries, *, by_step: bool) -> TimeSeries:
    """One series of the training rows followed by the test rows in ``block``.

    With ``by_step`` the training rows are grouped into their true time steps, which sliding windows
    and scaled metrics need. Otherwise each of them counts as a step.
    """
    n_rows = count_rows(history.X)
    bounds, training_labels = (
        np.arange(n_rows + 1),
        pd.Index(["a training step"] * n_rows, dtype=object),
    )
    if by_step:
        labels = time_labels(history.X, history.y, None)
        if labels is None and block.n_steps < len(block.values):
            raise ValueError(
                "max_train_size and scaled metrics need the time steps of the training rows, and a "
                "scorer is not given their groups. Put the times in the index of X, or use "
                "cross_validate_lfo."
            )
        training = arrange(history.X, labels)
        bounds, training_labels = training.bounds, training.labels
    values = target_values(history.y)
    if isinstance(block.labels, pd.RangeIndex):
        steps = pd.RangeIndex(len(training_labels) + block.n_steps)
    else:
        is_numbered = isinstance(training_labels, pd.RangeIndex)
        same_kind = training_labels.dtype.kind == block.labels.dtype.kind and not is_numbered
        steps = training_labels.append(block.labels if same_kind else block.labels.astype(object))
    return TimeSeries(
        stack_rows(history.X, history.X_test),
        stack_rows(as_target(history.y, values), block.y),
        np.concatenate([values, block.values]),
        np.append(bounds[:-1], n_rows + block.bounds),
        steps,
        row_shape=block.row_shape,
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
    """Whether a column looks like a clock whose training values, ``before``, were shuffled.

    That is so if all its values are distinct points of a regular grid, those in ``before`` are in
    no order, and the test values in ``after`` all lie beyond them. A regressor seldom does all
    three.
    """
    if len(before) < _MIN_CLOCK_ROWS or len(after) < 3 or after.min() <= before.max():
        return False
    intervals = np.diff(np.sort(np.append(before, after)))
    if intervals.min() <= 0:
        return False
    if abs(np.corrcoef(before, np.arange(len(before)))[0, 1]) > _MAX_SHUFFLED_CORRELATION:
        return False
    multiples = intervals / intervals.min()
    return bool(np.abs(multiples - np.round(multiples)).max() < _GRID_TOLERANCE)


def steps_to_test_rows(history: History, y_test: Any) -> np.ndarray | None:
    """How many time steps each test step lies after the one before; None without a regular clock.

    The first entry is counted from the last training row, so it is 1 if the test rows follow at
    once. The clock is dates, or else an evenly spaced first column of X.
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
    """The rows' dates, from the index of X or of y, or a column of X; None if there are none."""
    for times in (time_index(X, "X"), time_index(y, "y")):
        if times is not None:
            return times
    found = time_column(X, strict=False)
    return None if found is None else found[2]
