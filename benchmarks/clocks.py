"""CPU seconds spent compiling, sampling and on everything else, in PyMC and NumPyro."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


class Clocks:
    """Charges each second to the innermost open account. Its hooks stay for the whole process."""

    def __init__(self, library: str) -> None:
        from sklfo.adapters._program.aligned import AlignedModel

        self._seconds, self._open, self._since = Counter[str](), ["other"], time.process_time()
        self._hook(AlignedModel, "sample", "sampling")
        if library == "pymc":
            import nutpie

            self._hook(nutpie, "compile_pymc_model", "compiling")
        else:
            import jax

            jax.monitoring.register_event_time_span_listener(self._on_jax_event)
            self._spans = list[tuple[float, float]]()

    def measure(self, work: Callable[[], Any], account: str = "other") -> tuple[Any, Counter[str]]:
        """The work's value, and its seconds by account."""
        with self._charging(account):
            self._seconds.clear()
            value = work()
        return value, self._seconds.copy()

    @contextmanager
    def _charging(self, account: str) -> Iterator[None]:
        self._book()
        self._open.append(account)
        try:
            yield
        finally:
            self._book()
            self._open.pop()

    def _book(self) -> None:
        now = time.process_time()
        self._seconds[self._open[-1]] += now - self._since
        self._since = now

    def _hook(self, owner: Any, name: str, account: str) -> None:
        original = getattr(owner, name)

        def charged(*arguments: Any, **keywords: Any) -> Any:
            with self._charging(account):
                return original(*arguments, **keywords)

        setattr(owner, name, charged)

    def _on_jax_event(self, event: str, start: float, stop: float, **_: Any) -> None:
        """JAX reports tracing and compiling afterwards, in wall time, and inner spans first."""
        if "/compile/" not in event:
            return
        seconds = stop - start
        while self._spans and self._spans[-1][0] >= start:
            inner_start, inner_stop = self._spans.pop()
            seconds -= inner_stop - inner_start
        self._spans.append((start, stop))
        self._seconds[self._open[-1]] -= seconds
        self._seconds["compiling"] += seconds


def described(seconds: Counter[str]) -> str:
    return ", ".join(f"{name} {seconds[name]:.0f} s" for name in ("compiling", "sampling", "other"))


def uncompiled(seconds: Counter[str]) -> float:
    return seconds["sampling"] + seconds["other"]
