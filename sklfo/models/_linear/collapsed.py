"""A regression with AR errors whose coefficients are integrated out.

That leaves the sampler a few dimensions and no funnel. The rows are compressed once, so that a
likelihood costs nothing per row. QR takes over wherever collinear columns would defeat Cholesky.
"""

from collections import defaultdict

import numpy as np

from sklfo._numerics.autoregression import ErrorFilter
from sklfo._numerics.linalg import triangular_factor
from sklfo.models._linear.prior_qr import posterior_factor

_MAX_CONDITION = 1e10


class CollapsedRegression:
    def __init__(self, columns: np.ndarray, steps: np.ndarray, order: int) -> None:
        """``columns`` is the design and then y, for the lead-in and the observed rows."""
        self.n_rows, self._order, self._width = len(columns) - order, order, columns.shape[1]
        rows = np.arange(order, len(columns))
        complete = steps[rows] - steps[rows - order] == order
        self._lagged = _compress(columns[rows[complete, None] - np.arange(order + 1)])

        # Runs of rows that lack some lag go through the filter, all runs of one pattern at once.
        windows = defaultdict(list)
        edges = np.flatnonzero(np.diff(np.r_[False, ~complete, False])).reshape(-1, 2)
        for first, stop in edges:
            window = slice(first, stop + order)
            windows[tuple(steps[window] - steps[first])].append(columns[window])
        self._patterns = [
            (key, len(runs), _compress(np.array(runs))) for key, runs in windows.items()
        ]

    @property
    def values_per_set(self) -> int:
        """Roughly how many numbers :meth:`factor` holds for one set of hyperparameters."""
        filtered = sum(runs.size + self._order**2 for _, _, runs in self._patterns)
        return (len(self._lagged) + self._width) * self._width + filtered

    def factor(
        self, phi: np.ndarray, sigma: np.ndarray, prior_mean: np.ndarray, prior_sd: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each set of hyperparameters, the posterior's triangular factor and the log evidence.

        The factor is ``[[R, c], [0, e]]``, and the coefficients are normal with precision
        ``R.T @ R`` and mean ``solve(R, c)``. Below its diagonal is scratch.
        """
        size = self._width - 1
        innovations, log_variance = self._innovations(phi)
        inverse_sd = np.divide(1, prior_sd, out=np.empty((len(sigma), size)))
        if self._order:
            factor = posterior_factor(innovations / sigma[:, None, None], prior_mean, inverse_sd)
        else:
            factor = self._factor_of_fixed_rows(innovations[0], sigma, prior_mean, inverse_sd)
        diagonal = np.einsum("sqq->sq", factor)
        log_evidence = np.log(inverse_sd / np.abs(diagonal[:, :size])) @ np.ones(size)
        log_evidence -= self.n_rows * np.log(sigma) + (log_variance + diagonal[:, size] ** 2) / 2
        return factor, log_evidence

    def _factor_of_fixed_rows(
        self, rows: np.ndarray, sigma: np.ndarray, prior_mean: np.ndarray, inverse_sd: np.ndarray
    ) -> np.ndarray:
        """Cholesky is several times faster than QR but squares the condition number."""
        size, gram = self._width - 1, rows.T @ rows
        pulls = inverse_sd * prior_mean
        largest = (gram.diagonal()[:size] / inverse_sd**2).sum(axis=1) + gram[size, size]
        condition = largest / sigma**2 + np.einsum("sq,sq->s", pulls, pulls)
        unsafe = ~(condition < _MAX_CONDITION)

        matrices = gram / (sigma**2)[:, None, None]
        diagonal = np.einsum("sqq->sq", matrices)
        diagonal[:, :size] += inverse_sd**2
        # The added 1 keeps the last pivot positive when the fit is perfect.
        diagonal[:, size] += np.einsum("sq,sq->s", pulls, pulls) + 1
        matrices[:, size, :size] += inverse_sd * pulls
        matrices[unsafe] = np.eye(size + 1)
        factor = np.linalg.cholesky(matrices).swapaxes(1, 2)
        factor[:, size, size] = np.sqrt(np.maximum(factor[:, size, size] ** 2 - 1, 0))
        if unsafe.any():
            factor[unsafe] = posterior_factor(
                rows / sigma[unsafe, None, None], prior_mean, inverse_sd[unsafe]
            )
        return factor

    def _innovations(self, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """Rows with the cross products of the whitened data, and the log variance taken out."""
        n_sets, order, width = len(phi), self._order, self._width
        if order == 0:
            return self._lagged[None, :, 0], 0.0
        by_lag = self._lagged.swapaxes(0, 1).reshape(order + 1, -1)
        parts = [(by_lag[0][:, None] - by_lag[1:].T @ phi.T).T]  # sets last in memory: long loops
        log_variance = np.zeros(n_sets)
        for steps, n_runs, runs in self._patterns:
            values = runs.swapaxes(0, 1).reshape(len(steps), -1)
            tracker = ErrorFilter(phi, values[None, :order], steps[order - 1])
            for step, row in zip(steps[order:], values[order:], strict=True):
                mean, variance = tracker.predict(step)
                parts.append((row - mean) / np.sqrt(variance)[:, None])
                log_variance += n_runs * np.log(variance)
                tracker.observe(step, row)
        joined = np.hstack(parts) if self._patterns else parts[0]
        return joined.reshape(n_sets, joined.shape[1] // width, width), log_variance


def draw_coefficients(factor: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Turn standard normal ``noise`` of shape ``(n_sets, size)`` into posterior draws."""
    size = noise.shape[1]
    draws = factor[:, :size, size] + noise
    for row in reversed(range(size)):
        later = np.einsum("sq,sq->s", factor[:, row, row + 1 : size], draws[:, row + 1 :])
        draws[:, row] = (draws[:, row] - later) / factor[:, row, row]
    return draws


def _compress(windows: np.ndarray) -> np.ndarray:
    """No more windows than each has entries, with the same cross products."""
    size = windows.shape[1] * windows.shape[2]
    if len(windows) <= size:
        return windows
    return triangular_factor(windows.reshape(-1, size)).reshape(-1, *windows.shape[1:])
