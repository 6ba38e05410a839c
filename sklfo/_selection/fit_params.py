"""Noticing a fit that was given more than X and y, which a scorer is never told."""

import inspect

import numpy as np
from sklearn.base import clone

from sklfo._estimator.history import History
from sklfo._estimator.refittable import Refittable
from sklfo._estimator.wrappers import Unwrapped, layers
from sklfo._input.tables import copy_table, take_rows
from sklfo._runtime.capture import recorded_warnings
from sklfo._sweep.fits.fitter import Fit, Fitter

_MAX_ERRORS = 6
_PROBE_STEPS = 8


def require_plain_fit(fitter: Fitter, history: History, given: Fit) -> None:
    """If ``fit`` takes other arguments, repeat it without them and require the same posterior."""
    posterior = given[0]
    extras = list(inspect.signature(posterior.estimator.fit).parameters)[2:]
    if not extras or any(isinstance(layer, Refittable) for layer in layers(history.estimator)):
        return
    rows = fitter.series.rows(0, posterior.origin)
    with recorded_warnings():
        plain = clone(history.estimator, safe=False)
        plain.fit(
            copy_table(take_rows(fitter.series.X, rows)), take_rows(fitter.series.y, rows).copy()
        )
        model = Unwrapped.of(plain)
        repeated = fitter.adopt(
            model, model.estimator.sample_posterior(), [], posterior.origin, posterior.reach
        )[0]
    stop = min(posterior.origin + _PROBE_STEPS, posterior.reach)
    one, other = (fit.steps(posterior.origin, stop) for fit in (posterior, repeated))
    # Chains that declare nothing may still be correlated.
    share = min(posterior.r_eff, repeated.r_eff, 0.25)
    if any(_differ(*pair, share) for pair in zip(one, other, strict=True)):
        raise ValueError(
            f"A fit on the training rows alone gives another posterior, so this estimator was "
            f"probably given fit parameters ({', '.join(extras)}). A scorer is not told them, so "
            "it cannot score later origins. Make them parameters of the estimator or "
            "columns of X, or use block_size=1."
        )


def _differ(one: np.ndarray, other: np.ndarray, effective_share: float) -> bool:
    """Whether the shares of two samples below their common quantiles differ beyond chance."""
    levels = np.array([0.1, 0.5, 0.9])
    cuts = np.quantile(np.append(one, other), levels, method="lower")
    difference = (one[:, None] <= cuts).mean(axis=0) - (other[:, None] <= cuts).mean(axis=0)
    variance = levels * (1 - levels) * (1 / len(one) + 1 / len(other)) / effective_share
    return bool((np.abs(difference) > _MAX_ERRORS * np.sqrt(variance)).any())
