"""Ranking models by their results."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sklfo._checks import check_choice
from sklfo._numerics.autocorrelation import correlated_lags, overlap, standard_error_of_sum
from sklfo._numerics.model_weights import pseudo_bma_plus_weights, stacking_weights
from sklfo._results.result import LFOResult

# Below these, the normal approximation behind se_diff is poor (Sivula et al. 2020).
_SMALL_DIFFERENCE = 4
_SHORT_SAMPLE = 100


class Comparison(pd.DataFrame):
    """A DataFrame that prints all its columns, and shows model names as typed in notebooks."""

    def __repr__(self) -> str:
        return self.to_string(float_format="{:.2f}".format)

    def _repr_html_(self) -> str:
        return self.to_html(
            classes=["tex2jax_ignore", "mathjax_ignore"], float_format="{:.2f}".format
        )


def compare(results: Mapping[Any, LFOResult], *, weights: str = "stacking") -> pd.DataFrame:
    """Rank models that were scored on the same data, origins and horizon.

    Parameters
    ----------
    results : dict of LFOResult
        By model name.
    weights : {"stacking", "pseudo-bma+"}, default="stacking"
        How to compute ``weight``. Stacking finds the mixture that forecasts best; pseudo-BMA+
        measures how sure it is that each model is the best one.

    Returns
    -------
    DataFrame
        Indexed by name, best first.

        - ``elpd``, ``se``, ``n_fits`` and ``reliable`` are each result's own.
        - ``elpd_diff`` is the ELPD minus the best one, and ``se_diff`` its standard error from
          the paired differences, allowing for overlap and serial correlation.
        - ``weight`` is non-negative and sums to 1.
        - ``too_close`` marks a model within 4, or within two standard or Monte Carlo errors, of the
          best. Overlapping origins count each step several times, and the 4 grows to match.
        - ``too_short`` marks fewer than 100 non-overlapping origins, where ``se_diff`` is rough.

    Examples
    --------
    >>> from sklfo import compare, cross_validate_lfo
    >>> from sklfo.datasets import load_lake_huron
    >>> from sklfo.models import BayesianAR, BayesianTrend
    >>> X, y = load_lake_huron(return_X_y=True)
    >>> models = {"line": BayesianTrend(1), "AR(2)": BayesianAR(2)}
    >>> results = {name: cross_validate_lfo(m, X, y, random_state=0) for name, m in models.items()}
    >>> compare(results).index.tolist()
    ['AR(2)', 'line']
    """
    check_choice(weights, "weights", ("stacking", "pseudo-bma+"))
    _require_comparable(results)
    ranked = dict(sorted(results.items(), key=lambda item: -item[1].elpd))
    best = next(iter(ranked.values()))
    if not math.isfinite(best.elpd):
        raise ValueError("Every model has an ELPD of -inf, so they cannot be ranked.")

    names = ("elpd", "se", "mcse", "n_fits", "reliable")
    table = pd.DataFrame(
        {name: [getattr(result, name) for result in ranked.values()] for name in names},
        index=pd.Index(list(ranked), name="model", tupleize_cols=False),
    )
    table["elpd_diff"] = table["elpd"] - best.elpd
    table["se_diff"] = [difference_error(result, best) for result in ranked.values()]

    scored = best.pointwise["elpd"].dropna().index
    pointwise = np.column_stack([r.pointwise["elpd"].reindex(scored) for r in ranked.values()])
    repeats = max(1, best.horizon / best.step)
    if weights == "stacking":
        table["weight"] = stacking_weights(pointwise)
    else:
        differences = (pointwise - pointwise[:, :1])[:, np.isfinite(table["elpd"])]
        lags = max(
            correlated_lags(column, overlap(best.horizon, best.step)) for column in differences.T
        )
        block_length = max(1, min(2 * lags + 1, len(scored) // 4))
        table["weight"] = pseudo_bma_plus_weights(pointwise / repeats, block_length)

    noise = 2 * np.fmax(table["se_diff"], np.hypot(table["mcse"], best.mcse))
    close = -table["elpd_diff"] < np.fmax(noise, _SMALL_DIFFERENCE * repeats)
    table["too_close"] = close & (np.arange(len(table)) > 0)
    table["too_short"] = len(scored) / repeats < _SHORT_SAMPLE
    columns = [
        "elpd",
        "se",
        "elpd_diff",
        "se_diff",
        "weight",
        "too_close",
        "too_short",
        "n_fits",
        "reliable",
    ]
    return Comparison(table[columns])


def difference_error(result: LFOResult, other: LFOResult, metric: str = "elpd") -> float:
    """Standard error of the difference of two totals."""
    if result is other:
        return 0.0
    if result.by_series is not None and other.by_series is not None:
        pairs = [(part, other.by_series[name]) for name, part in result.by_series.items()]
        return math.hypot(*(difference_error(*pair, metric) for pair in pairs))
    differences = (result.pointwise[metric] - other.pointwise[metric]).to_numpy()
    return standard_error_of_sum(differences, overlap(result.horizon, result.step))


def _require_comparable(results: Mapping[Any, LFOResult]) -> None:
    if not isinstance(results, Mapping) or not results:
        raise ValueError("compare needs a dict of results by name, such as {'AR(2)': result, ...}.")
    for name, result in results.items():
        if not isinstance(result, LFOResult):
            raise TypeError(
                f"{name!r} is a {type(result).__name__}, not a result of cross_validate_lfo."
            )
    (first_name, first), *others = results.items()
    for name, result in others:
        mismatch = find_mismatch(first, result)
        if mismatch is None and (first.method == "loo") != (result.method == "loo"):
            mismatch = "tasks: one is leave-one-out, which sees the future"
        if mismatch is not None:
            raise ValueError(f"{first_name!r} and {name!r} were scored on different {mismatch}.")


def find_mismatch(first: LFOResult, second: LFOResult) -> str | None:
    """Why two results cannot be set side by side, or None if they can."""
    for setting in ("horizon", "gap"):
        values = getattr(first, setting), getattr(second, setting)
        if values[0] != values[1]:
            return f"{setting}s ({values[0]} and {values[1]}). Use one cv for all models"
    if first._data_digest != second._data_digest:
        return (
            "data: y or its time steps differ. To compare a model of a transformed y, wrap it in "
            "TransformedTargetRegressor"
        )
    if set(first.pointwise.index) != set(second.pointwise.index):
        return "origins. Use one cv for all models"
    return None
