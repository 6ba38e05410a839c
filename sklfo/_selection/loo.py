"""PSIS leave-one-out on the rows that leave-future-out scores."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from sklfo._checks import listed
from sklfo._estimator.preparation import with_sampled_states
from sklfo._estimator.wrappers import capabilities_of
from sklfo._exceptions import LFOWarning
from sklfo._numerics.autocorrelation import variance_from_influence
from sklfo._numerics.psis import psis
from sklfo._results.result import LFOResult
from sklfo._run.assemble import assemble, with_problem
from sklfo._run.evaluation import Settings, in_series, prepare, total, with_doubts
from sklfo._runtime.capture import recorded_warnings
from sklfo._runtime.parallel import run_tasks
from sklfo._selection.split import LeaveFutureOut, as_splitter
from sklfo._sweep.fits.fitter import Fitter
from sklfo._sweep.metric_choice import Metrics
from sklfo._sweep.outcome import Scored, Sweep
from sklfo._sweep.scores import Scores

_STEPS_PER_BATCH = 64  # bounds the size of the steps-by-draws matrices


def cross_validate_loo(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    cv: LeaveFutureOut | None = None,
    groups: Any = None,
    series: Any = None,
    pooled: bool = False,
    k_threshold: float = 0.7,
    n_jobs: int | None = None,
    random_state: Any = None,
    on_error: str = "raise",
    posterior: Any = None,
) -> LFOResult:
    """PSIS-LOO from one fit, on the steps that ``cv`` predicts.

    This is for comparison only: the future informs every score, so it overstates how well a
    model forecasts. For a model with memory it leaves out one factor of the likelihood,
    p(y_j given the earlier values), at a time.

    The arguments are those of :func:`cross_validate_lfo`. The estimator needs
    ``train_log_likelihood``, ``cv`` needs a horizon of 1, and a k above ``k_threshold`` gives a
    warning rather than a refit. With ``posterior``, nothing is fitted.

    Returns
    -------
    LFOResult
        With ``method == "loo"``.

    Examples
    --------
    >>> from sklfo import cross_validate_loo
    >>> from sklfo.datasets import load_lake_huron
    >>> from sklfo.models import BayesianAR
    >>> X, y = load_lake_huron(return_X_y=True)
    >>> cross_validate_loo(BayesianAR(4, random_state=0), X, y).n_fits
    1
    """
    cv = as_splitter(cv)
    if cv.horizon != 1 or cv.gap or cv.max_train_size is not None:
        raise ValueError(
            f"Leave-one-out needs horizon=1, no gap and no max_train_size; got {cv!r}. Leave those "
            "out of cv, or use cross_validate_lfo."
        )
    settings = Settings(
        cv, "exact", k_threshold, Metrics({}), False, 0, random_state, None, on_error=on_error
    )
    settings = replace(settings, posterior=posterior)
    prepared = prepare(
        with_sampled_states(estimator), settings.read(X, y, groups, series, pooled), settings
    )
    fitters, parts, skipped = prepared.fitters, {}, dict(prepared.skipped)
    capabilities_of(estimator).require("Leave-one-out", "train_log_likelihood")
    for fitter in fitters.values():
        if reason := capabilities_of(fitter.estimator).forward_only_reason:
            raise ValueError(
                f"Leave-one-out cannot be right here: {reason}. Use cross_validate_lfo."
            )
    tasks = ((name, fitter, cv.step, settings.skips(name)) for name, fitter in fitters.items())
    for name, outcome in zip(fitters, run_tasks(_attempt, tasks, n_jobs), strict=True):
        if isinstance(outcome, str):
            skipped[name] = outcome
        else:
            parts[name] = outcome
    result = total(parts, skipped)
    for message in result.warnings:
        warnings.warn(message, LFOWarning, stacklevel=2)
    return result


def _attempt(name: Any, fitter: Fitter, step: Any, may_skip: bool) -> LFOResult | str:
    """One series' result or, if it fails and may be skipped, the error's message."""
    try:
        return with_doubts(_leave_one_out(fitter, step), fitter.series)
    except Exception as error:  # noqa: BLE001
        # The user's estimator may raise anything, and on_error="skip" asks to go on whatever it is.
        # The message reaches the user in result.skipped, and total() adds a warning.
        if not may_skip:
            raise in_series(error, name) from error.__cause__
        return str(error)


def _leave_one_out(fitter: Fitter, step: Any) -> LFOResult:
    """PSIS-LOO of each of the plan's steps, from one fit on the whole series.

    With p_is the likelihood of step i under draw s, leaving the step out gives the importance
    ratios 1 / p_is. With w_is those ratios, Pareto smoothed and normalised to sum to 1 over the
    draws,

        elpd_i = log sum_s(w_is * p_is).

    Side terms are left out with their step, so they count in the ratios, but only y is scored.

    By the delta method, the influence of draw s on that estimate is

        u_is = w_is * p_is / exp(elpd_i) - w_is,

    and its Monte Carlo variance is sum_s(u_is^2) / r_eff. All steps share the same draws, so the
    variance of the total comes from the summed influences, sum_i(u_is), and not from the variances.

    The estimate is that of Vehtari, Gelman and Gabry (2017), "Practical Bayesian model evaluation
    using leave-one-out cross-validation and WAIC", Statistics and Computing 27.
    """
    series, plan = fitter.series, replace(fitter.plan, method="loo")
    posterior, record = fitter.fit(series.n_steps, series.n_steps)
    record = replace(record, n_draws=posterior.count_draws())
    batches, influence = [], np.zeros(record.n_draws)
    for steps in np.split(
        plan.origins, np.flatnonzero(np.diff(plan.origins // _STEPS_PER_BATCH)) + 1
    ):
        log_likelihood = posterior.steps(int(steps[0]), int(steps[-1]) + 1)[steps - steps[0]]
        with recorded_warnings():  # too few draws are reported once, with the result
            log_weights, pareto_k, ess = psis(-log_likelihood, r_eff=posterior.r_eff)
        if posterior.has_side_terms:
            log_likelihood = np.array([posterior.block(i, i, i + 1) for i in steps.tolist()])
        log_joint = log_weights + log_likelihood
        elpd = logsumexp(log_joint, axis=1)
        influences = np.exp(log_joint - elpd[:, None]) - np.exp(log_weights)
        influence += influences.sum(axis=0)
        # A step whose y is missing has no score.
        elpd[series.observed_before[steps] == series.observed_before[steps + 1]] = np.nan
        variance = (influences**2).sum(axis=1) / posterior.r_eff
        batches.append(Scores.unflagged(steps, elpd, pareto_k, ess, variance))

    scored = Scored(tuple(batches), mc_variance=variance_from_influence(influence, posterior.r_eff))
    result = assemble(Sweep(scored, (record,), plan.method), series, plan, step)
    doubtful = result.pointwise.index[result.pointwise["pareto_k"] > plan.k_threshold].tolist()
    if doubtful:
        message = f"Pareto k exceeds {plan.k_threshold} at time steps {listed(doubtful)}"
        return with_problem(result, f"{message}, so their leave-one-out scores are not reliable.")
    return result
