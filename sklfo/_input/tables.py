"""Row operations and conversions for arrays, sparse matrices and pandas or polars frames.

A *table* is any of these. It keeps its kind wherever possible, so that an estimator gets what the
user gave. Rows are always addressed by position, never by index label.
"""

import datetime
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse


def is_polars(table: Any) -> bool:
    """Whether the table is a polars object, told without importing that optional package."""
    return type(table).__module__.partition(".")[0] == "polars"


def collected(table: Any) -> Any:
    """A polars LazyFrame as a DataFrame, and anything else as it is."""
    return table.collect() if is_polars(table) and hasattr(table, "collect") else table


def is_pandas(table: Any) -> bool:
    return isinstance(table, pd.DataFrame | pd.Series)


def index_levels(table: Any) -> list[pd.Index]:
    """Each level of a pandas object's index, with one label per row; empty for any other table."""
    n_levels = table.index.nlevels if is_pandas(table) else 0
    return [table.index.get_level_values(level) for level in range(n_levels)]


def count_rows(table: Any) -> int:
    return table.shape[0] if hasattr(table, "shape") else len(table)


def require_same_length(X: Any, y: Any) -> None:
    if count_rows(X) != count_rows(y):
        raise ValueError(
            f"X has {count_rows(X)} rows and y has {count_rows(y)}; they must have the same length."
        )


def take_rows(table: Any, rows: slice | np.ndarray) -> Any:
    return table.iloc[rows] if is_pandas(table) else table[rows]


def copy_table(table: Any) -> Any:
    return table.clone() if is_polars(table) else table.copy()


def with_column(table: Any, position: int, values: pd.Index) -> Any:
    """A copy of the table with other numbers or times in the column at this position."""
    is_numeric = values.dtype.kind in "iuf"
    if is_polars(table):
        column = table[:, position]
        zone = getattr(values, "tz", None)
        plain = (
            values if is_numeric else (values.tz_convert(None) if zone else values).as_unit("us")
        )
        new = type(column)(column.name, plain.to_numpy())
        if zone:
            new = new.dt.replace_time_zone("UTC").dt.convert_time_zone(str(zone))
        return table.with_columns(new.cast(column.dtype) if column.dtype.is_temporal() else new)
    if is_pandas(table):
        table = table.copy()
        table.isetitem(position, values)
        return table
    if sparse.issparse(table):
        return sparse.csr_matrix(with_column(table.toarray(), position, values))
    table = table.copy() if is_numeric or table.dtype.kind in "mM" else table.astype(object)
    table[:, position] = values.astype(object) if table.dtype.kind == "O" else values
    return table


def stack_rows(first: Any, second: Any) -> Any:
    """The training rows ``first``, followed by the test rows ``second``, with the same columns."""
    _require_same_names(first, second)
    if is_pandas(first) and is_pandas(second):
        if first.ndim == 2 and first.shape[1] == second.shape[1]:
            second = second.set_axis(first.columns, axis=1)
        return pd.concat([first, second])
    if is_polars(first) and is_polars(second):
        return first.vstack(second)
    if sparse.issparse(first):
        return sparse.vstack([first, second], format="csr")
    return np.concatenate([np.asarray(first), np.asarray(as_dense(second))])


def as_dense(table: Any) -> Any:
    return table.toarray() if sparse.issparse(table) else table


def _require_same_names(training: Any, test: Any) -> None:
    """Refuse test rows whose columns differ from the training rows' in name or order."""
    before, after = (list(getattr(table, "columns", ())) for table in (training, test))
    # Labels that are not names, such as 0, 1, 2, matter only if the same ones come in another
    # order.
    named = all(isinstance(name, str) for name in before + after) or set(before) == set(after)
    if before and after and before != after and named:
        raise ValueError(
            f"The test rows have the columns {after}, but the training rows had {before}. Give "
            f"the same columns in the same order: X[{before}]."
        )


def to_pandas(table: Any) -> pd.DataFrame:
    """Any 2-D table as a DataFrame, for inspecting its columns. A DataFrame is not copied."""
    if isinstance(table, pd.DataFrame):
        return table
    if is_polars(table):
        return pd.DataFrame({column.name: _polars_column(column) for column in table})
    return pd.DataFrame(as_dense(table)).infer_objects()


def typed_columns(X: Any) -> Iterable[tuple[Any, pd.Series]]:
    """The label and values of each column; nothing for a table that can hold only numbers."""
    untyped = isinstance(X, np.ndarray) and X.ndim == 2 and X.dtype.kind in "OUmM"
    mixed = untyped or isinstance(X, pd.DataFrame) or (is_polars(X) and len(X.shape) == 2)
    return to_pandas(X).items() if mixed else ()


def _polars_column(column: Any) -> Any:
    # Goes through NumPy because polars' own conversion needs pyarrow.
    zone = getattr(column.dtype, "time_zone", None)
    values = column.to_numpy()
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(values, column.dtype.categories.to_list(), ordered=True)
    return pd.DatetimeIndex(values, tz="UTC").tz_convert(zone) if zone else values


