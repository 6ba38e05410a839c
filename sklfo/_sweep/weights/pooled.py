"""The draws of two successive fits as one proposal, by the balance heuristic."""

import numpy as np

from sklfo._estimator.posterior import Posterior
from sklfo._numerics.bridge import bridge_constant, bridge_precision, with_bridge_influence
from sklfo._runtime.seeds import derive

_MIN_OVERLAP = 20  # draws that could be of either fit


class Pooled:
    """Stands in for a :class:`Posterior` at the origins from the earlier fit to the later one."""

    def __init__(self, earlier: Posterior, later: Posterior, log_odds: np.ndarray) -> None:
        self._parts, self._log_odds = (earlier, later), log_odds
        self.series, self.origin = earlier.series, earlier.origin
        self.has_side_terms = earlier.has_side_terms
        self.r_eff = min(earlier.r_eff, later.r_eff)
        # The earlier posterior over the mixture of the two.
        self.log_ratio = -np.logaddexp(0, log_odds)

    @classmethod
    def of(cls, earlier: Posterior, later: Posterior) -> "Pooled | None":
        """None if the posteriors overlap too little to be bridged, as after a shock."""
        between = [part.total(earlier.origin, later.origin) for part in (earlier, later)]
        if not (np.isfinite(between[0]).any() and np.isfinite(between[1]).all()):
            return None
        log_odds = np.concatenate(between) - bridge_constant(*between)
        return cls(earlier, later, log_odds) if bridge_precision(log_odds) >= _MIN_OVERLAP else None

    def split_influence(self, influence: np.ndarray) -> dict[int, np.ndarray]:
        """By each fit's origin. Their sizes are fixed, so only the spread within them counts."""
        influence = with_bridge_influence(influence, self._log_odds)
        shares = np.split(influence, [self._parts[0].count_draws()], axis=-1)
        return {
            fit.origin: share - share.mean(axis=-1, keepdims=True)
            for fit, share in zip(self._parts, shares, strict=True)
        }

    @property
    def independent(self) -> bool:
        return all(part.independent for part in self._parts)

    def count_draws(self) -> int:
        return len(self._log_odds)

    def parameters(self) -> dict[str, np.ndarray]:
        """Those that both fits have."""
        earlier, later = (part.parameters() for part in self._parts)
        return {name: np.append(earlier[name], later[name]) for name in earlier if name in later}

    def steps(self, start: int, stop: int) -> np.ndarray:
        return np.hstack([part.steps(start, stop) for part in self._parts])

    def total(self, start: int, stop: int) -> np.ndarray:
        return np.concatenate([part.total(start, stop) for part in self._parts])

    def block(self, origin: int, start: int, stop: int) -> np.ndarray:
        return np.concatenate([part.block(origin, start, stop) for part in self._parts])

    def step_rows(self, origin: int, step: int) -> np.ndarray:
        return np.hstack([part.step_rows(origin, step) for part in self._parts])

    def predictive(self, origin: int, stop: int, seed: int) -> np.ndarray:
        return np.concatenate(
            [p.predictive(origin, stop, derive(seed, p.origin)) for p in self._parts]
        )

    def simulated(self, origin: int, stop: int, seed: int) -> np.ndarray:
        return np.hstack([p.simulated(origin, stop, derive(seed, p.origin)) for p in self._parts])


Proposal = Posterior | Pooled
