"""What a pandas index that holds no dates still says about the order of the rows."""

from typing import Any

import numpy as np
import pandas as pd

from sklfo._input.dates.coded import are_years, date_coding
from sklfo._input.dates.text import possible_orders
from sklfo._input.labels import time_column
from sklfo._input.tables import as_features, index_levels, is_pandas, to_pandas

_MIN_ROWS = 8
_TIME_NAMES = {"t", "time", "date", "day", "week", "month", "quarter", "period", "step"}


def misalignment(**tables: Any) -> list[str]:
    """Warnings for tables that have the same index labels as the first, in another order."""
    indexes = {name: table.index for name, table in tables.items() if is_pandas(table)}
    first, found = next(iter(indexes), ""), []
    for name, index in indexes.items():
        model = indexes[first]
        comparable = len(index) == len(model) and index.nlevels == model.nlevels
        if (
            comparable
            and not index.equals(model)
            and index.isin(model).all()
            and model.isin(index).all()
        ):
            row = next(
                i for i, pair in enumerate(zip(model, index, strict=True)) if pair[0] != pair[1]
            )
            found.append(
                f"{first} and {name} have the same index labels in different orders: row {row} is "
                f"{model[row]} in {first} and {index[row]} in {name}. Rows are paired by position. "
                f"Pass {name}.loc[{first}.index], or {name}.to_numpy() if the positions are right."
            )
    return found


def telling_levels(X: Any, y: Any) -> list[pd.Index]:
    """The index levels of the whole table that may be times, and not what is left of row numbers.

    Slicing and sorting leave any numbers in an unnamed index. Such an index is believed only if
    it is long enough to be no chance, and X has no column in front that runs with the rows.
    """
    levels = index_levels(X) + index_levels(y)
    return [level for level in levels if len(level) and _may_be_times(level, X)]


def _starts_with_clock(X: Any) -> bool:
    """Whether column 0 mostly increases, as it also does in a stack of series."""
    if X is None or not (table := to_pandas(as_features(X))).shape[1]:
        return False
    first = table.iloc[:, 0]
    return first.dtype.kind in "iuf" and (first.diff() < 0).mean() < 0.2 and first.nunique() > 2


def _may_be_times(level: pd.Index, X: Any) -> bool:
    numbers = _numbers(level)
    if numbers is None:
        return bool(possible_orders(level))
    calendar = are_years(numbers) or date_coding(numbers) is not None
    name = str(level.name).lower()
    if name in _TIME_NAMES or "year" in name:
        return calendar or level.is_unique
    return calendar and len(level) >= _MIN_ROWS and not _starts_with_clock(X)


def indexed_steps(
    labels: pd.Index, X: Any, levels: list[pd.Index]
) -> tuple[pd.Index, pd.Index | None, list[str]]:
    """The steps' labels, the rows' years and any doubts, by the index if nothing else has times."""
    if not levels or not isinstance(labels, pd.RangeIndex) or time_column(X, strict=False):
        return labels, None, []
    years = _years(levels)
    return labels if years is None else years, years, _disorder(levels)


def _years(levels: list[pd.Index]) -> pd.Index | None:
    """Increasing years, which may have decimals."""
    for level in levels:
        numbers = _numbers(level)
        if numbers is None or not are_years(numbers) or ((steps := np.diff(numbers)) <= 0).any():
            continue
        if level.name is not None or not len(steps) or np.median(steps) <= 1 or not np.ptp(steps):
            return pd.Index(numbers)
    return None


def _disorder(levels: list[pd.Index]) -> list[str]:
    """A warning for an index that looks like times and runs backwards."""
    for level in levels:
        if (numbers := _numbers(level)) is not None:
            backwards = np.flatnonzero(np.diff(numbers) < 0)
        else:  # two-digit years fall back at a new century, and days at a new year
            readings = possible_orders(level)
            backwards = min((np.flatnonzero(np.diff(ranks) < 0) for ranks in readings), key=len)
            backwards = backwards if len(backwards) > 1 + len(level) / 50 else backwards[:0]
        if len(backwards):
            row = backwards[0] + 1
            return [
                f"The index looks like times, but {level[row]} at row {row} comes after "
                f"{level[row - 1]}, and rows are taken to be in time order. Sort them oldest "
                "first, or use reset_index(drop=True) if the index holds no times."
            ]
    return []


def _numbers(level: pd.Index) -> np.ndarray | None:
    if level.dtype.kind not in "iuf":
        if not (isinstance(level[0], str) and level[0][:4].isdecimal()):
            return None
        level = pd.to_numeric(level, errors="coerce")
    kind = float if level.dtype.kind == "f" else np.int64
    return None if level.hasnans else np.asarray(level, dtype=kind)
