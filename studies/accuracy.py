"""PSIS against the closed form, on quadratic-trend series of 200 rows with first origin 25."""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from errors import summarise

from sklfo import LeaveFutureOut, LFOResult, LFOWarning, cross_validate_lfo
from sklfo.datasets import make_paper_series
from sklfo.models import ConjugateRegression, InverseGamma, Normal

FIRST = 25
MODES: dict[str, dict[str, Any]] = {
    "forward": {},
    "combined": {"method": "combined"},
    "moment matching": {"moment_match": True},
    "backward, threshold 0.6": {"method": "backward", "k_threshold": 0.6},
}
MODEL = ConjugateRegression(
    intercept_prior=Normal(0, 50), coef_prior=Normal(0, 50), variance_prior=InverseGamma(1, 1)
)


def runs(n_series: int) -> Iterator[tuple[str, LFOResult, np.ndarray]]:
    cv = LeaveFutureOut(FIRST)
    for seed in range(n_series):
        time, y = make_paper_series("quadratic", random_state=seed)
        X = np.hstack([time, time**2])
        exact = MODEL.fit(X[:FIRST], y[:FIRST]).log_predictive_density(X[FIRST:], y[FIRST:])
        for mode, options in MODES.items():
            yield mode, cross_validate_lfo(MODEL, X, y, cv=cv, random_state=seed, **options), exact


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=100)
    warnings.simplefilter("ignore", LFOWarning)
    print(summarise(runs(parser.parse_args().series)).round(3).to_string())
