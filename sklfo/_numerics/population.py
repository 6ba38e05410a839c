"""Resampling, and Metropolis proposals for a population of points."""

import numpy as np

from sklfo._numerics.moment_matching import Affine

_DEGREES_OF_FREEDOM = 6


def resampled(weights: np.ndarray, offset: float) -> np.ndarray:
    """As many positions as weights, each about in proportion to its weight."""
    cumulative = weights.cumsum()
    levels = (np.arange(len(weights)) + offset) / len(weights)
    return np.searchsorted(cumulative, levels * cumulative[-1])


def crank_nicolson(
    points: np.ndarray, shape: Affine, sizes: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Proposals that leave a Student-t of this shape as it is, and their log Hastings ratios.

    A size near 0 is a short step, and a size of 1 is a new direction altogether.
    """
    old = shape.inverse(points)
    power = (_DEGREES_OF_FREEDOM + points.shape[1]) / 2

    def spread(standard: np.ndarray) -> np.ndarray:
        return _DEGREES_OF_FREEDOM + (standard**2).sum(axis=1)

    scales = np.sqrt(spread(old) / 2 / rng.standard_gamma(power, len(old)))
    noise = rng.standard_normal(old.shape) * (sizes * scales)[:, None]
    new = np.sqrt(1 - sizes**2)[:, None] * old + noise
    return shape(new), power * np.log(spread(new) / spread(old))


def strongest_correlation(before: np.ndarray, after: np.ndarray) -> float:
    """Of any column with itself, some steps later."""
    before, after = before - before.mean(axis=0), after - after.mean(axis=0)
    norms = np.linalg.norm(before, axis=0) * np.linalg.norm(after, axis=0)
    return float(np.max((before * after).sum(axis=0) / np.where(norms > 0, norms, 1)))
