"""The user's arguments as validated time series."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sklfo._checks import counted
from sklfo._input.calendar.notes import lone_end
from sklfo._input.labels import (
    day_order,
    time_index,
    time_labels,
    time_order,
    time_steps,
    with_index_settled,
)
from sklfo._input.long_table import rows_by_series, without_empty_end
from sklfo._input.named_columns import named_labels, with_named_target, without_named
from sklfo._input.row_index import indexed_steps, misalignment, telling_levels
from sklfo._input.series import TimeSeries, as_target, read_only
from sklfo._input.tables import (
    as_features,
    collected,
    count_rows,
    is_pandas,
    is_polars,
    reject_infinite_features,
    require_same_length,
    take_rows,
    target_values,
    to_pandas,
)


class Data(dict[Any, TimeSeries]):
    """The series by name. A single series has the key None."""

    skipped: dict[Any, str]  # those that could not be read, with the reasons


def read_series(
    X: Any, y: Any, groups: Any = None, series: Any = None, *, skip: bool = False
) -> Data:
    """Validate the data and split it by ``series``, leaving out faulty ones if ``skip``."""
    X, y = with_named_target(X, y)
    if y is None or not np.ndim(y):
        raise ValueError(
            f"y is needed: it holds the values to forecast, or names their column in X; got {y!r}."
        )
    data = Data()
    y = y if is_pandas(y) or is_polars(y) else np.asarray(y)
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
    X, day_first = without_named(X, series), day_order(X, y)
    raw = _Raw(
        X, y, groups, np.arange(len(y)), day_first, doubts, notes, n_rows, names is not series
    )
    if names is None:
        data[None] = _Table(raw).series(slice(None))
        return data

    parts = rows_by_series(names, len(y))
    try:
        table = _Table(raw)
    except ValueError:
        if not skip or (groups is not None and np.shape(groups) != (len(y),)):
            raise
        table = _sound_part(raw, parts, data.skipped)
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
    """Each step's first row and label, any doubts, and the rows' positions by time."""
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
    times, _, disordered = indexed_steps(times, rows, telling_levels(X, y))
    return bounds, times, doubts + disordered, np.arange(bounds[-1]) if order is None else order


def require_any(left: Collection[Any], skipped: dict[Any, str]) -> None:
    if not left:
        name, reason = next(iter(skipped.items()))
        raise ValueError(f"All {len(skipped)} series were skipped. In series {name!r}: {reason}")


class _Raw(NamedTuple):
    X: Any
    y: Any
    groups: Any
    positions: np.ndarray
    day_first: bool | None
    doubts: tuple[str, ...]
    notes: tuple[str, ...]
    n_rows: int
    lost_columns: bool  # X has, to series

    def take(self, rows: np.ndarray) -> "_Raw":
        X, y, groups = (None if one is None else take_rows(one, rows) for one in self[:3])
        return self._replace(X=X, y=y, groups=groups, positions=self.positions[rows])


def _sound_part(raw: _Raw, parts: dict[Any, np.ndarray], skipped: dict[Any, str]) -> "_Table":
    """The table without the series that cannot be read, which are entered in ``skipped``."""
    raw = raw._replace(y=_with_numbers_read(raw.y))
    if raw.groups is not None:
        groups = to_pandas(as_features(raw.groups))
        known = raw.day_first if raw.day_first is not None else day_order(groups)
        raw = raw._replace(groups=groups.iloc[:, 0], day_first=known)
    for name, rows in parts.items():
        try:
            _Table(raw.take(rows))
        except ValueError as error:
            skipped[name] = f"{error} (Rows are counted within the series.)"
    sound = [rows for name, rows in parts.items() if name not in skipped]
    require_any(sound, skipped)
    return _Table(raw.take(np.sort(np.concatenate(sound))))


def _with_numbers_read(y: Any) -> Any:
    """One word in a file's column makes text of every series' numbers. Only the word stays text."""
    texts = np.asarray(y)
    if texts.ndim > 1 or texts.dtype.kind not in "OU":
        return y
    numbers = pd.to_numeric(texts.astype(object), errors="coerce")
    read = np.where(pd.isna(numbers), texts.astype(object), numbers)
    return pd.Series(read, y.index, name=y.name) if is_pandas(y) else read


class _Table:
    """Rows of one or more series, whose values and times have been read."""

    def __init__(self, raw: _Raw) -> None:
        self.raw, self._values = raw, target_values(raw.y)
        tables = raw.X, as_target(raw.y, self._values)
        X, y = (with_index_settled(table, raw.day_first) for table in tables)
        if raw.lost_columns and X is not None and not X.shape[1] and time_index(X, "X") is None:
            X = None
        self._X, self._y = X, y
        reject_infinite_features(X)
        self._labels = time_labels(y if X is None else X, y, raw.groups, raw.day_first)
        self._levels = telling_levels(X, y) if self._labels is None else []

    def series(self, rows: slice | np.ndarray) -> TimeSeries:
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
        times, years, doubts = indexed_steps(times, X, [level[rows] for level in self._levels])
        sorting = () if order is None else ("The rows were sorted by groups, oldest first.",)
        return TimeSeries(
            X,
            y,
            self._values[rows],
            bounds,
            times,
            has_features,
            years,
            raw.day_first,
            (*raw.doubts, *doubts, *filter(None, [lone_end(times)])),
            raw.positions[rows],
            order is not None,
            (*raw.notes, *sorting),
            raw.n_rows,
        )


def _default_features(y: Any) -> Any:
    times = time_index(y, "y")
    if times is None:
        return np.arange(len(y), dtype=float)[:, None]
    return pd.DataFrame({"time": times}, index=y.index)
