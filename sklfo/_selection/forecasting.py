"""The next periods, from one model or a mixture."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from sklfo._checks import check_choice, check_integer
from sklfo._estimator.seeding import chosen_seed, series_seed, with_pinned_transformers
from sklfo._estimator.wrappers import require_protocol
from sklfo._exceptions import LFOWarning
from sklfo._input.future.padding import padded_target
from sklfo._input.named_columns import with_named_target
from sklfo._input.reading import Data, read_series
from sklfo._run.checks import check_given_posterior
from sklfo._run.evaluation import in_series
from sklfo._run.future_table import Job, assemble_forecast, joint_draws, lay_out
from sklfo._run.prediction import Paths, Prediction, draw_paths, prepare_prediction
from sklfo._runtime.parallel import run_tasks
from sklfo._runtime.seeds import as_seed, fresh_seed
from sklfo._selection.mixture import Component, Weights, read_components
from sklfo._sweep.metric_choice import DEFAULT_QUANTILES, read_metrics


def forecast(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    horizon: int | None = None,
    groups: Any = None,
    series: Any = None,
    pooled: bool | Sequence[Any] = False,
    weights: Any = None,
    quantiles: Sequence[float] = DEFAULT_QUANTILES,
    posterior: Any = None,
    return_draws: bool = False,
    n_jobs: int | None = None,
    random_state: Any = None,
) -> Any:
    """Forecast the time steps after the last known y, from a fit on all the known rows.

    Parameters
    ----------
    estimator : estimator, or dict of estimators by name
        As for :func:`cross_validate_lfo`, with ``sample_predictive``. A dict makes a mixture.
    X : array-like of shape (n_rows, n_features), or None
        Future regressors are rows beyond the last known y: X is longer than y, or y is NaN there.
        Those rows may be left out if X holds only times, the names of series, and columns that
        never change within a series. The calendar then gives their times.
    y : str or array-like
        As for :func:`cross_validate_lfo`.
    horizon : int, optional
        How many time steps to forecast. By default those that the table has after the last known y,
        or one if it has none.
    groups, series
        As for :func:`cross_validate_lfo`. A series with its own model is forecast from its own last
        value, and a pooled panel from the last time at which any series has one.
    pooled : bool or list of names, default=False
        As for :func:`cross_validate_lfo`. In a mixture, it may name the models that are pooled.
    weights : dict, Series, DataFrame or LFOResult, optional
        For a mixture: each model's weight by name, or a result of :func:`stack`, or a table with a
        row for each series. They are equal by default. A model without weight is not fitted.
    quantiles : sequence of float, default=(0.05, 0.25, 0.5, 0.75, 0.95)
    posterior : InferenceData, DataTree, NumPyro MCMC, CmdStanPy fit or dict, optional
        Your own fit on all known rows, which is checked against the model and takes the place of a
        new one. For a mixture, a dict of such fits by model name.
    return_draws : bool, default=False
        Whether to return the predictive draws too.
    n_jobs : int, optional
        joblib workers, for several series or models.
    random_state : int, RandomState or Generator, optional
        Defaults to each estimator's own.

    Returns
    -------
    table : DataFrame
        A row for each forecast value: ``time``, ``lead``, ``series`` in a panel, ``target`` if y
        has several columns, ``mean``, and the quantiles as ``q0.05`` and so on. If rows share a
        time and no series tells them apart, ``row`` is their position in X. Its attributes
        ``history`` and ``notes`` hold the known values, for :func:`sklfo.plot.plot_future`, and how
        the table and the model were read.
    draws : ndarray of shape (n_draws, len(table))
        Only with ``return_draws=True``. Each row is one joint path, so its sum is a draw of a
        total.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklfo import forecast
    >>> from sklfo.models import SeasonalNaive
    >>> quarters = pd.period_range("2022Q1", periods=8, freq="Q")
    >>> y = pd.Series([3, 5, 9, 4, 4, 7, 8, 6], quarters)
    >>> forecast(SeasonalNaive(4), None, y, horizon=2)[["time", "lead", "mean"]]
         time  lead  mean
    0  2024Q1     1   4.0
    1  2024Q2     2   7.0
    """
    if horizon is not None:
        check_integer(horizon, "horizon", 1)
    check_choice(return_draws, "return_draws", (True, False))
    levels, seed = read_metrics((), quantiles=quantiles).quantiles, as_seed(random_state)
    components = read_components(estimator, pooled, posterior)
    shares = Weights(weights, list(components))
    X, y = with_named_target(X, y)
    is_integer, y = np.asarray(y).dtype.kind in "iu", padded_target(X, y)
    layouts = {one.pooled for one in components.values()}
    data = {one: read_series(X, y, groups, series, pooled=one) for one in layouts}

    predictions: dict[Job, Prediction] = {}
    for model, component in components.items():
        with _naming(Job(model, None)):
            prepared, own_seed = _checked_estimator(component, data[component.pooled], seed)
        for name, rows in data[component.pooled].items():
            if shares.needs(model, name):
                with _naming(job := Job(model, name)):
                    predictions[job] = prepare_prediction(
                        prepared, rows, horizon, series_seed(own_seed, name), is_integer=is_integer
                    )
    parts = lay_out(predictions, shares.of)

    tasks = ((job, one, components[job.model].posterior) for job, one in predictions.items())
    paths = dict(zip(predictions, run_tasks(_drawn, tasks, n_jobs), strict=True))
    table, doubts = assemble_forecast(parts, paths, next(iter(data.values())), levels)
    for message in doubts:
        warnings.warn(message, LFOWarning, stacklevel=2)
    return (table, joint_draws(parts, paths, seed or 0)) if return_draws else table


def _checked_estimator(component: Component, data: Data, seed: int | None) -> tuple[Any, int]:
    """A clone of the estimator, and the seed from which those of its fits derive."""
    require_protocol(component.estimator)
    if component.posterior is not None:
        check_given_posterior(component.estimator, len(data))
    seed = chosen_seed(component.estimator, seed)
    seed = fresh_seed() if seed is None else seed
    return with_pinned_transformers(component.estimator, seed), seed


def _drawn(job: Job, prediction: Prediction, posterior: Any) -> Paths:
    with _naming(job):
        return draw_paths(prediction, posterior)


@contextmanager
def _naming(job: Job) -> Iterator[None]:
    """Put the names of the model and the series before the message of an error."""
    try:
        yield
    except (ValueError, TypeError) as error:
        in_series(in_series(error, job.series), job.model, kind="model")
        raise
