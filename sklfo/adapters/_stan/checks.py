"""Trying out, on the user's rows, that a program is the same model at every length."""

import numpy as np

from sklfo._checks import listed
from sklfo.adapters._stan.engine import Model
from sklfo.adapters._stan.terms import Scoring, log_lik
from sklfo.adapters._whole_series import Rows

USE_CONSTANTS = "Use fixed constants instead; in brms, write 0 + Intercept to stop its centring."


def require_same_parameters(shorter: Model, whole: Model) -> None:
    if growing := [name for name, size in whole.sizes.items() if shorter.sizes.get(name) != size]:
        raise ValueError(
            f"The size of {listed(growing)} depends on the rows, so a fit has no draws for later "
            "ones. Give effects a fixed number of levels, and integrate latent states out with a "
            "Kalman filter or the forward algorithm. PyMCEstimator, NumPyroEstimator and "
            "StatsmodelsEstimator take latent states as they are."
        )
    point = np.full((1, sum(whole.sizes.values())), 0.5)
    mine, theirs = shorter.parameters(point), whole.parameters(point)
    if moved := [name for name in theirs if not is_same(mine[name], theirs[name])]:
        raise ValueError(
            f"The bounds or the scale of {listed(moved)} change as rows are added, so each fit "
            "would be of another model. Declare them with fixed constants."
        )


def require_sound_log_lik(
    scoring: Scoring, rows: Rows, points: np.ndarray, lengths: list[int]
) -> None:
    """``log_lik`` on all rows must agree with the program on fewer of them."""
    whole, first = scoring.program.on(rows), scoring.n_unscored
    values, density = log_lik(whole, points, len(rows)), whole.log_density(points)
    usable = np.isfinite(values[:, first:].sum(axis=1) + density)
    points, values, density = points[usable], values[usable], density[usable]
    for n_rows in lengths:
        shorter = scoring.program.on(rows[:n_rows])
        if not is_same(log_lik(shorter, points, n_rows)[:, first:], values[:, first:n_rows]):
            raise ValueError(
                f"log_lik of the first {n_rows} rows changes when later rows are added, so the "
                "program looks ahead. Usually it centres or scales by all of y or X, or divides "
                f"time by the row count. {USE_CONSTANTS}"
            )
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
