"""Looking for a mode that new rows have raised far from the draws, where Pareto k is blind."""

import math

import numpy as np

from sklfo._numerics.modes import distant_peak, is_distant, local_mass
from sklfo._numerics.moment_matching import Affine
from sklfo._runtime.capture import recorded_warnings
from sklfo._runtime.fallbacks import reporting_errors
from sklfo._sweep.evidence.density import STUCK, Density
from sklfo._sweep.evidence.maker import SHORT_HISTORY, SampleMaker
from sklfo._sweep.evidence.sample import Sample
from sklfo._sweep.evidence.target import Target

_IMPLAUSIBLE = 200  # below the log prior's peak; a likelihood may break down out there
_NEGLIGIBLE = 0.02  # of the mass near the draws
_MIN_GROWTH = 1.0  # in nats
_THOROUGH_CLIMBS = 3  # steps that every climber takes before it may be given up


def misses_mode(
    maker: SampleMaker, near: Sample, target: Target, since: Target, *, is_last: bool
) -> bool:
    """Whether the target has a mode far from the sample, which has grown ``since`` another.

    With M the mass of a mode, and T the log likelihood of the steps by which the two targets
    differ, a distant mode counts if

        M(distant) > _NEGLIGIBLE * M(near)   and   E[T | distant] > E[T | near] + _MIN_GROWTH.

    The second condition passes over a mirror mode, which predicts alike and changes no score.

    Each step of the search evaluates the whole history. So on a long series, unless the origin
    ``is_last``, the search is hasty, and only made if the history has grown by a share.
    """
    if target == since or not _is_cheap(maker, near):
        return False
    history = target.stop - target.start
    is_thorough = is_last or history <= SHORT_HISTORY or maker.fitted.capabilities.slow_fit
    if not (is_thorough or maker.is_affordable(maker.unmoved, target.stop)):
        return False
    has_grown, min_climbs = False, _THOROUGH_CLIMBS if is_thorough else 0
    # No estimator promises to cope with points this far out, so an error stops no run.
    failure = "The search for a distant mode of the posterior failed."
    with reporting_errors(failure, NotImplementedError, *STUCK), recorded_warnings():
        has_grown = _has_grown_mode(
            Density(maker.fitted, maker.density_seed), near.towards(target), since, min_climbs
        )
    return has_grown and maker.density is not None  # else the stated density is not to be trusted


def _is_cheap(maker: SampleMaker, near: Sample) -> bool:
    """Not with many parameters, nor if the estimator can only give very many rows all at once."""
    fit, able = maker.fitted, maker.fitted.capabilities
    if not able.movable or maker.is_big:
        return False
    rows = fit.series.rows(fit.first, fit.origin)
    is_short = rows.stop - rows.start <= SHORT_HISTORY
    return is_short or near.shape is not None or able.takes("train_log_likelihood", "start", "stop")


def _has_grown_mode(density: Density, near: Sample, since: Target, min_climbs: int) -> bool:
    def both(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return density.evaluate(points, since, near.target, _IMPLAUSIBLE)[1:]

    def log_density(points: np.ndarray) -> np.ndarray:
        return both(points)[1]

    points, rng = density.points_of(near.posterior), density.generator(near.target)
    home = Affine.of(points)
    if (peak := distant_peak(log_density, points, home, rng, min_climbs)) is None:
        return False
    masses, gains = [], []
    for centre in (peak, near.weights @ points):
        mass = local_mass(log_density, home._replace(shift=centre), rng)
        before, after = both(mass.points)
        masses.append(mass.log_value)
        with np.errstate(invalid="ignore"):
            gains.append(mass.weights @ np.where(mass.weights > 0, after - before, 0))
        if centre is peak and not is_distant(mass.weights @ mass.points, points, home):
            return False  # the peak was only the end of a ridge, which leads back to the draws
    return masses[0] > masses[1] + math.log(_NEGLIGIBLE) and gains[0] > gains[1] + _MIN_GROWTH
