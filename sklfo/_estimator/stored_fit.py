"""Storing a fit in the cache, with densities that show later whether the model is still the same.

The cache's key cannot see every change, such as one in a file that the model reads. So an entry
also holds some numbers that the model gave at its draws, and serves only if it gives them again.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sklfo._capabilities import Capabilities
from sklfo._estimator.posterior import Posterior
from sklfo._estimator.wrappers import Unwrapped, final_estimator
from sklfo._input.series import TimeSeries
from sklfo._runtime.capture import recorded_warnings
from sklfo._runtime.fallbacks import reporting_errors

Fitted = tuple[Unwrapped, Any, list[str], list[str]]  # with its draws, warnings and fallbacks
Stored = tuple[Fitted, list[np.ndarray]]
_N_KEPT_DRAWS = 64  # a change of the model shows in nearly every draw


def without_users_model(model: Unwrapped) -> Unwrapped:
    """With only its fit in place of an estimator that holds a user's model.

    A copy of that model would have to be compiled again, and would only ever agree with itself.
    """
    if not Capabilities(model.estimator).has("__sklfo_fit_state__", "__sklfo_with_fit_state__"):
        return model
    state: Any = model.estimator.__sklfo_fit_state__()
    return replace(model, estimator=state)


def with_users_model(model: Unwrapped, live: Any) -> Unwrapped:
    """The inverse of :func:`without_users_model`, given the unfitted Bayesian estimator."""
    if not Capabilities(live).has("__sklfo_fit_state__", "__sklfo_with_fit_state__"):
        return model
    return replace(model, estimator=live.__sklfo_with_fit_state__(model.estimator))


class StoredFit:
    """For the fit of ``estimator`` on the steps ``first`` to ``origin``."""

    def __init__(self, estimator: Any, series: TimeSeries, first: int, origin: int) -> None:
        self._live, self._series = final_estimator(estimator), series
        self._first, self._origin = first, origin
        self._holds_a_model = Capabilities(self._live).has("__sklfo_with_fit_state__")

    def pack(self, fitted: Fitted) -> Stored:
        model, draws, warnings, fallbacks = fitted
        proof = self._proof(model, draws)
        return (without_users_model(model), draws, warnings, fallbacks), proof

    def unpack(self, stored: Stored) -> Fitted | None:
        """None unless the model, as it is now, gives the same numbers from the stored draws."""
        (model, draws, warnings, fallbacks), proof = stored
        model = with_users_model(model, self._live)
        same = all(
            then.shape == now.shape and np.allclose(then, now, 1e-9, 1e-12, equal_nan=True)
            for then, now in zip(proof, self._proof(model, draws), strict=True)
        )
        return (model, draws, warnings, fallbacks) if same else None

    def _proof(self, model: Unwrapped, draws: Any) -> list[np.ndarray]:
        """Log densities of the training rows, of the next ones and of the prior, and a forecast."""
        series, first, origin = self._series, self._first, self._origin
        model = replace(model, estimator=copy.copy(model.estimator))  # it may count its calls
        ahead = np.searchsorted(series.observed_before, series.observed_before[origin], "right")
        reach = min(int(ahead), series.n_steps)
        posterior = Posterior(model, draws, series, first, origin, reach)
        able, parts = posterior.capabilities, list[Callable[[], Any]]()
        has_later_rows = series.observed_before[reach] > series.observed_before[origin]
        if able.has("train_log_likelihood"):
            parts.append(lambda: posterior.total(first, origin))
        if has_later_rows:
            parts.append(lambda: posterior.total(origin, reach))
        if self._holds_a_model:  # its forecasts come from the live model, never from the cache
            parts.append(lambda: model.estimator.__sklfo_log_prior__(draws))
        else:
            if able.has("log_prior", "unconstrain_draws"):
                parts.append(lambda: posterior.log_prior(posterior.points()))
            if has_later_rows and able.has("sample_predictive") and not able.predictive_obstacle:
                parts.append(lambda: posterior.predictive(origin, reach, 0))
        return [_attempted(part) for part in parts]


def _attempted(compute: Callable[[], Any]) -> np.ndarray:
    """The first draws' values of one check, or none if it raises.

    The run may not need the method that the check calls, so its error is reported and not raised.
    """
    weaker = "A method of the estimator failed, so the cache checks its entries without it."
    with (
        reporting_errors(weaker, NotImplementedError),
        recorded_warnings(),
        np.errstate(all="ignore"),
    ):
        return np.array(compute()[:_N_KEPT_DRAWS])
    return np.empty(0)
