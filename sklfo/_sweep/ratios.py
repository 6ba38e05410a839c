"""One set of draws' importance ratios, carried from origin to origin in batches."""

import numpy as np

from sklfo._estimator.posterior import steps_per_call
from sklfo._sweep.batch import Batch
from sklfo._sweep.mover import Mover
from sklfo._sweep.plan import Plan
from sklfo._sweep.pooled import Proposal
from sklfo._sweep.reweighting import Scratch, jump, reweight

# Origins are smoothed together. More would leave the cache, and be wasted after a refit.
_VALUES_PER_BATCH = 2**17
_FIRST_BATCH = 24


class Ratios:
    def __init__(
        self,
        posterior: Proposal,
        plan: Plan,
        *,
        log_ratio: np.ndarray | float = 0.0,
        mover: Mover | None = None,
    ) -> None:
        self._posterior, self._plan, self._mover = posterior, plan, mover
        self._anchor, self._log_ratio = posterior.origin, log_ratio
        self._n_passed, self._moved_at, self._blind_at = 0, -1, -1
        n_draws = posterior.count_draws()
        self._span = min(
            256, _VALUES_PER_BATCH // n_draws, steps_per_call(posterior.series, n_draws)
        )
        self._scratch = Scratch(4 * self._span + 2, n_draws)

    def smoothed(self, origins: np.ndarray) -> Batch:
        """The weights and scores of as many of the next origins as it pays to take at once."""
        posterior, plan = self._posterior, self._plan
        origins = origins[: self._batch_size(origins)]
        if abs(origins[0] - self._anchor) > self._span:
            self._log_ratio = jump(posterior, self._anchor, origins[0], self._log_ratio, plan)
            self._anchor = int(origins[0])
        weighted = reweight(posterior, origins, self._anchor, self._log_ratio, plan, self._scratch)
        batch = Batch(posterior, origins, weighted, plan)
        if self._mover:
            batch.scores.moment_matched[:] = origins == self._moved_at
            wanted = self._mover.wants(origins, batch.scores.pareto_k, batch.scores.ess)
            batch.halts = batch.failed | wanted
            n_sound = batch.count_sound()
            blind = self._mover.first_blind(origins[:n_sound], batch.log_evidence(n_sound))
            if blind is not None and origins[blind] != posterior.origin:
                batch.halts[blind] = batch.failed[blind] = True
                self._blind_at = int(origins[blind])
        return batch

    def advance(self, batch: Batch, count: int) -> None:
        """Go on from the last of the batch's first ``count`` origins."""
        if count:
            self._n_passed += count
            self._anchor = int(batch.origins[count - 1])
            log_ratio = batch.weighted.log_ratios[count - 1]
            # Under moves their level matters: it is the evidence.
            self._log_ratio = log_ratio.copy() if self._mover else _levelled(log_ratio)

    def rescue(self, batch: Batch, row: int) -> bool:
        """Try moving the draws to the origin that halted a batch. Whether they can go on."""
        origin = int(batch.origins[row])
        if self._mover and origin not in (self._moved_at, self._blind_at):
            moved = self._mover.move(origin)
            if moved:
                self._posterior, self._log_ratio = moved.posterior, moved.log_ratios
                self._anchor = self._moved_at = origin
                return True
        return not batch.failed[row]

    def _batch_size(self, origins: np.ndarray) -> int:
        spacing = abs(int(origins[1] - origins[0])) if len(origins) > 1 else 1
        return min(max(1, self._span // spacing), _FIRST_BATCH + self._n_passed // 2)


def _levelled(log_ratio: np.ndarray) -> np.ndarray:
    """Keeps a running sum near zero, where it has the most digits."""
    peak = log_ratio.max()
    return log_ratio - (peak if np.isfinite(peak) else 0)
