"""Deciding when one fit's draws are moved, and from where."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sklfo._estimator.posterior import Posterior
from sklfo._estimator.seeding import FORECAST
from sklfo._runtime.seeds import derive
from sklfo._sweep.annealing import anneal
from sklfo._sweep.cloud import Cloud, Source, StuckError
from sklfo._sweep.plan import Plan
from sklfo._sweep.scouts import Scouts
from sklfo._sweep.targets import Target
from sklfo._sweep.tempering import Arrival, is_sound, travel

_MAX_K = 0.7
_FREE_STEPS = 40_000
_PASSES_PER_STEP = 2


@dataclass
class Budget:
    """How many steps the moves of one sweep have evaluated. Each pass covers the whole history.

    On a long series that drifts, that would take far longer than refitting a quick model.
    """

    spent: int = 0
    farthest: int = 0
    skimped: bool = False  # an end of some fit's chain went without its move

    def allows(self, target: Target) -> bool:
        self.farthest = max(self.farthest, target.end)
        limit = max(_FREE_STEPS, _PASSES_PER_STEP * self.farthest)
        return self.spent + target.end - target.start <= limit


class Mover:
    """Keeps the cloud that the sweep walks with, and the last one sent ahead of it."""

    def __init__(self, fitted: Posterior, plan: Plan, budget: Budget, seed: int) -> None:
        self.fitted, self._plan, self._budget = fitted, plan, budget
        self._seed = seed
        self.walking = self._unmoved = self._sent = Cloud.as_fitted(fitted)
        self.tempered_at: set[int] = set()  # origins that the walk reached in several parts
        self._failed: set[Target] = set()
        self._gave_up = False
        self._last_origin, self._last_ess = fitted.origin, fitted.count_draws() * fitted.r_eff

    @property
    def can_move(self) -> bool:
        return self._source is not None

    def known_at(self, origin: int) -> Target:
        return Target(self._plan.window_start(origin), origin)

    def wants(self, origins: np.ndarray, pareto_k: np.ndarray, ess: np.ndarray) -> np.ndarray:
        due = (ess < self._last_ess / 2) | (pareto_k > self._plan.k_threshold)
        return due & (origins != self._last_origin) & self.can_afford(self.known_at(origins[0]))

    def can_afford(self, target: Target) -> bool:
        # The last move counts most, unless the total already has the error of an unmoved end.
        last = target.end == self._plan.reach and not self._budget.skimped
        return self._budget.allows(target) or last or self.fitted.capabilities.slow_fit

    def note_unmoved_end(self) -> None:
        self._budget.skimped = True

    def first_blind(self, origins: np.ndarray, log_evidences: np.ndarray) -> int | None:
        """The first of these origins at which the walking cloud misses a mode, if the last does."""
        if self._scouts is None or not len(origins):
            return None

        def is_blind(row: int) -> bool:
            assert self._scouts is not None
            target = self.known_at(int(origins[row]))
            return self._scouts.missed(target, self.walking.affine, log_evidences[row]) is not None

        return next(filter(is_blind, range(len(origins))), None) if is_blind(-1) else None

    def missed_by(self, cloud: Cloud) -> Cloud | None:
        if self._scouts is None:
            return None
        return self._scouts.missed(cloud.target, cloud.affine, cloud.log_evidence)

    def move(self, origin: int) -> Cloud | None:
        """Take the walking cloud to an origin. None if it had to stay where it was."""
        target = self.known_at(origin)
        self._last_origin, self._last_ess = (
            origin,
            0.0,
        )  # after a failure, only k calls for another try
        if not self.can_afford(target):
            return None
        max_k = min(self._plan.k_threshold, _MAX_K)
        arrival = self._travel(self.walking, target, max_k, finely=False)
        if arrival.cloud is not None:
            self.walking = arrival.cloud
            self._last_ess = arrival.cloud.share * self.fitted.count_draws() * self.fitted.r_eff
            if arrival.n_parts > 1:
                self.tempered_at.add(origin)
        return arrival.cloud

    def look(self, target: Target) -> Cloud:
        """The target's weights on the nearest points that there are already."""
        return self._nearest(target).towards(target)

    def reach(self, target: Target, *, finely: bool = False, insist: bool = False) -> Arrival:
        """A sound cloud for the target. It is moved only if the nearest one loses too much.

        ``finely`` asks for the best that moves can give, and ``insist`` for annealing if they fail.
        """
        start = self._nearest(target)
        cloud = start.towards(target)
        unmoved = Arrival(cloud if is_sound(cloud, _MAX_K) else None, 0, 0)
        # The fit's own draws have no bias to settle; a cloud from the walk has.
        near = cloud.share >= (0.9 if finely else 0.5) * start.share
        if unmoved.cloud and near and not (finely and start is self.walking is not self._unmoved):
            return unmoved
        arrival = self._travel(start, target, _MAX_K, finely)
        if insist and not (arrival.cloud or unmoved.cloud):
            arrival = self._anneal(start, target)
        if arrival.cloud is None or (unmoved.cloud and arrival.cloud.share < 0.9 * cloud.share):
            return unmoved
        self._sent = arrival.cloud
        return arrival

    def _nearest(self, target: Target) -> Cloud:
        clouds = (self._unmoved, self._sent, self.walking)
        return min(clouds, key=lambda cloud: abs(cloud.target.end - target.end))

    def _travel(self, start: Cloud, target: Target, max_k: float, finely: bool) -> Arrival:
        if target in self._failed or self._source is None:
            return Arrival(None, 0, 0)
        arrival = travel(self._source, start, target, max_k, finely)
        self._budget.spent += arrival.n_passes * (target.end - target.start)
        if arrival.cloud is None:
            self._failed.add(target)
        return arrival

    def _anneal(self, start: Cloud, target: Target) -> Arrival:
        if self._source is None or self._gave_up:
            return Arrival(None, 0, 0)
        seed = derive(self._seed, FORECAST, self.fitted.origin, target.end)
        arrival = anneal(self._source, start, target, seed)
        self._gave_up = arrival.cloud is None  # the result is spoiled anyway, and tries are dear
        return arrival

    @cached_property
    def _scouts(self) -> Scouts | None:
        if not self.can_afford(self._unmoved.target) or self._source is None:
            return None
        self._budget.spent += self.fitted.origin - self.fitted.first
        return Scouts(self._source)

    @cached_property
    def _source(self) -> Source | None:
        if not self.fitted.capabilities.movable:
            return None
        self._budget.spent += 2 * (self.fitted.origin - self.fitted.first)
        try:
            return Source(self.fitted)
        except (StuckError, np.linalg.LinAlgError):
            return None
        except Exception:
            if self._plan.moment_match:
                raise
            return None  # no moves were asked for, so methods that fail at them stop no run
