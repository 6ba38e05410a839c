"""Scores under moment matching, where the draws are moved along with the posterior.

On a route of single steps, the score of step t is log Z(t + 1) - log Z(t), where the evidence Z(t)
is the mean of the importance ratios there. Neighbours share one estimate, so the errors cancel
along the series. Only those at the ends of a fit's stretch remain, and these are taken with care.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sklfo._estimator.posterior import Posterior
from sklfo._sweep.algorithm import walk
from sklfo._sweep.evidence.maker import SampleMaker
from sklfo._sweep.evidence.sample import Sample
from sklfo._sweep.fits.refits import Refits
from sklfo._sweep.outcome import Scored
from sklfo._sweep.route import Route
from sklfo._sweep.scores import Scores
from sklfo._sweep.scoring.by_weights import error_of_total, search_at, weighted_means
from sklfo._sweep.scoring.recording import Recorder
from sklfo._sweep.weights.batch import Batch
from sklfo._sweep.weights.moving import MovingRatios

# If the next fit changes the evidence by more, the draws had lost the posterior at earlier origins.
_MAX_CORRECTION = 1.0


def by_moves(fit: Posterior, origins: np.ndarray, route: Route, refits: Refits) -> Iterator[Scored]:
    maker = refits.maker_for(fit, strict=True)
    batches = walk(origins, MovingRatios(maker, route))
    if route.by_step:
        return _evidence_differences(batches, route, maker)

    def is_due(batch: Batch, scores: Scores) -> np.ndarray:
        """Nothing cancels here, so each block that wears the draws out gets a move of its own."""
        if len(batch) and maker.is_worth_moving(batch.walking, int(batch.origins[0])):
            return scores.scarce | batch.halved()
        return scores.scarce

    return weighted_means(batches, route, maker, is_due)


class _Stretch(NamedTuple):
    """The steps that one fit has served so far."""

    walking: Sample
    batches: tuple[Scores, ...] = ()
    log_evidences: tuple[np.ndarray, ...] = ()  # at the origins of each batch
    # Of each draw on the total, through the evidences that do not cancel in it.
    influence: np.ndarray | float = 0.0
    # The earliest step with such an evidence, and the part of the influence that is from there.
    lowest: tuple[float, np.ndarray | float] = (np.inf, 0.0)
    tempered_to: tuple[int, ...] = ()  # the origins to which a move took several parts


def _evidence_differences(
    batches: Iterator[Batch], route: Route, maker: SampleMaker
) -> Iterator[Scored]:
    """Weighted means as the batches come, and then differences of evidences in their place."""
    record, stretch = Recorder(route.plan, maker), _Stretch(maker.unmoved)
    observed = np.append(-1, np.flatnonzero(np.diff(maker.fitted.series.observed_before)))
    for batch in batches:
        scores = batch.judged_scores(route, many_parameters=maker.is_big)
        # An evidence ends the last step that has a value, and starts its own.
        before = observed[np.searchsorted(observed, batch.origins) - 1]
        stretch = _extended(
            stretch, batch, scores, route.counts(before) - route.counts(batch.origins)
        )
        yield record(batch, scores)
    if any(np.isfinite(scores.elpd).any() for scores in stretch.batches):
        yield _closed(stretch, route, maker)


def _extended(stretch: _Stretch, batch: Batch, scores: Scores, signs: np.ndarray) -> _Stretch:
    """``signs`` tells how many times each origin's log evidence enters the total."""
    influence, lowest, walking = stretch.influence, stretch.lowest, batch.walking
    for row in np.flatnonzero((signs != 0) & np.isfinite(scores.elpd)).tolist():
        part = signs[row] * (batch.weights(row) - walking.baseline)
        influence = influence + part
        lowest = (batch.origins[row], part) if batch.origins[row] < lowest[0] else lowest
    return _Stretch(
        walking,
        (*stretch.batches, scores),
        (*stretch.log_evidences, batch.log_evidences()),
        influence,
        lowest,
        (*stretch.tempered_to, walking.target.stop) if walking.tempered else stretch.tempered_to,
    )


