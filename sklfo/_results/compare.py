"""Ranking models by their results.

All models are scored at the same origins, so a difference between two totals takes its error from
the differences at each origin. Those cancel the noise that the models share.
"""

import html
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from sklfo._checks import check_choice, listed
from sklfo._exceptions import LFOWarning
from sklfo._numerics.autocorrelation import correlated_lags, standard_error_of_sum
from sklfo._numerics.model_weights import pseudo_bma_plus_weights, stacking_weights
from sklfo._results.blocks import blocks_by_series
from sklfo._results.cautions import is_too_short, luck_note
from sklfo._results.layouts import of_series, on_one_layout, split_by_series
from sklfo._results.merits import merits_of
from sklfo._results.pairing import require_comparable, require_results
from sklfo._results.result import LFOResult
from sklfo._results.shared_series import left_out_message, on_shared_series, shared_and_other
from sklfo._results.summary import NO_MATHJAX, metric_mean

# Below this difference in ELPD, the normal approximation behind se_diff is poor: Sivula, Magnusson,
# Matamoros and Vehtari (2020), "Uncertainty in Bayesian leave-one-out cross-validation based model
# comparison".
_SMALL_DIFFERENCE = 4


class Comparison(pd.DataFrame):
    """A DataFrame that prints all its columns, and shows model names as typed in notebooks."""

    def __repr__(self) -> str:
        return "\n".join([self.to_string(**self._formats()), *self._footnotes()])

    def _repr_html_(self) -> str:
        notes = (f'<p class="{NO_MATHJAX}">{html.escape(n)}</p>' for n in self._footnotes())
        return "".join([self.to_html(classes=NO_MATHJAX, **self._formats()), *notes])

    def _footnotes(self) -> list[str]:
        """The lines under the table: series left out, a lucky winner, and models not to trust."""
        notes = [left_out_message(self.attrs["left_out"])] if self.attrs.get("left_out") else []
        notes += self.attrs.get("notes", [])
        reliable = self.get("reliable")
        if isinstance(reliable, pd.Series) and reliable.dtype == bool and not reliable.all():
            notes.append(
                f"Do not trust the scores of {listed(list(map(repr, self.index[~reliable])))} yet. "
                "Printing a model's result says why, and what to do."
            )
        return notes

    def _formats(self) -> dict[str, Any]:
        """Arguments for printing: two decimals, or four digits for a metric in small units."""
        formatters = {}
        for name, column in self.select_dtypes(float).items():
            size = column[np.isfinite(column)].abs().max()
            small = 0 < size < 10 and name not in ("weight", "p_worse") and "elpd" not in self
            formatters[name] = f"{{:.{3 - math.floor(math.log10(size)) if small else 2}f}}".format
        return {"formatters": formatters, "na_rep": "-"}


