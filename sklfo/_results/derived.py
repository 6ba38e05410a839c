"""Making a result from the scores of single values, with no run of its own.

Mixtures, forecasts from elsewhere and the parts of a pooled panel are all made in this way. Each
takes its origins and data from a result that exists, the *template*.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from sklfo._numerics.autocorrelation import standard_error_of_sum
from sklfo._numerics.forecast import interval_ends, weighted_interval_score
from sklfo._results.blocks import Predicted
from sklfo._results.result import LFOResult
from sklfo._results.values import SCALED


def without_fits(template: LFOResult, method: str) -> LFOResult:
    """The template's origins, data and settings, without anything that its own fits found."""
    table = template.pointwise
    blank = {"elpd": np.nan, "pareto_k": np.nan, "ess": np.nan, "refit": False}
    return replace(
        template,
        pointwise=table[["time"]].assign(**blank, **table.filter(["gap_steps", "horizon_steps"])),
        totals={},
        method=method,
        mcse=math.nan,
        fit_origins=[],
        fit_warnings={},
        warnings=[],
        notes=[],
        n_draws=0,
        weights=None,
        audit=None,
        parameters=None,
        _next_weights=None,
        _own_metrics=(),
        _rests_on_few_draws=False,
        _spoiled=False,
    )


def with_scores(
    template: LFOResult,
    elpd: pd.Series | None,
    forecasts: pd.DataFrame | None,
    metrics: Sequence[str],
    per_value: dict[str, np.ndarray],
) -> LFOResult:
    """The template with other scores: this ELPD by origin, if any, and these columns of forecasts.

    An origin's metric is the sum over its values, but its RMSSE is the root of their mean square.
    """
    pointwise = template.pointwise.drop(columns=[n for n in template.totals if n != "elpd"])
    pointwise["elpd"] = np.nan if elpd is None else elpd
    leadwise = None
    if forecasts is not None:  # the column row comes last, as it does after a run
        forecasts = forecasts[sorted(forecasts, key=lambda name: name == "row")]
    if forecasts is not None and metrics:
        origins = forecasts["origin"]
        for name in metrics:
            if name.removesuffix("_of_median") == "rmsse" and name not in template._own_metrics:
                pointwise[name] = np.sqrt((forecasts[name] ** 2).groupby(origins).mean())
            else:
                pointwise[name] = forecasts[name].groupby(origins).sum()
        leadwise = forecasts.groupby(["origin", "lead"])[list(metrics)].sum()
    names = [*([] if elpd is None else ["elpd"]), *metrics]
    totals = {name: float(pointwise[name].sum()) for name in names}
    lags = Predicted.of(pointwise, template).lags
    return replace(
        template,
        elpd=totals.get("elpd", math.nan),
        se=standard_error_of_sum(pointwise["elpd"].to_numpy(), lags),
        pointwise=pointwise,
        totals=totals,
        leadwise=leadwise,
        forecasts=forecasts,
        _per_value=per_value,
        _scales=None,
    )


def summary_scores(
    observed: np.ndarray,
    mean: np.ndarray,
    quantiles: dict[float, np.ndarray],
    scales: dict[str, np.ndarray],
    *,
    wis_levels: Sequence[float],
    interval: float,
) -> dict[str, np.ndarray]:
    """Each value's score on every metric that follows from a mean and these quantiles, by level.

    ``scales`` has the divisors of any scaled metrics, by name.
    """
    by_level = {round(level, 9): values for level, values in quantiles.items()}
    scores = dict[str, np.ndarray]()
    for suffix, point in [("", mean), ("_of_median", by_level.get(0.5))]:
        if point is not None:
            errors = np.abs(point - observed)
            scores |= {f"absolute_error{suffix}": errors, f"squared_error{suffix}": errors**2}
            scaled = [n for n in SCALED if n in scales and n in (f"mase{suffix}", f"rmsse{suffix}")]
            scores |= {name: errors / scales[name] for name in scaled}
    if wis_levels:
        chosen = np.array([by_level[round(level, 9)] for level in wis_levels])
        scores["wis"] = weighted_interval_score(chosen, wis_levels, observed)
    lower, upper = (by_level.get(round(end, 9)) for end in interval_ends(interval))
    if lower is not None and upper is not None:
        scores["coverage"] = ((lower <= observed) & (observed <= upper)).astype(float)
        scores["interval_width"] = upper - lower
    return scores
