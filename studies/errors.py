"""The table of errors that the accuracy studies print."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from sklfo import LFOResult


def rms(values: pd.Series) -> float:
    return float(np.sqrt(np.mean(values**2)))


def summarise(runs: Iterable[tuple[str, LFOResult, np.ndarray]]) -> pd.DataFrame:
    """One row per label, from results and their true pointwise scores.

    ``misled`` counts reliable results that are off by more than 1 plus four mcse.
    """
    table = pd.DataFrame(
        {
            "label": label,
            "error": result.elpd - exact.sum(),
            "origin": np.abs(result.pointwise["elpd"] - exact).max(),
            "mcse": result.mcse,
            "fits": result.n_fits,
            "tempered": result.pointwise["tempered"].sum(),
            "warned": not result.reliable,
        }
        for label, result, exact in runs
    )
    table["size"] = table["error"].abs()
    table["misled"] = ~table["warned"] & (table["size"] > 1 + 4 * table["mcse"])
    return table.groupby("label", sort=False).agg(
        runs=("error", "size"),
        rms_error=("error", rms),
        mean_error=("error", "mean"),
        worst=("size", "max"),
        worst_origin=("origin", "max"),
        rms_mcse=("mcse", rms),
        fits=("fits", "mean"),
        tempered=("tempered", "mean"),
        warned=("warned", "sum"),
        misled=("misled", "sum"),
    )
