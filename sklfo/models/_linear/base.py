"""What the built-in models share: densities and forecasts, given posterior draws.

Private methods work on the standard scale, where y is (y - _y_centre) / _y_scale. Public methods
return the data's units, so each row's log density includes the Jacobian -log(_y_scale).
"""

import copy
import math
import warnings
from numbers import Real
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from sklfo._checks import MAX_MATRIX_SIZE, check_integer
from sklfo._input.tables import require_same_length, take_rows
from sklfo._numerics.linalg import triangular_factor
from sklfo._runtime.capture import recorded_warnings
from sklfo._runtime.seeds import as_seed, generator_for_fit
from sklfo.models._linear.named_draws import NamedDraws
from sklfo.models._priors import Normal
from sklfo.models._table.columns import as_response
from sklfo.models._table.scaled_rows import ScaledRows

MAX_DRAWS = 1_000_000
WEAK_SCALE = 10.0  # default prior sd of a standardised coefficient, in standard deviations of y
NOISE_FLOOR = 1e-6  # sigma, in standard deviations of y, when the data have no noise
_EXACT_FIT = 1e-12  # a residual sd, in standard deviations of y, that is only rounding error
_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


class LinearGaussian(RegressorMixin, NamedDraws):
    """y = design @ coefficients + normal errors, which are independent unless overridden.

    A draw is a row of unconstrained numbers on the standard scale: the coefficients, log sigma,
    then any other hyperparameters.
    """

    accepts_missing = True
    takes_only_numbers = True
    n_draws: int
    random_state: Any
    intercept_prior: Any

    def fit(self, X: Any, y: Any) -> Self:
        """Sample the posterior. NaN in ``y`` marks a missing value."""
        self._check_parameters()
        self._read_training(X, y)
        self._fit_priors()
        rng = generator_for_fit(self.random_state, len(self._history.y))
        self._draws = np.asfortranarray(self._sample(rng))
        return self

    def sample_posterior(self) -> np.ndarray:
        """The posterior draws on the standard scale, in shape ``(n_draws, n_params)``.

        ``posterior_`` has them in the data's units.
        """
        check_is_fitted(self)
        return self._draws.copy(order="F")

    def log_likelihood(self, X: Any, y: Any, draws: np.ndarray, *, start: int = 0) -> np.ndarray:
        """Log density of each row from ``start`` on, given the training rows and earlier rows.

        Returns shape ``(n_draws, n_rows - start)``, with 0 for a missing value.
        """
        X = self._checked_table(X)
        require_same_length(X, y)
        past, rows = self._read_with_past(X, y, start)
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
        past, rows = self._read_with_past(self._checked_table(X), y, len(y))
        mean, sd, shocks = self._simulate(past, rows, draws, random_state)
        return (self._y_centre + self._y_scale * (mean + sd * shocks)).T

    def simulated_log_likelihood(
        self, X: Any, y: Any, draws: np.ndarray, *, start: int = 0, random_state: Any = None
    ) -> np.ndarray:
        """Like :meth:`log_likelihood`, but lags from row ``start`` on are simulated."""
        past, rows = self._read_with_past(self._checked_table(X), y, start)
        mean, sd, _ = self._simulate(past, rows, draws, random_state)
        return self._normal_log_density(rows.y, mean, np.log(sd))

    def prior_effect(self, X: Any, y: Any, *, n_train: int, prior_rows: slice) -> float:
        """What the drift of default priors does to the joint score of the rows from ``n_train`` on.

        That is the score under this fit's priors minus the score under those of a fit on
        ``prior_rows``. It is a close guess that needs no sampling.
        """
        if all(getattr(self, name) is not None for name in self._scaled_priors()):
            return 0.0
        X, values, other = (
            self._checked_table(X),
            as_response(y, type(self).__name__),
            copy.copy(self),
        )
        with recorded_warnings():  # they are for a real fit on those rows to give
            other._read_training(take_rows(X, prior_rows), values[prior_rows])
            other._fit_priors()
        # The other fit has other columns, or has seen a regressor vary that this one has not.
        if other._n_coefficients != self._n_coefficients or self._n_unseen > other._n_unseen:
            return math.inf
        # Under either prior, log p(later rows | first rows) = log Z(all rows) - log Z(first rows),
        # where Z is the evidence.
        scores = []
        for model in (self, other):
            rows = model._read_in_any_order(X, values)
            whole, known = rows.observed(), rows.take(slice(0, n_train)).observed()
            gain = model._log_evidence(whole, self) - model._log_evidence(known, self)
            scores.append(gain - (len(whole.y) - len(known.y)) * math.log(model._y_scale))
        return scores[0] - scores[1]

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

    def convert_draws(self, draws: np.ndarray, other: Self) -> np.ndarray:
        """Another fit's draws, on the standard scale of this one."""
        # The two designs span the same columns on the other fit's rows: theirs = mine @ mixing. So
        # coefficients b there give the same fitted values as mixing @ b here.
        mine, theirs = self._read_in_any_order(other.X_train_, other._history.y), other._history
        known, ratio = ~np.isnan(theirs.y), other._y_scale / self._y_scale
        mixing = np.linalg.lstsq(mine.design[known], theirs.design[known], rcond=None)[0]
        size = self._n_coefficients
        converted = np.array(draws, order="F")
        converted[:, :size] = ratio * other._coefficients(draws) @ mixing.T
        converted[:, 0] += (other._y_centre - self._y_centre) / self._y_scale
        converted[:, size] += math.log(ratio)
        return converted

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Posterior predictive mean and, if asked, standard deviation (noise included).

        A training row is predicted one step ahead, and a later row from all the training rows.
        """
        mean, variance = self._predictive_moments(self._rows_to_predict(self._checked_table(X)))
        mean = self._y_centre + self._y_scale * mean
        return (mean, self._y_scale * np.sqrt(variance)) if return_std else mean

    @property
    def serially_dependent(self) -> bool:
        """Whether a row's density depends on earlier rows."""
        return False

    @property
    def depends_on_units(self) -> set[str]:
        """Which of X and y would change the model if rescaled, as under explicit priors."""
        given = {name for name, value in self.get_params().items() if value is not None}
        both = given & {"intercept_prior", "trend_prior", "coef_prior"}
        step = isinstance(getattr(self, "time_step", None), Real)
        on_X = both or step or given & {"domain", "length_scale_prior"}
        on_y = both or given & {
            "sigma_prior",
            "variance_prior",
            "amplitude_prior",
            "seasonal_prior",
        }
        return {name for name, matters in [("X", on_X), ("y", on_y)] if matters}

    # What a model must or may define.

    def _fit_priors(self) -> None:
        """Set the priors on the standard scale, once the training rows have been read."""
        raise NotImplementedError

    def _log_evidence(self, rows: ScaledRows, fitted: Self) -> float:
        """The log marginal likelihood of these observed rows, for :meth:`prior_effect`.

        It may be approximate, and may leave out terms that cancel there. ``fitted`` is a model with
        draws, which may serve as a guide to the hyperparameters.
        """
        raise NotImplementedError

    def _sample(self, rng: np.random.Generator) -> np.ndarray:
        """Draw from the posterior, in shape ``(n_draws, n_params)``."""
        raise NotImplementedError

    def _check_parameters(self) -> None:
        check_integer(self.n_draws, "n_draws", 1, MAX_DRAWS)
        as_seed(self.random_state)

    def _coefficients(self, draws: np.ndarray) -> np.ndarray:
        """What multiplies the design under each draw, in shape ``(n_draws, n_coefficients)``."""
        return draws[:, : self._n_coefficients]

    def _training_before(self, rows: ScaledRows) -> ScaledRows | None:
        """The observed training rows on which ``rows`` depend; None if errors are independent."""
        return None

    def _read_with_past(self, X: Any, y: Any, start: int) -> tuple[ScaledRows | None, ScaledRows]:
        """Read rows that follow the training rows, and return ``(past, rows)``.

        ``rows`` are those from ``start`` on. ``past`` has the earlier observed rows on which they
        depend, and is None if the errors are independent.
        """
        return None, self._read_following(X, y, start)[0]

    def _conditionals(
        self, past: ScaledRows | None, rows: ScaledRows, draws: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Mean and log sd of each row, given the observed ones before it.

        The mean has shape ``(n_rows, n_draws)``, and the log sd broadcasts to that.
        """
        return rows.design @ self._coefficients(draws).T, self._log_sigma(draws)

    def _simulate(
        self, past: ScaledRows | None, rows: ScaledRows, draws: np.ndarray, random_state: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Mean and sd of each row given the simulated ones before it, and standard normal shocks.

        The simulated paths are ``mean + sd * shocks``, in shape ``(n_rows, n_draws)``.
        """
        mean = rows.design @ self._coefficients(draws).T
        shocks = np.random.default_rng(as_seed(random_state)).standard_normal(mean.shape)
        return mean, np.exp(self._log_sigma(draws)), shocks

    def _rows_to_predict(self, X: Any) -> ScaledRows:
        return self._read_in_any_order(X)

    def _predictive_moments(self, rows: ScaledRows) -> tuple[np.ndarray, np.ndarray]:
        """The posterior predictive mean and variance of each row.

        For a row x of the design, they are x' E[beta] and E[sigma^2] + x' Cov(beta) x.
        """
        coefficients = self._coefficients(self._draws)
        centre = coefficients.mean(axis=0)
        root = triangular_factor((coefficients - centre) / math.sqrt(len(coefficients)))
        noise = np.exp(2 * self._log_sigma(self._draws)).mean()
        return rows.design @ centre, noise + ((rows.design @ root.T) ** 2).sum(axis=1)

    # Shared steps.

    def _require_room(self, n_values: int, what: str) -> None:
        """Raise if an array of ``n_values`` would be too large. ``what`` names it in the error."""
        if n_values > MAX_MATRIX_SIZE:
            raise ValueError(
                f"{what} would take {n_values:,} values, beyond the memory limit of "
                f"{MAX_MATRIX_SIZE:,} (1 GiB). Make the model or n_draws smaller."
            )

    def _coefficient_priors(
        self, trend_prior: Normal | None, weak: float, unit: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The prior mean and sd of each coefficient, on the standard scale.

        A coefficient without an explicit prior has mean 0 and sd ``weak``. An explicit sd is
        multiplied by its column's scale and divided by ``unit``, which is the scale of y if the sd
        is in the data's units, and 1 if it is in multiples of sigma.
        """
        scales = np.append(1, self._design.scales)
        mean, sd = np.zeros(len(scales)), np.full(len(scales), weak)
        first_regressor = 1 + self._design.degree
        first_season = first_regressor + len(self._regressor_names)
        groups = [
            (self.intercept_prior, slice(0, 1)),
            (trend_prior, slice(1, first_regressor)),
            (self.coef_prior, slice(first_regressor, first_season)),
            (getattr(self, "seasonal_prior", None), slice(first_season, None)),
        ]
        for prior, columns in groups:
            if prior is not None:
                offset = self._y_centre if columns.start == 0 else 0
                mean[columns] = (np.asarray(prior.loc) - offset) * scales[columns] / self._y_scale
                sd[columns] = np.asarray(prior.scale) * scales[columns] / unit
        return mean, sd

    def _residual_scale(self) -> tuple[np.ndarray, float]:
        """Least squares residuals on the trend, regressors and seasons, and their sd.

        The sd is 1 if there are too few rows to estimate it, and ``NOISE_FLOOR``, with a warning,
        if the fit is exact.
        """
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

    def _log_density(
        self, past: ScaledRows | None, rows: ScaledRows, draws: np.ndarray
    ) -> np.ndarray:
        """The log density of each row given those before it, in shape ``(n_draws, n_rows)``."""
        self._require_room(len(draws) * len(rows.y), "The log likelihood")
        with np.errstate(over="ignore", invalid="ignore"):
            return self._normal_log_density(rows.y, *self._conditionals(past, rows, draws))

    def _normal_log_density(
        self, y: np.ndarray, mean: np.ndarray, log_sd: np.ndarray
    ) -> np.ndarray:
        """Normal log densities in the data's units, in shape ``(n_draws, n_rows)``.

        Each is -((y - mean) / sd)^2 / 2 - log(sd * _y_scale * sqrt(2 pi)), or 0 where y is missing.
        To save memory, ``mean`` is overwritten.
        """
        values = np.subtract(mean, y[:, None], out=mean)
        values *= values
        values *= -0.5 * np.exp(-2 * log_sd)
        values -= log_sd + (_LOG_ROOT_2PI + math.log(self._y_scale))
        values[np.isnan(y)] = 0
        return values.T
