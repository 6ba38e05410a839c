"""Effective draws per second on the Lake Huron AR(4) posterior, beside emcee's default move."""

import time

import emcee
import numpy as np

from sklfo.datasets import load_lake_huron
from sklfo.models import BayesianAR

X, y = load_lake_huron(return_X_y=True)
model = BayesianAR(4, random_state=0).fit(X, y)
lagged = np.column_stack(
    [np.append(np.zeros(lag), y[: len(y) - lag] - y.mean()) for lag in range(5)]
)
present = np.column_stack([np.arange(len(y)) >= lag for lag in range(5)])
gram = np.hstack([lagged, present]).T @ np.hstack([lagged, present])


def log_posterior(points: np.ndarray) -> np.ndarray:
    """The same model in (intercept, phi, log sigma), vectorised and with no cost per row."""
    level, phi, log_sigma = points[:, :1], points[:, 1:5], points[:, 5]
    taps = np.hstack([np.ones_like(level), -phi])
    weights = np.hstack([taps, -level * taps])
    squares, scale = (weights @ gram * weights).sum(axis=1), 10 * y.std()
    prior = -2 * (phi**2).sum(axis=1) - (level[:, 0] / scale) ** 2 / 2
    prior -= 2 * np.log1p(np.exp(2 * log_sigma) / (3 * scale**2))
    return prior - (len(y) - 1) * log_sigma - squares * np.exp(-2 * log_sigma) / 2


def default_rate(n_walkers: int, n_steps: int = 4000) -> float:
    """It starts from posterior draws, so it pays for no warm-up."""
    draws = model.posterior_.sample(n_walkers, random_state=0)
    start = draws.assign(intercept=draws["intercept"] - y.mean(), sigma=np.log(draws["sigma"]))
    state = emcee.State(start.to_numpy(), random_state=np.random.RandomState(0).get_state())
    sampler = emcee.EnsembleSampler(n_walkers, 6, log_posterior, vectorize=True)
    began = time.perf_counter()
    sampler.run_mcmc(state, n_steps)
    seconds = time.perf_counter() - began
    return n_walkers * n_steps / sampler.get_autocorr_time(tol=0).max() / seconds


def own_rate(n_fits: int = 30) -> float:
    """Whole fits, warm-up included, counting only the kept draws of the worst parameter."""
    began = time.perf_counter()
    fits = [BayesianAR(4, random_state=seed).fit(X, y) for seed in range(n_fits)]
    seconds = time.perf_counter() - began
    return sum(fit.summary()["ess"].min() for fit in fits) / seconds


for walkers in (32, 250):
    default, own = default_rate(walkers), own_rate()
    print(f"default, {walkers} walkers: {default:.0f}/s; sklfo: {own:.0f}/s; {own / default:.0f}x")
