"""Keeping compiled models, so that the copies of an estimator in one process share them."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")
_MAX_KEPT = 8
_kept: dict[Hashable, Any] = {}
_lock = threading.RLock()


def shared(key: Hashable, make: Callable[[], T]) -> T:
    """``make()``, unless it was made for this key lately."""
    with _lock:
        value = _kept[key] = _kept.pop(key) if key in _kept else make()
        for oldest in list(_kept)[:-_MAX_KEPT]:
            del _kept[oldest]
        return value
