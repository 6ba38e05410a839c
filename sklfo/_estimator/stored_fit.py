"""Fits in the cache, each with the numbers by which today's model can show that it is its own."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sklfo._estimator.posterior import Posterior
from sklfo._estimator.wrappers import Unwrapped, final_estimator
from sklfo._input.series import TimeSeries
from sklfo._runtime.capture import recorded_warnings

Fitted = tuple[Unwrapped, Any, list[str]]  # with its draws and its warnings
Stored = tuple[Fitted, list[np.ndarray]]
_N_KEPT_DRAWS = 64


class StoredFit:
    """For the fit of ``estimator`` on the steps ``first`` to ``origin``."""

    def __init__(self, estimator: Any, series: TimeSeries, first: int, origin: int) -> None:
        self._live, self._series = final_estimator(estimator), series
        self._first, self._origin = first, origin
        self._holds_a_model = hasattr(self._live, "_with_fit")  # as the PyMC and NumPyro ones do

    def pack(self, fitted: Fitted) -> Stored:
        model, draws, log = fitted
        proof = self._proof(model, draws)
        if self._holds_a_model:  # a stored copy of that model would only agree with itself
            model = replace(model, estimator=type(self._live)._fit_state(model.estimator))
        return (model, draws, log), proof

    def unpack(self, stored: Stored) -> Fitted | None:
        """None unless the model, as it is now, gives the same numbers from the stored draws."""
        (model, draws, log), proof = stored
        if self._holds_a_model:
            model = replace(model, estimator=self._live._with_fit(model.estimator))
        same = all(
            then.shape == now.shape and np.allclose(then, now, 1e-9, 1e-12, equal_nan=True)
            for then, now in zip(proof, self._proof(model, draws), strict=True)
        )
        return (model, draws, log) if same else None

    def _proof(self, model: Unwrapped, draws: Any) -> list[np.ndarray]:
        """Log densities of the training rows, of the next ones and of the prior, and a forecast."""
        series, first, origin = self._series, self._first, self._origin
        model = replace(model, estimator=copy.copy(model.estimator))  # it may count its calls
        ahead = np.searchsorted(series.observed_before, series.observed_before[origin], "right")
        reach = min(int(ahead), series.n_steps)
        posterior = Posterior(model, draws, series, first, origin, reach)
        parts: list[Callable[[], Any]] = [
            lambda: posterior.total(first, origin),
            lambda: posterior.total(origin, reach),
        ]
        if self._holds_a_model:  # its forecasts never come from the cache
            parts.append(lambda: type(self._live)._log_prior(model.estimator, draws))
        else:
            parts.append(lambda: posterior.log_prior(posterior.points()))
            parts.append(lambda: posterior.predictive(origin, reach, 0))
        return [_attempted(part) for part in parts]


def _attempted(compute: Callable[[], Any]) -> np.ndarray:
    try:
        with recorded_warnings(), np.errstate(all="ignore"):
            return np.array(compute()[:_N_KEPT_DRAWS])
    except Exception:  # it lacks the method, or has a fault that the run will report
        return np.empty(0)
