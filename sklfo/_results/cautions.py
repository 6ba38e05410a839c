"""Two reasons to doubt a ranking although every score is right: few origins, and many models."""

import math

import numpy as np
from scipy.special import chdtri, ndtri

# From this many origins that do not overlap, a standard error of a difference can be taken as it
# is: Sivula, Magnusson, Matamoros and Vehtari (2020), "Uncertainty in Bayesian leave-one-out
# cross-validation based model comparison".
_ENOUGH_ORIGINS = 100
# On fewer origins than this even a large difference goes unseen, so a tie is marked as too short.
_FEW_ORIGINS = 20
# The chance that a true standard error exceeds the upper bound that is assumed for it.
_BOUND_LEVEL = 0.05
# With fewer models, too few lie above their median to show how far luck spreads them.
_MANY_MODELS = 6


def is_too_short(z_scores: np.ndarray, is_close: np.ndarray, n_origins: float) -> np.ndarray:
    """Whether more origins could change the verdict on each difference, given in standard errors.

    A standard error from n origins that do not overlap is itself an estimate. For normal scores the
    true one is, with 95% confidence, at most sqrt((n - 1) / q) times as large, where q is the 5%
    quantile of the chi-squared distribution with n - 1 degrees of freedom. That factor is 1.16 at
    n = 78, and 2.4 at n = 5. A difference of two such errors is safe, and is never marked.
    """
    if n_origins >= _ENOUGH_ORIGINS:
        return np.zeros(len(z_scores), dtype=bool)
    degrees = max(n_origins - 1, 1)
    is_safe = np.abs(z_scores) >= 2 * math.sqrt(degrees / chdtri(degrees, 1 - _BOUND_LEVEL))
    return ~is_safe & (~is_close | (n_origins < _FEW_ORIGINS))


def luck_note(totals: np.ndarray) -> str | None:
    """The note on a winner among many, from the totals of the models that are too close to it.

    If K models are equally good, their totals scatter normally about their median m. The scatter is
    taken from the better half, sigma^2 = (2 / K) * sum((total - m)^2) over the totals above m, and
    the greatest of them is expected to exceed m by about sigma * Phi^-1(1 - 1 / (2 K)).

    McLatchie and Vehtari (2024), "Efficient estimation and correction of selection-induced bias
    with order statistics", Statistics and Computing 34, arXiv:2309.03742.
    """
    if len(totals) < _MANY_MODELS:
        return None
    leads = np.maximum(totals - np.median(totals), 0)
    by_luck = math.sqrt(2 * np.mean(leads**2)) * ndtri(1 - 1 / (2 * len(totals)))
    return (
        f"{len(totals)} models are too close to tell apart, so the winner may be luck. It leads "
        f"the middle one of them by {leads.max():.3g}, where chance alone would give about "
        f"{by_luck:.3g} (McLatchie and Vehtari 2024). Prefer the simplest of them, or mix them "
        "with sklfo.stack."
    )
