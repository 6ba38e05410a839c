"""The combined method: the total from the two end fits, and each score from the fits around it.

Without gaps, the scores of single steps add up to the log evidence at the last fit minus that at
the first. Those two fits then settle the total, so the fits between them may be few and brief.
"""

import math

import numpy as np

from sklfo._estimator.posterior import Posterior
from sklfo._numerics.autocorrelation import variance_from_influence
from sklfo._numerics.moment_matching import effective_share
from sklfo._sweep.algorithm import walk
from sklfo._sweep.fits.refits import Refits
from sklfo._sweep.scoring.by_pool import ByPool
from sklfo._sweep.weights.pooled import Pooled
from sklfo._sweep.weights.ratios import Ratios

_MIN_ESS = 160  # of one fit's draws, at the farthest origin that they must serve
_MAX_ERRORS, _NEGLIGIBLE = 5, 0.5


def combined(origins: np.ndarray, refits: Refits) -> None:
    """Score the origins, in spans over which the priors stay the same."""
    fit = refits.fit(int(origins[0]))
    while len(origins):
        served, origins = refits.split_by_priors(fit, origins)
        fit = _Span(refits, fit).score(served, int(origins[0]) if len(origins) else refits.closing)


class _Span:
    def __init__(self, refits: Refits, first: Posterior) -> None:
        self._refits, self._found, self._plan = refits, refits.found, refits.plan
        self._maker, self._first_batch = refits.maker_for(first), len(refits.found.batches)
        self._settled_by_ends = self._plan.asked is not None and self._maker.density is not None
        self._influences, self._r_effs = dict[int, np.ndarray](), dict[int, float]()
        self._ahead = [self._noted(first)]  # fits that are still to be used, the nearest last

    def score(self, origins: np.ndarray, end: int) -> Posterior:
        """Score the origins up to a fit at ``end``, and return that fit."""
        earlier = self._ahead.pop()
        while len(origins):
            pool, later = self._next_pool(earlier, origins, end)
            mine = origins[origins < later.origin] if later is not earlier else origins
            left = self._walk(mine, earlier, pool, later)
            origins = origins[len(mine) - len(left) :]
            if len(left):
                self._fit(int(left[0]), earlier, brief=self._settled_by_ends and left[0] < end)
            earlier = self._ahead.pop() if self._ahead else earlier
        self._settle(earlier)
        return earlier

    def _next_pool(
        self, earlier: Posterior, origins: np.ndarray, end: int
    ) -> tuple[Pooled | None, Posterior]:
        """Fit as far ahead as the draws are likely to meet, and halve the way until they do."""
        if earlier.origin == end:
            return None, earlier
        limit = self._ahead[-1].origin if self._ahead else end
        inner = origins[(earlier.origin < origins) & (origins < limit)]
        inner = inner if self._plan.k_threshold < np.inf else inner[:0]
        stop = self._farthest(earlier, np.append(inner, limit))
        if stop < limit or not self._ahead:
            self._fit(stop, earlier, brief=self._settled_by_ends and stop < end)
        while (pool := Pooled.of(earlier, self._ahead[-1])) is None:
            inner = inner[inner < self._ahead[-1].origin]
            if not len(inner):
                break
            self._fit(int(inner[len(inner) // 2]), earlier, brief=self._settled_by_ends)
        return pool, self._ahead[-1]

    def _farthest(self, fit: Posterior, origins: np.ndarray) -> int:
        """The last of these, or else the first, up to which the fit keeps enough draws."""
        # Half the log ratio takes the draws halfway, where the next fit's take over.
        power = 0.5 if self._settled_by_ends else 1
        floor = min(_MIN_ESS / (fit.count_draws() * fit.r_eff), 0.2)
        reached, log_ratio, stride = -1, np.zeros(1), 1
        while stride and reached < len(origins) - 1:
            tried = min(reached + stride, len(origins) - 1)
            start = fit.origin if reached < 0 else int(origins[reached])
            further = log_ratio + fit.total(start, int(origins[tried]))
            if effective_share(power * further) >= floor:
                reached, log_ratio, stride = tried, further, 2 * stride
            else:
                stride = (tried - reached) // 2
        return int(origins[max(reached, 0)])

    def _walk(
        self, origins: np.ndarray, earlier: Posterior, pool: Pooled | None, later: Posterior
    ) -> np.ndarray:
        maker = self._maker if earlier is self._maker.fitted else self._refits.maker_for(earlier)
        ratios = Ratios(pool or earlier, self._plan, log_ratio=pool.log_ratio if pool else 0.0)
        across_shock = pool is None and self._plan.asked and later.origin == earlier.origin + 1
        if across_shock and (sample := maker.adopt(later, finely=False)):
            # A score is a mean of likelihoods, and the later posterior favours the highest.
            highest = later.total(earlier.origin, later.origin).max()
            self._found.misses_mode |= sample.log_evidence > highest + _NEGLIGIBLE
        return walk(origins, ratios, ByPool(self._found, maker, pool, self._influences))

    def _settle(self, last: Posterior) -> None:
        """Share out what the scores lack of the ends' evidences, each by its own variance."""
        scores, share, variance = self._found.joined_from(self._first_batch), 0.0, 0.0
        usable = self._settled_by_ends and np.isfinite(np.nansum(scores.elpd))
        variances = np.where(np.isnan(scores.elpd), 0, scores.mc_variance)
        if usable and variances.any() and (ends := self._maker.adopt(last, finely=True)):
            lacking = ends.log_evidence - np.nansum(scores.elpd)
            variance = variance_from_influence(ends.influence, self._maker.fitted.r_eff)
            both = variance + self._variance(0, 1)
            self._found.misses_mode |= abs(lacking) > _MAX_ERRORS * math.sqrt(both) + _NEGLIGIBLE
            shares = (1 - variance / both) * variances / variances.sum()
            scores.elpd[:] += shares * lacking
            share = shares @ self._plan.counts(scores.origin)
        self._found.mc_variance += self._variance(1, -share) + share**2 * variance

    def _variance(self, *multiples: float) -> float:
        """Of a sum of multiples of the total and of the plain sum, as the pools give them."""
        return sum(
            variance_from_influence(np.array(multiples) @ influence, self._r_effs[origin])
            for origin, influence in self._influences.items()
        )

    def _fit(self, origin: int, near: Posterior, *, brief: bool = False) -> None:
        self._ahead.append(self._noted(self._refits.fit(origin, near, brief=brief)))

    def _noted(self, fit: Posterior) -> Posterior:
        self._influences[fit.origin] = np.zeros((2, fit.count_draws()))
        self._r_effs[fit.origin] = fit.r_eff
        return fit
