"""Turning sweeps into results."""

import hashlib
import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sklfo._checks import listed
from sklfo._input.series import TimeSeries
from sklfo._numerics.autocorrelation import overlap, standard_error_of_sum
from sklfo._results.result import LFOResult
from sklfo._run.diagnostics import Problem, diagnose
from sklfo._sweep.metrics.forecasts import OriginMetrics
from sklfo._sweep.outcome import Sweep
from sklfo._sweep.plan import Plan

_MAX_SERIES_WARNINGS = 5


def assemble(found: Sweep, series: TimeSeries, plan: Plan, step: int) -> LFOResult:
    scores = found.scores()
    causes = {fit.origin: fit.cause for fit in found.fits}
    refit, pareto_k = np.isin(scores.origin, list(causes)), scores.pareto_k.copy()
    pareto_k[refit] = [causes[origin] for origin in scores.origin[refit]]
    pointwise = pd.DataFrame(
        {
            "time": series.labels[scores.origin + plan.gap],
            "elpd": scores.elpd,
            "pareto_k": pareto_k,
            "ess": scores.ess,
            "refit": refit,
        },
        index=pd.Index(scores.origin, name="origin"),
    )
    if plan.moment_match:
        pointwise["moment_matched"] = scores.moment_matched
    if plan.method != "loo":
        pointwise["tempered"] = scores.tempered

    measured = found.metrics()
    names = list(plan.metrics.functions)
    for name in names:
        pointwise[name] = pd.Series({one.origin: one.totals[name] for one in measured}, dtype=float)

    problems = list(diagnose(found, series, plan))
    if found.error is not None:
        problems.append(
            Problem(f"The run stopped after {len(pointwise)} of {len(plan.origins)} origins.")
        )
    elpd = float(np.nansum(scores.elpd))
    return LFOResult(
        elpd=elpd,
        se=standard_error_of_sum(scores.elpd, overlap(plan.horizon, step)),
        mcse=found.mcse if math.isfinite(elpd) and found.error is None else math.nan,
        pointwise=pointwise,
        totals={"elpd": elpd} | {name: float(pointwise[name].sum()) for name in names},
        fit_origins=[fit.origin for fit in found.fits],
        fit_warnings={fit.origin: fit.warnings for fit in found.fits if fit.warnings},
        warnings=[problem.message for problem in problems if problem.message],
        notes=list(dict.fromkeys(note for fit in found.fits for note in fit.notes)),
        leadwise=_leadwise(measured, names, plan) if measured else None,
        forecasts=_forecasts(measured, series) if measured and plan.metrics.from_draws else None,
        parameters=_parameters(found, plan),
        interval=plan.metrics.interval,
        quantiles=plan.metrics.quantiles,
        seasonal_period=plan.metrics.seasonal_period,
        method=plan.method,
        horizon=plan.horizon,
        gap=plan.gap,
        step=step,
        k_threshold=float(plan.k_threshold),
        n_draws=min(fit.n_draws for fit in found.fits if fit.n_draws),
        _signs={name: plan.metrics.sign(name) for name in names},
        _rests_on_few_draws=bool(scores.out_of_reach.any()),
        _data_digest=series.digest(),
        _spoiled=any(problem.spoils_result for problem in problems),
    )


def with_problem(result: LFOResult, message: str) -> LFOResult:
    return replace(result, warnings=[*result.warnings, message], _spoiled=True)


def combine(parts: dict[Any, LFOResult]) -> LFOResult:
    """The sum of independent series; or, under the key None, the one series itself."""
    if None in parts:
        return parts[None]
    results = list(parts.values())

    def stacked(attribute: str) -> pd.DataFrame | None:
        frames = {name: getattr(part, attribute) for name, part in parts.items()}
        frames = {name: frame for name, frame in frames.items() if frame is not None}
        if not frames:
            return None
        keys = pd.Index(list(frames), tupleize_cols=False)
        joined = pd.concat(frames.values())
        levels = [joined.index.get_level_values(i) for i in range(joined.index.nlevels)]
        series = keys.repeat([len(frame) for frame in frames.values()]).rename("series")
        return joined.set_axis(pd.MultiIndex.from_arrays([series, *levels]))

    forecasts = stacked("forecasts")
    if forecasts is not None:
        forecasts = forecasts.reset_index("series").reset_index(drop=True)
    digests = sorted(f"{name}:{part._data_digest}" for name, part in parts.items())
    return replace(
        results[0],
        elpd=sum(part.elpd for part in results),
        se=math.hypot(*(part.se for part in results)),
        mcse=math.hypot(*(part.mcse for part in results)),
        pointwise=stacked("pointwise"),
        totals={name: sum(part.totals[name] for part in results) for name in results[0].totals},
        fit_origins=[(name, origin) for name, part in parts.items() for origin in part.fit_origins],
        fit_warnings={
            (name, origin): messages
            for name, part in parts.items()
            for origin, messages in part.fit_warnings.items()
        },
        warnings=_series_warnings(parts),
        notes=list(dict.fromkeys(note for part in results for note in part.notes)),
        leadwise=stacked("leadwise"),
        forecasts=forecasts,
        audit=stacked("audit"),
        parameters=stacked("parameters"),
        by_series=parts,
        n_draws=min(part.n_draws for part in results),
        _rests_on_few_draws=any(part._rests_on_few_draws for part in results),
        _data_digest=hashlib.sha256("".join(digests).encode()).hexdigest(),
        _spoiled=not all(part.reliable for part in results),
    )


def _series_warnings(parts: dict[Any, LFOResult]) -> list[str]:
    sources: dict[str, list[str]] = {}
    for name, part in parts.items():
        for message in part.warnings:
            sources.setdefault(message, []).append(repr(name))
    messages = [f"Series {listed(names)}: {message}" for message, names in sources.items()]
    hidden = len(messages) - _MAX_SERIES_WARNINGS
    if hidden > 0:
        messages[-hidden:] = [f"{hidden} more warnings are in the results under by_series."]
    return messages


def _leadwise(measured: list[OriginMetrics], names: list[str], plan: Plan) -> pd.DataFrame:
    leads = plan.gap + 1 + np.arange(plan.horizon)
    index = pd.MultiIndex.from_product(
        [[one.origin for one in measured], leads], names=["origin", "lead"]
    )
    return pd.DataFrame(
        {name: np.concatenate([one.by_lead[name] for one in measured]) for name in names}, index
    )


def _parameters(found: Sweep, plan: Plan) -> pd.DataFrame | None:
    parts = found.parameters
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
    table = pd.DataFrame(
        {name: np.concatenate([one.table[name] for one in measured]) for name in measured[0].table}
    )
    sizes = [len(one.table["lead"]) for one in measured]
    table.insert(0, "origin", np.repeat([one.origin for one in measured], sizes))
    table.insert(2, "time", series.labels[(table["origin"] + table["lead"] - 1).to_numpy()])
    if series.values.ndim == 1:
        return table.drop(columns="target")
    if isinstance(series.y, pd.DataFrame):
        table["target"] = series.y.columns[table["target"].to_numpy()]
    return table
