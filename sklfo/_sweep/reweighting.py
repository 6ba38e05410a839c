"""Weights and predictive densities for a batch of neighbouring origins."""

from typing import Any, NamedTuple

import numpy as np

from sklfo._numerics.psis import exponentiate, smooth_tail, tail_length
from sklfo._sweep.plan import Plan


class Reweighted(NamedTuple):
    """One row per origin. ``joint`` is the weights times the block's likelihood."""

    log_ratios: np.ndarray
    weights: np.ndarray
    joint: np.ndarray
    log_scale: np.ndarray  # of joint, relative to weights
    pareto_k: np.ndarray


def reweight(
    posterior: Any, origins: np.ndarray, anchor: int, log_ratio: Any, plan: Plan
) -> Reweighted:
    """Carry the ``log_ratio`` at step ``anchor`` over to the origins, and smooth it there."""
    low, high = min(anchor, int(origins.min())), max(anchor, int(origins.max()))
    if plan.gap or plan.slides:
        log_ratios = _log_ratio_path(posterior, low, high, anchor, log_ratio, plan)[origins - low]
        blocks = np.array([posterior.block(o, *plan.block(o)) for o in origins.tolist()])
        ratios, ratio_peaks = exponentiate(log_ratios)
        with np.errstate(invalid="ignore"):
            joint, joint_peaks = exponentiate(log_ratios + blocks)
    else:
        # A ratio times its block's likelihood is the ratio one horizon later, so a single pass of
        # exponentials serves as both.
        high = max(high, int(origins.max()) + plan.horizon)
        path = _log_ratio_path(posterior, low, high, anchor, log_ratio, plan)
        now, later = _evenly_spaced(origins - low), _evenly_spaced(origins - low + plan.horizon)
        if len(path) <= 2 * len(origins):
            scaled, peaks = exponentiate(path)
            joint, joint_peaks = scaled[later].copy(), peaks[later]
            ratios, ratio_peaks = np.ascontiguousarray(scaled[now]), peaks[now]
        else:
            (ratios, ratio_peaks), (joint, joint_peaks) = (
                exponentiate(path[now]),
                exponentiate(path[later]),
            )
        log_ratios = path[now]

    log_scale = joint_peaks - ratio_peaks
    if plan.method == "exact":
        return Reweighted(log_ratios, ratios, joint, log_scale, np.zeros(len(origins)))
    tail = smooth_tail(ratios, tail_length(ratios.shape[1], posterior.r_eff))
    tail.apply(ratios, joint)
    return Reweighted(log_ratios, ratios, joint, log_scale, tail.pareto_k)


def _log_ratio_path(
    posterior: Any, low: int, high: int, anchor: int, log_ratio: Any, plan: Plan
) -> np.ndarray:
    """The log ratio at every origin from ``low`` to ``high``, both included."""
    changes = posterior.steps(low, high)
    path = np.empty((high - low + 1, changes.shape[1]))
    path[anchor - low] = log_ratio
    # An impossible value that leaves the window gives NaN, which ends in a refit.
    with np.errstate(invalid="ignore"):
        if plan.slides and plan.window_start(high) > plan.window_start(low):
            dropped = posterior.steps(plan.window_start(low), plan.window_start(high))
            changes = changes.copy()
            changes[-len(dropped) :] -= dropped
        # Row by row is several times faster than np.cumsum along the leading axis.
        for row in range(anchor - low, high - low):
            np.add(path[row], changes[row], out=path[row + 1])
        for row in range(anchor - low - 1, -1, -1):
            np.subtract(path[row + 1], changes[row], out=path[row])
    return path


def _evenly_spaced(indices: np.ndarray) -> slice:
    """The same indices as a slice, which selects rows without copying them."""
    step = int(indices[1] - indices[0]) if len(indices) > 1 else 1
    stop = int(indices[-1]) + step
    return slice(int(indices[0]), stop if stop >= 0 else None, step)
