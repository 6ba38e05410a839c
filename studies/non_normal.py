"""PSIS against quadrature or exact refits, for posteriors that are far from normal."""

import argparse
import sys
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from errors import summarise

from sklfo import LeaveFutureOut, LFOResult, LFOWarning, cross_validate_lfo
from sklfo.models import BayesianAR

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from grid_models import CASES, GridModel, quadrature

MODES: dict[str, dict[str, Any]] = {
    "forward": {},
    "combined": {"method": "combined"},
    "moment matching": {"moment_match": True},
}


def runs(name: str, n_series: int, n_seeds: int) -> Iterator[tuple[str, LFOResult, np.ndarray]]:
    cv = LeaveFutureOut(CASES[name].first)
    for series in range(n_series):
        grid = quadrature(name, series)
        exact = np.diff(grid.log_evidences)[CASES[name].first :]
        for seed in range(n_seeds):
            model = GridModel(name, series, random_state=n_seeds * series + seed)
            for mode, options in MODES.items():
                result = cross_validate_lfo(model, None, grid.y, cv=cv, **options)
                yield f"{name}: {mode}", result, exact


def take_off(n_series: int) -> Iterator[tuple[str, LFOResult, np.ndarray]]:
    """A trend sets in, and the AR coefficient jumps from 0 to 1. The truth is by exact refits."""
    for seed in range(n_series):
        y = np.random.default_rng(seed).normal(size=100) + 1.5 * np.arange(-70, 30).clip(0)
        run = partial(cross_validate_lfo, BayesianAR(1), None, y, cv=LeaveFutureOut(50))
        exact = run(method="exact", random_state=seed).pointwise["elpd"].to_numpy()
        for mode, options in MODES.items():
            yield f"an AR coefficient that jumps: {mode}", run(random_state=seed, **options), exact


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=10)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    warnings.simplefilter("ignore", LFOWarning)
    found = (run for name in CASES for run in runs(name, args.series, args.seeds))
    print(summarise([*found, *take_off(args.series)]).round(3).to_string())
