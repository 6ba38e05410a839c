"""A state-space model as a density of unconstrained points: its units, priors and filter."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from sklfo.adapters._statsmodels.template import DIFFUSE, Template

N_FIRST = 8  # observed values, which set the units; every fit must have them
_WEAK = 2.5
_STEP = 1e-5


class Space:
    """The filter runs on y and regressors that are divided by the range of their first values.

    A point holds, for a variance, a shifted log of its root; for a coefficient, its distance
    from what would fit the first values' mean; and for a bounded parameter, the logit of its place
    in its range, which for lags is that of a partial autocorrelation.
    """

    def __init__(
        self, template: Template, y: np.ndarray, exog: np.ndarray, priors: Mapping[str, Any]
    ) -> None:
        self.template, seen = template, np.flatnonzero(~np.isnan(y))
        self.unit, count = _first_range(y[seen])
        #: How many rows the priors were taken from. It exceeds the rows given if those are too few.
        self.n_prior_rows = int(seen[count - 1]) + 1 if count <= len(seen) else len(y) + 1
        self._x_units = np.array([_first_range(column)[0] for column in exog.T])
        self._model = built = self._built(y, exog)
        self.names = list(built.param_names)
        self._read_names(built, y[seen[:N_FIRST]].mean() / self.unit, seen[:N_FIRST])
        self._priors = {self._position(name): _density(name, priors[name]) for name in priors}

    def parameters(self, points: np.ndarray) -> np.ndarray:
        """As statsmodels has them, in the filter's units."""
        with np.errstate(all="ignore"):
            free = np.where(self._lags, np.sinh(points / 2), points)
            free = np.where(self.variances, np.exp(self._log_sds(points)), free * self._scales)
            values = np.array([self._model.transform_params(one) for one in free])
        if self._constant is not None:
            rest = self._level - values @ self._means
            for polynomial in self._polynomials:
                rest = rest * (1 - values[:, polynomial].sum(axis=1))
            values[:, self._constant] += rest
        return values

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            logistic = -np.abs(points) - 2 * np.log1p(np.exp(-np.abs(points)))
            terms = np.where(self._coefficients, _student(points), logistic)
            log_sds = self._log_sds(points)
            terms = np.where(self.variances, _student(np.exp(log_sds)) + log_sds, terms)
            if not (given := list(self._priors)):
                return terms.sum(axis=1)
            values, steps = self.parameters(points), _STEP * np.eye(len(self.names))[given]
            slopes = [(self.parameters(points + step) - values)[:, given] for step in steps]
            for i, density in self._priors.items():
                terms[:, i] = density(values[:, i] * self.units[i])
            total = terms.sum(axis=1) + np.linalg.slogdet(np.stack(slopes, axis=1) / _STEP)[1]
        return np.where(total < np.inf, total, -np.inf)

    def filters(self, y: np.ndarray, exog: np.ndarray) -> "Filters":
        return Filters(self, self._built(y, exog), ~np.isnan(y))

    def _log_sds(self, points: np.ndarray) -> np.ndarray:
        """The variances' entries have the log root of their sum as their mean.

        The data fix that sum far better than its shares, which in plain logs is a bent ridge. The
        map's Jacobian is 1.
        """
        own = points[:, self.variances]
        excess = np.logaddexp.reduce(2 * own, axis=1) / 2 - own.mean(axis=1)
        return points - excess[:, None]

    def _built(self, y: np.ndarray, exog: np.ndarray) -> Any:
        return self.template.on(y / self.unit, exog / self._x_units, self.unit)

    def _read_names(self, built: Any, level: float, first: np.ndarray) -> None:
        """Sort the parameters into kinds. statsmodels tells them apart by name alone."""
        size = len(self.names)
        self.units, self._scales, self._means = np.ones(size), np.ones(size), np.zeros(size)
        self.variances, self._coefficients, self._lags = np.zeros((3, size), bool)
        self._constant, self._level, self._polynomials = None, level, list[list[int]]()
        x_units = dict(zip(self.template.regressors, self._x_units, strict=True))
        columns = (
            {} if built.exog is None else dict(zip(built.exog_names, built.exog.T, strict=True))
        )
        has_level = self.template.arima and (built.k_diff or built.k_seasonal_diff)
        has_level = has_level or getattr(built, "level", False)
        for i, name in enumerate(self.names):
            if (label := name if self.template.arima else name.removeprefix("beta.")) in columns:
                column = columns[label]
                self._coefficients[i], self.units[i] = True, self.unit / x_units.get(label, 1)
                self._scales[i] = _WEAK / _first_range(column)[0]
                if not np.ptp(column) and column[0] == 1 and not has_level:
                    self._constant = i
                else:
                    self._means[i] = column[first].mean()
            elif name in (trend := ["intercept", "drift"]) or name.startswith("trend."):
                power = trend.index(name) if name in trend else int(name.partition(".")[2])
                self._coefficients[i], self.units[i] = True, self.unit
                self._scales[i] = _WEAK / N_FIRST**power
                if not power and not has_level:
                    self._constant = i
                    self._polynomials = [self._starting_with(p) for p in ("ar.L", "ar.S.L")]
            elif name.startswith(("sigma2", "var.")):
                self.variances[i] = True
                self.units[i] = (self.unit / x_units.get(name.removeprefix("var."), 1)) ** 2
            else:
                self._lags[i] = name.startswith(("ar.", "ma."))

    def _starting_with(self, prefix: str) -> list[int]:
        return [i for i, name in enumerate(self.names) if name.startswith(prefix)]

    def _position(self, name: str) -> int:
        if name not in self.names:
            raise ValueError(f"priors has {name!r}, but the model's parameters are {self.names}.")
        return self.names.index(name)


