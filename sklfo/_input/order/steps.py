"""Putting a table's rows in time order, and dividing them into time steps."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sklfo._exceptions import LFOWarning
from sklfo._input.calendar.clock import elapsed
from sklfo._input.labels import time_column, time_index
from sklfo._input.order.clues import Clue, column_clues
from sklfo._input.order.row_index import index_clues, year_level
from sklfo._input.order.row_labels import RowLabels
from sklfo._input.order.sorting import sorting_order
from sklfo._input.order.words import read_words
from sklfo._input.tables import count_rows

_SORTED = "The rows were sorted by groups, oldest first."
_STATE_THE_ORDER = (
    "Give dates or numbers as groups, or pandas.Categorical(labels, categories, ordered=True) with "
    "the categories oldest first."
)


class Steps(NamedTuple):
    """A table's time steps. Once it is in ``order``, step i is rows ``bounds[i]:bounds[i + 1]``."""

    bounds: np.ndarray
    labels: pd.Index  # one per step; a RangeIndex if the steps have no labels
    order: np.ndarray | None = None  # the rows' positions, oldest first; None if that is as given
    years: pd.Index | None = None  # the year of each row, if the index holds increasing years
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    # For steps without labels, why something in X that looks like times did not label them.
    why_undated: str | None = None


def arrange(
    X: Any, labels: RowLabels | None, levels: Sequence[pd.Index] = (), day_first: bool | None = None
) -> Steps:
    """The time steps of one series.

    ``levels`` are the index levels that may be times, from ``time_like_levels``. ``day_first`` says
    whether the day comes first in dates such as 01/02/2024, and is None if that is not known.
    """
    if labels is None:
        return _by_row(X, list(levels), day_first)
    if labels.order is None:
        require_order(labels.values, labels.name)
        return _by_label(labels.values)
    if labels.order.keys is None:
        return _in_row_order(X, labels, list(levels))
    order = sorting_order(labels.order.keys, X, day_first)
    steps = _by_label(labels.values if order is None else labels.values[order])
    doubts = _against_words(steps.labels, "its categories") if labels.order.is_guess else ()
    notes = (*labels.notes, *[_SORTED] * (order is not None))
    return steps._replace(order=order, notes=notes, doubts=doubts)


def require_order(times: pd.Index, name: str, alternative: str = "") -> None:
    """Refuse times that run backwards. ``alternative`` adds to the advice in the message."""
    if len(backwards := np.flatnonzero(times[1:] < times[:-1])):
        row = backwards[0] + 1
        raise ValueError(
            f"{name} is not in time order: {times[row]} at row {row} comes after "
            f"{times[row - 1]}. Sort X and y together, oldest first, for example with "
            f"sort_index() or sort_values(){alternative}. If the table holds several series, pass "
            "its times as groups=, and the rows may be in any order. One model is then fitted to "
            "all rows, or one to each series if you also pass series=."
        )


def _by_label(values: pd.Index) -> Steps:
    """Steps from labels that are in order."""
    starts = np.flatnonzero(~values.duplicated())
    return Steps(np.append(starts, len(values)), values[starts])


def _in_row_order(X: Any, labels: RowLabels, levels: list[pd.Index]) -> Steps:
    """Steps from groups that state no order, whose rows therefore have to be together."""
    values = labels.values
    if len(returns := np.flatnonzero(np.diff(pd.factorize(values)[0]) < 0)):
        row = returns[0] + 1
        raise ValueError(
            f"groups is not in time order: {values[row]} at row {row} returns after "
            f"{values[row - 1]}, and such labels do not say which is earlier. {_STATE_THE_ORDER}"
        )
    steps = _by_label(values)
    note = (
        f"Labels such as {str(values[0])!r} state no order, so the rows were taken to run oldest "
        f"first, from {values[0]} to {values[-1]}."
    )
    doubts = _against_words(steps.labels, "the rows")
    if not doubts:
        # The rows of one step may be in any order, so only the first of each is looked at.
        clues = chain(_index_date_clue(X), index_clues(levels), column_clues(X))
        doubts = _against_clues(clues, steps.bounds[:-1])
    return steps._replace(notes=(note,), doubts=doubts)


def _against_words(step_labels: pd.Index, followed: str) -> tuple[str, ...]:
    """A doubt if the numbers in the labels go back. ``followed`` is what gave the steps' order."""
    advances = read_words(step_labels).advances()
    if advances is None or not len(back := np.flatnonzero(advances < 0)):
        return ()
    return (
        f"The labels in groups suggest another order than that of {followed}, which was followed: "
        f"{step_labels[back[0]]} comes after {step_labels[back[0] - 1]}. The model may have been "
        f"trained on the future. {_STATE_THE_ORDER}",
    )


def _by_row(X: Any, levels: list[pd.Index], day_first: bool | None) -> Steps:
    """Steps that are single rows, labelled by a column of unique dates or an index of years."""
    n_rows = count_rows(X)
    steps = Steps(np.arange(n_rows + 1), pd.RangeIndex(n_rows))
    if (found := time_column(X, strict=False, day_first=day_first)) is not None:
        _, name, times = found
        require_order(times, name, ", or pass the true time labels as groups")
        if times.is_unique:
            return steps._replace(labels=times)
        fault = f"{name} repeats {times[times.duplicated()][0]}"
        mend = (
            "Pass that column as groups, which makes one step of the rows of each date, or drop "
            "the row if it is there by mistake."
        )
        warnings.warn(
            f"{fault}, but each row counts as one time step, so one date can fall on both sides of "
            f"a split. {mend}",
            LFOWarning,
            stacklevel=2,
        )
        steps, levels = steps._replace(why_undated=f"{fault}. {mend}"), []
    columns = list(column_clues(X))
    steps = steps._replace(doubts=_against_clues([*index_clues(levels), *columns]))
    if (years := year_level(levels)) is not None:
        return steps._replace(labels=years, years=years)
    if steps.why_undated is None and (dated := [one.name for one in columns if one.is_dated]):
        return steps._replace(
            why_undated=f"{dated[0]} is not read as dates. Convert it with pandas.to_datetime(..., "
            "format=...) or, if it holds years, pass it as groups."
        )
    return steps


def _against_clues(clues: Iterable[Clue], rows: np.ndarray | None = None) -> tuple[str, ...]:
    """A doubt from the first clue that goes back in time, among these ``rows`` or all."""
    for clue in clues:
        if (fault := clue.fault(rows)) is not None:
            is_index = clue.name.startswith("The index")
            return (
                f"{clue.name} looks like times, but {fault}, and rows are taken to be in time "
                "order. Sort them oldest first, or pass each row's time as groups=, and the names "
                "of any stacked series as series=. If the rows are in order, "
                + ("use reset_index(drop=True)." if is_index else "pass groups=range(len(y))."),
            )
    return ()


def _index_date_clue(X: Any) -> Iterator[Clue]:
    if (dates := time_index(X, "X")) is not None:
        yield Clue("The index", dates, elapsed(dates, dates[0]), is_dated=True, is_sure=True)
