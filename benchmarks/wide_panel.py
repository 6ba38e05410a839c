"""The memory and time of a panel with 500 series and 1,000 parameters, beside one fit.

Each series has a level and a slope, and the last weeks are scored. The table is long, with a row
for each series and week, or wide, with a column for each series. Times are CPU seconds, and the
peak is that of a fresh process. Needs .[pymc,numpyro].
"""

import argparse
import multiprocessing
import resource
import warnings
from typing import Any

import numpy as np
from clocks import Clocks, uncompiled
from scipy import stats
from sklearn.base import clone

from sklfo import LeaveFutureOut, cross_validate_lfo
from sklfo.adapters import NumPyroEstimator, PyMCEstimator

N_SERIES = 500


def estimator_for(library: str, y: np.ndarray, week: np.ndarray, series: Any) -> Any:
    """The noise and the priors are known, so that the scores have a closed form."""
    t = week / (week.max() + 1) - 0.5
    if library == "pymc":
        import pymc as pm

        with pm.Model() as model:
            level, slope = (pm.Normal(name, shape=N_SERIES) for name in ("level", "slope"))
            pm.Normal("y", level[series] + slope[series] * t, 1, observed=y)
        return PyMCEstimator(model, random_state=0)
    from numpyro import sample
    from numpyro.distributions import Normal

    def program() -> None:
        level, slope = (sample(name, Normal().expand([N_SERIES])) for name in ("level", "slope"))
        sample("y", Normal(level[series] + slope[series] * t), obs=y)

    return NumPyroEstimator(program, random_state=0)


def contest(library: str, layout: str, method: str, n_weeks: int, n_scored: int) -> None:
    warnings.simplefilter("ignore")
    rng, week, clocks = np.random.default_rng(0), np.arange(n_weeks), Clocks(library)
    design = np.c_[np.ones(n_weeks), week / n_weeks - 0.5]
    wide = design @ rng.normal(size=(2, N_SERIES)) + rng.normal(size=(n_weeks, N_SERIES))
    covariance, first = np.eye(n_weeks) + design @ design.T, n_weeks - n_scored
    ends = [
        stats.multivariate_normal.logpdf(wide[:n].T, cov=covariance[:n, :n]).sum()
        for n in (first, n_weeks)
    ]
    y, groups, places = wide, None, (week[:, None], slice(None))
    if layout == "long":
        y, groups = wide.ravel(), week.repeat(N_SERIES)
        places = groups, np.tile(np.arange(N_SERIES), n_weeks)
    estimator = estimator_for(library, y, *places)
    options = {"groups": groups, "cv": LeaveFutureOut(first), "method": method, "progress": False}
    result, run = clocks.measure(lambda: cross_validate_lfo(estimator, None, y, **options))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    fit = clocks.measure(lambda: clone(estimator).fit(np.arange(len(y))[:, None], y))[1]
    seconds = uncompiled(run)
    print(
        f"{library}, {layout}, {method}: peak {peak:.2f} GiB, {result.n_fits} fits, compiling "
        f"{run['compiling']:.0f} s, sampling {run['sampling']:.0f} s, other {run['other']:.0f} s, "
        f"which is {seconds / fit['sampling']:.1f} times one cold fit of {fit['sampling']:.0f} s; "
        f"error {result.elpd - ends[1] + ends[0]:.2f}, mcse {result.mcse:.2f}, "
        f"{result.warnings or 'reliable'}",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--libraries", nargs="+", default=["pymc", "numpyro"])
    parser.add_argument("--layouts", nargs="+", default=["long", "wide"])
    parser.add_argument("--method", default="combined")
    parser.add_argument("--weeks", type=int, default=104)
    parser.add_argument("--scored", type=int, default=8)
    args = parser.parse_args()
    for library in args.libraries:
        for layout in args.layouts:
            arguments = library, layout, args.method, args.weeks, args.scored
            process = multiprocessing.get_context("spawn").Process(target=contest, args=arguments)
            process.start()
            process.join()
