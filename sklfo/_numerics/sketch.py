"""A small summary of a predictive distribution, and the mixtures of such summaries.

A run cannot keep thousands of draws for each value that it predicts, yet the quantiles and the CRPS
of a mixture do not follow from those of its parts. So it keeps a *sketch* of each distribution:

- its quantiles at 65 levels, which lie a tenth of a standard deviation apart if it is normal;
- the exact probabilities P(X < y) and P(X = y) at the observed value y.

Between the quantiles, the distribution function is taken to be linear. For a normal distribution
that is off by 0.0003 at most, against a Monte Carlo error of up to 0.008 from 4,000 draws. The
0.07% beyond each outer quantile is put at that quantile.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

SKETCH_LEVELS = ndtr(np.linspace(-3.2, 3.2, 65))
# Single precision halves the size. It loses nothing that matters, since the median is kept apart.
_SKETCH = np.dtype(
    [("median", "f8"), ("below", "f8"), ("tied", "f8"), ("offsets", "f4", len(SKETCH_LEVELS))]
)
# The distribution function at the quantiles. Each outer one stands twice, for the jump there.
_HEIGHTS = np.concatenate([[0], SKETCH_LEVELS, [1]])
# A quantile this near to a whole number is one. Draws of counts are whole but for rounding.
_WHOLE_TOLERANCE = 1e-9


def make_sketches(quantiles: np.ndarray, below: np.ndarray, tied: np.ndarray) -> np.ndarray:
    """A record for each value, from its quantiles at ``SKETCH_LEVELS``, P(X < y) and P(X = y)."""
    sketches, largest = np.empty(len(quantiles), _SKETCH), np.finfo(np.float32).max
    sketches["median"] = median = quantiles[:, len(SKETCH_LEVELS) // 2]
    sketches["below"], sketches["tied"] = below, tied
    sketches["offsets"] = np.clip(quantiles - median[:, None], -largest, largest)
    return sketches


class SketchMixture:
    """The mixture F = sum_k w_k F_k of sketched distributions, for each of several values.

    ``sketches`` and ``weights`` both have shape ``(n_values, n_parts)``. Every F_k is linear
    between the *knots*, which are the quantiles of all parts in ascending order, and so F is too.
    """

    def __init__(self, sketches: np.ndarray, weights: np.ndarray) -> None:
        self._weights = weights
        self.below = (weights * sketches["below"]).sum(axis=1)  # P(X < y)
        self.tied = (weights * sketches["tied"]).sum(axis=1)  # P(X = y)
        quantiles = sketches["median"][..., None] + sketches["offsets"]
        is_whole = np.abs(quantiles - np.round(quantiles)) < _WHOLE_TOLERANCE
        self._is_count = is_whole.all(axis=(1, 2)) & (np.ptp(quantiles, axis=(1, 2)) > 0.5)
        own = np.pad(quantiles, ((0, 0), (0, 0), (1, 1)), mode="edge")
        order = np.argsort(own.reshape(len(own), -1), axis=1, kind="stable")
        self._knots = np.take_along_axis(own.reshape(len(own), -1), order, axis=1)
        owners = order // own.shape[2]
        self._parts = np.stack(
            [self._heights(own[:, k], owners == k) for k in range(own.shape[1])], axis=1
        )
        self._mixed = np.einsum("vk,vkj->vj", weights, self._parts)

    def _heights(self, own: np.ndarray, is_own: np.ndarray) -> np.ndarray:
        """One part's distribution function at all knots, from its ``own`` and where those lie.

        Equal knots get rising heights, which is how the function jumps.
        """
        last = (is_own.cumsum(axis=1) - 1).clip(0)
        following = np.minimum(last + 1, own.shape[1] - 1)
        low, high = (np.take_along_axis(own, at, axis=1) for at in (last, following))
        return _interpolated(self._knots, low, high, _HEIGHTS[last], _HEIGHTS[following])

    def quantiles(self, levels: Sequence[float] | np.ndarray) -> np.ndarray:
        """The inverse of F, in shape ``(n_levels, n_values)``. Those of counts are rounded."""
        found, values = np.empty((len(levels), len(self._knots))), np.arange(len(self._knots))
        for row, level in zip(found, levels, strict=True):
            above = (self._mixed < level).sum(axis=1).clip(1, self._knots.shape[1] - 1)
            ends = [(values, above - 1), (values, above)]
            row[:] = _interpolated(
                level, *(self._mixed[end] for end in ends), *(self._knots[end] for end in ends)
            )
        return np.where(self._is_count, np.round(found), found)

    def crps(self, of_parts: np.ndarray) -> np.ndarray:
        """The mixture's CRPS, from its parts' in shape ``(n_values, n_parts)``.

        A CRPS is the integral of (F(x) - [x >= y])^2. Splitting the mean square over the parts into
        a squared mean and a variance gives

            CRPS(F) = sum_k w_k CRPS(F_k) - integral of sum_k w_k (F_k(x) - F(x))^2.

        Only the last term, which does not depend on y, comes from the sketches. Between knots that
        are h apart, a line from a to b has the squared integral h (a^2 + a b + b^2) / 3.
        """
        apart = self._parts - self._mixed[:, None]
        a, b = apart[..., :-1], apart[..., 1:]
        spread = np.einsum("vkj,vj->vk", a**2 + a * b + b**2, np.diff(self._knots)) / 3
        return (self._weights * (of_parts - spread)).sum(axis=1)

    def sketches(self) -> np.ndarray:
        """The mixture's own sketches, so that it can be a part of another."""
        return make_sketches(self.quantiles(SKETCH_LEVELS).T, self.below, self.tied)


def _interpolated(
    x: np.ndarray | float, x0: np.ndarray, x1: np.ndarray, y0: np.ndarray, y1: np.ndarray
) -> np.ndarray:
    """The line from (x0, y0) to (x1, y1) at x, or y0 where x0 equals x1."""
    share = np.divide(x - x0, x1 - x0, out=np.zeros_like(x0), where=x1 > x0)
    return y0 + share * (y1 - y0)
