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
from sklfo._input.calendar.notes import outlying_end_date
from sklfo._input.labels import (
    day_order,
    time_column,
    time_index,
    time_labels,
    time_order,
    time_steps,
    with_index_settled,
)
from sklfo._input.long_table import names_by_row, rows_by_series, without_empty_end
from sklfo._input.named_columns import named_columns, named_labels, with_named_target, without_named
from sklfo._input.row_index import labels_from_index, misalignment, time_like_levels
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
    notes = (empty,) if n_rows > len(y) else ()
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


def read_steps(X: Any, y: Any, groups: Any) -> tuple[np.ndarray, pd.Index, list[str], np.ndarray]:
    """The time steps of one series, for callers such as the splitter that need no values.

    Any of the arguments may be None, but not all. Returns

    - the bounds: with the rows in time order, step i is rows ``bounds[i]:bounds[i + 1]``;
    - the label of each step;
    - any doubts about the input;
    - the positions of the rows in the user's table, in time order.
    """
    X, y, groups = without_empty_end(collected(X), collected(y), groups)
    rows = next((table for table in (X, y, groups) if table is not None), None)
    if rows is None:
        raise ValueError("The splits depend on the length of the series: pass X.")
    if y is not None:
        require_same_length(rows, y)
    doubts = misalignment(X=X, y=y, groups=groups)
    labels = time_labels(rows, y, named_labels(groups, "groups", X, y))
    if (order := time_order(rows, labels)) is not None and labels:
        labels = labels[0][order], labels[1]
    bounds, times = time_steps(rows, labels)
    times, _, disordered = labels_from_index(times, rows, time_like_levels(X, y))
    return bounds, times, doubts + disordered, np.arange(bounds[-1]) if order is None else order


def require_any(left: Collection[Any], skipped: dict[Any, str]) -> None:
    """Raise an error, with the first reason in ``skipped``, if no series is ``left``."""
    if not left:
        name, reason = next(iter(skipped.items()))
        raise ValueError(f"All {len(skipped)} series were skipped. In series {name!r}: {reason}")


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
        self._levels = time_like_levels(X, y) if self._labels is None else []

    def series(self, rows: slice | np.ndarray) -> TimeSeries:
        """These rows as a series: sorted by ``groups`` if need be, and divided into steps."""
        X, y, labels, raw = self._X, self._y, self._labels, self.raw
        order = labels and time_order(
            take_rows(y if X is None else X, rows), (labels[0][rows], labels[1])
        )
        if order is not None:
            rows = np.arange(count_rows(y))[rows][order]
        y = read_only(take_rows(y, rows))
        has_features = X is not None and X.shape[1] > 0
        X = read_only(_default_features(y) if X is None else take_rows(X, rows))
        bounds, times = time_steps(X, labels and (labels[0][rows], labels[1]), raw.day_first)
        times, years, doubts = labels_from_index(times, X, [level[rows] for level in self._levels])
        sorting = () if order is None else ("The rows were sorted by groups, oldest first.",)
        return TimeSeries(
            X,
            y,
            values=self._values[rows],
            bounds=bounds,
            labels=times,
            has_features=has_features,
            years=years,
            day_first=raw.day_first,
            doubts=(*raw.doubts, *doubts, *filter(None, [outlying_end_date(times)])),
            positions=raw.positions[rows],
            was_sorted=order is not None,
            notes=(*raw.notes, *sorting),
            n_table_rows=raw.n_rows,
            row_shape=raw.row_shape,
        )


def _default_features(y: Any) -> Any:
    """A stand-in for ``X=None``: one column of the times in y's index, or else of row numbers."""
    times = time_index(y, "y")
    if times is None:
        return np.arange(len(y), dtype=float)[:, None]
    return pd.DataFrame({"time": times}, index=y.index)
