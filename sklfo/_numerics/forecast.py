"""Summaries and scores of a forecast that is given as weighted predictive draws.

In the formulas, y is an observed value, x_s a draw of it, w_s that draw's weight and e_s = x_s - y
its error. The CRPS and the energy score are as in Gneiting and Raftery (2007), "Strictly proper
scoring rules, prediction, and estimation", with the sign that makes less better.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from sklfo._numerics.population import resampled
from sklfo._numerics.sketch import SKETCH_LEVELS, make_sketches

# The cost of all pairs grows with the square of the draws. With more draws than this, the energy
# score pairs each with only _PARTNERS others.
_ALL_PAIRS_UP_TO = 500
_PARTNERS = 32
# without_extremes pulls in this many draws at each end, but never more than 1 in 200.
_EXTREMES = 3
# The energy score clips errors here, so that their squares do not overflow.
_LARGEST_ERROR = 1e150


class WeightedForecast:
    """Draws of shape ``(n_draws, n_values)``, their normalised weights and what was observed.

    Every score but the energy score has one entry for each observed value. ``interval`` is the
    probability of the central interval behind ``coverage`` and ``interval_width``, and ``rng``
    splits ties in ``pit``.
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
        # The scores are computed from errors, of shape (n_values, n_draws), because sums of those
        # keep their digits where the series' level dwarfs its noise.
        self._errors = np.ascontiguousarray(draws.T) - observed[:, None]

    @cached_property
    def _sorted(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each value's ascending errors, their weights, and cumsum(weights) - weights / 2."""
        order = np.argsort(self._errors, axis=1)
        weights = self.weights[order]
        errors = np.take_along_axis(self._errors, order, axis=1)
        return errors, weights, np.cumsum(weights, axis=1) - weights / 2

    @cached_property
    def _bounds(self) -> np.ndarray:
        """The lower and upper ends of the central interval, with shape ``(2, n_values)``."""
        return self.quantiles(interval_ends(self._interval))

    @cached_property
    def _below_and_tied(self) -> tuple[np.ndarray, np.ndarray]:
        """P(X < y) and P(X = y) for each value."""
        return (self._errors < 0) @ self.weights, (self._errors == 0) @ self.weights

    def mean(self) -> np.ndarray:
        return self.observed + self._errors @ self.weights

    def quantiles(self, levels: Sequence[float] | np.ndarray) -> np.ndarray:
        """For each level, the smallest draw at which the cumulative weight reaches that level.

        The shape is ``(n_levels, n_values)``. Nothing is interpolated, so the quantiles of counts
        stay whole.
        """
        errors, weights, middles = self._sorted
        found = np.empty((len(levels), len(errors)))
        for value, cumulative in enumerate(middles + weights / 2):
            positions = np.minimum(np.searchsorted(cumulative, levels), len(cumulative) - 1)
            found[:, value] = errors[value, positions]
        return self.observed + found

    def median(self) -> np.ndarray:
        return self.quantiles([0.5])[0]

    def sketches(self) -> np.ndarray:
        """For each value, the summary of its distribution from which mixtures are scored."""
        return make_sketches(self.quantiles(SKETCH_LEVELS).T, *self._below_and_tied)

    def without_extremes(self) -> "WeightedForecast":
        """The forecast winsorised: each value's few highest and lowest draws are set to the next.

        A score that changes much between the two forecasts is decided by a few draws.
        """
        errors, count = self._sorted[0], min(_EXTREMES, len(self.weights) // 200)
        bounds = errors[:, count, None], errors[:, -1 - count, None]
        draws = self._errors.clip(*bounds).T + self.observed
        return WeightedForecast(draws, self.weights, self.observed, self._interval, self._rng)

    def rmse(self) -> np.ndarray:
        """sqrt(sum(w_s * e_s^2)): the error of the draws themselves, so their spread counts too."""
        return np.sqrt(self._errors**2 @ self.weights)

    def squared_error(self, *, of_median: bool = False) -> np.ndarray:
        return self.absolute_error(of_median=of_median) ** 2

    def absolute_error(self, *, of_median: bool = False) -> np.ndarray:
        """The distance from y to the forecast's mean, or to its median."""
        return np.abs(self.median() - self.observed if of_median else self._errors @ self.weights)

    def crps(self) -> np.ndarray:
        """The continuous ranked probability score, E|X - y| - E|X - X'| / 2 for draws X and X'.

        It is estimated as the mean over pairs of distinct draws, weighted by w_s * w_t, of

            (|e_s| + |e_t| - |e_s - e_t|) / 2.

        That term is the smaller of |e_s| and |e_t| if the errors have one sign, and otherwise 0. So
        no term is negative, no lone draw counts for much however far out, and one sort gives the
        sum. With equal weights this is the unbiased estimator of Ferro (2014), "Fair scores for
        ensemble forecasts".
        """
        errors, weights, _ = self._sorted
        below, above = _sums_before(weights), _sums_before(weights[:, ::-1])[:, ::-1]
        pair_weight = (weights * below).sum(axis=1)
        if not pair_weight.all():  # one draw has all the weight
            return self.absolute_error()
        # A pair's term is this draw's error if the other draw lies farther out on the same side.
        farther_out = np.where(errors < 0, below, above)
        return (weights * np.abs(errors) * farther_out).sum(axis=1) / pair_weight

    def wis(self, levels: Sequence[float]) -> np.ndarray:
        return weighted_interval_score(self.quantiles(levels), levels, self.observed)

    def energy(self) -> np.ndarray:
        """The energy score, which is one number for all the values together.

        It is the formula of ``crps`` with each draw's errors as one vector, and |.| as Euclidean
        length.
        """
        if len(self._errors) == 1:
            return self.crps()
        errors, weights = self._errors.clip(-_LARGEST_ERROR, _LARGEST_ERROR), self.weights
        lengths, n_draws = np.linalg.norm(errors, axis=0), len(weights)
        if n_draws <= _ALL_PAIRS_UP_TO:
            shares = np.outer(weights, weights) * ~np.eye(n_draws, dtype=bool)
            terms = _energy_terms(lengths[:, None], lengths, errors.T @ errors)
            total, pair_weight = (shares * terms).sum(), shares.sum()
        else:
            # A few partners for each draw, resampled by weight, add little to the draws' own error.
            # They are shuffled with a fixed seed, so that asking for this score changes no other.
            chosen = np.random.default_rng(0).permutation(resampled(weights, 0.5))
            chosen = np.append(chosen, chosen[:_PARTNERS])
            partners, their_lengths = errors[:, chosen].copy(), lengths[chosen]
            total = pair_weight = 0
            for shift in range(_PARTNERS):
                theirs = slice(shift, shift + n_draws)
                products = np.einsum("vs,vs->s", errors, partners[:, theirs])
                shares = weights * (chosen[theirs] != np.arange(n_draws))
                total += shares @ _energy_terms(lengths, their_lengths[theirs], products)
                pair_weight += shares.sum()
        # The pairs have no weight if one draw has it all.
        return np.asarray(total / pair_weight if pair_weight else lengths @ weights)

    def coverage(self) -> np.ndarray:
        """1 where y is in the central interval, its ends included, and 0 elsewhere."""
        lower, upper = self._bounds
        return ((lower <= self.observed) & (self.observed <= upper)).astype(float)

    def interval_width(self) -> np.ndarray:
        return self._bounds[1] - self._bounds[0]

    def pit(self) -> np.ndarray:
        """The randomised probability integral transform, P(X < y) + U * P(X = y) for a uniform U.

        Splitting ties at random keeps the PIT of a calibrated forecast uniform for counts too. See
        Czado, Gneiting and Held (2009), "Predictive model assessment for count data".
        """
        below, tied = self._below_and_tied
        return below + tied * self._rng.random(len(tied))


def interval_ends(interval: float) -> tuple[float, float]:
    """The levels of the quantiles that bound a central interval of this probability."""
    return (1 - interval) / 2, (1 + interval) / 2


def weighted_interval_score(
    quantiles: np.ndarray, levels: Sequence[float], observed: np.ndarray
) -> np.ndarray:
    """Twice the mean pinball loss: 2 * mean(([y < q] - level) * (q - y)) over the quantiles q.

    ``quantiles`` has shape ``(n_levels, n_values)``. If the levels are the median and the ends of
    central intervals, this is the weighted interval score of Bracher, Ray, Gneiting and Reich
    (2021), "Evaluating epidemic forecasts in an interval format".
    """
    excess = quantiles - observed
    return 2 * (excess * ((excess > 0) - np.array(levels)[:, None])).mean(axis=0)


def _sums_before(weights: np.ndarray) -> np.ndarray:
    """The sum of the weights to the left of each, with no subtraction to lose a small one."""
    sums = np.zeros_like(weights)
    np.cumsum(weights[:, :-1], axis=1, out=sums[:, 1:])
    return sums


def _energy_terms(one: np.ndarray, other: np.ndarray, products: np.ndarray) -> np.ndarray:
    """(|a| + |b| - |a - b|) / 2 for vectors a and b, from their lengths and dot products.

    It is computed as (|a| |b| + a.b) / (|a| + |b| + |a - b|), which keeps its digits where one
    vector is far longer than the other.
    """
    apart = np.sqrt(np.maximum(one**2 + other**2 - 2 * products, 0))
    return np.maximum(one * other + products, 0) / (one + other + apart + 1e-300)
