"""Summaries and scores of weighted predictive draws."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from sklfo._numerics.population import resampled

_ALL_PAIRS_UP_TO = 500  # draws
_PARTNERS = 32
_EXTREMES = 3  # draws at each end
_FAR = 1e150  # errors beyond this would overflow when squared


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

    def median(self) -> np.ndarray:
        return self.quantiles([0.5])[0]

    def without_extremes(self) -> "WeightedForecast":
        """With the few highest and lowest draws of each value pulled in to the next."""
        errors, count = self._sorted[0], min(_EXTREMES, len(self.weights) // 200)
        bounds = errors[:, count, None], errors[:, -1 - count, None]
        draws = self._errors.clip(*bounds).T + self.observed
        return WeightedForecast(draws, self.weights, self.observed, self._interval, self._rng)

    def rmse(self) -> np.ndarray:
        return np.sqrt(self._errors**2 @ self.weights)

    def squared_error(self, *, of_median: bool = False) -> np.ndarray:
        return self.absolute_error(of_median=of_median) ** 2

    def absolute_error(self, *, of_median: bool = False) -> np.ndarray:
        return np.abs(self.median() - self.observed if of_median else self._errors @ self.weights)

    def crps(self) -> np.ndarray:
        """The weighted mean, over pairs of distinct draws, of ``(|a| + |b| - |a - b|) / 2``.

        For errors a and b that is the smaller of the two if they have one sign, and else 0. So no
        term is negative and no lone draw counts for much, however far out. With equal weights this
        is the "fair" estimator, which has no bias.
        """
        errors, weights, _ = self._sorted
        below, above = _before(weights), _before(weights[:, ::-1])[:, ::-1]
        n_pairs = (weights * below).sum(axis=1)
        if not n_pairs.all():  # one draw has all the weight
            return self.absolute_error()
        return (weights * np.abs(errors) * np.where(errors < 0, below, above)).sum(axis=1) / n_pairs

    def wis(self, levels: Sequence[float]) -> np.ndarray:
        """Twice the mean pinball loss: for a median and central intervals, their weighted score."""
        excess = self.quantiles(levels) - self.observed
        return 2 * (excess * ((excess > 0) - np.array(levels)[:, None])).mean(axis=0)

    def energy(self) -> np.ndarray:
        """The CRPS of the whole block as one vector, by Euclidean distance."""
        if len(self._errors) == 1:
            return self.crps()
        errors, weights = self._errors.clip(-_FAR, _FAR), self.weights
        lengths, n_draws = np.linalg.norm(errors, axis=0), len(weights)
        if n_draws <= _ALL_PAIRS_UP_TO:
            shares = np.outer(weights, weights) * ~np.eye(n_draws, dtype=bool)
            terms = _energy_terms(lengths[:, None], lengths, errors.T @ errors)
            total, n_pairs = (shares * terms).sum(), shares.sum()
        else:
            # A few partners for each draw, taken by weight, add little to the draws' own error.
            # Their stream is fixed, so that asking for this score changes no other.
            chosen = np.random.default_rng(0).permutation(resampled(weights, 0.5))
            chosen = np.append(chosen, chosen[:_PARTNERS])
            partners, their_lengths = errors[:, chosen].copy(), lengths[chosen]
            total = n_pairs = 0
            for shift in range(_PARTNERS):
                theirs = slice(shift, shift + n_draws)
                products = np.einsum("vs,vs->s", errors, partners[:, theirs])
                shares = weights * (chosen[theirs] != np.arange(n_draws))
                total += shares @ _energy_terms(lengths, their_lengths[theirs], products)
                n_pairs += shares.sum()
        return np.asarray(total / n_pairs if n_pairs else lengths @ weights)

    def coverage(self) -> np.ndarray:
        lower, upper = self._bounds
        return ((lower <= self.observed) & (self.observed <= upper)).astype(float)

    def interval_width(self) -> np.ndarray:
        return self._bounds[1] - self._bounds[0]

    def pit(self) -> np.ndarray:
        # Ties are split at random, which keeps the PIT of counts uniform.
        tied = (self._errors == 0) @ self.weights
        return (self._errors < 0) @ self.weights + tied * self._rng.random(len(tied))


def _before(weights: np.ndarray) -> np.ndarray:
    """The sum of the weights to the left of each, with no subtraction to lose a small one."""
    sums = np.zeros_like(weights)
    np.cumsum(weights[:, :-1], axis=1, out=sums[:, 1:])
    return sums


def _energy_terms(one: np.ndarray, other: np.ndarray, products: np.ndarray) -> np.ndarray:
    """``(|a| + |b| - |a - b|) / 2`` from the lengths and dot products, without cancellation."""
    apart = np.sqrt(np.maximum(one**2 + other**2 - 2 * products, 0))
    return np.maximum(one * other + products, 0) / (one + other + apart + 1e-300)
