"""LeaveFutureOut beside TimeSeriesSplit, KFold and leave-one-out, where the truth is known.

The task is to forecast one step ahead, from each row after the first 30. The series are simulated,
so the true expected log density of those forecasts can be computed.
"""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp
from sklearn.base import clone
from sklearn.model_selection import KFold, TimeSeriesSplit

from sklfo import LeaveFutureOut, LFOWarning, cross_validate_lfo, cross_validate_loo
from sklfo.datasets import PAPER_MODELS, make_paper_series
from sklfo.models import ConjugateRegression

FIRST, N_ROWS = 30, 200
ESTIMATES = {
    "LeaveFutureOut, exact": "the next row, given all earlier ones",
    "LeaveFutureOut, PSIS": "the same",
    "TimeSeriesSplit(5)": "rows up to 34 steps after the last fit",
    "KFold(5)": "a block, given both past and future",
    "leave-one-out, PSIS": "a row, given both past and future",
}


def simulate(seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Features (time, its square and two lags), the series, and each row's true mean."""
    recipe = PAPER_MODELS["AR2-quadratic"]
    X, y = make_paper_series("AR2-quadratic", N_ROWS + 2, random_state=seed)
    time = X[:, 0]
    trend = np.polynomial.polynomial.polyval(time, recipe["trend"])
    errors = y - trend
    mean = trend[2:] + recipe["ar"][0] * errors[1:-1] + recipe["ar"][1] * errors[:-2]
    return np.column_stack([time[2:], time[2:] ** 2, y[1:-1], y[:-2]]), y[2:], mean


def row_densities(fitted: Any, X: np.ndarray, y: np.ndarray) -> np.ndarray:
    values = fitted.log_likelihood(X, y, fitted.sample_posterior())
    return logsumexp(values, axis=0) - np.log(len(values))


def true_elpd(model: Any, X: np.ndarray, y: np.ndarray, mean: np.ndarray) -> float:
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    total = 0.0
    for row in range(FIRST, N_ROWS):
        fitted = clone(model).fit(X[:row], y[:row])
        total += row_densities(fitted, X[[row] * len(nodes)], mean[row] + nodes) @ weights
    return total / weights.sum()


def by_folds(model: Any, X: np.ndarray, y: np.ndarray, cv: Any) -> tuple[float, int]:
    total = 0.0
    for train, test in cv.split(X):
        total += row_densities(clone(model).fit(X[train], y[train]), X[test], y[test]) @ (
            test >= FIRST
        )
    return total, cv.get_n_splits()


def trial(seed: int) -> list[tuple[str, float, int]]:
    X, y, mean = simulate(seed)
    model, cv = ConjugateRegression(random_state=seed), LeaveFutureOut(FIRST)
    exact, forward = (
        cross_validate_lfo(model, X, y, cv=cv, method=m) for m in ("exact", "forward")
    )
    loo = cross_validate_loo(model, X, y, cv=cv)
    found = [
        (exact.elpd, exact.n_fits),
        (forward.elpd, forward.n_fits),
        by_folds(model, X, y, TimeSeriesSplit(5, test_size=(N_ROWS - FIRST) // 5)),
        by_folds(model, X, y, KFold(5)),
        (loo.elpd, loo.n_fits),
    ]
    truth = true_elpd(model, X, y, mean)
    return [(name, elpd - truth, fits) for name, (elpd, fits) in zip(ESTIMATES, found, strict=True)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20)
    warnings.simplefilter("ignore", LFOWarning)  # leave-one-out's occasional high k
    rows = [row for seed in range(parser.parse_args().trials) for row in trial(seed)]
    runs = pd.DataFrame(rows, columns=["splitter", "error", "fits"]).groupby("splitter", sort=False)
    table = runs.agg(
        mean_error=("error", "mean"),
        its_se=("error", "sem"),
        sd=("error", "std"),
        fits=("fits", "mean"),
    )
    print(table.round(1).assign(estimates=pd.Series(ESTIMATES)).to_string())
