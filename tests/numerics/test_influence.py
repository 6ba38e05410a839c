"""The Monte Carlo variance from each draw's influence, against closed forms."""

import numpy as np
import pytest
from scipy.signal import lfilter

from sklfo._numerics.autocorrelation import variance_from_influence, variance_from_noisy_influence

N_DRAWS, N_RUNS = 4000, 200


def share_found(estimator, slow_variance, phi):
    """The mean estimate of a sum's variance, divided by the true variance.

    Each term is unit noise plus an AR(1) series with this variance and coefficient.
    """
    noise, shocks = np.random.default_rng(0).normal(size=(2, N_RUNS, 2 * N_DRAWS))
    slow = lfilter([np.sqrt(slow_variance * (1 - phi**2))], [1, -phi], shocks)
    lags = np.arange(1, N_DRAWS)
    truth = N_DRAWS + slow_variance * (N_DRAWS + 2 * (N_DRAWS - lags) @ phi**lags)
    return np.mean([estimator(run, 1) for run in (noise + slow)[:, N_DRAWS:]]) / truth


def test_a_slow_part_that_noise_hides_is_found():
    # The slow part has 2% of each draw's variance, and over half of the sum's. One estimate varies
    # by about a quarter, so their mean by 2%; the rest of the margin is for Geyer's cut-off.
    assert share_found(variance_from_influence, 0.02, 0.97) < 0.8
    assert share_found(variance_from_noisy_influence, 0.02, 0.97) == pytest.approx(1, abs=0.2)


def test_independent_draws_are_hardly_overcharged():
    assert 1 < share_found(variance_from_noisy_influence, 0, 0) < 1.2
