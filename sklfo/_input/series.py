"""One validated time series, addressed by time step."""

import hashlib
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sklfo._input.labels import (
    day_order,
    time_index,
    time_labels,
    time_order,
    time_steps,
    with_index_settled,
)
from sklfo._input.named_columns import named_labels, without_named
from sklfo._input.row_index import indexed_steps, misalignment, telling_levels
from sklfo._input.tables import (
    as_features,
    is_pandas,
    reject_infinite_features,
    require_same_length,
    take_rows,
    target_values,
)


@dataclass(frozen=True)
class TimeSeries:
    X: Any
    y: Any  # as the estimator gets it
    values: np.ndarray  # y as floats
    bounds: np.ndarray  # step i is rows bounds[i]:bounds[i + 1]
    labels: pd.Index  # one per step
    has_features: bool = True  # False if X is only a stand-in for the user's None
    years: pd.Index | None = None  # of each row, if the index holds increasing years
    day_first: bool | None = None  # in dates such as 01/02/2024, as the whole table shows
    doubts: tuple[str, ...] = ()  # about the input, which make a result unreliable
    order: np.ndarray | None = None  # each row's position in the user's table, if they were sorted

    @property
    def n_steps(self) -> int:
        return len(self.labels)

    @cached_property
    def observed_rows(self) -> np.ndarray:
        present = ~np.isnan(self.values)
        return present if present.ndim == 1 else present.any(axis=1)

    @cached_property
    def has_missing(self) -> bool:
        return bool(np.isnan(self.values).any())

    @cached_property
    def observed_before(self) -> np.ndarray:
        """For each step and the end, how many earlier rows have a value."""
        return np.append(0, np.cumsum(self.observed_rows))[self.bounds]

    @cached_property
    def most_rows_per_step(self) -> int:
        return int(np.diff(self.bounds).max(initial=1))

    @cached_property
    def _one_row_per_step(self) -> bool:
        return bool(np.all(np.diff(self.bounds) == 1))

    def rows(self, first: int, stop: int) -> slice:
        return slice(int(self.bounds[first]), int(self.bounds[stop]))

    def sum_by_step(self, row_values: np.ndarray, first: int, stop: int) -> np.ndarray:
        """Add up the leading axis, which runs over the rows of steps ``first`` to ``stop``."""
        if self._one_row_per_step:
            return row_values
        bounds = self.bounds[first : stop + 1] - self.bounds[first]
        filled = np.diff(bounds) > 0
        sums = np.zeros((stop - first, *row_values.shape[1:]))
        if filled.any():
            sums[filled] = np.add.reduceat(row_values, bounds[:-1][filled], axis=0)
        return sums

    def describe_row(self, row: int) -> str:
        return self.describe_step(int(np.searchsorted(self.bounds, row, side="right")) - 1)

    def describe_step(self, step: int) -> str:
        unlabelled = isinstance(self.labels, pd.RangeIndex)
        return f"time step {step}" + ("" if unlabelled else f" ({self.labels[step]})")

    def without_missing(self) -> "TimeSeries":
        """Drop the rows that have no value. Their steps stay, empty."""
        if not self.has_missing:
            return self
        kept = np.flatnonzero(self.observed_rows)
        partial = np.isnan(self.values).reshape(len(self.values), -1).any(axis=1)[kept]
        if partial.any():
            raise ValueError(
                "y lacks some but not all of its targets at "
                f"{self.describe_row(kept[partial][0])}. Use an estimator that sets "
                "accepts_missing = True, or give one row per target with the time as groups."
            )
        X, y = take_rows(self.X, kept), take_rows(self.y, kept)
        years = None if self.years is None else self.years[kept]
        order = None if self.order is None else self.order[kept]
        values, bounds = self.values[kept], self.observed_before
        return replace(self, X=X, y=y, values=values, bounds=bounds, years=years, order=order)

    def digest(self) -> str:
        """Identifies the observed values and their division into steps."""
        values = self.values[~np.isnan(self.values)] + 0.0  # the sum turns -0.0 into 0.0
        content = values.astype("<f8").tobytes() + self.observed_before.astype("<i8").tobytes()
        return hashlib.sha256(content).hexdigest()


