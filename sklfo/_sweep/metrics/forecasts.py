"""The forecast metrics at one origin."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import logsumexp

from sklfo._estimator.seeding import FORECAST
from sklfo._input.series import TimeSeries
from sklfo._numerics.forecast import WeightedForecast
from sklfo._runtime.seeds import derive
from sklfo._sweep.metric_choice import OF_MEDIAN, asks_for_training
from sklfo._sweep.metrics.scales import naive_scale, training_values
from sklfo._sweep.plan import Plan
from sklfo._sweep.weights.pooled import Proposal


@dataclass
class OriginMetrics:
    origin: int
    totals: dict[str, float] = field(default_factory=dict)
    by_lead: dict[str, np.ndarray] = field(default_factory=dict)
    table: dict[str, np.ndarray] = field(default_factory=dict)  # one entry per predicted value
    without_extremes: dict[str, float] = field(default_factory=dict)  # totals that a few may sway
    scales: dict[str, np.ndarray] = field(default_factory=dict)  # of scaled metrics, by target


def measure(
    posterior: Proposal, origin: int, weights: np.ndarray, plan: Plan, seed: int
) -> OriginMetrics:
    found = OriginMetrics(origin)
    first, stop = map(int, plan.block(origin))
    seed = derive(seed, FORECAST, origin)

    def log_mean(log_values: np.ndarray) -> Any:
        with np.errstate(divide="ignore"):
            return logsumexp(log_values + np.log(weights), axis=-1)

    if "elpd_simulated" in plan.metrics.functions:
        steps = posterior.simulated(origin, stop, seed)[first - origin :]
        found.totals["elpd_simulated"] = log_mean(steps.sum(axis=0))
        found.by_lead["elpd_simulated"] = log_mean(steps)
    if "elpd_marginal" in plan.metrics.functions:
        steps = np.array([posterior.block(origin, step, step + 1) for step in range(first, stop)])
        found.by_lead["elpd_marginal"] = log_mean(steps)
        found.totals["elpd_marginal"] = found.by_lead["elpd_marginal"].sum()
    if plan.metrics.from_draws or plan.metrics.has("elpd_row"):
        rows = _start_table(found, posterior.series, plan)
        if plan.metrics.from_draws:
            _measure_draws(found, posterior, weights, plan, seed, rows)
        if plan.metrics.has("elpd_row"):
            parts = [log_mean(posterior.step_rows(origin, step)) for step in range(first, stop)]
            densities = np.concatenate(parts)[rows]
            found.table["elpd_row"], found.totals["elpd_row"] = densities, densities.sum()
        for name in set(found.totals) & set(found.table):
            places = found.table["time"] - first
            found.by_lead[name] = np.bincount(places, found.table[name], minlength=stop - first)

    unobserved = np.diff(posterior.series.observed_before[first : stop + 1]) == 0
    for values in found.by_lead.values():
        values[unobserved] = np.nan
    return found


def _start_table(found: OriginMetrics, series: TimeSeries, plan: Plan) -> np.ndarray:
    """Enter the block's observed values, with steps for times. Return their rows in the block."""
    first, stop = plan.block(found.origin)
    block = series.rows(first, stop)
    observed = series.values[block].reshape(block.stop - block.start, -1)
    rows, targets = np.nonzero(~np.isnan(observed))
    places = np.repeat(np.arange(stop - first), np.diff(series.bounds[first : stop + 1]))[rows]
    found.table = {
        "lead": plan.leads(found.origin)[places],
        "time": first + places,
        "row": block.start + rows,
        "target": targets,
        "observed": observed[rows, targets],
    }
    return rows


def _measure_draws(
    found: OriginMetrics,
    posterior: Proposal,
    weights: np.ndarray,
    plan: Plan,
    seed: int,
    rows: np.ndarray,
) -> None:
    series, metrics, table = posterior.series, plan.metrics, found.table
    first, stop = map(int, plan.block(found.origin))
    n_rows = series.bounds[stop] - series.bounds[first]
    paths = posterior.predictive(found.origin, stop, seed)[:, -n_rows:]
    draws = paths.reshape(len(paths), n_rows, -1)[:, rows, table["target"]]
    if not np.isfinite(draws).all():
        raise ValueError(
            f"sample_predictive gave NaN or infinity in the forecast from origin {found.origin}. "
            "Check X for missing values, and that any target transform can invert every draw."
        )
    rng = np.random.default_rng([seed, 1])  # apart from the stream that made the draws
    forecast = WeightedForecast(draws, weights, table["observed"], metrics.interval, rng)
    table["mean"] = forecast.mean()
    for level, values in zip(metrics.quantiles, forecast.quantiles(metrics.quantiles), strict=True):
        table[f"q{level:g}"] = values
    for name in metrics.scaled:
        found.scales[name] = naive_scale(series, plan, found.origin, 1 + name.startswith("rmsse"))

    with np.errstate(over="ignore"):  # a tail that heavy is reported with the result
        for name in metrics.from_draws:
            values, found.totals[name] = _score(name, forecast, found, series, plan)
            whole = values.ndim == 0 and len(rows) > 1  # one number for the block has no leads
            table[name] = np.full(len(rows), np.nan) if whole else values.reshape(len(rows))
        if names := metrics.of_moments:
            calm = forecast.without_extremes()
            found.without_extremes = {n: _score(n, calm, found, series, plan)[1] for n in names}


def _score(
    name: str, forecast: WeightedForecast, found: OriginMetrics, series: TimeSeries, plan: Plan
) -> tuple[np.ndarray, float]:
    """A metric for each value or for the block, and the block's own."""
    function, kind = plan.metrics.functions[name], name.removesuffix(OF_MEDIAN)
    point = {"of_median": True} if kind != name else {}
    if function is not None:
        asked = {}
        if asks_for_training(function):
            start = plan.window_start(found.origin)
            asked["y_train"] = training_values(series, start, found.origin)
        values = _call_metric(name, function, asked, forecast, found.origin)
    elif kind == "mase":
        values = forecast.absolute_error(**point) / found.scales[name][found.table["target"]]
    elif kind == "rmsse":
        squares = forecast.squared_error(**point) / found.scales[name][found.table["target"]]
        return np.sqrt(squares), float(np.sqrt(squares.mean()))
    elif kind == "wis":
        values = forecast.wis(plan.metrics.quantiles)
    else:
        values = getattr(forecast, kind)(**point)
    return values, float(values.sum())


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
