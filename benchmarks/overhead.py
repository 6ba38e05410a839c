"""The sweep's time over the time it spends inside log_likelihood."""

import time
from collections import Counter
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np

from sklfo import LeaveFutureOut, cross_validate_lfo
from sklfo._run import evaluation
from sklfo.datasets import make_series
from sklfo.models import ConjugateRegression

SPENT: Counter[str] = Counter()


def timed(function: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        began = time.perf_counter()
        value = function(*args, **kwargs)
        SPENT[function.__name__] += time.perf_counter() - began
        return value

    return run


class Timed(ConjugateRegression):
    fit = timed(ConjugateRegression.fit)
    log_likelihood = timed(ConjugateRegression.log_likelihood)


def ratios(n_rows: int, seed: int) -> np.ndarray:
    """For the sweep without its fits, and for the whole call with its checks, fits and tables."""
    X, y = make_series(n_rows, trend=(0, 17), random_state=seed)
    SPENT.clear()
    timed(cross_validate_lfo)(Timed(random_state=seed), X, y, cv=LeaveFutureOut(25))
    seconds = np.array([SPENT["sweep"] - SPENT["fit"], SPENT["cross_validate_lfo"]])
    return seconds / SPENT["log_likelihood"]


if __name__ == "__main__":
    evaluation.sweep = timed(evaluation.sweep)
    for size, n_series in [(200, 100), (2000, 20), (10_000, 10)]:
        found = [ratios(size, seed) for seed in range(n_series)]
        low, median, high = np.quantile(found, [0.25, 0.5, 0.75], axis=0)
        print(
            f"{size:>6} rows: sweep {median[0]:.2f}x (quartiles {low[0]:.2f} and {high[0]:.2f}), "
            f"whole call {median[1]:.2f}x"
        )
