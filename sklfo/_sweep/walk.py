"""Scoring origin after origin from one set of draws, until its weights give out."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sklfo._numerics.psis import smooth_tail, tail_length
from sklfo._sweep.forecasts import OriginMetrics, measure
from sklfo._sweep.mover import Mover
from sklfo._sweep.plan import Plan
from sklfo._sweep.posterior import steps_per_call
from sklfo._sweep.progress import Progress
from sklfo._sweep.reweighting import Reweighted, Scratch, jump, reweight

# Origins are smoothed together. More would leave the cache, and be wasted after a refit.
_VALUES_PER_BATCH = 2**17
_FIRST_BATCH = 24
# With a tail this heavy, a mean of densities is far too low and its own variance does not show it.
_HOPELESS_K = 2


class Scores(NamedTuple):
    """Arrays with one entry per origin."""

    origin: np.ndarray
    elpd: np.ndarray
    pareto_k: np.ndarray
    ess: np.ndarray
    mc_variance: np.ndarray
    moment_matched: np.ndarray
    out_of_reach: np.ndarray  # the observed block lies where hardly any draw predicts

    @classmethod
    def unflagged(cls, origin: np.ndarray, *values: np.ndarray) -> "Scores":
        return cls._make([origin, *values, *np.zeros((2, len(origin)), dtype=bool)])


@dataclass
class Stretch:
    """The origins that one set of draws has scored."""

    batches: list[Scores] = field(default_factory=list)
    metrics: list[OriginMetrics] = field(default_factory=list)
    n_origins: int = 0
    final_k: float = float("nan")  # the k that ended it


def walk(
    posterior: Any,
    origins: np.ndarray,
    plan: Plan,
    seed: int,
    stretch: Stretch,
    progress: Progress,
    log_ratio: Any = 0.0,
) -> np.ndarray:
    """Fill ``stretch``, and return each draw's influence on the sum of its scores."""
    anchor, moved_at, n_draws = posterior.origin, -1, posterior.count_draws()
    mover = Mover(posterior, plan) if plan.moment_match else None
    influence = np.zeros(n_draws)
    spacing = abs(int(origins[1] - origins[0])) if len(origins) > 1 else 1
    span = min(256, _VALUES_PER_BATCH // n_draws, steps_per_call(posterior.series, n_draws))
    largest, scratch = max(1, span // spacing), Scratch(4 * span + 2, n_draws)

    while stretch.n_origins < len(origins):
        size = min(largest, _FIRST_BATCH + stretch.n_origins // 2)
        batch = origins[stretch.n_origins : stretch.n_origins + size]
        if abs(batch[0] - anchor) > span:
            anchor, log_ratio = int(batch[0]), jump(posterior, anchor, batch[0], log_ratio, plan)
        weighted = reweight(posterior, batch, anchor, log_ratio, plan, scratch)
        scores, totals = _score(weighted, batch, posterior, plan)
        failed = (scores.pareto_k > plan.k_threshold) & (batch != posterior.origin)
        stops = failed | mover.wants(batch, scores.pareto_k, scores.ess) if mover else failed
        n_kept = int(np.argmax(stops)) if stops.any() else len(batch)

        if n_kept:
            if plan.metrics.functions:
                for row in np.flatnonzero(~np.isnan(scores.elpd[:n_kept])):
                    weights = weighted.weights[row] / totals[0, row]
                    stretch.metrics.append(measure(posterior, int(batch[row]), weights, plan, seed))
            shares = np.isfinite(scores.elpd[:n_kept]) / totals[:, :n_kept]
            influence += shares[1] @ weighted.joint[:n_kept] - shares[0] @ weighted.weights[:n_kept]
            scores.moment_matched[:] = batch == moved_at
            _flag_out_of_reach(scores, weighted.joint[:n_kept], posterior.r_eff)
            stretch.batches.append(Scores(*(values[:n_kept] for values in scores)))
            stretch.n_origins += n_kept
            progress.advance(origins=n_kept)
            anchor, log_ratio = int(batch[n_kept - 1]), _levelled(weighted.log_ratios[n_kept - 1])
        if n_kept == len(batch):
            continue

        origin = int(batch[n_kept])
        moved = None
        if mover and origin != moved_at:
            moved = mover.move(posterior, origin, weighted.log_ratios[n_kept], scores.ess[n_kept])
        if moved:
            posterior, log_ratio, anchor, moved_at = moved[0], _levelled(moved[1]), origin, origin
        elif failed[n_kept]:
            stretch.final_k = float(scores.pareto_k[n_kept])
            break
    return influence


def _score(
    weighted: Reweighted, origins: np.ndarray, posterior: Any, plan: Plan
) -> tuple[Scores, np.ndarray]:
    """The batch's scores, and the sums of its weights and of its joint values."""
    weights, joint = weighted.weights, weighted.joint
    ones = np.ones(weights.shape[1])
    totals = np.array([weights @ ones, joint @ ones])
    impossible = (totals == 0).any(axis=0)
    totals[totals == 0] = 1
    weight_total, joint_total = totals

    elpd = np.where(impossible, -np.inf, np.log(joint_total / weight_total) + weighted.log_scale)
    first, stop = plan.block(origins)
    elpd[posterior.series.observed_before[first] == posterior.series.observed_before[stop]] = np.nan

    concentration = _row_dot(weights, weights) / weight_total**2
    variance = concentration + _row_dot(joint, joint) / joint_total**2
    variance -= 2 * _row_dot(weights, joint) / (weight_total * joint_total)
    ess = posterior.r_eff / np.where(concentration > 0, concentration, np.inf)
    variance = np.maximum(variance, 0) / posterior.r_eff
    return Scores.unflagged(origins, elpd, weighted.pareto_k, ess, variance), totals


def _flag_out_of_reach(scores: Scores, joint: np.ndarray, r_eff: float) -> None:
    rows = np.flatnonzero(((scores.mc_variance > 0.02) & np.isfinite(scores.elpd))[: len(joint)])
    if len(rows):
        scaled = joint[rows] / joint[rows].max(axis=1, keepdims=True)
        tail = smooth_tail(scaled, tail_length(joint.shape[1], r_eff))
        scores.out_of_reach[rows] = tail.pareto_k > _HOPELESS_K


def _row_dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left[:, None, :] @ right[:, :, None])[:, 0, 0]


def _levelled(log_ratio: np.ndarray) -> np.ndarray:
    """Keeps a running sum near zero, where it has the most digits."""
    peak = log_ratio.max()
    return log_ratio - (peak if np.isfinite(peak) else 0)
