"""Turning what a sweep found on one series into the ``LFOResult`` that users see."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sklfo._checks import listed
from sklfo._input.calendar.notes import notes_on
from sklfo._input.series import TimeSeries
from sklfo._input.sizes.durations import is_count
from sklfo._numerics.autocorrelation import standard_error_of_sum
from sklfo._results.blocks import Predicted
from sklfo._results.result import SKETCH, LFOResult
from sklfo._run.diagnostics import Problem, diagnose
from sklfo._run.metric_doubts import metric_doubts
from sklfo._sweep.metrics.forecasts import OriginMetrics
from sklfo._sweep.outcome import Sweep
from sklfo._sweep.plan import Plan


def assemble(found: Sweep, series: TimeSeries, plan: Plan, step: Any) -> LFOResult:
    """The result of a sweep, finished or not, with its tables, warnings and notes.

    ``step`` is the splitter's argument, which is reported if there is only one origin.
    """
    scores = found.scored.scores()
    # At an origin that was fitted, the table shows the Pareto k that called for the fit.
    refit = np.isin(scores.origin, [fit.origin for fit in found.fits])
    pareto_k, k_before_fit = scores.pareto_k.copy(), dict(found.scored.failures)
    pareto_k[refit] = [k_before_fit.get(origin, np.nan) for origin in scores.origin[refit]]
    firsts, stops = plan.block(scores.origin)
    pointwise = pd.DataFrame(
        {
            "time": series.labels[firsts],
            "elpd": scores.elpd,
            "pareto_k": pareto_k,
            "ess": scores.ess,
            "refit": refit,
        },
        index=pd.Index(scores.origin, name="origin"),
    )
    if plan.spans is not None and plan.spans.numbers is not None:
        pointwise["gap_steps"], pointwise["horizon_steps"] = firsts - scores.origin, stops - firsts
    if plan.moment_match:
        pointwise["moment_matched"] = scores.moment_matched
    if plan.method != "loo":
        pointwise["tempered"] = scores.tempered

    measured = found.scored.metrics()
    names = list(plan.metrics.functions)
    for name in names:
        pointwise[name] = pd.Series({one.origin: one.totals[name] for one in measured}, dtype=float)

    problems = [
        *diagnose(found, series, plan),
        *map(Problem, metric_doubts(measured, series, plan)),
    ]
    if found.error is not None:
        problems.append(
            Problem(f"The run stopped after {len(pointwise)} of {len(plan.origins)} origins.")
        )
    elpd = float(np.nansum(scores.elpd))
    return LFOResult(
        elpd=elpd,
        se=standard_error_of_sum(scores.elpd, Predicted(firsts, stops).lags),
        mcse=found.scored.mcse if math.isfinite(elpd) and found.error is None else math.nan,
        pointwise=pointwise,
        totals={"elpd": elpd} | {name: float(pointwise[name].sum()) for name in names},
        fit_origins=[fit.origin for fit in found.fits],
        fit_warnings={fit.origin: fit.warnings for fit in found.fits if fit.warnings},
        warnings=[problem.message for problem in problems if problem.message],
        notes=_notes(found, series),
        leadwise=_leadwise(measured, names, plan) if measured else None,
        forecasts=_forecasts(measured, series) if measured and measured[0].table else None,
        parameters=_parameters(found, plan),
        interval=plan.metrics.interval,
        quantiles=plan.metrics.quantiles,
        seasonal_period=plan.metrics.seasonal_period,
        method=found.method,
        horizon=plan.horizon,
        gap=plan.gap,
        step=_usual_step(plan.origins, step),
        k_threshold=float(plan.k_threshold),
        n_draws=min(fit.n_draws for fit in found.fits if fit.n_draws),
        _signs={name: plan.metrics.sign(name) for name in names},
        _own_metrics=tuple(name for name in names if not plan.metrics.has(name)),
        _rests_on_few_draws=bool(scores.out_of_reach.any()),
        _data_digest=series.digest(),
        _steps=_steps(series, plan),
        _observed=observed_values(series),
        _per_value=_per_value(measured, plan) if measured else {},
        _n_rows=series.n_table_rows,
        _spoiled=any(problem.spoils_result for problem in problems),
    )


def with_problem(result: LFOResult, message: str) -> LFOResult:
    """A copy of the result that has this warning and is marked as unreliable."""
    return replace(result, warnings=[*result.warnings, message], _spoiled=True)


def _usual_step(origins: np.ndarray, asked: Any) -> int:
    """The median distance between origins, in time steps."""
    if len(origins) > 1:
        return int(np.median(np.diff(origins)))
    return asked if is_count(asked) else 1


def _notes(found: Sweep, series: TimeSeries) -> list[str]:
    """The remarks that leave a result reliable: on its fits, fallbacks, input and calendar."""
    dated = isinstance(series.times, pd.Index) and series.n_steps > 1
    calendar = notes_on(series.times, series.calendar) if dated else ()
    notes = list(dict.fromkeys([*found.notes, *series.notes, *calendar]))
    if dated and len(series.repeated_steps):
        repeated = series.labels[series.repeated_steps].astype(str)
        notes.append(
            f"These times are repeated: {listed(list(repeated), 3)}. The rows of each are scored "
            "together as one step, so drop any that is there by mistake."
        )
    return notes


def _leadwise(measured: list[OriginMetrics], names: list[str], plan: Plan) -> pd.DataFrame:
    """The table of metrics by origin and lead."""
    leads = [plan.leads(one.origin) for one in measured]
    origins = np.repeat([one.origin for one in measured], [len(one) for one in leads])
    index = pd.MultiIndex.from_arrays([origins, np.concatenate(leads)], names=["origin", "lead"])
    return pd.DataFrame(
        {name: np.concatenate([one.by_lead[name] for one in measured]) for name in names}, index
    )


def _parameters(found: Sweep, plan: Plan) -> pd.DataFrame | None:
    """The table of posterior summaries by origin and parameter; None if none were tracked."""
    parts = found.scored.parameters
    if not parts:
        return None
    origins = np.concatenate([part.origins.repeat(len(part.names)) for part in parts])
    names = [name for part in parts for name in part.names * len(part.origins)]
    table = pd.DataFrame(
        np.concatenate([part.summaries.reshape(-1, part.summaries.shape[2]) for part in parts]),
        pd.MultiIndex.from_arrays([origins, names], names=["origin", "parameter"]),
        ["mean", "sd", *(f"q{level:g}" for level in plan.metrics.quantiles)],
    )
    return table.iloc[np.argsort(origins, kind="stable")]


def _forecasts(measured: list[OriginMetrics], series: TimeSeries) -> pd.DataFrame:
    """The table with a row for each predicted value, in the user's own labels and row positions."""
    table = pd.DataFrame(
        {name: np.concatenate([one.table[name] for one in measured]) for name in measured[0].table}
    )
    sizes = [len(one.table["lead"]) for one in measured]
    table.insert(0, "origin", np.repeat([one.origin for one in measured], sizes))
    table["time"] = series.labels[table["time"].to_numpy()]
    return in_users_labels(table, series)


