"""Wall time with and without moment matching. Needs .[pymc,numpyro]."""

import logging
import warnings
from typing import Any

import numpy as np
import numpyro
import pymc as pm
from numpyro.distributions import HalfNormal, Normal
from timing import seconds

from sklfo import LeaveFutureOut, LFOWarning, cross_validate_lfo
from sklfo.adapters import NumPyroEstimator, PyMCEstimator
from sklfo.datasets import make_paper_series


def in_pymc(X: np.ndarray, y: np.ndarray) -> None:
    b, t = pm.Normal("b", 0, 30, shape=3), X[:, 0]
    pm.Normal("y", b[0] + b[1] * t + b[2] * t**2, pm.HalfNormal("sigma", 3), observed=y)


def in_numpyro(X: np.ndarray, y: np.ndarray) -> None:
    b, t = numpyro.sample("b", Normal(0, 30).expand([3])), X[:, 0]
    sigma = numpyro.sample("sigma", HalfNormal(3))
    numpyro.sample("y", Normal(b[0] + b[1] * t + b[2] * t**2, sigma), obs=y)


def race(estimator: Any) -> None:
    y = make_paper_series("quadratic", random_state=0)[1]
    X, found = np.linspace(0, 1, len(y))[:, None], {}

    def run(moved: bool) -> None:
        cv = LeaveFutureOut(25)
        found[moved] = cross_validate_lfo(estimator, X, y, cv=cv, moment_match=moved)

    times = seconds(lambda: run(False), lambda: run(True), repeats=2)
    print(f"{type(estimator).__name__}: {times[0] / times[1]:.1f}x")
    for (moved, result), spent in zip(found.items(), times, strict=True):
        print(
            f"  moment_match={moved}: {spent:.0f} s, {result.n_fits} fits, "
            f"ELPD {result.elpd:.2f} (mcse {result.mcse:.2f}), {len(result.warnings)} warnings"
        )


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", LFOWarning)  # they are counted instead
    race(PyMCEstimator(in_pymc, random_state=0))
    race(NumPyroEstimator(in_numpyro, random_state=0))
