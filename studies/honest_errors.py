"""Whether mcse is honest in every mode, from 3 to 200 parameters.

The models are those of tests/hierarchical.py, which have exact draws and evidences by quadrature.
A row is honest if its reliable runs lie within 2 mcse of the truth nine times in ten, and mcse is
within a factor of 2 of the spread over seeds.
"""

import argparse
import sys
import warnings
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from errors import rms

from sklfo import LeaveFutureOut, LFOWarning, cross_validate_lfo

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import hierarchical as models

CASES = {
    "1 regressor": partial(models.regressors, n_columns=1, n_rows=200),
    "15 regressors": partial(models.regressors, n_columns=15, n_rows=200),
    "35 regressors": partial(models.regressors, n_columns=35, n_rows=300),
    "weekly": models.weekly,
    "funnel": models.funnel,
    "counts": models.counts,
    "hinges": models.hinges,
    "120 regressors": models.regressors,
    "197 regressors": partial(models.regressors, n_columns=197),
    "panel": models.panel,
}
MODES: dict[str, dict[str, Any]] = {
    "forward": {},
    "combined": {"method": "combined"},
    "moves": {"moment_match": True},
    "backward": {"method": "backward", "k_threshold": 0.6},
    "exact": {"method": "exact"},
}
N_CHECKED_ORIGINS = 20


@cache
def truths(case: str, horizon: int) -> tuple[float, pd.Series]:
    """The total, and the scores at a few origins."""
    problem = CASES[case]()
    checked = np.linspace(
        problem.first, problem.times[-1] + 1 - horizon, N_CHECKED_ORIGINS, dtype=int
    )
    evidence = np.vectorize(partial(models.log_evidence, problem))
    scores = pd.Series(evidence(checked + horizon) - evidence(checked), checked)
    return models.true_total(problem, horizon), scores


def runs(case: str, mode: str, n_seeds: int, horizon: int) -> Iterator[dict[str, float]]:
    problem, (truth, scores) = CASES[case](), truths(case, horizon)
    cv = LeaveFutureOut(problem.first, horizon=horizon)
    for seed in range(n_seeds):
        model = models.estimator_for(problem, random_state=seed)
        result = cross_validate_lfo(
            model, problem.X, problem.y, groups=problem.times, cv=cv, **MODES[mode]
        )
        yield {
            "error": result.elpd - truth,
            "origin": rms(result.pointwise.loc[scores.index, "elpd"] - scores),
            "mcse": result.mcse,
            "fits": result.n_fits,
            "reliable": result.reliable,
        }


def summary(table: pd.DataFrame) -> dict[str, float]:
    trusted = table[table["reliable"]]
    return {
        "rms error": rms(table["error"]),
        "mean error": table["error"].mean(),
        "spread": table["error"].std(),
        "mcse": rms(table["mcse"]),
        "reliable": table["reliable"].mean(),
        "within 2 mcse": (trusted["error"].abs() <= 2 * trusted["mcse"]).mean(),
        "one origin": rms(table["origin"]),
        "fits": table["fits"].mean(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--horizon", type=int, default=1)
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=list(CASES))
    parser.add_argument("--modes", nargs="+", default=list(MODES)[:3], choices=list(MODES))
    args = parser.parse_args()
    warnings.simplefilter("ignore", LFOWarning)
    for case in args.cases:
        for mode in args.modes:
            found = summary(pd.DataFrame(runs(case, mode, args.seeds, args.horizon)))
            figures = ", ".join(f"{name} {value:.3g}" for name, value in found.items())
            print(f"{case}, {mode}: {figures}", flush=True)
