"""Getting a ``pm.Model`` from a model function."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any
from weakref import WeakKeyDictionary, ref

import pymc as pm
from pymc.model.core import MODEL_MANAGER

from sklfo.adapters._program.arguments import Call

_last_returned: WeakKeyDictionary[Callable[..., Any], Any] = WeakKeyDictionary()


@contextmanager
def outside_any_model() -> Iterator[None]:
    """Inside the user's ``with model:``, new variables would be added to that model."""
    open_models, MODEL_MANAGER.active_contexts = MODEL_MANAGER.active_contexts, []
    try:
        yield
    finally:
        MODEL_MANAGER.active_contexts = open_models


@contextmanager
def declared(call: Call, y: Any = None) -> Iterator[Any]:
    """The function's model. If it only sets the data of one model, they are put back afterwards."""
    earlier = _last_returned[call.function]() if _remembered(call.function) else None
    data = {} if earlier is None else {v: v.get_value() for v in _shared_data(earlier)}
    coords = {} if earlier is None else dict(earlier.coords)
    try:
        with outside_any_model():
            yield _declare(call, y)
    finally:
        for variable, value in data.items():
            variable.set_value(value)
        if earlier is not None:
            earlier.coords.update(coords)


def _declare(call: Call, y: Any) -> Any:
    # pm.observe and pm.do fail on a model that is nested in another.
    try:
        returned = call(y)
    except TypeError as error:
        if "context stack" not in str(error):
            raise
        returned = None
    if isinstance(returned, pm.Model):
        with suppress(TypeError):
            _last_returned[call.function] = ref(returned)
        return returned
    with pm.Model() as context:
        returned = call(y)
    return returned if isinstance(returned, pm.Model) else context


def _remembered(function: Callable[..., Any]) -> bool:
    try:
        return function in _last_returned
    except TypeError:  # it cannot be hashed
        return False


def _shared_data(model: Any) -> list[Any]:
    return [v for v in (*model.data_vars, *model.dim_lengths.values()) if hasattr(v, "set_value")]
