"""A probabilistic program as an estimator: the densities and forecasts of its draws."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from sklfo._checks import MAX_MATRIX_SIZE
from sklfo._exceptions import LFOWarning, NeedsLaterRows
from sklfo._input.tables import as_features, count_rows
from sklfo._runtime.seeds import as_seed, derive, fresh_seed
from sklfo.adapters._base.chains import Chains, RunChains
from sklfo.adapters._base.given import GivenPosterior, best_chains
from sklfo.adapters._base.given_checks import WrongPosterior
from sklfo.adapters._base.rows import Rows
from sklfo.adapters._program.aligned import AlignedModel, PointwiseDensities, too_large
from sklfo.adapters._program.aligning.target import Match
from sklfo.adapters._program.backend.interface import Arrays, Shapes
from sklfo.adapters._program.declarations import HIDDEN_LAGS, ProgramDeclarations, lag_obstacle
from sklfo.adapters._program.filtering.filters import StateFilters
from sklfo.adapters._program.holder import ProgramHolder

_N_COMPARED_DRAWS = 50  # at which two models must have equal densities to count as one
_MAX_KEPT_VALUES = 2**23  # draws times rows, of a panel: 64 MiB
_STAND_INS = (
    "The model holds numbers where y is missing, as an MMM holds zeros. If your fit took those for "
    "data, it cannot serve, since sklfo's own fits leave them out."
)
_SMOOTHED = (
    "The model's latent states have no filter, so the training rows were predicted from states "
    "that were fitted to those very rows. That is closer than any prediction one step ahead."
)


class ProgramEstimator(ProgramHolder, ProgramDeclarations):
    """The model is compiled once, on all rows in view, and each fit switches off the others.

    Rows that are not in view are scored by lining the model up with a series that has them.
    """

    shapes_: Shapes  # of the unconstrained parameters, in the order of the draws' columns
    _same_X_means_training = True
    _takes_any_shape = True
    evaluates_all_rows = True

    def for_series(
        self,
        X: Any,
        y: Any,
        *,
        training: slice,
        has_features: bool = True,
        steps: np.ndarray | None = None,
        order: np.ndarray | None = None,
        row_shape: tuple[int, ...] | None = None,
    ) -> Self:
        """A copy whose model is built on this whole series, to be fitted on its ``training`` rows.

        The driver, the scorer and the search call this for you. For a panel they add each row's
        time step and, if they sorted the table by time, each row's place in it. If they
        flattened the rows of y, they add the ``row_shape`` that those had.
        """
        if row_shape:
            is_column = isinstance(y, pd.Series) and row_shape == (1,)
            y = y.to_frame() if is_column else np.reshape(np.asarray(y), (len(y), *row_shape))
        informed = super().for_series(
            X, y, training=training, has_features=has_features, steps=steps, order=order
        )
        if training.start and informed._aligned.counts_rows and not informed._aligned.built:
            # A window is a series of its own, whose first rows have no lags.
            informed._show(informed._seen.window)
        aligned, view = informed._aligned, informed._seen
        aligned.require_terms(view.rows.y, view.n_known)
        n_kept = aligned.n_rows if view.steps is None else len(np.unique(view.steps))
        if self.n_draws * n_kept > MAX_MATRIX_SIZE:
            raise ValueError(too_large(self.n_draws, n_kept))
        if hasattr(self, "draws_") and not self._fits_alike(aligned, view.first_row):
            informed.fit(self.X_train_, self.y_train_)
        return informed

    def log_likelihood(
        self, X: Any, y: Any, draws: np.ndarray, *, start: int = 0, side_terms: bool = False
    ) -> np.ndarray:
        """Shape ``(n_draws, n_rows - start)``, for rows that follow the training rows."""
        rows = self._read(X, y)
        aligned, first = self._locate(rows, len(rows))
        start, stop = first + start, first + len(rows)
        # NaN hides a row, unless the series itself lacks that value.
        own = self._seen.rows.y[first:stop] if aligned is self._aligned else rows.y
        absent = _missing(own) if own.shape == rows.y.shape else False
        hidden = first + np.flatnonzero(_missing(rows.y) & np.logical_not(absent))
        if aligned.filtered:
            filters, offset = self._filters(aligned, draws), aligned.offset
            values = filters.log_densities(start + offset, stop + offset, hidden + offset)
            values += aligned.log_jacobians[start:stop]
        else:
            values = self._columns(aligned, draws, start, stop, side_terms)
        values[:, hidden[hidden >= start] - start] = 0
        return values

    def sample_predictive(
        self, X: Any, y: Any, draws: np.ndarray, *, random_state: Any = None
    ) -> np.ndarray:
        """One simulated path per draw for the rows of ``X`` beyond the ``len(y)`` known ones."""
        check_is_fitted(self)
        X, view = as_features(X), self._seen
        # The model is built with values in the unknown rows too, and allows any that y has taken.
        filler = np.repeat(np.fmin.reduce(view.rows.y)[None], count_rows(X) - len(y), axis=0)
        later = Rows(X, np.concatenate([self._known_values(X, y), filler]))
        aligned, first = self._locate(later, len(y))
        start, stop, steps = first + len(y), first + count_rows(X), view.steps
        lags = self._has_lags(aligned) and stop - start > 1
        if lags and aligned is self._aligned and steps is not None and stop <= len(steps):
            lags = steps[start] < steps[stop - 1] or not aligned.apart(view.largest_step())
        if obstacle := aligned.draw_obstacle or (lags and lag_obstacle(aligned)):
            raise ValueError(obstacle)
        seed = as_seed(random_state)
        seed = fresh_seed() if seed is None else seed
        if aligned.filtered or (lags and aligned.stepwise):
            span = start + aligned.offset, stop + aligned.offset
            paths = self._filters(aligned, draws).paths(*span, seed)
            return aligned.rescaled(paths, Match.from_observed)
        return aligned.paths(self._points(draws, aligned), start, stop, seed, lags=lags)

    def named_parameters(self, draws: np.ndarray) -> dict[str, np.ndarray]:
        """Each parameter's draws, as the model names them. Latent states are left out."""
        aligned = self._aligned
        with aligned.lock:
            found = aligned.program.constrained(self._points(draws, aligned))
        states = {*aligned.layout.growing, *aligned.sampled_states}
        # PyMC adds the transform to an unconstrained variable's name, as in sigma_log__.
        states |= {n.removesuffix("__").rpartition("_")[0] for n in states if n.endswith("__")}
        return {name: values for name, values in found.items() if name not in states}

    def __sklfo_parameter_labels__(self) -> dict[str, list[Sequence[Any] | None]]:
        return self._aligned.program.parameter_labels()

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        """Log density of everything in the model that has no rows, Jacobians included.

        It is NaN if the draws must not be moved, as when a parameter is discrete.
        """
        return self.__sklfo_log_prior__(points) + (0 if self._aligned.movable else np.nan)

    def __sklfo_log_prior__(self, draws: np.ndarray) -> np.ndarray:
        return self._densities(self._aligned, draws).prior

    # What the base classes ask for.

    def _view_holds(self, rows: Rows, first: int) -> bool:
        if self._aligned.built:  # it is never given X
            return self._seen.rows.holds_y(rows.y, first)
        return super()._view_holds(rows, first)

    def _sampler(self, rows: Rows) -> RunChains:
        first = self._seen.first_row
        return partial(self._aligned.sample, first, first + len(rows))

    def _sample(self, rows: Rows) -> Chains:
        self.shapes_ = dict(self._aligned.shapes)
        chains = super()._sample(rows)
        if self._aligned.states:  # new rows bring new states, of which these draws know nothing
            self.warm_start_ = None
        return chains

    def _verified(self, given: GivenPosterior) -> Chains:
        self.shapes_ = dict(self._aligned.shapes)
        if (
            self._aligned.may_impute
        ):  # the log densities of the user's fit then include those values
            given = given.without_log_densities()
        arguments = self._parameter_shapes(), self._unconstrained, self._posterior_terms
        try:
            return best_chains(self._readings_of(given), *arguments)
        except WrongPosterior as error:
            if self._aligned.layout.missing and not self._aligned.may_impute:
                raise WrongPosterior(f"{error} {_STAND_INS}") from None
            raise

    def _readings_of(self, given: GivenPosterior) -> list[GivenPosterior]:
        """The ways in which the user's draws may be meant, where libraries differ in that."""
        return [given]

    def _parameter_shapes(self) -> Shapes:
        zeros = {name: np.zeros((1, *shape)) for name, shape in self.shapes_.items()}
        with self._aligned.lock:
            return {k: v.shape[1:] for k, v in self._aligned.program.constrained(zeros).items()}

    def _unconstrained(self, values: Arrays) -> Arrays:
        with self._aligned.lock:
            found = self._aligned.program.unconstrained(values)
        return {name: found[name].reshape(-1, *shape) for name, shape in self.shapes_.items()}

    def _posterior_terms(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log prior and the log likelihood of all the model's rows, as the user fitted it."""
        rows = self._columns(self._aligned, points, 0, self._aligned.n_rows, side_terms=True)
        return self.__sklfo_log_prior__(points), rows

    def _training_columns(self, draws: np.ndarray, rows: range, side_terms: bool) -> np.ndarray:
        first = self._seen.first_row
        return self._columns(
            self._aligned, draws, first + rows.start, first + rows.stop, side_terms
        )

    def _one_step_draws(self, rows: range, seed: int) -> np.ndarray:
        aligned, first = self._aligned, self._seen.first_row
        if aligned.draw_obstacle:
            raise ValueError(aligned.draw_obstacle)
        points = self._points(self.draws_, aligned)
        if not aligned.filtered:
            if aligned.states:
                warnings.warn(_SMOOTHED, LFOWarning, stacklevel=3)
            return aligned.paths(points, first + rows.start, first + rows.stop, seed, lags=False)
        # The fitted states have seen each row's own value, so they are filtered from the start.
        filters = aligned.filters(points, first, self.n_particles)
        paths = np.full((len(self.draws_), len(rows), *self.y_train_.shape[1:]), np.nan)
        for column, row in enumerate(first + aligned.offset + row for row in rows):
            if row >= 0:
                paths[:, column] = filters.paths(row, row + 1, derive(seed, row))[:, 0]
        return aligned.rescaled(paths, Match.from_observed)

    @property
    def _reads_X(self) -> bool:
        return super()._reads_X and not self._aligned.built

    @property
    def _place_matters(self) -> bool:
        # A built model holds its own regressors, one for each place.
        return self._aligned.built or bool(self.serially_dependent)

    @property
    def _prediction_seed(self) -> int:
        return as_seed(self.random_state) or 0

    # Finding rows, and evaluating draws on them.

    @property
    def _training(self) -> range:
        """The training rows, as rows of the view."""
        check_is_fitted(self)
        return range(self._seen.first_row, self._seen.first_row + len(self.y_train_))

    def _locate(self, later: Rows, n_known: int) -> tuple[AlignedModel, int]:
        """The model on a series in which these rows follow training, and where they start in it.

        Only the first ``n_known`` of their values of y are real.
        """
        aligned, view, first = self._aligned, self._seen, self._training.stop
        known = later.y[:n_known]
        own = view.rows.y[first : first + n_known]
        if own.shape == known.shape and (hidden := np.isnan(known) & ~np.isnan(own)).any():
            if self.hides_rows and not hidden[~_missing(known)].any():
                known = np.where(hidden, own, known)  # no other row will read those values
            elif aligned.built:
                raise ValueError(HIDDEN_LAGS)
        if aligned.built:
            last = aligned.n_rows - len(later)
            # Only independent rows can be scored after a gap.
            for start in range(first, last + 1 if self.independent_rows else min(first, last) + 1):
                if aligned.holds(known, start):
                    return aligned, start
            raise ValueError(
                "A built model can score only its own rows, and these are not the ones that follow "
                f"its first {first}. Build it on all rows, or pass a function of the data."
            )
        if view.rows.holds_X(later.X, first):
            same = self._view_holds(replace(later[:n_known], y=known), first)
            return aligned if same else self._inspect(view.with_y(known, first)), first
        longer = self._inspect(view.continued(len(self.y_train_), later))
        if not self._fits_alike(longer, 0):
            raise NeedsLaterRows(
                "The model changes when rows are added, because it takes constants or sizes from "
                "X or from the length. Score it with cross_validate_lfo or PSISLFOScorer, or call "
                "for_series with all rows before fit."
            )
        return longer, len(self.y_train_)

    def _fits_alike(self, other: AlignedModel, first_row: int) -> bool:
        """Whether the draws are also of that model, whose training rows start at ``first_row``."""
        if other is self._aligned:
            return True
        if other.states or other.shapes != self.shapes_:  # filters need no draws of future states
            longer = other.layout.n_rows >= self._aligned.layout.n_rows
            return longer and other.filtered and not other.takes_constants
        draws, n_train = self.draws_[:_N_COMPARED_DRAWS], len(self.y_train_)
        mine, theirs = [
            np.column_stack(
                [
                    self._columns(aligned, draws, first, first + n_train, side_terms=True),
                    self._densities(aligned, draws).prior,
                ]
            )
            for aligned, first in [(self._aligned, self._training.start), (other, first_row)]
        ]
        return np.allclose(mine, theirs, rtol=1e-7, atol=1e-7, equal_nan=True)

    def _columns(
        self, aligned: AlignedModel, draws: np.ndarray, start: int, stop: int, side_terms: bool
    ) -> np.ndarray:
        rows, target, side, _ = self._densities(aligned, draws, range(start, stop))
        columns = slice(start - rows.start, stop - rows.start)
        if side is None or not side_terms:
            return target[:, columns].copy()
        return target[:, columns] + side[:, columns]

    def _densities(
        self, aligned: AlignedModel, draws: np.ndarray, wanted: range = range(0)
    ) -> PointwiseDensities:
        """All rows come from one pass, which is kept for the calls that follow.

        Of a large panel, only the ``wanted`` rows and the next ones are kept. A run asks for all
        its rows with few draws at a time, and with all draws only for a few rows.

        A pass over another series is kept apart, so that it does not displace the view's.
        """
        rows = range(aligned.n_rows)
        wanted = rows[wanted.start : wanted.stop]
        if self._seen.steps is not None and len(draws) * len(rows) > _MAX_KEPT_VALUES:
            rows = rows[
                wanted.start : max(wanted.stop, wanted.start + _MAX_KEPT_VALUES // len(draws))
            ]

        def one_pass() -> tuple[AlignedModel, np.ndarray, PointwiseDensities]:
            found = aligned.densities(self._points(draws, aligned), len(draws), rows)
            return aligned, np.array(draws), found

        def serves(kept: tuple[AlignedModel, np.ndarray, PointwiseDensities]) -> bool:
            has_rows = not wanted or (wanted[0] in kept[2].rows and wanted[-1] in kept[2].rows)
            return kept[0] is aligned and has_rows and np.array_equal(kept[1], draws)

        return self._recent.get(("densities", aligned is self._aligned), one_pass, serves)[2]

    def _filters(self, aligned: AlignedModel, draws: np.ndarray) -> StateFilters:
        """The particle filters for these draws, which are kept for the calls that follow.

        Without latent states they start from the first row, so that rewound copies can share them.
        """
        origin = self._training.stop if aligned is self._aligned else len(self.y_train_)
        origin, n_particles = (origin, self.n_particles) if aligned.states else (0, 1)

        def started() -> tuple[AlignedModel, int, np.ndarray, StateFilters]:
            filters = aligned.filters(self._points(draws, aligned), origin, n_particles)
            return aligned, origin, np.array(draws), filters

        def serves(kept: tuple[Any, ...]) -> bool:
            return kept[0] is aligned and kept[1] == origin and np.array_equal(kept[2], draws)

        return self._recent.get("filters", started, serves)[3]

    def _points(self, draws: np.ndarray, aligned: AlignedModel) -> Arrays:
        """The draws by name. States that this model has and the fit had not are left at zero."""
        points = {name: np.zeros((len(draws), *shape)) for name, shape in aligned.shapes.items()}
        ends = np.cumsum([math.prod(shape) for shape in self.shapes_.values()])
        for (name, shape), part in zip(
            self.shapes_.items(), np.split(draws, ends[:-1], axis=1), strict=True
        ):
            points[name][:, *map(slice, shape)] = part.reshape(len(draws), *shape)
        return points


def _missing(y: np.ndarray) -> np.ndarray:
    """Which rows have no value in any column."""
    return np.isnan(y).all(axis=tuple(range(1, y.ndim)))
