"""Plots of the forecasts themselves."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.stats import binom

from sklfo._checks import check_integer
from sklfo._results.forecast_table import Forecast
from sklfo._results.layouts import choose_one, of_series
from sklfo._results.result import LFOResult
from sklfo.plot._axes import (
    axes_or_new,
    draw_bands,
    legend_above,
    time_values,
    title_series,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_forecasts(
    result: LFOResult,
    *,
    lead: int | None = None,
    series: Any = None,
    target: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Observations and their forecasts at one lead, by default the first.

    There is a band for each symmetric pair of the result's quantiles. In a panel, ``series`` picks
    one series, and ``target`` a column of y. Rows that share a time and have no series to tell them
    apart are drawn as points with bars.
    """
    table = _one_line(_at_lead(result, lead, "mean"), series, target)
    ax = axes_or_new(ax)
    time = time_values(ax, table["time"])
    # A metric of the user's may start with q too, and is no quantile.
    columns = [name for name in table if name not in result.totals and name.startswith("q")]
    _draw_forecasts(ax, time, table, columns, f"mean at lead {table['lead'].iloc[0]}")
    ax.plot(time, table["observed"], ".", color="black", markersize=4, label="observed")
    title_series(ax, target if series is None else series)
    legend_above(ax)
    return ax


def plot_future(
    table: pd.DataFrame,
    *,
    series: Any = None,
    target: Any = None,
    n_past: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A table from :func:`sklfo.forecast`, after the last ``n_past`` times of its history.

    By default that is six times as many as it forecasts, and at least 50. ``series`` and ``target``
    are as in :func:`plot_forecasts`.
    """
    if not isinstance(table, Forecast) or table.history is None:
        raise TypeError(
            "plot_future needs the table that sklfo.forecast returns, which keeps the history of "
            "y. For the past forecasts of a result, use plot_forecasts."
        )
    if n_past is not None:
        check_integer(n_past, "n_past", 0)
    future, past = (_one_line(one, series, target) for one in (table, table.history))
    times = past["time"].drop_duplicates()
    n_past = max(6 * future["lead"].nunique(), 50) if n_past is None else n_past
    past, ax = past[past["time"].isin(times.tail(n_past))], axes_or_new(ax)
    before, after = np.split(
        time_values(ax, pd.concat([past["time"], future["time"]])), [len(past)]
    )
    line = "-" if past["time"].is_unique else ""
    ax.plot(
        before,
        past["observed"],
        f".{line}",
        color="black",
        markersize=4,
        linewidth=0.8,
        label="observed",
    )
    _draw_forecasts(ax, after, future, list(future.filter(regex=r"^q\d")), "mean", marker=".")
    title_series(ax, target if series is None else series)
    legend_above(ax)
    return ax


def _one_line(table: pd.DataFrame, series: Any, target: Any) -> pd.DataFrame:
    """The rows of one series and one column of y.

    The columns of a wide y are its series, so there ``series`` and ``target`` pick the same rows.
    """
    given = {"series": series, "target": target}
    if "target" in table and table["target"].equals(table.get("series")):
        given = {"target": target} if series is None else given
    for column, chosen in given.items():
        names = table[column].unique().tolist() if column in table else []
        if chosen is None and len(names) < 2:
            continue
        if chosen not in names:
            raise choose_one(column, names, chosen)
        table = table[table[column].isin([chosen])]
    return table


def _draw_forecasts(
    ax: "Axes",
    time: np.ndarray,
    table: pd.DataFrame,
    quantiles: list[str],
    label: str,
    marker: str = "",
) -> None:
    """The bands and the mean, which are joined up only if they make a line through time."""
    is_line = table["time"].is_unique and len(table) > 1
    draw_bands(ax, time, table[quantiles], joined=is_line)
    ax.plot(time, table["mean"], f"{marker}-" if is_line else "_", color="C0", label=label)


def plot_calibration(
    result: LFOResult,
    *,
    lead: int | None = None,
    bins: int = 10,
    series: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A histogram of the probability integral transform (PIT) at one lead, by default the first.

    The histogram is flat for calibrated forecasts. The band then holds 95% of bars if the values
    are independent. Beyond lead 1 they are not, and the band is too narrow. A panel's series are
    shown together, unless ``series`` picks one.
    """
    table = _at_lead(of_series(result, series), lead, "pit")
    ax, count = axes_or_new(ax, (5, 3.5)), len(table)
    ax.hist(
        table["pit"].clip(0, 1),
        bins=bins,
        range=(0, 1),
        density=True,
        color="C0",
        edgecolor="white",
    )
    low, high = np.array(binom.interval(0.95, count, 1 / bins)) * bins / count
    ax.axhspan(low, high, color="0.5", alpha=0.2, linewidth=0, label="95% band")
    ax.axhline(1, color="0.3", linestyle="--", label="calibrated")
    ax.set(xlim=(0, 1), xlabel=f"PIT at lead {table['lead'].iloc[0]}", ylabel="density")
    title_series(ax, series)
    legend_above(ax)
    return ax


def _at_lead(result: LFOResult, lead: int | None, column: str) -> pd.DataFrame:
    """The forecasts at one lead, or for None at the first. Raises if they lack ``column``."""
    if result.forecasts is None or column not in result.forecasts:
        raise ValueError("This plot needs forecasts: run cross_validate_lfo with metrics=['pit'].")
    leads = sorted(result.forecasts["lead"].unique().tolist())
    if lead is not None and lead not in leads:
        raise ValueError(f"lead must be one of {leads}; got {lead!r}.")
    return result.forecasts[result.forecasts["lead"] == (leads[0] if lead is None else lead)]
