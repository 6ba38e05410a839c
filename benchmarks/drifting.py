"""Moment matching's time over forward's, on long series whose posterior keeps moving."""

import warnings
from functools import partial

import numpy as np
from timing import seconds

from sklfo import LeaveFutureOut, LFOWarning, cross_validate_lfo
from sklfo.datasets import make_series
from sklfo.models import BayesianAR, ConjugateRegression, InverseGamma, Normal

N_ROWS, FIRST = 16_000, 100
MODEL = ConjugateRegression(
    intercept_prior=Normal(0, 10), coef_prior=Normal(0, 10), variance_prior=InverseGamma(1, 1)
)

if __name__ == "__main__":
    warnings.simplefilter("ignore", LFOWarning)
    X, noise = make_series(N_ROWS, random_state=0)
    walk = np.random.default_rng(1).normal(size=N_ROWS).cumsum()
    drifts = {"no drift": 0, "a bend": 4 * X[:, 0] ** 2, "a wandering level": 0.02 * walk}
    for name, drift in drifts.items():
        y = noise + drift
        exact = MODEL.fit(X[:FIRST], y[:FIRST]).log_predictive_density(X[FIRST:], y[FIRST:]).sum()
        run = partial(cross_validate_lfo, MODEL, X, y, cv=LeaveFutureOut(FIRST), random_state=0)
        runs = [partial(run, moment_match=moves, progress=False) for moves in (False, True)]
        times = seconds(*runs, repeats=2)
        print(f"{name}: {times[1] / times[0]:.1f}x")
        for label, time, once in zip(("forward", "moves"), times, runs, strict=True):
            result = once()
            print(
                f"  {label:<8}{time:5.1f} s, {result.n_fits:3} fits, "
                f"error {result.elpd - exact:.3f}, mcse {result.mcse:.3f}"
            )
    run = partial(cross_validate_lfo, BayesianAR(2), X, noise + drifts["a bend"], random_state=0)
    times = seconds(run, partial(run, moment_match=True), repeats=2)
    print(f"BayesianAR(2) on the bend: {times[1] / times[0]:.1f}x, against {times[0]:.1f} s")
