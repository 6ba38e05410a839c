"""Taking the total from the two end fits, and sharing out what the scores lack of it.

The plain sum P of the single steps' scores and the ends' log evidence ratio E estimate the same
number, with variances v_P and v_E. Each score t, of variance v_t, gains

    (E - P) * v_P / (v_P + v_E) * v_t / sum(v_t).

The plain sum then becomes the mean of P and E, weighted by their precisions. If a is the sum of
those factors, each taken as often as its step counts in the total T, the new total has the variance

    Var(T - a * P) + a^2 * v_E.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from sklfo._estimator.posterior import Posterior
from sklfo._numerics.autocorrelation import variance_from_influence, variance_from_noisy_influence
from sklfo._runtime.fallbacks import report_fallback, reporting_errors
from sklfo._sweep.combined.links import Link
from sklfo._sweep.evidence.density import STUCK, Density
from sklfo._sweep.evidence.maker import SampleMaker
from sklfo._sweep.outcome import Scored
from sklfo._sweep.route import Route

UNSETTLED = "The end fits could not settle the total, which is noisier for it."
# E and P contradict each other if they differ by this many standard errors, plus so many nats.
_MAX_ERRORS, _NEGLIGIBLE = 4, 0.25


def can_settle(last: Posterior, route: Route) -> bool:
    """Whether the total can be expected to be settled, as far as one end shows at no cost."""
    if route.by_step and last.capabilities.movable:
        with reporting_errors(UNSETTLED, *STUCK):  # settled() gives the cause of those
            return bool(np.isfinite(Density(last, 0).at_draws).all())
    return False


def settled(links: Sequence[Link], first: SampleMaker, last: Posterior, route: Route) -> Scored:
    """The error of these links' total and, if the end fits can give them, better scores."""
    scores = sum((link.scored for link in links), Scored()).scores()
    plain_sum, variances = (
        np.nansum(scores.elpd),
        np.where(np.isnan(scores.elpd), 0, scores.mc_variance),
    )
    is_usable = route.by_step and all(link.has_same_modes for link in links)
    is_usable = bool(is_usable and np.isfinite(plain_sum) and variances.any() and first.density)
    if not (ends := first.adopted(last, finely=True) if is_usable else None):
        if is_usable:
            report_fallback(f"{UNSETTLED} Two fits were not of the same model.")
        return Scored(mc_variance=_variance(links, 1, 0))

    # The ends' evidences come from bridge sampling. Each draw's share of that error is mostly
    # independent noise, but part of it follows the parameter that mixes most slowly.
    of_ends = variance_from_noisy_influence(ends.influence, first.fitted.r_eff)
    lacking, of_both = ends.log_evidence - plain_sum, of_ends + _variance(links, 0, 1)
    factors = (1 - of_ends / of_both) * variances / variances.sum()
    share = factors @ route.counts(scores.origin)
    is_contradicted = abs(lacking) > _MAX_ERRORS * math.sqrt(of_both) + _NEGLIGIBLE
    return Scored(
        revisions=(scores._replace(elpd=scores.elpd + factors * lacking),),
        mc_variance=_variance(links, 1, -share) + share**2 * of_ends,
        contradictions=(last.origin,) if is_contradicted else (),
    )


def _variance(links: Sequence[Link], of_total: float, of_plain_sum: float) -> float:
    """The variance of a sum of these multiples of the total and of the plain sum.

    Fits are independent of each other, but each one's draws serve the links on both its sides.
    """
    by_fit = defaultdict[tuple[int, float], list[np.ndarray]](list)
    for origin, r_eff, values in (one for link in links for one in link.influences):
        by_fit[origin, r_eff].append(np.array([of_total, of_plain_sum]) @ values)
    return sum(
        variance_from_influence(np.sum(parts, axis=0), r_eff)
        for (_, r_eff), parts in by_fit.items()
    )
