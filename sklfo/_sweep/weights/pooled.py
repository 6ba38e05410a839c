"""The draws of two successive fits as one proposal, by the balance heuristic.

Let l be a draw's log likelihood of the steps between the fits, and c the bridge estimate of the log
ratio of their evidences, with that of their numbers of draws. Up to a constant, the earlier
posterior over the mixture of the two is then 1 / (1 + exp(l - c)). From there the ratios go on as
those of a single fit do. Veach and Guibas (1995), "Optimally combining sampling techniques".
"""

import numpy as np
from scipy.special import expit

from sklfo._estimator.posterior import Posterior
from sklfo._numerics.autocorrelation import autocorrelation_time
from sklfo._numerics.bridge import bridge_constant, bridge_precision, with_bridge_influence
from sklfo._runtime.seeds import derive

_MIN_OVERLAP = 20  # draws that could be of either fit


class Pooled:
    """Stands in for a :class:`Posterior` at the origins from the earlier fit to the later one."""

    def __init__(self, earlier: Posterior, later: Posterior, log_odds: np.ndarray) -> None:
        self._parts, self._log_odds = (earlier, later), log_odds
        self.series, self.origin = earlier.series, earlier.origin
        self.has_side_terms = earlier.has_side_terms
        self.log_ratio = -np.logaddexp(0, log_odds)
        # Short chains may be slow in the very direction in which the posterior moves.
        slowest = max(autocorrelation_time(part[None]) for part in self.overlap_weights())
        self.r_eff = min(earlier.r_eff, later.r_eff, 1 / slowest)

    @classmethod
    def of(cls, earlier: Posterior, later: Posterior) -> "Pooled | None":
        """None if the posteriors overlap too little to be bridged, as after a shock."""
        between = [part.total(earlier.origin, later.origin) for part in (earlier, later)]
        if not (np.isfinite(between[0]).any() and np.isfinite(between[1]).all()):
            return None
        log_odds = np.concatenate(between) - bridge_constant(*between)
        return cls(earlier, later, log_odds) if bridge_precision(log_odds) >= _MIN_OVERLAP else None

    @property
    def squared_distance(self) -> float:
        """About D^2, where D is the distance between the posteriors in their standard deviations.

        With n1 and n2 draws of normal posteriors, the bridge's precision is roughly exp(-D^2 / 4)
        times its greatest value, n1 * n2 / (n1 + n2). Beyond D^2 = 3 this understates D^2 a little.
        """
        greatest = 1 / sum(1 / part.count_draws() for part in self._parts)
        return -4 * float(np.log(bridge_precision(self._log_odds) / greatest))

    def overlap_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """Weights for each fit's draws, under which both stand for one density between the two."""
        earlier, later = np.split(self._log_odds, [self._parts[0].count_draws()])
        return expit(earlier) / expit(earlier).sum(), expit(-later) / expit(-later).sum()

    def split_influence(self, influence: np.ndarray) -> list[tuple[Posterior, np.ndarray]]:
        """Each fit with its part. Their sizes are fixed, so only the spread within them counts."""
        influence = with_bridge_influence(influence, self._log_odds)
        shares = np.split(influence, [self._parts[0].count_draws()], axis=-1)
        return [
            (fit, share - share.mean(axis=-1, keepdims=True))
            for fit, share in zip(self._parts, shares, strict=True)
        ]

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
