"""Letting the Bayesian estimator check the user's table before any fit.

An estimator's ``check_features`` is shown X as it will get it, after any pipeline steps. What it
raises stops the run. What it warns of is kept as the series' *doubts*: warnings about the input
that mark the result as unreliable.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sklfo._capabilities import Capabilities
from sklfo._checks import listed
from sklfo._estimator.stability import fit_transforms, numeric_matrix
from sklfo._estimator.wrappers import (
    Unwrapped,
    capabilities_of,
)
from sklfo._input.labels import day_order, with_dates_settled, with_index_settled
from sklfo._input.regressors import has_numbered_categories, suspects, warn_of_categories
from sklfo._input.series import TimeSeries
from sklfo._input.tables import as_features, stack_rows, take_rows
from sklfo._runtime.capture import recorded_warnings, without_categories


def checked_series(estimator: Any, series: TimeSeries, rows: slice) -> TimeSeries:
    """The series with the estimator's doubts about these rows added.

    If ambiguous dates in X would reach the estimator as text, they are parsed first.
    """
    if not capabilities_of(estimator).has("check_features") or not series.observed_rows[rows].any():
        return series
    with recorded_warnings():  # the fits will give them again
        model, shown = features_shown(estimator, series, rows)
        # Whether 01/02/2024 is in January is decided on the whole table, not on each window.
        if (
            series.day_first is not None
            and with_dates_settled(shown, series.day_first) is not shown
        ):
            series = replace(series, X=with_dates_settled(series.X, series.day_first))
            model, shown = features_shown(estimator, series, rows)
    doubts = _run_check_features(model, shown, series.values[rows], series, rows)
    return replace(series, doubts=(*series.doubts, *doubts))


def doubts_about_block(fitted: Any, block: TimeSeries) -> list[str]:
    """What a fitted estimator warns of in its training rows followed by the test block."""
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
    return _run_check_features(model, shown, values, block, block.rows(0, block.n_steps))


def features_shown(estimator: Any, series: TimeSeries, rows: slice) -> tuple[Unwrapped, Any]:
    """The pipeline's transformers as fitted on these rows, and the X that they make of them."""
    model = fit_transforms(estimator, series, rows, targets=False)
    return model, model.features(take_rows(series.X, rows))


def _run_check_features(
    model: Unwrapped, shown: Any, values: np.ndarray, series: TimeSeries, rows: slice
) -> list[str]:
    """The warnings that ``check_features`` gives for the features ``shown`` and targets ``values``.

    ``shown`` ends with ``rows`` of the series. A pipeline hides the user's own columns from the
    estimator, so an error is extended with the likely cause in its steps or the original X.
    """
    raw = take_rows(series.X, rows)
    times = None
    if not isinstance(series.labels, pd.RangeIndex):
        times = series.labels.repeat(np.diff(series.bounds))[rows]
    with recorded_warnings() as log:
        try:
            model.estimator.check_features(shown, values, times=times)
        except ValueError as error:
            if not model.feature_transformers or not (cause := _cause_in_pipeline(model, raw)):
                raise
            raise ValueError(f"After the pipeline: {error} {cause}") from None
        if model.feature_transformers and isinstance(raw, pd.DataFrame):
            _warn_of_category_codes(raw, shown)
    return without_categories(log)


def _cause_in_pipeline(model: Unwrapped, raw: Any) -> str | None:
    """A sentence on where NaN, infinity or text may have come from; None if there is no sign."""

    def is_finite(table: Any) -> bool:
        return bool(np.isfinite(numeric_matrix(table)).all())

    for step in model.trace("X", raw):
        if is_finite(step.given) and not is_finite(step.made):
            return f"The step {step.title} makes NaN or infinity of finite numbers."
    found = list(suspects(raw))
    return f"In the X given, {listed(found)}." if found else None


def _warn_of_category_codes(raw: pd.DataFrame, shown: Any) -> None:
    """Warn of a categorical column whose numeric codes reach the estimator as a regressor.

    Transformers drop the dtype and may rescale the codes, so the sign is an output column whose
    correlation with them is 1 or -1, up to rounding.
    """
    for label, column in raw.items():
        if has_numbered_categories(column):
            outputs = numeric_matrix(shown)[-len(raw) :]
            codes = np.asarray(column, dtype=float)
            with np.errstate(all="ignore"):
                if any(abs(np.corrcoef(codes, one)[0, 1]) > 1 - 1e-12 for one in outputs.T):
                    warn_of_categories(label)
