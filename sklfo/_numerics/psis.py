"""Pareto smoothed importance sampling, batched over rows."""

import math
import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sklfo._exceptions import LFOWarning
from sklfo._numerics.pareto import expected_order_statistics, first_quartile, fit_pareto

MIN_DRAWS = 21  # the fewest that leave five draws in the tail
_TIE = 1e-10  # relative differences below this are rounding error


class PSISResult(NamedTuple):
    """What :func:`psis` returns.

    Attributes
    ----------
    log_weights : ndarray of shape (..., n_draws)
        Smoothed log weights. Their exponentials sum to 1 over the draws.
    pareto_k : float or ndarray of shape (...)
        Shape of the ratios' tail. Above 0.7 the weights cannot be trusted.
    ess : float or ndarray of shape (...)
        Effective sample size of the weights.
    """

    log_weights: np.ndarray
    pareto_k: np.ndarray
    ess: np.ndarray


class SmoothedTail(NamedTuple):
    """Multiply the ratios at the flat ``indices`` by ``factors`` to smooth them."""

    pareto_k: np.ndarray
    indices: np.ndarray
    factors: np.ndarray

    def apply(self, *arrays: np.ndarray) -> None:
        """In place, to C-contiguous arrays of the ratios' shape."""
        for values in arrays:
            np.multiply.at(values.reshape(-1), self.indices.ravel(), self.factors.ravel())


def psis(log_ratios: ArrayLike, *, r_eff: ArrayLike = 1.0) -> PSISResult:
    """Smooth importance ratios and diagnose them, as R's loo package does.

    Parameters
    ----------
    log_ratios : array-like of shape (..., n_draws)
        Log of target density over proposal density, up to a constant. Leading axes are
        separate problems. A ratio of ``-inf`` gets no weight.
    r_eff : float or array-like of shape (...), default=1.0
        Effective sample size of the draws over their number.

    Returns
    -------
    PSISResult
        ``log_weights``, ``pareto_k`` and ``ess``. Equal ratios give uniform weights and
        ``k = 0``. With 20 draws or fewer, or no finite ratio, ``k`` is infinite.

    Examples
    --------
    >>> import numpy as np
    >>> from sklfo import psis
    >>> result = psis(np.random.default_rng(0).normal(scale=0.5, size=4000))
    >>> bool(result.pareto_k < 0.7)
    True
    """
    values = np.asarray(log_ratios, dtype=np.float64)
    if values.ndim == 0 or values.shape[-1] == 0:
        raise ValueError(f"log_ratios needs draws on its last axis; got shape {values.shape}.")
    if not np.all(values < np.inf):
        position = tuple(np.argwhere(~(values < np.inf))[0].tolist())
        raise ValueError(
            f"log_ratios holds {values[position]} at index {position}; NaN and +inf are not "
            "allowed."
        )
    batch_shape, n_draws = values.shape[:-1], values.shape[-1]
    efficiency = _check_r_eff(r_eff, batch_shape)
    if n_draws < MIN_DRAWS:
        warnings.warn(
            f"{n_draws} draws are too few to estimate Pareto k, so the weights are not smoothed "
            "and not reliable. Use 1,000 draws or more.",
            LFOWarning,
            stacklevel=2,
        )

    rows = values.reshape(-1, n_draws)
    ratios, peaks = exponentiate(rows)
    log_weights = rows - peaks[:, None]
    pareto_k = np.empty(len(rows))
    lengths = np.array([tail_length(n_draws, value) for value in efficiency])
    for length in np.unique(lengths):
        chosen = np.flatnonzero(lengths == length)
        tail = smooth_tail(ratios[chosen], int(length))
        pareto_k[chosen] = tail.pareto_k
        log_weights[chosen[:, None], tail.indices % n_draws] += np.log(tail.factors)

    weights = np.exp(log_weights)
    totals = weights.sum(axis=1, keepdims=True)
    log_weights -= np.log(np.where(totals > 0, totals, 1))
    ess = efficiency * effective_size(weights)
    return PSISResult(
        log_weights.reshape(values.shape),
        pareto_k.reshape(batch_shape)[()],
        ess.reshape(batch_shape)[()],
    )


def tail_length(n_draws: int, r_eff: float) -> int:
    return math.ceil(min(0.2 * n_draws, 3 * math.sqrt(n_draws / r_eff)))


