"""QR of a normal prior's rows stacked on the data's, for many sets of rows at once."""

import numpy as np

_MAX_NARROW = 12  # columns; beyond this, LAPACK's speed outweighs its cost per matrix


def posterior_factor(
    rows: np.ndarray, prior_mean: np.ndarray, inverse_sd: np.ndarray
) -> np.ndarray:
    """The triangular factor of each set, not finite where its rows overflowed.

    ``rows`` has shape ``(n_sets, n_rows, size + 1)`` and ``inverse_sd`` ``(n_sets, size)``.
    """
    factorise = _by_reflections if rows.shape[2] <= _MAX_NARROW else _by_lapack
    return factorise(rows, prior_mean * inverse_sd, inverse_sd)


def _by_reflections(rows: np.ndarray, pulls: np.ndarray, inverse_sd: np.ndarray) -> np.ndarray:
    """Householder's method with the sets on the last axis. A reflection meets one prior row."""
    n_sets, size = inverse_sd.shape
    columns, factor = rows.T.copy(), np.zeros((size + 1, size + 1, n_sets))
    for index in range(size):
        pivot, pull, column = inverse_sd[:, index], pulls[:, index], columns[index]
        products = np.einsum("rs,crs->cs", column, columns[index:])
        products[0] += pivot * pivot
        products[-1] += pivot * pull
        norm = np.sqrt(products[0])
        products /= norm
        factor[index, index:] = -products
        products[-1] += pull
        columns[index + 1 :] -= (products[1:] / (norm + pivot))[:, None] * column
    factor[size, size] = np.sqrt(np.einsum("rs,rs->s", columns[size], columns[size]))
    return factor.transpose(2, 0, 1)


def _by_lapack(rows: np.ndarray, pulls: np.ndarray, inverse_sd: np.ndarray) -> np.ndarray:
    n_sets, size = inverse_sd.shape
    stacked = np.zeros((n_sets, size + max(1, rows.shape[1]), size + 1))
    np.einsum("sqq->sq", stacked[:, :size, :size])[:] = inverse_sd
    stacked[:, :size, size] = pulls
    stacked[:, size : size + rows.shape[1]] = rows
    overflowed = ~np.isfinite(np.einsum("srq,srq->s", stacked, stacked))
    stacked[overflowed] = 1
    factor = np.linalg.qr(stacked, mode="raw")[0].swapaxes(1, 2)[:, : size + 1]
    factor[overflowed] = np.nan
    return factor
