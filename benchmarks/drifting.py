"""Each method's time and error on long series whose posterior keeps moving."""

import warnings
from functools import partial

import numpy as np
from timing import seconds

from sklfo import LeaveFutureOut, LFOWarning, cross_validate_lfo
from sklfo.datasets import make_series
from sklfo.models import ConjugateRegression, InverseGamma, Normal

N_ROWS, FIRST = 16_000, 100
MODEL = ConjugateRegression(
    intercept_prior=Normal(0, 10), coef_prior=Normal(0, 10), variance_prior=InverseGamma(1, 1)
)
MODES = {"forward": {}, "combined": {"method": "combined"}, "moves": {"moment_match": True}}

if __name__ == "__main__":
    warnings.simplefilter("ignore", LFOWarning)
    X, noise = make_series(N_ROWS, random_state=0)
    walk = np.random.default_rng(1).normal(size=N_ROWS).cumsum()
    drifts = {"no drift": 0, "a bend": 4 * X[:, 0] ** 2, "a wandering level": 0.02 * walk}
    for name, drift in drifts.items():
        y = noise + drift
        exact = MODEL.fit(X[:FIRST], y[:FIRST]).log_predictive_density(X[FIRST:], y[FIRST:]).sum()
        run = partial(cross_validate_lfo, MODEL, X, y, cv=LeaveFutureOut(FIRST), random_state=0)
        runs = [partial(run, progress=False, **options) for options in MODES.values()]
        times = seconds(*runs, repeats=2)
        print(name)
        for label, time, once in zip(MODES, times, runs, strict=True):
            result = once()
            print(
                f"  {label:<9}{time / times[0]:4.1f} times forward's, {result.n_fits:3} fits, "
                f"error {result.elpd - exact:.3f}, mcse {result.mcse:.3f}, {result.reliable=}"
            )
