"""One origin's score as the difference of two log evidences: with its block, and without."""

import numpy as np

from sklfo._sweep.batch import Batch, Scores
from sklfo._sweep.mover import Mover
from sklfo._sweep.plan import Plan
from sklfo._sweep.targets import Target


class Blocks:
    """Scores single origins again, with the draws moved to where their block puts the posterior."""

    def __init__(self, mover: Mover, plan: Plan) -> None:
        self._mover, self._plan = mover, plan

    def rescore(self, batch: Batch, scores: Scores) -> tuple[np.ndarray, np.ndarray | float]:
        """Mend the scores that need it, in place. Their rows, and each draw's influence on them."""
        mover, scarce, dire = self._mover, scores.scarce, scores.dire
        due = scarce.copy()
        if self._plan.moment_match and mover.can_afford(mover.known_at(int(scores.origin[0]))):
            due |= batch.halved(len(due))
        if due.any() and not mover.can_move:
            due[:] = False
        rows: list[int] = []
        total: np.ndarray | float = 0.0
        for row in np.flatnonzero(due & np.isfinite(scores.elpd)).tolist():
            known = mover.known_at(int(scores.origin[row]))
            arrival = mover.reach(self._with_block(known), insist=dire[row])
            if arrival.cloud is None:
                continue
            without = mover.walking.towards(known)
            influence = arrival.cloud.influence - without.influence
            scores.tempered[row] = arrival.n_parts > 1 or scarce[row]
            scores.elpd[row] = arrival.cloud.log_evidence - without.log_evidence
            scores.mc_variance[row] = influence @ influence / mover.fitted.r_eff
            scores.out_of_reach[row] = arrival.cloud.doubtful
            rows.append(row)
            total = total + influence
        return np.array(rows, dtype=int), total

    def _with_block(self, known: Target) -> Target:
        first, stop = self._plan.block(known.stop)
        if self._plan.gap or self._mover.fitted.has_side_terms:
            return known._replace(block=(first, stop))
        return known._replace(stop=stop)
