"""How well does an AR(4) model forecast the level of Lake Huron?"""

import argparse
import time

import numpy as np
import pandas as pd
from sklearn.model_selection import cross_val_score

from sklfo import LeaveFutureOut, cross_validate_lfo, cross_validate_loo
from sklfo.datasets import load_lake_huron
from sklfo.models import BayesianAR, StudentT

X, y = load_lake_huron(return_X_y=True)


def quick() -> None:
    model = BayesianAR(order=4, random_state=0)
    for horizon in (1, 4):
        start = time.perf_counter()
        print(cross_validate_lfo(model, X, y, cv=LeaveFutureOut(20, horizon=horizon)))
        print(f"  took {time.perf_counter() - start:.1f} s\n")

    cv = LeaveFutureOut(20, block_size=None)
    scores = cross_val_score(model, X, y, cv=cv, scoring=cv.make_scorer())
    print(f"Through scikit-learn's cross_val_score, horizon 1: ELPD {scores.sum():.2f}")


def full(n_seeds: int) -> None:
    """The paper's case study, with its priors."""
    model = BayesianAR(4, intercept_prior=StudentT(3, 579, 10), sigma_prior=StudentT(3, 0, 10))
    metrics = ["rmse", "elpd_simulated", "elpd_marginal"]
    rows = {}
    for horizon in (1, 4):
        cv = LeaveFutureOut(20, horizon=horizon)
        for method in ("exact", "forward", "backward", "combined"):
            options = {"method": method, "k_threshold": 0.6 if method == "backward" else 0.7}
            results = [
                cross_validate_lfo(
                    model, X, y, cv=cv, metrics=metrics, n_jobs=-1, random_state=seed, **options
                )
                for seed in range(n_seeds)
            ]
            runs = pd.DataFrame([{**r.totals, "mcse": r.mcse, "fits": r.n_fits} for r in results])
            rows[horizon, method] = runs.mean()
    print(pd.DataFrame(rows).T.rename_axis(["horizon", "method"]).round(2).to_string())
    loo = [cross_validate_loo(model, X, y, random_state=seed).elpd for seed in range(n_seeds)]
    print(f"\nPSIS-LOO on the same rows: {np.mean(loo):.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="every method, exact refits included")
    parser.add_argument("--seeds", type=int, default=1, help="with --full, average over this many")
    args = parser.parse_args()
    if args.full:
        full(args.seeds)
    else:
        quick()
