"""Scoring the origins between two neighbouring fits, from the draws of both."""

from typing import NamedTuple

import numpy as np

from sklfo._estimator.posterior import Posterior
from sklfo._runtime.fallbacks import report_fallback
from sklfo._sweep.algorithm import walk
from sklfo._sweep.combined.placing import Spacing
from sklfo._sweep.evidence.coverage import MIRROR_MODES, extra_mode, predicts_alike
from sklfo._sweep.evidence.maker import SampleMaker
from sklfo._sweep.outcome import Scored
from sklfo._sweep.route import Route
from sklfo._sweep.scoring.recording import Recorder
from sklfo._sweep.scoring.rescoring import rescored
from sklfo._sweep.weights.pooled import Pooled
from sklfo._sweep.weights.ratios import Ratios

# The scores between two fits may have this Monte Carlo error on average, if the two have so many
# draws or more. With fewer the bound widens, or else every origin would get a fit.
_MAX_ERROR, _N_POOLED_DRAWS = 0.1, 2000
_LEEWAY = 1.5  # on the planned distance, which was only an estimate
_NEGLIGIBLE = 0.5  # in nats


class Influence(NamedTuple):
    """Of one fit's draws on the scores of one link."""

    origin: int  # the fit's
    r_eff: float
    values: np.ndarray  # one row for the total, and one for the plain sum of the route's scores


class Link(NamedTuple):
    scored: Scored  # without the error of the total, which is known only when all fits are
    influences: tuple[Influence, ...]
    has_same_modes: bool = True  # whether the two fits' evidences can be compared


def linked(
    maker: SampleMaker, later: Posterior, origins: np.ndarray, route: Route, spacing: Spacing
) -> Link | None:
    """The scores of these origins, from that of the maker's fit up to a later fit.

    None if they need another fit between the two: because the draws lie farther apart than planned,
    Pareto k is too high, or the scores are too noisy. This is all that a brief fit is judged by.
    """
    earlier, can_refine = maker.fitted, len(origins) > 1 and route.plan.may_refit
    pool = Pooled.of(earlier, later)
    if can_refine and (pool is None or pool.squared_distance > _LEEWAY * spacing.longest):
        return None
    if pool is None:
        is_contradicted = route.by_step and _contradicts(later, maker)
        link = alone(maker, origins, route)
        found = Scored(contradictions=(later.origin,) if is_contradicted else ())
        return link._replace(scored=link.scored + found)

    link = _walked(maker, pool, origins, route)
    variance = np.mean(link.scored.scores().mc_variance) if route.by_step else 0
    is_noisy = variance > _MAX_ERROR**2 * max(1, _N_POOLED_DRAWS / pool.count_draws())
    if can_refine and (is_noisy or link.scored.n_origins < len(origins)):
        return None
    return _with_modes_compared(link, earlier, later, pool) if route.by_step else link


def alone(maker: SampleMaker, origins: np.ndarray, route: Route) -> Link:
    """The scores of these origins from one fit's draws."""
    return _walked(maker, None, origins, route)


def _walked(maker: SampleMaker, pool: Pooled | None, origins: np.ndarray, route: Route) -> Link:
    earlier, record, scored = maker.fitted, Recorder(route.plan, maker), Scored()
    of_means = np.zeros((2, (pool or earlier).count_draws()))
    of_rescored = np.zeros((2, earlier.count_draws()))
    for batch in walk(origins, Ratios(earlier, route, pool)):
        scores = batch.judged_scores(route, many_parameters=maker.is_big)
        # The scores of single steps from a pool telescope, which one from other draws would spoil.
        due = scores.scarce & (pool is None or not route.by_step)
        scores, influences, bias = rescored(scores, due, batch.walking, maker, route)
        counts = np.array([route.counts(scores.origin), np.ones(len(batch))])
        for row, influence in influences.items():
            of_rescored += np.outer(counts[:, row], influence)
            counts[:, row] = 0
        of_means += batch.influence(counts)
        scored += record(batch, scores) + Scored(bias=bias)
    by_fit = pool.split_influence(of_means) if pool else [(earlier, of_means)]
    parts = [(earlier, of_rescored), *by_fit]
    return Link(scored, tuple(Influence(fit.origin, fit.r_eff, values) for fit, values in parts))


def _contradicts(later: Posterior, maker: SampleMaker) -> bool:
    """Whether a fit one step on, across a shock, gives that step an impossible score.

    A score is a mean of likelihoods, and the later posterior favours the highest. The later draws
    also become the maker's latest sample, from which that step is then scored.
    """
    origin = maker.fitted.origin
    sample = maker.adopted(later, finely=False) if later.origin == origin + 1 else None
    return bool(
        sample and sample.log_evidence > later.total(origin, origin + 1).max() + _NEGLIGIBLE
    )


def _with_modes_compared(link: Link, earlier: Posterior, later: Posterior, pool: Pooled) -> Link:
    """A mode that only one fit has is harmless to the scores if it mirrors the others."""
    weights = pool.overlap_weights()
    if not earlier.capabilities.movable or not (found := extra_mode(earlier, later, weights)):
        return link
    side, mode = found
    if predicts_alike((earlier, later)[side], weights[side], mode, earlier.origin):
        report_fallback(MIRROR_MODES)
        return link._replace(has_same_modes=False)
    return Link(link.scored + Scored(contradictions=(later.origin,)), link.influences, False)
