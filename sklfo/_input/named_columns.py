"""Labels that are given as the name of a column of X, as in a long table."""

from typing import Any

import pandas as pd

from sklfo._checks import listed
from sklfo._input.tables import is_pandas, is_polars, to_pandas


def named_labels(labels: Any, argument: str, X: Any, y: Any) -> Any:
    """The column or index level that ``labels`` names, or else ``labels`` itself."""
    names = _names(labels, X)
    if not names:
        return labels
    columns = [_column(name, argument, X, y) for name in names]
    return columns[0] if len(columns) == 1 else pd.MultiIndex.from_arrays(columns).to_flat_index()


def without_named(X: Any, labels: Any) -> Any:
    """``X`` without the columns that ``labels`` names; None if that leaves none."""
    names = [name for name in _names(labels, X) if name in getattr(X, "columns", ())]
    if not names:
        return X
    if is_polars(X):
        return X.drop(names) if len(names) < X.shape[1] else None
    return X.drop(columns=names)


def _names(labels: Any, X: Any) -> list[str]:
    if isinstance(labels, str):
        return [labels]
    several = isinstance(labels, list) and len(labels) < getattr(X, "shape", [0])[0]
    known = [*getattr(X, "columns", ()), *(X.index.names if is_pandas(X) else ())]
    return labels if several and all(isinstance(n, str) and n in known for n in labels) else []


def _column(name: str, argument: str, X: Any, y: Any) -> pd.Index:
    known = list(getattr(X, "columns", ()))
    if name in known:
        return pd.Index(to_pandas(X[[name]]).iloc[:, 0])
    for index in (table.index for table in (X, y) if is_pandas(table)):
        if name in index.names:
            return index.get_level_values(name)
        known += [level for level in index.names if level is not None and level not in known]
    found = (
        f"which has {listed([repr(one) for one in known], 20)}" if known else "which has no names"
    )
    raise ValueError(
        f"{argument}={name!r} names no column or index level of X, {found}. Give one of its names, "
        "or a label for each row."
    )
