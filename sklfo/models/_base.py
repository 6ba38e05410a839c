"""What the reference models share: everything except how the posterior is sampled."""

import copy
import math
import warnings
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from sklfo._checks import MAX_MATRIX_SIZE, check_integer
from sklfo._input.history import MEND
from sklfo._input.labels import require_order
from sklfo._input.tables import copy_table, is_pandas, take_rows
from sklfo._sweep.seeding import as_seed
from sklfo.models._columns import INDEX, Clock, as_response, as_table, column_names, split_columns
from sklfo.models._design import Design, TimeAxis, spread
from sklfo.models._priors import Normal, check_prior
from sklfo.models._rows import Rows

MAX_DRAWS = 1_000_000
WEAK_SCALE = 10.0  # default prior sd of a standardised coefficient, in standard deviations of y
NOISE_FLOOR = 1e-6  # sigma, in standard deviations of y, when the data have no noise
_EXACT_FIT = 1e-12
_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


class LinearGaussian(RegressorMixin, BaseEstimator):
    """y = design @ coefficients + normal errors, which are independent unless overridden.

    A draw is a row of unconstrained numbers on the standard scale: the coefficients, log sigma,
    then any other hyperparameters.
    """

    accepts_missing = True
    n_draws: int
    random_state: Any
    intercept_prior: Any
    coef_prior: Any

    def fit(self, X: Any, y: Any) -> Self:
        """Sample the posterior. NaN in ``y`` marks a missing value."""
        self._check_parameters()
        X, values = as_table(X), as_response(y, type(self).__name__)
        validate_data(self, X, skip_check_array=True)
        _require_same_length(X, values)
        self._clock = self._choose_clock(X)
        times, regressors = split_columns(X, self._clock)
        self._regressor_names = [name for i, name in enumerate(column_names(X)) if i != self._clock]
        check_prior(self.coef_prior, "coef_prior", (Normal,), regressors.shape[1])

        observed = ~np.isnan(values)
        self._fit_response_scale(values, values[observed])
        self._fit_clock(times, "The index of X" if self._clock == INDEX else "The time column of X")
        _require_finite(regressors[observed], self._regressor_names)
        self._design = self._fit_design(
            self._position(times, len(values))[observed], regressors[observed]
        )
        self._set_history(self._numbered(self._rows(times, regressors, values), None, times))

        # The size enters the seed so that the folds of one search do not share their noise.
        seed = as_seed(self.random_state)
        rng = np.random.default_rng(None if seed is None else [seed, len(values)])
        self._draws = np.asfortranarray(self._sample(rng))
        self.X_train_ = copy_table(X)
        self.y_train_ = y.copy() if is_pandas(y) else values.copy()
        return self

    def sample_posterior(self) -> np.ndarray:
        """Shape ``(n_draws, n_params)``. ``posterior_`` has the draws in the data's units."""
        check_is_fitted(self)
        return self._draws.copy(order="F")

    def log_likelihood(self, X: Any, y: Any, draws: np.ndarray, *, start: int = 0) -> np.ndarray:
        """Log density of each row from ``start`` on, given the training rows and earlier rows.

        Returns shape ``(n_draws, n_rows - start)``, with 0 for a missing value.
        """
        X = self._checked(X)
        _require_same_length(X, y)
        past, rows = self._continue(X, y, start)
        return self._log_density(past, rows, draws)

    def train_log_likelihood(
        self, draws: np.ndarray, *, start: int = 0, stop: int | None = None
    ) -> np.ndarray:
        """Log density of the training rows ``start`` to ``stop``, each given those before it."""
        check_is_fitted(self)
        rows = self._history.take(slice(start, stop))
        return self._log_density(self._training_before(rows), rows, draws)

    def sample_predictive(
        self, X: Any, y: Any, draws: np.ndarray, *, random_state: Any = None
    ) -> np.ndarray:
        """One simulated path per draw for the rows of ``X`` beyond the ``len(y)`` known ones."""
        past, rows = self._continue(self._checked(X), y, len(y))
        mean, sd, shocks = self._simulate(past, rows, draws, random_state)
        return (self._y_centre + self._y_scale * (mean + sd * shocks)).T

    def simulated_log_likelihood(
        self, X: Any, y: Any, draws: np.ndarray, *, start: int = 0, random_state: Any = None
    ) -> np.ndarray:
        """Like :meth:`log_likelihood`, but lags from row ``start`` on are simulated."""
        past, rows = self._continue(self._checked(X), y, start)
        mean, sd, _ = self._simulate(past, rows, draws, random_state)
        return self._normal_log_density(rows.y, mean, np.log(sd))

    def rewind(self, n_rows: int) -> Self:
        """A copy that reads draws in the same way, but whose history is the first ``n_rows``."""
        check_is_fitted(self)
        rewound, rows = copy.copy(self), slice(0, n_rows)
        rewound._history = self._history.take(rows)
        rewound._known = (
            self._known.before(self._history.steps[n_rows])
            if n_rows < len(self._history.y)
            else self._known
        )
        rewound.X_train_, rewound.y_train_ = (
            take_rows(self.X_train_, rows),
            take_rows(self.y_train_, rows),
        )
        return rewound

    def unconstrain_draws(self, draws: np.ndarray) -> np.ndarray:
        """The draws, which are unconstrained already."""
        return draws

    def constrain_draws(self, points: np.ndarray) -> np.ndarray:
        """The inverse of :meth:`unconstrain_draws`."""
        return np.asfortranarray(points)

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Posterior predictive mean and, if asked, standard deviation (noise included)."""
        mean, variance = self._predictive_moments(self._read(self._checked(X)))
        mean = self._y_centre + self._y_scale * mean
        return (mean, self._y_scale * np.sqrt(variance)) if return_std else mean

    @property
    def posterior_(self) -> pd.DataFrame:
        """The draws by parameter name, in the units of the data and of explicit priors."""
        check_is_fitted(self)
        names = ["intercept", *(f"trend_{k + 1}" for k in range(self._design.degree))]
        names += [f"coef_{name}" for name in self._regressor_names]
        plain = self._y_scale * self._design.plain_coefficients(self._draws[:, : len(names)])
        plain[:, 0] += self._y_centre
        sigma = self._y_scale * np.exp(self._log_sigma(self._draws))
        return pd.DataFrame(plain, columns=names).assign(
            **self._named_hyperparameters(), sigma=sigma
        )

    def summary(self) -> pd.DataFrame:
        """Each parameter's posterior mean, standard deviation and quantiles."""
        draws = self.posterior_
        quantiles = {f"q{level:g}": draws.quantile(level) for level in (0.05, 0.5, 0.95)}
        return pd.DataFrame({"mean": draws.mean(), "sd": draws.std(), **quantiles})

    @property
    def serially_dependent(self) -> bool:
        """Whether a row's density depends on earlier rows."""
        return False

    @property
    def depends_on_units(self) -> bool:
        """Whether rescaling X or y would change the model, as it does under explicit priors."""
        params = self.get_params()
        return any(
            params[name] is not None
            for name in (*self._scaled_priors(), "domain")
            if name in params
        )

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_draws")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    # What a model must or may define.

    def _sample(self, rng: np.random.Generator) -> np.ndarray:
        raise NotImplementedError

    def _choose_clock(self, X: Any) -> Clock:
        raise NotImplementedError

    def _fit_design(self, position: np.ndarray, regressors: np.ndarray) -> Design:
        raise NotImplementedError

    def _scaled_priors(self) -> list[str]:
        """The priors whose defaults are scaled by the training rows."""
        raise NotImplementedError

    def _check_parameters(self) -> None:
        check_integer(self.n_draws, "n_draws", 1, MAX_DRAWS)
        as_seed(self.random_state)

    def _matrix(self, times: Any, position: np.ndarray, regressors: np.ndarray) -> np.ndarray:
        return self._design.matrix(position, regressors)

    def _coefficients(self, draws: np.ndarray) -> np.ndarray:
        return draws[:, : self._n_coefficients]

    def _named_hyperparameters(self) -> dict[str, np.ndarray]:
        return {}

    def _fit_clock(self, times: Any, name: str) -> None:
        self._axis = TimeAxis.of(times, getattr(self, "domain", None))
        if isinstance(times, pd.Index):
            require_order(times, name)
        intervals = np.diff(self._position(times, 0))
        # A first column that is not sorted is taken for a plain regressor.
        self._ordered = self._axis is not None and bool(np.all(intervals >= 0))
        self._ordered &= isinstance(times, pd.Index) or bool(intervals.any())
        if len(intervals) > 6 and np.all(intervals < 0):
            warnings.warn(
                f"{name} runs newest first, from {times[0]} to {times[-1]}, but rows are taken to "
                "be in time order. Sort them oldest first, or set time_col.",
                stacklevel=3,
            )

    def _numbered(self, rows: Rows, previous: Rows | None, times: Any) -> Rows:
        """The rows with their steps, counted on from the last of ``previous``."""
        first = previous.steps[-1] + 1 if previous is not None and len(previous.steps) else 0
        return rows._replace(steps=first + np.arange(len(rows.y)))

    def _set_history(self, rows: Rows) -> None:
        self._history, self._known = rows, rows.observed()

    def _training_before(self, rows: Rows) -> Rows | None:
        """The earlier observed rows that bear on these training rows."""
        return None

    def _continue(self, X: Any, y: Any, start: int) -> tuple[Rows | None, Rows]:
        """The given rows from ``start`` on, and the earlier observed rows that bear on them."""
        return None, self._read_following(X, y, start)[0]

    def _conditionals(
        self, past: Rows | None, rows: Rows, draws: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Mean and log sd of each row given the observed ones before it, with draws last."""
        return rows.design @ self._coefficients(draws).T, self._log_sigma(draws)

    def _simulate(
        self, past: Rows | None, rows: Rows, draws: np.ndarray, random_state: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Mean and sd of each row given the simulated ones before it, and the shocks used."""
        mean = rows.design @ self._coefficients(draws).T
        shocks = np.random.default_rng(as_seed(random_state)).standard_normal(mean.shape)
        return mean, np.exp(self._log_sigma(draws)), shocks

    def _predictive_moments(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        coefficients = self._coefficients(self._draws)
        centre = coefficients.mean(axis=0)
        root = np.linalg.qr((coefficients - centre) / math.sqrt(len(coefficients)), mode="r")
        noise = np.exp(2 * self._log_sigma(self._draws)).mean()
        return rows.design @ centre, noise + ((rows.design @ root.T) ** 2).sum(axis=1)

    # Shared steps.

    @property
    def _n_coefficients(self) -> int:
        return self._history.design.shape[1]

    def _log_sigma(self, draws: np.ndarray) -> np.ndarray:
        return draws[:, self._n_coefficients]

    def _require_room(self, n_values: int, what: str) -> None:
        if n_values > MAX_MATRIX_SIZE:
            raise ValueError(
                f"{what} would take {n_values:,} values, beyond the memory limit of "
                f"{MAX_MATRIX_SIZE:,} (1 GiB). Make the model or n_draws smaller."
            )

    def _fit_response_scale(self, values: np.ndarray, observed: np.ndarray) -> None:
        if len(values) and not len(observed) and not self._all_explicit:
            raise ValueError("Every training value of y is NaN.")
        if not spread(observed) and not self._all_explicit:
            missing = [name for name in self._scaled_priors() if getattr(self, name) is None]
            found = "a constant y" if len(observed) > 1 else f"{len(observed)} sample(s)"
            raise ValueError(
                f"Default priors are scaled by the spread of y, and {found} has none. Train on "
                f"more rows (min_train_size), or give explicit priors: {', '.join(missing)}."
            )
        self._y_centre = float(observed.mean()) if len(observed) else 0.0
        self._y_scale = spread(observed) or abs(self._y_centre) or 1.0

    @property
    def _all_explicit(self) -> bool:
        return all(getattr(self, name) is not None for name in self._scaled_priors())

    def _coefficient_priors(
        self, trend_prior: Normal | None, weak: float, unit: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Prior means and sds of the coefficients. Explicit sds are divided by ``unit``."""
        scales = np.append(1, self._design.scales)
        mean, sd = np.zeros(len(scales)), np.full(len(scales), weak)
        split = 1 + self._design.degree
        groups = [
            (self.intercept_prior, slice(0, 1)),
            (trend_prior, slice(1, split)),
            (self.coef_prior, slice(split, None)),
        ]
        for prior, columns in groups:
            if prior is not None:
                offset = self._y_centre if columns.start == 0 else 0
                mean[columns] = (np.asarray(prior.loc) - offset) * scales[columns] / self._y_scale
                sd[columns] = np.asarray(prior.scale) * scales[columns] / unit
        return mean, sd

    def _residual_scale(self) -> tuple[np.ndarray, float]:
        """Least squares residuals on the trend and regressors, and a rough sigma from them."""
        rows = self._history.observed()
        design = rows.design[:, : 1 + len(self._design.scales)]
        solution, _, rank, _ = np.linalg.lstsq(design, rows.y, rcond=None)
        residuals = rows.y - design @ solution
        if len(residuals) <= rank:
            return residuals, 1.0
        sd = math.sqrt(residuals @ residuals / (len(residuals) - rank))
        if sd > _EXACT_FIT:
            return residuals, sd
        warnings.warn(
            "The trend and regressors fit y exactly, so sigma is held near a millionth of the "
            "scale of y, and densities depend on that choice. Check that X does not contain y.",
            stacklevel=4,
        )
        return 0 * residuals, NOISE_FLOOR

    def _checked(self, X: Any) -> Any:
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)
        X = as_table(X)
        plain = isinstance(X, np.ndarray) and not hasattr(self, "feature_names_in_")
        if not plain or X.shape[1] != self.n_features_in_:
            validate_data(self, X, reset=False, skip_check_array=True)
        return X

    def _position(self, times: Any, n_rows: int) -> np.ndarray:
        return np.zeros(n_rows) if self._axis is None else self._axis.position(times)

    def _rows(self, times: Any, regressors: np.ndarray, values: np.ndarray) -> Rows:
        position = self._position(times, len(values))
        y = (values - self._y_centre) / self._y_scale
        return Rows(
            self._matrix(times, position, regressors), y, position, position, np.arange(len(y))
        )

    def _read(self, X: Any) -> Rows:
        times, regressors = split_columns(X, self._clock)
        _require_finite(regressors, self._regressor_names)
        return self._rows(times, regressors, np.full(len(regressors), np.nan))

    def _read_following(self, X: Any, y: Any, first: int) -> tuple[Rows, Any]:
        """Rows from ``first`` on and their times. Earlier rows cost nothing."""
        times, regressors = split_columns(take_rows(X, slice(first, None)), self._clock)
        known = as_response(take_rows(y, slice(first, None)), type(self).__name__)
        values = np.concatenate([known, np.full(len(regressors) - len(known), np.nan)])
        _require_finite(regressors[~np.isnan(values)], self._regressor_names)
        rows = self._rows(times, regressors, values)
        if self._ordered and len(self._history.y) and len(values):
            backwards = np.flatnonzero(
                np.diff(rows.position, prepend=self._history.position[-1]) < 0
            )
            if len(backwards):
                raise ValueError(
                    f"The time {times[backwards[0]]} is earlier than a row before it. {MEND} "
                    "If that column is no clock, set time_col."
                )
        return rows, times

    def _log_density(self, past: Rows | None, rows: Rows, draws: np.ndarray) -> np.ndarray:
        self._require_room(len(draws) * len(rows.y), "The log likelihood")
        with np.errstate(over="ignore", invalid="ignore"):
            return self._normal_log_density(rows.y, *self._conditionals(past, rows, draws))

    def _normal_log_density(
        self, y: np.ndarray, mean: np.ndarray, log_sd: np.ndarray
    ) -> np.ndarray:
        values = np.subtract(mean, y[:, None], out=mean)
        values *= values
        values *= -0.5 * np.exp(-2 * log_sd)
        values -= log_sd + (_LOG_ROOT_2PI + math.log(self._y_scale))
        values[np.isnan(y)] = 0
        return values.T


def _require_same_length(X: Any, y: Any) -> None:
    if X.shape[0] != len(y):
        raise ValueError(
            f"X has {X.shape[0]} rows and y has {len(y)}; they must have the same length."
        )


def _require_finite(regressors: np.ndarray, names: list[Any]) -> None:
    if not np.isfinite(regressors).all():
        name = names[np.argwhere(~np.isfinite(regressors))[0, 1]]
        raise ValueError(
            f"Column {name!r} of X holds NaN or infinity. Fill in those values, or drop the column."
        )
