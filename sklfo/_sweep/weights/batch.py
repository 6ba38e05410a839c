"""The scores of a few neighbouring origins, from their smoothed weights.

With w_s the normalised weight of draw s at an origin, and p_s the likelihood of its block,

    score = log sum_s(w_s * p_s).

By the delta method the draw's *influence* on that score is u_s = w_s * p_s / exp(score) - w_s, and
the score's Monte Carlo variance is sum_s(u_s^2) / r_eff.
"""

from dataclasses import dataclass, replace

import numpy as np

from sklfo._numerics.psis import effective_size, smooth_tail, tail_length
from sklfo._sweep.evidence.sample import Sample
from sklfo._sweep.route import Route
from sklfo._sweep.scores import DIRE_VARIANCE, SCARCE_VARIANCE, Scores
from sklfo._sweep.weights.pooled import Proposal
from sklfo._sweep.weights.reweighting import Reweighted

# With a tail this heavy, a mean of densities is far too low and its own variance does not show it.
_HOPELESS_K = 2


@dataclass(frozen=True)
class Batch:
    """Its weights live in scratch memory, so it is valid only until the next batch is made."""

    posterior: Proposal
    walking: Sample  # the fit's draws, as they stand after any moves
    weighted: Reweighted
    scores: Scores
    totals: np.ndarray  # at each origin, the sum of the weights and that of the joint values
    halt: tuple[int, float] | None = None  # the next origin and its k, if it needs other draws

    @classmethod
    def of(
        cls,
        posterior: Proposal,
        walking: Sample,
        origins: np.ndarray,
        weighted: Reweighted,
        route: Route,
    ) -> "Batch":
        return cls(posterior, walking, weighted, *_score(weighted, origins, posterior, route))

    def __len__(self) -> int:
        return len(self.origins)

    @property
    def origins(self) -> np.ndarray:
        return self.scores.origin

    def until(self, halts: np.ndarray) -> "Batch":
        """The origins before the first for which ``halts`` is true."""
        if not halts.any():
            return self
        count = int(halts.argmax())
        return replace(
            self,
            weighted=Reweighted._make(part[:count] for part in self.weighted),
            scores=self.scores.take(slice(count)),
            totals=self.totals[:, :count],
            halt=(int(self.origins[count]), float(self.scores.pareto_k[count])),
        )

    def weights(self, row: int) -> np.ndarray:
        return self.weighted.weights[row] / self.totals[0, row]

    def log_evidences(self) -> np.ndarray:
        """The log of the mean ratio at each origin."""
        log_ratios = self.weighted.log_ratios
        return log_ratios.max(axis=1) + np.log(self.totals[0] / log_ratios.shape[1])

    def halved(self) -> np.ndarray:
        """Whether each origin's block more than halves the effective sample size."""
        return effective_size(self.weighted.joint) * self.posterior.r_eff < self.scores.ess / 2

    def influence(self, counts: np.ndarray) -> np.ndarray:
        """Each draw's influence on sums of the scores, each taken so many times."""
        shares = np.isfinite(self.scores.elpd) / self.totals
        return counts * shares[1] @ self.weighted.joint - counts * shares[0] @ self.weighted.weights

    def judged_scores(self, route: Route, *, many_parameters: bool) -> Scores:
        """The scores, with those marked whose terms have a tail that the draws do not cover.

        With many parameters the draws often miss a tail, and then their variance is no guide. A
        single step is held to the usual k, as the fit that mends it is due at the next origin.
        """
        scores = self.scores.copy()
        scores.out_of_reach[self._block_k(scores.scarce) > _HOPELESS_K] = True
        if many_parameters:
            first, stop = route.block(scores.origin)
            block_k = self._block_k(scores.mc_variance > SCARCE_VARIANCE / 4)
            scores.mc_variance[block_k > np.where(stop - first == 1, 0.7, 1)] += DIRE_VARIANCE
        return scores

    def _block_k(self, wanted: np.ndarray) -> np.ndarray:
        """Pareto k of the terms of these scores' means, and 0 for the others."""
        found, rows = np.zeros(len(wanted)), np.flatnonzero(wanted & np.isfinite(self.scores.elpd))
        if len(rows):
            joint = self.weighted.joint[rows]
            length = tail_length(joint.shape[1], self.posterior.r_eff)
            found[rows] = smooth_tail(joint / joint.max(axis=1, keepdims=True), length).pareto_k
        return found


def _score(
    weighted: Reweighted, origins: np.ndarray, posterior: Proposal, route: Route
) -> tuple[Scores, np.ndarray]:
    """The batch's scores, and the sums of its weights and of its joint values."""
    weights, joint = weighted.weights, weighted.joint
    ones = np.ones(weights.shape[1])
    totals = np.array([weights @ ones, joint @ ones])
    impossible = (totals == 0).any(axis=0)
    totals[totals == 0] = 1
    weight_total, joint_total = totals

    elpd = np.where(impossible, -np.inf, np.log(joint_total / weight_total) + weighted.log_scale)
    elpd[~route.has_values(posterior.series, origins)] = np.nan

    concentration = _row_dot(weights, weights) / weight_total**2
    variance = concentration + _row_dot(joint, joint) / joint_total**2
    variance -= 2 * _row_dot(weights, joint) / (weight_total * joint_total)
    ess = posterior.r_eff / np.where(concentration > 0, concentration, np.inf)
    variance = np.maximum(variance, 0) / posterior.r_eff
    return Scores.unflagged(origins, elpd, weighted.pareto_k, ess, variance), totals


def _row_dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left[:, None, :] @ right[:, :, None])[:, 0, 0]
