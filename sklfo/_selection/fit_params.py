"""Noticing a fit that was given more than X and y, which a scorer is never told.

scikit-learn can pass fit parameters, such as sample weights, to the fit that it hands the scorer.
The scorer's own refits would lack them, and so be another model. The only way to find out is to fit
again without them and compare the two posteriors. Draws may be any object, so what is compared is
the distribution, over the draws, of the log likelihood of each of the first test steps.
"""

import inspect

import numpy as np
from sklearn.base import clone

from sklfo._estimator.history import History
from sklfo._estimator.refittable import Refittable
from sklfo._estimator.wrappers import Unwrapped, layers
from sklfo._input.tables import copy_table, take_rows
from sklfo._runtime.capture import recorded_warnings
from sklfo._sweep.fits.fitter import Fit, Fitter

# A false alarm stops a valid run, and there are three comparisons a step in every split, so the
# bound is far out in the tail.
_MAX_STANDARD_ERRORS = 6
# Each step shows the posterior from another side, and a few of them keep the test cheap.
_PROBE_STEPS = 8
# The highest relative efficiency that is believed. Draws that declare no chains count as
# independent, but may be correlated, which would make chance differences look significant.
_MAX_R_EFF = 0.25


def require_plain_fit(fitter: Fitter, history: History, given: Fit) -> None:
    """If ``fit`` takes other arguments, repeat it without them and require the same posterior.

    ``Refittable`` refuses fit parameters itself, so an estimator inside one needs no test.
    """
    posterior = given.posterior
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
        repeated = fitter.adopt(model, model.estimator.sample_posterior(), posterior.origin)[0]
    stop = min(posterior.origin + _PROBE_STEPS, posterior.reach)
    one, other = (fit.steps(posterior.origin, stop) for fit in (posterior, repeated))
    r_eff = min(posterior.r_eff, repeated.r_eff, _MAX_R_EFF)
    if any(_differ(*pair, r_eff) for pair in zip(one, other, strict=True)):
        raise ValueError(
            f"A fit on the training rows alone gives another posterior, so this estimator was "
            f"probably given fit parameters ({', '.join(extras)}). A scorer is not told them, so "
            "it cannot score later origins. Make them parameters of the estimator or "
            "columns of X, or use block_size=1."
        )


def _differ(one: np.ndarray, other: np.ndarray, r_eff: float) -> bool:
    """Whether two samples come from different distributions, judged at three quantiles.

    Let c be the quantile of the pooled samples at level q, and F_1(c) and F_2(c) the shares of the
    samples, of sizes n_1 and n_2, at or below it. If they have one distribution, then about

        var(F_1(c) - F_2(c)) = q (1 - q) (1 / n_1 + 1 / n_2) / r_eff.

    They differ if the difference exceeds ``_MAX_STANDARD_ERRORS`` standard errors at any level. The
    median shows a shift, and the outer levels a change of spread. Only ranks matter, so heavy tails
    and -inf do no harm.
    """
    levels = np.array([0.1, 0.5, 0.9])
    cuts = np.quantile(np.append(one, other), levels, method="lower")
    difference = (one[:, None] <= cuts).mean(axis=0) - (other[:, None] <= cuts).mean(axis=0)
    variance = levels * (1 - levels) * (1 / len(one) + 1 / len(other)) / r_eff
    return bool((np.abs(difference) > _MAX_STANDARD_ERRORS * np.sqrt(variance)).any())
