"""Showing all rows to an estimator that is built once on them, such as a compiled program."""

from typing import Any

import numpy as np

from sklfo._estimator.capabilities import Capabilities
from sklfo._estimator.stability import fit_transforms
from sklfo._estimator.wrappers import (
    Unwrapped,
    accepts_missing,
    capabilities_of,
    final_estimator,
    transformed_targets,
    with_final_estimator,
)
from sklfo._input.series import TimeSeries
from sklfo._input.tables import as_features, stack_rows


def with_series_in_view(estimator: Any, series: TimeSeries, training: slice) -> Any:
    """A copy that knows the whole series, as transforms fitted on ``training`` will show it."""
    if not capabilities_of(estimator).has("for_series"):
        return estimator
    X, y = _as_shown(fit_transforms(estimator, series, training), series)
    final = final_estimator(estimator).for_series(
        X, y, training=training, has_features=series.has_features, **_panel(estimator, series)
    )
    return with_final_estimator(estimator, final)


def with_block_in_view(fitted: Any, block: TimeSeries) -> Any:
    """A copy of a fitted estimator that knows the test rows as well."""
    if not capabilities_of(fitted).has("for_series"):
        return fitted
    model = Unwrapped.of(fitted)
    kept = Capabilities(model.estimator).training_rows
    if kept is None:
        return fitted
    block = block if accepts_missing(fitted) else block.without_missing()
    X, y = _as_shown(model, block)
    whole = stack_rows(as_features(kept[0]), as_features(X)), stack_rows(kept[1], y)
    training = slice(0, len(kept[1]))
    panel = _panel(fitted, block)
    if panel:  # the time steps of the training rows are gone, and no forecast needs them
        panel = {"steps": np.append(np.arange(-training.stop, 0), panel["steps"])}
    final = model.estimator.for_series(*whole, training=training, has_features=True, **panel)
    return with_final_estimator(fitted, final)


def _panel(estimator: Any, series: TimeSeries) -> dict[str, Any]:
    """For our own adapters, whose built models hold the rows in the table's order."""
    is_panel = series.most_rows_per_step > 1 or series.order is not None
    if not (is_panel and capabilities_of(estimator).takes("for_series", "steps", "order")):
        return {}
    return {
        "steps": np.arange(series.n_steps).repeat(np.diff(series.bounds)),
        "order": series.order,
    }


def _as_shown(model: Unwrapped, series: TimeSeries) -> tuple[Any, Any | np.ndarray]:
    y = series.y
    if model.target_transformers:
        y = transformed_targets(model, series, series.rows(0, series.n_steps))[0]
    return model.features(series.X), y
