"""Markov chains from any library: whether they converged, and starting where others left off."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from sklfo._numerics.autocorrelation import r_hat, slowest_time
from sklfo._numerics.evidence import MIN_DRAWS_PER_PARAMETER
from sklfo._numerics.moment_matching import Affine
from sklfo._runtime.seeds import derive

MAX_DENSE = 400  # parameters; with more, a full metric costs more than it saves
_WARM_STEPS, _COLD_TRIAL_STEPS, _BRIEF_DRAWS = 120, 40, 1000
# A warm chain tunes its step size only briefly, and its metric may not suit a curved posterior.
_WARM_ACCEPTANCES = (0.8, 0.99)
_MAX_R_HAT, _MAX_SATURATED = 1.05, 0.05


class Start(NamedTuple):
    """What a fit leaves for the next: an estimator's ``warm_start_``.

    The posterior resembles ``mean + z @ factor`` for standard normal z. With more than
    ``MAX_DENSE`` parameters, ``factor`` is only the diagonal.
    """

    points: np.ndarray  # each chain's last
    mean: np.ndarray
    factor: np.ndarray
    divergent_share: float
    brief: bool = False  # whether the next fit may have fewer draws

    def whitened(self, points: np.ndarray) -> np.ndarray:
        if self.factor.ndim == 1:
            return (points - self.mean) / self.factor
        return Affine(self.mean, self.factor).inverse(points)

    def coloured(self, z: np.ndarray) -> np.ndarray:
        return self.mean + (z * self.factor if self.factor.ndim == 1 else z @ self.factor)


@dataclass(frozen=True)
class Sampling:
    n_chains: int
    length: int  # of each chain, after warm-up
    n_warmup: int
    options: dict[str, Any] = field(default_factory=dict)  # the library's own
    start: Start | None = None
    max_warmup: float = math.inf
    warm_acceptance: float = _WARM_ACCEPTANCES[0]  # the least target acceptance, given a start

    @property
    def n_tuning(self) -> int:
        """How many warm-up steps to take."""
        return int(min(self.n_warmup, self.max_warmup))


class Chains(NamedTuple):
    values: dict[str, np.ndarray]  # unconstrained, of shape (n_chains, length, ...)
    n_divergent: int = 0
    n_saturated: int = 0  # draws at the greatest tree depth
    log_density: np.ndarray | None = None  # of each draw; None if no ``start`` can be used

    @property
    def points(self) -> np.ndarray:
        """Shape ``(n_chains, length, n_parameters)``. A :class:`Start` has the same order."""
        flat = [one.reshape(*one.shape[:2], -1) for one in self.values.values()]
        return np.concatenate(flat, axis=2, dtype=np.float64)


Sample = Callable[[Sampling, int], Chains]  # the second argument is a seed


def converged_chains(
    sample: Sample, sampling: Sampling, start: Start | None, seed: int
) -> tuple[Chains, Start | None]:
    """Sample, from ``start`` if that goes well, and warn of any fault that remains."""
    if start is not None:
        warm = replace(sampling, start=start, max_warmup=_WARM_STEPS)
        n_draws = max(_BRIEF_DRAWS, MIN_DRAWS_PER_PARAMETER * len(start.mean))  # for an evidence
        length = min(sampling.length, math.ceil(n_draws / sampling.n_chains))
        if start.brief and (chains := _if_sound(sample, replace(warm, length=length), seed)):
            return checked(chains)
        chains = _if_sound(sample, warm, seed)
        if chains and (start.brief or not _has_other_mode(sample, sampling, chains, seed)):
            return checked(chains)
    return checked(sample(sampling, seed))


def checked(chains: Chains) -> tuple[Chains, Start | None]:
    """Warn of the chains' faults. No fit may start from chains that did not mix."""
    faults = [fault := _mixing_fault(chains), _depth_fault(chains)]
    if chains.n_divergent:
        faults.append(
            f"Sampling had {chains.n_divergent} divergences. Raise the target acceptance, or "
            "reparameterise the model."
        )
    if any(faults):
        warnings.warn(" ".join(filter(None, faults)), ConvergenceWarning, stacklevel=4)
    return chains, None if fault or chains.log_density is None else _start_after(chains)


def _if_sound(sample: Sample, warm: Sampling, seed: int) -> Chains | None:
    """More divergences than the earlier fit had call for smaller steps, and then for a cold fit."""
    assert warm.start is not None
    for acceptance in _WARM_ACCEPTANCES:
        try:
            chains = sample(replace(warm, warm_acceptance=acceptance), derive(seed, warm.length))
        except Exception:  # as when new rows rule the start out; a cold fit raises any real fault
            return None
        if chains.n_divergent <= 3 * warm.start.divergent_share * warm.n_chains * warm.length:
            return None if _mixing_fault(chains) or _depth_fault(chains) else chains
    return None


def _has_other_mode(sample: Sample, cold: Sampling, chains: Chains, seed: int) -> bool:
    """Warm chains stay in their mode, so a few steps from cold starts look for another."""
    if (home := _start_after(chains)) is None:
        return True
    radius = np.linalg.norm(home.whitened(np.vstack(list(chains.points))), axis=1).max()
    level = np.quantile(np.asarray(chains.log_density), 0.01)

    def strays(trial: Sampling) -> np.ndarray:
        # One draw would do, but ArviZ warns of fewer draws than chains.
        found = sample(replace(trial, length=min(trial.n_chains, trial.length)), seed)
        far = np.linalg.norm(home.whitened(found.points[:, -1]), axis=1) > 1.5 * radius
        return found.points[far & (np.asarray(found.log_density)[:, -1] > level), -1]

    # A chain on its way here may pass higher ground, so each stray gets the chance to come home.
    onward = replace(cold, n_chains=1, max_warmup=_WARM_STEPS)
    return any(
        len(strays(replace(onward, start=home._replace(points=point[None], mean=point))))
        for point in strays(replace(cold, max_warmup=_COLD_TRIAL_STEPS))
    )


def _start_after(chains: Chains) -> Start | None:
    points = chains.points
    draws = points.reshape(-1, points.shape[2])
    mean, factor = draws.mean(axis=0), draws.std(axis=0)
    if len(mean) <= MAX_DENSE:
        standard = (draws - mean) / factor
        try:
            correlation = Affine.of(standard, noise=slowest_time(points[..., :8]) / len(draws))
        except np.linalg.LinAlgError:
            return None
        factor = (correlation.factor if len(draws) > 3 * len(mean) else np.eye(len(mean))) * factor
    return Start(points[:, -1].copy(), mean, factor, chains.n_divergent / len(draws))


def _mixing_fault(chains: Chains) -> str | None:
    for name, values in chains.values.items():
        if values.dtype.kind == "f" and values.shape[1] > 1 and not np.ptp(values, axis=1).all():
            return (
                f"A chain never moved in {name!r}, so its draws are not from the posterior. Check "
                "that the priors and the starting values suit the units of the data."
            )
    if not (worst := float(r_hat(chains.points).max())) <= _MAX_R_HAT:
        return (
            f"The chains disagree, with an R-hat of up to {worst:.2f}. Raise n_warmup and n_draws, "
            "or reparameterise the model."
        )
    return None


def _depth_fault(chains: Chains) -> str | None:
    share = chains.n_saturated / math.prod(next(iter(chains.values.values())).shape[:2])
    if share <= _MAX_SATURATED:
        return None
    return (
        f"The sampler reached its greatest tree depth in {share:.0%} of the draws. Raise that "
        "depth, or rescale or reparameterise the model."
    )
