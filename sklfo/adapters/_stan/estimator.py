"""A Stan program as an estimator."""

import copy
import os
import warnings
from numbers import Real
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from sklfo._checks import check_integer
from sklfo._exceptions import LFOWarning, NeedsLaterRows
from sklfo._input.tables import as_features, count_rows, take_rows
from sklfo._input.which_rows import FOLLOWS, which_rows
from sklfo.adapters._base.chains import Chains, RunChains
from sklfo.adapters._base.given import GivenPosterior
from sklfo.adapters._base.nuts import NUTSAdapter
from sklfo.adapters._base.rebuilding import RebuildingAdapter
from sklfo.adapters._base.rows import Rows
from sklfo.adapters._base.seeds import seed_for_fit
from sklfo.adapters._base.view import SeriesView
from sklfo.adapters._stan import fits
from sklfo.adapters._stan.checks import changed_parameters, differ_by_a_constant
from sklfo.adapters._stan.declarations import StanDeclarations
from sklfo.adapters._stan.engine import StanModel
from sklfo.adapters._stan.filling import DataArgument
from sklfo.adapters._stan.inspection import MISSING, Inspection, read, read_with_missing
from sklfo.adapters._stan.language.statements import declared
from sklfo.adapters._stan.missing import has_partial_rows, missing_entries
from sklfo.adapters._stan.source import StanProgram, read_source
from sklfo.adapters._stan.split.scoring import SplitScoring

_OTHER_ROWS = (
    "The Stan program was fitted together with its later rows, as it must be with latent states, "
    "so its draws serve for no others. Score it with cross_validate_lfo or PSISLFOScorer, or call "
    "for_series with all rows before fit."
)
_SMOOTHED = (
    "The training rows were predicted from latent states that were fitted to those very rows. That "
    "is closer than any prediction one step ahead."
)
_N_COMPARED_DRAWS = 20  # at which two models must have equal densities to count as one


