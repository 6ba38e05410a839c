"""Scores from the draws of the fits on both sides."""

import numpy as np

from sklfo._sweep.evidence.maker import SampleMaker
from sklfo._sweep.outcome import Scores, Sweep
from sklfo._sweep.scoring.by_weights import ByWeights
from sklfo._sweep.weights.batch import Batch
from sklfo._sweep.weights.pooled import Pooled


class ByPool(ByWeights):
    """Without a pool, the earlier fit scores alone.

    It adds to ``influences``, which has two rows for each fit's origin: the draws' influence on the
    total, and on the plain sum of the scores, in which each counts once.
    """

    def __init__(
        self,
        found: Sweep,
        maker: SampleMaker,
        pool: Pooled | None,
        influences: dict[int, np.ndarray],
    ) -> None:
        super().__init__(found, maker)
        self._pool, self._influences = pool, influences

    def _score(self, batch: Batch, scores: Scores) -> None:
        counts, own = np.ones((2, len(scores.origin))), self._maker.fitted.origin
        counts[0] = self._plan.counts(scores.origin)
        # A pool of single steps telescopes, which a score from other draws would spoil.
        due = scores.scarce & (self._pool is None or self._plan.asked is None)
        for row, influence in self._rescore(scores, due).items():
            self._influences[own] += np.outer(counts[:, row], influence)
            counts[:, row] = 0
        influence = batch.influence(counts)
        by_fit = self._pool.split_influence(influence) if self._pool else {own: influence}
        for origin, part in by_fit.items():
            self._influences[origin] += part

    def close(self) -> None:
        """The error is known only when all fits are."""
