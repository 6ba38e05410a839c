"""Reading the user's X, y, ``groups`` and ``series`` as validated time series.

``groups`` gives each row's time, and ``series`` the series that it belongs to. Values and dates are
parsed once for the whole table, which is then split by series, and each series into steps. A pooled
panel is not split by series: its rows only carry their names.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sklfo._checks import check_choice, counted
from sklfo._input.alignment import misalignment
from sklfo._input.calendar.notes import outlying_end_date
from sklfo._input.labels import (
    day_order,
    time_column,
    time_index,
    with_index_dated,
    with_index_settled,
)
from sklfo._input.long_table import names_by_row, rows_by_series, without_empty_end
from sklfo._input.named_columns import named_columns, named_labels, with_named_target, without_named
from sklfo._input.order.row_index import time_like_levels
from sklfo._input.order.row_labels import RowLabels, time_labels
from sklfo._input.order.steps import Steps, arrange
from sklfo._input.series import TimeSeries, as_target, read_only
from sklfo._input.tables import (
    as_features,
    collected,
    count_rows,
    flattened_target,
    is_pandas,
    reject_infinite_features,
    require_same_length,
    take_rows,
    target_values,
    to_pandas,
)


class Data(dict[Any, TimeSeries]):
    """The series of a table, by name. If one model fits all rows, the only key is None."""

    skipped: dict[Any, str]  # for each series that was left out, the reason


def read_series(
    X: Any,
    y: Any,
    groups: Any = None,
    series: Any = None,
    *,
    skip: bool = False,
    pooled: bool = False,
) -> Data:
    """Validate the data, and split it into one ``TimeSeries`` for each label in ``series``.

    ``y``, ``groups`` and ``series`` may each name columns of X, and X may be None. With ``skip``, a
    faulty series is entered in the result's ``skipped`` instead of raising an error, so long as one
    series is left. If ``pooled``, all rows make one ``TimeSeries``, and X keeps its columns.
    """
    check_choice(pooled, "pooled", (True, False))
    X, y = with_named_target(X, y)
    if y is None or not np.ndim(y):
        raise ValueError(
            f"y is needed: it holds the values to forecast, or names their column in X; got {y!r}."
        )
    data = Data()
    y, row_shape = flattened_target(y)
    n_rows, data.skipped = len(y), {}
    X, y, groups, series = without_empty_end(X, y, groups, series)
    X = None if X is None else as_features(X)
    if X is not None:
        require_same_length(X, y)
    if not len(y):
        raise ValueError("The table is empty: it has no rows. Check how it was read or filtered.")
    doubts = tuple(misalignment(X=X, y=y, groups=groups, series=series))
    empty = f"The table ends with {counted(n_rows - len(y), 'empty row')}, which the run ignored."
    notes: tuple[str, ...] = (empty,) if n_rows > len(y) else ()
    (X, X_notes), (y, y_notes) = with_index_dated(X), with_index_dated(y)
    notes, time_columns = (*notes, *(X_notes or y_notes)), tuple(named_columns(groups, X))
    groups, names = (named_labels(*pair, X, y) for pair in [(groups, "groups"), (series, "series")])
    X, day_first = X if pooled else without_named(X, series), day_order(X, y)
    if pooled and names is not None and groups is None:
        groups = _times_of_panel(X, y, day_first)
    raw = _RawTable(
        X,
        y,
        groups,
        positions=np.arange(len(y)),
        day_first=day_first,
        doubts=doubts,
        notes=notes,
        n_rows=n_rows,
        lost_columns=names is not series and not pooled,
        row_shape=row_shape,
        time_columns=time_columns,
    )
    if names is None:
        data[None] = _ParsedTable(raw).series(slice(None))
        return data

    parts = rows_by_series(names, len(y))
    if pooled:
        panel = _ParsedTable(raw).series(slice(None))
        data[None] = replace(
            panel,
            member_names=names_by_row(parts)[panel.positions],
            naming_columns=tuple(named_columns(series, X)),
        )
        return data

    try:
        table = _ParsedTable(raw)
    except ValueError:
        # A wrong shape of groups is not the fault of any one series, so skipping cannot help.
        if not skip or (groups is not None and np.shape(groups) != (len(y),)):
            raise
        table = _readable_part(raw, parts, data.skipped)
    for name, rows in parts.items():
        try:
            if name not in data.skipped:
                data[name] = table.series(np.searchsorted(table.raw.positions, rows))
        except ValueError as error:
            if not skip:
                raise ValueError(f"In series {name!r}: {error}") from None
            data.skipped[name] = str(error)
    require_any(data, data.skipped)
    return data


def read_steps(X: Any, y: Any, groups: Any) -> Steps:
    """The time steps of one series, for callers such as the splitter that need no values.

    Any of the arguments may be None, but not all.
    """
    X, y, groups = without_empty_end(collected(X), collected(y), groups)
    doubts = misalignment(X=X, y=y, groups=groups)
    X, y = with_index_dated(X)[0], with_index_dated(y)[0]
    rows = next((table for table in (X, y, groups) if table is not None), None)
    if rows is None:
        raise ValueError("The splits depend on the length of the series: pass X.")
    if y is not None:
        require_same_length(rows, y)
    labels = time_labels(rows, y, named_labels(groups, "groups", X, y))
    steps = arrange(rows, labels, _rival_levels(X, y, labels))
    return steps._replace(doubts=(*doubts, *steps.doubts))


def require_any(left: Collection[Any], skipped: dict[Any, str]) -> None:
    """Raise an error, with the first reason in ``skipped``, if no series is ``left``."""
    if not left:
        name, reason = next(iter(skipped.items()))
        raise ValueError(f"All {len(skipped)} series were skipped. In series {name!r}: {reason}")


def _rival_levels(X: Any, y: Any, labels: RowLabels | None) -> list[pd.Index]:
    """The index levels that may be times, unless the labels settle the order of the rows."""
    is_settled = labels is not None and (labels.order is None or labels.order.keys is not None)
    return [] if is_settled else time_like_levels(X, y)


def _times_of_panel(X: Any, y: Any, day_first: bool | None) -> pd.Index:
    """Each row's time in a pooled panel without ``groups``: from an index, or a column of dates."""
    for name, table in [("X", X), ("y", y)]:
        if (times := time_index(with_index_settled(table, day_first), name)) is not None:
            return times
    if (column := time_column(X, day_first=day_first)) is None:
        raise ValueError(
            "pooled=True needs each row's time, to know which rows of the series go together. Pass "
            "the times, or the name of their column, as groups=."
        )
    return column[2]