def compare(
    results: Mapping[Any, LFOResult],
    *,
    metric: str = "elpd",
    reference: Any = None,
    weights: str = "stacking",
    greater_is_better: bool | None = None,
    shared_series: bool = False,
    series: Any = None,
    by_series: bool = False,
) -> pd.DataFrame:
    """Rank models that were scored on the same data, origins and horizon.

    Parameters
    ----------
    results : dict of LFOResult
        By model name. A pooled panel may stand beside one with a model for each series.
    metric : str, default="elpd"
        The name of a metric that every result holds. ``"coverage"`` is best nearest its nominal
        level, and ``"pit"`` nearest a mean of one half.
    reference : model name, optional
        The model that the differences are taken from. By default the best one.
    weights : {"stacking", "pseudo-bma+"}, default="stacking"
        How to compute ``weight``. Stacking finds the mixture that forecasts best; pseudo-BMA+
        measures how sure it is that each model is the best one, by a Bayesian bootstrap of blocks
        of origins.
    greater_is_better : bool, optional
        The direction of a metric of your own, in place of the one that it was run with.
    shared_series : bool, default=False
        Compare on the series that every result has, as after ``on_error="skip"``. The others are
        warned of, printed under the table and listed in its ``attrs["left_out"]``.
    series : name of a series, optional
        Compare on this series of a panel alone. A pooled model's ELPD is that of all series
        together, so one series has an ELPD only from the metric ``"elpd_row"`` at horizon 1.
    by_series : bool, default=False
        Compare on each series alone, in one table whose index has the series and the model.

    Returns
    -------
    DataFrame
        Indexed by name, best first. For another metric, its name takes the place of ``elpd``.

        - ``elpd``, ``se``, ``n_fits`` and ``reliable`` are each result's own.
        - ``mean``, for metrics other than the ELPD, is the mean that the result prints.
        - ``elpd_diff`` is the total minus the reference's, and ``se_diff`` its standard error from
          the paired differences, allowing for overlap and serial correlation.
        - ``p_worse`` is the probability that the model is worse than the reference, if the
          difference is normal with that error. It is NaN for the reference.
        - ``weight``, for the ELPD only, is non-negative and sums to 1.
        - ``too_close`` marks a model within two standard errors of the reference; for the ELPD,
          also within two Monte Carlo errors, or within 4. Overlapping origins count each step
          several times, and the 4 grows to match.
        - ``too_short`` marks a model whose verdict could change with more origins, because there
          are fewer than 100 that do not overlap and ``se_diff`` is itself rough. Lower
          ``min_train_size`` or ``step`` then. A clear lead is never marked.

        If six models or more are too close to tell apart, a note under the table and in its
        ``attrs["notes"]`` says how much of the winner's lead luck alone would give.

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
    check_choice(shared_series, "shared_series", (True, False))
    check_choice(by_series, "by_series", (True, False))
    require_results(results, "compare")
    if by_series and series is not None:
        raise ValueError("series= picks one series, and by_series=True shows all. Pass only one.")
    options = metric, reference, weights, greater_is_better
    if by_series:
        table, left_out = _compared_by_series(results, options, shared_series)
    else:
        results = on_one_layout({name: of_series(one, series) for name, one in results.items()})
        results, left_out = on_shared_series(results) if shared_series else (results, [])
        table = _compared(results, *options)
    comparison = Comparison(table)
    comparison.attrs = table.attrs
    if left_out:
        comparison.attrs["left_out"] = left_out
        warnings.warn(left_out_message(left_out), LFOWarning, stacklevel=2)
    return comparison


def _compared_by_series(
    results: Mapping[Any, LFOResult], options: tuple[Any, ...], shared_series: bool
) -> tuple[pd.DataFrame, list[Any]]:
    """The tables of all series as one, and the names of those that some result lacks."""
    parts = {model: split_by_series(result) for model, result in results.items()}
    shared, left_out = shared_and_other(parts, results)
    if left_out and not shared_series:
        raise ValueError(
            f"Not every result has the series {listed([repr(name) for name in left_out])}. Pass "
            "shared_series=True to compare, which leaves those out."
        )
    tables = []
    for name in shared:
        try:
            tables.append(_compared({model: one[name] for model, one in parts.items()}, *options))
        except ValueError as error:
            raise ValueError(f"In series {name!r}: {error}") from None
    table = pd.concat(tables)
    names = pd.Index(shared, name="series", tupleize_cols=False).repeat(len(results))
    table.index, table.attrs = pd.MultiIndex.from_arrays([names, table.index]), {}
    return table, left_out


def _compared(
    results: Mapping[Any, LFOResult],
    metric: str,
    reference: Any,
    weights: str,
    greater_is_better: bool | None,
) -> pd.DataFrame:
    """The table that ``compare`` describes, of results that have one layout."""
    require_comparable(results)
    merits = merits_of(results, metric, greater_is_better)
    totals = {name: float(merit.sum()) for name, merit in merits.items()}
    names = sorted(results, key=lambda name: -totals[name])
    if reference is not None and reference not in results:
        raise ValueError(
            f"reference must be one of {listed(list(map(repr, names)))}; got {reference!r}."
        )
    reference = names[0] if reference is None else reference
    if not math.isfinite(totals[reference]):
        if metric == "elpd" and reference == names[0]:
            raise ValueError(
                "Every model has an ELPD of -inf, so they cannot be ranked. "
                "Print a result to see which value of y was impossible."
            )
        raise ValueError(
            f"The {metric} of {reference!r} is infinite, so it cannot be the reference. Name "
            "another model as reference."
        )

    ranked, base = [results[name] for name in names], results[reference]
    table = pd.DataFrame(index=pd.Index(names, name="model", tupleize_cols=False))
    table[metric] = [r.elpd if metric == "elpd" else r.totals[metric] for r in ranked]
    if metric == "elpd":
        table["se"] = [result.se for result in ranked]
    else:
        table["se"] = [_error_of_sum(result.pointwise[metric], base) for result in ranked]
        table["mean"] = [metric_mean(result, metric)[0] for result in ranked]
    table[f"{metric}_diff"] = table[metric] - table[metric].iloc[names.index(reference)]
    table["se_diff"] = [difference_error(result, base, metric) for result in ranked]

    repeats = float(np.mean([one.repeats for one in blocks_by_series(base).values()]))

    def distances_from(other: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """How far each model is behind that one, the error of that, and whether it is too close."""
        behind = np.array([totals[other] - totals[name] for name in names])
        error = np.array([_error_of_sum(merits[name] - merits[other], base) for name in names])
        margin = 2 * error
        if metric == "elpd":
            noise = [math.hypot(result.mcse, results[other].mcse) for result in ranked]
            margin = np.fmax(np.fmax(margin, 2 * np.array(noise)), _SMALL_DIFFERENCE * repeats)
        return behind, error, (np.abs(behind) < margin) | (behind == 0)

    is_other = np.array([name != reference for name in names])
    behind, error, is_close = distances_from(reference)
    with np.errstate(divide="ignore", invalid="ignore"):
        z_scores = np.select([behind == 0, np.isinf(behind)], [0, behind], behind / error)
    table["p_worse"] = np.where(is_other, ndtr(z_scores), np.nan)
    if metric == "elpd":
        table["weight"] = _model_weights(ranked, weights, repeats)
    table["too_close"] = is_close & is_other
    n_origins = merits[reference].count() / repeats
    table["too_short"] = is_too_short(z_scores, is_close, n_origins) & is_other
    table["n_fits"] = [result.n_fits for result in ranked]
    table["reliable"] = [result.reliable for result in ranked]
    near_best = is_close if reference == names[0] else distances_from(names[0])[2]
    if note := luck_note(np.array([totals[name] for name in names])[near_best]):
        table.attrs["notes"] = [note]
    return table


def _model_weights(ranked: list[LFOResult], kind: str, repeats: float) -> np.ndarray:
    """Stacking or pseudo-BMA+ weights for the results, which come best first.

    For pseudo-BMA+ the scores are divided by ``repeats``, the number of origins that predict a
    step, so that each step counts once.
    """
    best = ranked[0]
    scored = best.pointwise["elpd"].dropna().index
    pointwise = np.column_stack([result.pointwise["elpd"].reindex(scored) for result in ranked])
    if kind == "stacking":
        return stacking_weights(pointwise)
    differences = (pointwise - pointwise[:, :1])[:, np.isfinite([r.elpd for r in ranked])]
    overlap = max(one.lags for one in blocks_by_series(best).values())
    lags = max(correlated_lags(one, overlap) for one in differences.T)
    # A block of the bootstrap spans the correlated lags on both sides of an origin, but is short
    # enough to leave at least four blocks.
    block_length = max(1, min(2 * lags + 1, len(scored) // 4))
    return pseudo_bma_plus_weights(pointwise / repeats, block_length)


def difference_error(result: LFOResult, other: LFOResult, metric: str = "elpd") -> float:
    """The standard error of the difference between two results' totals, paired by origin."""
    if result is other:
        return 0.0
    return _error_of_sum(result.pointwise[metric] - other.pointwise[metric], result)


def _error_of_sum(values: pd.Series, result: LFOResult) -> float:
    """The standard error of the sum of ``values``, which are indexed like ``result.pointwise``.

    It allows for the overlap of that result's blocks. The errors of independent series add in
    quadrature.
    """
    parts = [values]
    if result.by_series is not None:
        parts = [part for _, part in values.groupby(values.index.codes[0])]
    lags = max(one.lags for one in blocks_by_series(result).values())
    return math.hypot(*(standard_error_of_sum(part.to_numpy(), lags) for part in parts))
