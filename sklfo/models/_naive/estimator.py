"""The seasonal naive forecast as a Bayesian estimator."""

import copy
import warnings
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from sklfo._checks import check_choice, check_integer, listed
from sklfo._exceptions import LFOWarning
from sklfo._input.calendar import Calendar, read_calendar
from sklfo._input.calendar.clock import has_unit
from sklfo._input.calendar.seasonal_pairs import calendar_of_column
from sklfo._input.labels import as_times, day_order
from sklfo._input.long_table import names_by_row, rows_by_series
from sklfo._input.named_columns import named_labels
from sklfo._input.tables import (
    copy_table,
    first_column,
    is_pandas,
    require_same_length,
    take_rows,
    target_values,
)
from sklfo._runtime.fallbacks import report_fallback
from sklfo._runtime.seeds import as_seed
from sklfo.models._linear.base import MAX_DRAWS
from sklfo.models._naive.rows import WalkRows, repeated_time
from sklfo.models._naive.walk import Predictive, Walk
from sklfo.models._table.columns import Clock, as_table, choose_clock, clock_times

_COLD = (
    "Some values had no earlier one in their season, or came before their series had changed often "
    "enough to show its noise. SeasonalNaive gave those a wide forecast, from the spread of the "
    "earlier values."
)
_NEVER_CHANGED = (
    "SeasonalNaive has no scale for a forecast, because y has fewer than three earlier values, or "
    "they are all equal. Train on more rows (min_train_size)."
)


