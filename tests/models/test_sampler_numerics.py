"""The pieces of the reference models' sampler, against slow versions and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import ar_covariance, noise
from scipy import stats
from scipy.signal import lfilter

from sklfo._numerics.autocorrelation import autocorrelation_time, r_hat
from sklfo.models._linear.collapsed import CollapsedRegression
from sklfo.models._linear.prior_qr import posterior_factor


@pytest.mark.parametrize("n_columns", [1, 3, 11, 20])
@pytest.mark.parametrize("missing", [[], [5, 9, 10]], ids=["complete", "holes"])
def test_evidence_equals_a_dense_normal_density(n_columns, missing):
    steps = np.delete(np.arange(40), missing)
    design, y = noise((len(steps), n_columns)), noise(len(steps), 1)
    design[:, -1] = design[:, 0]  # collinear
    mean, sd = noise(n_columns, 2), np.exp(noise(n_columns, 3))
    phi, sigma = 0.3 * noise((5, 2), 4), np.exp(noise(5, 5))
    with_lead_in = np.pad(np.column_stack([design, y]), [(2, 0), (0, 0)])
    regression = CollapsedRegression(with_lead_in, np.r_[-2, -1, steps], 2)

    expected = [
        stats.multivariate_normal.logpdf(
            y,
            design @ mean,
            scale**2 * ar_covariance(lags, 40)[np.ix_(steps, steps)] + design * sd**2 @ design.T,
        )
        for lags, scale in zip(phi, sigma, strict=True)
    ]
    found = regression.factor(phi, sigma, mean, sd)[1] - len(y) / 2 * np.log(2 * np.pi)
    assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize("size", [2, 20])
def test_factor_keeps_its_digits_and_isolates_overflow(size):
    rows = 1e8 * noise((2, 30, size + 1))
    rows[0, :, 1] = rows[0, :, 0] + noise(30, 1)  # the normal equations would lose this
    rows[1] *= 1e200
    with np.errstate(all="ignore"):
        found = posterior_factor(rows, np.zeros(size), np.ones((2, size)))
    expected = np.linalg.qr(np.vstack([np.eye(size, size + 1), rows[0]]), mode="r")
    assert_allclose(abs(found[0].diagonal()), abs(expected.diagonal()), rtol=1e-6)
    assert not np.isfinite(found[1].diagonal()).all()


def test_autocorrelation_time_of_an_autoregression():
    chains = lfilter([1], [1, -0.5], noise((200, 1050)))[:, 50:]
    # The estimate's relative variance is about 2 (2 window + 1) / n, with a window under 20.
    assert autocorrelation_time(chains) == pytest.approx(3, rel=4 * np.sqrt(82 / chains.size))


@pytest.mark.parametrize("n_chains", [1, 4, 13])
def test_r_hat_equals_the_slow_version(n_chains):
    chains = noise((n_chains, 21, 3)) + noise((n_chains, 1, 3), 1)
    groups = [
        group
        for half in (chains[:, :11], chains[:, 11:])
        for group in np.array_split(half, min(5, n_chains))
    ]
    means = np.array([group.mean(axis=(0, 1)) for group in groups])
    within = chains.var(axis=(0, 1)) - means.var(axis=0)
    assert_allclose(r_hat(chains), np.sqrt(1 + means.var(axis=0, ddof=1) / within))
