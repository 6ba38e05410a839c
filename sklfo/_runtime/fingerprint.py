"""Cache keys: a digest of everything that a value holds or can reach, the user's code included.

A stale hit would give a wrong score, so nothing is left out for being of an unknown kind. Such an
object is taken apart as pickle would, and if that fails there is no digest. Installed libraries are
known by name and version.
"""

import copyreg
import hashlib
import io
import sys
import threading
import types
import weakref
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from sklfo._capabilities import Capabilities
from sklfo._input.tables import is_pandas, is_polars, to_pandas
from sklfo._runtime.libraries import library_version
from sklfo._runtime.reach import reached_by

Code = type | types.FunctionType | types.ModuleType
# The co_* fields that decide what code does. File names and line numbers are not among them.
_CODE_FIELDS = [
    *("code", "consts", "names", "varnames", "freevars", "flags", "exceptiontable"),
    *("argcount", "posonlyargcount", "kwonlyargcount"),
]
_DEFINED_IN_PYTHON = 1 << 9  # Py_TPFLAGS_HEAPTYPE, which every class statement sets
# What Python writes into a class or module, some of it only once the class has been used.
_BOOKKEEPING = {
    *(
        "__dict__",
        "__weakref__",
        "__slotnames__",
        "__firstlineno__",
        "__annotations__",
        "_abc_impl",
    ),
    *("__builtins__", "__cached__", "__loader__", "__spec__", "__warningregistry__"),
}
# NumPy's global generator. Its state changes with any draw, so a key that held it would never
# recur.
_GLOBAL_GENERATOR = getattr(np.random.random, "__self__", None)
_HOLDS_NO_DATA = (
    type(threading.Lock()),
    type(threading.RLock()),
    types.GetSetDescriptorType,
    types.MemberDescriptorType,
)


class Opaque(Exception):
    """Raised for an object whose contents cannot be read, and which therefore has no digest."""


class Fingerprints:
    """Makes digests. Each class and function is read once, so one run has one view of the code."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[Any, str]] = {}  # code and its digest, by id
        # The user's own classes and functions, by name and digest. Cache entries refer to these.
        self.definitions: dict[str, Code] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Fingerprints, ()  # ids mean nothing in another process, so a copy starts empty

    def of(self, value: Any) -> str:
        """The digest of any value. Raises :class:`Opaque` if a part of it cannot be read."""
        try:
            return _Walk(self).digest(value)
        except RecursionError:
            raise Opaque("objects nested too deeply") from None

    def of_code(self, code: Code) -> str:
        """The digest of a class, function or module, as it was when first asked for."""
        if id(code) not in self._known:
            self._known[id(code)] = code, _Walk(self, within_code=True).digest(code)
        return self._known[id(code)][1]


def users_classes(value: Any) -> dict[str, Code]:
    """The user's own classes that the value can reach, by names that tell them apart."""
    fingerprints = Fingerprints()
    with suppress(Opaque):  # those that were met before it are known all the same
        fingerprints.of(value)
    return {name: one for name, one in fingerprints.definitions.items() if isinstance(one, type)}


class _Walk:
    """One depth-first pass over an object and all that it refers to, cycles included.

    ``within_code`` is set in the pass over a class, function or module. Code met there is read in
    the same pass, since functions may refer to each other in a cycle.
    """

    def __init__(self, shared: Fingerprints, *, within_code: bool = False) -> None:
        self._shared, self._within_code = shared, within_code
        self._seen: dict[int, tuple[Any, str]] = {}  # holding each object keeps its id taken
        self._depth = 0

    def digest(self, value: Any) -> str:
        """The SHA-256 of the digests of the value's parts, or the repr of a plain scalar."""
        if value is None or type(value) in (bool, int, float, complex, str, type(...)):
            return repr(value)
        if isinstance(value, Code) and not self._within_code:
            return self._shared.of_code(value)
        if id(value) not in self._seen:
            # This placeholder is what a reference back to the value gets while it is being read.
            self._seen[id(value)] = value, f"cycle to depth {self._depth}"
            self._depth += 1
            content = (
                value
                if type(value) is bytes
                else repr(list(map(self.digest, _parts(value)))).encode()
            )
            self._depth -= 1
            self._seen[id(value)] = value, (digest := hashlib.sha256(content).hexdigest())
            if isinstance(value, type | types.FunctionType) and _library_name(value) is None:
                self._shared.definitions[f"{value.__qualname__} {digest}"] = value
        return self._seen[id(value)][1]


