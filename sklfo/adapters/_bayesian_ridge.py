"""An adapter that gives scikit-learn's ``BayesianRidge`` posterior draws.

With noise precision alpha and weight precision lambda held fixed, the model is conjugate:

    y_i ~ Normal(b + x_i'w, 1 / alpha),    w ~ Normal(0, I / lambda),    b flat.

With X and y centred on their means over the n rows, and Normal taking a variance, the posterior is

    w ~ Normal(alpha * inv(A) X'y, inv(A)),    A = lambda * I + alpha * X'X,
    b + mean(x)'w ~ Normal(mean(y), 1 / (alpha * n)), independently of w.

Without an intercept, b is 0 and nothing is centred.
"""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.linear_model import BayesianRidge
from sklearn.utils.validation import check_is_fitted, validate_data

from sklfo._checks import check_integer
from sklfo._input.regressors import require_numbers
from sklfo._input.tables import as_features, copy_table, take_rows
from sklfo._numerics.linalg import triangular_factor
from sklfo._runtime.seeds import generator_for_fit


class BayesianRidgeEstimator(RegressorMixin, BaseEstimator):
    """``BayesianRidge`` with posterior draws of its coefficients and intercept.

    **The noise precision** ``alpha_`` **and the weight precision** ``lambda_`` **are held fixed**
    at ``BayesianRidge``'s point estimates, so their uncertainty is ignored. The intercept has a
    flat prior.

    Parameters
    ----------
    ridge : BayesianRidge, optional
        Its settings.
    calibration_size : int, optional
        Estimate the two precisions on this many first rows only. PSIS needs it, at no more than
        the first origin, since it cannot follow estimates that change with every row. Left out,
        they come from all training rows as in ``BayesianRidge``, and only exact refits apply.
    n_draws : int, default=4000
    random_state : int, RandomState or Generator, optional

    Attributes
    ----------
    alpha_, lambda_ : float
        The fixed precisions.
    coef_, intercept_
        Posterior means.

    Examples
    --------
    >>> from sklfo import LeaveFutureOut, cross_validate_lfo
    >>> from sklfo.adapters import BayesianRidgeEstimator
    >>> from sklfo.datasets import make_paper_series
    >>> X, y = make_paper_series("linear", random_state=0)
    >>> model = BayesianRidgeEstimator(calibration_size=50, random_state=0)
    >>> cross_validate_lfo(model, X, y, cv=LeaveFutureOut(50)).n_fits < 10
    True
    """

    serially_dependent = False
    takes_only_numbers = True
    depends_on_units = ("X", "y")

    def __init__(
        self,
        ridge: BayesianRidge | None = None,
        *,
        calibration_size: int | None = None,
        n_draws: int = 4000,
        random_state: Any = None,
    ) -> None:
        self.ridge = ridge
        self.calibration_size = calibration_size
        self.n_draws = n_draws
        self.random_state = random_state

    @property
    def reweighting_obstacle(self) -> str | None:
        """Why PSIS cannot be used with this estimator, if it cannot."""
        if self.calibration_size is not None:
            return None
        return (
            "BayesianRidge estimates its precisions anew at every fit, which a reused fit cannot "
            "follow. Set calibration_size to the number of observed rows before the first origin "
            "to hold them fixed, or use method='exact', which is cheap for this model."
        )

    def check_features(self, X: Any, y: Any, *, times: Any = None) -> None:
        """Raise unless every column holds numbers."""
        require_numbers(X, ~np.isnan(np.ravel(y)))

    def fit(self, X: Any, y: Any) -> Self:
        """Estimate the precisions, and draw from the normal posterior that they give."""
        check_integer(self.n_draws, "n_draws", 1)
        design, y = validate_data(self, X, y, y_numeric=True, dtype=np.float64)
        if self.calibration_size is not None:
            check_integer(self.calibration_size, "calibration_size", 2, len(y))
        ridge = BayesianRidge() if self.ridge is None else clone(self.ridge)
        ridge.fit(design[: self.calibration_size].copy(), y[: self.calibration_size])
        self.alpha_, self.lambda_ = ridge.alpha_, ridge.lambda_
        # A run warns if this differs between fits, as it does if the calibration rows change.
        self.model_form_ = None if self.calibration_size is None else f"alpha_={self.alpha_:.6g}"
        self.X_train_, self.y_train_ = copy_table(as_features(X)), y.copy()

        x_mean, y_mean = design.mean(axis=0) * ridge.fit_intercept, y.mean() * ridge.fit_intercept
        size = design.shape[1]
        # The prior enters as extra rows of a least-squares problem. Its QR factor [R, r] has R'R =
        # A, so w = inv(R) (r + z) with z standard normal. Forming X'X would square the condition
        # number.
        data_rows = np.sqrt(self.alpha_) * np.column_stack([design - x_mean, y - y_mean])
        factor = triangular_factor(
            np.vstack([np.sqrt(self.lambda_) * np.eye(size, size + 1), data_rows])
        )
        covariance_root = np.linalg.inv(factor[:size, :size])
        self.coef_ = covariance_root @ factor[:size, size]
        self.intercept_ = float(y_mean - x_mean @ self.coef_)

        rng = generator_for_fit(self.random_state, len(y))
        slopes = self.coef_ + rng.standard_normal((self.n_draws, size)) @ covariance_root.T
        level = y_mean + ridge.fit_intercept * rng.normal(
            0, (self.alpha_ * len(y)) ** -0.5, self.n_draws
        )
        self.draws_ = np.column_stack([level - slopes @ x_mean, slopes])
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Posterior predictive mean and, if asked, standard deviation."""
        design = self._design(X)
        mean = design @ np.append(self.intercept_, self.coef_)
        if not return_std:
            return mean
        return mean, np.sqrt(
            np.sum(design @ np.cov(self.draws_.T) * design, axis=1) + 1 / self.alpha_
        )

    def sample_posterior(self) -> np.ndarray:
        """Shape ``(n_draws, 1 + n_features)``: the intercept, then the coefficients."""
        check_is_fitted(self)
        return self.draws_

    def log_likelihood(self, X: Any, y: Any, draws: np.ndarray, *, start: int = 0) -> np.ndarray:
        """The log density of each row from ``start`` on, as ``(n_draws, n_rows - start)``."""
        errors = self._means(X, draws, start) - np.ravel(take_rows(y, slice(start, None)))
        return (np.log(self.alpha_ / (2 * np.pi)) - self.alpha_ * errors**2) / 2

    def train_log_likelihood(
        self, draws: np.ndarray, *, start: int = 0, stop: int | None = None
    ) -> np.ndarray:
        """The log likelihood of the training rows ``start`` to ``stop``, one row for each draw."""
        rows = slice(start, stop)
        return self.log_likelihood(take_rows(self.X_train_, rows), self.y_train_[rows], draws)

    def sample_predictive(
        self, X: Any, y: Any, draws: np.ndarray, *, random_state: Any = None
    ) -> np.ndarray:
        """One simulated value per draw for the rows of ``X`` beyond the ``len(y)`` known ones."""
        return np.random.default_rng(random_state).normal(
            self._means(X, draws, len(y)), self.alpha_**-0.5
        )

    def named_parameters(self, draws: np.ndarray) -> dict[str, np.ndarray]:
        """The draws of the intercept and of each column's coefficient."""
        check_is_fitted(self)
        columns = getattr(self, "feature_names_in_", range(self.n_features_in_))
        return dict(zip(["intercept", *(f"coef_{name}" for name in columns)], draws.T, strict=True))

    def rewind(self, n_rows: int) -> Self:
        """The estimator itself: rows are independent, so its history does not matter."""
        return self

    def _means(self, X: Any, draws: np.ndarray, start: int) -> np.ndarray:
        """The mean of y under each draw, for the rows from ``start`` on."""
        return draws @ self._design(take_rows(X, slice(start, None))).T

    def _design(self, X: Any) -> np.ndarray:
        """X, validated, with a first column of ones for the intercept."""
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, dtype=np.float64)
        return np.column_stack([np.ones(len(X)), X])
