"""One fit's draws, evaluated on any time steps of the series.

The sweep thinks in time steps of the whole series and in the units of the user's y. An estimator
thinks in rows that follow its training rows, after any transforms. :class:`Posterior` translates
between the two, checks what the estimator returns, and bounds the memory that it takes.
"""

import math
from dataclasses import replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from sklfo._capabilities import Capabilities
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
from sklfo._runtime.fallbacks import reporting_errors

# These two keep a long run of steps, or steps of many rows, from making one large matrix.
_VALUES_PER_SUM = 256_000  # steps times draws
_VALUES_PER_CALL = 2**21  # 16 MiB of float64
_VALUES_PER_CHUNK = 2**22  # draws times all rows, for an estimator that always evaluates those
# The test for independent rows looks at this many, so that it is cheap and still sees long lags.
_PROBE_ROWS = 64
# The relative and absolute change of a log density that this test puts down to rounding.
_PROBE_TOLERANCE = 1e-6


def steps_per_call(series: TimeSeries, n_draws: int) -> int:
    """How many steps one log likelihood array may span, however many values each has."""
    values_per_step = series.most_rows_per_step * math.prod(series.values.shape[1:])
    return max(1, _VALUES_PER_CALL // (n_draws * values_per_step))


class _StepTable(NamedTuple):
    """What is kept of a pass over a large panel. The draws are on the last axis."""

    steps: np.ndarray  # the log likelihood of every step, from the first that was fitted
    nearest_row: np.ndarray
    log_prior: np.ndarray | None


class Posterior:
    """The draws of a fit on the time steps from ``first`` up to, but not including, ``origin``.

    No step from ``reach`` on may be asked about. Every log likelihood has the draws on its last
    axis, and is on the scale of the original y.

    *Side terms* are the densities of observed data other than y, which some models have. They
    inform the posterior, so they count in ``steps`` and ``total``, from which weights are made.
    They are not predicted, so ``block`` and ``step_rows`` leave them out.
    """

    def __init__(
        self, model: Unwrapped, draws: Any, series: TimeSeries, first: int, origin: int, reach: int
    ) -> None:
        self.model, self.draws, self.series = model, draws, series
        self.first, self.origin, self.reach = first, origin, reach
        self.estimator = model.estimator
        self.capabilities = Capabilities(model.estimator)
        self.has_side_terms = bool(self.capabilities.has_side_terms)
        self.n_draws: int | None = None  # known after the first log likelihood
        self._future = Future(model, series, series.rows(origin, reach))
        self._has_start = self.capabilities.takes("log_likelihood", "start")
        # The log likelihood of the first future rows, kept if the estimator lacks start=.
        self._kept_future = np.empty((0, 0))
        # True if the training rows are not part of the series, as in a scorer that cannot get them.
        self.has_unseen_training = False
        self._is_forgiving = False

    def with_draws(self, draws: Any) -> "Posterior":
        """The same fit with other draws, which are taken to be as many and as efficient."""
        moved = self._holding(draws)
        moved.r_eff, moved.n_draws = self.r_eff, self.n_draws
        if "independent" in vars(self):
            moved.independent = self.independent
        return moved

    def with_draws_of(self, other: "Posterior") -> "Posterior":
        """The same fit with the draws of another, converted if their units differ."""
        draws = other.draws
        if self.capabilities.has("convert_draws"):
            draws = self.estimator.convert_draws(draws, other.estimator)
        moved = self.with_draws(draws)
        moved.n_draws = other.count_draws()
        return moved

    def at(self, points: np.ndarray, *, forgiving: bool = False) -> "Posterior":
        """The same fit with these unconstrained points as its draws.

        If ``forgiving``, a log likelihood of NaN or +inf counts as -inf, and is no error.
        """
        moved = self.with_draws(self.estimator.constrain_draws(points))
        moved.n_draws, moved._is_forgiving = len(points), forgiving
        return moved

    def draw_chunks(self, n_draws: int) -> list[slice]:
        """So many draws, in the chunks in which they are best evaluated.

        Usually that is all at once, a few steps at a time. But an estimator that evaluates all rows
        whatever it is asked must be given few draws at a time, if a panel has many rows.
        """
        size = max(1, _VALUES_PER_CHUNK // max(len(self.series.values), 1))
        if not (self.capabilities.evaluates_all_rows and self.series.most_rows_per_step > 1):
            return [slice(0, n_draws)]
        return [slice(start, start + size) for start in range(0, n_draws, size)]

    @property
    def has_values_ahead(self) -> bool:
        """Whether y is known anywhere from the origin up to the reach."""
        counts = self.series.observed_before
        return bool(counts[self.reach] > counts[self.origin])

    def points(self) -> np.ndarray:
        """The draws in unconstrained space, with shape ``(n_draws, n_params)``."""
        return unconstrained_points(
            self.estimator.unconstrain_draws(self.draws), self.count_draws()
        )

    def parameters(self) -> dict[str, np.ndarray]:
        """The draws of each scalar parameter, by name."""
        has_labels = self.capabilities.has("__sklfo_parameter_labels__")
        labels = self.estimator.__sklfo_parameter_labels__() if has_labels else {}
        named = self.estimator.named_parameters(self.draws)
        return scalar_parameters(named, self.count_draws(), labels)

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        """The log density of unconstrained points before any row of the series, up to a constant.

        Training rows that are not part of the series come before it, so their likelihood is added.
        """
        values = one_per_point(self.estimator.log_prior(points), len(points))
        if not self.has_unseen_training:
            return values
        draws = self.estimator.constrain_draws(points)
        unseen = np.asarray(self.estimator.train_log_likelihood(draws, **self._keywords))
        unseen = unseen.reshape(len(points), -1)
        return values + unseen[:, ~np.isnan(unseen).all(axis=0)].sum(axis=1)  # NaN: y is missing

    @cached_property
    def own_log_prior(self) -> np.ndarray:
        """``log_prior`` at this posterior's own draws."""
        if self._table is not None and self._table.log_prior is not None:
            return self._table.log_prior
        return self.log_prior(self.points())

    def steps(self, start: int, stop: int) -> np.ndarray:
        """log p(step | all earlier steps, draw) for each step, as ``(stop - start, n_draws)``."""
        if self._table is not None:
            return self._table.steps[start - self.first : max(start, stop) - self.first]
        return self.series.sum_by_step(self._rows(start, stop), start, stop)

    def _rows(self, start: int, stop: int) -> np.ndarray:
        """The log likelihood of each row of these steps, on either side of the origin."""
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
        """The sum of ``steps(start, stop)`` for each draw, computed in bounded memory."""
        total = np.zeros(self.count_draws())
        size = min(max(_VALUES_PER_SUM // len(total), 1), steps_per_call(self.series, len(total)))
        # Last chunk first: an estimator without start= then answers them all from one call.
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
        """The log likelihood of y in steps ``start`` to ``stop``, given those before ``origin``.

        The steps from ``origin`` to ``start`` are a gap that the model must not see. Their y is set
        to NaN if the estimator can take that, and otherwise their rows are left out.
        """
        if self.has_side_terms:
            return self._without_side_terms._block(origin, start, stop, by_row=by_row)
        known, first, end = self._row_offsets(origin, start, stop)
        if known == first or first == end or self.independent:  # no gap, or none that matters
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
        """The number of draws. They may be any object, so a log likelihood is needed to tell."""
        return self.n_draws or len(self._nearest_row)

    @cached_property
    def r_eff(self) -> float:
        """The relative efficiency of the draws: their effective sample size over their number.

        Unless the estimator declares it, it is 1 / tau, where tau is the autocorrelation time,
        along the chains, of the likelihood of one row near the origin. Draws that declare no chains
        count as independent.
        """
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
        """Whether rows are independent of earlier rows, given the draw.

        Unless the estimator declares it, the first future row is left out, to see whether the
        densities of the following ones change. It is False if that cannot be tried.
        """
        declared = self.capabilities.serially_dependent
        if declared is not None:
            return not declared
        end = min(self._future.n_rows, _PROBE_ROWS)
        if not end:
            return False
        if end > 1:
            tried = self._evaluate(*self._future.take(slice(1, end)), 1, end)
        elif (repeated_row := self._lone_row_repeated()) is not None:
            tried = repeated_row
        else:
            return False
        usual = self._future_rows(min(1, end - 1), end)
        return bool(np.allclose(tried, usual, _PROBE_TOLERANCE, _PROBE_TOLERANCE))

    def _lone_row_repeated(self) -> np.ndarray | None:
        """The log likelihood of the only future row when it follows a copy of itself.

        That is the one way to give a lone row another history. None if the estimator refuses it.
        """
        untried = f"{self.capabilities.name} could not be tried for independent rows."
        with reporting_errors(untried, ValueError):  # expected of one that checks its times
            return self._evaluate(*self._future.take(np.zeros(2, int)), 0, 1)
        return None

    @property
    def misses_gaps(self) -> bool:
        """Whether the estimator may take rows on either side of left-out ones for neighbours."""
        return not (self.capabilities.detects_gaps_ or self.independent)

    @cached_property
    def _without_side_terms(self) -> "Posterior":
        alone = self.with_draws(self.draws)
        alone.has_side_terms = False
        return alone

    @property
    def _keywords(self) -> dict[str, bool]:
        """The extra arguments of the estimator's likelihood methods."""
        return {"side_terms": True} if self.has_side_terms else {}

    @cached_property
    def _nearest_row(self) -> np.ndarray:
        """The log likelihood of the first observed future row, or else of the last training one."""
        if self._table is not None:
            return self._table.nearest_row
        offset = self._future.first_row
        ahead = np.flatnonzero(self.series.observed_rows[offset : offset + self._future.n_rows])
        if len(ahead):
            return self._future_rows(int(ahead[0]), int(ahead[0]) + 1)[0]
        row = int(np.flatnonzero(self.series.observed_rows[:offset])[-1])
        return self._training_rows(slice(row, row + 1))[0]

    @cached_property
    def _table(self) -> _StepTable | None:
        """All that the sweep asks of most fits, from one pass; None if the draws need no chunks."""
        if not self.capabilities.evaluates_all_rows:
            return None
        if len(chunks := self.draw_chunks(len(self.draws))) == 1:
            return None
        parts, has_prior = [], self.capabilities.movable
        for chunk in chunks:
            part = self._holding(self.draws[chunk])
            part.has_side_terms, part._is_forgiving = self.has_side_terms, self._is_forgiving
            prior = part.own_log_prior if has_prior else None
            parts.append((part.steps(self.first, self.reach), part._nearest_row, prior))
        steps, rows, priors = zip(*parts, strict=True)
        self.n_draws = len(self.draws)
        log_prior = np.concatenate(priors) if has_prior else None
        return _StepTable(np.hstack(steps), np.concatenate(rows), log_prior)

    def _holding(self, draws: Any) -> "Posterior":
        """The same fit with other draws, of which nothing is known yet."""
        other = Posterior(self.model, draws, self.series, self.first, self.origin, self.reach)
        other._future, other.has_unseen_training = self._future, self.has_unseen_training
        return other

    def _row_offsets(self, *steps: int) -> list[int]:
        """The first row of each of these steps, counted from the fit's origin."""
        return [int(self.series.bounds[step]) - self._future.first_row for step in steps]

    def _future_rows(self, start: int, stop: int) -> np.ndarray:
        """The log likelihood of the rows ``start`` to ``stop``, counted from the fit's origin.

        An estimator without ``start=`` evaluates every row from the origin on at each call, so its
        result is kept, and extended by doubling.
        """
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
        """Call ``log_likelihood`` on X and y, and return the values of their last rows, checked.

        Those rows are the future rows ``start`` to ``stop``. The ones before them are their
        history.
        """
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
        """The log likelihood of training rows, which are numbered as in the series."""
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
        """The log likelihood of all training rows, for an estimator that cannot give a part."""
        rows = self.series.rows(self.first, self.origin)
        n_draws = self.n_draws or (len(self.draws) if isinstance(self.draws, np.ndarray) else 0)
        require_room(
            n_draws, rows.stop - rows.start, "train_log_likelihood", "the keywords start and stop"
        )
        output = self.estimator.train_log_likelihood(self.draws, **self._keywords)
        return np.ascontiguousarray(self._checked(output, "train_log_likelihood", rows))

    def _checked(self, output: Any, method: str, rows: slice) -> np.ndarray:
        """The estimator's output as ``(n_rows, n_draws)``. The first one fixes ``n_draws``."""
        if self._is_forgiving:
            output = np.where(np.less(output, np.inf), output, -np.inf)
        values = rows_by_draws(output, method, self.series, rows, self.n_draws, self.has_side_terms)
        self.n_draws = values.shape[1]
        return values

    def _rewound(self, origin: int, reach: int) -> "Posterior":
        """The same draws, with an estimator whose history ends at an earlier ``origin``."""
        rows = self.series.rows(self.first, origin)
        model = replace(self.model, estimator=self.estimator.rewind(rows.stop - rows.start))
        rewound = Posterior(model, self.draws, self.series, self.first, origin, reach)
        rewound.n_draws, rewound.has_side_terms = self.count_draws(), self.has_side_terms
        return rewound