class StanEstimator(NUTSAdapter, RebuildingAdapter, StanDeclarations):
    """Score a Stan program as it is written. Needs the extra ``stan``, and no compiler.

    The program needs no ``log_lik`` and no ``y_rep``. Each row's density and draws are taken from
    the statements of its model block, which is checked against the program before any fit. It may
    have latent states, and may centre or scale by its data.

    Parameters
    ----------
    program : str or path
        The text, or the file.
    data : callable or dict, optional
        ``data(X, y)`` returns the data block for those rows. Otherwise the block is filled by
        name: y goes to ``y``, to its own name or to the only array; columns of X and of y go to
        their names; all of X goes to ``X`` or ``x``; and sizes follow. A dict adds constants.
    predictions : str, optional
        The generated variable for forecast metrics. It has a draw for each row given the observed
        rows before it, or a path for a fixed number of rows after the data, or both end to end.
        By default y is drawn from its own distribution statement or, failing that, from a variable
        of the first kind with a name such as ``y_rep`` or ``y_pred``.
    n_draws : int, default=4000
        In all chains together.
    n_chains : int, default=4
    n_warmup : int, default=1000
        Adaptation steps in each chain. A refit starts from the last fit, and takes fewer.
    adapt_delta : float, default=0.8
        The target acceptance.
    max_treedepth : int, default=10
    random_state : int, RandomState or Generator, optional
    """

    _model_parameters = ("program", "data", "predictions")
    _inherited = (*NUTSAdapter._inherited, "_constant_rows")
    _inspection: Inspection

    def __init__(
        self,
        program: str | os.PathLike[str],
        data: DataArgument = None,
        *,
        predictions: str | None = None,
        n_draws: int = 4000,
        n_chains: int = 4,
        n_warmup: int = 1000,
        adapt_delta: float = 0.8,
        max_treedepth: int = 10,
        random_state: Any = None,
    ) -> None:
        self.program = program
        self.data = data
        self.predictions = predictions
        self.n_draws = n_draws
        self.n_chains = n_chains
        self.n_warmup = n_warmup
        self.adapt_delta = adapt_delta
        self.max_treedepth = max_treedepth
        self.random_state = random_state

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
        """A copy that has checked the program on this series, for a fit on the ``training`` rows.

        The driver, the scorer and the search call this for you. A fitted estimator is fitted again
        if the longer series makes another model of the program, as it does with latent states.
        """
        if hasattr(self, "draws_") and isinstance(y, np.ndarray):  # as a scorer passes it
            y = self._series.labelled(y)
        informed = super().for_series(
            X, y, training=training, has_features=has_features, steps=steps, order=order
        )
        if hasattr(self, "draws_") and not self._fits_alike(informed):
            informed = informed.starting_from(None).fit(self.X_train_, self.y_train_)
        return informed

    def __sklfo_with_constants_from__(self, n_for_X: int, n_for_y: int) -> Self:
        holder = copy.copy(self)
        holder._constant_rows = n_for_X, n_for_y
        return holder

    def fit(self, X: Any, y: Any) -> Self:
        """Sample the posterior."""
        super().fit(X, y)
        if self._inspection.doubt:
            warnings.warn(self._inspection.doubt, stacklevel=2)
        is_held = self._constant_rows and self._constant_rows[1] < len(self._series)
        if is_held and self._inspection.doubt_if_held:
            warnings.warn(self._inspection.doubt_if_held, stacklevel=2)
        return self

    def log_likelihood(self, X: Any, y: Any, draws: np.ndarray, *, start: int = 0) -> np.ndarray:
        """Shape ``(n_draws, n_rows - start)``, for rows that follow the training rows."""
        given = np.asarray(y, float)
        # A hidden row may keep its value, since its term is simply dropped. Part of a row may not.
        rows, first = self._continued(X, y, hiding=self.hides_rows and not has_partial_rows(given))
        values = self._columns(self._usable(rows), draws, first + start, first + len(y))
        values[:, missing_entries(given[start:]).all(axis=1)] = 0
        return values

    def sample_predictive(
        self, X: Any, y: Any, draws: np.ndarray, *, random_state: Any = None
    ) -> np.ndarray:
        """The program's draws for the rows of ``X`` beyond ``y``. The fit's seed governs them."""
        rows, first = self._continued(X, y)
        return self._paths(rows, draws, first + len(y), first + count_rows(X))

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The mean and, if asked, the standard deviation of the predictive draws.

        A training row is predicted one step ahead, from the real rows before it. Other rows are
        forecast as those that follow the training rows. With latent states, that takes a new fit,
        and a training row is predicted from states that were fitted to it.
        """
        check_is_fitted(self)
        if not self._inspection.scoring.on_all_rows:
            return super().predict(X, return_std)
        X, n_train = as_features(X), len(self.y_train_)
        places = which_rows(self.X_train_, X, place_matters=True, same_means_training=False)[0]
        if self._inspection.states and (places != FOLLOWS).any():
            warnings.warn(_SMOOTHED, LFOWarning, stacklevel=2)
        later = take_rows(X, np.flatnonzero(places == FOLLOWS))
        rows, fitted = super()._continued(later, self.y_train_[:0])[0], self
        if count_rows(later) and rows is not self._series:
            has_features, training = self._series.has_features, slice(0, n_train)
            fitted = self.for_series(rows.X, rows.y, training=training, has_features=has_features)
        return super(StanEstimator, fitted).predict(X, return_std)

    def named_parameters(self, draws: np.ndarray) -> dict[str, np.ndarray]:
        """The draws of each variable in the parameters block. Latent states are left out."""
        found = self._on_training_rows().parameters(draws).items()
        return {name: values for name, values in found if name not in self._inspection.states}

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        """What the model block holds besides the scored rows, with the Jacobian."""
        scoring, n_train = self._inspection.scoring, len(self.y_train_)
        if isinstance(scoring, SplitScoring) and scoring.has_separate_prior:
            rows = self._series if scoring.on_all_rows else self._series[:n_train]
            return scoring.prior(rows).log_density(points)
        density = self._on_training_rows().log_density(points)
        terms = self._columns(self._series, points, 0, n_train).sum(axis=1)
        return np.where(np.isfinite(terms), density - np.nan_to_num(terms), -np.inf)

    # What the base classes ask for.

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_integer(self.max_treedepth, "max_treedepth", 1)
        if not (isinstance(self.adapt_delta, Real) and 0 < self.adapt_delta < 1):
            raise ValueError(f"adapt_delta must be between 0 and 1; got {self.adapt_delta!r}.")

    def _inspect(self, view: SeriesView) -> Inspection:
        # The file may have been edited since the draws were made.
        source = self._user_source if hasattr(self, "draws_") else read_source(self.program)
        program, window = StanProgram(source, self.data, view.rows.has_features), view.window
        arguments = program, window.rows, window.n_known, self.predictions
        if np.isnan(window.rows.y).any():
            found = read_with_missing(*arguments, is_partial=has_partial_rows(view.rows.y))
        else:
            found = read(*arguments)
        return found.with_constants_from(window.rows, *self._constant_rows or [window.n_known] * 2)

    def _model_key(self) -> dict[str, Any]:
        held = self._constant_rows if self._inspection.constants else None
        return {"program": self._user_source, "constants": held, "y": self._series.y_columns}

    def _read_posterior(self, posterior: Any) -> GivenPosterior:
        return fits.read_fit(posterior)

    def _verified(self, given: GivenPosterior) -> Chains:
        model, parameters = self._on_training_rows(), declared(self._program.blocks["parameters"])
        is_comparable = fits.has_comparable_densities(given, model, parameters)
        return super()._verified(given if is_comparable else given.without_log_densities())

    def _sampler(self, rows: Rows) -> RunChains:
        return self._on_training_rows().sample

    def _sampler_options(self) -> dict[str, Any]:
        return {"delta": self.adapt_delta, "max_depth": self.max_treedepth}

    def _parameter_shapes(self) -> dict[str, tuple[int, ...]]:
        model = self._on_training_rows()
        return {name: model.variables[name].shape for name in model.sizes}

    def _unconstrained(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        parameters = declared(self._program.blocks["parameters"])
        exact = {name: fits.unrounded(one, parameters[name]) for name, one in values.items()}
        return self._on_training_rows().unconstrained(exact)

    def _columns(self, rows: Rows, draws: np.ndarray, start: int, stop: int) -> np.ndarray:
        length = self._pass_length(rows, stop)
        terms = self._recent.get(
            (rows.key, draws.tobytes(), length),
            lambda: self._inspection.scoring.terms(rows[:length], draws.copy()),
        )
        return terms.columns(start, stop)

    def _one_step_draws(self, rows: range, seed: int) -> np.ndarray:
        found, series = self._inspection, self._series
        if found.forecast_obstacle:
            raise ValueError(found.forecast_obstacle)
        paths = np.full((len(self.draws_), len(rows), *series.y.shape[1:]), np.nan)
        first = found.scoring.n_unscored
        if found.n_ahead:  # the path to a row comes from the program on the rows before it
            first = max(first, self._program.fewest_rows(series))
        for row in range(max(rows.start, first), rows.stop):
            paths[:, row - rows.start] = self._paths(series, self.draws_, row, row + 1)[:, 0]
        return paths

    @property
    def _place_matters(self) -> bool:
        # A path for the rows after the data is made without their X.
        return bool(self.serially_dependent or self._inspection.n_ahead)

    def _pass_length(self, rows: Rows, stop: int) -> int:
        return (
            len(rows) if self._inspection.scoring.on_all_rows else super()._pass_length(rows, stop)
        )

    def _continued(self, X: Any, y: Any, *, hiding: bool = False) -> tuple[Rows, int]:
        rows, first = super()._continued(X, y, hiding=hiding)
        series = self._series
        if not self._inspection.scoring.on_all_rows or rows is series:
            return rows, first
        if len(rows) > len(series) or not series.holds_X(rows.X, 0):
            raise NeedsLaterRows(_OTHER_ROWS)
        return rows.followed_by(series[len(rows) :]), first

    # Shared steps.

    @property
    def _program(self) -> StanProgram:
        return self._inspection.scoring.program

    @property
    def _user_source(self) -> str:
        return self._inspection.user_source or self._program.source

    def _on_training_rows(self) -> StanModel:
        return self._inspection.scoring.fitted_on(self._series, len(self.y_train_))

    def _fits_alike(self, other: Self) -> bool:
        """Whether the draws are also of that estimator's model, on the same training rows."""
        mine, theirs = self._on_training_rows(), other._on_training_rows()
        draws = self.draws_[:_N_COMPARED_DRAWS]
        return changed_parameters(mine, theirs) is None and differ_by_a_constant(
            mine.log_density(draws), theirs.log_density(draws)
        )

    def _paths(self, rows: Rows, draws: np.ndarray, start: int, stop: int) -> np.ndarray:
        """Draws of the rows ``start`` to ``stop``, given those before them."""
        found = self._inspection
        if obstacle := found.forecast_obstacle or (stop - start > 1 and self.lag_obstacle):
            raise ValueError(obstacle)
        # A path goes on from the data, whereas a draw for each row needs that row in the data.
        length = start if found.n_ahead else self._pass_length(rows, stop)
        forecaster = self._recent.get(
            (rows.key, draws.tobytes(), length, "paths"),
            lambda: found.forecaster(
                self._usable(rows[:length]), draws.copy(), seed_for_fit(self.seed_, length)
            ),
        )
        return forecaster.paths(start, stop).reshape(len(draws), -1, *rows.y.shape[1:])

    def _usable(self, rows: Rows) -> Rows:
        """The rows, unless they have missing values that the program was not checked with."""
        own = self._series.y
        is_new = np.isnan(rows.y).any() and not np.isnan(own).any()
        if is_new or (has_partial_rows(rows.y) and not has_partial_rows(own)):
            raise ValueError(MISSING)
        return rows
