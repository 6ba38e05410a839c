"""The combined method on big hierarchical models, beside one cold fit on all rows.

That fit is "cold" when the adapter makes it, and "own" when the library does; "given" is the run
that takes the latter as posterior=. Every contestant runs in a fresh process, and pays for its own
compilation. The exact loop compiles once, and its time is reckoned from a "compiled" cold refit at
the middle origin. Errors are against quadrature. Needs .[pymc,numpyro].
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.base import clone

from sklfo import LeaveFutureOut, cross_validate_lfo
from sklfo.adapters import NumPyroEstimator, PyMCEstimator

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import hierarchical as models

CASES = {
    "weekly": models.weekly,
    "regressors": models.regressors,
    "hinges": models.hinges,
    "panel": models.panel,
    "short panel": partial(models.panel, n_stores=20, n_weeks=40),
    "long panel": partial(models.panel, n_stores=20, n_weeks=400),
}
RATIOS = [
    ("seconds", "cold"),
    ("seconds", "own"),
    ("given seconds", "own"),
    ("exact", "seconds"),
    ("warm", "compiled"),
]


def linear(X: np.ndarray, columns: np.ndarray, b: Any) -> Any:
    """X @ b, by indexing where each row has one column of a group, as people would write it."""
    total = 0
    for group in range(columns.max() + 1):
        block, first = X[:, columns == group], np.argmax(columns == group)
        if (np.count_nonzero(block, axis=1) <= 1).all():
            total += b[group][np.abs(block).argmax(axis=1)] * block.sum(axis=1)
        else:
            total += (b[group] @ X[:, first : first + block.shape[1]].T).ravel()
    return total


class InNumPyro:
    def __init__(self, problem: models.Problem) -> None:
        import numpyro

        numpyro.enable_x64()
        self.problem, self.estimator = problem, NumPyroEstimator(lambda: self.model())

    def model(self) -> None:
        from numpyro import sample
        from numpyro.distributions import HalfNormal, Normal

        X, y, columns = self.problem[:3]
        sigma = sample("sigma", HalfNormal())
        b = [sample("b", Normal(0, models.FIXED_SCALE * sigma).expand([1]))]
        for group, size in enumerate(np.bincount(columns)[1:]):
            z = sample(f"z{group}", Normal().expand([int(size)]))
            b.append(sample(f"tau{group}", HalfNormal()) * z)
        sample("y", Normal(linear(X, columns, b), sigma), obs=y)

    def own_fit(self) -> Any:
        import jax
        from numpyro.infer import MCMC, NUTS

        sizes = {"num_warmup": 1000, "num_samples": 1000, "num_chains": 4}
        mcmc = MCMC(NUTS(self.model), chain_method="sequential", progress_bar=False, **sizes)
        mcmc.run(jax.random.PRNGKey(0))
        jax.block_until_ready(mcmc.get_samples())
        return mcmc


class InPyMC:
    def __init__(self, problem: models.Problem) -> None:
        import pymc as pm

        X, y, columns = problem[:3]
        with pm.Model() as self.model:
            sigma = pm.HalfNormal("sigma")
            b = [pm.Normal("b", 0, models.FIXED_SCALE * sigma, shape=1)]
            for group, size in enumerate(np.bincount(columns)[1:]):
                b.append(pm.HalfNormal(f"tau{group}") * pm.Normal(f"z{group}", shape=int(size)))
            pm.Normal("y", linear(X, columns, b), sigma, observed=y)
        self.estimator = PyMCEstimator(self.model)

    def own_fit(self) -> Any:
        import pymc as pm

        options = {"nuts_sampler": "nutpie", "progressbar": False, "random_seed": 0}
        return pm.sample(model=self.model, chains=4, **options)


def contest(library: str, case: str, role: str, seed: int, clock: Any) -> dict[str, float]:
    problem = CASES[case]()
    subject = {"numpyro": InNumPyro, "pymc": InPyMC}[library](problem)
    estimator, y = subject.estimator.set_params(random_state=seed), problem.y

    def timed(work: Any) -> tuple[float, Any]:
        began, value = clock(), work()
        return clock() - began, value

    def combined(**options: Any) -> dict[str, float]:
        options |= {"groups": problem.times, "cv": LeaveFutureOut(problem.first)}
        run = partial(cross_validate_lfo, estimator, None, y, method="combined", progress=False)
        seconds, result = timed(partial(run, **options))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        error = result.elpd - models.true_total(problem)
        figures = {"error": error, "mcse": result.mcse, "reliable": result.reliable}
        return {"seconds": seconds, "fits": result.n_fits, "peak GB": peak} | figures

    if role == "combined":
        return combined()
    if role == "own":
        seconds, fit = timed(subject.own_fit)
        return {f"given {k}": v for k, v in combined(posterior=fit).items()} | {"own": seconds}
    origins = np.unique(problem.times[problem.times >= problem.first])
    rows, middle = np.arange(len(y))[:, None], np.searchsorted(problem.times, np.median(origins))
    estimator = estimator.for_series(rows, y, training=slice(0, len(y)))
    cold, fitted = timed(lambda: clone(estimator).fit(rows, y))
    compiled = timed(lambda: clone(estimator).fit(rows[:middle], y[:middle]))[0]
    started = estimator.starting_from(fitted.warm_start_)
    warm = timed(lambda: started.fit(rows[:middle], y[:middle]))[0]
    exact = cold + compiled * (len(origins) - 1)
    return {"cold": cold, "exact": exact, "warm": warm, "compiled": compiled}


def in_fresh_process(*arguments: Any) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:  # no contestant finds another's compiled code
        env = os.environ | {"NUMBA_CACHE_DIR": folder}
        command = [sys.executable, __file__, "--contest", json.dumps(arguments)]
        return json.loads(subprocess.check_output(command, env=env, text=True).splitlines()[-1])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--libraries", nargs="+", default=["numpyro", "pymc"])
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=list(CASES))
    parser.add_argument("--roles", nargs="+", default=["own", "combined", "refits"])
    parser.add_argument("--clock", default="perf_counter", choices=["perf_counter", "process_time"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--contest", help=argparse.SUPPRESS)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if args.contest:
        *names, clock = json.loads(args.contest)
        print(json.dumps(contest(*names, getattr(time, clock))))
        sys.exit()
    for library in args.libraries:
        for case in args.cases:
            found: dict[str, float] = {}
            for role in args.roles:
                found |= in_fresh_process(library, case, role, args.seed, args.clock)
            for over, under in RATIOS:
                if {over, under} <= set(found):
                    found[f"{over} over {under}"] = found[over] / found[under]
            figures = ", ".join(f"{name} {value:.3g}" for name, value in found.items())
            print(f"{library}, {case}: {figures}", flush=True)
