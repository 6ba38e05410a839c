"""Models whose posteriors are far from normal, but small enough for quadrature."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import expit, gammaln, logsumexp, softmax
from sklearn.base import BaseEstimator


class Case(NamedTuple):
    """The prior is normal, with the box as five standard deviations on either side."""

    simulate: Callable  # from a generator to y
    log_likelihood: Callable  # from y and parameters of shape (n_params, n_points) to rows of both
    box: list[tuple[float, float]]
    n_nodes: int
    first: int = 20

    def log_prior(self, points):
        low, high = np.transpose(self.box)
        return -0.5 * (((points - (low + high) / 2) / ((high - low) / 10)) ** 2).sum(axis=1)


def normal(errors, log_sd=0.0):
    return -0.5 * (errors * np.exp(-log_sd)) ** 2 - log_sd - 0.5 * np.log(2 * np.pi)


def student(errors, log_scale, df):
    constant = gammaln((df + 1) / 2) - gammaln(df / 2) - np.log(df * np.pi) / 2 - log_scale
    return constant - (df + 1) / 2 * np.log1p((errors * np.exp(-log_scale)) ** 2 / df)


def garch_series(rng):
    y, variance = np.empty(300), 1.0
    for t in range(len(y)):
        y[t] = np.sqrt(variance) * rng.normal()
        variance = 0.1 + 0.15 * y[t] ** 2 + 0.75 * variance
    return y


def garch(y, p):
    floor, persistence, share = np.exp(p[0]), expit(p[1]), expit(p[2])
    variances = np.ones((len(y), p.shape[1]))
    for t in range(1, len(y)):
        variances[t] = floor + persistence * (
            share * y[t - 1] ** 2 + (1 - share) * variances[t - 1]
        )
    return normal(y[:, None], np.log(variances) / 2)


def times(y):
    return np.arange(len(y))[:, None]


def shifted(size, at):
    return lambda rng: rng.normal(size=150) + size * (np.arange(150) >= at)


def sign_evidence(t):
    """Nothing tells the sign of the parameter at first. Then a little does, and then much more."""
    return np.select([t < 30, t < 70], [0.0, 0.3], 0.6)


def changing_sign(rng):
    t = np.arange(150)
    return 2 + np.where(t < 70, 1, -1) * np.sqrt(2) * sign_evidence(t) + rng.normal(size=150)


CASES = {
    "GARCH(1,1)": Case(garch_series, garch, [(-7, 3), (-4, 6), (-6, 4)], 56, 50),
    "Student-t, unknown df": Case(
        lambda rng: rng.standard_t(3, 200),
        lambda y, p: student(y[:, None] - p[0], p[1], np.exp(p[2])),
        [(-2, 2), (-2, 2), (-3, 7)],
        56,
    ),
    "level shift, normal errors": Case(
        shifted(12, 80), lambda y, p: normal(y[:, None] - p[0], p[1]), [(-10, 10), (-4, 4)], 300
    ),
    "level shift, Student-t errors": Case(
        shifted(12, 50),
        lambda y, p: student(y[:, None] - p[0], p[1], 3),
        [(-20, 20), (-4, 4)],
        400,
    ),
    "level shift, fixed scale": Case(
        shifted(8, 50), lambda y, p: student(y[:, None] - p[0], 0, 3), [(-25, 25)], 4000
    ),
    "level shift at an unknown time": Case(
        shifted(3, 80),
        lambda y, p: normal(y[:, None] - p[0] * expit(times(y) - p[1])),
        [(-10, 10), (-125, 275)],
        450,
    ),
    "two equal modes": Case(
        lambda rng: 2 + rng.normal(size=200),
        lambda y, p: normal(y[:, None] - p[0] ** 2),
        [(-6, 6)],
        4000,
    ),
    "two modes that swap": Case(
        changing_sign,
        lambda y, p: normal(y[:, None] - p[0] ** 2 - p[0] * sign_evidence(times(y))),
        [(-6, 6)],
        4000,
    ),
    "a hard edge": Case(
        lambda rng: rng.uniform(size=150),
        lambda y, p: np.where(y[:, None] < np.exp(p[0]), -p[0], -np.inf),
        [(-2, 2)],
        40_000,
    ),
}


class Quadrature(NamedTuple):
    y: np.ndarray
    nodes: np.ndarray
    spacing: np.ndarray
    log_posteriors: np.ndarray  # unnormalised, after each number of rows
    log_evidences: np.ndarray


@lru_cache(maxsize=1)
def quadrature(name, seed):
    case = CASES[name]
    y = case.simulate(np.random.default_rng(seed))
    axes = [np.linspace(low, high, case.n_nodes) for low, high in case.box]
    nodes = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    table = np.empty((len(y) + 1, len(nodes)), dtype=np.float32)
    for start in range(0, len(nodes), 2000):
        part = nodes[start : start + 2000]
        terms = np.vstack([case.log_prior(part), case.log_likelihood(y, part.T)])
        table[:, start : start + 2000] = terms.cumsum(axis=0)
    evidences = np.array([logsumexp(row.astype(float)) for row in table])
    return Quadrature(y, nodes, np.array([axis[1] - axis[0] for axis in axes]), table, evidences)


class GridModel(BaseEstimator):
    """Draws nodes by their mass, and spreads them with Metropolis steps. It misses no mode."""

    def __init__(self, name, seed=0, random_state=None):
        self.name = name
        self.seed = seed
        self.random_state = random_state

    def fit(self, X, y):
        self.seen_ = np.asarray(y)
        return self

    def sample_posterior(self):
        grid, rng = quadrature(self.name, self.seed), np.random.default_rng(self.random_state)
        mass = softmax(grid.log_posteriors[len(self.seen_)].astype(float))
        draws = rng.choice(grid.nodes, 4000, p=mass)
        current = self._log_posterior(draws)
        for _ in range(6):
            proposed = draws + grid.spacing * rng.uniform(-0.5, 0.5, draws.shape)
            density = self._log_posterior(proposed)
            taken = density - current > np.log(rng.random(len(draws)))
            draws[taken], current[taken] = proposed[taken], density[taken]
        return draws

    def _log_posterior(self, draws):
        return self.log_prior(draws) + self.train_log_likelihood(draws).sum(axis=1)

    def log_likelihood(self, X, y, draws):
        values = CASES[self.name].log_likelihood(np.append(self.seen_, y), draws.T)
        return values[len(self.seen_) :].T

    def train_log_likelihood(self, draws):
        return CASES[self.name].log_likelihood(self.seen_, draws.T).T

    def unconstrain_draws(self, draws):
        return draws

    def constrain_draws(self, points):
        return points

    def log_prior(self, points):
        return CASES[self.name].log_prior(points)
