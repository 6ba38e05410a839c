"""What a pandas index that holds no readable dates still says about the rows.

It may hold years, which can label the steps, or show that the rows are out of order. But it may
also be mere row numbers: a slice of a long table can leave 1900, 1901, ..., which are no years. The
rules here tell these apart by the index's name, its length and the rest of the table.
"""

from typing import Any

import numpy as np
import pandas as pd

from sklfo._input.dates.coded import are_years, resemble_dates
from sklfo._input.order.clues import Clue, names_time, positions_of
from sklfo._input.tables import as_features, index_levels, to_pandas

# A shorter index could look like years or coded dates by chance.
_MIN_ROWS = 8
# A clock may fall in less than this share of the rows, as it does where a stacked series begins.
# Noise falls in about half of them.
_MAX_FALLING_SHARE = 0.2


def time_like_levels(X: Any, y: Any) -> list[pd.Index]:
    """The index levels of X and y that may be times, rather than leftover row numbers.

    Pass the whole table, before it is split into series.
    """
    levels = index_levels(X) + index_levels(y)
    return [level for level in levels if len(level) and _may_be_times(level, X)]


def index_clues(levels: list[pd.Index]) -> list[Clue]:
    """What these ``time_like_levels`` say about the order of the rows."""
    clues = []
    for level in levels:
        numbers = _level_numbers(level)
        values = level if numbers is None else pd.Index(numbers)
        # positions_of reads plain numbers only under a name of times, which a level may lack.
        if (found := positions_of(values, "time")) is not None:
            clues.append(Clue("The index", level, *found, is_sure=True))
    return clues


def year_level(levels: list[pd.Index]) -> pd.Index | None:
    """The first level that holds strictly increasing years, which may have decimals; else None."""
    for level in levels:
        numbers = _level_numbers(level)
        if numbers is None or not are_years(numbers) or ((steps := np.diff(numbers)) <= 0).any():
            continue
        # Unnamed numbers with wide, uneven gaps are more likely row numbers left by a filter.
        if level.name is not None or not len(steps) or np.median(steps) <= 1 or not np.ptp(steps):
            return pd.Index(numbers)
    return None


def _may_be_times(level: pd.Index, X: Any) -> bool:
    """Whether an index level may be times.

    Text must hold dates, such as FY1985 or Jan-15, or else give each row its own label, in ordered
    categories or as in "week 3". Numbers under a name such as "week" must be unique, or else look
    like years or coded dates. Slicing and sorting can leave any numbers in other indexes, so those
    must look like years or coded dates, be too many for chance, and have no rival in a clock in X's
    first column.
    """
    numbers = _level_numbers(level)
    if numbers is None:
        is_ordered = isinstance(level, pd.CategoricalIndex) and level.ordered
        found = positions_of(level, "time" if is_ordered else level.name)
        return found is not None and (found[1] or level.is_unique)
    like_dates = resemble_dates(numbers)
    if names_time(level.name) or "year" in str(level.name).lower():
        return like_dates or level.is_unique
    return like_dates and len(level) >= _MIN_ROWS and not _starts_with_clock(X)


def _starts_with_clock(X: Any) -> bool:
    """Whether column 0 of X mostly increases, as a time does even in a stack of series."""
    if X is None or not (table := to_pandas(as_features(X))).shape[1]:
        return False
    first = table.iloc[:, 0]
    return (
        first.dtype.kind in "iuf"
        and (first.diff() < 0).mean() < _MAX_FALLING_SHARE
        and first.nunique() > 2  # a constant or a dummy seldom falls either
    )


def _level_numbers(level: pd.Index) -> np.ndarray | None:
    """The level as numbers, even if held as text such as "1990"; None unless all are numbers."""
    if level.dtype.kind not in "iuf":
        if not (isinstance(level[0], str) and level[0][:4].isdecimal()):
            return None
        level = pd.to_numeric(level, errors="coerce")
    kind = float if level.dtype.kind == "f" else np.int64
    return None if level.hasnans else np.asarray(level, dtype=kind)
