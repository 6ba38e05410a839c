"""Giving an estimator the labels of the rows that it needs, and sparing it those it cannot take.

``groups`` and ``series`` may be columns of X or come beside it. An estimator that asks for them
gets them in the index of X either way. One that takes only numbers does not get those in text.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sklfo._checks import listed
from sklfo._estimator.wrappers import (
    capabilities_of,
    final_estimator,
    transforms_features,
    with_final_estimator,
)
from sklfo._input.calendar.clock import has_unit
from sklfo._input.labels import as_times, time_index
from sklfo._input.named_columns import without_named
from sklfo._input.series import TimeSeries
from sklfo._input.tables import to_pandas

_TIME_LEVEL, _SERIES_LEVEL = "sklfo time", "sklfo series"


def with_labels_arranged(estimator: Any, series: TimeSeries) -> tuple[Any, TimeSeries]:
    """The estimator and the series, with the labels in X as the estimator wants them.

    A pipeline's steps get X as the user gave it, since they may encode those very columns.
    """
    able = capabilities_of(estimator)
    if transforms_features(estimator):
        return estimator, series
    if able.has("__sklfo_with_row_labels__"):
        final = final_estimator(estimator).__sklfo_with_row_labels__(_TIME_LEVEL, _SERIES_LEVEL)
        return with_final_estimator(estimator, final), _with_labels_in_index(series)
    if not able.takes_only_numbers:
        return estimator, series
    return estimator, _without_times_in_words(_without_names_in_text(series))


def _with_labels_in_index(series: TimeSeries) -> TimeSeries:
    """Steps whose labels do not measure time, such as words, are given by their numbers."""
    if isinstance(series.labels, pd.RangeIndex) and series.most_rows_per_step == 1:
        return series
    times = np.arange(series.n_steps) if series.times is None else series.times
    levels = {_TIME_LEVEL: times[series.step_of_row]}
    if series.member_names is not None:
        levels[_SERIES_LEVEL] = series.member_names
    index = pd.MultiIndex.from_arrays(list(levels.values()), names=list(levels))
    return replace(series, X=to_pandas(series.X).set_axis(index))


def _without_names_in_text(series: TimeSeries) -> TimeSeries:
    """Names that are numbers stay, so that naming the series never changes a model that ran."""
    if not series.naming_columns:
        return series
    table, notes = to_pandas(series.X), list(series.notes)
    numbers = [n for n in series.naming_columns if np.asarray(table[n]).dtype.kind in "biuf"]
    texts = [name for name in series.naming_columns if name not in numbers]
    if texts:
        notes.append(
            f"The model takes only numbers, so it was not given {listed(list(map(repr, texts)))}. "
            "For a level in each series, add dummies to X, or a OneHotEncoder in a pipeline."
        )
    if numbers:
        notes.append(
            f"The model reads {listed(list(map(repr, numbers)))} as a regressor, although it names "
            "the series. If its numbers are only labels, convert them with astype(str)."
        )
    series = replace(series, notes=tuple(notes), naming_columns=tuple(numbers))
    return _without_columns(series, texts)


def _without_times_in_words(series: TimeSeries) -> TimeSeries:
    """A column that groups= named stays if the model can read it, as numbers or as dates."""
    if len(series.time_columns) != 1 or not series.has_features:
        return series
    name = series.time_columns[0]
    column = to_pandas(series.X)[name]
    if (
        np.asarray(column).dtype.kind in "biuf"
        or as_times(column, "groups", strict=False, day_first=series.day_first) is not None
    ):
        return series
    note = f"The model takes only numbers and dates, so it was not given the column {name!r}."
    series = replace(series, notes=(*series.notes, note), time_columns=())
    if has_unit(series.labels):  # they were dated from the whole table, as seasons are
        series = replace(series, X=to_pandas(series.X).set_axis(series.labels[series.step_of_row]))
    return _without_columns(series, [name])


def _without_columns(series: TimeSeries, names: list[Any]) -> TimeSeries:
    """If X holds nothing else, not even an index of times, the steps' numbers take its place."""
    X = series.X
    for name in names:
        X = without_named(X, name)
    if len(names) == series.X.shape[1] and time_index(X, "X") is None:
        steps = series.step_of_row.astype(float)[:, None]
        return replace(series, X=steps, has_features=False)
    return replace(series, X=X)
