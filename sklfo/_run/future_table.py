"""Putting the simulated paths of several models and series together as one forecast.

A *job* is one fit: of one model, on one series or on a pooled panel. Models may differ in whether
they are pooled, so the table is built series by series, each from its part of whichever jobs hold
it.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sklfo._checks import listed
from sklfo._input.reading import Data
from sklfo._input.series import TimeSeries
from sklfo._results.forecast_table import Forecast, mixed_draws, summarise
from sklfo._run.assemble import in_users_labels, observed_values
from sklfo._run.prediction import Paths, Prediction

_MAX_MESSAGES = 5  # about particular jobs, beyond which they are only counted
_UNSTEADY_MEAN = (
    "A few extreme draws decide the mean, so another seed would give another value. The forecast "
    "has a very heavy tail, as is common with a model of log y. Use its quantiles, which are "
    "steady."
)


class Job(NamedTuple):
    model: Any  # its name, or None for a single estimator
    series: Any  # its name, or None if the job has all rows


class SeriesPart(NamedTuple):
    """The values of one series that are to be forecast, and where their draws will be."""

    values: pd.DataFrame  # the columns time, lead and any that name them
    jobs: list[Job]
    columns: list[np.ndarray]  # of each job's draws
    weights: list[float]  # of each job


def lay_out(
    predictions: dict[Job, Prediction], weights_of: Callable[[Any], dict[Any, float]]
) -> dict[Any, SeriesPart]:
    """The part of each series by name. It needs no fit, and refuses models that do not line up."""
    parts: dict[Any, SeriesPart] = {}
    for job, prediction in predictions.items():
        values = _future_values(job, prediction)
        by_name = values.groupby("series", sort=False).indices if "series" in values else None
        for name, rows in (by_name or {None: np.arange(len(values))}).items():
            if not (weight := weights_of(name).get(job.model)):
                continue
            part = parts.setdefault(name, SeriesPart(values.iloc[rows], [], [], []))
            if not np.array_equal(part.values["time"], values["time"].iloc[rows]):
                raise ValueError(
                    f"{part.jobs[0].model!r} and {job.model!r} would forecast series {name!r} at "
                    "different times, since only one is pooled and that series ends early. Leave "
                    "it out, or pool all the models or none."
                )
            part.jobs.append(job)
            part.columns.append(rows)
            part.weights.append(weight)
    return parts


def _future_values(job: Job, prediction: Prediction) -> pd.DataFrame:
    """A row for each column of the job's draws."""
    series, origin = prediction.series, prediction.origin
    future, width = series.rows(origin, prediction.reach), series.values[0].size
    rows = np.arange(future.start, future.stop).repeat(width)
    steps = series.step_of_row[rows]
    columns = {"time": series.labels[steps], "lead": steps - origin + 1, "row": rows}
    table = pd.DataFrame(columns).assign(target=np.arange(len(rows)) % width)
    table = _named(in_users_labels(table, series), job.series)
    names = [name for name in ("time", "lead", "series", "target") if name in table]
    return table[[*names, "row"] if table.duplicated(names).any() else names]


def _named(table: pd.DataFrame, name: Any) -> pd.DataFrame:
    """The table with the name of its series, if that had a model of its own."""
    names = pd.Index([name], tupleize_cols=False).repeat(len(table))
    return table if name is None else table.assign(series=names)


def assemble_forecast(
    parts: dict[Any, SeriesPart], paths: dict[Job, Paths], data: Data, levels: Sequence[float]
) -> tuple[Forecast, list[str]]:
    """The table, and what to warn of."""
    summaries = [summarise(*_draws_of(part, paths), levels) for part in parts.values()]
    table = pd.concat([part.values for part in parts.values()], ignore_index=True)
    for name in summaries[0].columns:
        table[name] = np.concatenate([summary.columns[name] for summary in summaries])
    result = Forecast(table)
    result.history = pd.concat([_history(*item) for item in data.items()], ignore_index=True)
    result.notes = _gathered((job, one.notes) for job, one in paths.items())
    doubts = _gathered((job, one.warnings) for job, one in paths.items())
    return result, doubts + [_UNSTEADY_MEAN] * any(one.has_unsteady_mean for one in summaries)


def joint_draws(parts: dict[Any, SeriesPart], paths: dict[Job, Paths], seed: int) -> np.ndarray:
    """Equally weighted draws, with a column for each row of the table.

    Series that are mixed only from models of their own are independent, and so choose their models
    independently. The others share one choice in each draw.
    """
    n_draws, columns = min(len(one.draws) for one in paths.values()), []
    for number, part in enumerate(parts.values()):
        is_alone = all(job.series is not None for job in part.jobs)
        stream = 1 + number if is_alone else 0  # series on one stream make the same choices
        rng = np.random.default_rng([seed, stream])
        columns.append(mixed_draws(*_draws_of(part, paths), n_draws, rng))
    return np.hstack(columns)


def _draws_of(part: SeriesPart, paths: dict[Job, Paths]) -> tuple[list[np.ndarray], np.ndarray]:
    draws = [paths[job].draws[:, at] for job, at in zip(part.jobs, part.columns, strict=True)]
    return draws, np.array(part.weights) / sum(part.weights)


def _history(name: Any, series: TimeSeries) -> pd.DataFrame:
    table = _named(observed_values(series), name)
    table["time"] = series.labels[table["step"]]
    return table.filter(["time", "series", "target", "observed"])


def _gathered(messages: Iterable[tuple[Job, list[str]]]) -> list[str]:
    """Each message once, with the names of its model and series unless all have it."""
    sources: dict[str, list[Job]] = {}
    n_jobs = 0
    for job, texts in messages:
        n_jobs += 1
        for text in dict.fromkeys(texts):
            sources.setdefault(text, []).append(job)
    common = [text for text, jobs in sources.items() if len(jobs) == n_jobs]
    specific = [f"{_who(jobs)}: {text}" for text, jobs in sources.items() if len(jobs) < n_jobs]
    if (hidden := len(specific) - _MAX_MESSAGES) > 1:
        specific[-hidden:] = [f"{hidden} more are about other models or series. Run those alone."]
    return common + specific


def _who(jobs: list[Job]) -> str:
    """Such as "Model 'AR', series 'north', 'south'"."""
    clauses = []
    for kind, names in zip(Job._fields, zip(*jobs, strict=True), strict=True):
        if known := [repr(name) for name in dict.fromkeys(names) if name is not None]:
            clauses.append(f"{kind} {listed(known)}")
    text = ", ".join(clauses)
    return text[:1].upper() + text[1:]
