"""The paper's simulation study: PSIS against exact refits, on six models."""

import argparse
import tempfile
import time
import warnings
from itertools import product
from typing import Any

import pandas as pd
from joblib import Parallel, delayed

from sklfo import LeaveFutureOut, LFOWarning, cross_validate_lfo, cross_validate_loo
from sklfo.datasets import PAPER_MODELS, make_paper_series
from sklfo.models import BayesianAR

FIRST_ORIGIN = 25
HORIZONS = (1, 4)
METHODS = ("forward", "backward", "combined")
THRESHOLDS = (0.5, 0.6, 0.7)


def run_series(name: str, trial: int, n_rows: int, n_draws: int) -> list[dict[str, Any]]:
    """Every approximation's error against exact refits, on one simulated series."""
    recipe = PAPER_MODELS[name]
    X, y = make_paper_series(name, n_rows, random_state=[list(PAPER_MODELS).index(name), trial])
    model = BayesianAR(len(recipe["ar"]), degree=len(recipe["trend"]) - 1, n_draws=n_draws)
    rows = []
    # The cache lets horizons and thresholds share fits. Exact refits have a seed of their own.
    with tempfile.TemporaryDirectory() as cache, warnings.catch_warnings():
        warnings.simplefilter("ignore", LFOWarning)  # counted under "reliable" instead
        for horizon in HORIZONS:
            cv = LeaveFutureOut(FIRST_ORIGIN, horizon=horizon)
            shared = {"cv": cv, "metrics": "rmse", "memory": cache, "progress": False}
            exact = cross_validate_lfo(
                model, X, y, method="exact", random_state=2 * trial, **shared
            )
            results = [
                cross_validate_lfo(
                    model, X, y, method=method, k_threshold=k, random_state=2 * trial + 1, **shared
                )
                for method, k in product(METHODS, THRESHOLDS)
            ]
            if horizon == 1:
                results.append(cross_validate_loo(model, X, y, cv=cv, random_state=trial))
            rows += [
                {
                    "model": name,
                    "trial": trial,
                    "method": result.method,
                    "horizon": horizon,
                    "threshold": result.k_threshold,
                    "elpd_error": result.elpd - exact.elpd,
                    "rmse_error": result.totals.get("rmse", float("nan")) - exact.totals["rmse"],
                    "fit_share": result.n_fits / len(result.pointwise),
                    "reliable": result.reliable,
                }
                for result in results
            ]
    return rows


def report(table: pd.DataFrame) -> None:
    print(f"{table['trial'].nunique()} trials; {table['reliable'].mean():.1%} of runs reliable")
    conditions = table.groupby(["method", "horizon", "threshold", "model"])
    for title, column, statistic in [
        ("Fits per origin", "fit_share", "mean"),
        ("Mean error of the ELPD", "elpd_error", "mean"),
        ("Standard error of that mean", "elpd_error", "sem"),
        ("Standard deviation of the ELPD's error", "elpd_error", "std"),
        ("Mean error of the summed RMSE", "rmse_error", "mean"),
    ]:
        values = conditions[column].agg(statistic).unstack("model")[table["model"].unique()]
        print(f"\n{title}\n{values.dropna(how='all').round(3).to_string()}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=2, help="the paper ran 100")
    parser.add_argument(
        "--minutes", type=float, default=float("inf"), help="start no trial after this"
    )
    parser.add_argument(
        "--models", nargs="+", choices=list(PAPER_MODELS), default=list(PAPER_MODELS)
    )
    parser.add_argument("--rows", type=int, default=200)
    parser.add_argument("--draws", type=int, default=4000)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--csv", help="write every run here, after each trial")
    args = parser.parse_args()

    deadline, found = time.monotonic() + 60 * args.minutes, []
    for trial in range(args.trials):
        tasks = (delayed(run_series)(name, trial, args.rows, args.draws) for name in args.models)
        found += [row for rows in Parallel(args.jobs)(tasks) for row in rows]
        if args.csv:
            pd.DataFrame(found).to_csv(args.csv, index=False)
        if time.monotonic() > deadline:
            break
    report(pd.DataFrame(found))
