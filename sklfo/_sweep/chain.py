"""Consecutive scores that share their evidences, so that the errors cancel along the series."""

import math
from typing import NamedTuple

import numpy as np

from sklfo._sweep.batch import Batch, Scores
from sklfo._sweep.mover import Mover

_DOUBTFUL_VARIANCE = 0.2  # as when a few scouts hold most of the evidence


class _End(NamedTuple):
    log_evidence: float | None  # None without a sound cloud
    influence: np.ndarray
    bias: float = 0.0
    in_parts: bool = False
    doubtful: bool = False


class Chain:
    """A score is the log evidence after its block minus that at its origin.

    Where a block ends at another origin, one estimate serves both. Only the loose ends of the
    chain are left in the total, so they get the best clouds.
    """

    def __init__(self, mover: Mover, horizon: int) -> None:
        self._mover, self._horizon = mover, horizon
        self._at_origins: list[np.ndarray] = []
        self.bias = 0.0  # its likely size; the sign is unknown

    def add(self, batch: Batch, count: int) -> None:
        self._at_origins.append(batch.log_evidence(count))

    def settle(self, scores: Scores) -> np.ndarray:
        """Give a stretch its final scores, in place. Each draw's influence on their sum."""
        fitted = self._mover.fitted
        influence, rows = np.zeros(fitted.count_draws()), np.flatnonzero(np.isfinite(scores.elpd))
        if not len(rows):
            return influence
        # Steps with no value between them have one evidence, so they count as one place.
        places = fitted.series.observed_before
        steps = np.concatenate([scores.origin[rows], scores.origin[rows] + self._horizon])
        _, first, place = np.unique(places[steps], return_index=True, return_inverse=True)
        steps, (before, after) = steps[first], np.split(place, 2)
        signs = np.bincount(place, np.repeat([-1, 1], len(rows)))

        evidence, variance = np.zeros((2, len(steps)))
        at_origins = np.concatenate(self._at_origins)[rows]
        evidence[after] = at_origins + scores.elpd[rows]  # stands if there is nothing better
        evidence[before] = at_origins
        variance[before] = 1 / scores.ess[rows] - 1 / (fitted.count_draws() * fitted.r_eff)
        in_parts = np.isin(places[steps], places[list(self._mover.tempered_at)])
        scarce, dire, unsound, doubtful = np.zeros((4, len(steps)), dtype=bool)
        scarce[after], dire[after] = scores.scarce[rows], scores.dire[rows]
        for at in np.flatnonzero(signs).tolist():
            end = self._loose_end(int(steps[at]), scarce[at], dire[at])
            variance[at] = end.influence @ end.influence / fitted.r_eff
            if end.log_evidence is not None:
                evidence[at] = end.log_evidence
            unsound[at], doubtful[at] = end.log_evidence is None, end.doubtful
            in_parts[at] |= end.in_parts
            influence += signs[at] * end.influence
            self.bias += signs[at] * end.bias

        elpd, crossed = evidence[after] - evidence[before], np.cumsum(in_parts)
        tempered = scarce[after] | (crossed[after] > crossed[before])
        scores.tempered[rows] = tempered & ~unsound[after]
        scores.out_of_reach[rows] = (scores.out_of_reach[rows] & unsound[after]) | doubtful[after]
        apart = np.abs(elpd - scores.elpd[rows]) > 1e-3  # from two sets of points
        scores.mc_variance[rows[apart]] = np.maximum(variance[after] + variance[before], 0)[apart]
        scores.elpd[rows] = elpd
        return influence

    def _loose_end(self, step: int, scarce: bool, dire: bool) -> _End:
        mover, target = self._mover, self._mover.known_at(step)
        cloud, n_parts = None, 0
        if scarce or mover.can_afford(target):
            cloud, n_parts, _ = mover.reach(target, finely=True, insist=dire)
        else:
            mover.note_unmoved_end()
        if cloud is None:
            return _End(None, mover.look(target).influence)
        evidence, influence, doubtful = cloud.log_evidence, cloud.influence, cloud.doubtful
        if (missed := mover.missed_by(cloud)) is not None:
            evidence = np.logaddexp(evidence, missed.log_evidence)
            share = math.exp(missed.log_evidence - evidence)
            influence = (1 - share) * influence + share * missed.influence
            doubtful |= share**2 * missed.variance > _DOUBTFUL_VARIANCE
        return _End(evidence, influence, cloud.bias, n_parts > 1, doubtful)
