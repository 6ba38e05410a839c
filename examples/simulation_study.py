"""The paper's simulation study: PSIS against exact refits, on six models."""

import argparse
import math
import tempfile
import time
import warnings
from functools import partial
from itertools import product
from typing import Any

import pandas as pd
from joblib import Parallel, delayed

from sklfo import LeaveFutureOut, LFOWarning, cross_validate_lfo, cross_validate_loo
from sklfo.datasets import PAPER_MODELS, make_paper_series
from sklfo.models import BayesianAR, Normal, StudentT

FIRST_ORIGIN = 25
THRESHOLDS = (0.5, 0.6, 0.7)
# Weak, and the same at every origin.
PRIORS = {
    "domain": (0, 1),
    "intercept_prior": Normal(0, 10),
    "trend_prior": Normal(0, 1000),
    "sigma_prior": StudentT(3, 0, 10),
}


def run_series(name: str, trial: int, args: argparse.Namespace) -> list[dict[str, Any]]:
    """Every approximation's fits on one simulated series and, in the first trials, its error."""
    recipe = PAPER_MODELS[name]
    X, y = make_paper_series(name, args.rows, random_state=[list(PAPER_MODELS).index(name), trial])
    model = BayesianAR(
        len(recipe["ar"]), degree=len(recipe["trend"]) - 1, n_draws=args.draws, **PRIORS
    )
    with_exact, rows = trial < args.exact_trials, []
    settings = [*product(("forward", "backward"), THRESHOLDS), *[("combined", 0.7)] * with_exact]
    # The cache lets horizons and thresholds share fits. Exact refits have a seed of their own.
    with tempfile.TemporaryDirectory() as cache, warnings.catch_warnings():
        warnings.simplefilter("ignore", LFOWarning)  # counted under "reliable" instead
        for horizon in args.horizons:
            cv = LeaveFutureOut(FIRST_ORIGIN, horizon=horizon)
            metrics = ["rmse"] * args.rmse
            run = partial(
                cross_validate_lfo,
                model,
                X,
                y,
                cv=cv,
                metrics=metrics,
                memory=cache,
                progress=False,
            )
            exact = run(method="exact", random_state=2 * trial).totals if with_exact else {}
            results = [
                run(method=m, k_threshold=k, random_state=2 * trial + 1) for m, k in settings
            ]
            if horizon == 1 and with_exact:
                results.append(cross_validate_loo(model, X, y, cv=cv, random_state=trial))
            rows += [
                {
                    "model": name,
                    "trial": trial,
                    "method": result.method,
                    "horizon": horizon,
                    "threshold": result.k_threshold,
                    "elpd_error": result.elpd - exact.get("elpd", math.nan),
                    "rmse_error": result.totals.get("rmse", math.nan) - exact.get("rmse", math.nan),
                    "rmse": result.totals.get("rmse", math.nan),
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
        ("Standard error of that mean", "rmse_error", "sem"),
        ("Mean summed RMSE", "rmse", "mean"),
    ]:
        values = conditions[column].agg(statistic).unstack("model")[table["model"].unique()]
        if values.notna().any(axis=None):
            print(f"\n{title}\n{values.dropna(how='all').round(3).to_string()}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=2, help="the paper ran 100")
    parser.add_argument("--exact-trials", type=int, default=100, help="how many get exact refits")
    parser.add_argument("--horizons", type=int, nargs="+", default=[1, 4])
    parser.add_argument("--rmse", action=argparse.BooleanOptionalAction, default=True)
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
        tasks = (delayed(run_series)(name, trial, args) for name in args.models)
        found += [row for rows in Parallel(args.jobs)(tasks) for row in rows]
        if args.csv:
            pd.DataFrame(found).to_csv(args.csv, index=False)
        if time.monotonic() > deadline:
            break
    report(pd.DataFrame(found))
