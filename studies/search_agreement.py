"""Does LFOSearchCV pick the AR order that exact refits pick, on simulated AR(2) series?"""

import pandas as pd
from joblib import Parallel, delayed

from sklfo import LeaveFutureOut, LFOSearchCV
from sklfo.datasets import make_paper_series
from sklfo.models import BayesianAR

N_TRIALS = 40


def trial(seed: int) -> dict[str, float]:
    X, y = make_paper_series("AR2-only", 150, random_state=seed)
    search = LFOSearchCV(BayesianAR(), {"order": [1, 2, 3]}, cv=LeaveFutureOut(25), refit=False)
    fast = search.set_params(random_state=2 * seed).fit(X, y).cv_results_
    choice = search.best_index_
    exact = search.set_params(random_state=2 * seed + 1, method="exact").fit(X, y).cv_results_
    return {
        "same choice": choice == search.best_index_,
        "same or within one se_diff": -exact["score_diff"][choice] <= exact["se_diff"][choice],
        "share of the fits": fast["n_fits"].sum() / exact["n_fits"].sum(),
    }


print(
    pd.DataFrame(Parallel(-1)(delayed(trial)(seed) for seed in range(N_TRIALS))).mean().to_string()
)
