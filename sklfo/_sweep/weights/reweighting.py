"""Weights and predictive densities for a batch of neighbouring origins."""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from sklfo._numerics.psis import exponentiate, smooth_tail, tail_length
from sklfo._sweep.route import Route
from sklfo._sweep.weights.pooled import Proposal


class Reweighted(NamedTuple):
    """One row per origin. ``joint`` is the weights times the block's likelihood."""

    log_ratios: np.ndarray
    weights: np.ndarray
    joint: np.ndarray
    log_scale: np.ndarray  # of joint, relative to weights
    pareto_k: np.ndarray


class Scratch:
    """Rows of draws kept from batch to batch. Fresh memory costs more than the sums done in it."""

    def __init__(self, n_rows: int, n_draws: int) -> None:
        self._block = np.empty((n_rows, n_draws))

    def arrays(self, *n_rows: int) -> list[np.ndarray]:
        if sum(n_rows) > len(self._block):
            self._block = np.empty((sum(n_rows), self._block.shape[1]))
        return [
            self._block[stop - size : stop]
            for size, stop in zip(n_rows, accumulate(n_rows), strict=True)
        ]


def reweight(
    posterior: Proposal,
    origins: np.ndarray,
    anchor: int,
    log_ratio: np.ndarray | float,
    route: Route,
    scratch: Scratch,
) -> Reweighted:
    """Carry the ``log_ratio`` at step ``anchor`` over to the origins, and smooth it there.

    The large arrays live in ``scratch``, so the next batch overwrites them.
    """
    low, high = min(anchor, int(origins.min())), max(anchor, int(origins.max()))
    # A ratio times its block's likelihood is the ratio at the block's end, unless steps are skipped
    # or dropped, or bring terms that are not scored.
    telescopes = not (route.gap or route.plan.slides or posterior.has_side_terms)
    stops = route.block(origins)[1]
    if telescopes:
        high = max(high, int(stops.max()))
    path, joint, scaled = scratch.arrays(high - low + 1, len(origins), 2 * len(origins))
    path[anchor - low] = log_ratio
    _extend_path(path, posterior, low, anchor, route)
    path = path[origins.min() - low :]
    now, later = _selector(origins - origins.min()), _selector(stops - origins.min())
    log_ratios = path[now]

    if telescopes and len(path) <= len(scaled):  # one pass of exponentials serves as both
        scaled, peaks = exponentiate(path, scaled[: len(path)])
        joint[:], joint_peaks = scaled[later], peaks[later]
        ratios, ratio_peaks = np.ascontiguousarray(scaled[now]), peaks[now]
    else:
        ratios, ratio_peaks = exponentiate(log_ratios, scaled[: len(origins)])
        if telescopes:
            joint[:] = path[later]
        else:
            _fill_with_blocks(joint, posterior, origins, route)
            with np.errstate(invalid="ignore"):
                joint += log_ratios
        joint, joint_peaks = exponentiate(joint, joint)

    log_scale = joint_peaks - ratio_peaks
    if route.plan.method == "exact":
        return Reweighted(log_ratios, ratios, joint, log_scale, np.zeros(len(origins)))
    tail = smooth_tail(ratios, tail_length(ratios.shape[1], posterior.r_eff))
    tail.apply(ratios, joint)
    return Reweighted(log_ratios, ratios, joint, log_scale, tail.pareto_k)


def jump(
    posterior: Proposal, anchor: int, origin: int, log_ratio: np.ndarray | float, route: Route
) -> np.ndarray:
    """Carry the ``log_ratio`` at ``anchor`` to a distant origin, in bounded memory."""
    low, high = sorted([anchor, int(origin)])
    gained = posterior.total(low, high)
    dropped = posterior.total(route.window_start(low), route.window_start(high))
    with np.errstate(invalid="ignore"):
        return log_ratio + np.sign(origin - anchor) * (gained - dropped)


def _extend_path(
    path: np.ndarray, posterior: Proposal, low: int, anchor: int, route: Route
) -> None:
    """From the log ratio at ``anchor``, fill in the others. The first row is origin ``low``."""
    high = low + len(path) - 1
    changes = posterior.steps(low, high)
    # An impossible value that leaves the window gives NaN, which ends in a refit.
    with np.errstate(invalid="ignore"):
        if route.plan.slides and route.window_start(high) > route.window_start(low):
            starts = np.array([route.window_start(step) for step in range(low, high + 1)])
            dropped = posterior.steps(int(starts[0]), int(starts[-1]))
            changes = changes.copy()
            leaves_at = np.repeat(np.arange(high - low), np.diff(starts)).tolist()
            for row, values in zip(leaves_at, dropped, strict=True):
                changes[row] -= values
        # Row by row is several times faster than np.cumsum along the leading axis.
        for row in range(anchor - low, high - low):
            np.add(path[row], changes[row], out=path[row + 1])
        for row in range(anchor - low - 1, -1, -1):
            np.subtract(path[row + 1], changes[row], out=path[row])


def _fill_with_blocks(
    out: np.ndarray, posterior: Proposal, origins: np.ndarray, route: Route
) -> None:
    """The log likelihood of each origin's block, from one call unless a gap changes it."""
    starts, stops = route.block(origins)
    if len(origins) == 1 or posterior.has_side_terms or (route.gap and not posterior.independent):
        for row, origin in enumerate(origins.tolist()):
            out[row] = posterior.block(origin, *map(int, route.block(origin)))
        return
    low = int(starts.min())
    steps = posterior.steps(low, int(stops.max()))
    for row, (start, stop) in enumerate(zip(starts - low, stops - low, strict=True)):
        steps[start:stop].sum(axis=0, out=out[row])


def _selector(indices: np.ndarray) -> slice | np.ndarray:
    """Evenly spaced indices as a slice, which selects rows without copying them."""
    step = int(indices[1] - indices[0]) if len(indices) > 1 else 1
    if not step or (np.diff(indices) != step).any():
        return indices
    stop = int(indices[-1]) + step
    return slice(int(indices[0]), stop if stop >= 0 else None, step)
