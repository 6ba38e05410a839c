"""The forecast metrics at one origin."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import logsumexp

from sklfo._estimator.seeding import FORECAST
from sklfo._input.series import TimeSeries
from sklfo._numerics.forecast import WeightedForecast
from sklfo._runtime.seeds import derive
from sklfo._sweep.metrics.choice import asks_for_training
from sklfo._sweep.metrics.scales import naive_scale, training_values
from sklfo._sweep.plan import Plan
from sklfo._sweep.weights.pooled import Proposal


@dataclass
class OriginMetrics:
    origin: int
    totals: dict[str, float] = field(default_factory=dict)
    by_lead: dict[str, np.ndarray] = field(default_factory=dict)
    table: dict[str, np.ndarray] = field(default_factory=dict)  # one entry per predicted value


def measure(
    posterior: Proposal, origin: int, weights: np.ndarray, plan: Plan, seed: int
) -> OriginMetrics:
    found = OriginMetrics(origin)
    first, stop = plan.block(origin)
    seed = derive(seed, FORECAST, origin)

    def log_mean(log_values: np.ndarray) -> Any:
        with np.errstate(divide="ignore"):
            return logsumexp(log_values + np.log(weights), axis=-1)

    if "elpd_simulated" in plan.metrics.functions:
        steps = posterior.simulated(origin, stop, seed)[plan.gap :]
        found.totals["elpd_simulated"] = log_mean(steps.sum(axis=0))
        found.by_lead["elpd_simulated"] = log_mean(steps)
    if "elpd_marginal" in plan.metrics.functions:
        steps = np.array([posterior.block(origin, step, step + 1) for step in range(first, stop)])
        found.by_lead["elpd_marginal"] = log_mean(steps)
        found.totals["elpd_marginal"] = found.by_lead["elpd_marginal"].sum()
    if plan.metrics.from_draws:
        _measure_draws(found, posterior, weights, plan, seed)

    unobserved = np.diff(posterior.series.observed_before[first : stop + 1]) == 0
    for values in found.by_lead.values():
        values[unobserved] = np.nan
    return found


def _measure_draws(
    found: OriginMetrics, posterior: Proposal, weights: np.ndarray, plan: Plan, seed: int
) -> None:
    series, metrics = posterior.series, plan.metrics
    first, stop = plan.block(found.origin)
    rows = series.rows(first, stop)
    observed = series.values[rows].reshape(rows.stop - rows.start, -1)
    paths = posterior.predictive(found.origin, stop, seed)[:, -len(observed) :]
    row, target = np.nonzero(~np.isnan(observed))
    draws = paths.reshape(len(paths), *observed.shape)[:, row, target]
    if not np.isfinite(draws).all():
        raise ValueError(
            f"sample_predictive gave NaN or infinity in the forecast from origin {found.origin}. "
            "Check X for missing values, and that any target transform can invert every draw."
        )
    leads = np.repeat(np.arange(plan.horizon), np.diff(series.bounds[first : stop + 1]))[row]
    rng = np.random.default_rng([seed, 1])  # apart from the stream that made the draws
    forecast = WeightedForecast(draws, weights, observed[row, target], metrics.interval, rng)

    found.table = {"lead": leads + plan.gap + 1, "target": target}
    found.table |= {"observed": forecast.observed, "mean": forecast.mean()}
    for level, values in zip(metrics.quantiles, forecast.quantiles(metrics.quantiles), strict=True):
        found.table[f"q{level:g}"] = values
    for name in metrics.from_draws:
        values, total = _score(name, forecast, target, series, found.origin, plan)
        found.totals[name] = float(values.sum() if total is None else total)
        if values.ndim == 0 and len(row) > 1:  # one number for the block has no leads
            values = np.full(len(row), np.nan)
        found.table[name] = values.reshape(len(row))
        found.by_lead[name] = np.bincount(leads, found.table[name], minlength=plan.horizon)


def _score(
    name: str,
    forecast: WeightedForecast,
    targets: np.ndarray,
    series: TimeSeries,
    origin: int,
    plan: Plan,
) -> tuple[np.ndarray, float | None]:
    """A metric for each value or for the block, and the block's own if it is not their sum."""
    function = plan.metrics.functions[name]
    if function is not None:
        asked = {}
        if asks_for_training(function):
            asked["y_train"] = training_values(series, plan.window_start(origin), origin)
        return _call_metric(name, function, asked, forecast, origin), None
    if name == "mase":
        return forecast.absolute_error() / naive_scale(series, plan, origin, 1)[targets], None
    if name == "rmsse":
        squares = forecast.squared_error() / naive_scale(series, plan, origin, 2)[targets]
        return np.sqrt(squares), np.sqrt(squares.mean())
    if name == "wis":
        return forecast.wis(plan.metrics.quantiles), None
    return getattr(forecast, name)(), None


def _call_metric(
    name: str, function: Any, asked: dict[str, np.ndarray], forecast: WeightedForecast, origin: int
) -> np.ndarray:
    arguments = (forecast.observed.copy(), forecast.draws.copy(), forecast.weights.copy())
    values = np.asarray(function(*arguments, **asked), dtype=np.float64)
    if values.shape not in ((), forecast.observed.shape):
        raise ValueError(
            f"The metric {name!r} returned shape {values.shape}. It must return one number, or one "
            f"for each observed value: shape {forecast.observed.shape}."
        )
    if np.isnan(values).any():
        raise ValueError(f"The metric {name!r} returned NaN at origin {origin}.")
    if np.isinf(values).any() and asked:
        raise ValueError(
            f"The metric {name!r} returned infinity at origin {origin}. Check whether the scale "
            "that it takes from y_train is zero there."
        )
    return values
