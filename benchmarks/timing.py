"""Timing helpers. Contestants take turns, so that a busy machine slows all of them."""

import time
from collections.abc import Callable


def seconds(*contestants: Callable[[], object], repeats: int = 5) -> list[float]:
    """The best time of each."""
    best = [float("inf")] * len(contestants)
    for _ in range(repeats):
        for index, run in enumerate(contestants):
            start = time.perf_counter()
            run()
            best[index] = min(best[index], time.perf_counter() - start)
    return best
