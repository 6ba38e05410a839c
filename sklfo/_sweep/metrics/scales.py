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


def naive_scales(
    series: TimeSeries, plan: Plan, origin: int, power: int, rows: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """What divides the errors of the values at these rows and targets.

    It is mean(|d|^power)^(1 / power), over the naive errors d in the training rows of the value's
    own series: its member of a pooled panel, and its column of y.
    """
    members, scales = list(series.members.values()), np.empty(len(rows))
    of_values = series.member_of_row[rows]
    keys = of_values * series.values[:1].size + targets
    order = np.argsort(keys, kind="stable")
    for values in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
        pairs = members[of_values[values[0]]].seasonal_pairs(plan.metrics.seasonal_period)
        window = slice(*pairs.within(plan.window_start(origin), origin))
        errors = pairs.differences[window, targets[values[0]]]
        scales[values] = np.nanmean(np.abs(errors) ** power) ** (1 / power)
    return scales


def require_scales(series: TimeSeries, plan: Plan) -> None:
    """Refuse a scaled metric if the scale of any predicted value is zero or unknown."""
    if not (names := plan.metrics.scaled):
        return
    starts = np.array([plan.window_start(origin) for origin in plan.origins])
    for name, member in series.members.items():
        where = "" if name is None else f" in series {name!r}"
        _require_single_rows(member, f"The metric {names[0]!r}{where}", is_named=name is not None)
        _require_changes(member, plan, starts, f"The metric {names[0]!r} has no scale{where}")


def _require_single_rows(series: TimeSeries, subject: str, *, is_named: bool) -> None:
    if series.most_rows_per_step == 1:
        return
    step = series.describe_step(int((np.diff(series.bounds) > 1).argmax()))
    mend = (
        "Drop or merge the repeated rows."
        if is_named or len(series.repeated_steps)
        else "Name each row's series with series=, and add pooled=True for one model of them all."
    )
    raise ValueError(
        f"{subject} needs one row per time step, to know each value's predecessor, but {step} has "
        f"several. {mend}"
    )


def _require_changes(series: TimeSeries, plan: Plan, starts: np.ndarray, subject: str) -> None:
    """Refuse if a column of y has a value in some origin's block, but no naive error before it."""

    def any_between(flags: np.ndarray, first: np.ndarray, stop: np.ndarray) -> np.ndarray:
        before = np.cumsum(np.pad(flags, ((1, 0), (0, 0))), axis=0)
        return before[stop] > before[first]

    if not series.observed_rows.any():
        return
    period = plan.metrics.seasonal_period
    pairs = series.seasonal_pairs(period)
    known = ~np.isnan(series.values.reshape(len(series.values), -1))
    is_predicted = any_between(known, *(series.bounds[edge] for edge in plan.blocks))
    for usable, fault in [
        (
            ~np.isnan(pairs.differences),
            f"hold no two values that are seasonal_period={period} steps apart",
        ),
        (np.abs(pairs.differences) > 0, f"never change over seasonal_period={period}"),
    ]:
        has_scale = any_between(usable, *pairs.within(starts, plan.origins))
        lacking = plan.origins[(is_predicted & ~has_scale).any(axis=1)]
        if len(lacking):
            size = "min_train_size and max_train_size" if plan.window else "min_train_size"
            raise ValueError(
                f"{subject} at {counted(len(lacking), 'origin')}, up to "
                f"{series.describe_step(int(lacking[-1]))}: the training rows {fault}, so the "
                f"naive error is zero or unknown. Raise {size}, or use 'absolute_error'."
            )