def as_features(X: Any) -> Any:
    """``X`` as a 2-D table, of the same kind where possible, with nullable numbers as floats."""
    X = collected(X)
    if isinstance(X, pd.Series | pd.Index) or (is_polars(X) and len(X.shape) == 1):
        X = X.to_frame()
    if isinstance(X, pd.DataFrame):
        nullable = [
            name
            for name, dtype in X.dtypes.items()
            if isinstance(dtype, pd.api.extensions.ExtensionDtype) and dtype.kind in "biuf"
        ]
        return X.astype(dict.fromkeys(nullable, float)) if nullable else X
    if is_polars(X):
        return X
    if sparse.issparse(X):
        return X.tocsr()
    array = np.asarray(X)
    if array.dtype.kind in "US" and not isinstance(X, np.ndarray):
        array = np.asarray(X, dtype=object)  # a list of dates and numbers keeps its numbers
    if array.ndim == 0:
        raise ValueError(f"X must have one row per observation; got {X!r}.")
    return array[:, None] if array.ndim == 1 else array


def as_numbers(values: Any, name: str) -> np.ndarray:
    """The values as floats, with NaN for every kind of missing value.

    Text, times and complex numbers are refused.
    """
    array = np.asarray(values)
    if array.dtype.kind in "biuf":
        return array.astype(np.float64, copy=False)
    if array.dtype.kind in "cmM":
        kind = "Complex data not supported" if array.dtype.kind == "c" else "It holds times"
        raise ValueError(f"{name} must hold real numbers. {kind}.")
    array = array.astype(object)
    if (place := find_text(array.ravel())) is not None:
        raise ValueError(
            f"{name} holds text, such as {array.flat[place]!r} at row "
            f"{place * len(array) // array.size}. Convert numbers with pandas.to_numeric (or "
            "read_csv's decimal and thousands), dates with pandas.to_datetime(..., format=...), "
            "and categories with pandas.get_dummies or OneHotEncoder."
        )
    a_date = next(
        (v for v in array.flat if isinstance(v, datetime.date | pd.Period) and not pd.isna(v)), None
    )
    if a_date is not None:
        raise ValueError(f"{name} must hold real numbers. It holds times.")
    return np.where(pd.isna(array), np.nan, array).astype(np.float64)


def find_text(values: np.ndarray) -> int | None:
    """The position of a text among the values; None if there is none.

    Text that is no number is preferred. One entry such as "n/a" makes text of a file's whole
    column, and that entry is the one to show the user.
    """
    texts = [i for i, value in enumerate(values) if isinstance(value, str | bytes)]
    if not texts:
        return None
    return texts[int(pd.isna(pd.to_numeric(values[texts], errors="coerce")).argmax())]


def flattened_target(y: Any) -> tuple[Any, tuple[int, ...] | None]:
    """``y`` with at most two axes, and the shape of its rows if ``target_values`` would lose it.

    Further axes are joined in C order, so that each value in a row counts as one target.
    """
    y = y if is_pandas(y) or is_polars(y) else np.asarray(y)
    if len(y.shape) > 2:
        return y.reshape(len(y), math.prod(y.shape[1:])), y.shape[1:]
    return y, (1,) if y.shape[1:] == (1,) else None


def target_values(y: Any) -> np.ndarray:
    """``y`` as floats of shape ``(n_rows,)``, or ``(n_rows, n_targets)`` for several targets."""
    name = getattr(y, "name", None)
    values = as_numbers(y, f"y (column {name!r})" if name else "y")
    if values.ndim not in (1, 2):
        raise ValueError(f"y must have one or two dimensions; got shape {values.shape}.")
    reject_infinity(values, "y")
    return values[:, 0] if values.shape[1:] == (1,) else values


def reject_infinity(values: np.ndarray, name: str) -> None:
    if np.isinf(values).any():
        row = np.argwhere(np.isinf(values))[0, 0]
        raise ValueError(f"{name} holds infinity at row {row}. Correct that value.")


def reject_infinite_features(X: Any) -> None:
    if isinstance(X, np.ndarray) and X.dtype.kind == "f":
        reject_infinity(X, "X")
    elif is_pandas(X) or is_polars(X):
        for name, column in to_pandas(X).select_dtypes("floating").items():
            reject_infinity(column.to_numpy(), f"Column {name!r} of X")


def first_column(X: Any) -> np.ndarray | None:
    """Column 0 of X if it holds finite numbers, and so may be a clock; else None."""
    if not (is_pandas(X) or is_polars(X) or isinstance(X, np.ndarray)) or X.shape[1] == 0:
        return None
    column = np.asarray(X.iloc[:, 0] if is_pandas(X) else X[:, 0])
    return column if column.dtype.kind in "if" and np.isfinite(column).all() else None
