"""One set of draws' importance ratios, carried from origin to origin in batches."""

import math
from typing import Any

import numpy as np

from sklfo._estimator.posterior import steps_per_call
from sklfo._sweep.evidence.maker import SampleMaker
from sklfo._sweep.plan import Plan
from sklfo._sweep.weights.batch import Batch
from sklfo._sweep.weights.pooled import Proposal
from sklfo._sweep.weights.reweighting import Scratch, jump, reweight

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
        maker: SampleMaker | None = None,
    ) -> None:
        self._posterior, self._plan, self._maker = posterior, plan, maker
        self._anchor, self._log_ratio = posterior.origin, log_ratio
        self._n_passed, self._moved_at, self._tried_at = 0, -1, posterior.origin
        self.final_k = math.nan  # the one at which the draws gave out
        n_draws = posterior.count_draws()
        self._best_ess = n_draws * posterior.r_eff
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
        if self._maker:
            batch.scores.moment_matched[:] = origins == self._moved_at
            self._halt_for_move(batch, self._maker)
        return batch

    def advance(self, batch: Batch, count: int) -> bool:
        """Pass the batch's first ``count`` origins. Whether the draws can serve the next."""
        if count:
            self._n_passed += count
            self._anchor = int(batch.origins[count - 1])
            log_ratio = batch.weighted.log_ratios[count - 1]
            # Under moves their level matters: it is the evidence.
            self._log_ratio = log_ratio.copy() if self._maker else _levelled(log_ratio)
        if count == len(batch) or self._move(int(batch.origins[count])) or not batch.failed[count]:
            return True
        self.final_k = float(batch.scores.pareto_k[count])
        return False

    def _halt_for_move(self, batch: Batch, maker: SampleMaker) -> None:
        """Move once half the effective draws are gone, or a tenth where errors do not cancel."""
        floors = np.where(self._is_loose(batch.origins), 0.9, 0.5) * self._best_ess
        for row in np.flatnonzero((batch.scores.ess < floors)[: batch.count_sound()]):
            if batch.origins[row] != self._tried_at and maker.is_worth_moving(batch.origins[row]):
                batch.halts[row] = True
                return

    def _move(self, origin: int) -> bool:
        maker = self._maker
        if maker is None or origin == self._tried_at or not maker.is_worth_moving(origin):
            return False
        self._tried_at, self._best_ess = origin, 0.0  # after a failure, only k calls for a move
        if (moved := maker.move(origin, bridged=bool(self._is_loose(origin)))) is None:
            return False
        self._posterior, self._log_ratio = moved.posterior, moved.log_ratios
        self._anchor = self._moved_at = origin
        self._best_ess = moved.share * len(moved.log_ratios) * moved.posterior.r_eff
        return True

    def _is_loose(self, origins: Any) -> np.ndarray:
        """Whether fewer blocks end there than start, or more, so that the total has its error."""
        return self._plan.counts(origins) != self._plan.counts(origins - 1)

    def _batch_size(self, origins: np.ndarray) -> int:
        wanted = origins[: _FIRST_BATCH + self._n_passed // 2]
        return int((np.abs(wanted - origins[0]) < self._span).sum()) or 1


def _levelled(log_ratio: np.ndarray) -> np.ndarray:
    """Keeps a running sum near zero, where it has the most digits."""
    peak = log_ratio.max()
    return log_ratio - (peak if np.isfinite(peak) else 0)
