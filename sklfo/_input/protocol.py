"""What an estimator must offer, checked before the first fit."""

import inspect
from typing import Any

from sklearn.frozen import FrozenEstimator

from sklfo._input.wrappers import final_estimator

_SIGNATURES = {
    "fit": "fit(X, y)",
    "sample_posterior": "sample_posterior()",
    "log_likelihood": "log_likelihood(X, y, draws)",
    "train_log_likelihood": "train_log_likelihood(draws)",
    "sample_predictive": "sample_predictive(X, y, draws, *, random_state)",
    "simulated_log_likelihood": "simulated_log_likelihood(X, y, draws, *, start, random_state)",
    "rewind": "rewind(n_rows)",
    "unconstrain_draws": "unconstrain_draws(draws)",
    "constrain_draws": "constrain_draws(points)",
    "log_prior": "log_prior(points)",
}


def require_protocol(estimator: Any) -> None:
    if isinstance(estimator, type):
        raise TypeError(f"Pass an instance, {estimator.__name__}(), rather than the class.")
    if isinstance(final_estimator(estimator), FrozenEstimator):
        raise TypeError("A FrozenEstimator cannot be refitted. Pass the estimator inside it.")
    require_methods(
        estimator, "Leave-future-out scoring", "fit", "sample_posterior", "log_likelihood"
    )


def require_methods(estimator: Any, purpose: str, *names: str, alternative: str = "") -> None:
    final = final_estimator(estimator)
    missing = [_SIGNATURES[name] for name in names if not callable(getattr(final, name, None))]
    if missing:
        raise TypeError(
            f"{purpose} needs {' and '.join(missing)}, which {type(final).__name__} lacks. Add "
            f"{'it' if len(missing) == 1 else 'them'} as docs/own-model.md describes{alternative}."
        )


def takes_keyword(method: Any, name: str) -> bool:
    try:
        return name in inspect.signature(method).parameters
    except (TypeError, ValueError):
        return False
