"""Bridge sampling between two sets of draws (Meng and Wong 1996)."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit


def bridge_log_odds(log_density_ratios: np.ndarray, n_second: int) -> np.ndarray:
    """The log odds, for each pooled draw, that it came from the second distribution.

    ``log_density_ratios`` is second over first, unnormalised. The optimal bridge estimate of the
    missing constant is the one at which the expected number of second draws is ``n_second``.
    """
    finite = log_density_ratios[np.isfinite(log_density_ratios)]
    margin = np.log(len(log_density_ratios)) + 40
    shift = brentq(
        lambda shift: expit(log_density_ratios - shift).sum() - n_second,
        finite.min() - margin,
        finite.max() + margin,
        xtol=1e-10,
        maxiter=2000,
    )
    return log_density_ratios - shift


def bridge_precision(log_odds: np.ndarray) -> float:
    """About one over the log constant's variance: it counts draws that could be either's."""
    return float(expit(log_odds) @ expit(-log_odds))


def with_bridge_influence(influence: np.ndarray, log_odds: np.ndarray) -> np.ndarray:
    """Add to each draw's influence on an estimate the part that acts through the constant."""
    second = expit(log_odds)
    return influence + second * (influence @ second) / bridge_precision(log_odds)
