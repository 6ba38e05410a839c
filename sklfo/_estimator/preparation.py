"""Preparing an estimator for a series before it is fitted or scored on it.

The driver, the search and its refit all call :func:`prepare_for_series`. A scorer is handed a fit
and only the test rows, so :func:`prepare_for_block` puts their series together, and then takes
those of the same steps that are left after a fit.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sklfo._capabilities import Capabilities
from sklfo._estimator.feature_checks import checked_series, doubts_about_block, features_shown
from sklfo._estimator.row_labels import with_labels_arranged
from sklfo._estimator.stability import fit_transforms
from sklfo._estimator.wrappers import (
    Unwrapped,
    accepts_missing,
    capabilities_of,
    final_estimator,
    transformed_targets,
    with_final_estimator,
)
from sklfo._exceptions import MissingValuesRefused
from sklfo._input.series import TimeSeries
from sklfo._input.tables import as_features, stack_rows, target_values
from sklfo._runtime.capture import recorded_warnings, without_categories


def prepare_for_series(
    estimator: Any,
    series: TimeSeries,
    first: int,
    origin: int,
    reach: int,
    *,
    check: Callable[[TimeSeries], object] = lambda series: None,
) -> tuple[Any, TimeSeries]:
    """The estimator as it is to be fitted, and the series in the form that it takes.

    Its first fit is on the steps ``first`` to ``origin``, and it meets no step from ``reach`` on.
    ``check`` may refuse the series before a model is built on it, which can take long. The
    estimator's doubts about the table are added to those of the series.
    """

    def prepared(estimator: Any, series: TimeSeries) -> tuple[Any, TimeSeries]:
        series = checked_series(estimator, series, series.rows(first, reach))
        check(series)
        if origin < reach:  # else the one fit sees all the dates itself
            estimator, series = _with_one_calendar(estimator, series, first, origin, reach)
        return with_series_in_view(estimator, series, series.rows(first, origin)), series

    _require_usable_shape(estimator, series)
    estimator, series = with_labels_arranged(estimator, series)
    series = usable_rows(estimator, _with_wanted_clock(estimator, series))
    # Whether a Stan program can take missing values shows only once it has seen them.
    with suppress(MissingValuesRefused):
        return prepared(estimator, series)
    return prepared(estimator, series.without_missing())


def prepare_for_block(fitted: Any, block: TimeSeries) -> tuple[Any, TimeSeries]:
    """A fitted estimator made ready to score ``block``, and the block with its doubts added.

    The estimator has chosen its clock and calendar already, and its transforms stay as fitted.
    """
    _require_usable_shape(fitted, block)
    block = replace(block, doubts=(*block.doubts, *doubts_about_block(fitted, block)))
    model = Unwrapped.of(fitted)
    able = Capabilities(model.estimator)
    if not able.has("for_series") or able.training_rows is None:
        return fitted, block
    (X_train, y_train), usable = able.training_rows, usable_rows(fitted, block)
    X, y = _as_shown(model, usable)
    X, y = stack_rows(as_features(X_train), as_features(X)), stack_rows(y_train, y)
    # The time steps of the training rows are gone, and no forecast needs them.
    bounds = np.append(np.arange(len(y_train)), len(y_train) + usable.bounds)
    steps = pd.RangeIndex(len(bounds) - 1)
    series = TimeSeries(X, y, target_values(y), bounds, steps, row_shape=block.row_shape)
    final = with_series_in_view(model.estimator, series, slice(0, len(y_train)))
    return with_final_estimator(fitted, final), block


def with_sampled_states(estimator: Any) -> Any:
    """A copy whose draws can be moved and reweighted backward, even if it has latent states."""
    if not capabilities_of(estimator).has("__sklfo_sampling_future_states__"):
        return estimator
    final = final_estimator(estimator).__sklfo_sampling_future_states__()
    return with_final_estimator(estimator, final)


def usable_rows(estimator: Any, series: TimeSeries) -> TimeSeries:
    """The series without its missing rows, unless the estimator integrates them out."""
    return series if accepts_missing(estimator) else series.without_missing()


def with_series_in_view(estimator: Any, series: TimeSeries, training: slice) -> Any:
    """A copy that knows the whole series, as transforms fitted on ``training`` will show it.

    This last step of the preparation is repeated for each fit, since the transforms change.
    """
    able = capabilities_of(estimator)
    if not able.has("for_series"):
        return estimator
    final, keywords = final_estimator(estimator), dict[str, Any]()
    if (series.most_rows_per_step > 1 or series.order is not None) and able.takes_panels:
        keywords = {"steps": series.step_of_row, "order": series.order}
    if series.row_shape and _takes_row_shape(estimator):
        keywords["row_shape"] = series.row_shape
    X, y = series.X, series.y
    if final is not estimator:
        X, y = _as_shown(fit_transforms(estimator, series, training), series)
    final = final.for_series(X, y, training=training, has_features=series.has_features, **keywords)
    return with_final_estimator(estimator, final)


def _takes_row_shape(estimator: Any) -> bool:
    """Whether ``for_series`` is to be told the shape in which the user gave each row of y."""
    able = capabilities_of(estimator)
    return able.has("for_series") and able.takes_panels and able.takes("for_series", "row_shape")


def _require_usable_shape(estimator: Any, series: TimeSeries) -> None:
    if len(shape := series.row_shape or ()) > 1 and not _takes_row_shape(estimator):
        raise ValueError(
            f"y must have one or two dimensions; got shape {(len(series.values), *shape)}. Only "
            "PyMCEstimator and NumPyroEstimator take more. Pass y.reshape(len(y), -1)."
        )


def _as_shown(model: Unwrapped, series: TimeSeries) -> tuple[Any, Any]:
    """X and y as they reach the Bayesian estimator."""
    y = series.y
    if model.target_transformers:
        y = transformed_targets(model, series, series.rows(0, series.n_steps))[0]
    return model.features(series.X), y


def _with_wanted_clock(estimator: Any, series: TimeSeries) -> TimeSeries:
    """Years in place of the row numbers that stand for ``X=None``, if the estimator asks."""
    numbered = not series.has_features and isinstance(series.X, np.ndarray)
    if numbered and series.years is not None and capabilities_of(estimator).has("wants_years"):
        years = series.years.to_numpy(float)
        if final_estimator(estimator).wants_years(years):
            return replace(series, X=years[:, None])
    return series


def _with_one_calendar(
    estimator: Any, series: TimeSeries, first: int, origin: int, reach: int
) -> tuple[Any, TimeSeries]:
    """A copy that reads the dates of every fit by one calendar, and the series with its doubts."""
    is_numeric = isinstance(series.X, np.ndarray) and series.X.dtype.kind in "biuf"
    if is_numeric or not capabilities_of(estimator).has("__sklfo_with_calendar__"):
        return estimator, series
    rows, training = series.rows(first, reach), series.rows(first, origin)
    with recorded_warnings():  # the fits will give them again
        shown = features_shown(estimator, series, rows)[1]
    with recorded_warnings() as log:
        n_train = training.stop - training.start
        final = final_estimator(estimator).__sklfo_with_calendar__(shown, n_train)
    doubts = (*series.doubts, *without_categories(log))
    return with_final_estimator(estimator, final), replace(series, doubts=doubts)
