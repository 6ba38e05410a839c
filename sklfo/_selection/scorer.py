"""The scorer for scikit-learn's cross-validation tools.

scikit-learn calls a scorer with a fitted estimator and the test rows, and nothing else. The scorer
recovers the training rows if the estimator kept them, checks that the test rows follow them, and
runs the same sweep as ``cross_validate_lfo`` with the given fit as its first. It returns one
number, so everything else that it has to say is a warning.
"""

import inspect
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils.metadata_routing import MetadataRequest

from sklfo._checks import check_choice, check_integer, check_threshold, counted
from sklfo._estimator.history import (
    History,
    day_order_in_training,
    find_history,
    joined_series,
    require_new_rows,
    require_unshuffled,
    steps_to_test_rows,
)
from sklfo._estimator.preparation import prepare_for_block, usable_rows
from sklfo._estimator.seeding import chosen_seed
from sklfo._estimator.stability import require_stable_on_new_rows
from sklfo._estimator.wrappers import Unwrapped, capabilities_of, require_protocol
from sklfo._exceptions import LFOWarning
from sklfo._input.labels import NEEDS_LATER_ROWS, with_index_settled
from sklfo._input.order.row_labels import time_labels
from sklfo._input.order.steps import arrange
from sklfo._input.reading import read_series
from sklfo._input.series import TimeSeries
from sklfo._run.checks import check_against_data, check_capabilities
from sklfo._run.diagnostics import UNSEEN_GAPS, diagnose
from sklfo._run.metric_doubts import metric_doubts
from sklfo._runtime.fallbacks import quotes_an_error
from sklfo._runtime.seeds import fresh_seed
from sklfo._selection.callers import check_caller_of_scorer
from sklfo._selection.fit_params import require_plain_fit
from sklfo._sweep.fits.fitter import Fit, Fitter
from sklfo._sweep.loop import sweep
from sklfo._sweep.metric_choice import metric_name, read_metrics
from sklfo._sweep.outcome import Sweep
from sklfo._sweep.plan import Plan

_ROUTE_GROUPS = (
    "If rows share time steps, put the times in the index of X, or use cross_validate_lfo: "
    "scikit-learn passes groups to a scorer only under metadata routing."
)


