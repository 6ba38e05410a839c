"""The combined method: scoring each forward stretch again, with the next fit's draws as well."""

import numpy as np

from sklfo._sweep.plan import Plan
from sklfo._sweep.pooled import Pooled
from sklfo._sweep.posterior import Posterior
from sklfo._sweep.progress import Progress
from sklfo._sweep.walk import Stretch, walk


class Combiner:
    """Holds one forward stretch until the fit after it is known."""

    def __init__(self, plan: Plan, seed: int) -> None:
        self._plan, self._seed = plan, seed
        self._held: tuple[Posterior, Stretch, np.ndarray] | None = None
        self._carried = np.zeros(1)  # the held fit's influence on the stretch before its own

    def hold(self, posterior: Posterior, stretch: Stretch, influence: np.ndarray) -> None:
        self._held = posterior, stretch, influence

    def finish(self, later: Posterior | None) -> float:
        """Give the held stretch its final scores; return the variance due to its fit's draws."""
        if self._held is None:
            return 0.0
        earlier, stretch, influence = self._held
        origins = np.concatenate([batch.origin for batch in stretch.batches])
        pooled = None if later is None else Pooled.of(earlier, later)
        final, passed_on = Stretch(), np.zeros(1)
        if pooled is not None:
            both = walk(
                pooled, origins, self._plan, self._seed, final, Progress(), pooled.log_ratio
            )
            if final.n_origins == len(origins):
                influence, passed_on = pooled.split_influence(both)
        if final.n_origins < len(origins) and self._plan.metrics.functions:
            final = Stretch()  # forward's scores stand, but they lack the metrics
            walk(earlier, origins, self._plan, self._seed, final, Progress())
        if final.n_origins == len(origins):
            stretch.batches, stretch.metrics = final.batches, final.metrics

        total = influence + self._carried
        self._held, self._carried = None, passed_on
        return float(total @ total) / earlier.r_eff
