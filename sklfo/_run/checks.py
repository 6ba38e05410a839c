"""Refusing a run that cannot be right, before any time is spent on fits.

An estimator's *obstacles* are messages that it declares, each saying why it cannot do one thing.
"""

from typing import Any

from sklfo._capabilities import MOVES
from sklfo._estimator.outputs import require_room
from sklfo._estimator.stability import (
    require_fixed_units,
    require_stable_transforms,
    require_transformable_targets,
)
from sklfo._estimator.wrappers import capabilities_of
from sklfo._input.series import TimeSeries
from sklfo._sweep.metrics.scales import require_scales
from sklfo._sweep.plan import DEPENDENT_WINDOW, Plan

USE_EXACT = "; or use method='exact'"


def check_capabilities(estimator: Any, plan: Plan) -> None:
    """Refuse, before any fit, a plan that this estimator cannot carry out rightly."""
    able = capabilities_of(estimator)
    if plan.metrics.from_draws:
        looks_ahead = plan.gap + plan.horizon > 1  # lag_obstacle is costly to read
        if obstacle := able.predictive_obstacle or (looks_ahead and able.lag_obstacle):
            raise ValueError(obstacle)
    if plan.hides_steps and able.gap_obstacle:
        raise ValueError(able.gap_obstacle)
    if plan.slides and able.window_obstacle:
        raise ValueError(able.window_obstacle)
    if (reason := able.forward_only_reason) and (asked := beyond_forward(plan)):
        raise ValueError(f"{asked[0]} cannot be right here: {reason}. {asked[1]}.")
    if plan.metrics.from_draws:
        able.require(f"The metric {plan.metrics.from_draws[0]!r}", "sample_predictive")
    if "elpd_simulated" in plan.metrics.functions:
        able.require("The metric 'elpd_simulated'", "simulated_log_likelihood")
    if plan.moment_match:
        if plan.method not in ("forward", "backward"):
            raise ValueError(
                f"moment_match=True needs method='forward' or 'backward'; got {plan.method!r}. "
                "Leave out moment_match."
            )
        able.require("moment_match=True", *MOVES)
    if plan.track_parameters:
        able.require("track_parameters=True", "named_parameters")
    if not plan.reweights:
        return

    if able.reweighting_obstacle:
        raise ValueError(able.reweighting_obstacle)
    dependent = able.serially_dependent
    if plan.slides:
        if plan.method != "forward":
            raise ValueError(
                f"method={plan.method!r} cannot follow a sliding window (max_train_size). "
                "Use method='forward' or method='exact'."
            )
        if dependent:
            raise ValueError(DEPENDENT_WINDOW)
        able.require("max_train_size", "train_log_likelihood", alternative=USE_EXACT)
    if plan.method != "forward":
        able.require(f"method={plan.method!r}", "train_log_likelihood")
        if plan.needs_rewind(dependent):
            purpose = f"method={plan.method!r} with forecast metrics or a gap"
            able.require(purpose, "rewind", alternative=USE_EXACT)


def check_given_posterior(estimator: Any, n_series: int) -> None:
    """Refuse ``posterior=`` for several series, or for an estimator that cannot take one."""
    if n_series > 1:
        raise ValueError(
            f"posterior= is one fit, but each of the {n_series} series needs its own. Score them "
            "one by one or, if they are one model, pass pooled=True."
        )
    able = capabilities_of(estimator)
    able.require("posterior=", "with_posterior", alternative="; or leave out posterior=")


def beyond_forward(plan: Plan) -> tuple[str, str] | None:
    """An option that needs more of the draws than to be reweighted forward, and how to drop it."""
    if plan.method not in ("forward", "exact"):
        return f"method={plan.method!r}", "Use 'forward'"
    if plan.moment_match or plan.slides:
        return "moment_match=True" if plan.moment_match else "max_train_size", "Leave it out"
    return None


def check_against_data(estimator: Any, series: TimeSeries, plan: Plan) -> None:
    """Refuse, before any fit, data that would stop the sweep halfway or mislead it."""
    origins, counts = plan.origins, series.observed_before
    series.require_any_value()
    if not (counts[plan.block(origins)[1]] > counts[plan.block(origins)[0]]).any():
        raise ValueError(
            "y is missing at every step that would be predicted. Lower min_train_size."
        )
    starts = [plan.window_start(origin) for origin in origins] if plan.window else 0 * origins
    # A run that starts at origin 0 is meant to predict from the prior, with nothing observed.
    empty = origins[(counts[origins] == counts[starts]) & (origins[0] > 0)]
    if len(empty):
        raise ValueError(
            f"y is missing at every training step of origin {empty[0]}. Raise min_train_size"
            f"{' or max_train_size' if plan.window else ''}."
        )
    require_transformable_targets(estimator, series)
    require_scales(series, plan)
    if plan.metrics.has("elpd_row") and series.values.ndim > 1:
        raise ValueError(
            "The metric 'elpd_row' needs one value of y in each row. Stack the columns of y in "
            "rows, and pass their times as groups=."
        )
    # The transforms are compared on the training rows of the first, middle and last origin.
    sampled = origins[[0, len(origins) // 2, -1]]
    spans = [series.rows(plan.window_start(origin), origin) for origin in sampled]
    if plan.track_parameters:
        require_fixed_units(estimator, series, spans[::2])
    if not plan.reweights:
        return
    able = capabilities_of(estimator)
    if able.n_draws is not None and not able.takes("log_likelihood", "start"):
        rows = series.rows(origins[0], plan.reach)
        require_room(able.n_draws, rows.stop - rows.start, "log_likelihood", "the keyword start")
    require_stable_transforms(estimator, series, spans)
