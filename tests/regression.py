"""A regression with known noise and exact draws, which has every capability of a slow model."""

import copy

import numpy as np
from scipy import stats
from sklearn.base import BaseEstimator


def posterior_of(X, y):
    """The mean and covariance of the coefficients, whose priors are standard normal."""
    known = ~np.isnan(y)
    covariance = np.linalg.inv(np.eye(X.shape[1]) + X[known].T @ X[known])
    return covariance @ X[known].T @ y[known], covariance


def exact_draws(X, y, n_draws=4000, seed=0):
    mean, covariance = posterior_of(X, y)
    return np.random.default_rng(seed).multivariate_normal(mean, covariance, n_draws)


def exact_score(X, y, train, test):
    """The joint log density of the test rows that have a value; NaN if none has."""
    test = np.asarray(test)[~np.isnan(y[test])]
    if not len(test):
        return np.nan
    mean, covariance = posterior_of(X[train], y[train])
    spread = np.eye(len(test)) + X[test] @ covariance @ X[test].T
    return stats.multivariate_normal.logpdf(y[test], X[test] @ mean, spread)


def regression_data(n_rows, n_columns, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n_rows, n_columns))
    return X, X @ rng.normal(size=n_columns) + rng.normal(size=n_rows)


class KnownNoise(BaseEstimator):
    """y ~ Normal(X b, 1). A fit's start enters its seed, as it would change a sampler's draws."""

    serially_dependent = False

    def __init__(self, n_draws=4000, given=None, start=0, random_state=None):
        self.n_draws = n_draws
        self.given = given
        self.start = start
        self.random_state = random_state

    def fit(self, X, y):
        self.X_train_, self.y_train_, self.warm_start_ = X, y, len(y)
        return self

    def starting_from(self, start, *, brief):
        n_draws = min(self.n_draws, 1000) if brief else self.n_draws
        return copy.copy(self).set_params(n_draws=n_draws, start=start)

    def with_posterior(self, posterior):
        return copy.copy(self).set_params(given=posterior)

    def sample_posterior(self):
        if self.given is not None:
            return self.given
        seed = [self.random_state, self.start]
        return exact_draws(self.X_train_, self.y_train_, self.n_draws, seed)

    def log_likelihood(self, X, y, draws, *, start=0):
        return -((y[start:] - draws @ X[start:].T) ** 2 + np.log(2 * np.pi)) / 2

    def train_log_likelihood(self, draws, *, start=0, stop=None):
        return self.log_likelihood(self.X_train_[:stop], self.y_train_[:stop], draws, start=start)

    def unconstrain_draws(self, draws):
        return draws

    def constrain_draws(self, points):
        return points

    def log_prior(self, points):
        return -(points**2).sum(axis=1) / 2
