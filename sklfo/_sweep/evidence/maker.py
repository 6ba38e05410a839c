"""Getting a sample of another posterior than a fit's own, in the cheapest way that is sound."""

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, cached_property, partial

import numpy as np

from sklfo._estimator.posterior import Posterior
from sklfo._estimator.seeding import FORECAST
from sklfo._runtime.fallbacks import report_fallback, reporting_errors
from sklfo._runtime.seeds import derive
from sklfo._sweep.evidence.coverage import MIRROR_MODES, covers_alike
from sklfo._sweep.evidence.density import STUCK, Density, StuckError
from sklfo._sweep.evidence.sample import Sample
from sklfo._sweep.evidence.target import Target
from sklfo._sweep.evidence.tempering import MomentMatching, SequentialMonteCarlo
from sklfo._sweep.plan import Plan

SHORT_HISTORY = 1000  # steps, which are quick to evaluate all over again
_GROWTH = 0.2
# Draws for each mean and covariance. With fewer, moves learn the draws by heart: their weights look
# even, and miss the posterior. The error adds up over many moves, so a single one needs fewer.
_FOR_MANY_MOVES, _FOR_ONE_MOVE = 4, 1
_UNMOVED = "The draws could not be moved, as for an outlier or by moment matching."


@dataclass
class _Tried:
    """What a maker remembers, so as not to do the same work twice."""

    latest: Sample
    failed: set[Target] = field(default_factory=set)  # those that affine maps could not reach
    gave_up: bool = False  # whether Metropolis steps have failed too


