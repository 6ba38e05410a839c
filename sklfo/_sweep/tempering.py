"""Moving a cloud to another target, in tempered parts if one step would be too long."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sklfo._numerics.moment_matching import Affine, effective_share, tempered_step
from sklfo._sweep.cloud import Cloud, Source, StuckError
from sklfo._sweep.targets import Target

_SOUND_SHARE = 0.3  # a low k alone does not prove that moved points cover the target
# With more parameters, a cloud that fits less well misses part of a funnel, and k hardly shows it.
_FEW_PARAMETERS, _SOUND_SHARE_OF_MANY = 10, 0.5
_GOOD_SHARE = 0.6
_LOST_SHARE = 0.08
_MAX_PASSES = 400
_MAX_POLISH = 8


class Arrival(NamedTuple):
    cloud: Cloud | None  # None unless its weights are sound
    n_parts: int
    n_passes: int


def is_sound(cloud: Cloud, max_k: float) -> bool:
    many = cloud.affine is not None and len(cloud.affine.shift) > _FEW_PARAMETERS
    return cloud.share >= max(_SOUND_SHARE, many * _SOUND_SHARE_OF_MANY) and cloud.pareto_k <= max_k


def travel(source: Source, cloud: Cloud, target: Target, max_k: float, finely: bool) -> Arrival:
    """Move in parts, then at the target: until the weights are good or, ``finely``, settled."""
    trip = _Trip(source, cloud, cloud.towards(target))
    try:
        trip.temper()
        trip.polish(max_k, finely)
    except (StuckError, np.linalg.LinAlgError):
        pass
    sound = [one for one in trip.arrived if is_sound(one, max_k)]
    best = max(sound, key=lambda one: one.share, default=None)
    return Arrival(best, trip.n_parts, trip.n_passes)


@dataclass
class _Trip:
    """One set of points, weighted both for where it started and for where it is going."""

    source: Source
    here: Cloud
    there: Cloud
    arrived: list[Cloud] = field(default_factory=list)
    n_parts: int = 0
    n_passes: int = 0

    def temper(self) -> None:
        """Each part at most halves the effective sample size, and is followed by a move."""
        if self.there.affine is None or self.there.ancestors is not None:
            self._place(self.there.affine or self.source.home)
        power = 0.0
        while power < 1:
            power = self._next_power(power)
            self.n_parts += 1
            self._move(power)
            # With many parameters one move falls short, and the next part would start from less.
            if power < 1 and effective_share(self._between(power)) < 0.5:
                self._move(power)
        self.arrived.append(self.there)

    def polish(self, max_k: float, finely: bool) -> None:
        for _ in range(_MAX_POLISH):
            last = self.there
            if last.share < _LOST_SHARE:
                return
            if not finely and last.share >= _GOOD_SHARE and last.pareto_k <= max_k:
                return
            # A map that has not settled on its own points biases their evidence.
            self._move(1, denoise=not finely or last.share < _GOOD_SHARE)
            self.arrived.append(self.there)
            if self.there.share < last.share * (1.005 if finely else 1.03):
                return

    def _move(self, power: float, denoise: bool = True) -> None:
        assert self.there.affine is not None
        self._place(self.source.matched(self.there.affine, self._between(power), denoise))

    def _place(self, affine: Affine) -> None:
        self.n_passes += 1
        self.here, self.there = self.source.clouds(affine, self.here.target, self.there.target)

    def _between(self, power: float) -> np.ndarray:
        if power in (0, 1):
            return (self.there if power else self.here).log_ratios
        return (1 - power) * self.here.log_ratios + power * self.there.log_ratios

    def _next_power(self, power: float) -> float:
        log_weights = self._between(power)
        share = effective_share(log_weights)
        if share < _LOST_SHARE or self.n_passes >= _MAX_PASSES:
            raise StuckError
        if self.there.share >= share / 3:  # a short last part is not worth its pass
            return 1.0
        with np.errstate(invalid="ignore"):
            change = self.there.log_ratios - self.here.log_ratios
        change = np.nan_to_num(change, nan=0, posinf=0, neginf=-np.inf)
        step = tempered_step(log_weights, change, 1 - power, share / 2)
        if power + step == power:
            raise StuckError
        return 1.0 if step == 1 - power else power + step
