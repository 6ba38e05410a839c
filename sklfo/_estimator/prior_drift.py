"""How long a fit may stand in for refits whose priors would be scaled by other rows.

Reweighting and moves keep the priors of the last fit, and Pareto k cannot see that they differ
from those of an exact refit. The estimator says what the difference does to a score.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from sklfo._estimator.posterior import Posterior
from sklfo._input.tables import take_rows

TOLERANCE = 0.1  # nats, in the sum of the scores from one fit
_MAX_WINDOWS = 3  # a fit seldom outlasts one sliding window, so looking further would be wasted


def count_served(
    posterior: Posterior,
    origins: np.ndarray,
    window_start: Callable[[int], int],
    block: Callable[[int], tuple[int, int]],
    overlap: float,
) -> int:
    """How many of the origins, at least one, pass before the drift adds up to ``TOLERANCE``.

    A run of origins is judged at once, by the priors at its far end. It is halved while that shows
    an effect, so the usual cost is one look at the series.
    """
    if len(origins) < 2 or not posterior.capabilities.has("prior_effect"):
        return len(origins)
    latest, longest = int(origins.max()), len(origins)
    if window_start(latest):
        in_window = np.abs(origins[1:] - origins[0]) <= latest - window_start(latest)
        longest = max(1, int(in_window.sum()))
        origins = origins[: _MAX_WINDOWS * longest]

    served, size, total = int(origins[0] == posterior.origin), longest, 0.0
    while served < len(origins):
        run = origins[served : served + size]
        effect = _effect(posterior, run, window_start, block(int(run.max()))[1])
        effect *= min(len(run), overlap)  # overlapping blocks repeat it
        if abs(total + effect) <= TOLERANCE and (len(run) == 1 or abs(effect) <= TOLERANCE / 2):
            served, size, total = served + len(run), min(2 * len(run), longest), total + effect
        elif len(run) > 1:
            size = len(run) // 2
        else:
            break
    return max(served, 1)


def _effect(
    posterior: Posterior, run: np.ndarray, window_start: Callable[[int], int], stop: int
) -> float:
    series, model = posterior.series, posterior.model
    first, far = int(run.min()), int(run[-1])
    rows = series.rows(window_start(first), stop)
    refit = series.rows(window_start(far), far)
    estimator: Any = model.estimator
    try:
        return float(
            estimator.prior_effect(
                model.features(take_rows(series.X, rows)),
                model.targets(series.values[rows])[0],
                n_train=int(series.bounds[first]) - rows.start,
                prior_rows=slice(refit.start - rows.start, refit.stop - rows.start),
            )
        )
    except ValueError:  # the fit at that origin will report what is wrong with its rows
        return np.inf
