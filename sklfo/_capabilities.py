"""The one place that reads what an estimator can do and what it declares.

:mod:`sklfo.protocol` lists it all. The rules that keep a user's own attribute from being taken for
one of those names are applied here.
"""

import inspect
from collections.abc import Callable, Iterable
from functools import cache
from numbers import Integral
from typing import TYPE_CHECKING, Any, Protocol

from sklfo import protocol

REQUIRED = ("fit", "sample_posterior", "log_likelihood")
MOVES = ("unconstrain_draws", "constrain_draws", "log_prior", "train_log_likelihood")
# These may require optional keywords such as start, so their signatures are not compared.
_ANY_SIGNATURE = (*REQUIRED, "train_log_likelihood")
# For each method of the protocol, the class that declares it. The first wins where several do.
_OWNERS = {
    name: owner
    for owner in reversed(vars(protocol).values())
    if isinstance(owner, type) and owner.__module__ == protocol.__name__
    for name, member in vars(owner).items()
    if inspect.isfunction(member) and member.__module__ == protocol.__name__
}


class Estimator(
    protocol.SupportsDrawConversion[Any],
    protocol.SupportsParameterLabels[Any],
    protocol.SupportsPredictiveDraws[Any],
    protocol.SupportsPriorDrift[Any],
    protocol.SupportsWholeSeries[Any],
    protocol.SupportsFeatureChecks[Any],
    protocol.SupportsYearClock[Any],
    protocol.SupportsSimulatedLags[Any],
    protocol.SupportsFitState[Any],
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
            value = getattr(self._estimator, name, default)
            return value if self._is_declaration(name, value) else default


class Capabilities(_Declared):
    """A Bayesian estimator's optional methods, and its :class:`~sklfo.protocol.Declarations`."""

    def __init__(self, estimator: object) -> None:
        self._estimator = estimator
        self.name = type(estimator).__name__

    def has(self, *methods: str) -> bool:
        """Whether it has these methods of the protocol, with the protocol's arguments."""
        return all(map(self._has, methods))

    def takes(self, method: str, *keywords: str) -> bool:
        return takes_keywords(getattr(self._estimator, method), *keywords)

    def require(self, purpose: str, *methods: str, alternative: str = "") -> None:
        """Raise unless it has these methods. ``alternative`` is a clause with another mend."""
        if not (missing := [name for name in methods if not self.has(name)]):
            return
        calls = " and ".join(map(_as_call, missing))
        pronoun = "it" if len(missing) == 1 else "them"
        mend = f"Add {pronoun} as help(sklfo.protocol.{_OWNERS[missing[0]].__name__}) describes"
        if type(self._estimator).__module__.startswith("sklfo.") and methods != REQUIRED:
            mend = "Choose another estimator"
        raise TypeError(f"{purpose} needs {calls}, which {self.name} lacks. {mend}{alternative}.")

    @property
    def movable(self) -> bool:
        """Whether its draws may be shifted and stretched, as moment matching does."""
        return self.has(*MOVES) and not self.forward_only_reason

    @property
    def takes_panels(self) -> bool:
        """Whether ``for_series`` is to be told the time steps and the order of a panel's rows."""
        declared = getattr(type(self._estimator), "__sklfo_panels__", False)
        return declared and self.takes("for_series", "steps", "order")

    @property
    def training_rows(self) -> tuple[Any, Any] | None:
        """X and y of the last fit, if it kept them."""
        fitted: Any = self._estimator
        if hasattr(fitted, "X_train_") and hasattr(fitted, "y_train_"):
            return fitted.X_train_, fitted.y_train_
        return None

    @property
    def notes(self) -> tuple[str, ...]:
        """Its ``notes_``, and one for each method that has only the name of one in the protocol."""
        unused = [
            f"{self.name}.{name} was not used, since it cannot be called as {_as_call(name)}."
            for name in sorted(_OWNERS)
            if self._method(name) is not None and not self._has(name)
        ]
        return (*self.notes_, *unused)

    def _method(self, name: str) -> Callable[..., Any] | None:
        # Like Python's special methods, ours are looked up on the class, past any __getattr__.
        if name.startswith("__") and not hasattr(type(self._estimator), name):
            return None
        found = getattr(self._estimator, name, None)
        return found if callable(found) else None

    def _has(self, name: str) -> bool:
        method = self._method(name)
        return method is not None and (name in _ANY_SIGNATURE or _is_callable_as(name, method))

    def _is_declaration(self, name: str, value: Any) -> bool:
        """False for an attribute of the user's own that merely has a declaration's name."""
        if name == "n_draws":
            return isinstance(self._estimator, protocol.Declarations) and isinstance(
                value, Integral
            )
        if name == "warm_start_":
            return self.has("starting_from")
        if name == "notes_":
            is_list = isinstance(value, Iterable) and not isinstance(value, str | dict)
            return is_list and all(isinstance(note, str) for note in value)
        return not inspect.isroutine(value)


def takes_keywords(function: Callable[..., Any], *keywords: str) -> bool:
    try:
        return set(keywords) <= set(inspect.signature(function).parameters)
    except (TypeError, ValueError):  # it has no signature, as a compiled function may not
        return False


def _is_callable_as(name: str, method: Callable[..., Any]) -> bool:
    """Whether a method takes the arguments of the protocol's method of that name."""
    try:
        signature = inspect.signature(method, follow_wrapped=False)
    except (TypeError, ValueError):  # it has no signature, so only a call can tell
        return True
    positional, keywords = _arguments(name)
    try:
        signature.bind(*positional, **dict.fromkeys(keywords))
    except TypeError:
        return False
    return True


@cache
def _arguments(method: str) -> tuple[list[str], list[str]]:
    """The names of a protocol method's positional arguments, and of its keywords."""
    _, *parameters = inspect.signature(getattr(_OWNERS[method], method)).parameters.values()
    return (
        [one.name for one in parameters if one.kind is not one.KEYWORD_ONLY],
        [one.name for one in parameters if one.kind is one.KEYWORD_ONLY],
    )


def _as_call(method: str) -> str:
    """Such as ``sample_predictive(X, y, draws, *, random_state)``."""
    names, keywords = _arguments(method)
    return f"{method}({', '.join([*names, '*', *keywords] if keywords else names)})"
