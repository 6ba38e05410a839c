"""The user's table as the Bayesian estimator will get it: prepared and checked before a fit."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sklfo._checks import listed
from sklfo._estimator.capabilities import Capabilities
from sklfo._estimator.stability import fit_transforms, numeric_matrix
from sklfo._estimator.wrappers import (
    Unwrapped,
    accepts_missing,
    capabilities_of,
    final_estimator,
    with_final_estimator,
)
from sklfo._input.labels import day_order, with_dates_settled, with_index_settled
from sklfo._input.regressors import has_numbered_categories, suspects, warn_of_categories
from sklfo._input.series import TimeSeries
from sklfo._input.tables import as_features, stack_rows, take_rows
from sklfo._runtime.capture import recorded_warnings


def series_for(estimator: Any, series: TimeSeries, first: int, reach: int) -> TimeSeries:
    """The series in the form that this estimator takes, checked on the steps that it will meet."""
    series = _with_wanted_clock(estimator, series)
    series = series if accepts_missing(estimator) else series.without_missing()
    return _checked(estimator, series, series.rows(first, reach))


def with_one_calendar(
    estimator: Any, series: TimeSeries, first: int, origin: int, reach: int
) -> tuple[Any, TimeSeries]:
    """A built-in model that reads the dates of all these steps once, and the doubts that it has."""
    plain = isinstance(series.X, np.ndarray) and series.X.dtype.kind in "biuf"
    if plain or not capabilities_of(estimator).has("_with_calendar_of"):
        return estimator, series
    rows, training = series.rows(first, reach), series.rows(first, origin)
    with recorded_warnings():  # the fits will give them again
        shown = _shown(estimator, series, rows)[1]
    with recorded_warnings() as log:
        final = final_estimator(estimator)._with_calendar_of(shown, training.stop - training.start)
    doubts = (*series.doubts, *(message.partition(": ")[2] for message in log))
    return with_final_estimator(estimator, final), replace(series, doubts=doubts)


def _with_wanted_clock(estimator: Any, series: TimeSeries) -> TimeSeries:
    """Years in place of the row numbers that stand for ``X=None``, if the estimator asks."""
    numbered = not series.has_features and isinstance(series.X, np.ndarray)
    if numbered and series.years is not None and capabilities_of(estimator).has("wants_years"):
        years = series.years.to_numpy(float)
        if final_estimator(estimator).wants_years(years):
            return replace(series, X=years[:, None])
    return series


def _checked(estimator: Any, series: TimeSeries, rows: slice) -> TimeSeries:
    """The series, with its dates read if need be, and with the estimator's doubts about it."""
    if not capabilities_of(estimator).has("check_features") or not series.observed_rows[rows].any():
        return series
    with recorded_warnings():  # the fits will give them again
        model, shown = _shown(estimator, series, rows)
        # Whether 01/02/2024 is in January is decided on the whole table, not on each window.
        if (
            series.day_first is not None
            and with_dates_settled(shown, series.day_first) is not shown
        ):
            series = replace(series, X=with_dates_settled(series.X, series.day_first))
            model, shown = _shown(estimator, series, rows)
    doubts = _doubts(model, shown, series.values[rows], series, rows)
    return replace(series, doubts=(*series.doubts, *doubts))


def doubts_about_block(fitted: Any, block: TimeSeries) -> list[str]:
    """The same check, for test rows that follow a fitted estimator's training rows."""
    model = Unwrapped.of(fitted)
    able = Capabilities(model.estimator)
    if not able.has("check_features") or able.training_rows is None:
        return []
    X, y = able.training_rows
    day_first = day_order(X)
    parts = (
        with_index_settled(as_features(part), day_first) for part in (X, model.features(block.X))
    )
    shown = stack_rows(*parts)
    values = np.append(np.asarray(y, dtype=float), block.values)
    return _doubts(model, shown, values, block, block.rows(0, block.n_steps))


def _shown(estimator: Any, series: TimeSeries, rows: slice) -> tuple[Unwrapped, Any]:
    model = fit_transforms(estimator, series, rows, targets=False)
    return model, model.features(take_rows(series.X, rows))


def _doubts(
    model: Unwrapped, shown: Any, values: np.ndarray, series: TimeSeries, rows: slice
) -> list[str]:
    raw = take_rows(series.X, rows)
    times = None
    if not isinstance(series.labels, pd.RangeIndex):
        times = series.labels.repeat(np.diff(series.bounds))[rows]
    with recorded_warnings() as log:
        try:
            model.estimator.check_features(shown, values, times=times)
        except ValueError as error:
            found = list(suspects(raw)) if model.feature_transformers else []
            if not found:
                raise
            raise ValueError(
                f"After the pipeline: {error} In the X given, {listed(found)}."
            ) from None
        if model.feature_transformers and isinstance(raw, pd.DataFrame):
            _check_categories(raw, shown)
    return [message.partition(": ")[2] for message in log]


def _check_categories(raw: pd.DataFrame, shown: Any) -> None:
    """Transformers drop the dtype, so look for the codes, perhaps rescaled, in their output."""
    for label, column in raw.items():
        if has_numbered_categories(column):
            outputs = numeric_matrix(shown)[-len(raw) :]
            codes = np.asarray(column, dtype=float)
            with np.errstate(all="ignore"):
                if any(abs(np.corrcoef(codes, one)[0, 1]) > 1 - 1e-12 for one in outputs.T):
                    warn_of_categories(label)
