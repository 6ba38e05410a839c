"""A search's training rows, kept so that later rows can be scored as their continuation."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sklfo._capabilities import Capabilities
from sklfo._estimator.history import History, require_new_rows, steps_to_test_rows
from sklfo._estimator.wrappers import final_estimator
from sklfo._exceptions import LFOWarning
from sklfo._input.labels import NEEDS_LATER_ROWS, as_times, with_index_settled
from sklfo._input.named_columns import is_naming
from sklfo._input.reading import Data, read_series
from sklfo._input.series import TimeSeries
from sklfo._input.tables import as_features, copy_table, stack_rows, to_pandas
from sklfo._run.diagnostics import UNSEEN_GAPS


@dataclass(frozen=True)
class Training:
    """The rows that a search was fitted on. Pickled searches hold this, so its names must stay."""

    X: Any  # None if the user gave none
    y: Any
    groups: str | list[str] | pd.Index | None  # the names of their columns, or each row's label
    n_steps: int
    day_first: bool | None  # in dates such as 01/02/2024; None if no row showed the order
    # In a pooled panel, the columns that name the series, or the name of each row's series.
    series: str | list[str] | pd.Index | None = None

    @classmethod
    def of(cls, X: Any, groups: Any, names: Any, series: TimeSeries) -> "Training":
        """A copy of the series' rows.

        ``X``, ``groups`` and ``names`` are what the user passed to ``fit``, the last as
        ``series=``.
        """
        if groups is not None and not is_naming(groups, X):
            groups = _labels_by_row(series, groups)
        if names is not None and not is_naming(names, X):
            names = series.member_names
        X = None if X is None else copy_table(series.X)
        return cls(X, series.y.copy(), groups, series.n_steps, series.day_first, names)

    def followed_by(self, X: Any, y: Any, groups: Any, names: Any, fitted: Any) -> Data:
        """The training rows and these later ones as one series, checked against the best fit."""
        groups = self.groups if isinstance(self.groups, str | list) else groups
        names = self.series if isinstance(self.series, str | list) else names
        arguments = [("X", self.X, X), ("groups", self.groups, groups)]
        for name, before, now in [*arguments, ("series", self.series, names)]:
            if (before is None) != (now is None):
                fitted_with = "without" if before is None else "with"
                raise ValueError(
                    f"The search was fitted {fitted_with} {name}, so score it in the same way."
                )
        X, y = with_index_settled(X, self.day_first), with_index_settled(y, self.day_first)
        later = read_series(X, y, groups, names, pooled=True)[None]
        if X is not None:
            X = stack_rows(self.X, later.X)
        self._require_continuation(later, fitted)
        if isinstance(self.groups, pd.Index):
            groups = self.groups.append(_labels_by_row(later, groups, like=self.groups))
        if isinstance(self.series, pd.Index):
            names = self.series.append(later.member_names)
        data = read_series(X, stack_rows(self.y, later.y), groups, names, pooled=True)
        joined, n_known = data[None], len(self.y)
        if joined.order is not None and (joined.order[:n_known] >= n_known).any():
            raise ValueError(
                f"The rows to score start at {later.labels[0]}, which is within the training rows. "
                f"{NEEDS_LATER_ROWS}"
            )
        data[None] = replace(joined, row_shape=later.row_shape)
        return data

    def _require_continuation(self, later: TimeSeries, fitted: Any) -> None:
        """Refuse rows that do not come later, and warn of a gap that would be overlooked."""
        tables = self.X, later.X
        if self.X is None:
            tables = np.empty((len(self.y), 0)), np.empty((len(later.y), 0))
        history = History(fitted, tables[0], self.y, tables[1])
        require_new_rows(history, later.y)
        able = Capabilities(final_estimator(fitted, fitted=True))
        steps = None if able.serially_dependent is False else steps_to_test_rows(history, later.y)
        if steps is not None and steps[0] < 0:
            raise ValueError(f"The first column of X runs back in time. {NEEDS_LATER_ROWS}")
        if steps is not None and steps[0] > 1 and not able.detects_gaps_:
            warnings.warn(UNSEEN_GAPS, LFOWarning, stacklevel=4)


def _labels_by_row(series: TimeSeries, groups: Any, like: pd.Index | None = None) -> pd.Index:
    """Each row's label in time order, in a form that is read alike when later ones are appended.

    Dates are parsed. Other labels stay as ``groups`` has them, which keeps the order of categories
    and the text of seasons. Labels that will be appended take the form of ``like``.
    """
    given = pd.Index(to_pandas(as_features(groups)).iloc[:, 0])[series.positions]
    form = given if like is None else like
    if as_times(form, "groups", strict=False, day_first=series.day_first) is None:
        return given
    return series.labels.repeat(np.diff(series.bounds))
