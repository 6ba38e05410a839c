"""The mixture of several models, scored as if its weights had been learnt along the way."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from sklfo._checks import check_choice, listed
from sklfo._exceptions import LFOWarning
from sklfo._numerics.model_weights import sequential_stacking_weights
from sklfo._results.blocks import Predicted
from sklfo._results.combine import combine
from sklfo._results.derived import with_scores, without_fits
from sklfo._results.layouts import on_one_layout
from sklfo._results.mixed_values import mixed_values
from sklfo._results.pairing import require_comparable, require_results
from sklfo._results.result import LFOResult
from sklfo._results.shared_series import left_out_message, on_shared_series

# The metrics that are log densities of whole time steps.
_OF_STEPS = ("elpd_marginal", "elpd_simulated")


def stack(results: Mapping[Any, LFOResult], *, shared_series: bool = False) -> LFOResult:
    """Score the mixture of several models, with weights that are learnt from the past alone.

    At each origin the weights are those of the mixture that did best on the blocks that had ended
    by then. The result can therefore stand in :func:`compare` beside its parts, whereas the
    ``weight`` that ``compare`` prints has seen every block. Nothing is fitted.

    Parameters
    ----------
    results : dict of LFOResult
        By model name, all on the same data, origins and horizon. If every model was fitted to each
        series alone, each series gets weights of its own. If any was pooled, they share them.
    shared_series : bool, default=False
        Mix on the series that every result has, as after ``on_error="skip"``. The others are warned
        of, and listed in the result's ``skipped``.

    Returns
    -------
    LFOResult
        With ``method == "stacked"``. Its ``weights`` has a row for each origin and a column for
        each model, and ``next_weights`` are for :func:`forecast`. It has the ELPD and the metrics
        that all parts have, at the first part's settings, except ``"energy"`` and metrics of your
        own. ``n_fits`` counts the parts' fits, and ``mcse`` ignores the noise in the weights.

    Notes
    -----
    With p_ik the density that model k gave to the block of origin i, the mixture's score there is
    log sum_k(w_ik * p_ik). The weights start equal, and a prior that is worth one block keeps any
    from falling to 0. If blocks overlap, that is one block for each time that a step is scored.

    References
    ----------
    Yao, Vehtari, Simpson and Gelman (2018). Using stacking to average Bayesian predictive
    distributions. Bayesian Analysis 13(3).

    Examples
    --------
    >>> from sklfo import cross_validate_lfo, stack
    >>> from sklfo.datasets import load_lake_huron
    >>> from sklfo.models import BayesianAR, BayesianTrend
    >>> X, y = load_lake_huron(return_X_y=True)
    >>> models = {"line": BayesianTrend(1), "AR(2)": BayesianAR(2)}
    >>> results = {name: cross_validate_lfo(m, X, y, random_state=0) for name, m in models.items()}
    >>> stack(results).weights.iloc[0].tolist()
    [0.5, 0.5]
    """
    check_choice(shared_series, "shared_series", (True, False))
    require_results(results, "stack")
    for name, result in results.items():
        _require_densities(name, result)
    reasons = {name: why for result in results.values() for name, why in result.skipped.items()}
    results = on_one_layout(results)
    results, left_out = on_shared_series(results) if shared_series else (results, [])
    require_comparable(results)
    names = next(iter(results.values()))._parts
    mixed = combine({n: _mixed({k: one._parts[n] for k, one in results.items()}) for n in names})

    messages = [left_out_message(left_out)] if left_out else []
    if doubted := [repr(name) for name, result in results.items() if not result.reliable]:
        messages.append(
            f"The mixture rests on the scores of {listed(doubted)}, which are not reliable. "
            "Printing a model's result says why, and what to do."
        )
    if left_out:  # the parts have warned of their own faults already
        warnings.warn(messages[0], LFOWarning, stacklevel=2)
    skipped = dict.fromkeys(left_out, "Not every model scored it.") | reasons
    return replace(mixed, skipped=skipped, warnings=messages, _spoiled=bool(doubted))


def _require_densities(name: Any, result: LFOResult) -> None:
    if "elpd" not in result.totals:
        raise ValueError(
            f"{name!r} has no ELPD, since its forecasts were made elsewhere, so stacking cannot "
            "weigh it. Leave it out of the mixture, and set it beside that in compare."
        )
    if result.method == "loo":
        raise ValueError(
            f"{name!r} was scored by leave-one-out, which sees the future, so weights from it "
            "would not be honest. Score it with cross_validate_lfo."
        )


def _mixed(results: dict[Any, LFOResult]) -> LFOResult:
    """The mixture of results that each come from one model."""
    parts = list(results.values())
    first, origins = parts[0], parts[0].pointwise.index
    scores = np.column_stack([part.pointwise["elpd"].reindex(origins) for part in parts])
    weights, next_weights = _honest_weights(scores, origins, Predicted.of(first.pointwise, first))
    models = pd.Index(list(results), name="model", tupleize_cols=False)
    table = pd.DataFrame(weights, origins, models)

    shared = [name for name in first.totals if all(name in part.totals for part in parts)][1:]
    values = mixed_values(parts, table, shared)
    elpd = _log_mixture([part.pointwise["elpd"] for part in parts], table)
    mixed = with_scores(without_fits(first, "stacked"), elpd, *values)
    for name in (name for name in shared if name in _OF_STEPS):
        mixed = _with_step_densities(mixed, name, parts, table)

    notes = []
    if lost := [repr(name) for name in shared if name not in mixed.totals]:
        notes.append(
            f"The mixture has no {listed(lost)}. The energy score and metrics of your own need all "
            "draws. The others need results of this release, from tables in one order or with "
            "named series."
        )
    return replace(
        mixed,
        weights=table,
        mcse=_monte_carlo_error(parts, scores, weights, elpd.to_numpy()),
        fit_origins=[origin for part in parts for origin in part.fit_origins],
        n_draws=min(part.n_draws for part in parts),
        notes=notes,
        _next_weights=dict(zip(results, next_weights.tolist(), strict=True)),
        _rests_on_few_draws=any(part._rests_on_few_draws for part in parts),
        _spoiled=not all(part.reliable for part in parts),
    )


def _honest_weights(
    scores: np.ndarray, origins: pd.Index, blocks: Predicted
) -> tuple[np.ndarray, np.ndarray]:
    """The weights at each origin, and those from all blocks.

    An origin counts the steps that are known, so a block has ended if it stops there or earlier.
    """
    by_end = np.argsort(blocks.stops, kind="stable")
    n_ended = np.append(blocks.stops[by_end].searchsorted(origins, "right"), len(origins))
    weights = sequential_stacking_weights(scores[by_end], n_ended, blocks.repeats)
    return weights[:-1], weights[-1]


def _log_mixture(densities: list[pd.Series], weights: pd.DataFrame) -> pd.Series:
    """log sum_k(w_k * exp(d_k)), for the models' log densities d_k, whose index has the origin."""
    table = pd.concat(densities, axis=1)
    log_weights = np.log(weights.loc[table.index.get_level_values("origin")].to_numpy())
    return pd.Series(logsumexp(table.to_numpy() + log_weights, axis=1), table.index)


