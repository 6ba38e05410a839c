"""The base of estimators that evaluate a draw on a whole series in one pass."""

import copy
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import joblib
import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from sklfo._input.series import as_target
from sklfo._input.tables import (
    as_features,
    copy_table,
    count_rows,
    require_same_length,
    stack_rows,
    take_rows,
    target_values,
    to_pandas,
)

T = TypeVar("T")
_MAX_KEPT = 4
_SHORTEST_PASS = 256  # rows


@dataclass(frozen=True)
class Rows:
    X: Any
    y: np.ndarray
    y_name: Any = None

    @classmethod
    def read(cls, X: Any, y: Any) -> Self:
        X, values = copy_table(as_features(X)), np.array(as_target(y, target_values(y)))
        require_same_length(X, values)
        return cls(X, values, getattr(y, "name", None))

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice) -> Self:
        return replace(self, X=take_rows(self.X, rows), y=self.y[rows])

    @cached_property
    def key(self) -> str:
        return joblib.hash((pd.util.hash_pandas_object(to_pandas(self.X)).to_numpy(), self.y))

    def holds(self, X: Any, y: np.ndarray, first: int) -> bool:
        """Whether X and y are its rows from ``first`` on. y may be shorter, or hide values."""
        mine = self[first : first + count_rows(X)]
        if mine.X.shape != X.shape or mine.y.shape[1:] != y.shape[1:]:
            return False
        pair = [to_pandas(t).to_numpy() if hasattr(t, "toarray") else t for t in (mine.X, X)]
        same_y = np.isnan(y) | np.isclose(mine.y[: len(y)], y, 1e-12, 0)
        return bool(same_y.all()) and _are_equal(*map(np.asarray, pair))


def _are_equal(one: np.ndarray, other: np.ndarray) -> bool:
    if one.dtype.kind == other.dtype.kind == "f":  # a transformer's rounding depends on the length
        return np.allclose(one, other, 1e-12, 0, equal_nan=True)
    return bool(((one == other) | (pd.isna(one) & pd.isna(other))).all())


