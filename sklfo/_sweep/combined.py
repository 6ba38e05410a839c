"""The combined method: scoring each forward stretch again, with the next fit's draws as well."""

from collections.abc import Iterator
from itertools import chain, pairwise

import numpy as np

from sklfo._estimator.posterior import Posterior
from sklfo._runtime.progress import Progress
from sklfo._sweep.algorithm import walk
from sklfo._sweep.plan import Plan
from sklfo._sweep.pooled import Pooled, Proposal
from sklfo._sweep.ratios import Ratios
from sklfo._sweep.stretch import Tally


def rescore_with_both_fits(
    stretches: Iterator[tuple[Posterior, Tally]], plan: Plan, seed: int
) -> float:
    """Give each stretch its final scores, and return the Monte Carlo variance of their sum."""
    variance, carried = 0.0, np.zeros(1)  # a fit's influence on the stretch before its own
    for current, following in pairwise(chain(stretches, [None])):
        assert current is not None
        earlier, tally = current
        pooled = Pooled.of(earlier, following[0]) if following else None
        influence, passed_on = _rescore(tally, earlier, pooled, plan, seed)
        total, carried = influence + carried, passed_on
        variance += float(total @ total) / earlier.r_eff
    return variance


def _rescore(
    forward: Tally, earlier: Posterior, pooled: Pooled | None, plan: Plan, seed: int
) -> list[np.ndarray]:
    """Replace the stretch's scores if the pooled draws can give them. Each fit's influence."""
    stretch = forward.stretch
    origins = np.concatenate([batch.origin for batch in stretch.batches])

    def replaced_from(proposal: Proposal, log_ratio: np.ndarray | float) -> Tally | None:
        tally = Tally(plan, seed, proposal.count_draws(), Progress(), forward.mover)
        if len(walk(origins, Ratios(proposal, plan, log_ratio=log_ratio), tally)):
            return None
        stretch.batches, stretch.metrics = tally.stretch.batches, tally.stretch.metrics
        stretch.parameters = tally.stretch.parameters
        return tally

    if pooled is not None and (both := replaced_from(pooled, pooled.log_ratio)):
        own, passed_on = pooled.split_influence(both.influence)
        return [own + both.moved_influence, passed_on]
    if plan.metrics.functions or plan.track_parameters:  # forward's scores stand, but lack these
        replaced_from(earlier, 0.0)
    return [forward.total_influence, np.zeros(1)]
