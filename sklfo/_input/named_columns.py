"""Arguments that name columns of X, as in ``y="sales"`` or ``groups=["year", "month"]``."""

from datetime import datetime
from typing import Any

import pandas as pd

from sklfo._checks import listed
from sklfo._input.dates.any_year import date_index
from sklfo._input.tables import collected, index_levels, is_pandas, is_polars, to_pandas


def with_named_target(X: Any, y: Any) -> tuple[Any, Any]:
    """X and y, with any columns that y names moved from X to y. X is None if that empties it."""
    X, y = collected(X), collected(y)
    names, known = _names(y, X), list(getattr(X, "columns", ()))
    if not names:
        return X, y
    if not set(names) <= set(known):
        raise ValueError(
            f"y={y!r} names no column of X, {_which_has(known)}. Give one of its names, or the "
            "values themselves."
        )
    rest = without_named(X, y)
    return rest if rest is not None and rest.shape[1] else None, X[y]


def named_labels(labels: Any, argument: str, X: Any, y: Any) -> Any:
    """The column or index level that ``labels`` names, or else ``labels`` itself.

    ``argument`` is "groups" or "series". Several names are joined: into dates for groups, and into
    tuples for series.
    """
    names = _names(labels, X) or _names(labels, y)
    if not names:
        return labels
    columns = [_column(name, argument, X, y) for name in names]
    parts = dict(zip(map(str.lower, names), columns, strict=True))
    if argument == "groups" and len(names) > 1:
        return _dates_from(parts)
    return columns[0] if len(columns) == 1 else pd.MultiIndex.from_arrays(columns).to_flat_index()


def without_named(X: Any, labels: Any) -> Any:
    """``X`` without the columns that ``labels`` names.

    If none is left, a pandas frame keeps its index, but a polars frame has no rows and gives None.
    """
    if not (names := named_columns(labels, X)):
        return X
    if is_polars(X):
        return X.drop(names) if len(names) < X.shape[1] else None
    return X.drop(columns=names)


def named_columns(labels: Any, X: Any) -> list[str]:
    """The columns of X that ``labels`` names. It may also name index levels, or nothing."""
    return [name for name in _names(labels, X) if name in getattr(X, "columns", ())]


def is_naming(labels: Any, X: Any) -> bool:
    """Whether ``labels`` names columns or index levels, rather than labelling each row."""
    return bool(_names(labels, X))


def _dates_from(parts: dict[str, pd.Index]) -> pd.Index:
    """Dates from columns named year and quarter, or year, month and perhaps day and hour."""
    table = pd.DataFrame(parts)
    try:
        if "quarter" in table and "month" not in table:
            table["month"] = 3 * table.pop("quarter") - 2
        table = table if "day" in table else table.assign(day=1)
        if "year" in table and pd.to_numeric(table["year"]).min() <= pd.Timestamp.min.year:
            # pandas 2 joins fields only into nanoseconds, which do not reach back so far.
            return date_index([datetime(**row) for row in table.astype(int).to_dict("records")])
        return pd.Index(pd.to_datetime(table))
    except (ValueError, TypeError):
        raise ValueError(
            f"The columns {list(parts)} of groups do not make dates. They must be numbers named "
            "year and quarter, or year, month and perhaps day and hour. Or pass the dates."
        ) from None


def _names(labels: Any, X: Any) -> list[str]:
    """The names that ``labels`` gives; an empty list if it holds the labels themselves.

    A string is always a name. A list could be either, and is taken for names if it is shorter than
    X and every entry names a column or an index level.
    """
    if isinstance(labels, str):
        return [labels]
    may_be_names = isinstance(labels, list) and len(labels) < getattr(X, "shape", [0])[0]
    known = [*getattr(X, "columns", ()), *(X.index.names if is_pandas(X) else ())]
    return labels if may_be_names and all(isinstance(n, str) and n in known for n in labels) else []


def _column(name: str, argument: str, X: Any, y: Any) -> pd.Index:
    """The values of this name: a column of X, else an index level of X, else one of y."""
    known = list(getattr(X, "columns", ()))
    if name in known:
        return pd.Index(to_pandas(X[[name]]).iloc[:, 0])
    levels = {one.name: one for one in index_levels(y) + index_levels(X) if one.name is not None}
    if name in levels:
        return levels[name]
    known += [level for level in levels if level not in known]
    raise ValueError(
        f"{argument}={name!r} names no column or index level of X, {_which_has(known)}. Give one "
        "of its names, or a label for each row."
    )


def _which_has(names: list[Any]) -> str:
    return f"which has {listed([repr(name) for name in names], 20) or 'no names'}"
