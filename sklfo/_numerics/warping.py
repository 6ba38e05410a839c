"""A normal distribution, bent to follow the funnels of a hierarchical posterior.

In such a posterior a few coordinates, the *drivers*, set the spread of many others, as the log of a
group's standard deviation does for its members. No normal has that shape. Let (h, z) be the points,
standardised with the drivers h first, and f(h) = (1, h, h^2) for each driver. Then

    u_j = (z_j - f(h) . a_j) * exp(-f(h) . b_j)

is much nearer to normal, if a_j fits the mean of z_j and b_j its log standard deviation. The map
leaves h alone, so it is invertible for any a and b, and its log Jacobian is -sum_j f(h) . b_j.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from sklfo._numerics.moment_matching import Affine

_MAX_DRIVERS = 8
# A driver's strength must exceed the first, plus the second times what chance alone would give.
_MIN_STRENGTH, _MIN_OVER_CHANCE = 0.1, 3
# f(h) is held constant from this far beyond the points, where its squares would run away.
_MARGIN = 0.5
_N_SCORING_STEPS, _MAX_RESIDUAL = 6, 10


def spread_drivers(points: np.ndarray, n_effective: float) -> list[int]:
    """The coordinates on which the spread of the others depends, strongest first.

    With r_j the residual of coordinate j given all the others, coordinate k has the strength

        sum over j != k of corr(x_k, |r_j|)^2,

    which by chance is about (number of coordinates) / ``n_effective``. Each driver is regressed out
    of the candidates before the next is chosen, so that one that only follows it is passed over.
    """
    shape, drivers = Affine.of(points), list[int]()
    residuals = solve_triangular(shape.factor, shape.inverse(points).T).T
    sizes, candidates = _standardised(np.abs(residuals)), _standardised(points)
    needed = _MIN_STRENGTH + _MIN_OVER_CHANCE * points.shape[1] / n_effective
    while len(drivers) < min(_MAX_DRIVERS, points.shape[1] - 1):
        correlations = _standardised(candidates).T @ sizes / len(points)
        np.fill_diagonal(correlations, 0)
        strengths = (correlations**2).sum(axis=1)
        strengths[drivers] = 0
        if not strengths.max() > needed:
            break
        drivers.append(int(strengths.argmax()))
        chosen = candidates[:, drivers[-1]]
        candidates = candidates - np.outer(chosen, chosen @ candidates / (chosen @ chosen))
    return drivers


class Warp(NamedTuple):
    """A map from standard points to a funnel-shaped distribution, with the methods of an Affine."""

    order: np.ndarray  # of the coordinates, with the drivers first
    outer: Affine  # from (h, z) to the points, in that order
    bend: "_Bend"  # from (h, u) to (h, z)
    inner: Affine  # from standard points to (h, u)

    @classmethod
    def of(cls, points: np.ndarray, weights: np.ndarray, drivers: list[int]) -> "Warp | Affine":
        """The map that follows these points, whose weights sum to 1. Affine if nothing drives."""
        if not drivers:
            return Affine.of(points, weights)
        order = np.append(drivers, np.delete(np.arange(points.shape[1]), drivers))
        outer = Affine.of(points[:, order], weights)
        standardised = outer.inverse(points[:, order])
        bend = _Bend.of(standardised, weights, len(drivers))
        return cls(order, outer, bend, Affine.of(bend.inverse(standardised), weights))

    def __call__(self, standard: np.ndarray) -> np.ndarray:
        return self.outer(self.bend(self.inner(standard)))[:, np.argsort(self.order)]

    def inverse(self, points: np.ndarray) -> np.ndarray:
        """The standard points that the map takes to ``points``."""
        return self.inner.inverse(self.bend.inverse(self.outer.inverse(points[:, self.order])))

    def log_normal_density(self, standard: np.ndarray) -> np.ndarray:
        """The log density of the bent normal at ``self(standard)``, without -d / 2 * log(2 pi)."""
        log_sds = self.bend.moments(self.inner(standard))[1]
        stretch = log_sds.sum(axis=1) + self.outer.log_determinant
        return self.inner.log_normal_density(standard) - stretch


class _Bend(NamedTuple):
    """The map from (h, u) to (h, z). Its coefficients have a column for every coordinate."""

    limits: np.ndarray  # the least and the greatest h at which f(h) still changes
    of_means: np.ndarray  # a, which is 0 for a driver
    of_log_sds: np.ndarray  # b, likewise

    @classmethod
    def of(cls, points: np.ndarray, weights: np.ndarray, n_drivers: int) -> "_Bend":
        """a is fitted by least squares, and b by Fisher scoring of a normal likelihood.

        For residuals e, a step adds to b the regression on f(h) of (e^2 / exp(2 f . b) - 1) / 2.
        """
        h, root = points[:, :n_drivers], np.sqrt(weights)
        limits = np.array([h.min(axis=0) - _MARGIN, h.max(axis=0) + _MARGIN])
        features = _features(points, limits)
        regress = np.linalg.pinv(features * root[:, None]) * root
        of_means = regress @ points
        squares, of_log_sds = (points - features @ of_means) ** 2, np.zeros_like(of_means)
        for _ in range(_N_SCORING_STEPS):
            excess = squares * np.exp(-2 * features @ of_log_sds) - 1
            of_log_sds += regress @ np.minimum(excess, _MAX_RESIDUAL) / 2
        of_means[:, :n_drivers] = of_log_sds[:, :n_drivers] = 0
        return cls(limits, of_means, of_log_sds)

    def moments(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means and log standard deviations of z, given the drivers of these points."""
        features = _features(points, self.limits)
        return features @ self.of_means, features @ self.of_log_sds

    def __call__(self, points: np.ndarray) -> np.ndarray:
        means, log_sds = self.moments(points)
        return means + points * np.exp(log_sds)

    def inverse(self, points: np.ndarray) -> np.ndarray:
        means, log_sds = self.moments(points)
        return (points - means) * np.exp(-log_sds)


def _features(points: np.ndarray, limits: np.ndarray) -> np.ndarray:
    h = np.clip(points[:, : limits.shape[1]], *limits)
    return np.c_[np.ones(len(h)), h, h**2]


def _standardised(columns: np.ndarray) -> np.ndarray:
    """A constant column becomes 0."""
    sds = columns.std(axis=0)
    return (columns - columns.mean(axis=0)) / np.where(sds > 0, sds, 1)
