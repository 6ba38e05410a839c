"""Wall time of PSIS beside serial exact refits, on the paper's six models."""

from functools import partial

from timing import seconds

from sklfo import LeaveFutureOut, cross_validate_lfo
from sklfo.datasets import PAPER_MODELS, make_paper_series
from sklfo.models import BayesianAR

N_SEEDS = 5

for name, recipe in PAPER_MODELS.items():
    model = BayesianAR(len(recipe["ar"]), degree=len(recipe["trend"]) - 1)
    runs = [
        partial(
            cross_validate_lfo,
            model,
            *make_paper_series(name, random_state=seed),
            cv=LeaveFutureOut(25),
            random_state=seed,
            progress=False,
        )
        for seed in range(N_SEEDS)
    ]
    exact, *forward = seconds(partial(runs[0], method="exact"), *runs, repeats=2)
    mean = sum(forward) / N_SEEDS
    print(f"{name:<14} exact {exact:.1f} s, PSIS {mean:.2f} s, {exact / mean:.0f}x")
