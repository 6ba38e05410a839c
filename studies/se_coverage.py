"""How often elpd +/- 2 se covers the expected ELPD, which is the mean over many series."""

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from sklfo import LeaveFutureOut, cross_validate_lfo
from sklfo.datasets import make_paper_series
from sklfo.models import ConjugateRegression

N_SERIES = 500
CASES = {
    "linear trend, right model": ("linear", 0),
    "AR(2), right model": ("AR2-only", 2),
    "AR(2), model without lags": ("AR2-only", 0),
}


def run(generator: str, n_lags: int, horizon: int, seed: int) -> dict[str, float]:
    time, y = make_paper_series(generator, 202, random_state=seed)
    X = np.column_stack([time[2:], y[1:-1], y[:-2]])[:, : 1 + n_lags]
    cv = LeaveFutureOut(25, horizon=horizon)
    result = cross_validate_lfo(
        ConjugateRegression(n_draws=2000), X, y[2:], cv=cv, random_state=seed
    )
    values = result.pointwise["elpd"]
    spaced = values.iloc[::horizon]
    return {
        "elpd": result.elpd,
        "sklfo": result.se,
        "every Mth value": len(values) * spaced.sem(),
        "naive": len(values) * values.sem(),
    }


table = {}
for case, recipe in CASES.items():
    for horizon in (1, 4):
        runs = pd.DataFrame(
            Parallel(-1)(delayed(run)(*recipe, horizon, seed) for seed in range(N_SERIES))
        )
        elpd = runs.pop("elpd")
        table[case, horizon] = (2 * runs).ge((elpd - elpd.mean()).abs(), axis=0).mean()
print(pd.DataFrame(table).T.round(3).to_string())
