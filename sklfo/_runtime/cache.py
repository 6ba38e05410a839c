"""Keeping fits in joblib's cache, under keys that change whenever the fit would."""

import functools
import os
import sys
import sysconfig
import types
from collections.abc import Callable
from typing import Any, TypeVar

import cloudpickle
import joblib
import numpy as np
import pandas as pd

from sklfo._input.tables import is_pandas, is_polars, to_pandas
from sklfo._version import __version__

T = TypeVar("T")
_LIBRARY_PATHS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def as_memory(memory: Any) -> Any:
    if isinstance(memory, str | os.PathLike):
        return joblib.Memory(os.fspath(memory), verbose=0)
    if memory is None or hasattr(memory, "cache"):
        return memory
    raise ValueError(f"memory must be None, a folder's path or a joblib.Memory; got {memory!r}.")


def cached(memory: Any, inputs: Any, compute: Callable[[], T]) -> T:
    """``compute()``, or what it gave before for the same ``inputs``."""
    if memory is None:
        return compute()
    key = joblib.hash((__version__, _describe(inputs, ())))
    return cloudpickle.loads(memory.cache(_entry, ignore=["compute"])(key, compute))


def _entry(key: str, compute: Callable[[], Any]) -> bytes:
    # Plain pickle, which joblib uses, cannot store a model function from a notebook.
    return cloudpickle.dumps(compute())


def _describe(value: Any, parents: tuple[int, ...]) -> Any:
    """Nested plain data. Unlike a pickle, it holds the code of users' classes and functions."""
    if value is None or isinstance(value, str | bytes | int | float):
        return repr(value)
    if id(value) in parents:
        return "cycle"
    describe = functools.partial(_describe, parents=(*parents, id(value)))
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, dict):
        return [(repr(key), describe(item)) for key, item in value.items()]
    if isinstance(value, types.CodeType):
        return [value.co_code.hex(), describe(value.co_consts), describe(value.co_names)]
    if isinstance(value, type):
        return [_library_name(base) or describe(_methods(base)) for base in value.__mro__]
    if isinstance(value, types.FunctionType):
        closure = [cell.cell_contents for cell in value.__closure__ or ()]
        own = [value.__code__, value.__defaults__, value.__kwdefaults__, closure]
        return describe([*own, _library_name(value) or _globals_read(value)])
    if isinstance(value, types.MethodType):
        return describe([value.__func__, value.__self__])
    if isinstance(value, functools.partial):
        return describe([value.func, value.args, value.keywords])
    if isinstance(value, types.ModuleType):
        return value.__name__
    if hasattr(type(value), "_cache_identity"):  # our adapters, which also hold compiled code
        return describe([type(value), value._cache_identity()])
    if is_pandas(value) or is_polars(value):
        frame = to_pandas(value.to_frame() if len(value.shape) == 1 else value)
        rows = pd.util.hash_pandas_object(frame).to_numpy()
        return describe(
            [str(type(value)), str(list(frame.dtypes.items())), str(frame.index.dtype), rows]
        )
    if isinstance(value, np.ndarray):
        return joblib.hash(np.ascontiguousarray(value))
    if hasattr(value, "__dict__") and (hasattr(value, "fit") or not _library_name(type(value))):
        return describe([type(value), vars(value)])
    return joblib.hash(cloudpickle.dumps(value))


def _library_name(value: Any) -> str | None:
    """Name and version, if the class or function belongs to an installed library."""
    module = sys.modules.get(value.__module__)
    path = getattr(module, "__file__", None) or ""
    if value.__module__ != "builtins" and not path.startswith(_LIBRARY_PATHS):
        return None
    version = getattr(sys.modules.get(value.__module__.partition(".")[0]), "__version__", "")
    return f"{value.__module__}.{value.__qualname__} {version}"


def _methods(cls: type) -> list[Any]:
    members = [getattr(member, "__func__", member) for _, member in sorted(vars(cls).items())]
    functions = [getattr(member, "fget", member) for member in members]
    # scikit-learn attaches set_*_request descriptors, which are not functions and are skipped.
    return [cls.__qualname__] + [f.__code__ for f in functions if isinstance(f, types.FunctionType)]


def _globals_read(function: types.FunctionType) -> dict[str, Any]:
    codes, names = [function.__code__], set[str]()
    for code in codes:
        names.update(code.co_names)
        codes.extend(const for const in code.co_consts if isinstance(const, types.CodeType))
    return {name: function.__globals__[name] for name in sorted(names & set(function.__globals__))}
