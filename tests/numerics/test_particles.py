import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import assert_within_mcse, noise
from scipy import stats
from scipy.special import logsumexp
from sklearn.base import BaseEstimator

from sklfo import LeaveFutureOut, ParticleFilter, cross_validate_lfo
from sklfo.testing import check_estimator

STEPS = np.arange(1, 61)
LEVELS = np.minimum.outer(STEPS, STEPS) / 4
COVARIANCE = LEVELS + np.eye(60)
Y = np.linalg.cholesky(COVARIANCE) @ noise(60)


def walk(n_particles=32):
    return ParticleFilter(
        lambda last: {"level": last},
        lambda state, draws, row, rng: {"level": rng.normal(state["level"], 0.5)},
        lambda value, state, draws, row: stats.norm.logpdf(value, state["level"]),
        n_particles=n_particles,
    )


def joint(rows):
    return stats.multivariate_normal.logpdf(Y[rows], cov=COVARIANCE[np.ix_(rows, rows)])


@pytest.mark.parametrize("n_particles", [2, 5, 32])
@pytest.mark.parametrize("missing", [[], [2, 3]])
def test_the_product_is_unbiased(n_particles, missing):
    y = np.where(np.isin(np.arange(8), missing), np.nan, Y[:8])
    totals = walk(n_particles).log_likelihood(y, np.zeros(40_000)).sum(axis=1)
    ratios = np.exp(totals - joint(np.setdiff1d(np.arange(8), missing)))
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.1


def test_calls_agree_and_other_draws_get_other_noise():
    whole = walk().log_likelihood(Y[:10], np.zeros(50))
    assert_array_equal(walk().log_likelihood(Y[:4], np.zeros(50)), whole[:, :4])
    assert not np.allclose(walk().log_likelihood(Y[:10], np.full(50, 1e-12)), whole)


def test_an_impossible_value_gives_minus_infinity():
    bounded = walk()
    bounded.log_density = lambda value, state, *_: stats.uniform.logpdf(
        value, state["level"] - 9, 18
    )
    found = bounded.log_likelihood([0, 99, 0], np.zeros(5))
    assert_allclose(found, np.tile([-np.log(18), -np.inf, -np.log(18)], (5, 1)))


class Level(BaseEstimator):
    accepts_missing = True
    forward_only_reason = "the draws hold the last level"

    def __init__(self, random_state=None):
        self.random_state = random_state

    def fit(self, X, y):
        n = len(y)
        gain = np.linalg.solve(COVARIANCE[:n, :n], LEVELS[:n, n - 1])
        self.moments_ = gain @ y, np.sqrt(LEVELS[n - 1, n - 1] - gain @ LEVELS[:n, n - 1])
        return self

    def sample_posterior(self):
        return np.random.default_rng(self.random_state).normal(*self.moments_, 2000)

    def log_likelihood(self, X, y, draws):
        return walk().log_likelihood(y, draws)

    def sample_predictive(self, X, y, draws, *, random_state):
        def observe(state, draws, row, rng):
            return rng.normal(state["level"])

        return walk().sample_predictive(y, len(X), draws, observe, random_state=random_state)


def test_in_an_estimator():
    check_estimator(Level(), None, Y)
    cv = LeaveFutureOut(45, horizon=2)
    result = cross_validate_lfo(Level(0), None, Y, cv=cv, metrics="crps")
    exact = [joint(np.arange(i + 2)) - joint(np.arange(i)) for i in range(45, 59)]
    assert_within_mcse(result, exact)
    means = [Level().fit(None, Y[:i]).moments_[0] for i in result.forecasts["origin"]]
    errors = 5 * 1.4 / np.sqrt(result.pointwise["ess"][result.forecasts["origin"]].to_numpy())
    assert (np.abs(result.forecasts["mean"] - means) < errors).all()


def test_a_density_without_particles_is_named():
    flat = walk()
    flat.log_density = lambda value, state, *_: logsumexp(state["level"], axis=1)
    with pytest.raises(ValueError, match=r"\(n_draws, n_particles\) = \(5, 32\)"):
        flat.log_likelihood([0.0], np.zeros(5))
