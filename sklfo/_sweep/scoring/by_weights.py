"""Scores as weighted means of the blocks' densities, as in the paper."""

from collections.abc import Callable, Iterator

import numpy as np

from sklfo._estimator.posterior import Posterior
from sklfo._numerics.autocorrelation import variance_from_influence
from sklfo._sweep.algorithm import walk
from sklfo._sweep.evidence.distant import misses_mode
from sklfo._sweep.evidence.maker import SampleMaker
from sklfo._sweep.evidence.sample import Sample
from sklfo._sweep.fits.refits import Refits
from sklfo._sweep.outcome import Scored
from sklfo._sweep.route import Route
from sklfo._sweep.scores import Scores
from sklfo._sweep.scoring.recording import Recorder
from sklfo._sweep.scoring.rescoring import rescored
from sklfo._sweep.weights.batch import Batch
from sklfo._sweep.weights.ratios import Ratios

# Draws miss the tail of their ratios, so one fit's scores err to one side, and vary more than the
# draws show. Both are shares of the apparent error at k = 0.7, from studies/honest_errors.py.
_BIAS_AND_EXCESS = {"forward": (0.25, 0.0), "backward": (1.1, 0.7)}
_MIN_NEAR_POINTS = 10  # effective ones


def by_weights(
    fit: Posterior, origins: np.ndarray, route: Route, refits: Refits
) -> Iterator[Scored]:
    """Only a score that rests on a few draws is taken in another way."""
    batches = walk(origins, Ratios(fit, route))
    return weighted_means(batches, route, refits.maker_for(fit), lambda _, scores: scores.scarce)


def weighted_means(
    batches: Iterator[Batch],
    route: Route,
    maker: SampleMaker,
    is_due: Callable[[Batch, Scores], np.ndarray],
) -> Iterator[Scored]:
    """Each batch's scores, of which those that are due are taken again, and last their error."""
    record, walking = Recorder(route.plan, maker), maker.unmoved
    influence, worst_k, last = np.zeros(maker.fitted.count_draws()), 0.0, None
    for batch in batches:
        walking = batch.walking
        scores = batch.judged_scores(route, many_parameters=maker.is_big)
        scores, new_influences, bias = rescored(
            scores, is_due(batch, scores), walking, maker, route
        )
        counts = np.ones(len(batch))
        counts[list(new_influences)] = 0
        influence += sum(new_influences.values()) + batch.influence(counts)
        worst_k = np.fmax.reduce(scores.pareto_k, initial=worst_k)
        last = int(batch.origins[-1]) if len(batch) else last
        yield record(batch, scores) + Scored(bias=bias)
    yield error_of_total(influence, worst_k if route.plan.reweights else 0, route, maker)
    if last is not None:
        yield search_at(*_farthest_needed(last, walking, route, maker), route, maker)


def error_of_total(
    influence: np.ndarray, worst_k: float, route: Route, maker: SampleMaker
) -> Scored:
    """The error that one fit adds to the total, from its draws' influence on that total.

    With v the variance from those influences, and f = min(worst_k / 0.7, 1),

        variance = v * (1 + f * excess)^2   and   bias = f * (share of bias) * sqrt(v).
    """
    variance = variance_from_influence(influence, maker.fitted.r_eff)
    shares = _BIAS_AND_EXCESS.get(route.plan.method, (0, 0))
    bias, excess = min(worst_k / 0.7, 1) * np.array(shares)
    return Scored(mc_variance=variance * (1 + excess) ** 2, bias=bias * variance**0.5)


def _farthest_needed(
    last: int, walking: Sample, route: Route, maker: SampleMaker
) -> tuple[int, Sample]:
    """The origin whose posterior the last score needs, and the nearest points to it.

    Going forward, that is the end of its block, within which a mode may rise. An exact fit is taken
    to cover one further step. If a shock has left no points near that posterior, its only mode
    would pass for a distant one, so the score's own origin must do.
    """
    end = int(route.block(last)[1])
    if last >= maker.fitted.origin and (route.plan.reweights or end > last + 1):
        near = maker.look(walking, maker.known_at(end))
        if near.share * len(near.log_ratios) >= _MIN_NEAR_POINTS:
            return end, near
    return last, walking


def search_at(origin: int, near: Sample, route: Route, maker: SampleMaker) -> Scored:
    """Look for a mode far from these points, at the farthest origin that a fit serves."""
    is_last = origin >= route.origins[-1]
    is_missed = misses_mode(
        maker, near, maker.known_at(origin), maker.unmoved.target, is_last=is_last
    )
    return Scored(missed_modes=(origin,) if is_missed else ())
