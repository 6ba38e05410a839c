"""Importance ratios under moment matching, where the draws are moved before they give out."""

from dataclasses import replace
from typing import Any

import numpy as np

from sklfo._sweep.evidence.maker import SampleMaker
from sklfo._sweep.route import Route
from sklfo._sweep.weights.batch import Batch
from sklfo._sweep.weights.ratios import Ratios

# The draws are moved when this share of their effective number is left. Where errors do not cancel
# in the total, the larger share applies.
_MOVED_AT_SHARE, _MOVED_AT_SHARE_IF_LOOSE = 0.5, 0.9


class MovingRatios(Ratios):
    def __init__(self, maker: SampleMaker, route: Route) -> None:
        super().__init__(maker.fitted, route)
        self._maker, self._moved_at, self._tried_at = maker, -1, maker.fitted.origin
        self._best_ess = maker.fitted.count_draws() * maker.fitted.r_eff

    def smoothed(self, origins: np.ndarray) -> Batch:
        """The weights and scores of the next few origins, up to one that is due for a move."""
        batch = super().smoothed(origins)
        scores = batch.scores._replace(moment_matched=batch.origins == self._moved_at)
        shares = np.where(self._is_loose(batch.origins), _MOVED_AT_SHARE_IF_LOOSE, _MOVED_AT_SHARE)
        worn = batch.origins[scores.ess < shares * self._best_ess].tolist()
        due = next(filter(self._may_move, worn), -1)
        return replace(batch, scores=scores).until(batch.origins == due)

    def advance(self, batch: Batch) -> bool:
        super().advance(batch)
        return batch.halt is None or self._move(batch.halt[0]) or not self._fails(*batch.halt)

    def _carried(self, log_ratio: np.ndarray) -> np.ndarray:
        """A plain copy, since the ratios' level is the evidence."""
        return log_ratio.copy()

    def _may_move(self, origin: int) -> bool:
        return origin != self._tried_at and self._maker.is_worth_moving(self._walking, origin)

    def _move(self, origin: int) -> bool:
        if not self._may_move(origin):
            return False
        self._tried_at, self._best_ess = origin, 0.0  # after a failure, only k calls for a move
        moved = self._maker.moved(self._walking, origin, bridged=bool(self._is_loose(origin)))
        if moved is None:
            return False
        self._walking, self._posterior, self._log_ratio = moved, moved.posterior, moved.log_ratios
        self._anchor = self._moved_at = origin
        self._best_ess = moved.share * len(moved.log_ratios) * moved.posterior.r_eff
        return True

    def _is_loose(self, origins: Any) -> np.ndarray:
        """Whether fewer blocks end there than start, or more, so that the total has its error."""
        return self._route.counts(origins) != self._route.counts(origins - 1)
