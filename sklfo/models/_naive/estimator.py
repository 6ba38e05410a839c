"""The seasonal naive forecast as a Bayesian estimator."""

import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from sklfo._checks import check_choice, check_integer
from sklfo._input.tables import (
    copy_table,
    is_pandas,
    require_same_length,
    take_rows,
    target_values,
)
from sklfo._runtime.fallbacks import report_fallback
from sklfo._runtime.seeds import as_seed
from sklfo.models._linear.base import MAX_DRAWS
from sklfo.models._naive.reading import WalkReader
from sklfo.models._naive.rows import WalkRows
from sklfo.models._naive.walk import Predictive, Walk
from sklfo.models._table.columns import as_table

_COLD = (
    "Some values had no earlier one in their season, or came before their series had changed often "
    "enough to show its noise. SeasonalNaive gave those a wide forecast, from the spread of the "
    "earlier values."
)
_NEVER_CHANGED = (
    "SeasonalNaive has no scale for a forecast, because y has fewer than three earlier values, or "
    "they are all equal. Train on more rows (min_train_size)."
)


class SeasonalNaive(RegressorMixin, WalkReader):
    """The baseline to beat: each value is forecast to be the one a season earlier.

    The model is a random walk at the seasonal lag, y(t) = y(t - period) + delta + sigma * noise,
    with normal noise and flat priors on delta and log sigma. Those are integrated out in closed
    form, so every score is exact and a run needs one fit. Its leave-one-out scores are therefore
    its leave-future-out ones, and it has no parameters to track or draws to move.

    In a pooled panel, and with several columns of y, each series walks from its own past with its
    own delta and sigma. Until a series has three or four seasonal changes, as when it is new, its
    forecasts are wide ones from the spread of the earlier values, and the result's notes say so.

    Parameters
    ----------
    period : int, default=1
        The length of a season in time steps, counted by the calendar as ``seasonal_period`` is in
        :func:`sklfo.cross_validate_lfo`. With 1 the model is the random walk.
    drift : bool, default=False
        Whether to add delta, the mean change over a period.
    time_col : "auto", str, int or None, default="auto"
        The column of times. ``"auto"`` is a column of dates, a time index, or column 0 if that is
        evenly spaced. With None, rows are taken to follow one another. Other columns are ignored.
    series_col : str or list of str, optional
        The columns that name each row's series. Neither this nor ``time_col`` is needed in a run
        with ``groups`` and ``series``, unless the model is behind the steps of a pipeline.
    n_draws : int, default=4000
        Paths to simulate for a forecast.
    random_state : int, RandomState or Generator, optional

    Attributes
    ----------
    X_train_, y_train_ : array-like
        The training data.

    Examples
    --------
    >>> from sklfo.models import SeasonalNaive
    >>> model = SeasonalNaive(period=2).fit([[0], [1], [2], [3]], [1.0, 5.0, 2.0, 7.0])
    >>> model.predict([[4], [5], [6]]).tolist()
    [2.0, 7.0, 2.0]
    """

    accepts_missing = True
    serially_dependent = True
    ignores_regressors = True

    def __init__(
        self,
        period: int = 1,
        drift: bool = False,
        *,
        time_col: Any = "auto",
        series_col: str | list[str] | None = None,
        n_draws: int = 4000,
        random_state: Any = None,
    ) -> None:
        self.period = period
        self.drift = drift
        self.time_col = time_col
        self.series_col = series_col
        self.n_draws = n_draws
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> Self:
        """Keep the rows, which are all that the closed form needs. NaN in ``y`` is missing."""
        self._check_parameters()
        if y is None:
            raise ValueError("SeasonalNaive requires y to be passed, but the target y is None.")
        X, values = as_table(X), target_values(y)
        validate_data(self, X, skip_check_array=True)
        require_same_length(X, values)
        if np.isnan(values).all():
            raise ValueError(
                "y has no training value that is not NaN. Train on more rows (min_train_size)."
            )
        self._forget_densities()
        self._read_training(X, values)
        self.detects_gaps_ = self._calendar is not None
        self.X_train_, self.y_train_ = copy_table(X), y.copy() if is_pandas(y) else values.copy()
        return self

    def sample_posterior(self) -> np.ndarray:
        """The draws' numbers. They hold no parameters, since those are integrated out."""
        check_is_fitted(self)
        return np.arange(self.n_draws)

    def log_likelihood(self, X: Any, y: Any, draws: np.ndarray, *, start: int = 0) -> np.ndarray:
        """:meth:`log_predictive_density` of the rows from ``start`` on, once for each draw."""
        rows = self._read_later(X, y)
        is_foreseen = self._foreseen_rows is not None and self._foreseen_rows.starts_with(rows)
        found = self._foreseen if is_foreseen else self._predictive_of_later(rows)
        found, values = found.take(slice(start, len(rows.y))), rows.y[start:]
        _check_cold_values(found, ~np.isnan(values))
        return _for_each_draw(found, values, len(draws))

    def log_predictive_density(self, X: Any, y: Any) -> np.ndarray:
        """Exact log density of each row, given the training rows and the given rows before it.

        The sum is the joint density. A missing value gives 0.
        """
        return self.log_likelihood(X, y, np.zeros(1))[0].copy()

    def train_log_likelihood(
        self, draws: np.ndarray, *, start: int = 0, stop: int | None = None
    ) -> np.ndarray:
        """The same for training rows, with 0 for the first few, which have no distribution."""
        check_is_fitted(self)
        rows = slice(start, stop)
        return _for_each_draw(self._of_training.take(rows), self._rows.y[rows], len(draws))

    def sample_predictive(
        self, X: Any, y: Any, draws: np.ndarray, *, random_state: Any = None
    ) -> np.ndarray:
        """One simulated path per draw for the rows of ``X`` beyond the ``len(y)`` known ones."""
        return self._paths(X, y, len(y), len(draws), random_state)[0]

    def simulated_log_likelihood(
        self, X: Any, y: Any, draws: np.ndarray, *, start: int = 0, random_state: Any = None
    ) -> np.ndarray:
        """Like :meth:`log_likelihood`, but lags from row ``start`` on are simulated."""
        conditionals = self._paths(X, y[:start], start, len(draws), random_state)[1]
        densities = conditionals.log_density(target_values(y)[start:])
        return np.nansum(densities.reshape(*densities.shape[:2], -1), axis=2)

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The predictive mean and, if asked, the standard deviation.

        A training row is predicted one step ahead, and a later row from all the training rows. The
        first row has nothing before it, and gets the mean of y.
        """
        unknown = self._read_later(X, [])
        rows = self._rows.followed_by(unknown)
        found, later = self._predictive(rows, unknown_first=True), slice(len(self._rows.y), None)
        mean = np.where(np.isnan(found.location), np.nanmean(self._rows.y), found.location)
        mean, sd = (one[later].reshape(-1, *self._row_shape) for one in (mean, found.sd))
        return (mean, sd) if return_std else mean

    def rewind(self, n_rows: int) -> Self:
        """A copy whose history is the first ``n_rows``."""
        check_is_fitted(self)
        rewound, rows = copy.copy(self), slice(0, n_rows)
        rewound._forget_densities()
        rewound._later, rewound._rows = None, self._rows.take(rows)
        rewound.X_train_ = take_rows(self.X_train_, rows)
        rewound.y_train_ = take_rows(self.y_train_, rows)
        return rewound

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = tags.input_tags.string = True
        tags.target_tags.multi_output = tags.regressor_tags.poor_score = True
        return tags

    def _check_parameters(self) -> None:
        check_integer(self.period, "period", 1)
        check_choice(self.drift, "drift", (True, False))
        check_integer(self.n_draws, "n_draws", 1, MAX_DRAWS)
        as_seed(self.random_state)

    # The closed form.

    def _predictive(self, rows: WalkRows, *, unknown_first: bool = False) -> Predictive:
        """The distribution of each entry of ``rows.y``."""
        values, positions = rows.values(self._calendar, self.period, unknown_first=unknown_first)
        found = Walk(values, self.period, self.drift).predictive()
        return found.take(positions)

    def _predictive_of_later(self, later: WalkRows) -> Predictive:
        return self._predictive(self._after_training(later)).take(slice(len(self._rows.y), None))

    # A run asks for a few rows at a time. Passing over all earlier rows for each request would take
    # time that grows with the square of a panel's size, so these three are kept.

    @cached_property
    def _of_training(self) -> Predictive:
        return self._predictive(self._rows)

    @cached_property
    def _foreseen_rows(self) -> WalkRows | None:
        return None if self._later is None else self._read_later(*self._later)

    @cached_property
    def _foreseen(self) -> Predictive:
        assert self._foreseen_rows is not None
        return self._predictive_of_later(self._foreseen_rows)

    def _forget_densities(self) -> None:
        for name in ("_of_training", "_foreseen_rows", "_foreseen"):
            self.__dict__.pop(name, None)

    def _paths(
        self, X: Any, y: Any, first: int, n_draws: int, random_state: Any
    ) -> tuple[np.ndarray, Predictive]:
        """Draws of the rows of X from ``first`` on, and the distribution that each came from."""
        rows = self._after_training(self._read_later(X, y))
        values, positions = rows.values(self._calendar, self.period)
        wanted, rng = (
            positions[len(self._rows.y) + first :],
            np.random.default_rng(as_seed(random_state)),
        )
        paths, found = Walk(values, self.period, self.drift).paths(wanted.ravel(), n_draws, rng)
        _check_cold_values(found, np.ones(paths.shape, dtype=bool))
        shape = (n_draws, len(wanted), *self._row_shape)
        return paths.reshape(shape), Predictive(*(one.reshape(shape) for one in found))


def _for_each_draw(found: Predictive, y: np.ndarray, n_draws: int) -> np.ndarray:
    """The log density of each row, repeated in shape ``(n_draws, n_rows)``. NaN counts as 0."""
    return np.broadcast_to(np.nansum(found.log_density(y), axis=1), (n_draws, len(y)))


def _check_cold_values(found: Predictive, is_needed: np.ndarray) -> None:
    """Refuse values that have no distribution at all, and tell of those with a makeshift one."""
    if np.isnan(found.scale[is_needed]).any():
        raise ValueError(_NEVER_CHANGED)
    if found.is_cold[is_needed].any():
        report_fallback(_COLD)