def read_series(X: Any, y: Any, groups: Any = None, series: Any = None) -> dict[Any, TimeSeries]:
    """Validate the data and split it by ``series``. A single series has the key None."""
    if y is None:
        raise ValueError("y is needed: it holds the values to forecast.")
    values = target_values(y)
    X = None if X is None else as_features(X)
    if X is not None:
        require_same_length(X, values)
    doubts = misalignment(X=X, y=y, groups=groups, series=series)
    groups, names = (named_labels(*pair, X, y) for pair in [(groups, "groups"), (series, "series")])
    X, day_first = without_named(X, series), day_order(X, y)
    X, y = (with_index_settled(table, day_first) for table in (X, as_target(y, values)))
    if names is not series and X is not None and not X.shape[1] and time_index(X, "X") is None:
        X = None
    reject_infinite_features(X)
    labels = time_labels(y if X is None else X, y, groups)
    levels = telling_levels(X, y) if labels is None else []

    def one_series(rows: slice | np.ndarray) -> TimeSeries:
        order = labels and time_order(
            take_rows(y if X is None else X, rows), (labels[0][rows], labels[1])
        )
        if order is not None:
            rows = order = np.arange(len(values))[rows][order]
        own_y = _read_only(take_rows(y, rows))
        own_X = _read_only(_default_features(own_y) if X is None else take_rows(X, rows))
        own_labels = None if labels is None else (labels[0][rows], labels[1])
        bounds, times = time_steps(own_X, own_labels, day_first)
        times, years, disordered = indexed_steps(times, own_X, [level[rows] for level in levels])
        has_features = X is not None and X.shape[1] > 0
        return TimeSeries(
            own_X,
            own_y,
            values[rows],
            bounds,
            times,
            has_features,
            years,
            day_first,
            (*doubts, *disordered),
            order,
        )

    if names is None:
        return {None: one_series(slice(None))}
    found = {}
    for name, rows in _rows_by_series(names, len(values)).items():
        try:
            found[name] = one_series(rows)
        except ValueError as error:
            raise ValueError(f"In series {name!r}: {error}") from None
    return found


def as_target(y: Any, values: np.ndarray) -> Any:
    """``y`` in a plain dtype, still in pandas if it was, and still integer if it can be."""
    original = np.asarray(y)
    plain = original.reshape(values.shape) if original.dtype.kind in "iu" else values
    if not is_pandas(y):
        return _read_only(plain)
    if values.ndim == 2:
        return pd.DataFrame(plain, index=y.index, columns=y.columns)
    return pd.Series(plain, index=y.index, name=y.name if y.ndim == 1 else y.columns[0])


def _read_only(table: Any) -> Any:
    # Estimators are handed views; one that wrote to them would corrupt every later score.
    if isinstance(table, np.ndarray):
        table = table.view()
        table.flags.writeable = False
    return table


def _default_features(y: Any) -> Any:
    times = time_index(y, "y")
    if times is None:
        return np.arange(len(y), dtype=float)[:, None]
    return pd.DataFrame({"time": times}, index=y.index)


def _rows_by_series(series: Any, n_rows: int) -> dict[Hashable, np.ndarray]:
    if np.shape(series) != (n_rows,):
        raise ValueError(
            f"series must hold one label for each of the {n_rows} rows; got shape "
            f"{np.shape(series)}."
        )
    codes, names = pd.factorize(pd.Series(list(series)))
    if (codes < 0).any():
        raise ValueError(f"series has no label at row {np.flatnonzero(codes < 0)[0]}.")
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    # Without pyarrow, pandas keeps NumPy's strings, which messages would show as np.str_('a').
    plain = [str(name) if isinstance(name, np.str_) else name for name in names.tolist()]
    return dict(zip(plain, rows, strict=True))
