"""The one place that reads what an estimator can do and what it declares."""

import inspect
from collections.abc import Callable
from numbers import Integral
from typing import TYPE_CHECKING, Any, Protocol

from sklfo import protocol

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
    "named_parameters": "named_parameters(draws)",
    "with_posterior": "with_posterior(posterior)",
}
REQUIRED = ("fit", "sample_posterior", "log_likelihood")
MOVES = ("unconstrain_draws", "constrain_draws", "log_prior", "train_log_likelihood")


class Estimator(
    protocol.SupportsDrawConversion[Any],
    protocol.SupportsNamedParameters[Any],
    protocol.SupportsPredictiveDraws[Any],
    protocol.SupportsPriorDrift[Any],
    protocol.SupportsWholeSeries[Any],
    protocol.SupportsFeatureChecks[Any],
    protocol.SupportsYearClock[Any],
    protocol.SupportsSimulatedLags[Any],
    Protocol,
):
    """An estimator inside a run. Each optional method or keyword is checked for before use."""

    def log_likelihood(self, X: Any, y: Any, draws: Any, /, **keywords: Any) -> Any: ...

    def train_log_likelihood(self, draws: Any, /, **keywords: Any) -> Any: ...

    def rewind(self, n_rows: int, /) -> "Estimator": ...


if TYPE_CHECKING:
    _Declared = protocol.Declarations
else:

    class _Declared:
        """Reads each declaration on use, since some are costly and some change in ``fit``."""

        def __getattr__(self, name: str) -> Any:
            default = getattr(protocol.Declarations, name)
            return getattr(self._estimator, name, default)


class Capabilities(_Declared):
    """A Bayesian estimator's optional methods, and its :class:`~sklfo.protocol.Declarations`."""

    def __init__(self, estimator: object) -> None:
        self._estimator = estimator
        self.name = type(estimator).__name__

    def has(self, *methods: str) -> bool:
        return all(callable(getattr(self._estimator, name, None)) for name in methods)

    def takes(self, method: str, *keywords: str) -> bool:
        return takes_keywords(getattr(self._estimator, method), *keywords)

    def require(self, purpose: str, *methods: str, alternative: str = "") -> None:
        missing = [_SIGNATURES[name] for name in methods if not self.has(name)]
        if missing:
            raise TypeError(
                f"{purpose} needs {' and '.join(missing)}, which {self.name} lacks. Add "
                f"{'it' if len(missing) == 1 else 'them'} as docs/own-model.md describes"
                f"{alternative}."
            )

    @property
    def movable(self) -> bool:
        return self.has(*MOVES) and not self.forward_only_reason

    @property
    def n_draws(self) -> int | None:
        """How many draws a fit will have, if a parameter says so."""
        announced = getattr(self._estimator, "n_draws", None)
        return int(announced) if isinstance(announced, Integral) else None

    @property
    def training_rows(self) -> tuple[Any, Any] | None:
        """X and y of the last fit, if it kept them."""
        fitted: Any = self._estimator
        if hasattr(fitted, "X_train_") and hasattr(fitted, "y_train_"):
            return fitted.X_train_, fitted.y_train_
        return None


def takes_keywords(function: Callable[..., Any], *keywords: str) -> bool:
    try:
        return set(keywords) <= set(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        return False
