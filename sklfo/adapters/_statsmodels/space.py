"""The posterior of a state-space model over unconstrained points: units, priors and likelihood.

A *point* is the vector that the sampler moves, with one real entry for each parameter of the model.
statsmodels' own unconstrained parameters do not suit a sampler: a variance is the square of one,
for example, so the posterior would have mirror modes. :class:`Space` maps points to parameters and
gives their prior, and :class:`KalmanFilter` gives their likelihood.

The units and the default priors come from the first few values of the series alone. So all fits
share one prior, and it has seen no row that is scored.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from sklfo.adapters._statsmodels.template import DIFFUSE, Template

# How many first observed values set the units and the default priors. The first fit must have them.
N_FIRST = 8
# The scale of a coefficient's default prior, in first ranges of y per first range of its regressor.
_COEFFICIENT_SCALE = 2.5
# The step of the forward differences that give the Jacobian for the user's priors.
_DIFFERENCE_STEP = 1e-5
# A one-step forecast with more variance than this still rests on the diffuse start. The bound is
# far below that start's variance, and far above an ordinary forecast's in the filter's units.
_MAX_INFORMED_VARIANCE = DIFFUSE / 100


class Space:
    """The map from unconstrained points to a model's parameters, and the prior of those points.

    The filter runs on y and regressors that are each divided by their *first range*, the range of
    their first values (see :func:`_first_range`). In these units, an entry u of a point gives its
    parameter as follows.

    - A variance is exp(2 s), where the log standard deviation s is u less a shift that all
      variances share (see :meth:`_log_sds`). By default exp(s) is half-Student-t(3, 0, 1).
    - A coefficient is u times the scale of its prior, and by default u is Student-t(3, 0, 1). The
      scale is 2.5 / (the first range of the regressor), or 2.5 / N_FIRST^p for the trend's term of
      power p. The constant term is then shifted by :meth:`_fitting_constant`.
    - For an AR or MA lag, statsmodels is given x = sinh(u / 2). It builds a stationary or
      invertible polynomial from the partial autocorrelations x / sqrt(1 + x^2) = tanh(u / 2), up to
      sign, after Monahan (1984), "A note on enforcing stationarity in autoregressive-moving average
      models". By default u is standard logistic, which makes those uniform on (-1, 1). In a model
      that does not enforce stationarity, x is the AR coefficient itself.
    - For any other parameter, statsmodels takes u as the logit of its place between its bounds. By
      default u is standard logistic, which makes the parameter uniform between them.

    ``y`` and ``exog`` are the series and its regressors in the user's units, and ``priors`` holds
    the user's priors by parameter name. Arrays of points or of parameters have shape
    ``(n_points, n_parameters)``.
    """

    def __init__(
        self, template: Template, y: np.ndarray, exog: np.ndarray, priors: Mapping[str, Any]
    ) -> None:
        self.template, seen = template, np.flatnonzero(~np.isnan(y))
        self.unit, count = _first_range(y[seen])  # y is divided by this unit for the filter
        #: How many first rows the default priors depend on; more than len(y) if y is too short.
        self.n_prior_rows = int(seen[count - 1]) + 1 if count <= len(seen) else len(y) + 1
        self._x_units = np.array([_first_range(column)[0] for column in exog.T])
        self._model = built = self._built(y, exog)
        self.names = list(built.param_names)
        self._classify_parameters(built, y[seen[:N_FIRST]].mean() / self.unit, seen[:N_FIRST])
        # The user's log prior densities, by the position of their parameter.
        self._priors = {
            self._position(name): _log_density_of(name, priors[name]) for name in priors
        }

    def parameters(self, points: np.ndarray) -> np.ndarray:
        """The parameters at each point, as statsmodels takes them, in the filter's units.

        Multiplying by ``units`` puts them in the user's units.
        """
        with np.errstate(all="ignore"):
            free = np.where(self._lags, np.sinh(points / 2), points)
            free = np.where(self.variances, np.exp(self._log_sds(points)), free * self._scales)
            values = np.array([self._model.transform_params(one) for one in free])
        if self._constant is not None:
            values[:, self._constant] += self._fitting_constant(values)
        return values

    def points(self, parameters: np.ndarray) -> np.ndarray:
        """The inverse of :meth:`parameters`; all NaN for a row outside the model's bounds."""
        values = np.array(parameters, dtype=float)
        if self._constant is not None:
            values[:, self._constant] -= self._fitting_constant(values)
        with np.errstate(all="ignore"):
            free = np.array([self._model.untransform_params(one) for one in values])
            points = np.where(self._lags, 2 * np.arcsinh(free), free / self._scales)
            log_sds = np.log(np.abs(free))
            # _log_sds(u) is s = u - shift(u). As shift(s) = shift(u), u = 2 s - _log_sds(s).
            points = np.where(self.variances, 2 * log_sds - self._log_sds(log_sds), points)
            # Parameters that no point gives do not survive the round trip.
            valid = np.isclose(self.parameters(points), parameters, 1e-6, 1e-9).all(axis=1)
        return np.where(valid[:, None], points, np.nan)

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        """The log prior density of each point, up to a constant; -inf where it is undefined.

        Under the default priors it is a sum over the entries u, with t the Student-t(3, 0, 1)
        density:

            a coefficient:  log t(u)
            a variance:     log t(exp(s)) + s, for the log standard deviation s
            any other:      -|u| - 2 log(1 + exp(-|u|)), the standard logistic

        A prior p from the user replaces its parameter's term, and is evaluated in the user's units.
        For a variance v the term is log p(v) + 2 s, since dv/ds is proportional to exp(2 s). Like
        the default, it is then a density of s. For other parameters the term is log p, and
        :meth:`_log_jacobian` is added for them together.
        """
        with np.errstate(all="ignore"):
            logistic = -np.abs(points) - 2 * np.log1p(np.exp(-np.abs(points)))
            terms = np.where(self._coefficients, _log_student_t(points), logistic)
            log_sds = self._log_sds(points)
            terms = np.where(self.variances, _log_student_t(np.exp(log_sds)) + log_sds, terms)
            if not self._priors:
                return terms.sum(axis=1)
            values = self.parameters(points)
            for i, density in self._priors.items():
                terms[:, i] = density(values[:, i] * self.units[i])
                if self.variances[i]:
                    terms[:, i] += 2 * log_sds[:, i]
            total = terms.sum(axis=1)
            if others := [i for i in self._priors if not self.variances[i]]:
                total += self._log_jacobian(points, values, others)
        return np.where(total < np.inf, total, -np.inf)

    def kalman_filter(self, y: np.ndarray, exog: np.ndarray) -> "KalmanFilter":
        """The model's Kalman filter on these rows, which are given in the user's units."""
        return KalmanFilter(self, self._built(y, exog), ~np.isnan(y))

    def _log_jacobian(self, points: np.ndarray, values: np.ndarray, which: list[int]) -> np.ndarray:
        """log |det J| at each point, whose parameters are ``values``.

        J holds the derivatives of the parameters at the positions ``which`` with respect to their
        own entries of the point, by forward differences.
        """
        steps = _DIFFERENCE_STEP * np.eye(len(self.names))[which]
        changes = [(self.parameters(points + step) - values)[:, which] for step in steps]
        return np.linalg.slogdet(np.stack(changes, axis=1) / _DIFFERENCE_STEP)[1]

    def _fitting_constant(self, values: np.ndarray) -> np.ndarray:
        """The constant that gives the first values of y their mean, given the other parameters.

        With m the mean of those values, x the regressors' means on the same rows and b their
        coefficients, it is

            (m - b . x) (1 - sum of AR coefficients) (1 - sum of seasonal AR coefficients).

        The last two factors apply only to the intercept of a SARIMAX, which is inside the AR
        equation. Centring the constant's prior here makes it independent of where y and the
        regressors have their zeros. The shift depends only on the other parameters, so its Jacobian
        is 1.
        """
        rest = self._level - values @ self._means
        for polynomial in self._polynomials:
            rest = rest * (1 - values[:, polynomial].sum(axis=1))
        return rest

    def _log_sds(self, points: np.ndarray) -> np.ndarray:
        """The log standard deviations at each point. Only the variances' columns have a meaning.

        With u the point's entries for the variances, they are

            s_i = u_i - shift(u),    shift(u) = log sqrt(sum_j exp(2 u_j)) - mean(u).

        So mean(u) is the log root of the sum of the variances, and the differences among the u set
        their shares of that sum. The data fix the sum far better than the shares. In plain logs
        that makes the posterior a bent ridge, which this map straightens. Adding a number to every
        u_i leaves the shift unchanged, so the map's Jacobian is 1.
        """
        own = points[:, self.variances]
        excess = np.logaddexp.reduce(2 * own, axis=1) / 2 - own.mean(axis=1)
        return points - excess[:, None]

    def _built(self, y: np.ndarray, exog: np.ndarray) -> Any:
        """The statsmodels model on these rows, after they are put in the filter's units."""
        return self.template.on(y / self.unit, exog / self._x_units, self.unit)

    def _classify_parameters(self, built: Any, level: float, first: np.ndarray) -> None:
        """Find each parameter's kind, unit and prior scale, from the name statsmodels gives it.

        ``first`` holds the positions of the first observed values of y, and ``level`` is their mean
        in the filter's units.
        """
        size = len(self.names)
        # For each parameter: the factor from the filter's units to the user's, a coefficient's
        # prior scale, and its regressor's mean on the first rows.
        self.units, self._scales, self._means = np.ones(size), np.ones(size), np.zeros(size)
        # Masks of the kinds. A parameter in none of them is bounded by statsmodels.
        self.variances, self._coefficients, self._lags = np.zeros((3, size), bool)
        # For _fitting_constant: the position of the constant (None if there is none to centre),
        # and the positions of the coefficients of each AR polynomial that multiplies it.
        self._constant, self._level, self._polynomials = None, level, list[list[int]]()
        x_units = dict(zip(self.template.regressors, self._x_units, strict=True))
        columns = (
            {} if built.exog is None else dict(zip(built.exog_names, built.exog.T, strict=True))
        )
        # With differencing or a level state, the constant does not set the mean of y.
        has_level = self.template.arima and (built.k_diff or built.k_seasonal_diff)
        has_level = has_level or getattr(built, "level", False)
        for i, name in enumerate(self.names):
            if (label := name if self.template.arima else name.removeprefix("beta.")) in columns:
                column = columns[label]
                self._coefficients[i], self.units[i] = True, self.unit / x_units.get(label, 1)
                self._scales[i] = _COEFFICIENT_SCALE / _first_range(column)[0]
                if not np.ptp(column) and column[0] == 1 and not has_level:
                    self._constant = i
                else:
                    self._means[i] = column[first].mean()
            elif name in (trend := ["intercept", "drift"]) or name.startswith("trend."):
                power = trend.index(name) if name in trend else int(name.partition(".")[2])
                self._coefficients[i], self.units[i] = True, self.unit
                self._scales[i] = _COEFFICIENT_SCALE / N_FIRST**power
                if not power and not has_level:
                    self._constant = i
                    self._polynomials = [self._starting_with(p) for p in ("ar.L", "ar.S.L")]
            elif name.startswith(("sigma2", "var.")):
                self.variances[i] = True
                self.units[i] = (self.unit / x_units.get(name.removeprefix("var."), 1)) ** 2
            else:
                self._lags[i] = name.startswith(("ar.", "ma."))

    def _starting_with(self, prefix: str) -> list[int]:
        """The positions of the parameters whose names start with ``prefix``."""
        return [i for i, name in enumerate(self.names) if name.startswith(prefix)]

    def _position(self, name: str) -> int:
        if name not in self.names:
            raise ValueError(f"priors has {name!r}, but the model's parameters are {self.names}.")
        return self.names.index(name)


