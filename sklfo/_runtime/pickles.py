"""Pickles that name the user's classes and functions, and do not copy them.

Loading a copy of a class from a notebook would overwrite the live one's methods with ones that no
longer see the notebook's variables. ``definitions`` gives such code a name that both sides know.
"""

import io
import pickle
from typing import Any

import cloudpickle


class UnknownDefinition(Exception):
    """A pickle names code that this run has not met."""


def dumps(value: Any, definitions: dict[str, Any]) -> bytes:
    names = {id(definition): name for name, definition in list(definitions.items())}

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, obj: Any) -> str | None:
            return names.get(id(obj))

    stream = io.BytesIO()
    Pickler(stream).dump(value)
    return stream.getvalue()


def loads(content: bytes, definitions: dict[str, Any]) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, name: str) -> Any:
            if name not in definitions:
                raise UnknownDefinition(name)
            return definitions[name]

    return Unpickler(io.BytesIO(content)).load()
