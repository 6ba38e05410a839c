"""Which rows of a table count, and which series each belongs to.

A *long table* stacks several series, with a label in each row that names its series.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sklfo._input.tables import as_features, count_rows, is_pandas, take_rows, to_pandas


def without_empty_end(X: Any, y: Any, *labels: Any) -> tuple[Any, ...]:
    """The arguments without the wholly empty rows that spreadsheets leave at the end.

    A row is empty only if it is blank in every argument, and in any index that holds labels. A row
    that has a date but no y is a missing value, and stays.
    """
    arguments = (X, y, *labels)
    n_rows = _length(y if X is None else X)
    # Leave aside None, the names of columns, and arguments of another length.
    tables = [one for one in arguments if _length(one) == n_rows]
    if not n_rows or not all(
        _blank_rows(take_rows(one, slice(-1, None))).all() for one in tables[::-1]
    ):
        return arguments
    indexes = [one.index.to_frame() for one in tables if is_pandas(one) and _is_labelled(one.index)]
    if not indexes and all(one is y or np.shape(one)[1:] == (0,) for one in tables):
        return arguments  # NaN in y alone is a missing value
    filled = ~np.all([_blank_rows(one) for one in tables + indexes], axis=0)
    kept = slice(0, np.flatnonzero(filled).max(initial=-1) + 1)
    return tuple(take_rows(one, kept) if _length(one) == n_rows else one for one in arguments)


def rows_by_series(series: Any, n_rows: int) -> dict[Hashable, np.ndarray]:
    """The ascending row positions of each series, by name in order of first appearance."""
    if np.shape(series) != (n_rows,):
        raise ValueError(
            f"series must hold one label for each of the {n_rows} rows; got shape "
            f"{np.shape(series)}."
        )
    codes, names = pd.factorize(pd.Series(list(series)))
    if (codes < 0).any():
        raise ValueError(
            f"series has no label at row {np.flatnonzero(codes < 0)[0]}. Fill it in or drop "
            "the row."
        )
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    # Without pyarrow, pandas keeps NumPy's strings, which messages would show as np.str_('a').
    plain = [str(name) if isinstance(name, np.str_) else name for name in names.tolist()]
    return dict(zip(plain, rows, strict=True))


def names_by_row(parts: dict[Hashable, np.ndarray]) -> pd.Index:
    """The name of each row's series, from the result of ``rows_by_series``."""
    names = pd.Index(list(parts), tupleize_cols=False).repeat([len(r) for r in parts.values()])
    return names[np.concatenate(list(parts.values())).argsort()]


def _length(table: Any) -> int | None:
    """The number of rows; None for what is no table, such as None or the name of a column."""
    is_table = isinstance(table, list | tuple) or len(getattr(table, "shape", ())) in (1, 2)
    return count_rows(table) if is_table else None


def _is_labelled(index: pd.Index) -> bool:
    """Whether the index holds more than row numbers."""
    return index.dtype.kind not in "iu" or index.name is not None


def _blank_rows(table: Any) -> np.ndarray:
    """A mask of the rows in which every cell is missing or only white space."""
    if sparse.issparse(table):
        return np.zeros(table.shape[0], dtype=bool)
    if isinstance(table, np.ndarray) and table.dtype.kind in "biuf":
        return np.asarray(np.isnan(table).all(axis=tuple(range(1, table.ndim))))
    cells = to_pandas(as_features(table)).to_numpy(object)
    spaces = np.frompyfunc(lambda cell: isinstance(cell, str) and not cell.strip(), 1, 1)
    return (pd.isna(cells) | spaces(cells).astype(bool)).all(axis=1)
