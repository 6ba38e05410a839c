"""Keeping values in joblib's cache. A key finds an entry, and the caller may still reject it."""

import hashlib
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import joblib

from sklfo._exceptions import LFOWarning
from sklfo._runtime.fallbacks import report_fallback, reporting_errors
from sklfo._runtime.fingerprint import Fingerprints, Opaque
from sklfo._runtime.pickles import UnknownDefinition, dumps, loads
from sklfo._version import __version__

T = TypeVar("T")
_CHECKSUM_SIZE = hashlib.sha256().digest_size


@dataclass
class Cache:
    """One run's use of a joblib memory."""

    memory: joblib.Memory
    fingerprints: Fingerprints = field(default_factory=Fingerprints)
    has_warned: bool = False


def as_memory(memory: Any) -> Cache | None:
    if isinstance(memory, str | os.PathLike):
        return Cache(joblib.Memory(os.fspath(memory), verbose=0))
    if memory is None or hasattr(memory, "cache"):
        return None if memory is None else Cache(memory)
    raise ValueError(f"memory must be None, a folder's path or a joblib.Memory; got {memory!r}.")


def cached(
    memory: Cache | joblib.Memory | None,
    inputs: Any,
    compute: Callable[[], T],
    pack: Callable[[T], Any] = lambda value: value,
    unpack: Callable[[Any], T | None] = lambda stored: stored,
) -> T:
    """``compute()``, or what it gave for the same ``inputs``, unless ``unpack`` gives None."""
    if memory is None:
        return compute()
    memory = memory if isinstance(memory, Cache) else Cache(memory)
    try:
        key = memory.fingerprints.of((__version__, inputs))
    except Opaque as error:
        if not memory.has_warned:
            memory.has_warned = True
            warnings.warn(
                f"memory= is not used: the estimator can reach {error}, in which no change could "
                "be seen. Read what the model needs from it beforehand, and pass that instead.",
                LFOWarning,
                stacklevel=2,
            )
        return compute()

    definitions, made = memory.fingerprints.definitions, list[T]()

    def content() -> bytes:
        made.append(compute())
        payload = dumps(pack(made[0]), definitions)
        return hashlib.sha256(payload).digest() + payload

    entry = memory.memory.cache(_entry, ignore=["compute"])
    stored = entry(key, content)  # joblib itself replaces an entry that it cannot load
    if made:
        return made[0]
    if not _is_intact(stored):
        report_fallback("An entry in the cache was damaged, so it was made again.")
    else:
        unreadable = "An entry in the cache could not be read, so it was made again."
        with reporting_errors(unreadable, UnknownDefinition):
            payload = stored[_CHECKSUM_SIZE:]
            if (found := unpack(loads(payload, definitions))) is not None:
                return found
    entry.call(key, content)
    return made[0]


def _is_intact(stored: object) -> bool:
    """Whether an entry matches its checksum. Damaged draws would unpickle without an error."""
    if not isinstance(stored, bytes):
        return False
    return stored[:_CHECKSUM_SIZE] == hashlib.sha256(stored[_CHECKSUM_SIZE:]).digest()


def _entry(key: str, compute: Callable[[], bytes]) -> bytes:
    return compute()
