"""One fit's draws as a proposal of known density, wherever an affine map takes them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from sklfo._estimator.posterior import Posterior
from sklfo._exceptions import LikelihoodError
from sklfo._numerics.moment_matching import Affine, effective_share, normalised
from sklfo._numerics.psis import exponentiate, smooth_tail, tail_length
from sklfo._sweep.targets import Target

# Pareto k cannot see mass where there are no draws, so every tenth draw is spread out further.
_WIDE_EVERY = 10
_WIDENING = 1.5
_MIN_DRAWS_PER_PARAMETER = 20


class StuckError(Exception):
    """The draws cannot be moved to where they are wanted."""


@dataclass(frozen=True)
class Cloud:
    """Points and their ratios, whose mean is the target's evidence over the fit's."""

    posterior: Posterior  # with the points as its draws
    target: Target
    log_ratios: np.ndarray
    baseline: np.ndarray | float  # the weights under which the points stand for the fit
    affine: Affine | None = None  # None for the draws as they were fitted
    # For resampled points, the draw that each descends from. The map then only gives their shape.
    ancestors: np.ndarray | None = None
    doubtful: bool = False  # its evidence may be too low by more than its variance says

    @classmethod
    def as_fitted(cls, fitted: Posterior) -> "Cloud":
        n_draws = fitted.count_draws()
        return cls(fitted, Target(fitted.first, fitted.origin), np.zeros(n_draws), 1 / n_draws)

    def towards(self, target: Target) -> "Cloud":
        """The same points, weighted for another target."""
        try:
            with np.errstate(all="ignore"):
                change = target.beyond(self.target, self.posterior)
                log_ratios = self.log_ratios + change - self.target.beyond(target, self.posterior)
        except LikelihoodError:
            if self.affine is None:  # else a move went too far, which is no fault of the model
                raise
            log_ratios = np.full(len(self.log_ratios), -np.inf)
        return replace(self, target=target, log_ratios=np.fmax(log_ratios, -np.inf))

    @cached_property
    def share(self) -> float:
        """Of the points, how many count."""
        return effective_share(self.log_ratios)

    @property
    def pareto_k(self) -> float:
        return self._smoothed[2]

    @property
    def log_evidence(self) -> float:
        return self._smoothed[1]

    @property
    def influence(self) -> np.ndarray:
        """Each draw's, on the log evidence."""
        weights = self._smoothed[0]
        if self.ancestors is not None:
            weights = np.bincount(self.ancestors, weights, len(weights))
        return weights - self.baseline

    @property
    def variance(self) -> float:
        return float(self.influence @ self.influence) / self.posterior.r_eff

    @property
    def bias(self) -> float:
        """The size of the log evidence's, from tuning the map on the points that it moves."""
        if self.affine is None or self.ancestors is not None:
            return 0.0
        size = len(self.affine.shift)
        return self.variance * size * (size + 3) / 2

    @cached_property
    def _smoothed(self) -> tuple[np.ndarray, float, float]:
        ratios, peaks = exponentiate(self.log_ratios[None])
        tail = smooth_tail(ratios, tail_length(ratios.size, self.posterior.r_eff))
        tail.apply(ratios)
        if not ratios.any():
            return ratios[0], -math.inf, math.inf
        return ratios[0] / ratios.sum(), peaks[0] + math.log(ratios.mean()), float(tail.pareto_k[0])


class Source:
    """Makes clouds from one fit. A moved point's density is its old one over the determinant."""

    def __init__(self, fitted: Posterior) -> None:
        """Raises StuckError if the draws have no usable density."""
        self._fitted, self._whole = fitted, fitted.points()
        self._varying = np.ptp(self._whole, axis=0) > 0
        self.points = points = self._whole[:, self._varying]
        n_draws, size = points.shape
        if not 0 < size * _MIN_DRAWS_PER_PARAMETER <= n_draws or not np.isfinite(points).all():
            raise StuckError
        self.target = target = Target(fitted.first, fitted.origin)
        self.log_density = own = fitted.log_prior(self._whole) + target.shared_with(target, fitted)
        if not np.isfinite(own).all():
            raise StuckError

        # The mixture's density needs the fit's at each draw's wide or narrow twin.
        wide, width = np.arange(n_draws) % _WIDE_EVERY == 0, 1 + _WIDENING / math.sqrt(size)
        centre = points.mean(axis=0)
        twins = centre + (points - centre) * np.where(wide, width, 1 / width)[:, None]
        twin = self.evaluate(twins, target, target)[1]
        plain, spread = np.where(wide, twin, own), np.where(wide, own, twin)
        self._log_proposal = np.logaddexp(
            plain + math.log(1 - wide.mean()), spread + math.log(wide.mean() / width**size)
        )
        log_ratios = plain - self._log_proposal
        _require_mean_of_one(np.exp(log_ratios), wide, fitted.r_eff)
        # Dividing by their mean cancels most of the noise in every later evidence.
        self._log_proposal += logsumexp(log_ratios) - math.log(n_draws)

        points, self._baseline = np.where(wide[:, None], twins, points), normalised(log_ratios)
        self.home = Affine.of(points, self._baseline)
        self._standard = self.home.inverse(points)

    def points_of(self, cloud: Cloud) -> np.ndarray:
        return cloud.posterior.points()[:, self._varying]

    def matched(self, affine: Affine, log_weights: np.ndarray, denoise: bool) -> Affine:
        """The map to the mean and covariance that these weights give its points."""
        weights = normalised(log_weights)
        noise = ((weights - self._baseline) ** 2).sum() / self._fitted.r_eff
        return affine.after(Affine.of(self._standard, weights, noise * denoise))

    def clouds(self, affine: Affine, first: Target, second: Target) -> tuple[Cloud, Cloud]:
        """The mapped points, weighted for two targets at the cost of one pass."""
        posterior, *densities = self.evaluate(affine(self._standard), first, second)
        log_proposal = self._log_proposal - affine.log_determinant + self.home.log_determinant
        one, other = (
            Cloud(posterior, target, density - log_proposal, self._baseline, affine)
            for target, density in zip((first, second), densities, strict=True)
        )
        return one, other

    def evaluate(
        self, varying: np.ndarray, first: Target, second: Target, depth: float = math.inf
    ) -> tuple[Posterior, np.ndarray, np.ndarray]:
        """Two targets' log densities. A log prior ``depth`` below the highest counts as -inf."""
        points = self._whole.copy()
        points[:, self._varying] = varying
        try:
            with np.errstate(all="ignore"):
                shared = self._fitted.log_prior(points)
                # The likelihood need not be defined where the prior is zero.
                ruled_out = shared <= shared.max() - depth
                points[ruled_out] = points[shared.argmax()]
                shared = np.where(ruled_out, -np.inf, shared)
                posterior = self._fitted.at(points)
                shared += first.shared_with(second, posterior)
                one, other = first.beyond(second, posterior), second.beyond(first, posterior)
        except LikelihoodError:  # a move too far is no fault of the model
            raise StuckError from None
        if not np.all(shared < np.inf):
            raise StuckError
        return posterior, shared + one, shared + other


def _require_mean_of_one(ratios: np.ndarray, wide: np.ndarray, r_eff: float) -> None:
    """It is, if the draws do come from the prior and likelihood that the estimator states."""
    variance = sum(part.var() * len(part) for part in (ratios[wide], ratios[~wide]))
    if abs(ratios.mean() - 1) > 6 * math.sqrt(variance / min(r_eff, 1)) / len(ratios) + 0.005:
        raise StuckError
