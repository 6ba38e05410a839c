"""One combined run on one worker and on six, with fits that only wait. Times are wall seconds."""

import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

from timing import seconds

from sklfo import LeaveFutureOut, cross_validate_lfo

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from regression import KnownNoise, regression_data


class Waiting(KnownNoise):
    """Every fit takes three seconds, however few its draws."""

    def fit(self, X: Any, y: Any) -> Any:
        time.sleep(3)
        return super().fit(X, y)


class WaitingCold(Waiting):
    starting_from = None


if __name__ == "__main__":
    for kind, n_columns in [(Waiting, 100), (Waiting, 50), (WaitingCold, 100)]:
        X, y = regression_data(600, n_columns)
        options = {"cv": LeaveFutureOut(300), "method": "combined", "random_state": 0}
        run = partial(cross_validate_lfo, kind(), X, y, progress=False, **options)
        n_fits = run(n_jobs=6).n_fits  # this also starts the workers
        one, six = seconds(partial(run, n_jobs=1), partial(run, n_jobs=6), repeats=1)
        print(
            f"{kind.__name__}, {n_columns} parameters, {n_fits} fits: {one:.1f} s on one worker "
            f"and {six:.1f} s on six, a ratio of {one / six:.1f}"
        )
