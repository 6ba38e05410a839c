"""A probabilistic program as an estimator."""

import copy
import math
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from sklfo._checks import MAX_MATRIX_SIZE
from sklfo._input.tables import as_features, count_rows, take_rows
from sklfo._runtime.seeds import as_seed, fresh_seed
from sklfo.adapters._chains import Sampling, checked, converged_chains
from sklfo.adapters._program.arguments import Rows
from sklfo.adapters._program.backend import Arrays, Refusal, Shapes
from sklfo.adapters._program.base import HIDDEN_LAGS, ProgramBase, lag_obstacle
from sklfo.adapters._program.reading import Densities, Reading, too_large
from sklfo.adapters._program.target import Match
from sklfo.adapters._program.view import View, read_rows
from sklfo.adapters._seeds import seed_for_fit
from sklfo.adapters._states.filters import Filters

_N_COMPARED_DRAWS = 50


class ProgramEstimator(RegressorMixin, ProgramBase):
    """Draws are rows of unconstrained parameters, chain after chain."""

    _kept_densities: tuple[Reading, np.ndarray, Densities] | None = None
    _kept_filters: list[Any] | None = None

    def for_series(
        self,
        X: Any,
        y: Any,
        *,
        training: slice,
        has_features: bool = True,
        steps: np.ndarray | None = None,
        order: np.ndarray | None = None,
    ) -> Self:
        """A copy whose model is built on this whole series, to be fitted on its ``training`` rows.

        The driver, the scorer and the search call this for you. For a panel they add each row's
        time step and, if they sorted the table by time, each row's place in it.
        """
        self._check_parameters()
        informed, rows = copy.copy(self), replace(read_rows(X, y, has_features), order=order)
        run = self._run or informed._new_run()
        view = View(rows, run, training.stop, training.start, steps)
        reading = self._read(view)
        if training.start and reading.counts_rows and not reading.built:
            # A window is a series of its own, whose first rows have no lags.
            window = slice(training.start, None)
            steps = None if steps is None else steps[window]
            view = View(rows.take(window), run, training.stop - training.start, 0, steps)
            reading = self._read(view)
        reading.require_terms(view.rows.y, view.n_known)
        informed._view, informed._informed, informed._kept_reading = view, True, reading
        if self.n_draws * reading.n_rows > MAX_MATRIX_SIZE:
            raise ValueError(too_large(self.n_draws, reading.n_rows))
        if hasattr(self, "draws_") and not self._fits_alike(reading, view.first_row):
            informed.fit(self.X_train_, self.y_train_)
        return informed

    def fit(self, X: Any, y: Any) -> Self:
        """Sample the posterior."""
        self._check_parameters()
        rows, view = read_rows(X, y), self._view
        if not (self._informed and view and self._view_holds(rows, view.first_row)):
            view = self._view = View(rows, self._new_run(), len(rows.y))
            self._informed, self._kept_reading = False, None
        self._kept_filters = None
        reading = self._reading
        self._shapes: Shapes = dict(reading.shapes)
        if self._given is not None:
            chains, start = checked(self._given.chains(reading, self._terms))
        else:
            length = math.ceil(self.n_draws / self.n_chains)
            chains, start = converged_chains(
                partial(reading.sample, view.first_row, view.first_row + len(rows.y)),
                Sampling(self.n_chains, length, self.n_warmup, self._sampler_options()),
                self._start,
                seed_for_fit(self.random_state, len(rows.y)),
            )
        # New rows bring new latent states, of which these draws know nothing.
        self.warm_start_, draws = None if reading.states else start, chains.points
        self.X_train_, self.y_train_, self.n_chains_ = rows.X, rows.y, len(draws)
        self.draws_ = draws.reshape(-1, draws.shape[2])
        return self

    def sample_posterior(self) -> np.ndarray:
        """The draws of the last fit. :meth:`named_parameters` reads them."""
        check_is_fitted(self, "draws_")
        return self.draws_

    def log_likelihood(
        self, X: Any, y: Any, draws: np.ndarray, *, start: int = 0, side_terms: bool = False
    ) -> np.ndarray:
        """Shape ``(n_draws, n_rows - start)``, for rows that follow the training rows."""
        rows = read_rows(X, y)
        reading, first = self._locate(rows, len(rows.y))
        start, stop = first + start, first + len(rows.y)
        own = self._rows.y[first:stop] if reading is self._reading else rows.y
        missing = _missing(own) if own.shape == rows.y.shape else False  # not hidden, but absent
        hidden = first + np.flatnonzero(_missing(rows.y) & np.logical_not(missing))
        if reading.filtered:
            filters, offset = self._filters(reading, draws), reading.offset
            values = filters.log_densities(start + offset, stop + offset, hidden + offset)
            values += reading.log_jacobians[start:stop]
        else:
            values = self._columns(reading, draws, start, stop, side_terms)
        values[:, hidden[hidden >= start] - start] = 0
        return values

    def train_log_likelihood(
        self,
        draws: np.ndarray,
        *,
        start: int = 0,
        stop: int | None = None,
        side_terms: bool = False,
    ) -> np.ndarray:
        """The same, for the training rows ``start`` to ``stop``."""
        rows = self._training[start:stop]
        return self._columns(self._reading, draws, rows.start, rows.stop, side_terms)

    def sample_predictive(
        self, X: Any, y: Any, draws: np.ndarray, *, random_state: Any = None
    ) -> np.ndarray:
        """One simulated path per draw for the rows of ``X`` beyond the ``len(y)`` known ones."""
        check_is_fitted(self, "draws_")
        X = as_features(X)
        known = read_rows(take_rows(X, slice(0, len(y))), y).y if len(y) else self.y_train_[:0]
        filler = np.repeat(np.fmin.reduce(self._rows.y)[None], count_rows(X) - len(y), axis=0)
        reading, first = self._locate(Rows(X, np.concatenate([known, filler])), len(y))
        start, stop, steps = first + len(y), first + count_rows(X), self._seen.steps
        lags = self._has_lags(reading) and stop - start > 1
        if lags and reading is self._reading and steps is not None and stop <= len(steps):
            lags = steps[start] < steps[stop - 1] or not reading.apart(self._seen.largest_step())
        if obstacle := reading.draw_obstacle or (lags and lag_obstacle(reading)):
            raise ValueError(obstacle)
        seed = as_seed(random_state)
        seed = fresh_seed() if seed is None else seed
        if reading.filtered or (lags and reading.stepwise):
            span = start + reading.offset, stop + reading.offset
            paths = self._filters(reading, draws).paths(*span, seed)
            return reading.rescaled(paths, Match.from_observed)
        return reading.paths(self._points(draws, reading), start, stop, seed, lags=lags)

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The mean and, if asked, the standard deviation of the predictive draws.

        ``X`` is the training rows, which are each predicted one step ahead, or rows that follow.
        """
        X, training, seed = as_features(X), self._training, as_seed(self.random_state) or 0
        if count_rows(X) == len(training) and self._seen.has_features(X, training.start):
            if obstacle := self._reading.draw_obstacle:
                raise ValueError(obstacle)
            points = self._points(self.draws_, self._reading)
            paths = self._reading.paths(points, training.start, training.stop, seed, lags=False)
            paths = np.where(np.isnan(paths), self.y_train_, paths)  # rows without lags
        else:
            paths = self.sample_predictive(X, self.y_train_[:0], self.draws_, random_state=seed)
        return (paths.mean(axis=0), paths.std(axis=0)) if return_std else paths.mean(axis=0)

    def rewind(self, n_rows: int) -> Self:
        """A copy that reads draws in the same way, but whose history is the first ``n_rows``."""
        if self._kept_filters is None:
            self._kept_filters = []
        rewound = copy.copy(self)
        rewound.X_train_ = take_rows(self.X_train_, slice(0, n_rows))
        rewound.y_train_ = self.y_train_[:n_rows]
        return rewound

    def named_parameters(self, draws: np.ndarray) -> dict[str, np.ndarray]:
        """Each parameter's draws, as the model names them. Latent states are left out."""
        reading = self._reading
        with reading.lock:
            found = reading.program.constrained(self._points(draws, reading))
        # An unconstrained name may be the model's, with the transform's added.
        states = {
            name.removesuffix("__").rpartition("_")[0]
            for name in reading.layout.growing
            if name.endswith("__")
        }
        return {k: v for k, v in found.items() if k not in {*states, *reading.layout.growing}}

    def unconstrain_draws(self, draws: np.ndarray) -> np.ndarray:
        """The draws, which are unconstrained already."""
        return draws

    def constrain_draws(self, points: np.ndarray) -> np.ndarray:
        """The inverse of :meth:`unconstrain_draws`."""
        return points

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        """Log density of everything in the model that has no rows, Jacobians included."""
        return self._log_prior(points) + (0 if self._reading.movable else np.nan)

    # Shared steps.

    def _log_prior(self, points: np.ndarray) -> np.ndarray:
        return self._densities(self._reading, points).prior

    @property
    def _training(self) -> range:
        check_is_fitted(self, "draws_")
        return range(self._seen.first_row, self._seen.first_row + len(self.y_train_))

    def _view_holds(self, rows: Rows, first: int) -> bool:
        same_X = self._reading.built or self._seen.has_features(rows.X, first)
        mine = self._rows.y[first : first + len(rows.y)]
        return same_X and mine.shape == rows.y.shape and np.allclose(mine, rows.y, 1e-12, 0, True)

    def _locate(self, later: Rows, n_known: int) -> tuple[Reading, int]:
        """A reading that has these rows after the training rows, and where they start in it."""
        reading, view, first = self._reading, self._seen, self._training.stop
        known = later.y[:n_known]
        own = self._rows.y[first : first + n_known]
        if own.shape == known.shape and (np.isnan(known) & ~np.isnan(own)).any():
            if self.hides_rows and not (np.isnan(known) & ~np.isnan(own))[~_missing(known)].any():
                known = np.where(np.isnan(known), own, known)
            elif reading.built:
                raise ValueError(HIDDEN_LAGS)
        if reading.built:
            last = reading.n_rows - len(later.y)
            # Only independent rows can be scored after a gap.
            for start in range(first, last + 1 if self.independent_rows else min(first, last) + 1):
                if reading.holds(known, start):
                    return reading, start
            raise ValueError(
                "A built model can score only its own rows, and these are not the ones that follow "
                f"its first {first}. Build it on all rows, or pass a function of the data."
            )
        if view.has_features(later.X, first):
            same = self._view_holds(replace(later.take(slice(0, n_known)), y=known), first)
            return reading if same else self._read(view.with_y(known, first)), first
        longer = self._read(view.continued(len(self.y_train_), later))
        if not self._fits_alike(longer, 0):
            raise Refusal(
                "The model changes when rows are added, because it takes constants or sizes from "
                "X or from the length. Score it with cross_validate_lfo or PSISLFOScorer, or call "
                "for_series with all rows before fit."
            )
        return longer, len(self.y_train_)

    def _fits_alike(self, other: Reading, first_row: int) -> bool:
        """Whether the draws are that reading's too, on the training rows from ``first_row``."""
        if other is self._reading:
            return True
        if other.states or other.shapes != self._shapes:  # filters need no draws of future states
            longer = other.layout.n_rows >= self._reading.layout.n_rows
            return longer and other.filtered and not other.takes_constants
        draws, n_train = self.draws_[:_N_COMPARED_DRAWS], len(self.y_train_)
        mine, theirs = [
            np.column_stack(
                [
                    self._columns(reading, draws, first, first + n_train, side_terms=True),
                    self._densities(reading, draws).prior,
                ]
            )
            for reading, first in [(self._reading, self._training.start), (other, first_row)]
        ]
        return np.allclose(mine, theirs, rtol=1e-7, atol=1e-7, equal_nan=True)

    def _columns(
        self, reading: Reading, draws: np.ndarray, start: int, stop: int, side_terms: bool
    ) -> np.ndarray:
        target, side, _ = self._densities(reading, draws)
        if side is None or not side_terms:
            return target[:, start:stop].copy()
        return target[:, start:stop] + side[:, start:stop]

    def _terms(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = self._columns(self._reading, points, 0, self._reading.n_rows, side_terms=True)
        return self.log_prior(points), rows

    def _densities(self, reading: Reading, draws: np.ndarray) -> Densities:
        """All rows come from one pass, which is kept for the calls that follow."""
        kept = self._kept_densities
        if kept is None or kept[0] is not reading or not np.array_equal(kept[1], draws):
            found = reading.densities(self._points(draws, reading), len(draws))
            kept = self._kept_densities = reading, np.array(draws), found
        return kept[2]

    def _filters(self, reading: Reading, draws: np.ndarray) -> Filters:
        """Without states they start from the first row, so that rewound copies can share them."""
        kept = self._kept_filters = [] if self._kept_filters is None else self._kept_filters
        origin = self._training.stop if reading is self._reading else len(self.y_train_)
        origin, n_particles = (origin, self.n_particles) if reading.states else (0, 1)
        if not (
            kept and kept[0] is reading and kept[1] == origin and np.array_equal(kept[2], draws)
        ):
            filters = reading.filters(self._points(draws, reading), origin, n_particles)
            kept[:] = reading, origin, np.array(draws), filters
        return kept[3]

    def _points(self, draws: np.ndarray, reading: Reading) -> Arrays:
        """The draws by name. States that the reading has and the fit had not are left at zero."""
        points = {name: np.zeros((len(draws), *shape)) for name, shape in reading.shapes.items()}
        ends = np.cumsum([math.prod(shape) for shape in self._shapes.values()])
        for (name, shape), part in zip(
            self._shapes.items(), np.split(draws, ends[:-1], axis=1), strict=True
        ):
            points[name][:, *map(slice, shape)] = part.reshape(len(draws), *shape)
        return points


def _missing(y: np.ndarray) -> np.ndarray:
    return np.isnan(y).all(axis=tuple(range(1, y.ndim)))
