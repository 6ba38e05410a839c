"""Sorting a table's rows by the order of its groups, in agreement with any dates in X."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from sklfo._input.labels import time_column, time_index
from sklfo._input.tables import typed_columns


def sorting_order(keys: pd.Index, X: Any, day_first: bool | None) -> np.ndarray | None:
    """The stable order that sorts the rows by ``keys``; None if they are in order already.

    Keys that contradict the dates in X are refused, since sorting by the month alone would mix the
    years. Dates that are finer than the keys, as the days are in a week, order the rows within a
    step. ``day_first`` says whether the day comes first in dates such as 01/02/2024, if known.
    """
    if keys.is_monotonic_increasing:
        return None
    column = time_column(X, strict=False, day_first=day_first)
    dates = [found for found in (time_index(X, "X"), column and column[2]) if found is not None]
    if any(_contradictions(keys, X, dates)):
        raise ValueError(
            "Sorting the rows by groups would put the dates of X out of order. groups must hold "
            "each row's time, not its series, its month or its weekday. Pass the dates, or name "
            "their columns, as in groups=['year', 'month']."
        )
    for times in dates:
        finer = times.argsort(kind="stable")
        if keys[finer].is_monotonic_increasing and not _spans_steps(times, keys):
            return finer
    return keys.argsort(kind="stable")


def _contradictions(keys: pd.Index, X: Any, dates: list[pd.Index]) -> Iterator[bool]:
    """For each clock in X, whether it gives the rows' times and a later key has an earlier time.

    Dates in order are the rows' times, and so are dates that repeat, each within one step. Others,
    such as dates of birth, may run in any order.
    """
    for times in dates:
        repeat_in_steps = not (times.is_unique or _spans_steps(times, keys))
        yield (times.is_monotonic_increasing or repeat_in_steps) and _goes_back(times, keys)
    # Keys of at most 366 may be months, weeks or days of the year, which start again each year.
    if keys.dtype.kind in "iuf" and keys.max() <= 366:
        for label, values in typed_columns(X):
            if str(label).lower() == "year" and values.dtype.kind in "iuf":
                yield _goes_back(pd.Index(values), keys)


def _pairs(times: pd.Index, keys: pd.Index) -> pd.DataFrame:
    return pd.DataFrame({"key": keys, "time": times}).dropna().drop_duplicates()


def _spans_steps(times: pd.Index, keys: pd.Index) -> bool:
    """Whether one of the times occurs under several keys."""
    return not _pairs(times, keys)["time"].is_unique


def _goes_back(times: pd.Index, keys: pd.Index) -> bool:
    return not _pairs(times, keys).sort_values(["key", "time"])["time"].is_monotonic_increasing
