"""Any metric as a *merit*: a number for each origin, of which a greater sum is better.

Models can then be ranked in one way, whether the metric is a score, a loss or a measure of
calibration.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sklfo._checks import check_choice, listed
from sklfo._results.result import LFOResult
from sklfo._results.values import SCALED, paired_order, scales_of

# For each metric that depends on a setting, that setting. The results must agree in it.
_SETTINGS = {
    "coverage": "interval",
    "interval_width": "interval",
    "wis": "quantiles",
    "mase": "seasonal_period",
    "rmsse": "seasonal_period",
}
# Scales that differ by less than this share of themselves count as the same.
_SCALE_TOLERANCE = 1e-4


def merits_of(
    results: Mapping[Any, LFOResult], metric: str, greater_is_better: bool | None
) -> dict[Any, pd.Series]:
    """Each result's merits, indexed like its ``pointwise``. Raises if they are not comparable.

    ``greater_is_better=None`` takes the metric's direction from the results.
    """
    check_choice(greater_is_better, "greater_is_better", (None, True, False))
    for name, result in results.items():
        if not isinstance(metric, str) or metric not in result.totals:
            raise ValueError(
                f"{name!r} has no metric named {metric!r}, only {listed(list(result.totals))}. "
                + _how_to_get(result, metric)
            )
    if setting := _SETTINGS.get(metric.removesuffix("_of_median")):
        values = {getattr(result, setting) for result in results.values()} - {None}
        if len(values) > 1:
            raise ValueError(
                f"The results' {metric} cannot be compared: they differ in {setting} "
                f"({listed(sorted(values))}). Run all models with the same {setting}=."
            )
    _require_one_scale(results, metric)
    if metric in ("coverage", "pit") and greater_is_better is None:
        return {name: _calibration_merits(result, metric) for name, result in results.items()}
    sign = _sign(results, metric, greater_is_better)
    return {name: sign * result.pointwise[metric] for name, result in results.items()}


def _how_to_get(result: LFOResult, metric: str) -> str:
    """The sentence that says what to do if a result lacks the metric."""
    if result.method == "given":
        return "Forecasts from elsewhere support no others, so pass one of those as metric=."
    if metric == "elpd":
        return (
            "A pooled model has an ELPD for one series only from the metric 'elpd_row' at horizon "
            "1. Pass another as metric=."
        )
    if result.method == "stacked":
        return "Name one of those. The mixture's notes say if it could not have another."
    return "Name one of those, or run cross_validate_lfo again with it in metrics=."


def _require_one_scale(results: Mapping[Any, LFOResult], metric: str) -> None:
    """Raise if a scaled metric, such as MASE, has different divisors in different results."""
    (first_name, first), *others = results.items()
    for name, result in others:
        for series, part in first._parts.items():
            one, other = _paired_scales(part, result._parts[series], metric)
            if one is None or other is None:
                continue
            if (np.abs(one - other) > _SCALE_TOLERANCE * one).any():
                raise ValueError(
                    f"The {metric} of {first_name!r} and {name!r} are on different scales, so they "
                    "cannot be ranked: each is divided by the naive error on its own training "
                    "rows, and those differ (max_train_size). Compare them on 'absolute_error' or "
                    "'crps'."
                )


def _paired_scales(
    first: LFOResult, second: LFOResult, metric: str
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Both results' divisors of the metric, in one order. None stands for a result without any."""
    if first._scales is not None and second._scales is not None:  # both were stored in format 3
        return first._scales.get(metric), second._scales.get(metric)
    one, other = _scales(first, metric), _scales(second, metric)
    if one is None or other is None:
        return one, other
    order = paired_order(first, second)
    return (np.sort(one), np.sort(other)) if order is None else (one, other[order])


def _scales(result: LFOResult, metric: str) -> np.ndarray | None:
    """The divisor of each forecast's scaled error; None if the metric is not scaled.

    A stored result may not have kept a scale for each value. Those are then recovered as the
    absolute error over the scaled error, and are NaN where the error is mostly rounding.
    """
    if metric not in SCALED or metric in result._own_metrics:
        return None
    if (kept := scales_of(result, metric)) is not None:
        return kept
    point = "q0.5" if metric.endswith("_of_median") else "mean"
    if (table := result.forecasts) is None or point not in table:
        return None
    errors = (table[point] - table["observed"]).abs()
    return (errors.where(errors > 1e-9 * table["observed"].abs()) / table[metric]).to_numpy()


def _sign(results: Mapping[Any, LFOResult], metric: str, greater_is_better: bool | None) -> int:
    """1 if more of the metric is better, and -1 if less is."""
    if metric == "elpd":
        if greater_is_better is False:
            raise ValueError("A greater ELPD is better. Leave out greater_is_better=False.")
        return 1
    if greater_is_better is not None:
        return 1 if greater_is_better else -1
    signs = {result._signs[metric] for result in results.values() if metric in result._signs}
    if len(signs) != 1:
        raise ValueError(
            f"The results do not settle whether more {metric} is better. Pass greater_is_better=."
        )
    return signs.pop()


def _calibration_merits(result: LFOResult, metric: str) -> pd.Series:
    """Merits for coverage or the PIT, which are best at an ideal mean rather than at an extreme.

    An origin's excess is its sum of the metric, minus the ideal for each of its forecast values.
    Its merit is -sign(total excess) * excess, so the merits sum to -|total excess|.
    """
    ideal = 0.5 if metric == "pit" else result.interval
    if ideal is None:
        raise ValueError(
            "A stored result lacks the nominal level of its coverage. Run it again, or rank by the "
            "coverage itself with greater_is_better=True."
        )
    assert result.forecasts is not None
    counts = result.forecasts.groupby(list(result.pointwise.index.names), sort=False).size()
    excess = result.pointwise[metric] - ideal * counts.reindex(result.pointwise.index)
    return -np.copysign(1, excess.sum()) * excess