def _with_step_densities(
    mixed: LFOResult, name: str, parts: list[LFOResult], weights: pd.DataFrame
) -> LFOResult:
    """The mixture with one of the metrics that are log densities of whole time steps."""
    by_lead = _log_mixture([p.leadwise[name] for p in parts if p.leadwise is not None], weights)
    if name == "elpd_marginal":
        by_origin = by_lead.groupby(level="origin").sum()
    else:
        by_origin = _log_mixture([part.pointwise[name] for part in parts], weights)
    leadwise = pd.concat([mixed.leadwise, by_lead.rename(name)], axis=1).sort_index()
    return replace(
        mixed,
        pointwise=mixed.pointwise.assign(**{name: by_origin}),
        leadwise=leadwise,
        totals=mixed.totals | {name: float(by_origin.sum())},
    )


def _monte_carlo_error(
    parts: list[LFOResult], scores: np.ndarray, weights: np.ndarray, elpd: np.ndarray
) -> float:
    """About sqrt(sum_k(mean_i(r_ik^2) * mcse_k^2)), where r_ik = w_ik * p_ik / sum_j(w_ij * p_ij).

    An error in model k's score at origin i reaches the mixture's score multiplied by r_ik. Each
    model's variance is taken to be spread evenly over the origins.
    """
    finite = np.isfinite(elpd)
    if not finite.any():
        return math.nan
    shares = weights[finite] * np.exp(scores[finite] - elpd[finite, None])
    variances = np.array([part.mcse for part in parts]) ** 2
    return math.sqrt(np.nansum((shares**2).mean(axis=0) * variances))
