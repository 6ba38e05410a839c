"""Summaries and scores of weighted predictive draws."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from sklfo._numerics.population import resampled

_ALL_PAIRS_UP_TO = 500  # draws
_PARTNERS = 48


class WeightedForecast:
    """Draws of shape ``(n_draws, n_values)``, their normalised weights and what was observed.

    Every score but the energy has one entry per observed value.
    """

    def __init__(
        self,
        draws: np.ndarray,
        weights: np.ndarray,
        observed: np.ndarray,
        interval: float,
        rng: np.random.Generator,
    ) -> None:
        self.draws, self.weights, self.observed = draws, weights, observed
        self._interval, self._rng = interval, rng
        # Errors keep their digits where the level dwarfs the noise.
        self._errors = np.ascontiguousarray(draws.T) - observed[:, None]

    @cached_property
    def _sorted(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Ascending errors, their weights, and the probability at the middle of each weight."""
        order = np.argsort(self._errors, axis=1)
        weights = self.weights[order]
        errors = np.take_along_axis(self._errors, order, axis=1)
        return errors, weights, np.cumsum(weights, axis=1) - weights / 2

    @cached_property
    def _bounds(self) -> np.ndarray:
        return self.quantiles([(1 - self._interval) / 2, (1 + self._interval) / 2])

    def mean(self) -> np.ndarray:
        return self.observed + self._errors @ self.weights

    def quantiles(self, levels: Sequence[float]) -> np.ndarray:
        """Shape ``(n_levels, n_values)``. Each is one of the draws, so counts stay whole."""
        errors, weights, middles = self._sorted
        found = np.empty((len(levels), len(errors)))
        for value, cumulative in enumerate(middles + weights / 2):
            positions = np.minimum(np.searchsorted(cumulative, levels), len(cumulative) - 1)
            found[:, value] = errors[value, positions]
        return self.observed + found

    def rmse(self) -> np.ndarray:
        return np.sqrt(self._errors**2 @ self.weights)

    def squared_error(self) -> np.ndarray:
        return (self._errors @ self.weights) ** 2

    def absolute_error(self) -> np.ndarray:
        return np.abs(self._errors @ self.weights)

    def crps(self) -> np.ndarray:
        errors, weights, middles = self._sorted
        half_spread = (weights * errors * (2 * middles - 1)).sum(axis=1)
        return np.abs(self._errors) @ self.weights - half_spread / self._distinct_pairs

    def wis(self, levels: Sequence[float]) -> np.ndarray:
        """Twice the mean pinball loss: for a median and central intervals, their weighted score."""
        excess = self.quantiles(levels) - self.observed
        return 2 * (excess * ((excess > 0) - np.array(levels)[:, None])).mean(axis=0)

    def energy(self) -> np.ndarray:
        """The CRPS of the whole block as one vector, by Euclidean distance."""
        if len(self._errors) == 1:
            return self.crps()
        distance = np.linalg.norm(self._errors, axis=0) @ self.weights
        return np.asarray(distance - self._mean_separation() / 2 / self._distinct_pairs)

    def _mean_separation(self) -> float:
        errors, weights, n_draws = self._errors, self.weights, len(self.weights)
        if n_draws <= _ALL_PAIRS_UP_TO:
            return float(weights @ cdist(errors.T, errors.T) @ weights)
        # A few partners for each draw, taken by weight, add little to the draws' own error. Their
        # stream is fixed, so that asking for this score changes no other.
        rng, total = np.random.default_rng(0), 0.0
        partners = errors.take(rng.permutation(resampled(weights, 0.5)), axis=1)
        for shift in range(_PARTNERS):
            apart = errors - np.roll(partners, shift, axis=1)
            total += np.sqrt(np.einsum("vs,vs->s", apart, apart)) @ weights
        return total / _PARTNERS

    @property
    def _distinct_pairs(self) -> float:
        """Their share. A draw paired with itself says nothing about the spread."""
        return max(1 - self.weights @ self.weights, 1e-12)

    def coverage(self) -> np.ndarray:
        lower, upper = self._bounds
        return ((lower <= self.observed) & (self.observed <= upper)).astype(float)

    def interval_width(self) -> np.ndarray:
        return self._bounds[1] - self._bounds[0]

    def pit(self) -> np.ndarray:
        # Ties are split at random, which keeps the PIT of counts uniform.
        tied = (self._errors == 0) @ self.weights
        return (self._errors < 0) @ self.weights + tied * self._rng.random(len(tied))
