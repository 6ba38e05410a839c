"""What a pandas index that holds no dates still says about the order of the rows."""

from typing import Any

import numpy as np
import pandas as pd

from sklfo._input.coded_dates import FIRST_YEAR, LAST_YEAR, date_coding
from sklfo._input.date_text import possible_orders
from sklfo._input.labels import time_column
from sklfo._input.tables import is_pandas

_TIME_NAMES = {"t", "time", "date", "day", "week", "month", "quarter", "year", "period", "step"}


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


def indexed_steps(labels: pd.Index, X: Any, y: Any) -> tuple[pd.Index, pd.Index | None, list[str]]:
    """The steps' labels, the rows' years and any doubts, by the index if nothing else has times."""
    if not isinstance(labels, pd.RangeIndex) or time_column(X, strict=False) is not None:
        return labels, None, []
    years = _years(X, y)
    return labels if years is None else years, years, _disorder(X, y)


def _years(*tables: Any) -> pd.Index | None:
    """An index of increasing years, which may have decimals."""
    for numbers in map(_numbers, _levels(tables)):
        if numbers is not None and _are_years(numbers) and (np.diff(numbers) > 0).all():
            return pd.Index(numbers)
    return None


def _disorder(*tables: Any) -> list[str]:
    """A warning for an index that looks like times and runs backwards."""
    for level in _levels(tables):
        numbers, readings = _numbers(level), possible_orders(level)
        if numbers is not None:
            named = str(level.name).lower() in _TIME_NAMES and level.is_unique
            if not (named or _are_years(numbers) or date_coding(numbers)):
                continue
            backwards = np.flatnonzero(np.diff(numbers) < 0)
        elif readings:  # two-digit years fall back at a new century, and days at a new year
            backwards = min((np.flatnonzero(np.diff(ranks) < 0) for ranks in readings), key=len)
            backwards = backwards if len(backwards) > 1 + len(level) / 50 else backwards[:0]
        else:
            continue
        if len(backwards):
            row = backwards[0] + 1
            return [
                f"The index looks like times, but {level[row]} at row {row} comes after "
                f"{level[row - 1]}, and rows are taken to be in time order. Sort them oldest "
                "first, or use reset_index(drop=True) if the index holds no times."
            ]
    return []


def _levels(tables: tuple[Any, ...]) -> list[pd.Index]:
    indexes = [table.index for table in tables if is_pandas(table) and len(table)]
    return [index.get_level_values(i) for index in indexes for i in range(index.nlevels)]


def _numbers(level: pd.Index) -> np.ndarray | None:
    if level.dtype.kind not in "iuf":
        if not (isinstance(level[0], str) and level[0][:4].isdecimal()):
            return None
        level = pd.to_numeric(level, errors="coerce")
    return (
        None
        if level.hasnans
        else np.asarray(level, dtype=float if level.dtype.kind == "f" else np.int64)
    )


def _are_years(numbers: np.ndarray) -> bool:
    return bool(numbers.min() >= FIRST_YEAR and numbers.max() <= LAST_YEAR)
