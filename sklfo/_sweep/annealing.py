"""Tempering by sequential Monte Carlo, for a shock that bends the posterior out of affine reach.

Each part is followed by resampling and Metropolis steps in place of a move. That takes about ten
times the passes, so it is the last resort.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from sklfo._numerics.moment_matching import Affine, normalised, tempered_step
from sklfo._numerics.population import crank_nicolson, resampled, strongest_correlation
from sklfo._sweep.cloud import Cloud, Source, StuckError
from sklfo._sweep.targets import Target
from sklfo._sweep.tempering import Arrival

_MAX_PASSES = 1000
_MAX_STEPS_PER_PART = 20
_MIXED = 0.3  # the correlation with the last part's points that may remain
_SHORT_WAY = 10  # parts; over so few, points that lag lose only tenths of a nat
_ACCEPTANCE = 0.3
_MAX_VARIANCE = 0.1  # the points then descend from about ten draws


def anneal(source: Source, start: Cloud, target: Target, seed: int) -> Arrival:
    population, n_parts, power = _Population(source, start, target, seed), 0, 0.0
    try:
        population.begin()
        while power < 1:
            step = population.reweight(1 - power)
            power, n_parts = 1.0 if step == 1 - power else power + step, n_parts + 1
            population.mix(power)
        cloud = population.as_cloud()
    except (StuckError, np.linalg.LinAlgError):
        return Arrival(None, n_parts, population.n_passes)
    # Points that lag behind their target give too low an evidence, though far less so than none.
    lagged = not population.kept_up and n_parts > _SHORT_WAY
    doubtful = start.doubtful or lagged or cloud.variance > _MAX_VARIANCE
    return Arrival(replace(cloud, doubtful=doubtful), n_parts, population.n_passes)


class _Population:
    """Equally weighted points on the path between two targets, and the draws they descend from."""

    def __init__(self, source: Source, start: Cloud, target: Target, seed: int) -> None:
        self._source, self._start, self._target = source, start, target
        self._rng, self._size, self.n_passes = np.random.default_rng(seed), 0.7, 0
        self.kept_up = True
        self._points, self._log_evidence = source.points_of(start), start.log_evidence
        self._ancestors = (
            np.arange(len(self._points)) if start.ancestors is None else start.ancestors
        )

    def begin(self) -> None:
        self._densities = self._evaluate(self._points)
        if self._start.share < 1:
            self._resample(self._start.log_ratios)

    def reweight(self, left: float) -> float:
        """Take as much of the way as halves the effective sample size, and say how much."""
        change = self._densities[:, 1] - self._densities[:, 0]
        step = tempered_step(np.zeros(len(change)), change, left, 0.5)
        if not step:
            raise StuckError
        self._log_evidence += logsumexp(step * change) - math.log(len(change))
        self._resample(step * change)
        return step

    def mix(self, power: float) -> None:
        """Metropolis steps, until the points have all but forgotten where they were."""
        rng, count, before = self._rng, len(self._points), self._state()
        shares = np.array([max(1 - power, 1e-300), power])  # 0 times -inf would be NaN
        for _ in range(_MAX_STEPS_PER_PART):
            # A funnel needs short steps in its neck and long ones in its mouth.
            sizes = np.minimum(self._size * np.exp(rng.uniform(-1, 1, count)), 1)
            proposed, log_odds = crank_nicolson(self._points, self._shape(), sizes, rng)
            densities = self._evaluate(proposed)
            log_odds += (densities - self._densities) @ shares
            taken = log_odds > -rng.standard_exponential(count)
            self._points[taken], self._densities[taken] = proposed[taken], densities[taken]
            self._size = min(self._size * math.exp(2 * (taken.mean() - _ACCEPTANCE)), 2)
            if strongest_correlation(before, self._state()) < _MIXED:
                return
        self.kept_up = False

    def as_cloud(self) -> Cloud:
        posterior = self._source.evaluate(self._points, self._target, self._target)[0]
        log_ratios = np.full(len(self._points), self._log_evidence)
        baseline = self._start.baseline
        return Cloud(posterior, self._target, log_ratios, baseline, self._shape(), self._ancestors)

    def _resample(self, log_weights: np.ndarray) -> None:
        chosen = resampled(normalised(log_weights), self._rng.random())
        self._points, self._densities = self._points[chosen], self._densities[chosen]
        self._ancestors = self._ancestors[chosen]

    def _evaluate(self, points: np.ndarray) -> np.ndarray:
        self.n_passes += 1
        if self.n_passes > _MAX_PASSES:
            raise StuckError
        return np.column_stack(self._source.evaluate(points, self._start.target, self._target)[1:])

    def _shape(self) -> Affine:
        return Affine.of(self._points, np.full(len(self._points), 1 / len(self._points)))

    def _state(self) -> np.ndarray:
        return np.column_stack([self._points, self._densities[:, 1] - self._densities[:, 0]])
