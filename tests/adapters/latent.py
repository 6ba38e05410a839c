"""Series with latent states, and their scores by filters written apart from sklfo."""

import numpy as np
from harness import by_quadrature
from scipy import stats


def local_level(n_rows, step, seed=0):
    rng = np.random.default_rng(seed)
    return step * rng.normal(size=n_rows).cumsum() + rng.normal(size=n_rows)


def kalman(y, step, noise, phi=1.0):
    """Each row's log density, for a state that starts from 0. Shape (n_points, n_rows)."""
    mean, variance, densities = 0 * step, 0 * step, []
    for value in y:
        mean, variance = phi * mean, phi**2 * variance + step**2
        if np.isnan(value):
            densities.append(0 * step)
            continue
        densities.append(stats.norm.logpdf(value, mean, np.sqrt(variance + noise**2)))
        gain = variance / (variance + noise**2)
        mean, variance = mean + gain * (value - mean), variance * (1 - gain)
    return np.column_stack(densities)


def level_scores(y, first, horizon=1, phi=1.0, size=120):
    """Under step ~ LogNormal(-1, 0.5) and noise ~ LogNormal(0, 0.3)."""
    step, noise = (
        v.ravel() for v in np.meshgrid(np.linspace(-4, 1.5, size), np.linspace(-1.6, 1.2, size))
    )
    prior = stats.norm.logpdf(step, -1, 0.5) + stats.norm.logpdf(noise, 0, 0.3)
    return by_quadrature(kalman(y, np.exp(step), np.exp(noise), phi), prior, horizon, first)


def on_a_grid(y, log_density, first, phi=1.0):
    """A filter on a fine grid of the state, under step ~ LogNormal(-1, 0.5)."""
    states, log_steps, rows = np.linspace(-7, 7, 561), np.linspace(-3, 0.8, 40), []
    likelihoods = np.exp(log_density(np.asarray(y)[:, None], states))
    for step in np.exp(log_steps):
        moves = stats.norm.pdf(states, phi * states[:, None], step) * (states[1] - states[0])
        belief, densities = 1.0 * np.isclose(states, 0), []
        for likelihood in likelihoods:
            belief = belief @ moves * likelihood
            densities.append(np.log(belief.sum()))
            belief /= belief.sum()
        rows.append(densities)
    return by_quadrature(np.array(rows), stats.norm.logpdf(log_steps, -1, 0.5), 1, first)


def volatility_density(y, h):
    return stats.norm.logpdf(y, 0, np.exp(h / 2))


def count_density(y, level):
    return stats.poisson.logpmf(y, np.exp(1 + level))


def gaussian_scores(y, covariance, first, horizon=1):
    totals = np.array(
        [
            stats.multivariate_normal.logpdf(y[:n], cov=covariance[:n, :n])
            for n in range(first, len(y) + 1)
        ]
    )
    return totals[horizon:] - totals[:-horizon]