class Filters:
    """The Kalman filter of one series, to be run at many points."""

    def __init__(self, space: Space, built: Any, observed: np.ndarray) -> None:
        self._space, self.ssm, self._update = space, built.ssm, space.template.updater(built)
        self._scored = observed & (np.arange(len(observed)) >= built.loglikelihood_burn)

    def at(self, points: np.ndarray) -> Iterator[int]:
        """Give the filter each point's parameters in turn."""
        for i, parameters in enumerate(self._space.parameters(points)):
            if np.isfinite(parameters).all():
                self._update(parameters)
                yield i

    def log_likelihood(self, points: np.ndarray) -> np.ndarray:
        """Shape ``(n_points, n_rows)``. Missing rows and those that start the filter get zero."""
        distinct, inverse = np.unique(points, axis=0, return_inverse=True)
        values = np.full((len(distinct), len(self._scored)), -np.inf)
        with np.errstate(all="ignore"):
            for i in self.at(distinct):
                with suppress(np.linalg.LinAlgError):
                    values[i] = self.ssm.loglikeobs() - np.log(self._space.unit)
        values[~(values < np.inf)] = -np.inf
        return np.where(self._scored, values, 0)[inverse.ravel()]

    def count_starting_rows(self) -> int:
        """How many rows it takes until each part of the starting state has been seen."""
        next(self.at(np.zeros((1, len(self._space.names)))))
        variances = self.ssm.filter().forecasts_error_cov[0, 0]
        vague = np.flatnonzero(self._scored & (variances > DIFFUSE / 100))
        return int(max(self.ssm.loglikelihood_burn, *vague + 1, 0))


def _first_range(values: np.ndarray) -> tuple[float, int]:
    """The range of the first values, and how many it took to see two that differ."""
    differing = np.flatnonzero(values != values[:1])
    if not len(differing):
        return float(np.abs(values).max(initial=0)) or 1.0, len(values) + 1
    count = max(N_FIRST, int(differing[0]) + 1)
    return float(np.ptp(values[:count])), count


def _student(x: np.ndarray) -> np.ndarray:
    """With 3 degrees of freedom, up to a constant."""
    return -2 * np.log1p(x**2 / 3)


def _density(name: str, prior: Any) -> Any:
    if density := getattr(prior, "logpdf", None) or getattr(prior, "log_density", None):
        return density
    raise TypeError(
        f"The prior of {name!r} must be a distribution of scipy.stats, such as norm(0, 1), or a "
        f"prior from sklfo.models; got {prior!r}."
    )
