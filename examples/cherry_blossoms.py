"""The paper's second case study: when do the cherry trees of Kyoto flower?

The CSV needs the columns year and doy (day of the year). The data are from Aono and Kazui (2008)
and Aono and Saito (2010); the repository paul-buerkner/LFO-CV-paper has them in this form.
"""

import argparse
import csv
import tempfile
import time

import pandas as pd

from sklfo import LeaveFutureOut, cross_validate_lfo, cross_validate_loo
from sklfo.models import BayesianGP


def read(path: str) -> tuple[pd.DataFrame, pd.Series]:
    """The years that have a flowering date."""
    try:
        table = pd.read_csv(
            path, sep=None, engine="python", encoding="utf-8-sig", skipinitialspace=True
        )
        table = table.rename(columns=lambda name: name.strip().lower())[["year", "doy"]]
        table = table.dropna(subset="doy").apply(pd.to_numeric).sort_values("year")
    except (OSError, KeyError, ValueError, csv.Error) as error:
        raise SystemExit(
            f"{path} must be a UTF-8 CSV with numbers under year and doy: {error}"
        ) from None
    if len(table) <= 100:
        raise SystemExit(
            f"{path} has {len(table)} flowering dates; the first origin needs over 100."
        )
    return table[["year"]], table["doy"]


def main(path: str, methods: list[str], horizons: list[int], n_seeds: int) -> None:
    X, y = read(path)
    model = BayesianGP(20, domain=(X["year"].min(), X["year"].max()))
    rows = []
    with tempfile.TemporaryDirectory() as cache:  # the horizons share their fits
        for method in methods:
            options = {"method": method, "k_threshold": 0.6 if method == "backward" else 0.7}
            for horizon in horizons:
                cv = LeaveFutureOut(100, horizon=horizon)
                for seed in range(1 if method == "exact" else n_seeds):
                    start = time.perf_counter()
                    result = cross_validate_lfo(
                        model, X, y, cv=cv, random_state=seed, memory=cache, n_jobs=-1, **options
                    )
                    seconds = time.perf_counter() - start
                    rows.append((method, horizon, result.elpd, result.mcse, result.n_fits, seconds))
    table = pd.DataFrame(rows, columns=["method", "horizon", "elpd", "mcse", "fits", "seconds"])
    print(table.groupby(["method", "horizon"], sort=False).mean().round(2).to_string())
    loo = cross_validate_loo(model, X, y, cv=LeaveFutureOut(100), random_state=0)
    print(f"\nPSIS-LOO on the same {len(loo.pointwise)} rows: {loo.elpd:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("csv")
    parser.add_argument(
        "--methods",
        nargs="+",
        default=["forward"],
        choices=["forward", "combined", "backward", "exact"],
    )
    parser.add_argument("--horizons", nargs="+", type=int, default=[1, 4])
    parser.add_argument("--seeds", type=int, default=1, help="average PSIS over this many")
    args = parser.parse_args()
    main(args.csv, args.methods, args.horizons, args.seeds)
