"""Recording warnings, also when fits share a process as threads."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_lock = threading.Lock()
_logs: dict[int, list[list[str]]] = {}
_installed = ExitStack()

# These are about code, not about a fit, and are not worth a mark on the result.
_NOT_RECORDED = (
    DeprecationWarning,
    PendingDeprecationWarning,
    FutureWarning,
    ImportWarning,
    ResourceWarning,
)


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Collect this thread's warnings as text instead of showing them.

    ``catch_warnings`` swaps process-wide state, so overlapping threads share one use of it.
    """
    thread, log = threading.get_ident(), list[str]()
    with _lock:
        if not _logs:
            _install()
        _logs.setdefault(thread, []).append(log)
    try:
        yield log
    finally:
        with _lock:
            _logs[thread].pop()
            if not _logs[thread]:
                del _logs[thread]
            if not _logs:
                _installed.close()


def _install() -> None:
    _installed.enter_context(warnings.catch_warnings())
    warnings.simplefilter("always", UserWarning)
    warnings.simplefilter("always", RuntimeWarning)
    show = warnings.showwarning

    def record(message: Any, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        stack = _logs.get(threading.get_ident())
        if not stack or issubclass(category, _NOT_RECORDED):
            show(message, category, *args, **kwargs)
        elif (text := f"{category.__name__}: {message}") not in stack[-1]:
            stack[-1].append(text)

    warnings.showwarning = record
