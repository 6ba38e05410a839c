"""Time and memory as an AR(2) series grows, and many series on one and two workers."""

import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from timing import seconds

from sklfo import cross_validate_lfo
from sklfo.datasets import make_series
from sklfo.models import BayesianAR

score = partial(cross_validate_lfo, random_state=0, progress=False)


def _ten_times(run: Callable[[], object]) -> None:
    for _ in range(10):
        run()


def length() -> None:
    data = [make_series(n_rows, ar=(0.5, 0.3), random_state=0) for n_rows in (10_000, 100_000)]
    for name, model in [
        ("AR(2)", BayesianAR(2)),
        ("in a pipeline", make_pipeline(StandardScaler(), BayesianAR(2))),
    ]:
        once, whole = (partial(score, model, X, y) for X, y in data)
        # Ten short runs last as long as the long one, so both meet the same swings in load.
        short, long = seconds(partial(_ten_times, once), whole, repeats=2)
        short /= 10
        print(f"{name}: 10,000 rows {short:.1f} s, 100,000 rows {long:.1f} s, {long / short:.1f}x")
    tracemalloc.start()
    score(BayesianAR(2), *data[1])
    print(f"peak at 100,000 rows: {tracemalloc.get_traced_memory()[1] / 2**20:.0f} MiB")
    tracemalloc.stop()


def workers() -> None:
    y = np.concatenate(
        [make_series(100, ar=(0.5, 0.3), random_state=seed)[1] for seed in range(200)]
    )
    run = partial(score, BayesianAR(2), None, y, series=np.repeat(np.arange(200), 100))
    one, two = seconds(partial(run, n_jobs=1), partial(run, n_jobs=2), repeats=2)
    print(f"200 series: 1 worker {one:.1f} s, 2 workers {two:.1f} s, {one / two:.2f}x")


if __name__ == "__main__":
    length()
    workers()