class _RawTable(NamedTuple):
    """The user's arguments before their values and dates are parsed, and what is known of them."""

    X: Any
    y: Any
    groups: Any
    positions: np.ndarray  # the position of each row in the user's table, ascending
    day_first: bool | None  # in dates such as 01/02/2024; None if no row shows the order
    doubts: tuple[str, ...]
    notes: tuple[str, ...]
    n_rows: int  # the length of the user's table, with any empty rows at its end
    lost_columns: bool  # whether series was given by name, which takes such columns out of X
    row_shape: tuple[int, ...] | None  # as in TimeSeries
    time_columns: tuple[Any, ...]  # the columns of X that groups names

    def take(self, rows: np.ndarray) -> "_RawTable":
        X, y, groups = (None if one is None else take_rows(one, rows) for one in self[:3])
        return self._replace(X=X, y=y, groups=groups, positions=self.positions[rows])


def _readable_part(
    raw: _RawTable, parts: dict[Any, np.ndarray], skipped: dict[Any, str]
) -> "_ParsedTable":
    """The table without the series that cannot be parsed, which are entered in ``skipped``.

    ``parts`` holds the rows of each series. Each is parsed alone, to find those at fault.
    """
    raw = raw._replace(y=_with_numbers_read(raw.y))
    if raw.groups is not None:
        groups = to_pandas(as_features(raw.groups))
        # Settle the order of day and month on all rows, since one series alone may not show it.
        known = raw.day_first if raw.day_first is not None else day_order(groups)
        raw = raw._replace(groups=groups.iloc[:, 0], day_first=known)
    for name, rows in parts.items():
        try:
            _ParsedTable(raw.take(rows))
        except ValueError as error:
            skipped[name] = f"{error} (Rows are counted within the series.)"
    readable = [rows for name, rows in parts.items() if name not in skipped]
    require_any(readable, skipped)
    return _ParsedTable(raw.take(np.sort(np.concatenate(readable))))


def _with_numbers_read(y: Any) -> Any:
    """``y`` with every text that is a number converted to one.

    One word in a file's column makes text of the numbers of every series. After this, only the
    series that holds the word is at fault.
    """
    texts = np.asarray(y)
    if texts.ndim > 1 or texts.dtype.kind not in "OU":
        return y
    numbers = pd.to_numeric(texts.astype(object), errors="coerce")
    read = np.where(pd.isna(numbers), texts.astype(object), numbers)
    return pd.Series(read, y.index, name=y.name) if is_pandas(y) else read


class _ParsedTable:
    """The rows of one or more series, whose values and time labels have been parsed and checked."""

    def __init__(self, raw: _RawTable) -> None:
        self.raw, self._values = raw, target_values(raw.y)
        tables = raw.X, as_target(raw.y, self._values)
        X, y = (with_index_settled(table, raw.day_first) for table in tables)
        # If X held nothing but the series' names, go on as if none had been given.
        if raw.lost_columns and X is not None and not X.shape[1] and time_index(X, "X") is None:
            X = None
        self._X, self._y = X, y
        reject_infinite_features(X)
        self._labels = time_labels(y if X is None else X, y, raw.groups, raw.day_first)
        self._levels = _rival_levels(X, y, self._labels)

    def series(self, rows: slice | np.ndarray) -> TimeSeries:
        """These rows as a series: sorted by ``groups`` if need be, and divided into steps."""
        X, y, labels, raw = self._X, self._y, self._labels, self.raw
        levels = [level[rows] for level in self._levels]
        # Without X, only the index of y can say anything of the order, and not its values.
        table = _default_features(take_rows(y, rows)) if X is None else take_rows(X, rows)
        steps = arrange(table, labels and labels.take(rows), levels, raw.day_first)
        if steps.order is not None:
            rows = np.arange(count_rows(y))[rows][steps.order]
        y = read_only(take_rows(y, rows))
        has_features = X is not None and X.shape[1] > 0
        return TimeSeries(
            read_only(_default_features(y) if X is None else take_rows(X, rows)),
            y,
            values=self._values[rows],
            bounds=steps.bounds,
            labels=steps.labels,
            has_features=has_features,
            years=steps.years,
            day_first=raw.day_first,
            doubts=(*raw.doubts, *steps.doubts, *filter(None, [outlying_end_date(steps.labels)])),
            positions=raw.positions[rows],
            was_sorted=steps.order is not None,
            notes=(*raw.notes, *steps.notes),
            n_table_rows=raw.n_rows,
            row_shape=raw.row_shape,
            time_columns=raw.time_columns,
            why_undated=steps.why_undated,
        )


def _default_features(y: Any) -> Any:
    """A stand-in for ``X=None``: one column of the times in y's index, or else of row numbers."""
    times = time_index(y, "y")
    if times is None:
        return np.arange(len(y), dtype=float)[:, None]
    return pd.DataFrame({"time": times}, index=y.index)
