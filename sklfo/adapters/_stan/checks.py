"""Trying out, on the user's rows, that a program is the same model at every length."""

import numpy as np

from sklfo._checks import listed
from sklfo.adapters._stan.engine import Model
from sklfo.adapters._stan.terms import Scoring, log_lik
from sklfo.adapters._whole_series import Rows


def require_fixed_parameters(shorter: Model, whole: Model) -> None:
    if growing := [name for name, size in whole.sizes.items() if shorter.sizes.get(name) != size]:
        raise ValueError(
            f"The size of {listed(growing)} depends on the rows, so a fit has no draws for later "
            "ones. Give effects a fixed number of levels, and integrate latent states out with a "
            "Kalman filter or the forward algorithm. PyMCEstimator, NumPyroEstimator and "
            "StatsmodelsEstimator take latent states as they are."
        )


class Prefixes:
    """Checks ``log_lik`` on all rows against the program on fewer of them."""

    def __init__(self, scoring: Scoring, rows: Rows, points: np.ndarray) -> None:
        self._first, self._points = scoring.n_unscored, points
        whole = scoring.program.on(rows)
        self._values, self._density = log_lik(whole, points, len(rows)), whole.log_density(points)
        self._usable = np.isfinite(self._values[:, self._first :].sum(axis=1) + self._density)

    def check(self, shorter: Model, n_rows: int) -> None:
        values, points = self._values[self._usable], self._points[self._usable]
        mine = log_lik(shorter, points, n_rows)[:, self._first :]
        if not is_same(mine, values[:, self._first : n_rows]):
            raise ValueError(
                f"log_lik of the first {n_rows} rows changes when later rows are added, so the "
                "program looks ahead. Usually it centres or scales by all of y or X, or divides "
                "time by the row count. Pass fixed constants for those instead."
            )
        density = self._density[self._usable]
        # The constants that ~ leaves out are the same at every point.
        excess = density - shorter.log_density(points) - values[:, n_rows:].sum(axis=1)
        if len(points) and not np.ptp(excess) <= 1e-6 + 1e-9 * np.abs(density).max():
            raise ValueError(
                f"The rows after the first {n_rows} add something else to the model block than "
                "their log_lik. Either log_lik is not the model's density of each row given the "
                "earlier ones, or a prior depends on the data or their number. Correct log_lik, "
                "or pass fixed constants to the prior."
            )


def is_same(one: np.ndarray, other: np.ndarray) -> bool:
    return one.shape == other.shape and np.allclose(one, other, 1e-7, 1e-7, equal_nan=True)
