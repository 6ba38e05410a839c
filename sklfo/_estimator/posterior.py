"""One fit's draws, evaluated on any time steps of the series."""

from dataclasses import replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np

from sklfo._estimator.capabilities import Capabilities
from sklfo._estimator.future import Future
from sklfo._estimator.outputs import (
    one_per_point,
    predictive_draws,
    require_room,
    rows_by_draws,
    scalar_parameters,
    unconstrained_points,
)
from sklfo._estimator.wrappers import Unwrapped, transformed_targets
from sklfo._input.series import TimeSeries
from sklfo._input.tables import copy_table
from sklfo._numerics.autocorrelation import autocorrelation_time

_STEPS_PER_SUM = 64
_VALUES_PER_CALL = 2**21
_PROBE_ROWS = 64


def steps_per_call(series: TimeSeries, n_draws: int) -> int:
    """How many steps one log likelihood matrix may span, however many rows each has."""
    return max(1, _VALUES_PER_CALL // (n_draws * series.most_rows_per_step))


class Posterior:
    """Draws given steps ``first`` to ``origin``, to be asked about no step from ``reach`` on.

    Every log likelihood has the draws on its last axis, and is on the scale of the original y.
    """

    def __init__(
        self, model: Unwrapped, draws: Any, series: TimeSeries, first: int, origin: int, reach: int
    ) -> None:
        self.model, self.draws, self.series = model, draws, series
        self.first, self.origin, self.reach = first, origin, reach
        self.estimator = model.estimator
        self.capabilities = Capabilities(model.estimator)
        self.has_side_terms = bool(self.capabilities.has_side_terms)
        self.n_draws: int | None = None
        self._future = Future(model, series, series.rows(origin, reach))
        self._has_start = self.capabilities.takes("log_likelihood", "start")
        self._kept_future = np.empty((0, 0))
        # A scorer may be handed a fit whose training rows are not part of the series.
        self.has_unseen_training = False

    def with_draws(self, draws: Any) -> "Posterior":
        moved = Posterior(self.model, draws, self.series, self.first, self.origin, self.reach)
        moved.r_eff, moved.n_draws, moved._future = self.r_eff, self.n_draws, self._future
        if "independent" in vars(self):
            moved.independent = self.independent
        return moved

    def at(self, points: np.ndarray) -> "Posterior":
        """With these unconstrained points as its draws."""
        moved = self.with_draws(self.estimator.constrain_draws(points))
        moved.n_draws = len(points)
        return moved

    def points(self) -> np.ndarray:
        """The draws, unconstrained."""
        return unconstrained_points(
            self.estimator.unconstrain_draws(self.draws), self.count_draws()
        )

    def parameters(self) -> dict[str, np.ndarray]:
        """The draws of each named number."""
        return scalar_parameters(self.estimator.named_parameters(self.draws), self.count_draws())

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        """The log density of points before any row of the series, up to a constant."""
        values = one_per_point(self.estimator.log_prior(points), len(points))
        if not self.has_unseen_training:
            return values
        draws = self.estimator.constrain_draws(points)
        unseen = np.asarray(self.estimator.train_log_likelihood(draws, **self._keywords))
        unseen = unseen.reshape(len(points), -1)
        return values + unseen[:, ~np.isnan(unseen).all(axis=0)].sum(axis=1)  # NaN: y is missing

    def steps(self, start: int, stop: int) -> np.ndarray:
        """Shape ``(stop - start, n_draws)``: each step given the ones before, side terms too."""
        return self.series.sum_by_step(self._rows(start, stop), start, stop)

    def _rows(self, start: int, stop: int) -> np.ndarray:
        rows = self.series.rows(start, stop)
        split = min(max(self._future.first_row, rows.start), rows.stop)
        parts = []
        if rows.start < split:
            parts.append(self._training_rows(slice(rows.start, split)))
        if split < rows.stop:
            offset = self._future.first_row
            parts.append(self._future_rows(split - offset, rows.stop - offset))
        if not parts:
            return np.zeros((0, self.count_draws()))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def total(self, start: int, stop: int) -> np.ndarray:
        """The joint log likelihood of a run of steps, in bounded memory."""
        total = np.zeros(self.count_draws())
        size = min(_STEPS_PER_SUM, steps_per_call(self.series, len(total)))
        # Last chunk first: an estimator without start then answers them all from one call.
        for chunk in reversed(range(start, stop, size)):
            total += self.steps(chunk, min(chunk + size, stop)).sum(axis=0)
        return total

    def block(self, origin: int, start: int, stop: int) -> np.ndarray:
        """Joint log likelihood of steps ``start`` to ``stop``, given those before ``origin``."""
        return self._block(origin, start, stop, by_row=False)

    def step_rows(self, origin: int, step: int) -> np.ndarray:
        """The log likelihood of each row of one step, given the steps before ``origin``."""
        return self._block(origin, step, step + 1, by_row=True)

    def _block(self, origin: int, start: int, stop: int, *, by_row: bool) -> np.ndarray:
        if self.has_side_terms:
            return self._of_y_alone._block(origin, start, stop, by_row=by_row)
        known, first, end = self._row_offsets(origin, start, stop)
        if known == first or first == end or self.independent:
            return self._rows(start, stop) if by_row else self.total(start, stop)
        if origin < self.origin:
            return self._rewound(origin, stop)._block(origin, start, stop, by_row=by_row)
        if self.capabilities.accepts_missing or self.capabilities.hides_rows:
            X, y = self._future.take_hiding(known, first, end)
        else:
            X, y = self._future.take(np.r_[:known, first:end])
        values = self._evaluate(X, y, first, end)
        return values if by_row else values.sum(axis=0)

    def predictive(self, origin: int, stop: int, seed: int) -> np.ndarray:
        """Simulated y for the rows of steps ``origin`` to ``stop``, one path per draw."""
        if origin < self.origin:
            return self._rewound(origin, stop).predictive(origin, stop, seed)
        known, end = self._row_offsets(origin, stop)
        X, y = self._future.take(slice(0, end))[0], self._future.take(slice(0, known))[1]
        output = self.estimator.sample_predictive(X, y, self.draws, random_state=seed)
        targets = self.series.values.shape[1:]
        paths = predictive_draws(output, self.count_draws(), (end - known, *targets))
        return self.model.original_scale(paths, targets[0] if targets else 1)

    def simulated(self, origin: int, stop: int, seed: int) -> np.ndarray:
        """Like ``steps(origin, stop)``, but with simulated lags from ``origin`` on."""
        if origin < self.origin:
            return self._rewound(origin, stop).simulated(origin, stop, seed)
        known, end = self._row_offsets(origin, stop)
        output = self.estimator.simulated_log_likelihood(
            *self._future.take(slice(0, end)), self.draws, start=known, random_state=seed
        )
        values = self._checked(output, "simulated_log_likelihood", self.series.rows(origin, stop))
        return self.series.sum_by_step(self._future.on_original_scale(values, known), origin, stop)

    def count_draws(self) -> int:
        return self.n_draws or len(self._nearest_row)

    @cached_property
    def r_eff(self) -> float:
        """The draws' effective share, as declared or as measured on the chains."""
        name = self.capabilities.name
        declared = self.capabilities.r_eff_
        if declared is not None:
            value = np.min(declared)
            if not (isinstance(value, Real) and 0 < float(value) < np.inf):
                raise ValueError(f"{name}.r_eff_ must be positive and finite; got {declared!r}.")
            return float(value)
        n_chains = self.capabilities.n_chains_
        if n_chains is None:
            return 1.0
        values = self._nearest_row
        if not isinstance(n_chains, Integral) or int(n_chains) < 1 or len(values) % int(n_chains):
            raise ValueError(
                f"{name}.n_chains_ = {n_chains!r} does not divide {len(values)} draws."
            )
        if not np.isfinite(values.max()):
            return 1.0
        return 1 / autocorrelation_time(np.exp(values - values.max()).reshape(int(n_chains), -1))

    @cached_property
    def independent(self) -> bool:
        """Whether rows are independent given the draw: declared, or tried by leaving one out."""
        declared = self.capabilities.serially_dependent
        if declared is not None:
            return not declared
        end = min(self._future.n_rows, _PROBE_ROWS)
        if end > 1:
            tried = self._evaluate(*self._future.take(slice(1, end)), 1, end)
        else:
            try:  # a lone row can only be tried after a copy of itself
                tried = self._evaluate(*self._future.take(np.zeros(2, int)), 0, 1)
            except Exception:  # the estimator watches its clock, or there is no row
                return False
        return bool(np.allclose(tried, self._future_rows(min(1, end - 1), end), 1e-6, 1e-6))

    @property
    def misses_gaps(self) -> bool:
        """Whether the estimator may take rows on either side of left-out ones for neighbours."""
        return not (self.capabilities.detects_gaps_ or self.independent)

    @cached_property
    def _of_y_alone(self) -> "Posterior":
        alone = self.with_draws(self.draws)
        alone.has_side_terms = False
        return alone

    @property
    def _keywords(self) -> dict[str, bool]:
        return {"side_terms": True} if self.has_side_terms else {}

    @cached_property
    def _nearest_row(self) -> np.ndarray:
        """The log likelihood of the next row that has a value, or else of the last one."""
        offset = self._future.first_row
        ahead = np.flatnonzero(self.series.observed_rows[offset : offset + self._future.n_rows])
        if len(ahead):
            return self._future_rows(int(ahead[0]), int(ahead[0]) + 1)[0]
        row = int(np.flatnonzero(self.series.observed_rows[:offset])[-1])
        return self._training_rows(slice(row, row + 1))[0]

    def _row_offsets(self, *steps: int) -> list[int]:
        return [int(self.series.bounds[step]) - self._future.first_row for step in steps]

    def _future_rows(self, start: int, stop: int) -> np.ndarray:
        if self._has_start:
            return self._evaluate(*self._future.take(slice(0, stop)), start, stop)
        if stop > len(self._kept_future):
            size = self._future.rows_to_keep(stop) if self.n_draws else stop
            self._kept_future = np.empty((0, 0))  # free the old matrix first
            values = self._evaluate(*self._future.take(slice(0, size)), 0, size)
            require_room(
                values.shape[1], self._future.n_rows, "log_likelihood", "the keyword start"
            )
            self._kept_future = np.ascontiguousarray(values)
        return self._kept_future[start:stop]

    def _evaluate(self, X: Any, y: Any, start: int, stop: int) -> np.ndarray:
        """The last given rows, which are rows ``start`` to ``stop`` of the future."""
        skipped = len(y) - (stop - start)
        if self._has_start:
            output = self.estimator.log_likelihood(
                X, y, self.draws, start=skipped, **self._keywords
            )
        else:
            output = np.asarray(
                self.estimator.log_likelihood(copy_table(X), y.copy(), self.draws, **self._keywords)
            )
            if output.shape[1:2] == (len(y),):
                output = output[:, skipped:]
        offset = self._future.first_row
        values = self._checked(output, "log_likelihood", slice(offset + start, offset + stop))
        return self._future.on_original_scale(values, start)

    def _training_rows(self, rows: slice) -> np.ndarray:
        method = self.estimator.train_log_likelihood
        offset = int(self.series.bounds[self.first])
        start, stop = rows.start - offset, rows.stop - offset
        if self.capabilities.takes("train_log_likelihood", "start", "stop"):
            values = self._checked(
                method(self.draws, start=start, stop=stop, **self._keywords),
                "train_log_likelihood",
                rows,
            )
        else:
            values = self._kept_training[start:stop]
        if self.model.target_transformers:
            return values + transformed_targets(self.model, self.series, rows)[1][:, None]
        return values

    @cached_property
    def _kept_training(self) -> np.ndarray:
        rows = self.series.rows(self.first, self.origin)
        n_draws = self.n_draws or (len(self.draws) if isinstance(self.draws, np.ndarray) else 0)
        require_room(
            n_draws, rows.stop - rows.start, "train_log_likelihood", "the keywords start and stop"
        )
        output = self.estimator.train_log_likelihood(self.draws, **self._keywords)
        return np.ascontiguousarray(self._checked(output, "train_log_likelihood", rows))

    def _checked(self, output: Any, method: str, rows: slice) -> np.ndarray:
        values = rows_by_draws(output, method, self.series, rows, self.n_draws, self.has_side_terms)
        self.n_draws = values.shape[1]
        return values

    def _rewound(self, origin: int, reach: int) -> "Posterior":
        rows = self.series.rows(self.first, origin)
        model = replace(self.model, estimator=self.estimator.rewind(rows.stop - rows.start))
        rewound = Posterior(model, self.draws, self.series, self.first, origin, reach)
        rewound.n_draws, rewound.has_side_terms = self.count_draws(), self.has_side_terms
        return rewound