class KalmanFilter:
    """The Kalman filter of one series, to be run at many points.

    ``built`` is the statsmodels model on that series, and ``observed`` marks the rows where y is
    not NaN. The attribute ``ssm`` is statsmodels' own filter, whose parameters :meth:`at` sets.
    """

    def __init__(self, space: Space, built: Any, observed: np.ndarray) -> None:
        self._space, self.ssm, self._update = space, built.ssm, space.template.updater(built)
        self._scored = observed & (np.arange(len(observed)) >= built.loglikelihood_burn)

    def at(self, points: np.ndarray) -> Iterator[int]:
        """Put each point's parameters into ``ssm`` in turn, and yield the point's position.

        A point whose parameters are not all finite is skipped.
        """
        for i, parameters in enumerate(self._space.parameters(points)):
            if np.isfinite(parameters).all():
                self._update(parameters)
                yield i

    def log_likelihood(self, points: np.ndarray) -> np.ndarray:
        """The log density of each row given the earlier rows, of shape ``(n_points, n_rows)``.

        With v_t the error of the one-step forecast and F_t its variance, in the filter's units, it
        is

            -(log(2 pi F_t) + v_t^2 / F_t) / 2 - log(unit),

        where the last term makes it a density of y in the user's units. Missing rows get zero, as
        do the first rows that statsmodels leaves out while a diffuse start settles (its burn-in).
        The other rows get -inf at a point where the filter fails.
        """
        # A chain repeats its point whenever it rejects a move, and one pass serves all repeats.
        distinct, inverse = np.unique(points, axis=0, return_inverse=True)
        values = np.full((len(distinct), len(self._scored)), -np.inf)
        with np.errstate(all="ignore"):
            for i in self.at(distinct):
                with suppress(np.linalg.LinAlgError):
                    values[i] = self.ssm.loglikeobs()
        # statsmodels skips a row whose F_t is almost zero, and gives it a term of exactly 0. Taken
        # as a density, that would make a false mode where all variances vanish.
        has_failed = (values == 0) | ~(values < np.inf)
        values = np.where(has_failed, -np.inf, values - np.log(self._space.unit))
        return np.where(self._scored, values, 0)[inverse.ravel()]

    def count_starting_rows(self) -> int:
        """How many first rows it takes for the data to inform every part of the diffuse start.

        That is statsmodels' burn-in, or more if a later row's forecast still has a variance near
        the start's, as when a season is missing from the first rows.
        """
        next(self.at(np.zeros((1, len(self._space.names)))))
        variances = self.ssm.filter().forecasts_error_cov[0, 0]
        vague = np.flatnonzero(self._scored & (variances > _MAX_INFORMED_VARIANCE))
        return int(max(self.ssm.loglikelihood_burn, *vague + 1, 0))


def _first_range(values: np.ndarray) -> tuple[float, int]:
    """The range of the first values, and how many values it is taken from.

    Those are the first ``N_FIRST``, or as many more as it takes for two to differ. If all values
    are equal, their magnitude (or 1, for zeros) stands in for the range, and the count exceeds
    ``len(values)``.
    """
    differing = np.flatnonzero(values != values[:1])
    if not len(differing):
        return float(np.abs(values).max(initial=0)) or 1.0, len(values) + 1
    count = max(N_FIRST, int(differing[0]) + 1)
    return float(np.ptp(values[:count])), count


def _log_student_t(x: np.ndarray) -> np.ndarray:
    """The log density of Student's t with 3 degrees of freedom, up to a constant."""
    return -2 * np.log1p(x**2 / 3)


def _log_density_of(name: str, prior: Any) -> Any:
    """The function that gives the log density of the user's prior for the parameter ``name``."""
    if density := getattr(prior, "logpdf", None) or getattr(prior, "log_density", None):
        return density
    raise TypeError(
        f"The prior of {name!r} must be a distribution of scipy.stats, such as norm(0, 1), or a "
        f"prior from sklfo.models; got {prior!r}."
    )
