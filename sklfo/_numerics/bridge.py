"""Bridge sampling between two sets of draws (Meng and Wong 1996)."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit


def bridge_constant(first: np.ndarray, second: np.ndarray, counts: np.ndarray | float = 1) -> float:
    """What to take from a log density ratio to get the log odds that a draw is of the second set.

    The ratio is second over first, unnormalised, at the draws of each set. Those of the second
    count ``counts`` times. The optimal estimate makes as many draws look misplaced in each set.
    """
    finite = np.append(first[np.isfinite(first)], second[np.isfinite(second)])
    margin = np.log(len(first) + len(second)) + 40
    return brentq(
        lambda shift: expit(first - shift).sum() - (counts * expit(shift - second)).sum(),
        finite.min() - margin,
        finite.max() + margin,
        xtol=1e-10,
        maxiter=2000,
    )


def bridge_precision(log_odds: np.ndarray) -> float:
    """About one over the log constant's variance: it counts draws that could be either's."""
    return float(expit(log_odds) @ expit(-log_odds))


def with_bridge_influence(influence: np.ndarray, log_odds: np.ndarray) -> np.ndarray:
    """Add to each draw's influence on some estimates the part that acts through the constant."""
    second = expit(log_odds)
    return influence + np.multiply.outer(influence @ second, second) / bridge_precision(log_odds)