class Recent:
    """The last few results. Copies of an estimator share them, and a pickle leaves them out."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Recent, ()

    def get(
        self, key: Hashable, make: Callable[[], T], serves: Callable[[T], bool] = lambda _: True
    ) -> T:
        value = self._kept.pop(key, None)
        value = self._kept[key] = value if value is not None and serves(value) else make()
        for oldest in list(self._kept)[:-_MAX_KEPT]:
            self._kept.pop(oldest, None)
        return value


class WholeSeriesEstimator(RegressorMixin, BaseEstimator):
    """Draws are rows of unconstrained parameters, chain after chain.

    A run asks about a few rows at a time. So the estimator is shown the series in advance, and
    answers from one pass over it. Rows of any other series get a pass of their own.
    """

    random_state: Any
    draws_: np.ndarray
    n_chains_: int | None
    slow_fit = True
    _series: Rows  # from the first training row on
    _awaits_fit = False  # whether for_series has prepared the next fit

    def for_series(self, X: Any, y: Any, *, training: slice, has_features: bool = True) -> Self:
        """A copy that has checked the model on this series, to be fitted on the ``training`` rows.

        The driver, the scorer and the search call this for you.
        """
        informed, series = copy.copy(self), Rows.read(X, y)
        informed._series, informed._awaits_fit = series[training.start :], True
        informed._inspect(series, training, has_features)
        return informed

    def fit(self, X: Any, y: Any) -> Self:
        """Sample the posterior."""
        rows, prepared, self._awaits_fit = Rows.read(X, y), self._awaits_fit, False
        if hasattr(self, "draws_"):
            del self.draws_
        if not (prepared and self._series.holds(rows.X, rows.y, 0)):
            self._series = rows
            self._inspect(rows, slice(0, len(rows)), has_features=True)
        self.X_train_, self.y_train_, self._recent = rows.X, rows.y, Recent()
        chains = self._sample(replace(rows, y_name=self._series.y_name))
        self.n_chains_, self.draws_ = len(chains), chains.reshape(-1, chains.shape[2])
        return self

    def sample_posterior(self) -> np.ndarray:
        """The draws of the last fit. :meth:`named_parameters` reads them."""
        check_is_fitted(self, "draws_")
        return self.draws_

    def train_log_likelihood(
        self, draws: np.ndarray, *, start: int = 0, stop: int | None = None
    ) -> np.ndarray:
        """Shape ``(n_draws, n_rows)``, for the training rows ``start`` to ``stop``."""
        check_is_fitted(self, "draws_")
        rows = range(len(self.y_train_))[start:stop]
        return self._columns(self._series, draws, rows.start, rows.stop)

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The forecast's mean and, if asked, its standard deviation, for rows that follow."""
        draws = self.sample_posterior()
        paths = self.sample_predictive(X, self.y_train_[:0], draws, random_state=0)
        return (paths.mean(axis=0), paths.std(axis=0)) if return_std else paths.mean(axis=0)

    def rewind(self, n_rows: int) -> Self:
        """A copy that reads draws in the same way, but whose history is the first ``n_rows``."""
        rewound = copy.copy(self)
        rewound.X_train_ = take_rows(self.X_train_, slice(0, n_rows))
        rewound.y_train_ = self.y_train_[:n_rows]
        return rewound

    def unconstrain_draws(self, draws: np.ndarray) -> np.ndarray:
        """The draws, which are unconstrained already."""
        return draws

    def constrain_draws(self, points: np.ndarray) -> np.ndarray:
        """The inverse of :meth:`unconstrain_draws`."""
        return points

    def __sklearn_clone__(self) -> Self:
        # TransformedTargetRegressor fits a clone, which must still know the series.
        is_prepared = self._awaits_fit and not hasattr(self, "draws_")
        return copy.copy(self) if is_prepared else super().__sklearn_clone__()

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "draws_")

    # What an estimator defines.

    def _inspect(self, series: Rows, training: slice, has_features: bool) -> None:
        """Refuse a model that cannot be scored on this series, and keep what was learnt of it."""
        raise NotImplementedError

    def _sample(self, rows: Rows) -> np.ndarray:
        """Shape ``(n_chains, length, n_parameters)``."""
        raise NotImplementedError

    def _columns(self, rows: Rows, draws: np.ndarray, start: int, stop: int) -> np.ndarray:
        """The log likelihood of ``rows[start:stop]``, each given the rows before it."""
        raise NotImplementedError

    def sample_predictive(
        self, X: Any, y: Any, draws: np.ndarray, *, random_state: Any = None
    ) -> np.ndarray:
        """One simulated path per draw for the rows of ``X`` beyond the ``len(y)`` known ones."""
        raise NotImplementedError

    # Shared steps.

    def _reach(self, rows: Rows, stop: int) -> int:
        """How far a pass goes, so that the early fits of a long series do not pay for all of it."""
        reach = _SHORTEST_PASS
        while reach < max(stop, len(self.y_train_)):
            reach *= 4
        return min(reach, len(rows))

    def _continued(self, X: Any, y: Any, *, hiding: bool = False) -> tuple[Rows, int]:
        """A series of the training rows and then these, and where these start in it.

        It has values where y ends early and, if ``hiding``, may have them where y holds NaN. No
        result may depend on those.
        """
        check_is_fitted(self, "draws_")
        X, series, first = as_features(X), self._series, len(self.y_train_)
        y = Rows.read(take_rows(X, slice(0, len(y))), y).y if len(y) else self.y_train_[:0]
        if series.holds(X, y, first):
            hidden = np.isnan(y) & ~np.isnan(series.y[first : first + len(y)])
            if hiding or not hidden.any():
                return series, first
        known = np.concatenate([self.y_train_, y])
        last = known[~np.isnan(known).reshape(len(known), -1).any(axis=1)][-1:]
        padded = np.concatenate([known, last.repeat(count_rows(X) - len(y), axis=0)])
        return Rows(stack_rows(self.X_train_, X), padded, series.y_name), first
