"""Affine moves of weighted points (Paananen et al. 2021), and the size of a tempered step."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import brentq

from sklfo._numerics.psis import effective_size

_SMALLEST_LOG_STEP = -690.0


class Affine(NamedTuple):
    """Takes standard points, one per row, to ``shift + points @ factor``."""

    shift: np.ndarray
    factor: np.ndarray  # upper triangular

    @classmethod
    def of(
        cls, points: np.ndarray, weights: np.ndarray | None = None, noise: float = 0.0
    ) -> "Affine":
        """The map that gives standard points the mean and covariance of these weighted ones.

        If the points are standard themselves, ``noise`` is the variance of a weighted moment.
        """
        weights = np.full(len(points), 1 / len(points)) if weights is None else weights
        mean = weights @ points
        centred = points - mean
        covariance = centred.T * weights @ centred
        if noise:
            covariance = _denoised(covariance, noise)
        return cls(mean, np.linalg.cholesky(covariance).T)

    def __call__(self, standard: np.ndarray) -> np.ndarray:
        return self.shift + standard @ self.factor

    def inverse(self, points: np.ndarray) -> np.ndarray:
        return solve_triangular(self.factor, (points - self.shift).T, trans="T").T

    def after(self, first: "Affine") -> "Affine":
        return Affine(self(first.shift), first.factor @ self.factor)

    def log_normal_density(self, standard: np.ndarray) -> np.ndarray:
        """Where the map takes these points, if it takes a standard normal. It lacks 2 pi."""
        return -np.einsum("sp,sp->s", standard, standard) / 2 - self.log_determinant

    @property
    def log_determinant(self) -> float:
        return float(np.log(np.diag(self.factor)).sum())


def _denoised(covariance: np.ndarray, noise: float) -> np.ndarray:
    """Take from the eigenvalues the spread that noise alone would give them (Wigner's edge).

    With tens of parameters, a move that followed that noise would lose more than it gained.
    """
    values, vectors = np.linalg.eigh(covariance)
    logs = np.log(np.maximum(values, 1e-12))
    deviations = logs - np.median(logs)
    kept = np.sqrt(np.maximum(deviations**2 - 4 * len(values) * noise, 0))
    shrunk = np.sign(deviations) * kept
    return vectors * np.exp(shrunk + (logs - shrunk).mean()) @ vectors.T


def normalised(log_weights: np.ndarray) -> np.ndarray:
    """Weights that sum to 1, or zeros if every point is impossible."""
    peak = log_weights.max()
    if not np.isfinite(peak):
        return np.zeros(len(log_weights))
    weights = np.exp(log_weights - peak)
    return weights / weights.sum()


def effective_share(log_weights: np.ndarray) -> float:
    return float(effective_size(normalised(log_weights))) / len(log_weights)


def tempered_step(log_weights: np.ndarray, change: np.ndarray, left: float, floor: float) -> float:
    """The most of ``change``, up to ``left``, that keeps the effective share above ``floor``.

    It is 0 if no part of it does, as when it rules out most of the points.
    """

    def excess(log_step: float) -> float:
        return effective_share(log_weights + np.exp(log_step) * change) - floor

    if excess(np.log(left)) >= 0:
        return left
    low = np.log(left) - 8
    if excess(low) < 0 and excess(low := _SMALLEST_LOG_STEP) < 0:
        return 0.0
    return float(np.exp(brentq(excess, low, np.log(left), xtol=0.03)))
