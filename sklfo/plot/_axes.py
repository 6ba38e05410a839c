"""What the plots share: making axes, showing times and users' text, and checking results."""

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sklfo._checks import import_extra
from sklfo._input.dates.any_year import period_starts
from sklfo._results.layouts import choose_one
from sklfo._results.pairing import find_mismatch
from sklfo._results.result import LFOResult
from sklfo._results.values import series_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEGEND_HEIGHT = 24  # of one line, in points


def axes_or_new(ax: "Axes | None", size: tuple[float, float] = (7, 3.5)) -> "Axes":
    """``ax``, or if that is None the axes of a new figure of this size in inches."""
    if ax is not None:
        return ax
    return import_extra("matplotlib.pyplot", "plot").subplots(figsize=size, layout="constrained")[1]


def literal(text: Any) -> str:
    """The text with its dollar signs escaped, so that matplotlib does not read mathematics."""
    return str(text).replace("$", r"\$")


def legend_above(ax: "Axes") -> None:
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=5, frameon=False, borderaxespad=0)
    if title := ax.get_title("left"):  # on narrow axes the two would collide
        ax.set_title(title, loc="left", pad=_LEGEND_HEIGHT)


def legend_of_names(
    ax: "Axes", artists: Sequence[Any], names: Iterable[Any], **options: Any
) -> None:
    """A legend with the user's names as they were typed."""
    # A legend skips labels that start with an underscore, so the names are put in afterwards.
    legend = ax.legend(artists, ["name"] * len(artists), frameon=False, **options)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(literal(name))


def draw_bands(ax: "Axes", time: np.ndarray, table: pd.DataFrame, *, joined: bool = True) -> None:
    """Shade a band for each symmetric pair of quantiles, from columns named like ``q0.05``.

    Unless ``joined``, each row gets a bar of its own.
    """
    levels = {float(name[1:]): name for name in table}
    pairs = [
        (low, high)
        for low in sorted(levels)
        for high in levels
        if low < 0.5 and math.isclose(low + high, 1)
    ]
    for depth, (low, high) in enumerate(pairs):
        bounds, alpha = (table[levels[low]], table[levels[high]]), min(0.18 + 0.12 * depth, 0.6)
        style: dict[str, Any] = {"color": "C0", "alpha": alpha, "label": f"{high - low:.0%}"}
        if joined:
            ax.fill_between(time, *bounds, linewidth=0, **style)
        else:
            ax.vlines(time, *bounds, linewidth=5, **style)


def time_values(ax: "Axes", labels: Any) -> np.ndarray:
    """The x values for these time labels. The x axis is set up to show them.

    Dates and numbers stand for themselves, and durations become days. Any other labels are numbered
    in order of appearance, and up to seven of them are shown as ticks.
    """
    index = pd.Index(labels)
    if isinstance(index, pd.PeriodIndex):
        index = period_starts(index)
    ax.set_xlabel("time")
    if isinstance(index, pd.DatetimeIndex):
        dates = import_extra("matplotlib.dates", "plot")
        ax.xaxis_date(index.tz)
        locator = dates.AutoDateLocator(tz=index.tz)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=index.tz))
        return index.to_pydatetime()
    if isinstance(index, pd.TimedeltaIndex):
        ax.set_xlabel("days")
        return np.asarray(index / pd.Timedelta(days=1))
    if index.dtype.kind in "iuf":
        return index.to_numpy()
    codes, names = pd.factorize(index)
    shown = np.unique(np.linspace(0, len(names) - 1, 7).astype(int))
    ax.set_xticks(shown, [literal(name) for name in names[shown]])
    return codes


def one_series(result: LFOResult, series: Any) -> LFOResult:
    """The result of the named series' own model. None stands for a result of one model."""
    if result.by_series is None and series is None:
        return result
    if series not in (result.by_series or {}):
        if series_names(result):
            raise ValueError("One model fitted all these series together. Leave out series=.")
        raise choose_one("series", list(result.by_series or ()), series)
    return (result.by_series or {})[series]


def title_series(ax: "Axes", series: Any) -> None:
    if series is not None:
        ax.set_title(literal(series), loc="left")


def require_paired(first: LFOResult, second: LFOResult) -> None:
    """Raise unless the two results can be paired origin by origin."""
    mismatch = find_mismatch(first, second)
    if mismatch is not None:
        raise ValueError(f"The results were scored on different {mismatch}.")
