"""How the built-in models read X and y into rows on a standard scale.

The training rows fix the clock, the centres and the scales. All later rows are read by those, so
that a draw means the same for every row that it scores.
"""

import copy
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from sklfo._input.calendar import Calendar, read_calendar
from sklfo._input.calendar.clock import elapsed
from sklfo._input.dates.coded import FIRST_YEAR
from sklfo._input.labels import NEEDS_LATER_ROWS, day_order
from sklfo._input.order.steps import require_order
from sklfo._input.regressors import require_numbers
from sklfo._input.tables import copy_table, is_pandas, require_same_length, take_rows
from sklfo.models._priors import Normal, check_prior
from sklfo.models._table.clock_checks import (
    check_coding,
    check_guessed_clock,
    check_local_clock,
    check_numeric_clock,
    check_years,
)
from sklfo.models._table.columns import (
    Clock,
    as_response,
    as_table,
    clock_name,
    column_names,
    split_columns,
)
from sklfo.models._table.design import Design, TimeAxis, spread
from sklfo.models._table.scaled_rows import ScaledRows
from sklfo.models._table.seasons import Seasons, read_seasonality
from sklfo.models._table.unseen import ROUNDING_ERROR, Unseen


class TabularModel(BaseEstimator):
    """The base class that turns X and y into ``ScaledRows``.

    Reading the training rows sets these attributes, among others::

        _clock       which column of X holds the time; see Clock
        _axis        maps times to positions from 0 to 1; None if there are no times to span
        _ordered     whether the clock is sorted, so that later rows must not go back in time
        _design      makes the design matrix from positions and regressors
        _y_centre    the mean of the observed y
        _y_scale     its standard deviation
        _history     all training rows, those with a missing y included
        _known       the observed training rows, after the lead-in if the errors have lags
    """

    coef_prior: Any
    # Models that were pickled before these existed lack them.
    _day_first: bool | None = None  # whether dates in text put the day before the month
    _seasons: Seasons | None = None
    _unseen: Unseen | None = None
    _series_calendar: Calendar | None = None  # read from all the rows of a cross-validation

    def __sklearn_clone__(self) -> Self:
        """A clone keeps the series' calendar, so that every fit of a cross-validation shares it."""
        fresh = super().__sklearn_clone__()
        if self._series_calendar is not None:
            fresh._series_calendar = self._series_calendar
        return fresh

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_draws")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def check_features(self, X: Any, y: Any, *, times: pd.Index | None = None) -> None:
        """Raise or warn of what would stop or mislead a fit on any of these rows.

        ``times`` holds the true time labels of the last rows, if they are known.
        """
        X, values = as_table(X), as_response(y, type(self).__name__)
        clock = self._choose_clock(X)
        require_numbers(X, ~np.isnan(values), clock if isinstance(clock, int) else None)
        own_times, regressors = split_columns(X, clock)
        names = [name for i, name in enumerate(column_names(X)) if i != clock]
        if own_times is None:  # a regressor may be meant as the trend
            for position in np.flatnonzero((regressors >= FIRST_YEAR).all(axis=0)):
                check_coding(regressors[:, position], names[position])
        self._check_clock(X, clock, own_times)
        if not isinstance(own_times, np.ndarray):
            return
        if self._guesses_clock:
            check_guessed_clock(own_times, column_names(X)[0], times)
        if getattr(self, "seasonality", None) is not None:
            check_years(own_times, clock_name(X, clock), times)

    def __sklfo_with_calendar__(self, X: Any, n_train: int) -> Self:
        """A copy whose fits all use the calendar of X, which holds the whole series.

        The first fit has only ``n_train`` rows, which may be too few to show, say, a six-day week.
        A model that needs no calendar, or has no dates, is returned as it is.
        """
        periods = read_seasonality(getattr(self, "seasonality", None))
        if not periods and not getattr(self, "order", 0):
            return self
        X = as_table(X)
        times = split_columns(X, self._choose_clock(X))[0]
        if not isinstance(times, pd.Index):
            return self
        informed = copy.copy(self)
        informed._series_calendar = None
        informed._series_calendar = calendar = informed._calendar(times)
        if calendar is None or calendar.step < 1:
            check_local_clock(times, calendar, periods)
        if periods:
            Seasons.fit(periods, times, calendar).check_history(times[:n_train])
        return informed

    def wants_years(self, years: np.ndarray) -> bool:
        """Whether ``X=None`` should stand for these years, where row numbers would not do."""
        if getattr(self, "time_col", None) is None:
            return False
        domain = getattr(self, "domain", None)
        # Without a domain, years matter only if some are absent. With one, they matter if it begins
        # nearer to the first year than to row 0.
        if domain is None:
            intervals = np.diff(years)
            return len(intervals) > 0 and bool(intervals.max() > 1.5 * intervals.min())
        numeric = np.shape(domain) == (2,) and all(isinstance(end, Real) for end in domain)
        return numeric and abs(domain[0] - years[0]) < abs(domain[0])

    # What a model must or may define.

    def _choose_clock(self, X: Any) -> Clock:
        """Which column of X holds the time."""
        raise NotImplementedError

    def _fit_design(self, position: np.ndarray, regressors: np.ndarray) -> Design:
        """The design, from the positions and regressors of the observed training rows."""
        raise NotImplementedError

    def _scaled_priors(self) -> list[str]:
        """The names of the prior parameters whose defaults are scaled by the training rows."""
        raise NotImplementedError

    def _design_matrix(
        self, times: Any, position: np.ndarray, regressors: np.ndarray
    ) -> np.ndarray:
        """The design matrix of some rows, with any seasonal columns after the regressors."""
        if self._seasons is not None:
            regressors = np.hstack([regressors, self._seasons.columns(times)])
        return self._design.matrix(position, regressors)

    def _calendar(self, times: Any) -> Calendar | None:
        """The whole series' calendar if known, else that of these times; None if irregular."""
        if self._series_calendar is not None:
            return self._series_calendar
        times = times[~pd.Index(times).duplicated()]
        return read_calendar(times[np.argsort(elapsed(times, times[0]))]) if len(times) else None

    def _fit_seasons(self, times: Any) -> Seasons | None:
        """The seasonal columns for these training times; None for a model without seasons."""
        return None

    def _fit_clock(self, times: Any, name: str) -> None:
        """Set ``_axis`` and ``_ordered`` from the training times. ``name`` is for errors."""
        self._axis = TimeAxis.of(times, getattr(self, "domain", None))
        if isinstance(times, pd.Index):
            require_order(times, name)
        intervals = np.diff(self._position(times, 0))
        # Numbers that are unsorted or constant say nothing of the order of the rows. They still
        # give the trend its column, which then acts as a plain regressor.
        self._ordered = self._axis is not None and bool(np.all(intervals >= 0))
        self._ordered &= isinstance(times, pd.Index) or bool(intervals.any())

    def _check_clock(self, X: Any, clock: Clock, times: Any) -> None:
        """Raise or warn if the clock's times do not suit the model."""
        if isinstance(times, np.ndarray) and isinstance(clock, int):
            check_numeric_clock(times, column_names(X)[clock], guessed=self._guesses_clock)

    def _with_steps(self, rows: ScaledRows, previous: ScaledRows | None, times: Any) -> ScaledRows:
        """The rows with their steps, counted on from the last of ``previous``, or else from 0."""
        first = previous.steps[-1] + 1 if previous is not None and len(previous.steps) else 0
        return rows._replace(steps=first + np.arange(len(rows.y)))

    def _set_history(self, rows: ScaledRows) -> None:
        self._history, self._known = rows, rows.observed()

    # Shared steps.

    @property
    def _guesses_clock(self) -> bool:
        """Whether the user left the choice of the clock to the model."""
        return getattr(self, "time_col", None) == "auto"

    def _read_training(self, X: Any, y: Any) -> None:
        """Check the training data, fix the clock and the scales by them, and store their rows."""
        X, values = as_table(X), as_response(y, type(self).__name__)
        validate_data(self, X, skip_check_array=True)
        require_same_length(X, values)
        self._clock = self._choose_clock(X)
        self._day_first = day_order(X)
        times, regressors = split_columns(X, self._clock)
        self._check_clock(X, self._clock, times)
        self._regressor_names = [name for i, name in enumerate(column_names(X)) if i != self._clock]
        check_prior(self.coef_prior, "coef_prior", (Normal,), regressors.shape[1])

        observed = ~np.isnan(values)
        self._fit_response_scale(values, values[observed])
        self._fit_clock(times, clock_name(X, self._clock))
        if isinstance(X, pd.DataFrame) or not np.isfinite(regressors[observed]).all():
            require_numbers(X, observed, self._clock if isinstance(self._clock, int) else None)
        self._design = self._fit_design(
            self._position(times, len(values))[observed], regressors[observed]
        )
        self._unseen = self._find_unseen(regressors[observed])
        self._seasons = self._fit_seasons(times)
        if self._seasons is not None:
            self._design = self._design.with_unscaled(len(self._seasons.waves))
        self._set_history(
            self._with_steps(self._scaled_rows(times, regressors, values), None, times)
        )
        self.X_train_ = copy_table(X)
        self.y_train_ = y.copy() if is_pandas(y) else values.copy()

    def _find_unseen(self, regressors: np.ndarray) -> Unseen | None:
        """The regressors that the design turns to zero in all these rows; None if there are none.

        Those are the constant ones or, in a design that is not centred, those that are all zero.
        Under an explicit ``coef_prior`` they need no scale, so the result is None too.
        """
        if self.coef_prior is not None or not regressors.size:
            return None
        centres, scales = (
            part[self._design.degree :] for part in (self._design.centres, self._design.scales)
        )
        columns = np.flatnonzero(
            np.abs(regressors - centres).max(axis=0) <= ROUNDING_ERROR * np.abs(centres)
        )
        return Unseen(columns, regressors[0, columns], scales[columns]) if len(columns) else None

    def _fit_response_scale(self, values: np.ndarray, observed: np.ndarray) -> None:
        """Set the centre and scale of y. Raises if default priors need a spread that y lacks."""
        defaulted = [name for name in self._scaled_priors() if getattr(self, name) is None]
        if defaulted and len(values) and not len(observed):
            raise ValueError(
                "Every training value of y is NaN. Train on more rows (min_train_size)."
            )
        scale = spread(observed)
        if defaulted and not scale:
            found = "a constant y" if len(observed) > 1 else f"{len(observed)} sample(s)"
            raise ValueError(
                f"Default priors are scaled by the spread of y, and {found} has none. Train on "
                f"more rows (min_train_size), or give explicit priors: {', '.join(defaulted)}."
            )
        self._y_centre = float(observed.mean()) if len(observed) else 0.0
        self._y_scale = scale or abs(self._y_centre) or 1.0

    def _checked_table(self, X: Any) -> Any:
        """X as a table, after checking that the model is fitted and that X has the same columns."""
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)
        X = as_table(X)
        # validate_data is skipped where it has nothing to find: no names, and the right width.
        plain = isinstance(X, np.ndarray) and not hasattr(self, "feature_names_in_")
        if not plain or X.shape[1] != self.n_features_in_:
            validate_data(self, X, reset=False, skip_check_array=True)
        return X

    def _position(self, times: Any, n_rows: int) -> np.ndarray:
        """Each time's position on the time axis, or ``n_rows`` zeros if there is no axis."""
        return np.zeros(n_rows) if self._axis is None else self._axis.position(times)

    def _scaled_rows(self, times: Any, regressors: np.ndarray, values: np.ndarray) -> ScaledRows:
        """Put rows on the standard scale. Their true steps are left to :meth:`_with_steps`."""
        position = self._position(times, len(values))
        y = (values - self._y_centre) / self._y_scale
        return ScaledRows(
            self._design_matrix(times, position, regressors),
            y,
            position,
            position,
            np.arange(len(y)),
        )

    @property
    def _n_unseen(self) -> int:
        return 0 if self._unseen is None else len(self._unseen.columns)

    def _read_in_any_order(self, X: Any, values: np.ndarray | None = None) -> ScaledRows:
        """Read rows that need not follow the training rows. With ``values`` None, all y are NaN."""
        times, regressors = split_columns(X, self._clock, self._day_first)
        _require_finite(
            regressors if values is None else regressors[~np.isnan(values)], self._regressor_names
        )
        if self._unseen is not None:
            regressors = self._unseen.rescaled(regressors)
        return self._scaled_rows(
            times, regressors, np.full(len(regressors), np.nan) if values is None else values
        )

    def _read_following(self, X: Any, y: Any, first: int) -> tuple[ScaledRows, Any]:
        """Read rows that follow the training rows, from ``first`` on, and return their times too.

        ``y`` may be shorter than X, and is then padded with NaN. Rows before ``first`` are read
        only if a regressor that was constant in training needs its unit. Raises if a sorted clock
        goes back in time.
        """
        times, regressors = split_columns(
            take_rows(X, slice(first, None)), self._clock, self._day_first
        )
        known = as_response(take_rows(y, slice(first, None)), type(self).__name__)
        values = np.concatenate([known, np.full(len(regressors) - len(known), np.nan)])
        _require_finite(regressors[~np.isnan(values)], self._regressor_names)
        if self._unseen is not None:

            def earlier_regressors() -> np.ndarray:
                earlier = take_rows(X, slice(0, first))
                return split_columns(earlier, self._clock, self._day_first)[1]

            regressors = self._unseen.rescaled(regressors, earlier_regressors)
        rows = self._scaled_rows(times, regressors, values)
        if self._ordered and len(self._history.y) and len(values):
            backwards = np.flatnonzero(
                np.diff(rows.position, prepend=self._history.position[-1]) < 0
            )
            if len(backwards):
                raise ValueError(
                    f"The time {times[backwards[0]]} is earlier than a row before it. Sort the "
                    "rows, or pass the times of a long table as groups=; if that column is no "
                    f"clock, set time_col. In scikit-learn's tools: {NEEDS_LATER_ROWS}"
                )
        return rows, times


def _require_finite(regressors: np.ndarray, names: list[Any]) -> None:
    if not np.isfinite(regressors).all():
        name = names[np.argwhere(~np.isfinite(regressors))[0, 1]]
        raise ValueError(
            f"Column {name!r} of X holds NaN or infinity. Fill in those values, or drop the column."
        )
