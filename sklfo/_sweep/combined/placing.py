"""Telling from one fit where the earlier fits are needed, so that they can be made side by side.

Let T(i) be a draw's log likelihood of the first i steps, and m_i one more than their number of
values, the one standing for the prior. A fit on n steps has a covariance of about (m_n H)^-1, where
H is the information in one value. The slope of T(i) / m_i is about H times the way from that fit's
mean to the mean at origin i. So the squared distance between the posteriors at i and j, in their
own standard deviations, is about

    D^2(i, j) = m_n * sqrt(m_i * m_j) * Var[T(i) / m_i - T(j) / m_j] + Var[T(n)] * log(m_j / m_i)^2,

with variances over the draws. The first term is the shift of the mean. The second is the change of
spread, since Var[T(n)] is half the number of parameters.

That takes every value to be equally informative. But with a trend the newest value always tells the
most, which the fit sees only in its own last steps. So D^2(i, j) is taken to be at least r times
log(m_j / m_i), where r is the mean ratio of those two over the last few steps.

Weights that carry S draws over a distance D leave about S * exp(-D^2) effective ones. The estimate
need only be rough: where it proves wrong, the scores show it, and more fits fill the gap.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sklfo._estimator.posterior import Posterior
from sklfo._sweep.fits.workers import FitOrder

_MAX_CUTS = 512  # origins at which distances are taken
# The last steps' distances are averaged over so many, with a cap against an outlier among them.
_N_LAST_CUTS, _MAX_OVER_MEDIAN = 15, 6
_BRIEF_DRAWS = 1000  # as the protocol promises
_MIN_ESS, _ENOUGH_SHARE = 160, 0.2  # of the draws, at the farthest origin that they must serve
# The Monte Carlo error that the scores between two fits are planned to have, at 1,000 draws each.
_PLANNED_ERROR = 0.07


class Spacing(NamedTuple):
    """How far apart the fits may lie."""

    n_effective: float  # the draws that each will have
    is_settled: bool  # whether the end fits will settle the total
    brief: bool

    @classmethod
    def after(cls, last: Posterior, *, is_settled: bool) -> "Spacing":
        brief = is_settled and last.capabilities.warm_start_ is not None
        n_draws = last.count_draws()
        return cls(min(n_draws, _BRIEF_DRAWS) if brief else n_draws * last.r_eff, is_settled, brief)

    @property
    def longest(self) -> float:
        """The greatest D^2 between two fits.

        If the total is settled, each fit's draws need only go halfway, which is D^2 / 4. Otherwise
        the errors add up in the total, and each should be able to go the whole way.
        """
        reach = math.log(max(self.n_effective / _MIN_ESS, 1 / _ENOUGH_SHARE))
        return 4 * reach if self.is_settled else reach

    def allows(self, distance: np.ndarray, per_step: np.ndarray) -> np.ndarray:
        """Whether fits may be this D^2 apart, if one step between them has a D^2 of ``per_step``.

        For normal posteriors, the mean variance of the scores between two fits of S draws is within
        a fifth of per_step * D^2 * exp(D^2 / 14) / (5 * S), up to D^2 = 13.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            variance = per_step * distance * np.exp(distance / 14) / 5
        variance /= max(self.n_effective, _BRIEF_DRAWS)
        return (distance <= self.longest) & (variance <= _PLANNED_ERROR**2)


def inner_fits(scout: Posterior, origins: np.ndarray, spacing: Spacing) -> list[FitOrder]:
    """The fits that are needed between one at the first of these origins and the later ``scout``.

    Each lies as far from the one before as the spacing allows. Beside a step that is longer than
    that by itself, a fit has all its draws, since no other fit can help with that step's score.
    """
    cuts = _thinned(np.append(origins[origins < scout.origin], scout.origin))
    if len(cuts) < 3:
        return []
    distances = squared_distances(scout, cuts)
    travelled, places = np.append(0, np.diagonal(distances, 1).cumsum()), [0]
    while (here := places[-1]) < len(cuts) - 1:
        per_step = (travelled[here + 1 :] - travelled[here]) / (cuts[here + 1 :] - cuts[here])
        allowed = np.append(spacing.allows(distances[here, here + 1 :], per_step), False)
        places.append(here + max(int(allowed.argmin()), 1))
    is_short = [distances[hop] <= spacing.longest for hop in pairwise(places)]
    return [
        FitOrder(int(cuts[place]), spacing.brief and all(hops))
        for place, hops in zip(places[1:-1], pairwise(is_short), strict=True)
    ]


def squared_distances(scout: Posterior, cuts: np.ndarray) -> np.ndarray:
    """D^2 between the posteriors at each pair of these ascending origins, up to the fit's own."""
    sizes = scout.series.observed_before[cuts] + 1.0
    parts = [scout.total(start, stop) for start, stop in pairwise([scout.first, *cuts.tolist()])]
    with np.errstate(all="ignore"):
        covariance = np.cov(np.cumsum(parts, axis=0) / sizes[:, None])
        variances = np.diag(covariance)
        shift = np.add.outer(variances, variances) - 2 * covariance
        shift *= sizes[-1] * np.sqrt(np.outer(sizes, sizes))
        spread = variances[-1] * sizes[-1] ** 2 * np.log(np.divide.outer(sizes, sizes)) ** 2
        distances, growth = np.nan_to_num(shift + spread), np.diff(np.log(sizes))
        rates = (np.diagonal(distances, 1) / growth)[growth > 0][-_N_LAST_CUTS:]
    rate = np.minimum(rates, _MAX_OVER_MEDIAN * np.median(rates)).mean() if len(rates) else 0
    return np.maximum(distances, rate * np.abs(np.log(np.divide.outer(sizes, sizes))))


def _thinned(origins: np.ndarray) -> np.ndarray:
    """At most ``_MAX_CUTS`` of them, with both ends, and denser early, when steps tell more."""
    if len(origins) <= _MAX_CUTS:
        return origins
    wanted = np.geomspace(origins[0] + 1, origins[-1] + 1, _MAX_CUTS).round() - 1
    return np.unique(origins[np.searchsorted(origins, wanted)])