def _closed(stretch: _Stretch, route: Route, maker: SampleMaker) -> Scored:
    """The stretch's scores as differences of evidences, with the error that its two ends leave."""
    scores, walking = Scores.joined(stretch.batches), stretch.walking
    order = np.argsort(np.concatenate([batch.origin for batch in stretch.batches]))
    rows = np.flatnonzero(np.isfinite(scores.elpd))
    steps, inner, last = scores.origin[rows], rows[:-1], rows[-1]
    evidences = np.concatenate(stretch.log_evidences)[order][rows]
    evidences = np.append(evidences, evidences[-1] + scores.elpd[last])

    start = _at_end(int(steps[0]), walking, maker)
    next_fit = _from_next_fit(int(scores.origin[-1]) + 1, walking, route, maker)
    stop = _at_end(int(steps[-1]) + 1, walking, maker, next_fit, scores.take(rows[-1:]))
    is_lost = next_fit and abs(next_fit.log_evidence - evidences[-1]) > _MAX_CORRECTION
    if start.is_new:
        evidences[0] = start.sample.log_evidence
    if stop.is_new:
        evidences[-1] = stop.sample.log_evidence
        scores.out_of_reach[last] = stop.sample.doubtful
        scores.tempered[last] = scores.scarce[last] or stop.sample.tempered
    scores.elpd[rows], scores.out_of_reach[inner] = np.diff(evidences), False
    scores.tempered[inner] = scores.scarce[inner]
    scores.tempered[rows] |= np.isin(steps + 1, stretch.tempered_to)
    scores.mc_variance[scores.tempered] = 1 / scores.ess[scores.tempered]

    # The step before the first is another fit's, so the first evidence counts only as a start.
    influence = stretch.influence - (stretch.lowest[1] if stretch.lowest[0] == steps[0] else 0)
    ends = [(start.sample, -route.counts(steps[0])), (stop.sample, route.counts(steps[-1]))]
    influence = sum((count * sample.influence for sample, count in ends), influence)
    is_sound = all(sample.is_sound() for sample, _ in ends)
    worst_k = 0 if is_sound else np.fmax.reduce(scores.pareto_k, initial=0)
    far, end = int(steps[-1]) + 1, stop
    if route.plan.method == "backward":
        far, end = int(steps[0]), start
    return (
        Scored(revisions=(scores,))
        + Scored(mc_variance=sum((count * sample.unseen_error) ** 2 for sample, count in ends))
        + error_of_total(np.asarray(influence), worst_k, route, maker)
        + (Scored(missed_modes=(far,)) if is_lost else search_at(far, end.sample, route, maker))
    )


class _End(NamedTuple):
    sample: Sample
    is_new: bool  # whether its evidence is better than the one that the walk gave


def _at_end(
    origin: int,
    walking: Sample,
    maker: SampleMaker,
    sample: Sample | None = None,
    last_score: Scores | None = None,
) -> _End:
    """The best sample at an end of a stretch. A scarce ``last_score`` makes it worth more work."""
    target = maker.known_at(origin)
    scarce, dire = (last_score.scarce[0], last_score.dire[0]) if last_score else (False, False)
    was_moved = walking.shape is not None
    if sample is None and (scarce or was_moved or maker.is_worth_moving(walking, origin)):
        sample = maker.reach(walking, target, finely=True, insist=dire)
    return _End(sample or maker.look(walking, target), sample is not None)


def _from_next_fit(due: int, walking: Sample, route: Route, maker: SampleMaker) -> Sample | None:
    """Weights that have given out would end too low, but the next fit knows the evidence."""
    refit_follows = route.plan.method == "forward" and due <= route.origins[-1]
    if refit_follows and maker.is_affordable(walking, due):
        return maker.by_fit(walking, maker.known_at(due))
    return None
