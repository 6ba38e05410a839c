"""Finding and weighing the modes that a sample misses."""

import numpy as np
import pytest
from grid_models import student
from scipy.optimize import minimize

from sklfo._numerics.modes import distant_peak, local_mass, stray_points
from sklfo._numerics.moment_matching import Affine


def robust_regression(seed, n_columns, shift):
    """Its log density, the height of each of two modes, and draws near the first."""
    rng = np.random.default_rng(seed)
    X = np.c_[np.ones(130), rng.normal(size=(130, n_columns - 1))]
    later = np.pad([shift, shift], (0, n_columns - 2))
    y = rng.normal(size=130) + X @ later * (np.arange(130) >= 55)

    def log_density(points):
        return student(y - points @ X.T, 0, 3).sum(axis=1) - (points**2).sum(axis=1) / 200

    near, far = (minimize(lambda b: -log_density(b[None])[0], b).x for b in (0 * later, later))
    return log_density, far, rng.multivariate_normal(near, 3 * np.linalg.inv(X.T @ X), 4000)


@pytest.mark.parametrize("n_columns", [2, 5])
@pytest.mark.parametrize("seed", range(5))
def test_a_mode_that_differs_in_two_parameters_is_found_and_none_is_made_up(n_columns, seed):
    for shift in (10, 0):
        log_density, far, draws = robust_regression(seed, n_columns, shift)
        peak = distant_peak(log_density, draws, Affine.of(draws), np.random.default_rng(seed), 3)
        assert np.abs(peak - far).max() < 1 if shift else peak is None


def test_the_mass_of_a_normal_mode_from_a_poor_guess():
    centre, sd = np.array([3, -2, 1]), np.array([0.3, 1, 2])
    mass = local_mass(
        lambda points: -(((points - centre) / sd) ** 2).sum(axis=1) / 2,
        Affine(np.zeros(3), np.eye(3)),
        np.random.default_rng(0),
    )
    error = np.sqrt(mass.weights @ mass.weights)
    assert abs(mass.log_value - np.log(sd).sum()) < 4 * error < 0.5


@pytest.mark.parametrize("n_dims", [1, 30, 1000])
def test_points_stray_only_if_they_are_in_another_mode(n_dims):
    rng = np.random.default_rng(0)
    points, others = rng.normal(size=(2, 1000, n_dims))
    weights = np.isin(np.arange(1000), rng.choice(1000, 40)) / 40  # as few as are ever compared
    assert weights @ stray_points(points, weights, others) == 0
    flipped = np.arange(1000) % 2 == 0
    points[flipped] += 25 / np.sqrt(n_dims)
    assert (stray_points(points, weights, others) == flipped).mean() > 0.99
