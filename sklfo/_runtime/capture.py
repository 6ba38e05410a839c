"""Recording warnings, also when fits share a process as threads."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_lock = threading.Lock()
_local = threading.local()
_n_users = 0
_displaced_by: Any = None  # the handler that an older catch_warnings would put back
_installed = ExitStack()

# These are about code, not about a fit, and are not worth a mark on the result.
_NOT_RECORDED = (
    DeprecationWarning,
    PendingDeprecationWarning,
    FutureWarning,
    ImportWarning,
    ResourceWarning,
)


_DISPLACED = (
    "LFOWarning: Another thread reset Python's warning handlers during this fit, so its warnings "
    "may be missing here. Use worker processes, or let that thread finish first."
)


@contextmanager
def recorder_installed() -> Iterator[None]:
    """``catch_warnings`` swaps process-wide state, so overlapping threads share one use of it.

    Hold this around a pool of threads. Any ``catch_warnings`` in them then restores the recorder.
    """
    global _n_users
    with _lock:
        if not _n_users:
            _install()
        _n_users += 1
    try:
        yield
    finally:
        with _lock:
            _n_users -= 1
            if not _n_users:
                _installed.close()


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Collect this thread's warnings as text instead of showing them."""
    log: list[str] = []
    stack = vars(_local).setdefault("logs", [])
    with recorder_installed():
        stack.append(log)
        try:
            yield log
        finally:
            stack.pop()
            if warnings.showwarning is _displaced_by:
                log.append(_DISPLACED)


def _install() -> None:
    global _displaced_by
    _installed.enter_context(warnings.catch_warnings())
    warnings.simplefilter("always", UserWarning)
    warnings.simplefilter("always", RuntimeWarning)
    show = _displaced_by = warnings.showwarning

    def record(message: Any, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        stack = vars(_local).get("logs")
        if not stack or issubclass(category, _NOT_RECORDED):
            show(message, category, *args, **kwargs)
        elif (text := f"{category.__name__}: {message}") not in stack[-1]:
            stack[-1].append(text)

    warnings.showwarning = record
