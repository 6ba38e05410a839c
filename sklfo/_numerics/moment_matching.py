"""Importance weighted moment matching (Paananen et al. 2021)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sklfo._numerics.psis import psis

# Weights are worth improving once k or the effective share of the draws passes these.
DEGRADED_K = 0.5
DEGRADED_SHARE = 0.3

_MAX_MOVES = 5
_WIDENING = 0.4
_MIN_DRAWS_PER_PARAMETER = 5


class Moved(NamedTuple):
    points: np.ndarray
    log_ratios: np.ndarray
    ess: float


def match_moments(
    points: np.ndarray,
    log_ratios: np.ndarray,
    log_proposal: np.ndarray,
    log_target: Callable[[np.ndarray], np.ndarray],
    *,
    r_eff: float,
    k_threshold: float,
) -> Moved | None:
    """Move points to their weighted mean and covariance; None unless that gives sound weights.

    The moves are affine, so a point keeps its ``log_proposal`` up to a shared constant. A low k
    alone does not prove that moved points cover the target, so the ESS must be high too.
    """
    n_draws, n_parameters = points.shape
    current = psis(log_ratios, r_eff=r_eff)
    if current.ess / r_eff < _MIN_DRAWS_PER_PARAMETER * (n_parameters + 1):
        return None
    accepted, width = None, 1.0
    for _ in range(_MAX_MOVES):
        try:
            points = _reshaped(points, np.exp(current.log_weights), width)
        except np.linalg.LinAlgError:
            break
        log_ratios = log_target(points) - log_proposal
        if not np.all(log_ratios < np.inf):
            break
        previous, current = current, psis(log_ratios, r_eff=r_eff)
        share = current.ess / (r_eff * n_draws)
        if share >= DEGRADED_SHARE and current.pareto_k > k_threshold:
            # The bulk fits but a tail is too short, as when skewed draws meet a rounder target.
            width += _WIDENING / np.sqrt(n_parameters)
            continue
        if share >= DEGRADED_SHARE and (accepted is None or current.ess > accepted.ess):
            accepted = Moved(points, log_ratios, float(current.ess))
        if share >= 2 * DEGRADED_SHARE or current.ess <= previous.ess:
            break
    return accepted


def _reshaped(points: np.ndarray, weights: np.ndarray, width: float) -> np.ndarray:
    """Give the points their weighted mean, and their weighted spread times ``width``."""
    varying = np.ptp(points, axis=0) > 0
    centre, spread = points[:, varying].mean(axis=0), points[:, varying].std(axis=0)
    standard = (points[:, varying] - centre) / spread
    mean = weights @ standard
    plain = np.linalg.cholesky(standard.T @ standard / len(points))
    weighted = width * np.linalg.cholesky((standard - mean).T * weights @ (standard - mean))
    moved = points.copy()
    moved[:, varying] = centre + spread * (mean + standard @ np.linalg.solve(plain.T, weighted.T))
    return moved
