"""Each row's time label, from ``groups``, else from a time index of X, else from one of y.

``day_first`` says whether the day comes first in dates such as 01/02/2024, and is None if that is
not known.
"""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sklfo._input.labels import as_times, time_index, with_table_dates
from sklfo._input.order.groups import GroupOrder, group_order
from sklfo._input.tables import as_numbers, count_rows, is_polars, to_pandas

_NUMBER = re.compile(r"[+-]?[\d.,]+")


class RowLabels(NamedTuple):
    """Each row's time label."""

    values: pd.Index
    name: str  # of their source, for the start of a message
    order: GroupOrder | None = None  # None unless they are groups, which alone may sort the rows
    notes: tuple[str, ...] = ()

    def take(self, rows: slice | np.ndarray) -> "RowLabels":
        order = self.order
        if order is not None and order.keys is not None:
            order = order._replace(keys=order.keys[rows])
        return self._replace(values=self.values[rows], order=order)


def time_labels(X: Any, y: Any, groups: Any, day_first: bool | None = None) -> RowLabels | None:
    """Each row's time label, from ``groups`` or else an index; None if neither has any.

    If X and y both have a time index, the two must agree.
    """
    X_times, y_times = None if X is y else time_index(X, "X"), time_index(y, "y")
    if X_times is not None and y_times is not None:
        _require_same_times(X_times, y_times)
    if groups is not None:
        return _group_labels(groups, count_rows(X), day_first)
    if X_times is not None:
        return RowLabels(X_times, "The index of X")
    return None if y_times is None else RowLabels(y_times, "The index of y")


def _group_labels(groups: Any, n_rows: int, day_first: bool | None) -> RowLabels:
    """``groups``, checked, as times, numbers or words."""
    if is_polars(groups) and len(groups.shape) == 1:
        groups = to_pandas(groups.to_frame()).iloc[:, 0]
    if np.shape(groups) != (n_rows,):
        raise ValueError(
            f"groups must hold one time label for each of the {n_rows} rows; "
            f"got shape {np.shape(groups)}."
        )
    dated, notes = with_table_dates(groups, "groups")
    times = as_times(dated, "groups", day_first=day_first)
    labels = pd.Index(np.asarray(groups), tupleize_cols=False) if times is None else times
    if labels.hasnans:
        row = labels.isna().argmax()
        raise ValueError(f"groups has no label at row {row}. Fill it in or drop the row.")
    if n_rows and isinstance(labels[0], str) and _NUMBER.fullmatch(labels[0]):
        as_numbers(labels, "groups")  # raises the usual error for numbers held as text
    return RowLabels(labels, "groups", group_order(labels, getattr(groups, "dtype", None)), notes)


def _require_same_times(X_times: pd.Index, y_times: pd.Index) -> None:
    differing = np.flatnonzero(X_times != y_times)
    if len(differing):
        row = differing[0]
        raise ValueError(
            f"X and y have different time indexes: row {row} is {X_times[row]} in X and "
            f"{y_times[row]} in y. Align them, for example with X.align(y, join='inner', axis=0)."
        )
