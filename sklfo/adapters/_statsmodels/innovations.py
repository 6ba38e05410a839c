"""Forecasts of several rows from every origin, out of one pass of the Kalman filter.

Each row is its one-step forecast plus an independent error, and each error shifts the forecasts
after it by a known multiple. A path from an origin swaps the errors that occurred for new ones.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.stats import norm

from sklfo.adapters._statsmodels.space import Filters


@dataclass(frozen=True)
class Innovations:
    """Arrays of shape ``(n_draws, n_rows)``, in the units of y."""

    rows: range
    forecasts: np.ndarray
    errors: np.ndarray  # zero where y is missing
    sds: np.ndarray
    effects: np.ndarray  # [draw, row, j]: of that row's error on the forecast j + 1 rows later

    @classmethod
    def of(cls, filters: Filters, draws: np.ndarray, rows: range, depth: int, unit: float) -> Self:
        """For blocks of up to ``depth`` rows."""
        distinct, inverse = np.unique(draws, axis=0, return_inverse=True)
        moments = np.zeros((3, len(distinct), len(rows)))
        effects = np.zeros((len(distinct), len(rows), depth - 1))
        span = slice(rows.start, rows.stop)
        for i in filters.at(distinct):
            run = filters.ssm.filter()
            errors, sds = np.nan_to_num(run.forecasts_error[0]), run.forecasts_error_cov[0, 0]
            moments[:, i] = run.forecasts[0, span], errors[span], np.sqrt(sds[span])
            shifts = run.kalman_gain[:, 0, span]
            design = np.broadcast_to(run.design[0], (len(shifts), run.nobs))[:, span]
            for j in range(1, min(depth, len(rows))):
                effects[i, :-j, j - 1] = (design[:, j:] * shifts[:, :-j]).sum(axis=0)
                shifts = run.transition[:, :, 0] @ shifts
        forecasts, errors, sds = unit * moments[:, inverse.ravel()]
        return cls(rows, forecasts, errors, sds, effects[inverse.ravel()])

    def block(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """The mean of these rows given the earlier ones, and a lower root of their covariance."""
        size, span = stop - start, slice(start - self.rows.start, stop - self.rows.start)
        later, earlier = np.tril_indices(size, -1)
        shifts = np.zeros((len(self.sds), size, size))
        shifts[:, later, earlier] = self.effects[:, span.start + earlier, later - earlier - 1]
        mean = self.forecasts[:, span] - np.einsum("dij,dj->di", shifts, self.errors[:, span])
        return mean, (shifts + np.eye(size)) * self.sds[:, None, span]


def log_densities(y: np.ndarray, mean: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Of each row of a block given the known rows before it, and zero where y is NaN."""
    known, values = ~np.isnan(y), np.zeros(mean.shape)
    if known.any():
        factor = np.linalg.cholesky(root[:, known] @ root[:, known].swapaxes(1, 2))
        standard = np.linalg.solve(factor, (y - mean)[:, known, None])[..., 0]
        values[:, known] = norm.logpdf(standard) - np.log(np.einsum("dii->di", factor))
    return values
