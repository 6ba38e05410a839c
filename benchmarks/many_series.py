"""Ten times the series: the time of each step from a panel's table to its forecast.

The panel has 100 days, and 19 origins predict 2 days each. The model is SeasonalNaive,
whose fits cost nothing, so that the times are those of sklfo's own work.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from sklfo import LeaveFutureOut, compare, cross_validate_lfo, forecast, score_forecasts, stack
from sklfo.models import SeasonalNaive

MODELS = {period: SeasonalNaive(period, n_draws=1000) for period in (1, 7)}
SIZES = (10, 100, 1000)


def panel(n_series: int) -> pd.DataFrame:
    days = pd.date_range("2024-01-01", periods=100)
    sales = np.random.default_rng(0).normal(size=(n_series, len(days))).cumsum(axis=1)
    stores = np.arange(n_series).astype(str).repeat(len(days))
    return pd.DataFrame({"store": stores, "day": np.tile(days, n_series), "sales": sales.ravel()})


def seconds(n_series: int, pooled: bool) -> dict[str, float]:
    table, found = panel(n_series), {}
    labels: dict[str, Any] = {"groups": "day", "series": "store", "pooled": pooled}
    options = {"cv": LeaveFutureOut(80, horizon=2), "metrics": ["mase", "crps"]} | labels

    def timed(name: str, work: Callable[[], Any]) -> Any:
        start = time.perf_counter()
        result = work()
        found[name] = time.perf_counter() - start
        return result

    results = timed(
        "cross_validate_lfo",
        lambda: {k: cross_validate_lfo(m, table, "sales", **options) for k, m in MODELS.items()},
    )
    mixed = timed("stack", lambda: stack(results))
    timed("score_forecasts", lambda: score_forecasts(results[1].forecasts, like=results[7]))
    timed("compare", lambda: compare(results, metric="mase"))
    timed("compare by series", lambda: compare(results, metric="mase", by_series=True))
    timed("forecast", lambda: forecast(MODELS, table, "sales", horizon=7, weights=mixed, **labels))
    return found


if __name__ == "__main__":
    seconds(2, pooled=False)  # so that no timing includes imports
    for pooled in (False, True):
        times = pd.DataFrame({size: seconds(size, pooled) for size in SIZES})
        ratios = (times / times.shift(axis=1)).iloc[:, 1:].add_prefix("ratio to ")
        print(f"pooled={pooled}", times.join(ratios).round(2).to_string(), sep="\n")
