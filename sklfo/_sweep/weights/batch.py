"""The scores of a few neighbouring origins, from their smoothed weights."""

from typing import NamedTuple

import numpy as np

from sklfo._numerics.psis import effective_size, smooth_tail, tail_length
from sklfo._sweep.plan import Plan
from sklfo._sweep.weights.pooled import Proposal
from sklfo._sweep.weights.reweighting import Reweighted

# With a tail this heavy, a mean of densities is far too low and its own variance does not show it.
_HOPELESS_K = 2
# Scores with these Monte Carlo variances rest on about 50 draws, and on about 10.
_SCARCE_VARIANCE, _DIRE_VARIANCE = 0.02, 0.1


class Scores(NamedTuple):
    """Arrays with one entry per origin."""

    origin: np.ndarray
    elpd: np.ndarray
    pareto_k: np.ndarray
    ess: np.ndarray
    mc_variance: np.ndarray
    moment_matched: np.ndarray
    out_of_reach: np.ndarray  # the observed block lies where hardly any draw predicts
    tempered: np.ndarray

    @classmethod
    def unflagged(cls, origin: np.ndarray, *values: np.ndarray) -> "Scores":
        return cls._make([origin, *values, *np.zeros((3, len(origin)), dtype=bool)])

    @property
    def scarce(self) -> np.ndarray:
        return self.mc_variance > _SCARCE_VARIANCE

    @property
    def dire(self) -> np.ndarray:
        return (self.mc_variance > _DIRE_VARIANCE) | self.out_of_reach

    @classmethod
    def joined(cls, parts: list["Scores"]) -> "Scores":
        """By ascending origin."""
        empty = cls.unflagged(np.zeros(0, dtype=int), *np.zeros((4, 0)))
        columns = cls._make(np.concatenate(column) for column in zip(empty, *parts, strict=True))
        order = np.argsort(columns.origin)
        return cls._make(column[order] for column in columns)


class Batch:
    """Its weights live in scratch memory, so it is valid only until the next batch is made."""

    def __init__(
        self, posterior: Proposal, origins: np.ndarray, weighted: Reweighted, plan: Plan
    ) -> None:
        self.posterior, self.origins, self.weighted = posterior, origins, weighted
        self.scores, self._totals = _score(weighted, origins, posterior, plan)
        self.failed = (weighted.pareto_k > plan.k_threshold) & (origins != posterior.origin)
        self.halts = self.failed.copy()

    def __len__(self) -> int:
        return len(self.origins)

    def count_sound(self) -> int:
        return int(np.argmax(self.halts)) if self.halts.any() else len(self)

    def weights(self, row: int) -> np.ndarray:
        return self.weighted.weights[row] / self._totals[0, row]

    def log_evidence(self, count: int) -> np.ndarray:
        """The log of the mean ratio at the first ``count`` origins."""
        log_ratios = self.weighted.log_ratios[:count]
        return log_ratios.max(axis=1) + np.log(self._totals[0, :count] / log_ratios.shape[1])

    def halved(self, count: int) -> np.ndarray:
        """Whether each origin's block more than halves the effective sample size."""
        remaining = effective_size(self.weighted.joint[:count]) * self.posterior.r_eff
        return remaining < self.scores.ess[:count] / 2

    def influence(self, counts: np.ndarray) -> np.ndarray:
        """Each draw's influence on sums of the first scores, each taken so many times."""
        count, weighted = counts.shape[-1], self.weighted
        shares = np.isfinite(self.scores.elpd[:count]) / self._totals[:, :count]
        joint, plain = weighted.joint[:count], weighted.weights[:count]
        return counts * shares[1] @ joint - counts * shares[0] @ plain

    def first_scores(self, count: int) -> Scores:
        scores = Scores(*(values[:count] for values in self.scores))
        scores.out_of_reach[self._block_k(scores, scores.scarce) > _HOPELESS_K] = True
        return scores

    def distrust_heavy_tails(self, scores: Scores, plan: Plan) -> None:
        """With many parameters the draws often miss a tail, and then their variance is no guide.

        A single step is held to the usual k, as the fit that mends it is due at the next origin.
        """
        first, stop = plan.block(scores.origin)
        block_k = self._block_k(scores, scores.mc_variance > _SCARCE_VARIANCE / 4)
        heavy = block_k > np.where(stop - first == 1, 0.7, 1)
        scores.mc_variance[heavy] += _DIRE_VARIANCE

    def _block_k(self, scores: Scores, wanted: np.ndarray) -> np.ndarray:
        """Pareto k of the terms of these scores' means, and 0 for the others."""
        found, rows = np.zeros(len(wanted)), np.flatnonzero(wanted & np.isfinite(scores.elpd))
        if len(rows):
            joint = self.weighted.joint[rows]
            length = tail_length(joint.shape[1], self.posterior.r_eff)
            found[rows] = smooth_tail(joint / joint.max(axis=1, keepdims=True), length).pareto_k
        return found


def _score(
    weighted: Reweighted, origins: np.ndarray, posterior: Proposal, plan: Plan
) -> tuple[Scores, np.ndarray]:
    """The batch's scores, and the sums of its weights and of its joint values."""
    weights, joint = weighted.weights, weighted.joint
    ones = np.ones(weights.shape[1])
    totals = np.array([weights @ ones, joint @ ones])
    impossible = (totals == 0).any(axis=0)
    totals[totals == 0] = 1
    weight_total, joint_total = totals

    elpd = np.where(impossible, -np.inf, np.log(joint_total / weight_total) + weighted.log_scale)
    elpd[~plan.has_values(posterior.series, origins)] = np.nan

    concentration = _row_dot(weights, weights) / weight_total**2
    variance = concentration + _row_dot(joint, joint) / joint_total**2
    variance -= 2 * _row_dot(weights, joint) / (weight_total * joint_total)
    ess = posterior.r_eff / np.where(concentration > 0, concentration, np.inf)
    variance = np.maximum(variance, 0) / posterior.r_eff
    return Scores.unflagged(origins, elpd, weighted.pareto_k, ess, variance), totals


def _row_dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left[:, None, :] @ right[:, :, None])[:, 0, 0]