class PSISLFOScorer:
    """Score a block of future rows by PSIS leave-future-out cross-validation.

    The first origin of the block is scored from the fitted estimator and the others by
    reweighting its draws. When Pareto k passes the threshold, a clone is fitted on the
    estimator's ``X_train_`` and ``y_train_`` plus the block so far. The score is the **sum** over
    the block's origins, so the scores of all splits add up to the ELPD.

    The scorer cannot see the splitter. :meth:`LeaveFutureOut.make_scorer` builds one that matches.
    Nor can it see a pipeline's training rows, unless that is wrapped in :class:`Refittable`. It
    then keeps the fitted transformers, and may miss that a refit would change them.

    Parameters
    ----------
    horizon : int, default=1
        Steps predicted at each origin.
    k_threshold : float, default=0.7
        Refit when Pareto k exceeds this.
    metric : str or callable, default="elpd"
        Any metric of :func:`cross_validate_lfo`. Losses are negated, so greater is better.
        ``"coverage"`` and ``"pit"`` are sums of which more is not better, so a search may report
        them, but is refused if it ranks by them.
    interval : float, default=0.9
        Probability of the interval behind ``"coverage"`` and ``"interval_width"``.
    moment_match : bool, default=False
        Try moving the draws towards the new posterior before refitting.
    seasonal_period : int, default=1
        The lag, in steps, of the naive forecast that scales ``"mase"`` and ``"rmsse"``.

    Examples
    --------
    >>> from sklearn.model_selection import cross_val_score
    >>> from sklfo import LeaveFutureOut, PSISLFOScorer
    >>> from sklfo.datasets import load_lake_huron
    >>> from sklfo.models import BayesianAR
    >>> X, y = load_lake_huron(return_X_y=True)
    >>> cv = LeaveFutureOut(20, block_size=None)
    >>> model = BayesianAR(4, random_state=0)
    >>> scores = cross_val_score(model, X, y, cv=cv, scoring=PSISLFOScorer())
    >>> bool(-94 < scores.sum() < -91)
    True
    """

    # Scorers that were pickled before these options existed lack them.
    moment_match = False
    seasonal_period = 1

    def __init__(
        self,
        *,
        horizon: int = 1,
        k_threshold: float = 0.7,
        metric: Any = "elpd",
        interval: float = 0.9,
        moment_match: bool = False,
        seasonal_period: int = 1,
    ) -> None:
        check_integer(horizon, "horizon", 1)
        check_threshold(k_threshold)
        check_choice(moment_match, "moment_match", (True, False))
        read_metrics([metric], interval, seasonal_period=seasonal_period)
        self.horizon = horizon
        self.k_threshold = k_threshold
        self.metric = metric
        self.interval = interval
        self.moment_match = moment_match
        self.seasonal_period = seasonal_period

    def __call__(self, estimator: Any, X: Any, y: Any, groups: Any = None) -> float:
        """The summed score of test rows that follow the estimator's training rows."""
        require_protocol(estimator)
        check_caller_of_scorer(self)
        day_first = day_order_in_training(estimator)
        X, y = with_index_settled(X, day_first), with_index_settled(y, day_first)
        block = read_series(X, y, groups)[None]
        plan = self._plan(block.n_steps)
        check_capabilities(estimator, plan)
        if not block.observed_rows.any():
            _warn("y is missing at every test row, so this split adds 0 to the total.")
            return 0.0
        history = find_history(estimator, block.X)
        if history is not None:
            require_new_rows(history, block.y)
            require_unshuffled(history, block.y)
        informed, block = prepare_for_block(estimator, block)
        if informed is not estimator:
            estimator, history = informed, find_history(informed, block.X)
            check_capabilities(estimator, plan)

        self._check_layout(estimator, history, plan, groups)
        fitter, fitted = self._fitter(estimator, block, history, plan)
        model = Unwrapped.of(fitted)
        draws = model.estimator.sample_posterior()
        first_fit = fitter.adopt(model, draws, int(fitter.plan.origins[0]))
        self._check_continuity(first_fit, history, block)
        if history is not None and plan.reweights:
            require_plain_fit(fitter, history, first_fit)
        found = sweep(fitter, first_fit=first_fit)
        if found.error is not None:
            raise found.error
        self._report(found, fitter)
        for doubt in block.doubts:
            _warn(doubt)

        name = metric_name(self.metric)
        if name == "elpd":
            return float(np.nansum(found.scored.scores().elpd))
        total = sum(one.totals[name] for one in found.scored.metrics())
        return plan.metrics.sign(name) * float(total)

    def get_metadata_routing(self) -> MetadataRequest:
        """Ask for ``groups`` when metadata routing is enabled."""
        request = MetadataRequest(owner=type(self).__name__)
        request.score.add_request(param="groups", alias=True)
        return request

    def __repr__(self) -> str:
        defaults = inspect.signature(PSISLFOScorer).parameters
        changed = [
            f"{name}={value!r}"
            for name, value in vars(self).items()
            if name not in defaults or value != defaults[name].default
        ]
        return f"{type(self).__name__}({', '.join(changed)})"

    def _plan(self, n_steps: int) -> Plan:
        """The plan for a test block, with origins counted from its start."""
        if n_steps < self.horizon:
            raise ValueError(
                f"The test block has {counted(n_steps, 'time step')}, fewer than the scorer's "
                f"horizon={self.horizon}. Build the scorer with cv.make_scorer()."
            )
        return Plan(
            np.arange(n_steps - self.horizon + 1),
            self.horizon,
            k_threshold=self.k_threshold,
            metrics=read_metrics(
                [self.metric], self.interval, seasonal_period=self.seasonal_period
            ),
            moment_match=self.moment_match,
        )

    def _fitter(
        self, estimator: Any, block: TimeSeries, history: History | None, plan: Plan
    ) -> tuple[Fitter, Any]:
        """The fitter for the sweep over the block, and the fitted layer that it clones.

        If the training rows are gone or not needed, its series is the block alone and it never
        refits. Otherwise its series is the training rows and the block, and the origins are shifted
        to match.
        """
        seed = chosen_seed(estimator, None)
        seed = fresh_seed() if seed is None else seed
        if plan.reweights and (history is None or history.estimator is not estimator):
            require_stable_on_new_rows(estimator, usable_rows(estimator, block))
        scaled = plan.metrics.from_training
        if history is None and scaled:
            raise ValueError(
                f"The metric {scaled[0]!r} needs the training values: wrap the estimator in "
                "Refittable."
            )
        if history is None or not (plan.reweights or scaled):
            if plan.reweights and (plan.window is not None or plan.moment_match):
                option = "moment_match=True" if plan.moment_match else "max_train_size"
                raise ValueError(
                    f"{option} needs the training rows: wrap the estimator in Refittable."
                )
            return Fitter(
                estimator,
                usable_rows(estimator, block),
                replace(plan, k_threshold=np.inf, moment_match=False),
                seed,
            ), estimator

        by_step = plan.window is not None or bool(scaled)
        series = usable_rows(estimator, joined_series(history, block, by_step=by_step))
        plan = replace(plan, origins=plan.origins + series.n_steps - block.n_steps)
        check_capabilities(history.estimator, plan)
        check_against_data(history.estimator, series, plan)
        return Fitter(history.estimator, series, plan, seed), history.estimator

    def _check_layout(self, fitted: Any, history: History | None, plan: Plan, groups: Any) -> None:
        """Refuse a split that does not suit the estimator. Only :class:`MatchedScorer` can tell."""

    def _check_continuity(self, fit: Fit, history: History | None, block: TimeSeries) -> None:
        """Refuse a clock that runs back, or warn of a gap, if the estimator may miss it."""
        posterior = fit.posterior
        if history is None or posterior.capabilities.serially_dependent is False:
            return
        steps = steps_to_test_rows(history, block.y)
        if steps is None or steps[0] == 1 or not posterior.misses_gaps:
            return
        if steps[0] < 0:
            raise ValueError(
                f"The first column of X runs back in time at the test rows. {NEEDS_LATER_ROWS}"
            )
        if steps[0] > 1:
            _warn(UNSEEN_GAPS)

    def _report(self, found: Sweep, fitter: Fitter) -> None:
        """Give as warnings what a result would have listed."""
        plan = replace(fitter.plan, k_threshold=self.k_threshold)
        for problem in diagnose(found, fitter.series, plan):
            _warn(problem.message)
        for doubt in metric_doubts(found.scored.metrics(), fitter.series, plan):
            _warn(doubt)
        for note in filter(quotes_an_error, found.notes):
            _warn(note)  # a bare score has no notes to put it in
        worst = np.nanmax(found.scored.scores().pareto_k[1:], initial=-np.inf)
        # The fitter's threshold is infinite if there are no training rows to refit from.
        if fitter.plan.k_threshold > self.k_threshold and worst > self.k_threshold:
            _warn(
                f"Pareto k reached {worst:.2f}, above k_threshold={self.k_threshold}, but the "
                "estimator keeps no X_train_ and y_train_ to refit from, so this score is not "
                "reliable. Wrap the estimator in sklfo.Refittable."
            )


