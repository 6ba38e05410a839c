"""The log density of a part of a block: one step, one row, or steps after simulated lags.

Each is a weighted mean over the draws, log sum_s(w_s * p_s), as the ELPD is. So each fails in the
same way at an outlier, and gets the same mend.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from sklfo._sweep.evidence.maker import SampleMaker
from sklfo._sweep.evidence.sample import Sample
from sklfo._sweep.evidence.target import Target
from sklfo._sweep.scores import DIRE_VARIANCE, SCARCE_VARIANCE

_HOPELESS_VARIANCE = 0.3  # of a log mean that rests on about three draws


class LogMeans(NamedTuple):
    values: np.ndarray
    variances: np.ndarray  # sum_s(u_s^2) for the influences u_s = w_s * p_s / mean - w_s

    @classmethod
    def of(cls, log_values: np.ndarray, weights: np.ndarray) -> "LogMeans":
        """For each row of ``log_values``, which has the draws on its last axis."""
        with np.errstate(divide="ignore", invalid="ignore"):
            terms = log_values + np.log(weights)
            values = logsumexp(terms, axis=-1)
            influences = np.exp(terms - values[:, None]) - weights
        return cls(values, np.nan_to_num((influences**2).sum(axis=-1)))

    @property
    def rest_on_few_draws(self) -> bool:
        return bool((self.variances > _HOPELESS_VARIANCE).any())

    def mended(self, targets: list[Target], walking: Sample, maker: SampleMaker) -> "LogMeans":
        """With a difference of log evidences for each scarce mean, whose term its target adds."""
        values, variances = self.values.copy(), self.variances.copy()
        for at in np.flatnonzero(variances > SCARCE_VARIANCE):
            if maker.density is None:
                break
            target, insist = targets[at], variances[at] > DIRE_VARIANCE
            without = maker.reach(walking, maker.known_at(target.stop), insist=insist)
            sample = without and maker.reach(without, target, insist=insist)
            if without and sample and not sample.doubtful:
                values[at], variances[at] = sample.log_evidence - without.log_evidence, 0
        return LogMeans(values, variances)
