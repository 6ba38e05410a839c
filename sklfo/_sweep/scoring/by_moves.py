"""Scores of single steps under moment matching: each is the difference of two log evidences.

Neighbours share one estimate, so the errors cancel along the series and only the ends' remain.
"""

import numpy as np

from sklfo._sweep.evidence.maker import SampleMaker
from sklfo._sweep.evidence.sample import Sample
from sklfo._sweep.outcome import Scores, Sweep
from sklfo._sweep.scoring.by_weights import ByWeights
from sklfo._sweep.weights.batch import Batch

# If the next fit changes the evidence by more, the draws had lost the posterior at earlier origins.
_MAX_CORRECTION = 1.0


class ByMoves(ByWeights):
    def __init__(self, found: Sweep, maker: SampleMaker) -> None:
        super().__init__(found, maker)
        self._evidences = np.zeros(self._plan.reach + 1)
        self._observed = np.append(-1, np.flatnonzero(np.diff(maker.fitted.series.observed_before)))
        self._lowest: tuple[int, np.ndarray | float] = (self._plan.reach, 0.0)

    def _score(self, batch: Batch, scores: Scores) -> None:
        steps = scores.origin
        self._evidences[steps] = batch.log_evidence(len(steps))
        # An evidence ends the last step with a value, and starts its own.
        before = self._observed[np.searchsorted(self._observed, steps) - 1]
        signs = self._plan.counts(before) - self._plan.counts(steps)
        for row in np.flatnonzero((signs != 0) & np.isfinite(scores.elpd)).tolist():
            influence = signs[row] * (batch.weights(row) - self._maker.walking.baseline)
            self._influence += influence
            if steps[row] < self._lowest[0]:
                self._lowest = steps[row], influence

    def close(self) -> None:
        maker, scores = self._maker, self._found.joined_from(self._first_batch)
        rows = np.flatnonzero(np.isfinite(scores.elpd))
        if not len(rows):
            return
        steps, last = scores.origin[rows], rows[-1]
        evidences = np.append(
            self._evidences[steps], self._evidences[steps[-1]] + scores.elpd[last]
        )
        if self._lowest[0] == steps[0]:  # the step before it is not among these
            self._influence -= self._lowest[1]

        all_sound = True
        for at, origin, sign in [(0, int(steps[0]), -1), (-1, int(steps[-1]) + 1, 1)]:
            scarce = sign > 0 and scores.scarce[last]
            sample = self._from_next_fit(scores, evidences[at]) if sign > 0 else None
            moved = maker.walking.shape is not None
            if sample is None and (scarce or moved or maker.is_worth_moving(origin)):
                insist = sign > 0 and scores.dire[last]
                sample = maker.reach(maker.known_at(origin), finely=True, insist=insist)
            if sample is not None:
                evidences[at] = sample.log_evidence
                if sign > 0:
                    scores.out_of_reach[last], scores.tempered[last] = sample.doubtful, scarce
            nearest = sample or maker.look(maker.known_at(origin))
            self._influence += sign * self._plan.counts(steps[at]) * nearest.influence
            self._found.mc_variance += (self._plan.counts(steps[at]) * nearest.unseen_error) ** 2
            all_sound &= nearest.is_sound()

        inner = rows[:-1]
        scores.elpd[rows], scores.out_of_reach[inner] = np.diff(evidences), False
        reached = np.isin(steps + 1, [target.stop for target in maker.tempered])
        scores.tempered[inner] = scores.scarce[inner]
        scores.tempered[rows] |= reached
        scores.mc_variance[scores.tempered] = 1 / scores.ess[scores.tempered]
        self._add_error(biased=not all_sound)
        far = steps[0] if self._plan.method == "backward" else steps[-1] + 1
        self._found.misses_mode |= maker.misses_mode(int(far))

    def _from_next_fit(self, scores: Scores, own_evidence: float) -> Sample | None:
        """Weights that have given out would end too low, but the next fit knows the evidence."""
        due = int(scores.origin[-1]) + 1
        refit_follows = self._plan.method == "forward" and due <= self._plan.origins[-1]
        if not (refit_follows and self._maker.is_affordable(due)):
            return None
        sample = self._maker.by_fit(self._maker.known_at(due))
        if sample and abs(sample.log_evidence - own_evidence) > _MAX_CORRECTION:
            self._found.misses_mode = True
        return sample