class MatchedScorer(PSISLFOScorer):
    """A scorer that knows its splitter's layout. Made by :meth:`LeaveFutureOut.make_scorer`."""

    first_size: int | None = None  # the splitter's min_train_size, if it is a number

    def __init__(
        self,
        *,
        first_size: int | None,
        block_size: int | None,
        step: Any,
        gap: Any,
        max_train_size: Any,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.first_size = first_size
        self.block_size = block_size
        self.step = step
        self.gap = gap
        self.max_train_size = max_train_size

    @property
    def _counts_steps(self) -> bool:
        """Whether the score would differ if the rows of one time step were taken for several."""
        return self.horizon > 1 or self.max_train_size is not None or self.metric != "elpd"

    def _check_layout(self, fitted: Any, history: History | None, plan: Plan, groups: Any) -> None:
        """Refuse a gap or window that the estimator cannot follow, and check the count of steps.

        More training steps than the splitter would give are a sign that rows share time steps, and
        that ``groups`` did not reach the scorer.
        """
        able, window = capabilities_of(fitted), self.max_train_size
        if obstacle := (self.gap and able.gap_obstacle) or (window and able.window_obstacle):
            raise ValueError(obstacle)
        if history is None or groups is not None or not (plan.reweights and self._counts_steps):
            return
        n_known = len(arrange(history.X, time_labels(history.X, history.y, None)).labels)
        if window is not None and n_known > window:
            raise ValueError(
                f"The estimator was fitted on {n_known} time steps, more than max_train_size="
                f"{window}. Use this scorer with its own splitter. {_ROUTE_GROUPS}"
            )
        if self.block_size is None and self.horizon == 1 and n_known > (self.first_size or n_known):
            _warn(
                f"The estimator was fitted on {n_known} time steps, more than min_train_size="
                f"{self.first_size}, so the scorer may be counting rows for steps. {_ROUTE_GROUPS}"
            )

    def _plan(self, n_steps: int) -> Plan:
        plan = super()._plan(n_steps)
        if self.block_size == 1:  # one origin, even where groups did not reach the scorer
            return replace(plan, origins=plan.origins[:1], horizon=n_steps)
        origins = plan.origins[:: self.step]
        if self._counts_steps and len(origins) > (self.block_size or len(origins)):
            raise ValueError(
                f"The test block has {n_steps} time steps, too many for "
                f"block_size={self.block_size}. Use this scorer with its own splitter. "
                f"{_ROUTE_GROUPS}"
            )
        return replace(plan, origins=origins, window=self.max_train_size)

    def _check_continuity(self, fit: Fit, history: History | None, block: TimeSeries) -> None:
        super()._check_continuity(fit, history, block)
        if self.gap and fit.posterior.misses_gaps:
            _warn(UNSEEN_GAPS)


def _warn(message: str) -> None:
    warnings.warn(message, LFOWarning, stacklevel=3)
