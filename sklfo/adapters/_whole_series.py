"""The base of adapters whose models score a whole series from its first row."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from sklfo._input.series import as_target
from sklfo._input.tables import (
    as_features,
    copy_table,
    require_same_length,
    stack_rows,
    target_values,
)
from sklfo._runtime.seeds import as_seed, derive, fresh_seed


class WholeSeriesAdapter(BaseEstimator):
    """Test rows are appended to the training rows, so lags and trends continue by themselves."""

    random_state: Any

    def fit(self, X: Any, y: Any) -> Self:
        """Sample the posterior."""
        X, y = copy_table(as_features(X)), _as_array(y)
        require_same_length(X, y)
        seed = as_seed(self.random_state)
        self.X_train_, self.y_train_ = X, y
        self.draws_ = self._sample(X, y, derive(fresh_seed() if seed is None else seed, len(y)))
        self._extends_soundly = False
        return self

    def sample_posterior(self) -> Any:
        """The draws of the last fit."""
        check_is_fitted(self, "draws_")
        return self.draws_

    def log_likelihood(self, X: Any, y: Any, draws: Any) -> np.ndarray:
        """Shape ``(n_draws, n_rows)``, for rows that follow the training rows."""
        check_is_fitted(self, "draws_")
        n_train = len(self.y_train_)
        whole = stack_rows(self.X_train_, as_features(X)), stack_rows(self.y_train_, _as_array(y))
        values = self._pointwise(*whole, draws)
        if not self._extends_soundly and n_train:
            self._require_unchanged(values[:, :n_train], self.train_log_likelihood(draws))
        return values[:, n_train:]

    def train_log_likelihood(self, draws: Any) -> np.ndarray:
        """Shape ``(n_draws, n_train)``."""
        check_is_fitted(self, "draws_")
        return self._pointwise(self.X_train_, self.y_train_, draws)

    def _require_unchanged(self, extended: np.ndarray, alone: np.ndarray) -> None:
        if not np.allclose(extended, alone, rtol=1e-4, atol=1e-4, equal_nan=True):
            raise ValueError(
                "The likelihood of the training rows changes when later rows are appended, so the "
                "model looks ahead. Usually it centres or scales by statistics of all of X or y, "
                "or spreads time over len(y). Use fixed constants, or a scaler in a pipeline."
            )
        self._extends_soundly = True

    def _sample(self, X: Any, y: np.ndarray, seed: int) -> Any:
        raise NotImplementedError

    def _pointwise(self, X: Any, y: np.ndarray, draws: Any) -> np.ndarray:
        raise NotImplementedError


def _as_array(y: Any) -> np.ndarray:
    return np.array(as_target(y, target_values(y)))
