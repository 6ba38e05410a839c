"""A series with the time steps that are to be forecast."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sklfo._checks import counted, listed
from sklfo._input.future.columns import Continuation
from sklfo._input.future.times import following_times
from sklfo._input.series import TimeSeries, read_only
from sklfo._input.tables import is_pandas, take_rows, to_pandas

_ADD_ROWS = "Add those rows to X, and leave y short or NaN there."


def known_steps(series: TimeSeries) -> int:
    """The number of time steps up to the last one that has a value of y."""
    series.require_any_value()
    return int(series.observed_before.searchsorted(series.observed_before[-1]))


def with_future(series: TimeSeries, reach: int, *, needs_regressors: bool) -> TimeSeries:
    """The series, continued until it has ``reach`` steps. y is NaN in the new ones."""
    origin = known_steps(series)
    if needs_regressors:
        _require_future_regressors(series, origin)
    if series.n_steps >= reach:
        return series
    more = Continuation(series, _following_labels(series, reach), _last_rows(series))
    X, attributes, unknown = more.of_features()
    if needs_regressors and unknown:
        raise ValueError(
            f"The forecast needs the future values of {_columns(unknown)}, but X has rows for only "
            f"{series.n_steps - origin} of the {counted(reach - origin, 'time step')} after the "
            f"last known y. {_ADD_ROWS} Or drop any column that the model does not use."
        )
    notes = series.notes
    if needs_regressors and (kept := [n for n in attributes if n not in series.naming_columns]):
        notes += (
            f"{_columns(kept, 'The')} never changed within a series, and so kept its values.",
        )
    return replace(_continued(more), X=read_only(X), notes=notes)


def with_stand_ins(series: TimeSeries, origin: int, *, is_integer: bool) -> TimeSeries:
    """The series with the least known y in all rows from ``origin`` on.

    Most estimators cannot be shown a row without a value, and any model allows one that y has
    taken. If ``is_integer``, y was given as integers, which it becomes again unless it has holes.
    """
    values = series.values.copy()
    values[series.bounds[origin] :] = np.fmin.reduce(values)
    typed = values.astype(np.int64) if is_integer and not np.isnan(values).any() else values
    return replace(series, y=_like(series.y, typed), values=values)


def _like(y: Any, values: np.ndarray) -> Any:
    """Other values under the index and names of y."""
    if isinstance(y, pd.DataFrame):
        return pd.DataFrame(values, y.index, y.columns)
    return pd.Series(values, y.index, name=y.name) if is_pandas(y) else read_only(values)


def _require_future_regressors(series: TimeSeries, origin: int) -> None:
    """Refuse NaN in a future row, unless the model meets NaN in that column in training too."""
    is_absent, first = to_pandas(series.X).isna(), series.bounds[origin]
    lacking = is_absent.iloc[first:].loc[:, ~is_absent[series.observed_rows].any().to_numpy()]
    if len(names := lacking.columns[lacking.any().to_numpy()]):
        row = first + int(lacking.any(axis=1).to_numpy().argmax())
        raise ValueError(
            f"The forecast needs the future values of {_columns(list(names))}, but one is missing "
            f"at {series.describe_row(row)}. Fill them in, shorten the horizon, or drop any column "
            "that the model does not use."
        )


def _columns(names: list[Any], article: str = "the") -> str:
    return f"{article} column{'s' * (len(names) > 1)} {listed(list(map(repr, names)))} of X"


def _following_labels(series: TimeSeries, reach: int) -> pd.Index:
    if isinstance(series.labels, pd.RangeIndex):
        return pd.RangeIndex(series.n_steps, reach)
    times = None if series.times is None else following_times(series.times, reach - series.n_steps)
    if times is None:
        raise ValueError(
            f"There is no telling which times follow {series.labels[-1]}, since the labels are not "
            f"dates or numbers on a regular calendar. {_ADD_ROWS}"
        )
    return pd.Index(times)


def _last_rows(series: TimeSeries) -> np.ndarray:
    """The last row of each member, in order."""
    is_panel = series.most_rows_per_step > 1 and not len(series.repeated_steps)
    if is_panel and series.member_names is None:
        raise ValueError(
            "Each time has several rows, and there is no telling which a later one will have. Name "
            f"each row's series with series= and pooled=True. Or else: {_ADD_ROWS}"
        )
    return np.flatnonzero(~pd.Index(series.member_of_row).duplicated(keep="last"))


def _continued(more: Continuation) -> TimeSeries:
    """The series with the new steps, whose y is NaN. Its X is left to the caller."""
    series, sources = more.series, more.sources
    n_rows, width = len(series.values), len(more.last_rows)
    values = series.values[sources]
    values[n_rows:] = np.nan
    y = more.with_index(_like(take_rows(series.y, sources), values), series.y)
    labels = series.labels.append(more.labels)
    positions, n_table_rows = series.positions, series.n_table_rows or n_rows
    if positions is not None:
        positions = np.append(positions, n_table_rows + np.arange(len(sources) - n_rows))
    return replace(
        series,
        y=y,
        values=values,
        bounds=np.append(series.bounds, n_rows + width * np.arange(1, len(more.labels) + 1)),
        labels=labels,
        years=None if series.years is None else labels,
        positions=positions,
        member_names=None if series.member_names is None else series.member_names[sources],
    )
