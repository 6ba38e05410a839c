"""Weighted points that stand for one posterior, and carry its evidence."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sklfo._estimator.posterior import Posterior
from sklfo._exceptions import LikelihoodError
from sklfo._numerics.moment_matching import Affine, effective_share
from sklfo._numerics.psis import exponentiate, smooth_tail, tail_length
from sklfo._sweep.evidence.target import Target

_SOUND_SHARE = 0.3  # a low k alone does not prove that moved points cover the target
# With more parameters, points that fit less well miss part of a funnel, and k hardly shows it.
_FEW_PARAMETERS, _SOUND_SHARE_OF_MANY = 10, 0.5
_MISSED_TAIL = 0.35  # from the regressions in studies/honest_errors.py


@dataclass(frozen=True)
class Sample:
    """The mean of the ratios is the target's evidence over that of the fit's own rows."""

    posterior: Posterior  # with the points as its draws
    target: Target
    log_ratios: np.ndarray
    baseline: np.ndarray | float  # the weights under which that mean would have no error
    shape: Affine | None = None  # the points' mean and covariance; None for the fit's own draws
    doubtful: bool = False  # its evidence may be too low by more than its variance says
    tempered: bool = False  # the points were brought to this target in several parts

    @classmethod
    def as_fitted(cls, fitted: Posterior) -> "Sample":
        n_draws = fitted.count_draws()
        return cls(fitted, Target(fitted.first, fitted.origin), np.zeros(n_draws), 1 / n_draws)

    def towards(self, target: Target) -> "Sample":
        """The same points, weighted for another target."""
        try:
            with np.errstate(all="ignore"):
                change = target.beyond(self.target, self.posterior)
                log_ratios = self.log_ratios + change - self.target.beyond(target, self.posterior)
        except LikelihoodError:
            if self.shape is None:  # else a move went too far, which is no fault of the model
                raise
            log_ratios = np.full(len(self.log_ratios), -np.inf)
        log_ratios, tempered = np.fmax(log_ratios, -np.inf), self.tempered and target == self.target
        return replace(self, target=target, log_ratios=log_ratios, tempered=tempered)

    def is_sound(self, max_k: float = 0.7) -> bool:
        enough = _SOUND_SHARE_OF_MANY if self._moved_many else _SOUND_SHARE
        return self.share >= enough and self._smoothed[2] <= max_k

    @cached_property
    def share(self) -> float:
        """Of the points, how many count."""
        return effective_share(self.log_ratios)

    @property
    def weights(self) -> np.ndarray:
        return self._smoothed[0]

    @property
    def log_evidence(self) -> float:
        return self._smoothed[1]

    @property
    def unseen_error(self) -> float:
        """Moved points miss a heavy tail, as of a funnel. The log evidence may lose this much."""
        k = np.clip(self._smoothed[2], 0, 1)
        return self._moved_many * _MISSED_TAIL * (1 - self.share) * k**2

    @property
    def influence(self) -> np.ndarray:
        """Each draw's, on the log evidence."""
        return self.weights - self.baseline

    @property
    def _moved_many(self) -> bool:
        return self.shape is not None and len(self.shape.shift) > _FEW_PARAMETERS

    @cached_property
    def _smoothed(self) -> tuple[np.ndarray, float, float]:
        ratios, peaks = exponentiate(self.log_ratios[None])
        tail = smooth_tail(ratios, tail_length(ratios.size, self.posterior.r_eff))
        tail.apply(ratios)
        if not ratios.any():
            return ratios[0], -math.inf, math.inf
        return ratios[0] / ratios.sum(), peaks[0] + math.log(ratios.mean()), float(tail.pareto_k[0])
