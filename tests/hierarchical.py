"""Non-centred hierarchical regressions with exact draws, and evidences by quadrature.

y ~ Normal(X b, sigma). A column of group 0 has b ~ Normal(0, 5 sigma), and one of group g has
b = tau_g z with a standard normal z. sigma and each tau are half-normal with scale 1.
"""

import copy
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, solve_triangular
from scipy.special import gammaln, logsumexp, softmax
from sklearn.base import BaseEstimator, clone

FIXED_SCALE = 5.0
LOG_SIGMA = np.linspace(-3, 2, 2001)


class Problem(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    columns: np.ndarray  # the group of each
    times: np.ndarray
    first: int


def _problem(rng, blocks, scales, times=None, first=None):
    X = np.column_stack([np.ones(len(blocks[0])), *blocks])
    sizes = [1, *(block.shape[1] for block in blocks)]
    effects = rng.normal(size=X.shape[1]) * np.repeat([1, *scales], sizes)
    times = np.arange(len(X)) if times is None else times
    columns = np.repeat(np.arange(len(sizes)), sizes)
    y = X @ effects + 0.7 * rng.normal(size=len(X))
    return Problem(X, y, columns, times, first or (times[-1] + 1) // 2)


def weekly(seed=0, scale=0.8):
    return _problem(np.random.default_rng(seed), [np.tile(np.eye(52), (5, 1))], [scale], first=104)


def funnel(seed=0):
    """The effects are so small that their scale may be zero."""
    return weekly(seed, 0.15)


def regressors(seed=0, n_columns=120, n_rows=730):
    rng = np.random.default_rng(seed)
    return _problem(rng, [rng.normal(size=(n_rows, n_columns))], [0.15])


def hinges(seed=0):
    t = np.arange(730)[:, None] / 730
    turns = 2 * np.pi * 2 * t * np.arange(1, 11)
    blocks = [np.maximum(t - np.arange(30) / 30, 0), np.c_[np.sin(turns), np.cos(turns)]]
    return _problem(np.random.default_rng(seed), blocks, [1.0, 0.3])


def panel(seed=0, n_stores=60, n_weeks=40):
    week, stores = np.arange(n_weeks).repeat(n_stores), np.tile(np.eye(n_stores), (n_weeks, 1))
    blocks = [stores, stores * (week[:, None] / n_weeks - 0.5)]
    return _problem(np.random.default_rng(seed), blocks, [1.0, 0.6], week)


def counts(seed=0):
    rng, X = np.random.default_rng(seed), np.tile(np.eye(52), (5, 1))
    y = rng.poisson(np.exp(1.5 + X @ rng.normal(0, 0.5, 52)))
    return Problem(X, y, np.ones(52, dtype=int), np.arange(260), 104)


class Integral:
    """Sums over sigma and over each log(tau / sigma), with the coefficients in closed form."""

    def __init__(self, X, y, columns):
        self.columns, self.n_rows = columns, len(y)
        self.xx, self.xy, self.yy = X.T @ X, X.T @ y, y @ y
        size = 60 if columns.max() == 1 else 15
        self.axes = [np.linspace(-9, 3, size)] * columns.max()
        for _ in range(3):  # zoom in on the mass
            masses = self._masses().reshape([size] * len(self.axes))
            for g, axis in enumerate(self.axes):
                kept = np.unique(np.nonzero(masses > masses.max() - 11)[g])
                low, high = axis[max(kept[0] - 1, 0)], axis[min(kept[-1] + 1, size - 1)]
                self.axes[g] = np.linspace(low, high, size)

    @property
    def nodes(self):
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), -1).reshape(-1, len(self.axes))

    @property
    def spacing(self):
        return np.array([axis[1] - axis[0] for axis in self.axes])

    def given(self, log_ratios):
        """The log density of each log sigma, and b's mean and the root of its precision."""
        sd = np.append(FIXED_SCALE, np.exp(log_ratios))[self.columns]
        root = np.linalg.cholesky(self.xx + np.diag(sd**-2.0))
        mean = cho_solve((root, True), self.xy, check_finite=False)
        variance = np.exp(2 * LOG_SIGMA)
        density = -(self.yy - mean @ self.xy) / variance / 2 - self.n_rows * LOG_SIGMA
        density += LOG_SIGMA * (1 + len(log_ratios)) + log_ratios.sum()
        density -= variance * (1 + np.exp(2 * log_ratios).sum()) / 2
        density -= np.log(np.diag(root) * sd).sum() + self.n_rows * np.log(2 * np.pi) / 2
        return density, mean, root

    def _masses(self):
        return np.array([np.logaddexp.reduce(self.given(node)[0][::4]) for node in self.nodes])

    def log_evidence(self):
        """Up to a constant that does not depend on the rows."""
        return logsumexp(self._masses()) + np.log(self.spacing).sum()

    def draws(self, n_draws, rng):
        """The ratios lie on a grid. A bridge to a curved posterior needs a finer one than a sum."""
        parts = []
        self.axes = [np.linspace(axis[0], axis[-1], max(len(axis), 36)) for axis in self.axes]
        counts = rng.multinomial(n_draws, softmax(self._masses()))
        for log_ratios, count in zip(self.nodes[counts > 0], counts[counts > 0], strict=True):
            density, mean, root = self.given(log_ratios)
            log_sigma = rng.choice(LOG_SIGMA, (count, 1), p=softmax(density))
            noise = solve_triangular(root.T, rng.normal(size=(len(mean), count))).T
            log_taus = log_ratios + log_sigma
            scales = np.exp(np.c_[np.zeros(count), log_taus])[:, self.columns]
            parts.append(np.c_[log_sigma, log_taus, (mean + np.exp(log_sigma) * noise) / scales])
        return rng.permutation(np.vstack(parts))


