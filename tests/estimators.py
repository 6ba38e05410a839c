"""Small estimators as a user would write them, each with a closed-form answer."""

import copy

import numpy as np
from scipy import stats
from scipy.special import gammaln
from sklearn.base import BaseEstimator


class NormalMean(BaseEstimator):
    """y ~ Normal(mean, 1), mean ~ Normal(0, 10). Has the three required methods only."""

    def __init__(self, n_draws=4000, random_state=None):
        self.n_draws = n_draws
        self.random_state = random_state

    def fit(self, X, y):
        self.seen_ = np.asarray(y, dtype=float)
        self.mean_, self.sd_ = mean_posterior(self.seen_)
        return self

    def sample_posterior(self):
        rng = np.random.default_rng(self.random_state)
        return {"mean": rng.normal(self.mean_, self.sd_, self.n_draws)}

    def log_likelihood(self, X, y, draws):
        y = np.asarray(y, dtype=float)
        return -((y - draws["mean"].reshape(-1, *[1] * y.ndim)) ** 2 + np.log(2 * np.pi)) / 2


class FullNormalMean(NormalMean):
    """The same, with the optional capabilities."""

    serially_dependent = False

    def train_log_likelihood(self, draws):
        return self.log_likelihood(None, self.seen_, draws)

    def sample_predictive(self, X, y, draws, *, random_state):
        shape = (self.n_draws, len(X) - len(y), *self.seen_.shape[1:])
        noise = np.random.default_rng(random_state).normal(size=shape)
        return noise + draws["mean"].reshape(-1, *[1] * self.seen_.ndim)

    def rewind(self, n_rows):
        return copy.copy(self)

    def unconstrain_draws(self, draws):
        return draws["mean"][:, None]

    def constrain_draws(self, points):
        return {"mean": points[:, 0]}

    def log_prior(self, points):
        return stats.norm.logpdf(points[:, 0], 0, 10)


def mean_posterior(y):
    precision = 0.01 + np.size(y)
    return np.sum(y) / precision, precision**-0.5


def mean_density(past, block):
    """The exact joint log density of a block under NormalMean. NaN is left out."""
    past, block = (np.ravel(v)[~np.isnan(np.ravel(v))] for v in (past, block))
    if not len(block):
        return np.nan
    mean, sd = mean_posterior(past)
    return stats.multivariate_normal.logpdf(
        block, np.full(len(block), mean), np.eye(len(block)) + sd**2
    )


def mean_densities(y, first, horizon=1, step=1, gap=0, window=None):
    origins = range(first, len(y) - horizon - gap + 1, step)
    starts = [0 if window is None else max(0, i - window) for i in origins]
    return np.array(
        [
            mean_density(y[a:i], y[i + gap : i + gap + horizon])
            for a, i in zip(starts, origins, strict=True)
        ]
    )


class Lagged(BaseEstimator):
    """y_t ~ Normal(phi y_(t-1), 1), phi ~ Normal(0, 1), from y = 0. It ignores X."""

    def __init__(self, n_draws=4000, random_state=None):
        self.n_draws = n_draws
        self.random_state = random_state

    def fit(self, X, y):
        self.X_train_, self.y_train_ = X, np.asarray(y)
        return self

    def sample_posterior(self):
        return np.random.default_rng(self.random_state).normal(
            *lag_posterior(self.y_train_), self.n_draws
        )

    def log_likelihood(self, X, y, draws):
        lags = np.append(self.y_train_[-1], y)[:-1]
        return stats.norm.logpdf(np.asarray(y), draws[:, None] * lags)

    def train_log_likelihood(self, draws):
        return stats.norm.logpdf(self.y_train_, draws[:, None] * np.append(0, self.y_train_[:-1]))


def lag_posterior(y):
    precision = 1 + y[:-1] @ y[:-1]
    return y[:-1] @ y[1:] / precision, precision**-0.5


def lag_densities(y, first):
    moments = [(i, *lag_posterior(y[:i])) for i in range(first, len(y))]
    return np.array(
        [stats.norm.logpdf(y[i], m * y[i - 1], np.hypot(1, s * y[i - 1])) for i, m, s in moments]
    )


class PoissonRate(BaseEstimator):
    """Counts with a Gamma(1, 1) prior on their rate: a skewed posterior when they are rare."""

    def __init__(self, random_state=None):
        self.random_state = random_state

    def fit(self, X, y):
        self.seen_ = np.asarray(y)
        return self

    def sample_posterior(self):
        rng = np.random.default_rng(self.random_state)
        return rng.gamma(1 + self.seen_.sum(), 1 / (1 + len(self.seen_)), 4000)

    def log_likelihood(self, X, y, draws):
        return y * np.log(draws)[:, None] - draws[:, None] - gammaln(y + 1)

    def train_log_likelihood(self, draws):
        return self.log_likelihood(None, self.seen_, draws)

    def unconstrain_draws(self, draws):
        return np.log(draws)[:, None]

    def constrain_draws(self, points):
        return np.exp(points[:, 0])

    def log_prior(self, points):
        return points[:, 0] - np.exp(points[:, 0])


def count_densities(y, first):
    return np.array(
        [
            stats.nbinom.logpmf(y[i], 1 + y[:i].sum(), (1 + i) / (2 + i))
            for i in range(first, len(y))
        ]
    )


class NeverFitted(NormalMean):
    """For checks that must come before the first fit."""

    def fit(self, X, y):
        raise SystemExit("fit was called")