class SampleMaker:
    """Makes samples from one fit.

    Each method starts from ``walking``, the sample that the caller has in hand, or from the last
    one made here if that is nearer. ``fit_at`` makes another fit, where nothing cheaper will do.
    If the draws cannot be moved, ``loss`` tells the user what that costs. An error in the
    estimator's methods for moves is raised if ``strict``, and otherwise reported in the same way.
    """

    def __init__(
        self,
        fitted: Posterior,
        plan: Plan,
        seed: int,
        fit_at: Callable[[int], Posterior] | None,
        *,
        loss: str = _UNMOVED,
        strict: bool = False,
    ) -> None:
        self.fitted, self.seed, self._plan, self._loss = fitted, seed, plan, loss
        self.density_seed = derive(seed, FORECAST, fitted.origin, 0)
        self._density = cache(partial(_followed_density, fitted, self.density_seed, loss, strict))
        self._fit_at, self.unmoved = fit_at, Sample.as_fitted(fitted)
        self._tried = _Tried(self.unmoved)

    def aside(self) -> "SampleMaker":
        """A maker that fits nothing, and whose samples change none of this one's."""
        other = copy.copy(self)
        other._fit_at, other._tried = None, _Tried(self.unmoved)
        return other

    @property
    def density(self) -> Density | None:
        """None unless the draws follow a density that the estimator states. The check is dear."""
        return self._density()

    @cached_property
    def is_big(self) -> bool:
        """Whether the parameters are so many that another fit must replace a series of moves."""
        if self.fitted.capabilities.has("unconstrain_draws"):
            with reporting_errors(self._loss):
                return self._draws_per_moment < _FOR_MANY_MOVES
        return False

    def known_at(self, origin: int) -> Target:
        return Target(int(self._plan.window_start(origin)), origin)

    def is_affordable(self, walking: Sample, origin: int) -> bool:
        """Whether to evaluate the whole history without need, as a move or a bridge does.

        On a long series it must have grown by a share, which keeps the total time linear.
        """
        history = origin - self._plan.window_start(origin)
        grown = abs(origin - walking.target.stop) >= _GROWTH * history
        return bool(history <= SHORT_HISTORY or grown or self.fitted.capabilities.slow_fit)

    def is_worth_moving(self, walking: Sample, origin: int) -> bool:
        return self.is_affordable(walking, origin) and not self.is_big and self.density is not None

    def moved(self, walking: Sample, origin: int, *, bridged: bool) -> Sample | None:
        """The sample, taken to an origin by affine maps. None if it has to stay where it is."""
        moved = self._matched(walking, self.known_at(origin))
        if moved and bridged:
            moved = self._bridged(moved, finely=False)
        return moved if moved and moved.is_sound(min(self._plan.k_threshold, 0.7)) else None

    def look(self, walking: Sample, target: Target) -> Sample:
        """The target's weights on the nearest points that there are already."""
        return self._nearest(walking, target).towards(target)

    def reach(
        self, walking: Sample, target: Target, *, finely: bool = False, insist: bool = False
    ) -> Sample | None:
        """A sound sample of the target, if one can be had.

        ``finely`` asks for the best evidence, and ``insist`` for dearer ways if maps fail.
        """
        start = self._nearest(walking, target)
        near = start.towards(target)
        found = near if near.is_sound() else None
        is_close = near.share >= (0.9 if finely else 0.5) * start.share
        if found and is_close and (not finely or start is self.unmoved):
            return found
        if not (found and is_close):
            found = self._matched(start, target) or found
        if found is None and insist and self.density and not self._tried.gave_up:
            if self.is_big:
                return self.by_fit(walking, target)
            with suppress(*STUCK):
                found = SequentialMonteCarlo(self.density, start, target).run()
            self._tried.gave_up = found is None  # the result is spoiled anyway, and tries are dear
        if found := found and self._bridged(found, finely):
            self._tried.latest = found
        return found

    def by_fit(self, walking: Sample, target: Target) -> Sample | None:
        """From a fit of the target, which the sweep takes over if it is due to make that fit."""
        if not (self._fit_at and self._plan.may_refit and target == self.known_at(target.stop)):
            return None
        later = self._fit_at(target.stop)
        near = self.look(walking, target)
        if self.density and not covers_alike(near.posterior, near.weights, later):
            report_fallback(MIRROR_MODES)
            return None
        return self.adopted(later, finely=True)

    def adopted(self, later: Posterior, *, finely: bool) -> Sample | None:
        """Another fit as a sample, if it is of the same model."""
        if self.density is None:
            return None
        found = None
        # No estimator promises to read the draws of another fit, so an error stops no run.
        with reporting_errors(f"{self._loss} One fit could not read another's draws.", *STUCK):
            found = self._bridged(self.density.from_later_fit(later), finely)
        self._tried.latest = found or self._tried.latest
        return found

    @cached_property
    def _draws_per_moment(self) -> float:
        n_draws, size = self.fitted.points().shape
        return 2 * n_draws / max(size * (size + 3), 1)

    def _nearest(self, walking: Sample, target: Target) -> Sample:
        samples = (self.unmoved, self._tried.latest, walking)
        return min(samples, key=lambda one: abs(one.target.end - target.end))

    def _matched(self, start: Sample, target: Target) -> Sample | None:
        if (
            target in self._tried.failed
            or self.density is None
            or self._draws_per_moment < _FOR_ONE_MOVE
        ):
            return None
        with suppress(*STUCK):
            if (moved := MomentMatching(self.density, start, target).run()).is_sound():
                return moved
        self._tried.failed.add(target)
        return None

    def _bridged(self, sample: Sample, finely: bool) -> Sample | None:
        with suppress(*STUCK):
            found = self.density and self.density.bridged(sample, finely)
            return found if found and np.isfinite(found.log_evidence) else None
        return None


def _followed_density(fitted: Posterior, seed: int, loss: str, strict: bool) -> Density | None:
    if not fitted.capabilities.movable:
        return None
    try:
        density = Density(fitted, seed)
        density.require_followed()
        return density
    except STUCK as cause:
        reason = cause if isinstance(cause, StuckError) else "the draws' covariance is singular"
        report_fallback(f"{loss} The cause is that {reason}.")
    except Exception as error:
        if strict:
            raise
        report_fallback(loss, error)
    return None