def reliable_k(n_draws: int) -> float:
    """The largest k that this many draws can cope with (Vehtari et al. 2024).

    A limit within 0.05 of 0.7, which is less than the error of k itself, counts as 0.7.
    """
    if n_draws < MIN_DRAWS:
        return -math.inf
    limit = 1 - 1 / math.log10(n_draws)
    return 0.7 if limit > 0.65 else limit


def exponentiate(
    log_values: np.ndarray, out: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's exponentials scaled to a maximum of 1, and the log of that scale.

    A row without a finite maximum carries no usable weight and comes back as zeros.
    """
    peaks = log_values.max(axis=1)
    unusable = ~np.isfinite(peaks)
    peaks[unusable] = 0
    values = np.subtract(log_values, peaks[:, None], out=out, order="C")
    values[unusable] = -np.inf
    return np.exp(values, out=values), peaks


def effective_size(weights: np.ndarray) -> np.ndarray:
    squares = np.einsum("...s,...s->...", weights, weights)
    return weights.sum(axis=-1) ** 2 / np.where(squares > 0, squares, 1)


def smooth_tail(ratios: np.ndarray, length: int) -> SmoothedTail:
    """Fit and smooth the ``length`` largest of each row of ratios, whose maximum is 1."""
    n_rows, n_draws = ratios.shape
    if n_draws < MIN_DRAWS or length < 5:
        return SmoothedTail(
            np.full(n_rows, np.inf), np.empty((n_rows, 0), dtype=int), np.empty((n_rows, 0))
        )
    indices = _largest(ratios, length + 1) + n_draws * np.arange(n_rows)[:, None]
    largest = ratios.take(indices)
    cutoff, tail = largest[:, :1], largest[:, 1:]
    exceedances = np.maximum(tail - cutoff, 0)

    with np.errstate(all="ignore"):
        pareto_k, scale = fit_pareto(exceedances)
        smoothed = expected_order_statistics(pareto_k, scale, length) + cutoff
        factors = np.minimum(smoothed, 1) / tail
    fitted = first_quartile(exceedances) > _TIE * cutoff[:, 0]
    fitted &= exceedances[:, -1] - exceedances[:, 0] > _TIE
    fitted &= np.isfinite(factors).all(axis=1)
    fitted &= factors[:, -1] > 1e-100  # squares must not underflow
    for row in np.flatnonzero(~fitted):
        factors[row] = 1
        pareto_k[row] = _k_of_tied_tail(ratios[row], length)
    return SmoothedTail(pareto_k, np.ascontiguousarray(indices[:, 1:]), factors)


def _largest(ratios: np.ndarray, count: int) -> np.ndarray:
    """Positions of the largest values of each row, ascending.

    Neighbouring origins have much the same tail, so draws that are too small in every row are set
    aside first. Non-negative floats sort like their bits, and with each value's position in place
    of its last few bits, a plain partition does the work of argpartition in half the time.
    """
    floor = np.partition(ratios.min(axis=0), -count)[-count]
    positions = np.flatnonzero(ratios.max(axis=0) >= floor)
    mask = (1 << ratios.shape[1].bit_length()) - 1
    keys = ratios.take(positions, axis=1).view(np.int64)
    keys &= ~mask
    keys |= positions
    keys.partition(len(positions) - count, axis=1)
    return np.sort(keys[:, -count:], axis=1) & mask


def _k_of_tied_tail(ratios: np.ndarray, length: int) -> float:
    """Diagnose ratios whose tail has too many ties to be fitted as it stands."""
    if ratios.min() == 1:  # as at every fit's own origin
        return 0.0
    if effective_size(ratios) < length:
        return math.inf
    # Repeated draws hide a tail that the distinct values still show.
    ascending = np.sort(ratios)
    distinct = ascending[np.diff(ascending, prepend=0) > 2 * _TIE]
    if MIN_DRAWS <= len(distinct) < len(ratios):
        return float(smooth_tail(distinct[None], tail_length(len(distinct), 1)).pareto_k[0])
    return 0.0


def _check_r_eff(r_eff: ArrayLike, batch_shape: tuple[int, ...]) -> np.ndarray:
    values = np.asarray(r_eff, dtype=np.float64)
    if not np.all((values > 0) & np.isfinite(values)):
        raise ValueError(f"r_eff must be positive and finite; got {r_eff!r}.")
    try:
        return np.broadcast_to(values, batch_shape).ravel()
    except ValueError:
        raise ValueError(
            f"r_eff must be one number or have shape {batch_shape}; got shape {values.shape}."
        ) from None
