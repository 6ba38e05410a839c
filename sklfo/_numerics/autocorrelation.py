"""Errors of sums and means of correlated values, and convergence diagnostics of chains.

The variance of a sum adds up autocovariances, whose estimates are mostly noise at long lags. They
are cut off by the initial positive sequence rule: take the lags in pairs (0, 1), (2, 3) and so on,
and stop before the first pair whose sum is not positive.

Geyer (1992), "Practical Markov chain Monte Carlo", Statistical Science 7.
"""

import math

import numpy as np
from scipy import fft

_N_GROUPS = 5  # of chains, which nested R-hat compares
_BLOCK_LENGTH = 10  # successive draws whose influences are summed, to show slow mixing


def standard_error_of_sum(values: np.ndarray, overlap: int = 0) -> float:
    """The standard error of the sum of a stationary series, in which NaN marks a missing value.

    For n values, let c_l be the sum of the products of centred values l steps apart, and m_l the
    number of such pairs. With sums over l from 1 to L, and L as in ``correlated_lags``,

        variance = (c_0 + 2 * sum(c_l)) / (1 - (n + 2 * sum(m_l)) / n^2).

    The divisor corrects for centring on the sample mean, which shrinks every product. The variance
    is never taken to be below that of independent values, c_0 * n / (n - 1).

    ``overlap`` is the number of lags that are correlated by construction, as where forecasts share
    steps. The result is NaN if a value is infinite, if there are fewer than two, or if the L lags
    span the whole series.
    """
    present = ~np.isnan(values)
    count = int(present.sum())
    if count < 2 or not np.isfinite(values[present]).all():
        return math.nan
    centred = np.where(present, values - values[present].mean(), 0)
    products = _lagged_products(centred)
    n_lags = _count_lags(products, overlap)
    pairs = _lagged_products(present.astype(float))
    divisor = 1 - (count + 2 * pairs[1 : n_lags + 1].sum()) / count**2
    if divisor < 1e-9:  # 0 but for rounding: every pair of values is within n_lags
        return math.nan
    variance = (products[0] + 2 * products[1 : n_lags + 1].sum()) / divisor
    return math.sqrt(max(variance, products[0] * count / (count - 1)))


def correlated_lags(values: np.ndarray, overlap: int = 0) -> int:
    """How many lags of a series are correlated, by Geyer's rule.

    The count is capped at a quarter of the series, since longer lags are poorly estimated, and then
    raised to ``overlap`` if it is less.
    """
    return _count_lags(_lagged_products(np.nan_to_num(values - np.nanmean(values))), overlap)


def autocorrelation_time(chains: np.ndarray) -> float:
    """The number of steps for each independent draw, from chains of shape ``(n_chains, n_steps)``.

    With rho_l the autocorrelation at lag l, this is 1 + 2 * sum(rho_l), over the lags from 1 that
    Geyer's rule keeps, and at least 1. The chains are centred on their common mean, so one that
    sits apart counts as slow mixing.
    """
    products = _lagged_products(chains - chains.mean())
    if not products[0] > 0:  # constant, or NaN
        return 1.0
    n_steps = chains.shape[1]
    correlations = products / products[0] * n_steps / np.arange(n_steps, 0, -1)
    return max(1.0, float(2 * correlations[: _initial_positive_length(correlations)].sum() - 1))


def variance_from_influence(influence: np.ndarray, r_eff: float) -> float:
    """The Monte Carlo variance of an estimate on which each draw, in order, has this influence.

    It is sum(influence^2) * max(1 / r_eff, tau), where tau is the autocorrelation time of the
    influences. They may mix worse than the quantities from which ``r_eff`` was measured.
    """
    return float(influence @ influence) * max(1 / r_eff, autocorrelation_time(influence[None]))


def variance_from_noisy_influence(influence: np.ndarray, r_eff: float) -> float:
    """As ``variance_from_influence``, where independent noise may hide a part that mixes slowly.

    Each single lag then has so little correlation that Geyer's rule stops by chance, long before
    that part has died away. Sums over short blocks of draws show it, so the variance is taken from
    them too, and the greater one is returned. For independent draws that is about 10% too much.
    """
    blocks = np.add.reduceat(influence, range(0, len(influence), _BLOCK_LENGTH))
    return max(variance_from_influence(influence, r_eff), variance_from_influence(blocks, 1))


def slowest_time(chains: np.ndarray) -> float:
    """The longest autocorrelation time in an array of shape ``(n_chains, n_steps, n_params)``."""
    return max(autocorrelation_time(chain) for chain in np.moveaxis(chains, 2, 0))


def r_hat(chains: np.ndarray) -> np.ndarray:
    """Nested R-hat of each parameter, from chains of shape ``(n_chains, n_steps, n_params)``.

    Ordinary R-hat stays above 1 for short chains even if they have converged. Nested R-hat compares
    groups of chains instead. Here each group is also split into the halves of the run, to show
    drift. With B the sample variance of the means of these parts, and W the variance within them,

        R-hat = sqrt(1 + B / W).

    After Margossian, Hoffman, Sountsov, Riou-Durand, Vehtari and Gelman (2024), "Nested R-hat:
    assessing the convergence of Markov chain Monte Carlo when running many short chains".
    """
    # Parameters come first, so that the sums run along memory. Taking away one draw keeps the
    # digits of a parameter whose level dwarfs its spread.
    values = np.subtract(chains.T, chains[0, 0, :, None, None], order="C")
    halves = np.array_split(values, min(2, chains.shape[1]), axis=1)
    by_chain = [half.mean(axis=1) for half in halves]
    n_groups = min(_N_GROUPS, len(chains))
    means = np.array([g.mean(axis=1) for h in by_chain for g in np.array_split(h, n_groups, 1)])
    total = values.reshape(len(values), -1).var(axis=1)
    within = np.maximum(total - means.var(axis=0), 1e-300)
    return np.sqrt(1 + means.var(axis=0) * len(means) / max(len(means) - 1, 1) / within)


def _lagged_products(values: np.ndarray) -> np.ndarray:
    """sum_t x_t * x_(t + l) for each lag l from 0, summed also over the rows if there are several.

    The sums are taken by FFT, with padding to twice the length so that the series does not wrap
    around.
    """
    length = values.shape[-1]
    size = fft.next_fast_len(2 * length, real=True)
    spectra = fft.rfft(np.atleast_2d(values), size)
    return fft.irfft(np.einsum("cf,cf->f", spectra, spectra.conj()).real, size)[:length]


def _count_lags(products: np.ndarray, overlap: int) -> int:
    """The count that ``correlated_lags`` describes, from the series' lagged products."""
    return max(overlap, min(_initial_positive_length(products) - 1, len(products) // 4))


def _initial_positive_length(products: np.ndarray) -> int:
    """How many lags Geyer's rule keeps, counting lag 0, which is always kept."""
    pairs = products[: len(products) // 2 * 2].reshape(-1, 2).sum(axis=1)
    negative = np.flatnonzero(pairs <= 0)
    return max(1, 2 * int(negative[0] if len(negative) else len(pairs)))
