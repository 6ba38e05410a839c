"""The generalised Pareto distribution, fitted to many samples at once."""

import numpy as np

_PAIRS_PER_LOG = 24


def fit_pareto(exceedances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Shape and scale for each row of ascending exceedances (Zhang and Stephens 2009).

    The shape is shrunk towards 0.5 with the weight of ten observations, as in R loo.
    """
    size = exceedances.shape[1]
    n_grid = 30 + int(np.sqrt(size))
    offsets = (1 - np.sqrt(n_grid / (np.arange(n_grid) + 0.5))) / 3
    grid = 1 / exceedances[:, -1:] + offsets / first_quartile(exceedances)[:, None]

    shapes = _mean_log1p(-grid, exceedances)
    profile = size * (np.log(-grid / shapes) - shapes)
    profile[np.isnan(profile)] = -np.inf  # a grid point at exactly zero
    posterior = np.exp(profile - profile.max(axis=1, keepdims=True))
    rate = (grid * posterior).sum(axis=1) / posterior.sum(axis=1)

    shape = np.log1p(-rate[:, None] * exceedances).mean(axis=1)
    return (size * shape + 5) / (size + 10), -shape / rate


def first_quartile(ascending: np.ndarray) -> np.ndarray:
    return ascending[:, int(ascending.shape[1] / 4 + 0.5) - 1]


def expected_order_statistics(shape: np.ndarray, scale: np.ndarray, size: int) -> np.ndarray:
    """Quantiles at the midpoints of ``size`` equal steps of probability, one row per fit."""
    log_survival = np.log1p(-(np.arange(size) + 0.5) / size)
    shape = np.where(shape == 0, 1e-100, shape)
    return (scale / shape)[:, None] * np.expm1(-shape[:, None] * log_survival)


def _mean_log1p(rates: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The mean over values of ``log1p(rate * value)``, for every rate of every row.

    Logarithms would be most of the cost of PSIS, so factors are multiplied first: in pairs, as
    quadratics in the rate, and then in groups.
    """
    n_rows, size = values.shape
    half = -(-size // (2 * _PAIRS_PER_LOG)) * _PAIRS_PER_LOG
    padded = np.zeros((n_rows, 2 * half))
    padded[:, :size] = values
    small, large = padded[:, :half], padded[:, half:]
    coefficients = np.stack([np.ones_like(small), small + large, small * large], axis=2)
    pairs = coefficients @ np.stack([np.ones_like(rates), rates, rates**2], axis=1)
    products = pairs.reshape(n_rows, _PAIRS_PER_LOG, -1).prod(axis=1)
    means = np.log(products).reshape(n_rows, -1, rates.shape[1]).sum(axis=1) / size

    # Products overflow for very heavy tails, and lose digits for rates next to zero.
    rows, columns = np.nonzero(~np.isfinite(means) | (np.abs(means) < 1e-4))
    if len(rows):
        means[rows, columns] = np.log1p(rates[rows, columns, None] * values[rows]).mean(axis=1)
    return means
