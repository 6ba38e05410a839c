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


def default_rate(n_walkers: int, seed: int, n_steps: int = 4000) -> float:
    """It starts from posterior draws, so it pays for no warm-up."""
    draws = model.posterior_.sample(n_walkers, random_state=seed)
    start = draws.assign(intercept=draws["intercept"] - y.mean(), sigma=np.log(draws["sigma"]))
    state = emcee.State(start.to_numpy(), random_state=np.random.RandomState(seed).get_state())
    sampler = emcee.EnsembleSampler(n_walkers, 6, log_posterior, vectorize=True)
    began = time.perf_counter()
    sampler.run_mcmc(state, n_steps)
    seconds = time.perf_counter() - began
    return n_walkers * n_steps / sampler.get_autocorr_time(tol=0).max() / seconds


def own_rates(seeds: range) -> np.ndarray:
    """Over whole fits: every step after warm-up, as above, and only the draws that are kept."""
    began = time.perf_counter()
    fits = [BayesianAR(4, random_state=seed).fit(X, y) for seed in seeds]
    seconds = time.perf_counter() - began
    sizes = [(fit.diagnostics_.ess, fit.summary()["ess"].min()) for fit in fits]
    return np.sum(sizes, axis=0) / seconds


N_ROUNDS, N_FITS = 9, 50

for walkers in (32, 250):
    ratios = [
        own_rates(range(N_FITS * turn, N_FITS * (turn + 1))) / default_rate(walkers, turn)
        for turn in range(N_ROUNDS)
    ]
    for name, values in zip(["all steps", "kept draws"], np.transpose(ratios), strict=True):
        low, median, high = np.quantile(values, [0.25, 0.5, 0.75])
        print(f"{walkers} walkers, {name}: {median:.1f}x (quartiles {low:.1f} and {high:.1f})")
