"""The series on which a program is built, and where an estimator's training rows lie in it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import joblib
import numpy as np
import pandas as pd

from sklfo._input.series import as_target
from sklfo._input.tables import (
    as_features,
    copy_table,
    count_rows,
    is_pandas,
    require_same_length,
    stack_rows,
    take_rows,
    target_values,
    to_pandas,
)
from sklfo.adapters._program.arguments import Rows


@dataclass(frozen=True)
class View:
    rows: Rows
    run: str  # views with equal rows share a program only if they have the same
    n_known: int  # no fit has fewer rows
    first_row: int = 0
    steps: np.ndarray | None = None  # the time step of each row, if some have several

    @cached_property
    def key(self) -> tuple[str, str]:
        X = self.rows.X.toarray() if hasattr(self.rows.X, "toarray") else self.rows.X
        frame = to_pandas(X).reset_index(drop=True)
        hashed = pd.util.hash_pandas_object(frame).to_numpy()
        y = self.rows.y.astype(float)
        return self.run, joblib.hash((hashed, y, list(map(str, frame)), self.rows.has_features))

    def has_features(self, X: Any, first: int) -> bool:
        """Whether these are the view's rows of X, from its row ``first`` on."""
        mine = take_rows(self.rows.X, slice(first, first + count_rows(X)))
        if mine.shape != X.shape:
            return False
        mine, X = (t.toarray() if hasattr(t, "toarray") else t for t in (mine, X))
        if isinstance(X, np.ndarray) and X.dtype.kind == np.asarray(mine).dtype.kind == "f":
            # A transformer's rounding may depend on how many rows it is given.
            size = np.abs(X[np.isfinite(X)]).max(initial=0)
            return np.allclose(mine, X, 1e-12, 1e-12 * size, equal_nan=True)
        pair = np.asarray(mine), np.asarray(X)
        return bool(((pair[0] == pair[1]) | (pd.isna(pair[0]) & pd.isna(pair[1]))).all())

    def largest_step(self) -> range:
        """The rows of the last time step that has as many as any."""
        if self.steps is None:
            return range(0)
        _, firsts, sizes = np.unique(self.steps, return_index=True, return_counts=True)
        return range(first := firsts[sizes == sizes.max()][-1], first + sizes.max())

    def with_y(self, y: np.ndarray, first: int) -> "View":
        values = self.rows.y.astype(np.result_type(self.rows.y, y))
        values[first : first + len(y)] = y
        return replace(self, rows=replace(self.rows, y=values))

    def continued(self, n_train: int, later: Rows) -> "View":
        """The training rows, followed by other rows than the view's own."""
        known = self.rows.take(slice(self.first_row, self.first_row + n_train))
        index = None
        if known.y_index is not None and later.y_index is not None:
            index = known.y_index.append(later.y_index)
        rows = replace(
            known,
            X=stack_rows(known.X, later.X),
            y=np.concatenate([known.y, later.y]),
            y_index=index,
        )
        return View(rows, self.run, n_train)


def read_rows(X: Any, y: Any, has_features: bool = True) -> Rows:
    X, values = copy_table(as_features(X)), np.array(as_target(y, target_values(y)))
    require_same_length(X, values)
    name, index = getattr(y, "name", None), y.index if is_pandas(y) else None
    return Rows(X, values, name, index, has_features)
