"""The forecast metrics at one origin."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sklfo._estimator.seeding import FORECAST
from sklfo._input.series import TimeSeries
from sklfo._numerics.forecast import WeightedForecast
from sklfo._runtime.seeds import derive
from sklfo._sweep.evidence.maker import SampleMaker
from sklfo._sweep.evidence.target import Target
from sklfo._sweep.metric_choice import OF_MEDIAN, asks_for_training
from sklfo._sweep.metrics.densities import LogMeans
from sklfo._sweep.metrics.scales import naive_scales, training_values
from sklfo._sweep.plan import Plan
from sklfo._sweep.weights.batch import Batch
from sklfo._sweep.weights.pooled import Proposal


@dataclass
class OriginMetrics:
    origin: int
    totals: dict[str, float] = field(default_factory=dict)
    by_lead: dict[str, np.ndarray] = field(default_factory=dict)
    table: dict[str, np.ndarray] = field(default_factory=dict)  # one entry per predicted value
    without_extremes: dict[str, float] = field(default_factory=dict)  # totals that a few may sway
    scales: dict[str, np.ndarray] = field(default_factory=dict)  # of scaled metrics, for each value
    sketches: np.ndarray | None = None  # of each value's predictive distribution
    same_as_elpd: set[str] = field(default_factory=set)  # densities of the whole block
    resting_on_few_draws: set[str] = field(default_factory=set)  # other densities, unmended


def measure(batch: Batch, row: int, plan: Plan, maker: SampleMaker) -> OriginMetrics:
    """The metrics at one of the batch's origins.

    A density that is the ELPD under another name is left for :func:`with_elpd`.
    """
    posterior, origin, weights = batch.posterior, int(batch.origins[row]), batch.weights(row)
    found, series = OriginMetrics(origin), posterior.series
    first, stop = map(int, plan.block(origin))
    seed, known = derive(maker.seed, FORECAST, origin), maker.known_at(origin)
    found.same_as_elpd = _same_as_elpd(series, plan, origin)

    def log_means(name: str, log_values: np.ndarray, targets: list[Target]) -> np.ndarray:
        means = LogMeans.of(log_values, weights)
        if name not in found.same_as_elpd:
            means = means.mended(targets, batch.walking, maker) if targets else means
            found.resting_on_few_draws |= {name} if means.rest_on_few_draws else set()
        return means.values

    if plan.metrics.has("elpd_simulated"):
        steps = posterior.simulated(origin, stop, seed)[first - origin :]
        values = log_means("elpd_simulated", np.vstack([steps.sum(axis=0), steps]), [])
        found.totals["elpd_simulated"], found.by_lead["elpd_simulated"] = values[0], values[1:]
    if plan.metrics.has("elpd_marginal"):
        blocks = [(step, step + 1) for step in range(first, stop)]
        steps = np.array([posterior.block(origin, *block) for block in blocks])
        values = log_means("elpd_marginal", steps, [known._replace(block=one) for one in blocks])
        found.totals["elpd_marginal"], found.by_lead["elpd_marginal"] = values.sum(), values
    if plan.metrics.from_draws or plan.metrics.has("elpd_row"):
        rows = _start_table(found, series, plan)
        if plan.metrics.from_draws:
            _measure_draws(found, posterior, weights, plan, seed, rows)
        if plan.metrics.has("elpd_row"):
            parts = []
            for step in range(first, stop):
                values, target = (
                    posterior.step_rows(origin, step),
                    known._replace(block=(step, step + 1)),
                )
                targets = [target._replace(row=at) for at in range(len(values))]
                parts.append(log_means("elpd_row", values, targets))
            densities = np.concatenate(parts)[rows]
            found.table["elpd_row"], found.totals["elpd_row"] = densities, densities.sum()
        for name in set(found.totals) & set(found.table):
            places = found.table["time"] - first
            found.by_lead[name] = np.bincount(places, found.table[name], minlength=stop - first)

    unobserved = np.diff(series.observed_before[first : stop + 1]) == 0
    for values in found.by_lead.values():
        values[unobserved] = np.nan
    return found


def with_elpd(found: OriginMetrics, elpd: float) -> OriginMetrics:
    """With the origin's final score as each density that is the same quantity."""
    if not (names := found.same_as_elpd):
        return found
    single = {name: np.array([elpd]) for name in names}
    return replace(
        found,
        totals=found.totals | dict.fromkeys(names, elpd),
        by_lead=found.by_lead | single,
        table={name: single.get(name, values) for name, values in found.table.items()},
    )


def _same_as_elpd(series: TimeSeries, plan: Plan, origin: int) -> set[str]:
    """The densities, among those asked for, of a part that is the origin's whole block."""
    first, stop = plan.block(origin)
    is_whole = {
        "elpd_marginal": True,
        "elpd_simulated": first == origin,
        "elpd_row": series.observed_before[stop] - series.observed_before[first] == 1,
    }
    asked = filter(plan.metrics.has, is_whole)
    return {name for name in asked if stop - first == 1 and is_whole[name]}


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
        power = 1 + name.startswith("rmsse")
        found.scales[name] = naive_scales(
            series, plan, found.origin, power, table["row"], table["target"]
        )
    found.sketches = forecast.sketches()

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
    elif kind in ("mase", "rmsse"):
        values = forecast.absolute_error(**point) / found.scales[name]
        if kind == "rmsse":
            return values, float(np.sqrt(np.mean(values**2)))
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
