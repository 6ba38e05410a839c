"""Plots of how a cross-validation went."""

from typing import TYPE_CHECKING, Any

import numpy as np

from sklfo._input.reading import read_steps
from sklfo._results.result import LFOResult
from sklfo.plot._axes import (
    axes_or_new,
    legend_above,
    one_series,
    require_paired,
    time_values,
    title_series,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A greater k, which may be infinite, is drawn at this height so that the rest stay readable.
_MAX_SHOWN_K = 2


def plot_pareto_k(result: LFOResult, *, series: Any = None, ax: "Axes | None" = None) -> "Axes":
    """Pareto k over time, with the threshold, the fits and any moment matching moves.

    A k above 2 is drawn as a triangle at the top.
    """
    result = one_series(result, series)
    if result.method == "exact":
        raise ValueError("Exact refits use no importance weights, so there is no Pareto k to plot.")
    if result.method in ("stacked", "given"):
        raise ValueError("This result has no fits of its own. Plot that of a single model.")
    ax, table = axes_or_new(ax), result.pointwise
    time, k = time_values(ax, table["time"]), table["pareto_k"].to_numpy()
    refit, off_scale = table["refit"].to_numpy(), k > _MAX_SHOWN_K
    ax.plot(time[~refit & ~off_scale], k[~refit & ~off_scale], ".", color="C0", label="reweighted")
    ax.plot(time[refit & ~off_scale], k[refit & ~off_scale], "o", color="C3")
    ax.plot(time[off_scale], np.full(off_scale.sum(), _MAX_SHOWN_K), "^", color="C3")
    marks = [
        ("refit", "fit", "C3"),
        ("moment_matched", "draws moved", "C2"),
        ("tempered", "tempered", "C1"),
    ]
    for column, label, color in marks:
        if column in table and table[column].any():
            chosen = time[table[column].to_numpy()]
            ax.vlines(
                chosen,
                0,
                1,
                transform=ax.get_xaxis_transform(),
                color=color,
                alpha=0.4,
                label=label,
            )
    if np.isfinite(result.k_threshold):
        ax.axhline(result.k_threshold, color="0.3", linestyle="--", label="threshold")
    ax.set_ylabel("Pareto k")
    title_series(ax, series)
    legend_above(ax)
    return ax


def plot_exact_vs_approximate(
    exact: LFOResult, approximate: LFOResult, *, ax: "Axes | None" = None
) -> "Axes":
    """Each origin's approximate ELPD against its exact one."""
    require_paired(exact, approximate)
    ax, values = axes_or_new(ax, (4.5, 4.5)), exact.pointwise["elpd"]
    ax.plot(values, approximate.pointwise["elpd"].reindex(values.index), ".", color="C0")
    middle = values[np.isfinite(values)].median()
    ax.axline((middle, middle), slope=1, color="0.3", linewidth=0.8, zorder=1)
    ax.set_xlabel(f"{exact.method} ELPD (total {exact.elpd:.1f})")
    ax.set_ylabel(f"{approximate.method} ELPD (total {approximate.elpd:.1f})")
    ax.set_aspect("equal", adjustable="datalim")
    return ax


def plot_folds(
    cv: Any, X: Any, y: Any = None, groups: Any = None, *, ax: "Axes | None" = None
) -> "Axes":
    """The training and test steps of each split, for any scikit-learn splitter."""
    steps = read_steps(X, y, groups)
    first_rows = steps.bounds[:-1] if steps.order is None else steps.order[steps.bounds[:-1]]
    ax = axes_or_new(ax)
    time = np.asarray(ax.convert_xunits(time_values(ax, steps.labels)), dtype=float)
    # Each step's bar reaches halfway to its neighbours.
    half = np.diff(time) / 2 if len(time) > 1 else np.array([0.5])
    edges = np.r_[time[0] - half[0], time[:-1] + half[: len(time) - 1], time[-1] + half[-1]]
    for number, split in enumerate(cv.split(X, y, groups)):
        for rows, label, color in zip(split, ("train", "test"), ("C0", "C1"), strict=True):
            used = np.isin(first_rows, rows)
            # The left and right edge of each run of consecutive steps that are used.
            runs = edges[np.flatnonzero(np.diff(np.r_[False, used, False]))].reshape(-1, 2)
            spans = [(start, stop - start) for start, stop in runs]
            ax.broken_barh(
                spans, (number - 0.4, 0.8), facecolor=color, label=None if number else label
            )
    ax.yaxis.set_inverted(True)
    ax.locator_params(axis="y", integer=True, min_n_ticks=1)
    ax.set_ylabel("split")
    legend_above(ax)
    return ax
