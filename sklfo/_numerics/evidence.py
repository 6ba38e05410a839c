"""The integral of an unnormalised density, from a sample of it; and whether a sample follows it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logsumexp

from sklfo._numerics.autocorrelation import autocorrelation_time
from sklfo._numerics.bridge import bridge_constant
from sklfo._numerics.moment_matching import Affine
from sklfo._numerics.psis import effective_size

LogDensity = Callable[[np.ndarray], np.ndarray]  # of points, one per row

MIN_DRAWS_PER_PARAMETER = 10
_N_FOLDS = 8
_WIDTHS = np.array([1, 4, 16, 64])
_MARGIN = 1.5  # times the radius of the farthest point
_NUDGE = 1e-4  # in standard deviations


class Evidence(NamedTuple):
    log_value: float
    influence: np.ndarray  # of each point; its squares add up to the variance, over r_eff


def bridged_evidence(
    log_density: LogDensity,
    points: np.ndarray,
    weights: np.ndarray,
    *,
    n_passes: int,
    r_eff: float,
    seed: int,
) -> Evidence:
    """Bridge the points to normal distributions, from which ``n_passes`` times as many are drawn.

    A normal that was fitted to the points would flatter them, by whole nats if there are a hundred
    parameters. So each part of the chains meets one that was fitted to the other parts.
    """
    folds = np.array_split(np.arange(len(points)), _N_FOLDS)
    own, normals = log_density(points), []
    for fold in folds:
        others = np.delete(weights, fold)
        normals.append(Affine.of(np.delete(points, fold, axis=0), others / (others.sum() or 1)))
        own[fold] -= normals[-1].log_normal_density(normals[-1].inverse(points[fold]))

    rng, drawn = np.random.default_rng(seed), np.empty((n_passes, len(points)))
    for ratios in drawn:
        parts = list(
            zip(normals, np.array_split(rng.normal(size=points.shape), _N_FOLDS), strict=True)
        )
        ratios[:] = log_density(np.vstack([normal(z) for normal, z in parts]))
        ratios -= np.concatenate([normal.log_normal_density(z) for normal, z in parts])

    counts = weights * effective_size(weights) * min(r_eff, 1)
    shift = bridge_constant(drawn.ravel(), own, counts)
    as_own, as_normal = expit(drawn - shift), expit(shift - own)
    precision = (as_own * (1 - as_own)).sum() + counts @ (as_normal * (1 - as_normal))
    influence = counts * (weights @ as_normal - as_normal)
    influence += (as_own - as_own.mean()).sum(axis=0) * math.sqrt(r_eff)
    return Evidence(shift + math.log(counts.sum() / drawn.size), influence / max(precision, 1e-9))


def distant_evidence(log_density: LogDensity, points: np.ndarray, home: Affine, seed: int) -> float:
    """Roughly, the log of the mass far from all the points. It is sought around ``home``."""
    widths = np.resize(_WIDTHS, len(points))
    standard = np.random.default_rng(seed).normal(size=points.shape) * widths[:, None]
    spread = [home.log_normal_density(standard / w) - points.shape[1] * np.log(w) for w in _WIDTHS]
    tried = home(standard)
    log_ratios = log_density(tried) - logsumexp(spread, axis=0) + math.log(len(_WIDTHS))
    shape = Affine.of(points)
    radii, own = (np.linalg.norm(shape.inverse(one), axis=1) for one in (tried, points))
    return float(np.logaddexp.reduce(log_ratios[radii > _MARGIN * own.max()])) - math.log(
        len(tried)
    )


def follows(log_density: LogDensity, points: np.ndarray) -> bool:
    """Whether chains, laid end to end, may be draws from the density.

    Its slope has mean 0 over its own draws, and covariance -1 with them (Stein's identities).
    """
    shape, (n_points, size) = Affine.of(points), points.shape
    standard, axis = shape.inverse(points), np.arange(n_points) % size
    values = log_density(points)
    if not np.isfinite(values).all():
        return False
    slopes = (log_density(points + _NUDGE * shape.factor[axis]) - values) / _NUDGE
    along = standard[np.arange(n_points), axis]
    excess = np.nan_to_num(slopes + along, neginf=0)  # over a normal's, which is most of the noise
    counts = np.bincount(axis)

    def too_large(terms: np.ndarray, summed: np.ndarray, moment_variance: float) -> bool:
        means = np.bincount(axis, terms) / counts
        variances = np.bincount(axis, (terms - means[axis]) ** 2) / counts
        variances = np.maximum(variances, np.median(variances))
        times = np.array([autocorrelation_time(column[None]) for column in summed.T])
        variances = variances / counts + (moment_variance + variances) * times / n_points
        scores = means / np.sqrt(variances)
        return (
            scores @ scores > size + 8 * math.sqrt(2 * size) + 20 or scores.sum() ** 2 > 49 * size
        )

    return not (too_large(excess, standard, 1) or too_large(excess * along, standard**2, 2))
