"""Finding the modes of a density that a sample of it misses, and weighing them.

Distances are Mahalanobis distances under ``home``, the mean and covariance of the known points. The
log density is always given ``_BATCH`` points, so that a compiled model is compiled once.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from sklfo._numerics import LogDensity
from sklfo._numerics.moment_matching import Affine, normalised, tempered_step

_BATCH = 256
# A point is distant beyond this many times the radius of the farthest known one. The margin keeps
# the sample's own tail from passing for another mode.
_DISTANT_RADIUS = 1.5
_FEW_SHARE = 0.01
_FARTHEST_START = 500
_N_CLIMBERS, _MAX_CLIMBS = 12, 10
_STEP_LENGTHS = np.append(0, np.geomspace(0.25, 256, 19))
_WAY_HOME = np.array([0.97, 0.9, 0.8, 0.65, 0.5, 0.35, 0.2, 0.1])  # shares of a climber's distance
_DIFFERENCE_STEP = 1e-3
# A peak is worth weighing if it is within this many nats, plus one for each dimension, of the
# density at home. Its climber may not have reached the top, and the mode may be the wider one.
_MAX_DEPTH = 8
_N_ADAPTATIONS = 8
# A point strays from another sample if it is this many of its standard deviations from its mean.
_STRAY_DISTANCE = 5


class Mass(NamedTuple):
    """The integral of a density over one mode, too low by d / 2 * log(2 pi), and a sample of it."""

    log_value: float
    points: np.ndarray
    weights: np.ndarray


def is_distant(point: np.ndarray, known: np.ndarray, home: Affine) -> bool:
    return bool(np.linalg.norm(home.inverse(point[None])) > _least_distance(known, home))


def distant_peak(
    log_density: LogDensity,
    known: np.ndarray,
    home: Affine,
    rng: np.random.Generator,
    min_climbs: int,
) -> np.ndarray | None:
    """The highest distant point that hill climbing finds; None if all climbers end low or at home.

    The starts lie at distances that are even on a log scale. Half of them differ from home in one
    parameter only, as the level does after a shift, and the rest lie in random directions. The best
    start in each band of distances climbs by steepest ascent, with a search along each line. After
    ``min_climbs`` steps, a climber is given up if the straight way home is uphill throughout.
    """
    n_dims, least = known.shape[1], _least_distance(known, home)

    def heights(z: np.ndarray) -> np.ndarray:
        """Each batch is filled up with home, which gives the density a sane point to compare."""
        flat, size = z.reshape(-1, n_dims), _BATCH - 1
        parts = np.split(flat, range(size, len(flat), size))
        padded = [np.vstack([part, np.zeros((_BATCH - len(part), n_dims))]) for part in parts]
        values = [log_density(home(batch)) for batch in padded]
        above_home = [one[: len(part)] - one[-1] for one, part in zip(values, parts, strict=True)]
        return np.concatenate(above_home).reshape(z.shape[:-1])

    def highest(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In each row of candidates, the best one and its height."""
        values = np.nan_to_num(heights(z), nan=-np.inf, neginf=-np.inf)
        return z[np.arange(len(z)), values.argmax(axis=1)], values.max(axis=1)

    n_starts = (_BATCH - 1) // _N_CLIMBERS * _N_CLIMBERS
    directions = rng.normal(size=(n_starts, n_dims))
    # This standard direction changes one parameter, and leaves the others at their means.
    axes = np.linalg.inv(home.factor)[np.arange(len(directions[::2])) // 2 % n_dims]
    directions[::2] = axes * np.resize([1, -1], len(axes))[:, None]
    radii = np.geomspace(least, max(_FARTHEST_START, 2 * least), n_starts)
    starts = directions * (radii / np.linalg.norm(directions, axis=1))[:, None]

    with np.errstate(all="ignore"):
        z, height = highest(starts.reshape(_N_CLIMBERS, -1, n_dims))
        for n_climbs in range(_MAX_CLIMBS):
            nudged = z[:, None] + _DIFFERENCE_STEP * np.eye(n_dims)
            way_home = z[:, None] * _WAY_HOME[:, None]
            around = heights(np.hstack([nudged, way_home]))
            slopes = around[:, :n_dims] - height[:, None]
            has_valley = ~(np.diff(np.c_[height, around[:, n_dims:]]) > 0).all(axis=1)
            away = np.isfinite(height) & (np.linalg.norm(z, axis=1) > least)
            if not (away := away & (has_valley | (n_climbs < min_climbs))).any():
                return None
            uphill = np.nan_to_num(slopes / np.linalg.norm(slopes, axis=1, keepdims=True))
            before = height[away]
            z, height = highest((z[:, None] + _STEP_LENGTHS[:, None] * uphill[:, None])[away])
            if (height == before).all():
                break
    height = np.where(np.linalg.norm(z, axis=1) > least, height, -np.inf)
    return home(z[height.argmax()]) if height.max() > -_MAX_DEPTH - n_dims else None


def local_mass(log_density: LogDensity, guess: Affine, rng: np.random.Generator) -> Mass:
    """Roughly, the mass of the mode near the normal ``guess``, by adaptive importance sampling.

    For the density q, and draws x of a normal g, it is log mean(q(x) / g(x)). In each round g moves
    to the weighted moments of its draws, with the weights tempered to keep half the draws.
    """
    for _ in range(_N_ADAPTATIONS):
        z = rng.normal(size=(_BATCH, len(guess.shift)))
        points = guess(z)
        log_ratios = log_density(points) - guess.log_normal_density(z)
        power = tempered_step(np.zeros(_BATCH), log_ratios, 1, 0.5)
        weights = normalised(max(power, 1e-300) * log_ratios)
        guess = guess.after(Affine.of(z, weights, noise=float(weights @ weights)))
    return Mass(float(logsumexp(log_ratios)) - math.log(_BATCH), points, normalised(log_ratios))


def stray_points(points: np.ndarray, weights: np.ndarray, others: np.ndarray) -> np.ndarray:
    """A mask of the weighted points that lie well outside another sample, along some direction.

    The directions are each parameter, and the line between the two means, which shows a mode that
    differs a little in many parameters. That line is fitted to half of the points and tried on the
    other half, since in many dimensions any point sticks out along a line that it helped to fit.
    """
    varying = np.ptp(others, axis=0) > 0
    mean, sd = others[:, varying].mean(axis=0), others[:, varying].std(axis=0)
    mine, theirs = (points[:, varying] - mean) / sd, (others[:, varying] - mean) / sd

    def outside(values: np.ndarray, reference: np.ndarray) -> np.ndarray:
        bound = _STRAY_DISTANCE * reference.std(axis=0)
        low, high = reference.min(axis=0), reference.max(axis=0)
        return (values < np.minimum(low, -bound)) | (values > np.maximum(high, bound))

    strays = np.asarray(outside(mine, theirs).any(axis=1))
    odd = np.arange(len(mine)) * 8 // len(mine) % 2 == 1  # in runs, since neighbours are alike
    for half in (odd, ~odd):
        line = weights[~half] @ mine[~half]
        strays[half] |= outside(mine[half] @ line, theirs @ line)
    return strays


def _least_distance(known: np.ndarray, home: Affine) -> float:
    """Beyond this a point is distant. A few known points that are distant from all the others do
    not count, since they are too few to stand for the mode that they are in."""
    radii = np.sort(np.linalg.norm(home.inverse(known), axis=1))
    outer = radii[-1 - int(_FEW_SHARE * len(radii)) :]
    is_before_gap = np.append(outer[1:] > _DISTANT_RADIUS * outer[:-1], True)
    return _DISTANT_RADIUS * float(outer[is_before_gap.argmax()])
