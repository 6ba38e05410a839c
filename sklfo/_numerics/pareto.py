"""The generalised Pareto distribution, fitted to many samples at once.

Given the rate, which is shape over scale, the most likely shape is the mean of
``log(1 + rate * x)``. Those logarithms would be most of the cost of PSIS, so their arguments are
multiplied first.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

_FACTORS_PER_LOG = 64
_DEGREE = 8  # of the polynomials that factors are gathered into; it divides the number above


class _Constants(NamedTuple):
    offsets: np.ndarray  # of the grid of rates
    powers: np.ndarray  # of the offsets
    log_survival: np.ndarray  # at each order statistic


def fit_pareto(exceedances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Shape and scale for each row of ascending exceedances (Zhang and Stephens 2009).

    The shape is shrunk towards 0.5 with the weight of ten observations, as in R loo.
    """
    size = exceedances.shape[1]
    grid = _constants(size).offsets / first_quartile(exceedances)[:, None] - 1 / exceedances[:, -1:]
    shapes = _mended(_shapes_on_grid(exceedances), grid, exceedances)
    profile = size * (np.log(grid / shapes) - shapes)
    profile[np.isnan(profile)] = -np.inf  # a grid point at exactly zero
    posterior = np.exp(profile - profile.max(axis=1, keepdims=True))
    rate = (grid * posterior).sum(axis=1, keepdims=True) / posterior.sum(axis=1, keepdims=True)

    starts = np.arange(0, size, _FACTORS_PER_LOG)
    products = np.multiply.reduceat(1 + rate * exceedances, starts, axis=1)
    shape = _mended(np.log(products).sum(axis=1, keepdims=True) / size, rate, exceedances)[:, 0]
    return (size * shape + 5) / (size + 10), shape / rate[:, 0]


def first_quartile(ascending: np.ndarray) -> np.ndarray:
    return ascending[:, int(ascending.shape[1] / 4 + 0.5) - 1]


def expected_order_statistics(shape: np.ndarray, scale: np.ndarray, size: int) -> np.ndarray:
    """Quantiles at the midpoints of ``size`` equal steps of probability, one row per fit."""
    shape = np.where(shape == 0, 1e-100, shape)
    return (scale / shape)[:, None] * np.expm1(-shape[:, None] * _constants(size).log_survival)


@lru_cache(maxsize=16)
def _constants(size: int) -> _Constants:
    n_grid = 30 + int(np.sqrt(size))
    offsets = (np.sqrt(n_grid / (np.arange(n_grid) + 0.5)) - 1) / 3
    powers = np.vander(offsets, _DEGREE + 1, increasing=True)
    return _Constants(offsets, powers, np.log1p(-(np.arange(size) + 0.5) / size))


def _shapes_on_grid(exceedances: np.ndarray) -> np.ndarray:
    """The shape at every rate ``offset / quartile - 1 / maximum``, one column per offset.

    There ``1 + rate * x`` is ``(1 - x / maximum) + offset * x / quartile``. No term is negative, so
    nothing cancels when such factors are multiplied out, and all rows share the offsets' powers.
    """
    n_rows, size = exceedances.shape
    padded = np.zeros((size + -size % _FACTORS_PER_LOG, n_rows))
    padded[:size] = exceedances.T
    intercepts = (1 - padded / exceedances[:, -1]).reshape(_DEGREE, -1)
    slopes = (padded / first_quartile(exceedances)).reshape(_DEGREE, -1)

    coefficients = np.zeros((_DEGREE + 1, slopes.shape[1]))
    coefficients[0], coefficients[1] = intercepts[0], slopes[0]
    for degree in range(1, _DEGREE):
        so_far = coefficients[: degree + 1]
        raised = so_far * slopes[degree]
        so_far *= intercepts[degree]
        coefficients[1 : degree + 2] += raised

    groups = coefficients.reshape(_DEGREE + 1, _FACTORS_PER_LOG // _DEGREE, -1).swapaxes(0, 1)
    products = (_constants(size).powers @ groups).prod(axis=0)
    return np.log(products).reshape(len(products), -1, n_rows).sum(axis=1).T / size


def _mended(shapes: np.ndarray, rates: np.ndarray, exceedances: np.ndarray) -> np.ndarray:
    """Products overflow for very heavy tails, and lose digits for rates next to zero."""
    spoiled = (~np.isfinite(shapes) | (np.abs(shapes) < 1e-4)) & np.isfinite(rates)
    if spoiled.any():
        rows = np.nonzero(spoiled)[0]
        shapes[spoiled] = np.log1p(rates[spoiled][:, None] * exceedances[rows]).mean(axis=1)
    return shapes
