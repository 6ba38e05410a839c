"""The combined method on models that are slow to sample, beside the user's own fit.

Times are CPU seconds, with compiling, sampling and all else apart. A run's cost is its time without
compiling, over that of the user's fit. The cost of exact refits is reckoned from one warm refit at
the middle origin. Errors are against sales_truth.py, and those of single scores are taken at every
sixth origin. Each model runs in a fresh process, and compiles once for all its runs. Needs
.[pymc,numpyro].
"""

import argparse
import multiprocessing
import warnings
from functools import partial
from typing import Any

import numpy as np
import sales_truth
from clocks import Clocks, described, uncompiled
from sales_panels import Panel, in_numpyro, in_pymc, sales_panel
from sklearn.base import clone

from sklfo import LeaveFutureOut, cross_validate_lfo
from sklfo.adapters import NumPyroEstimator, PyMCEstimator


def own_fit(library: str, panel: Panel, seed: int) -> Any:
    """Four chains of 1,000 draws after 1,000 steps of warm-up, as sklfo's own fits have."""
    if library == "pymc":
        import nutpie

        compiled = nutpie.compile_pymc_model(in_pymc(panel))
        return nutpie.sample(
            compiled, draws=1000, tune=1000, chains=4, seed=seed, progress_bar=False
        )
    import jax
    from numpyro.infer import MCMC, NUTS

    sizes = {"num_warmup": 1000, "num_samples": 1000, "num_chains": 4}
    mcmc = MCMC(NUTS(in_numpyro(panel)), chain_method="sequential", progress_bar=False, **sizes)
    mcmc.run(jax.random.PRNGKey(seed))
    jax.block_until_ready(mcmc.get_samples())
    return mcmc


def contest(library: str, case: str, n_given: int, n_without: int) -> None:
    warnings.simplefilter("ignore")
    panel, clocks = sales_panel(case), Clocks(library)
    if library == "pymc":
        estimator, y, family = (
            PyMCEstimator(in_pymc(panel)),
            panel.sales,
            sales_truth.negative_binomial,
        )
    else:
        import numpyro

        numpyro.enable_x64()
        estimator, y, family = (
            NumPyroEstimator(in_numpyro(panel)),
            panel.sales + 1.0,
            sales_truth.log_normal,
        )
    first, end = panel.first_origin, int(panel.week[-1]) + 1
    evidence = partial(sales_truth.log_evidence, panel, family)
    checked = np.arange(first + 3, end, 6)
    total, scores = (
        evidence(end) - evidence(first),
        [evidence(i + 1) - evidence(i) for i in checked],
    )

    X, view = np.arange(len(y))[:, None], {"has_features": False, "steps": panel.week}
    prepare = partial(estimator.for_series, X, y, training=slice(0, len(y) // 2), **view)
    estimator, reading = clocks.measure(prepare)
    print(f"{library}, {case}: reading the model, which counts in each run: {described(reading)}")
    run = partial(
        cross_validate_lfo,
        estimator,
        None,
        y,
        groups=panel.week,
        cv=LeaveFutureOut(first),
        method="combined",
        progress=False,
    )
    for seed in range(max(n_given, n_without)):
        fit, own = clocks.measure(partial(own_fit, library, panel, seed), "sampling")
        statistics = fit.sample_stats if library == "pymc" else fit.get_extra_fields()
        n_divergent = int(statistics["diverging"].sum())
        print(f"  seed {seed}, own fit: {described(own)}, {n_divergent} divergences")
        for posterior in [fit] * (seed < n_given) + [None] * (seed < n_without):
            result, seconds = clocks.measure(partial(run, posterior=posterior, random_state=seed))
            errors = result.pointwise["elpd"][checked] - scores
            print(
                f"    {'without' if posterior is None else 'given'} it: cost "
                f"{uncompiled(seconds + reading) / uncompiled(own):.2f} ({described(seconds)}), "
                f"{result.n_fits} fits, error {result.elpd - total:.3f}, mcse {result.mcse:.3f}, "
                f"RMS of one score {np.sqrt(np.mean(errors**2)):.3f}, "
                f"{result.warnings or 'reliable'}",
                flush=True,
            )

    def refit(start: Any, origin: int, *, brief: bool) -> Any:
        warm = clone(estimator).set_params(random_state=0).starting_from(start, brief=brief)
        return warm.fit(X[panel.week < origin], y[panel.week < origin]).warm_start_

    middle = (first + end) // 2
    near = refit(estimator.with_posterior(fit).fit(X, y).warm_start_, middle - 4, brief=True)
    one = uncompiled(clocks.measure(partial(refit, near, middle, brief=False))[1]) / uncompiled(own)
    print(
        f"  one full warm refit costs {one:.2f}, so exact refits cost {one * (end - first):.0f}",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--libraries", nargs="+", default=["pymc", "numpyro"])
    parser.add_argument("--cases", nargs="+", default=["plain", "break", "divergent", "funnel"])
    parser.add_argument("--given", type=int, default=3, help="seeds with the user's fit")
    parser.add_argument("--without", type=int, default=1, help="seeds without it")
    args = parser.parse_args()
    for library in args.libraries:
        for case in args.cases:
            arguments = library, case, args.given, args.without
            process = multiprocessing.get_context("spawn").Process(target=contest, args=arguments)
            process.start()
            process.join()
