"""An estimator from two plain functions."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from sklfo._input.series import as_target
from sklfo._input.tables import (
    as_features,
    copy_table,
    require_same_length,
    stack_rows,
    take_rows,
    target_values,
)
from sklfo.adapters._seeds import seed_for_fit


class FunctionEstimator(BaseEstimator):
    """Wrap any sampler, given as two functions.

    Test rows are appended to the training rows, so lags and trends continue by themselves.

    Parameters
    ----------
    sample : callable
        ``sample(X, y, seed)`` returns posterior draws in any form.
    pointwise_log_likelihood : callable
        ``pointwise_log_likelihood(X, y, draws)`` gets a series from its first row, and returns
        shape ``(n_draws, n_rows)``: each row's log density given the earlier rows.
    n_chains : int, optional
        If the draws are MCMC chains laid end to end, how many. Left out, they count as independent.
    random_state : int, RandomState or Generator, optional
        The source of ``seed``.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.stats import norm
    >>> from sklfo import cross_validate_lfo
    >>> from sklfo.adapters import FunctionEstimator
    >>> def sample(X, y, seed):
    ...     return np.random.default_rng(seed).normal(y.mean(), len(y) ** -0.5, 4000)
    >>> model = FunctionEstimator(sample, lambda X, y, mean: norm.logpdf(y, mean[:, None]))
    >>> len(cross_validate_lfo(model, None, np.sin(np.arange(50))).pointwise)
    30
    """

    _series: tuple[Any, np.ndarray] | None = None  # from the first training row to the end
    _n_checked = 0  # rows that were seen not to change the training rows' likelihood

    def __init__(
        self,
        sample: Callable[..., Any],
        pointwise_log_likelihood: Callable[..., Any],
        *,
        n_chains: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.sample = sample
        self.pointwise_log_likelihood = pointwise_log_likelihood
        self.n_chains = n_chains
        self.random_state = random_state

    def for_series(self, X: Any, y: Any, *, training: slice, has_features: bool = True) -> Self:
        """A copy that checks on the whole series, after its fit, that nothing looks ahead."""
        self._check_parameters()
        informed, rows = copy.copy(self), slice(training.start, None)
        informed._series = take_rows(as_features(X), rows), _as_array(y)[rows]
        return informed

    def fit(self, X: Any, y: Any) -> Self:
        """Sample the posterior."""
        self._check_parameters()
        X, y = copy_table(as_features(X)), _as_array(y)
        require_same_length(X, y)
        self.X_train_, self.y_train_, self.n_chains_, self._n_checked = X, y, self.n_chains, 0
        self.draws_ = self.sample(X, y, seed_for_fit(self.random_state, len(y)))
        return self

    def sample_posterior(self) -> Any:
        """The draws of the last fit."""
        check_is_fitted(self, "draws_")
        return self.draws_

    def log_likelihood(self, X: Any, y: Any, draws: Any) -> np.ndarray:
        """Shape ``(n_draws, n_rows)``, for rows that follow the training rows."""
        check_is_fitted(self, "draws_")
        if self._series is not None:
            (X_all, y_all), self._series = self._series, None
            with np.errstate(all="ignore"):
                self._require_no_look_ahead(self._pointwise(copy_table(X_all), y_all, draws), draws)
        whole = stack_rows(self.X_train_, as_features(X)), stack_rows(self.y_train_, _as_array(y))
        values = self._pointwise(*whole, draws)
        self._require_no_look_ahead(values, draws)
        return values[:, len(self.y_train_) :]

    def train_log_likelihood(self, draws: Any) -> np.ndarray:
        """Shape ``(n_draws, n_train)``."""
        check_is_fitted(self, "draws_")
        return self._pointwise(self.X_train_, self.y_train_, draws)

    def named_parameters(self, draws: Any) -> dict[str, np.ndarray]:
        """Draws in a dict or a DataFrame keep their names, and an array is called ``"draws"``."""
        if isinstance(draws, Mapping | pd.DataFrame):
            return {str(name): np.asarray(values) for name, values in draws.items()}
        if isinstance(draws, np.ndarray):
            return {"draws": draws}
        raise TypeError(
            f"To track parameters, sample must return a dict of arrays, a DataFrame or an array, "
            f"with the draws first; got a {type(draws).__name__}."
        )

    def _cache_identity(self) -> Any:
        return self.get_params(deep=False)

    def _check_parameters(self) -> None:
        for name in ("sample", "pointwise_log_likelihood"):
            if not callable(getattr(self, name)):
                raise TypeError(f"{name} must be a function; got {getattr(self, name)!r}.")

    def _require_no_look_ahead(self, extended: np.ndarray, draws: Any) -> None:
        n_train, n_rows = len(self.y_train_), extended.shape[1]
        if n_rows <= self._n_checked or not n_train:
            return
        alone = self.train_log_likelihood(draws)
        if not np.allclose(extended[:, :n_train], alone, rtol=1e-4, atol=1e-4, equal_nan=True):
            raise ValueError(
                "The likelihood of the training rows changes when later rows are appended, so the "
                "model looks ahead. Usually it centres or scales by statistics of all of X or y, "
                "or spreads time over len(y). Use fixed constants, or a scaler in a pipeline."
            )
        self._n_checked = n_rows

    def _pointwise(self, X: Any, y: np.ndarray, draws: Any) -> np.ndarray:
        values = np.asarray(self.pointwise_log_likelihood(X, y, draws), dtype=np.float64)
        if values.shape[1:2] != (len(y),):
            raise ValueError(
                f"pointwise_log_likelihood returned shape {values.shape} for {len(y)} rows. It "
                f"must return (n_draws, {len(y)}), with zeros for first rows that are only "
                "conditioned on."
            )
        return values


def _as_array(y: Any) -> np.ndarray:
    return np.array(as_target(y, target_values(y)))
