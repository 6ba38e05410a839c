"""Plots that compare models."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sklfo._checks import listed
from sklfo._results.compare import compare
from sklfo._results.layouts import of_series, on_one_layout
from sklfo._results.pairing import require_results
from sklfo._results.result import LFOResult
from sklfo.plot._axes import (
    axes_or_new,
    legend_above,
    legend_of_names,
    literal,
    one_series,
    time_values,
    title_series,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BESIDE: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}  # a legend's place


def plot_cumulative_difference(
    results: Mapping[Any, LFOResult],
    *,
    reference: Any = None,
    series: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each model's running ELPD minus that of ``reference``, by default the best model.

    In a panel that is the best over all series, so that the plots of its series share a reference.
    """
    require_results(results, "plot_cumulative_difference")
    ranking = compare(results).index
    results = on_one_layout({name: of_series(one, series) for name, one in results.items()})
    reference = ranking[0] if reference is None else reference
    if reference not in results or len(results) < 2:
        raise ValueError(f"Give two results or more, with the reference {reference!r} among them.")
    tables = {name: one_series(results[name], None).pointwise for name in ranking}
    baseline, ax = tables.pop(reference), axes_or_new(ax)
    time = time_values(ax, baseline["time"])
    lines = [
        ax.plot(time, (t["elpd"] - baseline["elpd"]).fillna(0).cumsum())[0] for t in tables.values()
    ]
    ax.axhline(0, color="0.3", linewidth=0.8)
    ax.set_ylabel(f"cumulative ELPD minus {literal(reference)}")
    title_series(ax, series)
    legend_of_names(ax, lines, tables)
    return ax


def plot_by_lead(
    results: Mapping[Any, LFOResult],
    metric: str | None = None,
    *,
    series: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each model's mean error at each lead, as in its ``by_lead``. The legend is best first.

    ``metric`` is by default the first that all the results have by lead. A panel's series are
    averaged, unless ``series`` picks one.
    """
    require_results(results, "plot_by_lead")
    results = {name: of_series(one, series) for name, one in results.items()}
    tables = {
        name: pd.DataFrame(one.by_lead).dropna(axis=1, how="all") for name, one in results.items()
    }
    first, *others = tables.values()
    shared = [name for name in first if all(name in other for other in others)]
    if (metric := metric or next(iter(shared), None)) is None or metric not in shared:
        raise ValueError(
            f"metric must be one that every result has by lead ({listed(shared) or 'none'}); got "
            f"{metric!r}. Run each model with it in metrics=, as in metrics=['crps']."
        )
    ranking, ax = compare(results, metric=metric).index, axes_or_new(ax)
    # Drawn in the given order, so that each model has the colour that plot_weights gives it.
    lines = {k: ax.plot(one[metric], marker="o", markersize=4)[0] for k, one in tables.items()}
    if metric == "coverage":
        ax.axhline(results[ranking[0]].interval or 0, color="0.3", linestyle="--", linewidth=0.8)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set(xlabel="lead", ylabel=literal(f"mean {metric}"))
    title_series(ax, series)
    legend_of_names(ax, [lines[name] for name in ranking], ranking, **_BESIDE)
    return ax


def plot_weights(result: LFOResult, *, series: Any = None, ax: "Axes | None" = None) -> "Axes":
    """The weights of a mixture from :func:`sklfo.stack` at each origin, as shares of the whole."""
    result = one_series(result, series)
    if result.weights is None:
        raise ValueError("This plot needs the weights of a mixture. Pass stack(results).")
    ax = axes_or_new(ax)
    areas = ax.stackplot(time_values(ax, result.pointwise["time"]), result.weights.T, alpha=0.85)
    ax.set(ylim=(0, 1), ylabel="weight")
    ax.margins(x=0)
    title_series(ax, series)
    legend_of_names(ax, areas[::-1], result.weights.columns[::-1], **_BESIDE)  # as they are stacked
    return ax


def plot_comparison(
    comparison: pd.DataFrame | Mapping[Any, LFOResult], *, ax: "Axes | None" = None
) -> "Axes":
    """Each model's score minus the reference's, with bars of one and two standard errors.

    ``comparison`` is a table from :func:`sklfo.compare`, or a dict of results to compare by ELPD.
    """
    table = comparison if isinstance(comparison, pd.DataFrame) else compare(comparison)
    if table.index.names[0] == "series":
        raise ValueError("This table compares several series. Plot one, as comparison.loc[name].")
    ax, rows = axes_or_new(ax, (7, 1.5 + 0.35 * len(table))), np.arange(len(table))
    column = next(name for name in table if name.endswith("_diff") and name != "se_diff")
    difference, error = table[column].to_numpy(), table["se_diff"].to_numpy()
    for multiple, width in [(1, 3.5), (2, 1.2)]:
        bounds = difference - multiple * error, difference + multiple * error
        ax.hlines(rows, *bounds, color="C0", linewidth=width, label=f"{multiple} SE")
    ax.plot(difference, rows, "o", color="black")
    ax.axvline(0, color="0.3", linestyle="--", linewidth=0.8)
    ax.set_yticks(rows, [literal(name) for name in table.index])
    ax.set_ylim(len(table) - 0.5, -0.5)
    metric = "ELPD" if column == "elpd_diff" else column.removesuffix("_diff")
    # The table does not name its reference, which is the model with no difference and no error.
    references = table.index[(difference == 0) & (error == 0)]
    is_not_best = len(references) and references[0] != table.index[0]
    baseline = f"that of {references[0]}" if is_not_best else "the best model's"
    ax.set_xlabel(literal(f"{metric} minus {baseline}"))
    legend_above(ax)
    return ax
