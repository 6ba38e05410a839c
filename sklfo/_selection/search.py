"""Grid search that skips refits."""

import copy
import time
import warnings
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin
from sklearn.model_selection import ParameterGrid
from sklearn.utils import Tags, get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from sklfo._checks import check_choice
from sklfo._estimator.preparation import prepare_for_series
from sklfo._estimator.seeding import clone_for_origin, with_pinned_transformers
from sklfo._exceptions import LFOWarning
from sklfo._input.named_columns import with_named_target, without_named
from sklfo._input.series import TimeSeries
from sklfo._input.tables import collected, copy_table
from sklfo._run.evaluation import Settings, evaluate, plans, prepare
from sklfo._runtime.cache import as_memory
from sklfo._runtime.parallel import run_tasks
from sklfo._runtime.progress import Progress
from sklfo._runtime.seeds import as_seed
from sklfo._selection.candidates import on_common_series, report, try_candidate, with_parameters
from sklfo._selection.continuation import Training
from sklfo._selection.search_table import (
    parameter_columns,
    score_columns,
)
from sklfo._selection.split import LeaveFutureOut, as_splitter
from sklfo._sweep.metric_choice import CALIBRATION_METRICS, metric_name, read_metrics


def _best_has(method: str) -> Any:
    """A decorator that offers a method only if the search refits and its estimator has it."""

    def check(search: "LFOSearchCV") -> bool:
        if not search.refit:
            raise AttributeError(f"{method} needs a best estimator: set refit=True.")
        return hasattr(getattr(search, "best_estimator_", search.estimator), method)

    return available_if(check)


