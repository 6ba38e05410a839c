"""Making y as long as an X that goes on into the future."""

from typing import Any

import numpy as np
import pandas as pd

from sklfo._input.future.times import following_times
from sklfo._input.labels import time_index
from sklfo._input.tables import as_numbers, count_rows, is_pandas, is_polars, to_pandas


def padded_target(X: Any, y: Any) -> Any:
    """y with NaN for the rows of X that it lacks.

    Those are the last rows, unless the index of y picks others out of X's, as after ``dropna`` on
    a long table.
    """
    if X is None or not np.ndim(y) or not 0 < len(y) < count_rows(X):
        return y
    n_rows = count_rows(X)
    if is_polars(y):
        y = to_pandas(y) if len(y.shape) == 2 else to_pandas(y.to_frame()).iloc[:, 0]
    if not is_pandas(y):
        values = as_numbers(y, "y")
        return np.concatenate([values, np.full((n_rows - len(y), *values.shape[1:]), np.nan)])
    if is_pandas(X) and _picks_rows(y.index, X.index):
        return y.reindex(X.index)
    padded = y.reset_index(drop=True).reindex(range(n_rows))
    if is_pandas(X) and X.index[: len(y)].equals(y.index):
        return padded.set_axis(X.index)
    if (times := time_index(y, "y")) is None:
        return padded
    if (later := following_times(times, n_rows - len(y))) is None:
        raise ValueError(
            "X is longer than y, but the dates of its last rows cannot be told from the index of "
            "y. Give y those dates too, with NaN as their values."
        )
    return padded.set_axis(times.append(later))


def _picks_rows(own: pd.Index, whole: pd.Index) -> bool:
    """Whether an index holds some of another's labels, and is more than a count from 0."""
    is_count = own.equals(pd.RangeIndex(len(own)))
    is_alike = own.nlevels == whole.nlevels and whole.is_unique and own.is_unique
    return is_alike and not is_count and bool(own.isin(whole).all())
