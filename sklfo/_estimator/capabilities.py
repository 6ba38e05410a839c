"""The one place that reads what an estimator can do and what it declares."""

import inspect
from collections.abc import Callable
from numbers import Integral
from typing import TYPE_CHECKING, Any, Protocol

from sklfo import protocol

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
        if not (missing := [name for name in methods if not self.has(name)]):
            return
        owners = [_protocol_with(name) for name in missing]
        calls = " and ".join(map(_as_call, owners, missing))
        pronoun = "it" if len(missing) == 1 else "them"
        mend = f"Add {pronoun} as help(sklfo.protocol.{owners[0].__name__}) describes"
        if type(self._estimator).__module__.startswith("sklfo.") and methods != REQUIRED:
            mend = "Choose another estimator"
        raise TypeError(f"{purpose} needs {calls}, which {self.name} lacks. {mend}{alternative}.")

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


def _protocol_with(method: str) -> type:
    classes = (one for one in vars(protocol).values() if isinstance(one, type))
    return next(one for one in classes if method in vars(one))


def _as_call(owner: type, method: str) -> str:
    """Such as ``sample_predictive(X, y, draws, *, random_state)``."""
    _, *parameters = inspect.signature(getattr(owner, method)).parameters.values()
    names = [one.name for one in parameters if one.kind is not one.KEYWORD_ONLY]
    keywords = [one.name for one in parameters if one.kind is one.KEYWORD_ONLY]
    return f"{method}({', '.join([*names, '*', *keywords] if keywords else names)})"
