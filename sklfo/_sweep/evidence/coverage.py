"""Whether two fits cover the same modes, without which their evidences cannot be compared.

A sample gives the evidence of the modes that it is in. Mixtures and factor models have mirror
modes, which predict alike. Chains cross between them while the rows are few, and later stay in one.
A later evidence is then too low by the log of their number, although every weighted score is right.
"""

import numpy as np

from sklfo._estimator.posterior import Posterior
from sklfo._numerics.modes import stray_points
from sklfo._numerics.psis import effective_size
from sklfo._runtime.fallbacks import reporting_errors

MIRROR_MODES = (
    "Two fits did not cover the same modes, as happens with mirror modes. So their evidences were "
    "not compared, and the total is noisier for it."
)
_MIN_ESS = 20  # of the weights, below which nothing can be told
# One mode of two holds a share of 0.5, so this leaves room for noise on either side.
_MAX_SHARE = 0.2
_MAX_ERRORS = 5


def covers_alike(earlier: Posterior, weights: np.ndarray, later: Posterior) -> bool:
    """False if only one of the two has some mode. ``weights`` take the earlier to the later."""
    even = np.full(later.count_draws(), 1 / later.count_draws())
    return extra_mode(earlier, later, (weights, even)) is None


def extra_mode(
    earlier: Posterior, later: Posterior, weights: tuple[np.ndarray, np.ndarray]
) -> tuple[int, np.ndarray] | None:
    """Which fit, 0 or 1, has a mode that the other lacks, and a mask of its draws there.

    Under their ``weights`` the two stand for one density, so neither should have weight where the
    other has no draws. If both have, each is in a mirror mode of its own, and they are on a par.
    """
    if min(map(effective_size, weights)) < _MIN_ESS:
        return None
    with reporting_errors("One fit could not read another's draws, to compare their modes."):
        points = earlier.points(), earlier.with_draws_of(later).points()
        strays = [stray_points(points[side], weights[side], points[1 - side]) for side in (0, 1)]
        excess = weights[0] @ strays[0] - weights[1] @ strays[1]
        if abs(excess) > _MAX_SHARE:
            return int(excess < 0), strays[int(excess < 0)]
    return None


def predicts_alike(fit: Posterior, weights: np.ndarray, mode: np.ndarray, start: int) -> bool:
    """Whether the draws in the ``mode`` give the steps from ``start`` on the others' likelihood.

    The two weighted means of the ranks of that likelihood are compared. A rank is scaled to lie
    between 0 and 1, so its variance is 1 / 12, and that of a mean is 1 / (12 * ESS).
    """
    ranks = fit.total(start, fit.reach).argsort().argsort() / len(weights)
    groups = [weights * mask for mask in (mode, ~mode)]
    if not all(group.any() for group in groups):
        return False
    inside, outside = (np.average(ranks, weights=group) for group in groups)
    variance = sum(1 / (12 * fit.r_eff * effective_size(group)) for group in groups)
    return bool((inside - outside) ** 2 < _MAX_ERRORS**2 * variance)
