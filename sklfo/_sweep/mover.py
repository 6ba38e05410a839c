"""Deciding when to try moment matching, and applying it to a posterior."""

from functools import cached_property

import numpy as np

from sklfo._estimator.posterior import Posterior
from sklfo._exceptions import LikelihoodError
from sklfo._numerics.moment_matching import DEGRADED_K, DEGRADED_SHARE, match_moments
from sklfo._sweep.plan import Plan


class Mover:
    """Moves the draws of one fit, again and again."""

    def __init__(self, fitted: Posterior, plan: Plan) -> None:
        self._fitted, self._current, self._plan = fitted, fitted, plan
        self._last_origin, self._last_ess = fitted.origin, np.inf

    def wants(self, origins: np.ndarray, pareto_k: np.ndarray, ess: np.ndarray) -> np.ndarray:
        full = self._fitted.count_draws() * self._fitted.r_eff
        degraded = (pareto_k > DEGRADED_K) | (ess < DEGRADED_SHARE * full)
        # A try costs a pass over the whole history, so it is repeated only once things got worse.
        due = (degraded & (ess < 0.8 * self._last_ess)) | (pareto_k > self._plan.k_threshold)
        return due & (origins != self._last_origin)

    def move(
        self, origin: int, log_ratios: np.ndarray, ess: float
    ) -> tuple[Posterior, np.ndarray] | None:
        self._last_origin, self._last_ess = origin, ess
        if not np.all(log_ratios < np.inf):
            return None
        moved = match_moments(
            self._points(self._current),
            log_ratios,
            self._log_proposal,
            lambda points: self._log_target(points, origin),
            r_eff=self._fitted.r_eff,
            k_threshold=self._plan.k_threshold,
        )
        if moved is None:
            return None
        self._current, self._last_ess = self._at(moved.points), moved.ess
        return self._current, moved.log_ratios

    @cached_property
    def _log_proposal(self) -> np.ndarray:
        fitted = self._fitted
        return self._log_prior(self._points(fitted)) + fitted.total(fitted.first, fitted.origin)

    def _log_target(self, points: np.ndarray, origin: int) -> np.ndarray:
        try:
            with np.errstate(all="ignore"):
                likelihood = self._at(points).total(self._plan.window_start(origin), origin)
                return self._log_prior(points) + likelihood
        except LikelihoodError:  # a move too far is no fault of the model
            return np.full(len(points), np.nan)

    def _at(self, points: np.ndarray) -> Posterior:
        return self._fitted.with_draws(self._fitted.estimator.constrain_draws(points))

    def _points(self, posterior: Posterior) -> np.ndarray:
        points = np.asarray(posterior.estimator.unconstrain_draws(posterior.draws), dtype=float)
        if points.ndim != 2 or len(points) != posterior.count_draws():
            raise ValueError(
                f"unconstrain_draws returned shape {points.shape}; it must return shape "
                f"({posterior.count_draws()}, n_params)."
            )
        return points

    def _log_prior(self, points: np.ndarray) -> np.ndarray:
        values = np.asarray(self._fitted.estimator.log_prior(points), dtype=float)
        if values.shape != (len(points),):
            raise ValueError(
                f"log_prior returned shape {values.shape}; it must return shape ({len(points)},)."
            )
        return values
