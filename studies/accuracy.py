"""PSIS against the closed form, on quadratic-trend series of 200 rows with first origin 25."""

import numpy as np
import pandas as pd

from sklfo import LeaveFutureOut, cross_validate_lfo
from sklfo.datasets import make_paper_series
from sklfo.models import ConjugateRegression

N_SERIES, FIRST = 400, 25
MODES = {
    "forward": {},
    "combined": {"method": "combined"},
    "moment matching": {"moment_match": True},
    "backward, threshold 0.6": {"method": "backward", "k_threshold": 0.6},
}

rows = []
for seed in range(N_SERIES):
    time, y = make_paper_series("quadratic", random_state=seed)
    X, formula = np.hstack([time, time**2]), ConjugateRegression(n_draws=1)
    exact = sum(
        formula.fit(X[:i], y[:i]).log_predictive_density(X[[i]], y[[i]])[0]
        for i in range(FIRST, len(y))
    )
    for mode, options in MODES.items():
        result = cross_validate_lfo(
            ConjugateRegression(), X, y, cv=LeaveFutureOut(FIRST), random_state=seed, **options
        )
        rows.append((mode, result.elpd - exact, result.mcse, result.n_fits))

runs = pd.DataFrame(rows, columns=["mode", "error", "mcse", "fits"]).groupby("mode", sort=False)
table = runs.agg(
    rms_error=("error", lambda errors: np.sqrt(np.mean(errors**2))),
    mean_error=("error", "mean"),
    its_se=("error", "sem"),
    mcse=("mcse", "mean"),
    fits=("fits", "mean"),
)
print(table.round(3).to_string())
