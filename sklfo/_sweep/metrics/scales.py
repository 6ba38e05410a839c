"""The error of the naive forecast on each origin's training rows, which scales MASE and RMSSE."""

import numpy as np

from sklfo._checks import counted
from sklfo._input.series import TimeSeries
from sklfo._sweep.plan import Plan


def training_values(series: TimeSeries, start: int, stop: int) -> np.ndarray:
    """A copy of y on these steps. If steps are rows, one that was dropped is back as NaN."""
    values = series.values[series.rows(start, stop)]
    if series.most_rows_per_step > 1:
        return values.copy()
    by_step = np.full((stop - start, *values.shape[1:]), np.nan)
    by_step[np.diff(series.bounds[start : stop + 1]) > 0] = values
    return by_step


def naive_scale(series: TimeSeries, plan: Plan, origin: int, power: int) -> np.ndarray:
    """For each target, the mean of the naive errors' absolute values to this power."""
    pairs = series.seasonal_pairs(plan.metrics.seasonal_period)
    errors = pairs.differences[slice(*pairs.within(plan.window_start(origin), origin))]
    return np.nanmean(np.abs(errors) ** power, axis=0)


def require_scales(series: TimeSeries, plan: Plan) -> None:
    """Refuse a scaled metric if any origin's scale is zero or unknown."""
    if not (names := plan.metrics.scaled):
        return
    if series.most_rows_per_step > 1:
        step = series.describe_step(int((np.diff(series.bounds) > 1).argmax()))
        mend = (
            "Drop or merge the repeated rows."
            if len(series.repeated_steps)
            else "Use 'absolute_error' and read it for each series with the result's scores_by, or "
            "give the series as columns of y. Or fit a separate model to each with series=."
        )
        raise ValueError(
            f"The metric {names[0]!r} needs one row per time step, to know each value's "
            f"predecessor, but {step} has several. {mend}"
        )
    period = plan.metrics.seasonal_period
    pairs = series.seasonal_pairs(period)
    origins = plan.origins[plan.has_values(series, plan.origins)]
    first, stop = pairs.within([plan.window_start(origin) for origin in origins], origins)
    for usable, fault in [
        (
            ~np.isnan(pairs.differences),
            f"hold no two values that are seasonal_period={period} steps apart",
        ),
        (np.abs(pairs.differences) > 0, f"never change over seasonal_period={period}"),
    ]:
        before = np.cumsum(np.pad(usable, ((1, 0), (0, 0))), axis=0)
        lacking = origins[(before[stop] <= before[first]).any(axis=1)]
        if len(lacking):
            size = "min_train_size and max_train_size" if plan.window else "min_train_size"
            raise ValueError(
                f"The metric {names[0]!r} has no scale at {counted(len(lacking), 'origin')}, up to "
                f"{series.describe_step(int(lacking[-1]))}: the training rows {fault}, so the "
                f"naive error is zero or unknown. Raise {size}, or use 'absolute_error'."
            )
