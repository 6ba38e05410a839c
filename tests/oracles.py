"""Slow, obvious versions of what sklfo computes."""

import numpy as np
from scipy import stats
from scipy.special import logsumexp


def noise(n, seed=0):
    return np.random.default_rng(seed).normal(size=n)


def column(n):
    return np.arange(n, dtype=float)[:, None]


def assert_within_mcse(result, exact, multiple=4):
    assert result.mcse < 1, "too noisy to test anything"
    assert abs(result.elpd - np.nansum(exact)) < multiple * result.mcse


def slow_psis(log_ratios, r_eff=1.0):
    """One set of ratios, step by step as in Vehtari et al. (2024)."""
    ratios = np.exp(log_ratios - log_ratios.max())
    length = int(np.ceil(min(0.2 * len(ratios), 3 * np.sqrt(len(ratios) / r_eff))))
    order = np.argsort(ratios)
    cutoff = ratios[order[-length - 1]]
    excess = ratios[order[-length:]] - cutoff
    n_grid = 30 + int(np.sqrt(length))
    quartile = excess[int(length / 4 + 0.5) - 1]
    grid = np.array(
        [1 / excess[-1] + (1 - np.sqrt(n_grid / (j + 0.5))) / (3 * quartile) for j in range(n_grid)]
    )
    shapes = np.array([np.log1p(-b * excess).mean() for b in grid])
    profile = length * (np.log(-grid / shapes) - shapes - 1)
    b = grid @ np.exp(profile - logsumexp(profile))
    shape = np.log1p(-b * excess).mean()
    k = (length * shape + 5) / (length + 10)
    tail = stats.genpareto.ppf((np.arange(length) + 0.5) / length, k, cutoff, -shape / b)
    ratios[order[-length:]] = np.minimum(tail, 1)
    with np.errstate(divide="ignore"):
        return np.log(ratios / ratios.sum()), k


def slow_sweep(fit, X, y, first, horizon=1, step=1, threshold=0.7, backward=False):
    """The paper's Appendix A or B, one origin at a time. ``fit(origin)`` gives a fit."""
    origins = range(first, len(y) - horizon + 1, step)
    fits, elpd, pareto_k = [], {}, {}

    def refit(origin):
        fits.append(origin)
        model = fit(origin)
        draws = model.sample_posterior()
        parts = [model.train_log_likelihood(draws)]
        if origin < len(y):
            parts.append(model.log_likelihood(X[origin:], y[origin:], draws))
        return np.hstack(parts), getattr(model, "r_eff_", 1)

    values, r_eff = refit(origins[-1] + horizon if backward else first)
    for i in reversed(origins) if backward else origins:
        log_weights = -np.log(len(values))
        if i != fits[-1]:
            log_ratios = values[:, fits[-1] : i].sum(axis=1) - values[:, i : fits[-1]].sum(axis=1)
            smoothed, pareto_k[i] = slow_psis(log_ratios, r_eff)
            if pareto_k[i] > threshold:
                values, r_eff = refit(i)
            else:
                log_weights = smoothed
        elpd[i] = logsumexp(log_weights + values[:, i : i + horizon].sum(axis=1))
    return fits, [elpd[i] for i in origins], [pareto_k.get(i, np.nan) for i in origins]


def conjugate_evidence(design, y, mean, sd, shape, scale):
    """The marginal likelihood of normal-inverse-gamma regression: a multivariate Student-t."""
    spread = scale / shape * (np.eye(len(y)) + design * np.square(sd) @ design.T)
    return stats.multivariate_t.logpdf(y, design @ mean, spread, df=2 * shape)


def ar_covariance(phi, n):
    """Of AR errors with unit innovations, which are zero before the first row."""
    whitener = np.eye(n) - sum(value * np.eye(n, k=-lag) for lag, value in enumerate(phi, 1))
    root = np.linalg.inv(whitener)
    return root @ root.T


def conditional_density(covariance, errors, given, block):
    def joint(rows):
        rows = [row for row in rows if not np.isnan(errors[row])]
        if not rows:
            return 0.0
        return stats.multivariate_normal.logpdf(errors[rows], cov=covariance[np.ix_(rows, rows)])

    return joint([*given, *block]) - joint(given)


def kalman_densities(phi, sigma, errors):
    """Each error's log density given the observed ones before it; 0 where it is missing."""
    transition = np.vstack([phi, np.eye(len(phi))[:-1]])
    state, covariance, densities = np.zeros(len(phi)), np.zeros((len(phi), len(phi))), []
    for error in errors:
        state, covariance = transition @ state, transition @ covariance @ transition.T
        covariance[0, 0] += sigma**2
        densities.append(
            0 if np.isnan(error) else stats.norm.logpdf(error, state[0], covariance[0, 0] ** 0.5)
        )
        if not np.isnan(error):
            gain = covariance[0] / covariance[0, 0]
            state, covariance = (
                state + gain * (error - state[0]),
                covariance - np.outer(gain, covariance[0]),
            )
    return np.array(densities)


def ar_evidence(design, y, coef_sd, sigma_sd, n_nodes=70):
    """Of a regression with AR(2) errors, up to a constant that does not depend on the rows.

    The priors are normal about zero, with sd 0.5 on the lags. The coefficients are integrated in
    closed form and the rest by quadrature.
    """
    lags, log_sigma = np.linspace(-2.5, 2.5, 2 * n_nodes), np.linspace(-1, 4, 2 * n_nodes)
    phi = np.stack(np.meshgrid(lags, lags), axis=-1).reshape(-1, 2)
    padded = np.vstack([np.zeros((2, design.shape[1] + 1)), np.c_[design * coef_sd, y]])
    white = padded[2:] - phi[:, :1, None] * padded[1:-1] - phi[:, 1:, None] * padded[:-2]
    products = white.swapaxes(1, 2) @ white
    values, vectors = np.linalg.eigh(products[:, :-1, :-1])
    projected = np.einsum("gij,gi->gj", vectors, products[:, :-1, -1])
    terms = []
    for variance in np.exp(2 * log_sigma):
        squares = products[:, -1, -1] - (projected**2 / (values + variance)).sum(axis=1)
        log_determinant = len(y) * np.log(2 * np.pi * variance) + np.log1p(values / variance).sum(1)
        prior = -2 * (phi**2).sum(axis=1) - variance / sigma_sd**2 / 2 + np.log(variance) / 2
        terms.append(logsumexp(prior - (squares / variance + log_determinant) / 2))
    return logsumexp(terms)