def _parts(value: Any) -> list[Any]:
    """The values that together identify this one, to be digested in their turn."""
    kind = type(value)
    if kind in (list, tuple):
        return [kind.__name__, *value]
    if kind in (dict, types.MappingProxyType):
        return ["dict", *(part for pair in value.items() for part in pair)]
    if isinstance(value, set | frozenset):  # whose order differs between processes
        return [kind, *sorted(value, key=repr)]
    if isinstance(value, Code):
        return _code_parts(value)
    if kind is types.CodeType:
        return [getattr(value, f"co_{field}") for field in _CODE_FIELDS]
    if Capabilities(value).has("__sklfo_cache_key__"):
        return [kind, value.__sklfo_cache_key__()]
    if kind is np.ndarray:
        content = value.tolist() if value.dtype.hasobject else value.tobytes()
        return [str(value.dtype), value.shape, content]
    if (is_pandas(value) or (is_polars(value) and hasattr(value, "shape"))) and _library_name(kind):
        return [kind, *_table_parts(value)]
    return [kind, *_object_parts(value)]


def _code_parts(code: Any) -> list[Any]:
    """The parts of a class, function or module: its name in a library, or else its contents."""
    if (name := _library_name(code)) is not None:
        return [name]
    if isinstance(code, types.FunctionType):
        return [code.__code__, code.__defaults__, code.__kwdefaults__, vars(code), reached_by(code)]
    members = {name: vars(code)[name] for name in sorted(vars(code).keys() - _BOOKKEEPING)}
    return [
        code.__name__,
        members,
        *((type(code), code.__bases__) if isinstance(code, type) else ()),
    ]


def _library_name(code: Any) -> str | None:
    """The name and version that identify a library's class, function or module.

    None if its contents must be read instead: it is the user's own, or it was made at run time, as
    by a decorator, and may hold the user's values.
    """
    if isinstance(code, types.ModuleType):
        module, name = code.__name__, ""
    elif isinstance(code, type):
        module, name = code.__module__, code.__qualname__
        if not code.__flags__ & _DEFINED_IN_PYTHON or not isinstance(module, str):
            return f"{code!r}"
        if module in ("abc", "types", "builtins") and not _is_found_by_name(code, module):
            return None
    else:
        module, name = code.__globals__.get("__name__"), code.__code__.co_qualname
        holds_values = code.__closure__ or code.__defaults__ or code.__kwdefaults__
        if holds_values and not (
            _is_found_by_name(code, code.__module__) and library_version(code.__module__)
        ):
            return None
        name += f" {code.__module__}.{code.__qualname__}"
    version = library_version(module)
    return None if version is None else f"{module}.{name} {version}"


def _is_found_by_name(code: Any, module: str) -> bool:
    """Whether the code's qualified name in the module leads back to this very object."""
    found = sys.modules.get(module)
    for part in code.__qualname__.split("."):
        found = getattr(found, part, None)
    return found is code


def _table_parts(table: Any) -> Iterator[Any]:
    """The name, dtype and contents of each index level and column of a table."""
    frame = to_pandas(table.to_frame() if len(table.shape) == 1 else table)
    levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    for column in [*levels, *(column for _, column in frame.items())]:
        yield from (column.name, str(column.dtype))
        if isinstance(column.dtype, pd.CategoricalDtype):
            yield column.dtype.categories.tolist(), column.dtype.ordered
        if column.dtype == object:
            yield column.tolist()
        else:
            yield pd.util.hash_pandas_object(column, index=False).to_numpy()


def _object_parts(value: Any) -> list[Any]:
    """The parts of any other object, which are mostly those that pickle would store."""
    # Locks, descriptors and streams that are only written to cannot affect a fit.
    if isinstance(value, _HOLDS_NO_DATA) or (
        isinstance(value, io.IOBase) and not value.closed and not value.readable()
    ):
        return []
    if value is _GLOBAL_GENERATOR:
        return []
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property):
        return [value.fget, value.fset]
    if isinstance(value, weakref.ref):
        return [value()]
    if isinstance(value, classmethod | staticmethod):
        return [value.__func__]
    # A compiled or memoised function may pickle as a bare name, or not at all.
    wrapped = getattr(value, "__wrapped__", None) if callable(value) else None
    try:
        reducer = copyreg.dispatch_table.get(type(value))
        reduced = reducer(value) if reducer else value.__reduce_ex__(4)
    except Exception as error:
        # An object's own __reduce__ may refuse with an error of any type. The cache catches Opaque,
        # fits without storing, and warns the user. A wrapper is known by the function inside it.
        if wrapped is None:
            raise Opaque(f"an object of type {type(value).__name__}") from error
        reduced = ""
    if isinstance(reduced, str):
        return [reduced, getattr(value, "__module__", None), wrapped]
    parts = [list(part) if isinstance(part, Iterator) else part for part in reduced]
    if (
        type(value).__module__.startswith("scipy.stats")
        and len(parts) > 2
        and isinstance(parts[2], dict)
    ):
        # A distribution holds the global generator or, in a worker, a copy of it.
        parts[2] = {name: part for name, part in parts[2].items() if name != "_random_state"}
    # The user's own class may leave out of its pickle what a fit reads.
    return parts if _library_name(type(value)) else [*parts, getattr(value, "__dict__", None)]
