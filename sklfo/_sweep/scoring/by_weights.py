"""Scores as weighted means of the blocks' densities, as in the paper."""

import numpy as np

from sklfo._numerics.autocorrelation import variance_from_influence
from sklfo._sweep.evidence.maker import SampleMaker
from sklfo._sweep.evidence.target import Target
from sklfo._sweep.metrics.forecasts import measure
from sklfo._sweep.metrics.parameters import Tracker
from sklfo._sweep.outcome import Scores, Sweep
from sklfo._sweep.weights.batch import Batch

# Draws miss the tail of their ratios, so one fit's scores err to one side, and vary more than the
# draws show. Both are shares of the apparent error at k = 0.7, from studies/honest_errors.py.
_BIAS_AND_EXCESS = {"forward": (0.25, 0.0), "backward": (1.1, 0.7)}


class ByWeights:
    """Records the origins that one set of draws scores, and each draw's influence on the total.

    Where a weighted mean would rest on a few draws, a difference of log evidences replaces it.
    """

    def __init__(self, found: Sweep, maker: SampleMaker) -> None:
        self._found, self._maker, self._plan = found, maker, maker.plan
        self._tracker = Tracker(self._plan.metrics.quantiles)
        self._first_batch = len(found.batches)
        self._influence = np.zeros(maker.fitted.count_draws())

    def add(self, batch: Batch, count: int) -> None:
        """Keep the batch's first ``count`` origins."""
        if not count:
            return
        found, asked = self._found, self._plan.asked or self._plan
        rows = np.flatnonzero(asked.has_origin(batch.origins[:count]))
        if asked.metrics.functions:
            for row in rows[asked.has_values(batch.posterior.series, batch.origins[rows])]:
                origin, weights = int(batch.origins[row]), batch.weights(row)
                found.measured.append(
                    measure(batch.posterior, origin, weights, asked, self._maker.seed)
                )
        if asked.track_parameters and len(rows):
            found.parameters.append(self._tracker.summarise(batch, rows))
        scores = batch.first_scores(count)
        if self._maker.is_big:
            batch.distrust_heavy_tails(scores, self._plan)
        self._score(batch, scores)
        found.batches.append(scores)
        found.progress.advance(origins=len(rows))

    def close(self) -> None:
        """No more origins come from these draws."""
        self._add_error(biased=self._plan.reweights)
        if self._plan.moment_match and (batches := self._found.batches[self._first_batch :]):
            self._found.misses_mode |= self._maker.misses_mode(int(batches[-1].origin[-1]))

    def _score(self, batch: Batch, scores: Scores) -> None:
        due = scores.scarce
        if self._plan.moment_match and self._maker.is_worth_moving(int(scores.origin[0])):
            due = due | batch.halved(len(due))
        counts = self._plan.counts(scores.origin)
        for row, influence in self._rescore(scores, due).items():
            self._influence += counts[row] * influence
            counts[row] = 0
        self._influence += batch.influence(counts)

    def _rescore(self, scores: Scores, due: np.ndarray) -> dict[int, np.ndarray]:
        """Take these scores again, in place, if samples can be had. The influences on each."""
        maker, influences = self._maker, {}
        for row in np.flatnonzero(due & np.isfinite(scores.elpd)).tolist():
            if maker.density is None:
                break
            known = maker.known_at(int(scores.origin[row]))
            target = self._with_block(known)
            if not (sample := maker.reach(target, insist=scores.dire[row])):
                if scores.scarce[row] and not self._plan.asked:  # the log of a noisy mean is low
                    self._found.bias += scores.mc_variance[row] ** 0.5 / 2
                continue
            without = maker.walking.towards(known)
            influences[row] = sample.influence - without.influence
            scores.tempered[row] = target in maker.tempered or scores.scarce[row]
            scores.elpd[row] = sample.log_evidence - without.log_evidence
            scores.mc_variance[row] = variance_from_influence(influences[row], maker.fitted.r_eff)
            scores.out_of_reach[row] = sample.doubtful
        return influences

    def _with_block(self, known: Target) -> Target:
        first, stop = map(int, self._plan.block(known.stop))
        if first > known.stop or self._maker.fitted.has_side_terms:
            return known._replace(block=(first, stop))
        return known._replace(stop=stop)

    def _add_error(self, *, biased: bool) -> None:
        variance = variance_from_influence(self._influence, self._maker.fitted.r_eff)
        batches = self._found.batches[self._first_batch :]
        worst_k = np.fmax.reduce([0, *(k for batch in batches for k in batch.pareto_k)])
        shares = _BIAS_AND_EXCESS.get(self._plan.method, (0, 0))
        bias, excess = biased * min(worst_k / 0.7, 1) * np.array(shares)
        self._found.mc_variance += variance * (1 + excess) ** 2
        self._found.bias += bias * variance**0.5