def observed_values(series: TimeSeries) -> pd.DataFrame:
    """The table with a row for each value of y that is not missing."""
    values = series.values.reshape(len(series.values), -1)
    rows, targets = np.nonzero(~np.isnan(values))
    columns = {"row": rows, "target": targets, "observed": values[rows, targets]}
    return in_users_labels(pd.DataFrame({"step": series.step_of_row[rows], **columns}), series)


def _steps(series: TimeSeries, plan: Plan) -> pd.DataFrame:
    """Each step's ``time``, and two counts that give its lead from any origin.

    The lead of step s from origin o is ``number[s] - zero[o]``. Under a calendar span, the counts
    include the steps that have no rows.
    """
    zeros = np.arange(series.n_steps)
    numbers, spans = zeros + 1, plan.spans
    if spans is not None and spans.numbers is not None and spans.zeros is not None:
        numbers, zeros[spans.origins] = spans.numbers[: series.n_steps], spans.zeros
    return pd.DataFrame({"time": series.labels, "number": numbers, "zero": zeros})


def _per_value(measured: list[OriginMetrics], plan: Plan) -> dict[str, np.ndarray]:
    """The scales and sketches of the predicted values, in the order of the forecasts."""
    found = {n: np.concatenate([one.scales[n] for one in measured]) for n in plan.metrics.scaled}
    if sketches := [one.sketches for one in measured if one.sketches is not None]:
        found[SKETCH] = np.concatenate(sketches)
    return found


def in_users_labels(table: pd.DataFrame, series: TimeSeries) -> pd.DataFrame:
    """Replace the positions in the columns ``row`` and ``target`` by what the user calls them.

    A first column ``series`` is added for the members of a pooled panel or, failing those, for the
    columns of y.
    """
    rows = table.pop("row").to_numpy()
    table["row"] = rows if series.positions is None else series.positions[rows]
    if series.values.ndim == 1:
        del table["target"]
    elif isinstance(series.y, pd.DataFrame):
        table["target"] = series.y.columns.to_flat_index()[table["target"].to_numpy()]
    if series.member_names is not None:
        table.insert(0, "series", series.member_names[rows])
    elif "target" in table:
        table.insert(0, "series", table["target"])
    return table
