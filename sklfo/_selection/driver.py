"""Leave-future-out cross-validation in one call."""

import warnings
from collections.abc import Sequence
from typing import Any

from sklfo._exceptions import LFOWarning
from sklfo._results.result import LFOResult
from sklfo._run.evaluation import Settings, evaluate, prepare
from sklfo._runtime.cache import as_memory
from sklfo._runtime.progress import Progress
from sklfo._selection.split import LeaveFutureOut, as_splitter
from sklfo._sweep.metric_choice import DEFAULT_QUANTILES, read_metrics


def cross_validate_lfo(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    cv: LeaveFutureOut | None = None,
    groups: Any = None,
    series: Any = None,
    pooled: bool = False,
    method: str = "forward",
    k_threshold: float = 0.7,
    metrics: Any = (),
    moment_match: bool = False,
    n_jobs: int | None = None,
    random_state: Any = None,
    progress: bool | str = "auto",
    memory: Any = None,
    audit: int = 0,
    interval: float = 0.9,
    quantiles: Sequence[float] = DEFAULT_QUANTILES,
    seasonal_period: int = 1,
    track_parameters: bool = False,
    on_error: str = "raise",
    posterior: Any = None,
) -> LFOResult:
    """Estimate how well a Bayesian model forecasts, refitting only when it must.

    Parameters
    ----------
    estimator : estimator
        Has ``fit``, ``sample_posterior`` and ``log_likelihood``, or is a pipeline or
        ``TransformedTargetRegressor`` around such an estimator. It is cloned, never changed. To
        pass dates through a ``ColumnTransformer``, call ``set_output(transform="pandas")``, and
        give any ``OneHotEncoder`` ``sparse_output=False``.
    X : array-like of shape (n_rows, n_features), or None
        In time order, unless ``groups`` is given. None stands for the time index of ``y``,
        or else row numbers. The built-in models read an index of years.
    y : str, or array-like of shape (n_rows,) or (n_rows, n_targets)
        The values, or the name of their column, which then leaves X. NaN marks a missing value,
        whose step keeps its place and is not scored.
    cv : LeaveFutureOut, default=LeaveFutureOut(20)
        The origins and horizon. Its ``block_size`` is ignored.
    groups : str or array-like of shape (n_rows,), optional
        Each row's time label, or the name of the column or index level that holds it. Rows that
        share one are scored jointly, as one step, by one model. They may come in any order if the
        labels state one, as dates, numbers, ordered categories and text such as FY1985 do. Under
        other labels they keep their order, with a note.
    series : str, list of str or array-like of shape (n_rows,), optional
        Labels of independent series, or the name of their columns, which then leave X. Each series
        gets its own fits, and their scores are summed.
    pooled : bool, default=False
        Fit one model to all series. ``series`` then only names each row's series, for the
        forecasts, the scales of ``"mase"`` and ``"rmsse"``, plots and comparisons. Its columns stay
        in X, except that a model which takes only numbers is not given names in text.
    method : {"forward", "exact", "backward", "combined"}, default="forward"
        ``"forward"`` reweights each fit towards later origins, and ``"backward"`` towards earlier
        ones (use ``k_threshold=0.6``). ``"combined"`` is for big or slow models: it takes the total
        from a fit at each end, and each score from the fits on both sides of it. ``"exact"`` fits
        at every origin. If the forward or backward method finds a distant mode that its draws miss,
        the combined one takes over, and the result names it.
    k_threshold : float, default=0.7
        Refit when Pareto k exceeds this.
    metrics : str, callable, or a list or dict of them, default=()
        Computed besides ``elpd``: ``"rmse"``, ``"squared_error"``, ``"absolute_error"``,
        ``"crps"``, ``"coverage"``, ``"interval_width"``, ``"pit"``, ``"elpd_marginal"``,
        ``"elpd_simulated"``, ``"mase"``, ``"rmsse"``, ``"wis"``, ``"energy"``, ``"elpd_row"``,
        or a function ``(observed, draws, weights)``. ``"absolute_error"``, ``"squared_error"``,
        ``"mase"`` and ``"rmsse"`` are errors of the predictive mean; append ``"_of_median"`` for
        those of the median.
    moment_match : bool, default=False
        Try moving the draws towards the new posterior before refitting.
    n_jobs : int, optional
        joblib workers, for several series, or else for the fits of the exact and combined methods.
    random_state : int, RandomState or Generator, optional
        Each fit's seed derives from this and the origin. Defaults to the estimator's own.
    progress : bool or "auto", default="auto"
        ``"auto"`` shows a bar after two seconds, in terminals and notebooks only.
    memory : path or joblib.Memory, optional
        Keep fits here, so that a repeated or interrupted run reuses them.
    audit : int, default=0
        Make this many extra, exact fits in each series, and compare them with the PSIS scores. It
        warns of a difference beyond four Monte Carlo errors plus 0.02 for each step predicted.
    interval : float, default=0.9
        Probability of the central interval behind ``"coverage"`` and ``"interval_width"``.
    quantiles : sequence of float, default=(0.05, 0.25, 0.5, 0.75, 0.95)
        The quantiles in the result's ``forecasts``, and those behind ``"wis"``.
    seasonal_period : int, default=1
        The lag, in steps, of the naive forecast that scales ``"mase"`` and ``"rmsse"``.
    track_parameters : bool, default=False
        Keep each parameter's posterior at every origin in the result's ``parameters``. The
        estimator needs ``named_parameters``. A mean's Monte Carlo error is about its ``sd`` over
        the root of ``ess``. Behind a learned transformer, parameters jump at a refit.
    on_error : {"raise", "skip"}, default="raise"
        With ``"skip"``, a series that cannot be scored is left out of the totals, warned of and
        listed in the result's ``skipped``.
    posterior : InferenceData, DataTree, Dataset, DataArray, NumPyro MCMC or dict, optional
        Your own fit of this model on all rows, for ``method="combined"`` or ``"backward"``. It is
        checked against the model, serves as the fit on all rows, and gives the others their start.

    Returns
    -------
    LFOResult

    Raises
    ------
    FitError
        If a fit raises. Its ``partial_result`` holds the origins already scored.

    Notes
    -----
    A metric of your own returns a number for each value, or one for the block. If it has a
    parameter ``y_train``, it also gets the origin's training values, with NaN where missing.

    An origin's metric is the sum over its block, so ``"coverage"`` there is a count. But
    ``"rmsse"`` is the root of the block's mean, and ``"energy"`` is one number for the block, for
    which each of more than 500 draws is paired with 32 others. The usual RMSE of point forecasts is
    the root of the mean ``"squared_error"``. ``"wis"`` is twice the mean pinball loss, and
    ``"pit"`` splits ties at random. A scaled error is refused if the naive error is zero or unknown
    at any origin. ``"elpd_simulated"`` multiplies the leads' densities before it averages over
    draws, so its values by lead, which estimate the marginal densities, do not add up to its total.

    Examples
    --------
    >>> from sklfo import LeaveFutureOut, cross_validate_lfo
    >>> from sklfo.datasets import load_lake_huron
    >>> from sklfo.models import BayesianAR
    >>> X, y = load_lake_huron(return_X_y=True)
    >>> result = cross_validate_lfo(BayesianAR(4, random_state=0), X, y, cv=LeaveFutureOut(20))
    >>> len(result.pointwise), result.n_fits < 6
    (78, True)
    """
    settings = Settings(
        as_splitter(cv),
        method,
        k_threshold,
        read_metrics(metrics, interval, quantiles, seasonal_period),
        moment_match,
        audit,
        random_state,
        as_memory(memory),
        track_parameters,
        on_error,
        posterior,
    )
    if posterior is not None and method not in ("combined", "backward"):
        raise ValueError(
            f"posterior= is a fit on all rows, which method={method!r} does not use. Pass "
            "method='combined' with it."
        )
    prepared = prepare(estimator, settings.read(X, y, groups, series, pooled), settings)
    with Progress(prepared.n_origins, progress) as bar:
        result = evaluate(prepared, settings, n_jobs, bar)
    for message in result.warnings:
        warnings.warn(message, LFOWarning, stacklevel=2)
    return result
