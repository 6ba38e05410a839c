"""What one run of a sampler takes and gives, in terms that serve every library.

A *point* is a vector of all the parameters, on the sampler's unconstrained scale. A *warm* run
starts at the last points of an earlier fit, takes that fit's covariance as the inverse metric of
NUTS, and has only a short warm-up. A *cold* run starts and adapts as the library does by itself.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sklfo._numerics.moment_matching import Affine

# With more parameters than this, a dense metric costs more than it saves, so a diagonal one serves.
MAX_DENSE = 400


class WarmStart(NamedTuple):
    """The summary of a fit from which a later fit starts: an estimator's ``warm_start_``.

    The posterior resembles ``mean + z @ factor`` for a standard normal row z, so its covariance is
    about ``factor.T @ factor``. With more than ``MAX_DENSE`` parameters, ``factor`` is only the
    vector of standard deviations.
    """

    points: np.ndarray  # the last point of each chain, of shape (n_chains, n_parameters)
    mean: np.ndarray
    factor: np.ndarray
    # The share of divergent draws in the cold fit that this one descends from, or in itself.
    divergent_share: float
    brief: bool = False  # whether the next fit may have fewer draws, and seek no other mode
    is_troubled: bool = False  # whether that cold fit had any fault, which another would share
    n_rows: int | None = None  # how many rows were fitted

    def whitened(self, points: np.ndarray) -> np.ndarray:
        """The z of each point. Its length is the point's Mahalanobis distance from the mean."""
        if self.factor.ndim == 1:
            return (points - self.mean) / self.factor
        return Affine(self.mean, self.factor).inverse(points)

    def coloured(self, z: np.ndarray) -> np.ndarray:
        """The point for each z: the inverse of :meth:`whitened`."""
        return self.mean + (z * self.factor if self.factor.ndim == 1 else z @ self.factor)


@dataclass(frozen=True)
class Sampling:
    """The settings for one run of a library's sampler."""

    n_chains: int
    length: int  # the number of draws in each chain, after warm-up
    n_warmup: int  # the warm-up steps that the user asked for; a sampler takes ``n_tuning``
    options: dict[str, Any] = field(default_factory=dict)  # arguments of the library's sampler
    start: WarmStart | None = None  # None for a cold run
    max_warmup: float = math.inf  # a cap on n_warmup, for warm runs and trial runs
    warm_acceptance: float = 0.8  # the least target acceptance of a warm run

    @property
    def n_tuning(self) -> int:
        """How many warm-up steps to take."""
        return int(min(self.n_warmup, self.max_warmup))


class Chains(NamedTuple):
    """The draws and diagnostics from one run of a sampler."""

    values: dict[str, np.ndarray]  # unconstrained draws by name, of shape (n_chains, length, ...)
    n_divergent: int = 0  # how many draws diverged
    n_saturated: int = 0  # how many draws reached the greatest tree depth
    # The log posterior density of each draw, up to a constant, of shape (n_chains, length). It is
    # None if no warm start can be made from these chains.
    log_density: np.ndarray | None = None

    @property
    def points(self) -> np.ndarray:
        """The draws as one array of shape ``(n_chains, length, n_parameters)``.

        A :class:`WarmStart` has the parameters in the same order.
        """
        flat = [one.reshape(*one.shape[:2], -1) for one in self.values.values()]
        return np.concatenate(flat, axis=2, dtype=np.float64)

    @property
    def length(self) -> int:
        """The number of draws in each chain."""
        return next(iter(self.values.values())).shape[1]

    @property
    def n_draws(self) -> int:
        return self.length * len(next(iter(self.values.values())))

    def followed_by(self, later: "Chains") -> "Chains":
        """Each chain, continued by one of a later run on the same posterior."""
        densities = [one for one in (self.log_density, later.log_density) if one is not None]
        return Chains(
            {name: np.hstack([one, later.values[name]]) for name, one in self.values.items()},
            self.n_divergent + later.n_divergent,
            self.n_saturated + later.n_saturated,
            np.hstack(densities) if len(densities) == 2 else None,
        )


# Runs a library's sampler once, given the settings and a seed.
RunChains = Callable[[Sampling, int], Chains]
