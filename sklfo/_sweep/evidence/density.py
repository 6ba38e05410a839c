"""One fit's model as a density of unconstrained points, and the evidences that it gives."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from sklfo._estimator.posterior import Posterior
from sklfo._exceptions import LikelihoodError
from sklfo._numerics import evidence
from sklfo._numerics.moment_matching import Affine
from sklfo._sweep.evidence.sample import Sample
from sklfo._sweep.evidence.target import Target

# A fine bridge makes several passes, each of which evaluates y at as many points as the fit has
# draws. A pass costs about 3% of a fit by NUTS, so a long y gets no more values than this in all.
_VALUES_PER_BRIDGE = 3000
_COMPARED_STEPS = 32
_NO_PRIOR = "log_prior is NaN or +inf, as it is for discrete parameters"


class StuckError(Exception):
    """The draws cannot be moved to the wanted posterior. Any text says why, as a clause."""


STUCK = (StuckError, np.linalg.LinAlgError)


class Density:
    """Its points leave out any parameter that is the same in all draws."""

    def __init__(self, fitted: Posterior, seed: int) -> None:
        """Raises one of STUCK if the draws cannot be standardised. Nothing is evaluated yet."""
        self.fitted, self._whole, self.seed = fitted, fitted.points(), seed
        self._varying = np.ptp(self._whole, axis=0) > 0
        self.points = points = self._whole[:, self._varying]
        self.target = Target(fitted.first, fitted.origin)
        self._own = dict[int, evidence.Evidence]()  # by the number of passes
        if not (points.shape[1] and np.isfinite(points).all()):
            raise StuckError("the unconstrained draws are constant or not finite")
        if len(points) < (needed := points.shape[1] * evidence.MIN_DRAWS_PER_PARAMETER):
            raise StuckError(f"{points.shape[1]} parameters need at least {needed} draws")
        self.home = Affine.of(points)

    def require_followed(self) -> None:
        """Raise one of STUCK unless the draws follow the density that the estimator states."""
        if not evidence.follows(partial(self._at, self.target), self.points, self.at_draws):
            raise StuckError("the draws do not follow log_prior plus train_log_likelihood")

    @cached_property
    def at_draws(self) -> np.ndarray:
        """The log density of the fit's own draws."""
        return _at_draws_of(self.fitted, self.target)

    def generator(self, target: Target) -> np.random.Generator:
        return np.random.default_rng([self.seed, target.end])

    def points_of(self, posterior: Posterior) -> np.ndarray:
        return posterior.points()[:, self._varying]

    def evaluate(
        self, varying: np.ndarray, first: Target, second: Target, depth: float = math.inf
    ) -> tuple[Posterior, np.ndarray, np.ndarray]:
        """The fit with these points as its draws, and two targets' log densities there.

        A finite ``depth`` is for points far from any draw. A log prior so much below the highest
        then counts as -inf, and so does a density that is not a number.
        """
        points = np.tile(self._whole[0], (len(varying), 1))
        points[:, self._varying] = varying
        with _far_from_draws():
            parts = [
                self._evaluate_part(points[rows], first, second, depth)
                for rows in self.fitted.draw_chunks(len(points))
            ]
        _, *columns = zip(*parts, strict=True)
        usable, one, other = map(np.concatenate, columns)
        return parts[0][0] if len(parts) == 1 else self.fitted.at(usable), one, other

    def bridged(self, sample: Sample, finely: bool) -> Sample:
        """With its evidence taken by bridge sampling, however it was made."""
        series = self.fitted.series
        n_values = max(series.values[series.rows(0, sample.target.end)].size, 1)
        wanted = 6 + self.points.shape[1] // 30 if finely else 1
        n_passes = max(min(wanted, _VALUES_PER_BRIDGE // n_values), 1)
        at_points = _at_draws_of(sample.posterior, sample.target)
        found = self._evidence(sample, at_points, n_passes)
        if n_passes not in self._own:
            unmoved = Sample.as_fitted(self.fitted)
            self._own[n_passes] = self._evidence(unmoved, self.at_draws, n_passes)
        own = self._own[n_passes]
        return replace(
            sample,
            log_ratios=sample.log_ratios - sample.log_evidence + found.log_value - own.log_value,
            baseline=sample.weights - found.influence + own.influence,
        )

    def from_later_fit(self, later: Posterior) -> Sample:
        """Another fit's draws as a sample of this model, whose units and priors may differ."""
        chosen = np.arange(len(self.points)) * later.count_draws() // len(self.points)
        mine = self.fitted.with_draws_of(later.at(later.points()[chosen]))
        steps = max(later.origin - _COMPARED_STEPS, self.fitted.origin), later.origin
        if not np.allclose(mine.total(*steps), later.total(*steps)[chosen], 1e-6, 1e-6):
            raise StuckError
        log_ratios = mine.own_log_prior - later.own_log_prior[chosen]
        target, shape = Target(later.first, later.origin), Affine.of(self.points_of(mine))
        sample = Sample(mine, target, log_ratios, 0.0, shape)
        if np.ptp(log_ratios) > 1e-6 and not sample.is_sound():
            raise StuckError
        return sample

    def _evaluate_part(
        self, points: np.ndarray, first: Target, second: Target, depth: float
    ) -> tuple[Posterior, np.ndarray, np.ndarray, np.ndarray]:
        """As :meth:`evaluate`, for one chunk, and with the points that the posterior holds."""
        shared, is_far = self.fitted.log_prior(points), depth < math.inf
        if is_far:
            shared = np.where(shared < np.inf, shared, -np.inf)
        elif not np.all(shared < np.inf):
            raise StuckError(_NO_PRIOR)
        # The likelihood need not be defined where the prior is zero.
        ruled_out = shared <= shared.max() - depth
        points = np.where(ruled_out[:, None], points[shared.argmax()], points)
        posterior = self.fitted.at(points, forgiving=is_far)
        shared = np.where(ruled_out, -np.inf, shared) + first.shared_with(second, posterior)
        one, other = first.beyond(second, posterior), second.beyond(first, posterior)
        return posterior, points, shared + one, shared + other

    def _at(self, target: Target, points: np.ndarray) -> np.ndarray:
        return self.evaluate(points, target, target)[1]

    def _evidence(self, sample: Sample, at_points: np.ndarray, n_passes: int) -> evidence.Evidence:
        """One seed serves all samples, so that much of the noise cancels in their differences."""
        return evidence.bridged_evidence(
            partial(self._at, sample.target),
            self.points_of(sample.posterior),
            sample.weights,
            at_points=at_points,
            n_passes=n_passes,
            r_eff=self.fitted.r_eff,
            seed=self.seed,
        )


def _at_draws_of(posterior: Posterior, target: Target) -> np.ndarray:
    """The target's log density at a posterior's draws, from the values that it may have kept."""
    with _far_from_draws():
        if not np.all(posterior.own_log_prior < np.inf):
            raise StuckError(_NO_PRIOR)
        shared = posterior.own_log_prior + target.shared_with(target, posterior)
        return shared + target.beyond(target, posterior)


@contextmanager
def _far_from_draws() -> Iterator[None]:
    """Points that we chose may overflow or break the likelihood, which is no fault of the model."""
    try:
        with np.errstate(all="ignore"):
            yield
    except LikelihoodError:
        raise StuckError("the likelihood is NaN or +inf near the draws") from None
