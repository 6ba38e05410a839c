"""Judging Markov chains from any library."""

import math
import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from sklfo._numerics.autocorrelation import r_hat
from sklfo.adapters._base.chains import Chains

# Above the first R-hat the chains are taken to disagree. Above the second, they differ by more than
# the spread within each, so they are in different places rather than slow in one parameter.
_MAX_R_HAT, _APART_R_HAT = 1.05, 1.5
# The share of draws that may reach the greatest tree depth, at which NUTS cuts its path short.
_MAX_SATURATED = 0.05


def faults(chains: Chains, excused_share: float = 0.0) -> list[str]:
    """A warning's text for each fault. Up to ``excused_share`` of the draws may have diverged."""
    found = [_mixing_fault(chains, _MAX_R_HAT)]
    if (share := chains.n_saturated / chains.n_draws) > _MAX_SATURATED:
        found.append(
            f"The sampler reached its greatest tree depth in {share:.0%} of the draws. Raise that "
            "depth, or rescale or reparameterise the model."
        )
    if chains.n_divergent > excused_share * chains.n_draws:
        found.append(
            f"Sampling had {chains.n_divergent} divergences. Raise the target acceptance, or "
            "reparameterise the model."
        )
    return [text for text in found if text]


def warn_of(found: list[str]) -> None:
    """One warning for all these faults, if there are any."""
    if found:
        warnings.warn(" ".join(found), ConvergenceWarning, stacklevel=5)


def are_lost(chains: Chains) -> bool:
    """Whether the draws do not even outline one posterior: a chain is frozen, or sits apart."""
    return _mixing_fault(chains, _APART_R_HAT) is not None


def are_frozen(chains: Chains) -> bool:
    """Whether a chain never moved in some parameter."""
    return _mixing_fault(chains, math.inf) is not None


def _mixing_fault(chains: Chains, max_r_hat: float) -> str | None:
    """A warning's text if a chain never moved or the chains disagree, and otherwise None."""
    for name, values in chains.values.items():
        if values.dtype.kind == "f" and values.shape[1] > 1 and not np.ptp(values, axis=1).all():
            return (
                f"A chain never moved in {name!r}, so its draws are not from the posterior. Check "
                "that the priors and the starting values suit the units of the data."
            )
    # The comparison is negated so that an R-hat of NaN is a fault too.
    if not (worst := float(r_hat(chains.points).max())) <= max_r_hat:
        return (
            f"The chains disagree, with an R-hat of up to {worst:.2f}. Raise n_warmup and n_draws, "
            "or reparameterise the model."
        )
    return None
