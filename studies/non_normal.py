"""PSIS against quadrature, for posteriors that are far from normal."""

import argparse
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from errors import summarise

from sklfo import LeaveFutureOut, LFOResult, LFOWarning, cross_validate_lfo

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from grid_models import CASES, GridModel, quadrature


def runs(name: str, n_series: int, n_seeds: int) -> Iterator[tuple[str, LFOResult, np.ndarray]]:
    cv = LeaveFutureOut(CASES[name].first)
    for series in range(n_series):
        grid = quadrature(name, series)
        exact = np.diff(grid.log_evidences)[CASES[name].first :]
        for seed in range(n_seeds):
            model = GridModel(name, series, random_state=n_seeds * series + seed)
            for mode, moves in [("forward", False), ("moment matching", True)]:
                result = cross_validate_lfo(model, None, grid.y, cv=cv, moment_match=moves)
                yield f"{name}: {mode}", result, exact


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=10)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    warnings.simplefilter("ignore", LFOWarning)
    found = (run for name in CASES for run in runs(name, args.series, args.seeds))
    print(summarise(found).round(3).to_string())
