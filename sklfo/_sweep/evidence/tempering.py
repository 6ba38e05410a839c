"""Taking a sample to another target in parts, each of which halves the effective sample size.

After each part the points are renewed: by an affine map or, at ten times the cost, by resampling
and Metropolis steps, which can follow a posterior that bends.
"""

import math
from dataclasses import replace

import numpy as np

from sklfo._numerics.moment_matching import Affine, effective_share, normalised, tempered_step
from sklfo._numerics.population import crank_nicolson, resampled, strongest_correlation
from sklfo._sweep.evidence.density import Density, StuckError
from sklfo._sweep.evidence.sample import Sample
from sklfo._sweep.evidence.target import Target

_LOST_SHARE, _GOOD_SHARE = 0.08, 0.6
_MAX_POLISH = 8
_WIDENING = 0.25
_MAX_STEPS_PER_PART = 20
_MIXED = 0.3  # the correlation with the last part's points that may remain
_SHORT_WAY = 10  # parts; over so few, points that lag lose only tenths of a nat
_ACCEPTANCE = 0.3


class Tempering:
    """Points of known density, on the geometric path from a sample's target to another."""

    max_passes: int

    def __init__(self, density: Density, start: Sample, target: Target) -> None:
        self._density, self._start, self._target = density, start, target
        self._n_parts = self._n_passes = 0
        self._log_proposal, self._ends = np.empty(0), np.empty((2, 0))

    def run(self) -> Sample:
        """Raises one of STUCK if the points lose their way."""
        self._begin()
        power = 0.0
        while power < 1:
            power, self._n_parts = self._next_power(power), self._n_parts + 1
            self._renew(power)
        return replace(self._finish(), tempered=self._n_parts > 1)

    def _begin(self) -> None:
        raise NotImplementedError

    def _renew(self, power: float) -> None:
        raise NotImplementedError

    def _finish(self) -> Sample:
        raise NotImplementedError

    def _evaluate(self, points: np.ndarray) -> np.ndarray:
        self._n_passes += 1
        if self._n_passes > self.max_passes:
            raise StuckError
        self._posterior, *ends = self._density.evaluate(points, self._start.target, self._target)
        return np.array(ends)

    def _log_weights(self, power: float) -> np.ndarray:
        return _between(self._ends, power) - self._log_proposal

    def _next_power(self, power: float) -> float:
        share = effective_share(self._log_weights(power))
        if share < _LOST_SHARE:
            raise StuckError
        if effective_share(self._log_weights(1)) >= share / 3:  # a short last part is not worth it
            return 1.0
        with np.errstate(invalid="ignore"):
            change = np.nan_to_num(self._ends[1] - self._ends[0], nan=0, posinf=0, neginf=-np.inf)
        step = tempered_step(self._log_weights(power), change, 1 - power, share / 2)
        if power + step == power:
            raise StuckError
        return 1.0 if step == 1 - power else power + step


class MomentMatching(Tempering):
    """Maps the fit's draws to the weighted mean and covariance (Paananen et al. 2021)."""

    max_passes = 400

    def _begin(self) -> None:
        self._standard = self._density.home.inverse(self._density.points)
        self._place(self._start.shape or self._density.home)

    def _renew(self, power: float) -> None:
        self._match(power)
        # With many parameters one move falls short, and the next part would start from less.
        if power < 1 and effective_share(self._log_weights(power)) < 0.5:
            self._match(power)

    def _finish(self) -> Sample:
        best = self._sample()
        for _ in range(_MAX_POLISH):
            if best.share < _LOST_SHARE or (best.share >= _GOOD_SHARE and best.is_sound()):
                break
            if best.share >= _GOOD_SHARE:  # so only the tails are too short
                width = 1 + _WIDENING / math.sqrt(len(self._shape.shift))
                self._place(self._shape._replace(factor=width * self._shape.factor))
            else:
                self._match(1)
            if (polished := self._sample()).share < 1.03 * best.share:
                return max(best, polished, key=lambda one: (one.is_sound(), one.share))
            best = polished
        return best

    def _match(self, power: float) -> None:
        weights = normalised(self._log_weights(power))
        noise = ((weights - 1 / len(weights)) ** 2).sum() / self._density.fitted.r_eff
        self._place(self._shape.after(Affine.of(self._standard, weights, noise)))

    def _place(self, shape: Affine) -> None:
        """A moved point's density is its old one over the map's determinant."""
        self._shape, self._ends = shape, self._evaluate(shape(self._standard))
        volume = shape.log_determinant - self._density.home.log_determinant
        self._log_proposal = self._density.at_draws - volume

    def _sample(self) -> Sample:
        log_ratios = self._log_weights(1)
        return Sample(self._posterior, self._target, log_ratios, 1 / len(log_ratios), self._shape)


class SequentialMonteCarlo(Tempering):
    """Its sample has no evidence until it is bridged."""

    max_passes = 1000

    def _begin(self) -> None:
        self._rng, self._size, self._lagged = self._density.generator(self._target), 0.7, False
        self._points = self._density.points_of(self._start.posterior)
        self._ends = self._evaluate(self._points)
        self._resample(self._start.log_ratios, 0)

    def _renew(self, power: float) -> None:
        """Metropolis steps, until the points have all but forgotten where they were."""
        self._resample(self._log_weights(power), power)
        rng, count, before = self._rng, len(self._points), self._state()
        for _ in range(_MAX_STEPS_PER_PART):
            # A funnel needs short steps in its neck and long ones in its mouth.
            sizes = np.minimum(self._size * np.exp(rng.uniform(-1, 1, count)), 1)
            proposed, log_odds = crank_nicolson(self._points, Affine.of(self._points), sizes, rng)
            ends = self._evaluate(proposed)
            log_odds += _between(ends, power) - self._log_proposal
            taken = log_odds > -rng.standard_exponential(count)
            self._points[taken], self._ends[:, taken] = proposed[taken], ends[:, taken]
            self._log_proposal = _between(self._ends, power).copy()
            self._size = min(self._size * math.exp(2 * (taken.mean() - _ACCEPTANCE)), 2)
            if strongest_correlation(before, self._state()) < _MIXED:
                return
        self._lagged = True

    def _finish(self) -> Sample:
        self._evaluate(self._points)
        doubtful = self._start.doubtful or (self._lagged and self._n_parts > _SHORT_WAY)
        level, shape = np.zeros(len(self._points)), Affine.of(self._points)
        return Sample(self._posterior, self._target, level, 0.0, shape, doubtful)

    def _resample(self, log_weights: np.ndarray, power: float) -> None:
        chosen = resampled(normalised(log_weights), self._rng.random())
        self._points, self._ends = self._points[chosen], self._ends[:, chosen]
        self._log_proposal = _between(self._ends, power).copy()

    def _state(self) -> np.ndarray:
        return np.column_stack([self._points, self._ends[1] - self._ends[0]])


def _between(ends: np.ndarray, power: float) -> np.ndarray:
    if power in (0, 1):  # 0 times -inf would be NaN
        return ends[int(power)]
    return (1 - power) * ends[0] + power * ends[1]
