"""One set of draws' importance ratios, carried from origin to origin in batches.

For draws of a fit at the origin i*, the log ratio of draw s at the origin i is

    log r_s(i) = sum of log p(step t | earlier steps, draw s) over the steps t from i* up to i,

less the same sum over any steps that a sliding window has dropped. Before i* the sum is negated.
"""

import numpy as np

from sklfo._estimator.posterior import Posterior, steps_per_call
from sklfo._sweep.evidence.sample import Sample
from sklfo._sweep.route import Route
from sklfo._sweep.weights.batch import Batch
from sklfo._sweep.weights.pooled import Pooled, Proposal
from sklfo._sweep.weights.reweighting import Scratch, jump, reweight

# Origins are smoothed together. More would leave the cache, and be wasted after a refit.
_VALUES_PER_BATCH = 2**17
_FIRST_BATCH = 24


class Ratios:
    """A cursor along the origins, for a fit's draws or for a ``pool`` of them with later ones."""

    def __init__(self, fit: Posterior, route: Route, pool: Pooled | None = None) -> None:
        self._posterior: Proposal = pool or fit
        self._route, self._walking = route, Sample.as_fitted(fit)
        self._anchor, self._n_passed = fit.origin, 0
        self._log_ratio: np.ndarray | float = pool.log_ratio if pool else 0.0  # at the anchor
        n_draws = self._posterior.count_draws()
        self._span = min(256, _VALUES_PER_BATCH // n_draws, steps_per_call(fit.series, n_draws))
        self._scratch = Scratch(4 * self._span + 2, n_draws)

    def smoothed(self, origins: np.ndarray) -> Batch:
        """The weights and scores of the next few origins, as far as Pareto k allows."""
        posterior, route = self._posterior, self._route
        origins = origins[: self._batch_size(origins)]
        if abs(origins[0] - self._anchor) > self._span:
            self._log_ratio = jump(posterior, self._anchor, origins[0], self._log_ratio, route)
            self._anchor = int(origins[0])
        weighted = reweight(posterior, origins, self._anchor, self._log_ratio, route, self._scratch)
        batch = Batch.of(posterior, self._walking, origins, weighted, route)
        return batch.until(self._fails(origins, weighted.pareto_k))

    def advance(self, batch: Batch) -> bool:
        """Pass the batch's origins. Whether the draws can serve the next."""
        if len(batch):
            self._n_passed += len(batch)
            self._anchor = int(batch.origins[-1])
            self._log_ratio = self._carried(batch.weighted.log_ratios[-1])
        return batch.halt is None

    def _fails(self, origins: np.ndarray | int, pareto_k: np.ndarray | float) -> np.ndarray:
        is_own = np.equal(origins, self._posterior.origin)
        return np.greater(pareto_k, self._route.plan.k_threshold) & ~is_own

    def _carried(self, log_ratio: np.ndarray) -> np.ndarray:
        """A copy, shifted to keep the running sum near zero, where it has the most digits."""
        peak = log_ratio.max()
        return log_ratio - (peak if np.isfinite(peak) else 0)

    def _batch_size(self, origins: np.ndarray) -> int:
        wanted = origins[: _FIRST_BATCH + self._n_passed // 2]
        return int((np.abs(wanted - origins[0]) < self._span).sum()) or 1
