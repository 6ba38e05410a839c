"""The spread of the total over seeds on real series, beside the mcse that each run reports."""

import argparse
import warnings
from typing import Any

import pandas as pd
from errors import rms

from sklfo import LeaveFutureOut, LFOWarning, cross_validate_lfo
from sklfo.datasets import load_lake_huron
from sklfo.models import BayesianAR, BayesianGP


def spread(name: str, model: Any, X: Any, y: Any, first: int, n_seeds: int) -> pd.DataFrame:
    rows = []
    for horizon in (1, 4):
        cv = LeaveFutureOut(first, horizon=horizon)
        for mode, moves in [("forward", False), ("moment matching", True)]:
            for seed in range(n_seeds):
                run = cross_validate_lfo(model, X, y, cv=cv, moment_match=moves, random_state=seed)
                rows.append((name, horizon, mode, run.elpd, run.mcse, run.n_fits, not run.reliable))
    table = pd.DataFrame(
        rows, columns=["data", "horizon", "mode", "elpd", "mcse", "fits", "warned"]
    )
    return table.groupby(["data", "horizon", "mode"]).agg(
        elpd=("elpd", "mean"),
        spread=("elpd", "std"),
        rms_mcse=("mcse", rms),
        fits=("fits", "mean"),
        warned=("warned", "sum"),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cherry", help="a CSV of the Kyoto flowering dates, with year and doy")
    parser.add_argument("--seeds", type=int, default=20)
    args = parser.parse_args()
    warnings.simplefilter("ignore", LFOWarning)
    huron = load_lake_huron(return_X_y=True)
    tables = [spread("Lake Huron", BayesianAR(4), *huron, 20, args.seeds)]
    if args.cherry:
        dates = pd.read_csv(args.cherry, sep=None, engine="python").dropna(subset="doy")
        model = BayesianGP(20, domain=(dates["year"].min(), dates["year"].max()))
        tables.append(spread("cherry", model, dates[["year"]], dates["doy"], 100, args.seeds))
    print(pd.concat(tables).round(3).to_string())