class LFOSearchCV(MetaEstimatorMixin, BaseEstimator):
    """Choose parameters by leave-future-out cross-validation, with a few fits per candidate.

    The counterpart of ``GridSearchCV``.

    Parameters
    ----------
    estimator : estimator
        As for :func:`cross_validate_lfo`.
    param_grid : dict or list of dicts
        As for ``GridSearchCV``.
    cv : LeaveFutureOut, default=LeaveFutureOut(20)
    metric : str or callable, default="elpd"
        What to rank by. Losses are negated.
    refit : bool or callable, default=True
        Fit the best candidate on all the data. A callable picks its index from ``cv_results_``.
    n_jobs : int, optional
        Candidates to run at once.
    error_score : float or "raise", default=nan
        The score shown for a candidate that fails. Whatever it is, that candidate ranks last.
    method, k_threshold, moment_match, audit, random_state, progress, memory
        As for :func:`cross_validate_lfo`.
    seasonal_period, track_parameters
        As for :func:`cross_validate_lfo`.
    on_error : {"raise", "skip"}, default="raise"
        With ``"skip"``, a series that any candidate cannot score is left out for all of them, so
        that their totals cover the same series.

    Attributes
    ----------
    cv_results_ : dict of arrays
        One entry per candidate: ``params``, ``param_<name>``, ``split<i>_test_score``,
        ``mean_test_score``, ``std_test_score`` and ``rank_test_score`` as ``GridSearchCV`` gives
        them for the same ``cv``; the totals ``elpd``, ``se`` and ``mcse``; ``score_diff`` and
        ``se_diff`` for the metric's total against the top-ranked one; and ``n_fits``,
        ``reliable``, ``total_time``, ``mean_fit_time`` (total time per fit) and ``error``.
    results_ : list of LFOResult
        By candidate; None for one that failed.
    best_index_, best_params_, best_score_, best_result_
        The chosen candidate. ``best_score_`` is its ``mean_test_score``.
    best_estimator_, refit_time_
        Present unless ``refit=False``.
    n_splits_ : int

    Examples
    --------
    >>> from sklfo import LFOSearchCV
    >>> from sklfo.datasets import load_lake_huron
    >>> from sklfo.models import BayesianAR
    >>> X, y = load_lake_huron(return_X_y=True)
    >>> LFOSearchCV(BayesianAR(random_state=0), {"order": [0, 2]}).fit(X, y).best_params_
    {'order': 2}
    """

    # Searches that were pickled before these options existed lack them.
    seasonal_period = 1
    track_parameters = False
    on_error = "raise"
    _training: Training | None = None  # the rows of fit, which score continues
    _target: str | None = None  # the name of y's column, if y was given by name
    # The columns of X that label the series or the times, if the best estimator was not given them.
    _withheld: tuple[str, ...] = ()

    def __init__(
        self,
        estimator: Any,
        param_grid: Any,
        *,
        cv: LeaveFutureOut | None = None,
        metric: Any = "elpd",
        refit: Any = True,
        n_jobs: int | None = None,
        error_score: Any = np.nan,
        method: str = "forward",
        k_threshold: float = 0.7,
        moment_match: bool = False,
        audit: int = 0,
        random_state: Any = None,
        progress: bool | str = "auto",
        memory: Any = None,
        seasonal_period: int = 1,
        track_parameters: bool = False,
        on_error: str = "raise",
    ) -> None:
        self.estimator = estimator
        self.param_grid = param_grid
        self.cv = cv
        self.metric = metric
        self.refit = refit
        self.n_jobs = n_jobs
        self.error_score = error_score
        self.method = method
        self.k_threshold = k_threshold
        self.moment_match = moment_match
        self.audit = audit
        self.random_state = random_state
        self.progress = progress
        self.memory = memory
        self.seasonal_period = seasonal_period
        self.track_parameters = track_parameters
        self.on_error = on_error

    def fit(
        self, X: Any, y: Any, *, groups: Any = None, series: Any = None, pooled: bool = False
    ) -> Self:
        """Score every candidate. The arguments are those of :func:`cross_validate_lfo`."""
        settings = self._settings()
        if series is not None and self.refit and not pooled:
            raise ValueError(
                "Independent series have no single best_estimator_ to fit: set refit=False, or "
                "pass pooled=True for one model of all series."
            )
        self._target = y if isinstance(y, str) else None
        X, y = with_named_target(X, y)
        data = settings.read(X, y, groups, series, pooled)
        n_origins = sum(len(plan.origins) for plan in plans(data, settings)[0].values())
        grid = list(ParameterGrid(self.param_grid))
        if not grid:
            raise ValueError("param_grid holds no candidates.")
        candidates = [with_parameters(self.estimator, params) for params in grid]

        outcomes = []
        tasks = (
            (candidate, data, settings, self.error_score == "raise") for candidate in candidates
        )
        with Progress(n_origins * len(grid), self.progress) as bar:
            for outcome in run_tasks(try_candidate, tasks, self.n_jobs):
                outcomes.append(outcome)
                bar.advance(n_origins, outcome.result.n_fits if outcome.result else 0)
        outcomes = on_common_series(grid, outcomes)
        report(grid, outcomes)

        self.results_ = [outcome.result for outcome in outcomes]
        failed = np.nan if self.error_score == "raise" else self.error_score
        scores = score_columns(outcomes, settings, metric_name(self.metric), failed)
        self.cv_results_ = parameter_columns(grid) | scores
        self.n_splits_ = sum(name.startswith("split") for name in scores)
        self.best_index_ = self._choose()
        self.best_params_ = grid[self.best_index_]
        self.best_score_ = float(self.cv_results_["mean_test_score"][self.best_index_])
        self.best_result_ = self.results_[self.best_index_]
        if self.refit:
            self._refit(candidates[self.best_index_], data[None])
            self._training = Training.of(X, groups, series, data[None])
        return self

    @_best_has("predict")
    def predict(self, X: Any, **params: Any) -> Any:
        """Predict with the best estimator."""
        check_is_fitted(self, "best_estimator_")
        for names in (self._target, *self._withheld):
            X = without_named(collected(X), names)
        return self.best_estimator_.predict(X, **params)

    def score(self, X: Any, y: Any, *, groups: Any = None, series: Any = None) -> float:
        """The best candidate's summed score on rows that follow the training rows.

        It is what :func:`cross_validate_lfo` gives with the search's settings on both sets of rows
        together, if the first origin is the end of the training rows.
        """
        check_is_fitted(self, "best_estimator_", msg="Fit %(name)s with refit=True first.")
        cv = copy.copy(as_splitter(self.cv))
        if self._training is None:  # pickled before searches kept their rows
            cv.block_size = None
            scorer = cv.make_scorer(k_threshold=self.k_threshold, metric=self.metric)
            return scorer(self.best_estimator_, X, y, groups)
        X, y = with_named_target(X, y)
        data = self._training.followed_by(X, y, groups, series, self.best_estimator_)
        cv.min_train_size, cv.cutoffs = self._training.n_steps, None
        settings = replace(self._settings(), cv=cv, audit=0, track_parameters=False)
        prepared = prepare(self.best_estimator_, data, settings)
        result = evaluate(prepared, settings, self.n_jobs, Progress())
        for message in result.warnings:
            warnings.warn(message, LFOWarning, stacklevel=2)
        name = metric_name(self.metric)
        return settings.metrics.sign(name) * float(result.totals[name])

    @property
    def n_features_in_(self) -> int:
        """The number of columns that the best estimator was fitted on."""
        return self.best_estimator_.n_features_in_

    @property
    def feature_names_in_(self) -> np.ndarray:
        """The names of those columns."""
        return self.best_estimator_.feature_names_in_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        if hasattr(self.estimator, "__sklearn_tags__"):
            inner = get_tags(self.estimator)
            return replace(
                tags, estimator_type=inner.estimator_type, regressor_tags=inner.regressor_tags
            )
        return tags

    def _settings(self) -> Settings:
        if self.metric in CALIBRATION_METRICS:
            raise ValueError(f"More {self.metric!r} is not better, so it cannot rank. Try 'crps'.")
        if not isinstance(self.error_score, Real):
            check_choice(self.error_score, "error_score, unless it is a number,", ("raise",))
        return Settings(
            as_splitter(self.cv),
            self.method,
            self.k_threshold,
            read_metrics([self.metric], seasonal_period=self.seasonal_period),
            self.moment_match,
            self.audit,
            self.random_state,
            as_memory(self.memory),
            self.track_parameters,
            self.on_error,
        )

    def _choose(self) -> int:
        """The index of the best candidate: the top-ranked one, unless ``refit`` is a callable."""
        if not callable(self.refit):
            return int(np.argmin(self.cv_results_["rank_test_score"]))
        index = self.refit(self.cv_results_)
        if index not in range(len(self.results_)) or self.results_[index] is None:
            raise ValueError(f"refit must return the index of a candidate that ran; got {index!r}.")
        return int(index)

    def _refit(self, best: Any, series: TimeSeries) -> None:
        """Fit the best candidate on the whole series, prepared as it was for scoring."""
        seed = as_seed(self.random_state)
        if seed is not None:
            best = clone_for_origin(with_pinned_transformers(best, seed), seed, series.n_steps)
        start = time.perf_counter()
        best, shown = prepare_for_series(best, series, 0, series.n_steps, series.n_steps)
        best.fit(copy_table(shown.X), shown.y.copy())
        given, kept = ((*one.naming_columns, *one.time_columns) for one in (series, shown))
        self._withheld = tuple(name for name in given if name not in kept)
        self.best_estimator_, self.refit_time_ = best, time.perf_counter() - start
