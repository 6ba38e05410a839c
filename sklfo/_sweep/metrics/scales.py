"""The error of the naive forecast on each origin's training rows, which scales MASE and RMSSE."""

import numpy as np

from sklfo._input.series import TimeSeries
from sklfo._sweep.metrics.choice import SCALED_METRICS
from sklfo._sweep.plan import Plan


def training_values(series: TimeSeries, start: int, stop: int) -> np.ndarray:
    """A copy of y on these steps. If steps are rows, one that was dropped is back as NaN."""
    values = series.values[series.rows(start, stop)]
    if series.most_rows_per_step > 1:
        return values.copy()
    by_step = np.full((stop - start, *values.shape[1:]), np.nan)
    by_step[np.diff(series.bounds[start : stop + 1]) > 0] = values
    return by_step


def naive_errors(series: TimeSeries, start: int, stop: int, period: int) -> np.ndarray:
    """Each value of these steps minus the one a period before, by target. NaN if one is missing."""
    values = training_values(series, start, stop)
    values = values[:, None] if values.ndim == 1 else values
    return values[period:] - values[:-period]


def naive_scale(series: TimeSeries, plan: Plan, origin: int, power: int) -> np.ndarray:
    """For each target, the mean of the naive errors' absolute values to this power."""
    errors = naive_errors(series, plan.window_start(origin), origin, plan.metrics.seasonal_period)
    return np.nanmean(np.abs(errors) ** power, axis=0)


def require_scales(series: TimeSeries, plan: Plan) -> None:
    """Refuse a scaled metric if any origin's scale is zero or unknown."""
    names = [name for name in SCALED_METRICS if plan.metrics.functions.get(name, name) is None]
    if not names:
        return
    if series.most_rows_per_step > 1:
        raise ValueError(
            f"The metric {names[0]!r} needs one row per time step, to know each value's "
            "predecessor. Give the rows of a step as columns of y, or part them with series=."
        )
    period = plan.metrics.seasonal_period
    errors = naive_errors(series, 0, series.n_steps, period)
    first, stop = plan.block(plan.origins)
    origins = plan.origins[series.observed_before[stop] > series.observed_before[first]]
    starts = np.array([plan.window_start(origin) for origin in origins], dtype=int)
    ends = np.maximum(origins - period, starts)
    for usable, fault in [
        (~np.isnan(errors), f"hold no two values that are seasonal_period={period} steps apart"),
        (np.abs(errors) > 0, f"never change over seasonal_period={period} step(s)"),
    ]:
        before = np.cumsum(np.pad(usable, ((1, period), (0, 0))), axis=0)
        lacking = origins[(before[ends] == before[starts]).any(axis=1)]
        if len(lacking):
            size = "min_train_size and max_train_size" if plan.window else "min_train_size"
            raise ValueError(
                f"The metric {names[0]!r} has no scale at {len(lacking)} origin(s), up to "
                f"{series.describe_step(int(lacking[-1]))}: the training rows {fault}, so the "
                f"naive error is zero or unknown. Raise {size}, or use 'absolute_error'."
            )