class SeasonalNaive(RegressorMixin, BaseEstimator):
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
    # A run sets these two, and its clones inherit them.
    _label_levels: tuple[str, str] | None = (
        None  # the index levels of X for the time and the series
    )
    _series_calendar: Calendar | None = None  # read from all the rows of the run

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
        later = self._log_densities(self._following(X, y), len(self._rows.y) + start)
        return np.broadcast_to(later, (len(draws), len(later)))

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
        rows = self._rows.take(slice(0, stop))
        densities = np.nansum(self._predictive(rows).log_density(rows.y), axis=1)[start:]
        return np.broadcast_to(densities, (len(draws), len(densities)))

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
        X = self._checked_table(X)
        rows = self._rows.followed_by(self._read(X, self._rows.y[:0]))
        found, later = self._predictive(rows, unknown_first=True), slice(len(self._rows.y), None)
        mean = np.where(np.isnan(found.location), np.nanmean(self._rows.y), found.location)
        mean, sd = (one[later].reshape(-1, *self._row_shape) for one in (mean, found.sd))
        return (mean, sd) if return_std else mean

    def rewind(self, n_rows: int) -> Self:
        """A copy whose history is the first ``n_rows``."""
        check_is_fitted(self)
        rewound, rows = copy.copy(self), slice(0, n_rows)
        rewound._rows = self._rows.take(rows)
        rewound.X_train_ = take_rows(self.X_train_, rows)
        rewound.y_train_ = take_rows(self.y_train_, rows)
        return rewound

    def check_features(self, X: Any, y: Any, *, times: pd.Index | None = None) -> None:
        """Refuse X if it has lost the series of a panel, and warn if it has lost absent times.

        A pipeline's steps may drop both. ``times`` holds the true time labels, if they are known.
        """
        rows = self._read_whole(X)._rows
        if times is not None and times.has_duplicates and rows.names is None:
            raise repeated_time(times[times.duplicated()][0], "")
        if times is None or rows.times is not None or not has_unit(times):
            return
        calendar = read_calendar(times := times.unique())
        if calendar is not None and np.nanmax(calendar.places(times)) >= len(times):
            warnings.warn(
                "Some dates are absent, but X reaches SeasonalNaive without the dates, so it takes "
                "the rows for neighbours. Keep the dates in X, or use it without a pipeline.",
                LFOWarning,
                stacklevel=2,
            )

    def __sklfo_with_row_labels__(self, time: str, series: str) -> Self:
        informed = copy.copy(self)
        informed._label_levels = time, series
        return informed

    def __sklfo_with_calendar__(self, X: Any, n_train: int) -> Self:
        whole, informed = self._read_whole(X), copy.copy(self)
        if whole._calendar is None and whole._rows.times is not None and self.period > 1:
            warnings.warn(
                f"The times are not evenly spaced, so period={self.period} counts rows and may not "
                "reach the same point of the season. Round the times to a regular spacing.",
                LFOWarning,
                stacklevel=2,
            )
        informed._series_calendar = whole._calendar
        return informed

    def __sklearn_clone__(self) -> Self:
        fresh = super().__sklearn_clone__()
        inherited = ("_label_levels", "_series_calendar")
        vars(fresh).update({name: one for name, one in vars(self).items() if name in inherited})
        return fresh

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

    # Reading tables.

    def _read_training(self, X: Any, values: np.ndarray) -> None:
        self._day_first, self._row_shape = day_order(X), values.shape[1:]
        self._clock = self._choose_clock(X)
        self._rows = self._read(X, values, is_training=True)
        self._rows.require_order()
        self._calendar = self._series_calendar
        if self._calendar is None and self._rows.times is not None:
            self._calendar = read_calendar(self._rows.distinct_times[0])

    def _read_whole(self, X: Any) -> Self:
        """A copy that has read the times and series of all rows of a run, and their calendar."""
        self._check_parameters()
        whole, X = copy.copy(self), as_table(X)
        whole._series_calendar = None
        whole._read_training(X, np.zeros(X.shape[0]))
        return whole

    def _choose_clock(self, X: Any) -> Clock:
        """The clock of ``time_col``. Left to itself, column 0 counts only if it looks like one."""
        if self.time_col != "auto":
            return choose_clock(X, self.time_col)
        column = first_column(X)
        if column is not None and self.series_col is not None:
            column = np.unique(column)
        return choose_clock(X, "auto", first_is_clock=calendar_of_column(column) is not None)

    def _checked_table(self, X: Any) -> Any:
        check_is_fitted(self)
        validate_data(self, X := as_table(X), reset=False, skip_check_array=True)
        return X

    def _read(self, X: Any, known: np.ndarray, *, is_training: bool = False) -> WalkRows:
        """The rows of X, of which the first have the ``known`` values and the rest NaN."""
        time_level, series_level = self._label_levels or (None, None)
        levels = [name for name in X.index.names if name is not None] if is_pandas(X) else []
        if time_level in levels and self.time_col == "auto":
            level = X.index.get_level_values(time_level)
            times = level.to_numpy() if (dated := as_times(level, "The index")) is None else dated
        else:
            times = clock_times(X, self._clock, self._day_first)
        names = None
        if self.series_col is not None:
            labels = named_labels(self.series_col, "series_col", X, None)
            names = names_by_row(rows_by_series(labels, X.shape[0])) if len(labels) else labels
        elif series_level in levels:
            names = X.index.get_level_values(series_level)
        y = np.full((X.shape[0], *self._row_shape), np.nan)
        y[: len(known)] = known.reshape(-1, *self._row_shape)
        rows = WalkRows(times, names, y if y.ndim == 2 else y[:, None])
        if not is_training:
            self._require_same_labels(rows)
        return rows

    def _require_same_labels(self, later: WalkRows) -> None:
        """Refuse rows that lack the labels which a run gave the training rows beside X."""
        pairs = {
            "times": (self._rows.times, later.times),
            "series": (self._rows.names, later.names),
        }
        lacking = [
            name
            for name, (before, now) in pairs.items()
            if (before is None, isinstance(before, pd.Index))
            != (now is None, isinstance(now, pd.Index))
        ]
        if lacking:
            raise ValueError(
                f"X does not show the {listed(lacking)} of its rows as the training rows did. Name "
                "their columns with time_col and series_col, or use sklfo.forecast."
            )

    def _following(self, X: Any, y: Any) -> WalkRows:
        """The training rows and then those of X, for whose first rows y holds the values."""
        X = self._checked_table(X)
        known = target_values(y) if len(y) else self._rows.y[:0]
        rows = self._rows.followed_by(self._read(X, known))
        rows.require_order()
        return rows

    # The closed form.

    def _predictive(self, rows: WalkRows, *, unknown_first: bool = False) -> Predictive:
        """The distribution of each entry of ``rows.y``."""
        values, positions = rows.values(self._calendar, self.period, unknown_first=unknown_first)
        found = Walk(values, self.period, self.drift).predictive()
        return Predictive(*(one[positions] for one in found))

    def _log_densities(self, rows: WalkRows, first: int) -> np.ndarray:
        """The log density of each of the rows from ``first`` on."""
        found, y = Predictive(*(one[first:] for one in self._predictive(rows))), rows.y[first:]
        _check_cold_values(found, ~np.isnan(y))
        return np.nansum(found.log_density(y), axis=1)

    def _paths(
        self, X: Any, y: Any, first: int, n_draws: int, random_state: Any
    ) -> tuple[np.ndarray, Predictive]:
        """Draws of the rows of X from ``first`` on, and the distribution that each came from."""
        values, positions = self._following(X, y).values(self._calendar, self.period)
        wanted, rng = (
            positions[len(self._rows.y) + first :],
            np.random.default_rng(as_seed(random_state)),
        )
        paths, found = Walk(values, self.period, self.drift).paths(wanted.ravel(), n_draws, rng)
        _check_cold_values(found, np.ones(paths.shape, dtype=bool))
        shape = (n_draws, len(wanted), *self._row_shape)
        return paths.reshape(shape), Predictive(*(one.reshape(shape) for one in found))


def _check_cold_values(found: Predictive, is_needed: np.ndarray) -> None:
    """Refuse values that have no distribution at all, and tell of those with a makeshift one."""
    if np.isnan(found.scale[is_needed]).any():
        raise ValueError(_NEVER_CHANGED)
    if found.is_cold[is_needed].any():
        report_fallback(_COLD)
