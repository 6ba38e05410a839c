"""Errors of sums and means of correlated values."""

import math

import numpy as np
from scipy import fft

_N_GROUPS = 5


def standard_error_of_sum(values: np.ndarray, overlap: int = 0) -> float:
    """Standard error of the sum of a stationary series, in which NaN marks a hole.

    The variance adds up autocovariances: always the first ``overlap``, then further pairs for as
    long as they are positive (Geyer 1992). It is never below that of independent values.
    """
    present = ~np.isnan(values)
    count = int(present.sum())
    if count < 2 or not np.isfinite(values[present]).all():
        return math.nan
    centred = np.where(present, values - values[present].mean(), 0)
    products = _lagged_products(centred)
    n_lags = _count_lags(products, overlap)
    # Centring on the sample mean shrinks every product; this is the share that it leaves.
    pairs = _lagged_products(present.astype(float))
    kept = 1 - (count + 2 * pairs[1 : n_lags + 1].sum()) / count**2
    if kept < 1e-9:
        return math.nan
    variance = (products[0] + 2 * products[1 : n_lags + 1].sum()) / kept
    return math.sqrt(max(variance, products[0] * count / (count - 1)))


def correlated_lags(values: np.ndarray, overlap: int = 0) -> int:
    """How many lags of a series are correlated: at least ``overlap``, at most a quarter of it."""
    return _count_lags(_lagged_products(np.nan_to_num(values - np.nanmean(values))), overlap)


def autocorrelation_time(chains: np.ndarray) -> float:
    """Steps per independent draw, from an array of shape ``(n_chains, n_steps)``.

    Chains are centred on their common mean, so one that sits apart counts as slow mixing.
    """
    products = _lagged_products(chains - chains.mean())
    if not products[0] > 0:
        return 1.0
    n_steps = chains.shape[1]
    correlations = products / products[0] * n_steps / np.arange(n_steps, 0, -1)
    return max(1.0, float(2 * correlations[: _initial_positive_length(correlations)].sum() - 1))


def variance_from_influence(influence: np.ndarray, r_eff: float) -> float:
    """Of an estimate on which each draw has this influence. They may mix worse than ``r_eff``."""
    return float(influence @ influence) * max(1 / r_eff, autocorrelation_time(influence[None]))


def slowest_time(chains: np.ndarray) -> float:
    """The longest autocorrelation time in an array of shape ``(n_chains, n_steps, n_params)``."""
    return max(autocorrelation_time(chain) for chain in np.moveaxis(chains, 2, 0))


def r_hat(chains: np.ndarray) -> np.ndarray:
    """Nested R-hat of each parameter: groups of chains, in each half of the run."""
    # Parameters first, so that the sums run along memory.
    values = np.subtract(chains.T, chains[0, 0, :, None, None], order="C")
    halves = np.array_split(values, min(2, chains.shape[1]), axis=1)
    by_chain = [half.mean(axis=1) for half in halves]
    n_groups = min(_N_GROUPS, len(chains))
    means = np.array([g.mean(axis=1) for h in by_chain for g in np.array_split(h, n_groups, 1)])
    total = values.reshape(len(values), -1).var(axis=1)
    within = np.maximum(total - means.var(axis=0), 1e-300)
    return np.sqrt(1 + means.var(axis=0) * len(means) / max(len(means) - 1, 1) / within)


def _lagged_products(values: np.ndarray) -> np.ndarray:
    """For each lag, summed over one series or over the rows of several."""
    length = values.shape[-1]
    size = fft.next_fast_len(2 * length, real=True)
    spectra = fft.rfft(np.atleast_2d(values), size)
    return fft.irfft(np.einsum("cf,cf->f", spectra, spectra.conj()).real, size)[:length]


def _count_lags(products: np.ndarray, overlap: int) -> int:
    return max(overlap, min(_initial_positive_length(products) - 1, len(products) // 4))


def _initial_positive_length(products: np.ndarray) -> int:
    pairs = products[: len(products) // 2 * 2].reshape(-1, 2).sum(axis=1)
    negative = np.flatnonzero(pairs <= 0)
    return max(1, 2 * int(negative[0] if len(negative) else len(pairs)))