class CountIntegral:
    """y ~ Poisson(exp(mu + tau z)), with one z for each column of X, and mu ~ Normal(0, 2)."""

    EFFECTS = np.linspace(-2, 5, 350)

    def __init__(self, X, y, columns):
        mu, log_tau = np.meshgrid(np.linspace(0.9, 2.1, 30), np.linspace(-2, 0.5, 30))
        self.nodes = np.c_[log_tau.ravel(), mu.ravel()]
        log_tau, mu = self.nodes.T[:, :, None]
        self.priors = np.exp(-(((self.EFFECTS - mu) / np.exp(log_tau)) ** 2) / 2 - log_tau)
        terms = np.outer(y @ X, self.EFFECTS) - np.outer(X.sum(axis=0), np.exp(self.EFFECTS))
        self.likelihoods = np.exp(terms - terms.max(axis=1, keepdims=True))
        self.masses = np.log(self.priors @ self.likelihoods.T).sum(axis=1)
        self.masses += (log_tau - np.exp(2 * log_tau) / 2 - mu**2 / 8).ravel()
        self.masses += terms.max(axis=1).sum() - gammaln(y + 1).sum()

    def log_evidence(self):
        return logsumexp(self.masses)

    def draws(self, n_draws, rng):
        parts, counts = [], rng.multinomial(n_draws, softmax(self.masses))
        for node in np.flatnonzero(counts):
            cumulative = (self.priors[node] * self.likelihoods).cumsum(axis=1)
            places = [row.searchsorted(row[-1] * rng.random(counts[node])) for row in cumulative]
            log_tau, mu = self.nodes[node]
            z = (self.EFFECTS[np.transpose(places)] - mu) / np.exp(log_tau)
            parts.append(np.c_[np.tile(self.nodes[node], (len(z), 1)), z])
        return rng.permutation(np.vstack(parts))


def estimator_for(problem, **parameters):
    kind = HierarchicalCounts if problem.y.dtype.kind == "i" else Hierarchical
    return kind(problem.columns, **parameters)


def log_evidence(problem, origin):
    known = problem.times < origin
    integral = estimator_for(problem).integral(problem.X[known], problem.y[known], problem.columns)
    return integral.log_evidence()


def true_total(problem, horizon=1):
    """At step 1, all evidences cancel but those near the ends."""
    end = problem.times[-1] + 1
    return sum(
        log_evidence(problem, end - lead) - log_evidence(problem, problem.first + lead)
        for lead in range(horizon)
    )


class Hierarchical(BaseEstimator):
    """A draw holds log sigma, each log tau, and each column's b or z."""

    serially_dependent = False
    slow_fit = warm_start_ = True
    integral = Integral

    def __init__(self, columns, n_draws=4000, random_state=None):
        self.columns = columns
        self.n_draws = n_draws
        self.random_state = random_state

    def fit(self, X, y):
        self.X_train_, self.y_train_ = X, y
        return self

    def starting_from(self, start, *, brief):
        few = max(1000, 10 * (len(self.columns) + 1 + self.columns.max()))
        return clone(self).set_params(n_draws=min(self.n_draws, few) if brief else self.n_draws)

    def sample_posterior(self):
        integral = self.integral(self.X_train_, self.y_train_, self.columns)
        return integral.draws(self.n_draws, np.random.default_rng(self.random_state))

    def _means(self, X, draws):
        first = 1 + self.columns.max()
        scales = np.c_[np.ones(len(draws)), np.exp(draws[:, 1:first])]
        return (draws[:, first:] * scales[:, self.columns]) @ X.T

    def log_likelihood(self, X, y, draws, *, start=0):
        errors = (self._means(X[start:], draws) - y[start:]) * np.exp(-draws[:, :1])
        return -(errors**2) / 2 - (draws[:, :1] + np.log(2 * np.pi) / 2)

    def train_log_likelihood(self, draws, *, start=0, stop=None):
        return self.log_likelihood(self.X_train_[:stop], self.y_train_[:stop], draws, start=start)

    def sample_predictive(self, X, y, draws, *, random_state):
        means = self._means(X[len(y) :], draws)
        return np.random.default_rng(random_state).normal(means, np.exp(draws[:, :1]))

    def rewind(self, n_rows):
        return copy.copy(self).fit(self.X_train_[:n_rows], self.y_train_[:n_rows])

    def unconstrain_draws(self, draws):
        return draws

    def constrain_draws(self, points):
        return points

    def log_prior(self, points):
        log_scales, z = np.split(points, [1 + self.columns.max()], axis=1)
        fixed = self.columns == 0
        squares = (z[:, fixed] ** 2).sum(axis=1) * np.exp(-2 * points[:, 0]) / FIXED_SCALE**2
        squares += (z[:, ~fixed] ** 2).sum(axis=1) + np.exp(2 * log_scales).sum(axis=1)
        return log_scales.sum(axis=1) - fixed.sum() * points[:, 0] - squares / 2


class HierarchicalCounts(Hierarchical):
    """A draw holds log tau, mu and each z."""

    integral = CountIntegral

    def log_likelihood(self, X, y, draws, *, start=0):
        rates = draws[:, 1:2] + np.exp(draws[:, :1]) * (draws[:, 2:] @ X[start:].T)
        return y[start:] * rates - np.exp(rates) - gammaln(y[start:] + 1)

    def log_prior(self, points):
        log_tau, mu, z = points[:, 0], points[:, 1], points[:, 2:]
        return log_tau - np.exp(2 * log_tau) / 2 - mu**2 / 8 - (z**2).sum(axis=1) / 2
