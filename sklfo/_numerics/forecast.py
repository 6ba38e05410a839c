"""Summaries and scores of weighted predictive draws."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np


class WeightedForecast:
    """Draws of shape ``(n_draws, n_values)``, their normalised weights and what was observed.

    Every score has one entry per observed value.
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
        # A draw paired with itself says nothing about the spread.
        distinct_pairs = max(1 - self.weights @ self.weights, 1e-12)
        return np.abs(self._errors) @ self.weights - half_spread / distinct_pairs

    def coverage(self) -> np.ndarray:
        lower, upper = self._bounds
        return ((lower <= self.observed) & (self.observed <= upper)).astype(float)

    def interval_width(self) -> np.ndarray:
        return self._bounds[1] - self._bounds[0]

    def pit(self) -> np.ndarray:
        # Ties are split at random, which keeps the PIT of counts uniform.
        tied = (self._errors == 0) @ self.weights
        return (self._errors < 0) @ self.weights + tied * self._rng.random(len(tied))
