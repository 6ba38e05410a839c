"""A probabilistic program as an estimator."""

import copy
import math
import uuid
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import cloudpickle
import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from sklfo._checks import MAX_MATRIX_SIZE, check_choice, check_integer
from sklfo._input.tables import as_features, count_rows, take_rows
from sklfo._numerics.autocorrelation import r_hat
from sklfo._runtime.seeds import as_seed, derive, fresh_seed
from sklfo.adapters._program.arguments import Call, Convert, Rows, possible_calls
from sklfo.adapters._program.backend import Arrays, Build, Refusal, Sampling, Shapes
from sklfo.adapters._program.cache import shared
from sklfo.adapters._program.from_built import BuiltModel
from sklfo.adapters._program.from_function import read_function
from sklfo.adapters._program.reading import Densities, Reading, too_large
from sklfo.adapters._program.view import View, read_rows

_MAX_R_HAT = 1.05
_N_COMPARED_DRAWS = 50


class ProgramEstimator(RegressorMixin, BaseEstimator):
    """Draws are rows of unconstrained parameters, chain after chain."""

    model: Any
    n_draws: int
    n_chains: int
    n_warmup: int
    random_state: Any
    target: str | Sequence[str] | None = None
    independent_rows: bool = False
    n_particles: int = 32

    _view: View | None = None
    _informed = False  # whether the view came from for_series, and so outlasts a fit or a clone
    _kept_reading: Reading | None = None
    _kept_densities: tuple[Reading, np.ndarray, Densities] | None = None

    # What a library must or may define.

    def _build(self, call: Call | None) -> Build:
        """The model that the call declares or, without one, the built model."""
        raise NotImplementedError

    def _sampler_options(self) -> dict[str, Any]:
        raise NotImplementedError

    def _fingerprint(self) -> str | None:
        """A hash of a built model's graph and data. None for a function."""
        return None

    def _array_converter(self) -> Convert | None:
        """To the library's own arrays, for functions that cannot take NumPy's."""
        return None

    # The protocol.

    def for_series(self, X: Any, y: Any, *, training: slice, has_features: bool = True) -> Self:
        """A copy whose model is built on this whole series, to be fitted on its ``training`` rows.

        The driver, the scorer and the search call this for you.
        """
        self._check_parameters()
        informed, rows = copy.copy(self), read_rows(X, y, has_features)
        run = self._view.run if self._informed and self._view else self._new_run()
        view = View(rows, run, training.stop, training.start)
        reading = self._read(view)
        if training.start and reading.dependent and not reading.built:
            # A window is a series of its own, whose first rows have no lags.
            view = View(rows.take(slice(training.start, None)), run, training.stop - training.start)
            reading = self._read(view)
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
        reading, seed = self._reading, as_seed(self.random_state)
        length = math.ceil(self.n_draws / self.n_chains)
        chains, n_divergent = reading.sample(
            view.first_row,
            view.first_row + len(rows.y),
            Sampling(self.n_chains, length, self.n_warmup, self._sampler_options()),
            derive(fresh_seed() if seed is None else seed, len(rows.y)),
        )
        self._shapes: Shapes = dict(reading.shapes)
        flat = [np.reshape(chains[name], (*chains[name].shape[:2], -1)) for name in self._shapes]
        draws = np.concatenate(flat, axis=2).astype(np.float64)
        _warn_unless_converged(draws, n_divergent)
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
        return self._columns(reading, draws, first + start, first + len(rows.y), side_terms)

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
        filler = np.repeat(self._rows.y[self._training[-1:]], count_rows(X) - len(y), axis=0)
        reading, first = self._locate(Rows(X, np.concatenate([known, filler])), len(y))
        lags = reading.dependent and not self.independent_rows and count_rows(X) - len(y) > 1
        if obstacle := _drawing_obstacle(reading) or (lags and _lag_obstacle(reading)):
            raise ValueError(obstacle)
        seed = as_seed(random_state)
        seed = fresh_seed() if seed is None else seed
        points = self._points(draws)
        return reading.paths(points, first + len(y), first + count_rows(X), seed, lags=lags)

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The mean and, if asked, the standard deviation of the predictive draws.

        ``X`` is the training rows, which are each predicted one step ahead, or rows that follow.
        """
        X, training, seed = as_features(X), self._training, as_seed(self.random_state) or 0
        if count_rows(X) == len(training) and self._seen.has_features(X, training.start):
            if obstacle := _drawing_obstacle(self._reading):
                raise ValueError(obstacle)
            points = self._points(self.draws_)
            paths = self._reading.paths(points, training.start, training.stop, seed, lags=False)
            paths = np.where(np.isnan(paths), self.y_train_, paths)  # rows without lags
        else:
            paths = self.sample_predictive(X, self.y_train_[:0], self.draws_, random_state=seed)
        return (paths.mean(axis=0), paths.std(axis=0)) if return_std else paths.mean(axis=0)

    def rewind(self, n_rows: int) -> Self:
        """A copy that reads draws in the same way, but whose history is the first ``n_rows``."""
        rewound = copy.copy(self)
        rewound.X_train_ = take_rows(self.X_train_, slice(0, n_rows))
        rewound.y_train_ = self.y_train_[:n_rows]
        return rewound

    def named_parameters(self, draws: np.ndarray) -> dict[str, np.ndarray]:
        """Each parameter's draws, by the name and on the scale that it has in the model."""
        with self._reading.lock:
            return self._reading.program.constrained(self._points(draws))

    def unconstrain_draws(self, draws: np.ndarray) -> np.ndarray:
        """The draws, which are unconstrained already."""
        return draws

    def constrain_draws(self, points: np.ndarray) -> np.ndarray:
        """The inverse of :meth:`unconstrain_draws`."""
        return points

    def log_prior(self, points: np.ndarray) -> np.ndarray:
        """Log density of everything in the model that has no rows, Jacobians included."""
        return self._densities(self._reading, points).prior.copy()

    # Declarations. They are known once the model has been read.

    @property
    def serially_dependent(self) -> bool | None:
        """Whether a row's density depends on earlier rows. A built model's may, for all we know."""
        if self._view is None:
            return None
        return self._reading.dependent and not (self._reading.built and self.independent_rows)

    @property
    def has_side_terms(self) -> bool:
        """Whether rows bring other data, which inform the posterior but are not scored."""
        return self._view is not None and bool(self._reading.layout.side)

    @property
    def predictive_obstacle(self) -> str | None:
        """Why there are no predictive draws, if there are none."""
        return _drawing_obstacle(self._reading) if self._view else None

    @property
    def lag_obstacle(self) -> str | None:
        """Why predictive draws cannot go past lead 1, if they cannot."""
        return _lag_obstacle(self._reading) if self.serially_dependent else None

    @property
    def gap_obstacle(self) -> str | None:
        """Why steps cannot be hidden from the model, if they cannot."""
        return HIDDEN_LAGS if self.serially_dependent and self._reading.built else None

    @property
    def notes_(self) -> Sequence[str]:
        """How the model was read."""
        return self._reading.notes if self._view else ()

    # Copying and storing.

    def set_params(self, **params: Any) -> Self:
        if {"model", "target"} & set(params):
            self._informed = False
        return super().set_params(**params)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "draws_")

    def __sklearn_clone__(self) -> Self:
        """A model is never changed, so clones share it, and any program compiled from it."""
        params = self.get_params(deep=False)
        cloned = type(self)(
            **{k: v if k == "model" else copy.deepcopy(v) for k, v in params.items()}
        )
        if self._informed:
            cloned._view, cloned._informed = self._view, True
            cloned._kept_reading = self._kept_reading
        return cloned

    def __copy__(self) -> Self:
        copied = object.__new__(type(self))
        copied.__dict__.update(vars(self))
        return copied

    def __getstate__(self) -> dict[str, Any]:
        # Compiled code cannot be pickled, and a built model only by cloudpickle.
        state = {k: v for k, v in super().__getstate__().items() if not k.startswith("_kept_")}
        if hasattr(self.model, "free_RVs"):
            state["_pickled_model"] = cloudpickle.dumps(state.pop("model"))
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if "_pickled_model" in state:
            state["model"] = cloudpickle.loads(state.pop("_pickled_model"))
        if "draws_" in state and "_view" not in state:  # format 1
            rows = Rows(state["X_train_"], state["y_train_"], has_features=False)
            state["_view"] = View(rows, uuid.uuid4().hex, len(rows.y))
        super().__setstate__(state)

    def _cache_identity(self) -> Any:
        params = self.get_params(deep=False) | {"model": self._fingerprint() or self.model}
        view = self._view if self._informed else None
        return params, view and (view.rows.X, view.rows.y, view.rows.has_features, view.first_row)

    # Shared steps.

    def _check_parameters(self) -> None:
        check_integer(self.n_chains, "n_chains", 1)
        check_integer(self.n_draws, "n_draws", self.n_chains)
        check_integer(self.n_warmup, "n_warmup", 0)
        check_choice(self.independent_rows, "independent_rows", (True, False))

    def _new_run(self) -> str:
        fingerprint = self._fingerprint()
        if fingerprint is None and not callable(self.model):
            raise TypeError(
                "model must be a function of the data or, in PyMC, a built pm.Model; got a "
                f"{type(self.model).__name__}. For Bambi, pass .backend.model after .build()."
            )
        return f"built {fingerprint}" if fingerprint else uuid.uuid4().hex

    def _read(self, view: View) -> Reading:
        if self._kept_reading and self._view and self._view.key == view.key:
            return self._kept_reading
        named = [self.target] if isinstance(self.target, str) else list(self.target or ())
        if view.run.startswith("built"):
            return shared(view.run, lambda: BuiltModel(self._build(None))).read(view.rows.y, named)
        calls = possible_calls(self.model, view.rows, self._array_converter())
        return shared(view.key, lambda: read_function(calls, self._build, named, view.n_known))

    @property
    def _seen(self) -> View:
        check_is_fitted(self, "_view" if self._view else "draws_")
        assert self._view is not None
        return self._view

    @property
    def _rows(self) -> Rows:
        return self._seen.rows

    @property
    def _reading(self) -> Reading:
        if self._kept_reading is None:
            self._kept_reading = self._read(self._seen)
        return self._kept_reading

    @property
    def _training(self) -> range:
        check_is_fitted(self, "draws_")
        return range(self._seen.first_row, self._seen.first_row + len(self.y_train_))

    def _view_holds(self, rows: Rows, first: int) -> bool:
        same_X = self._reading.built or self._seen.has_features(rows.X, first)
        mine = self._rows.y[first : first + len(rows.y)]
        return same_X and mine.shape == rows.y.shape and np.allclose(mine, rows.y, 1e-12, 0)

    def _locate(self, later: Rows, n_known: int) -> tuple[Reading, int]:
        """A reading that has these rows after the training rows, and where they start in it."""
        reading, view, first = self._reading, self._seen, self._training.stop
        known = later.y[:n_known]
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
            own = self._view_holds(replace(later.take(slice(0, n_known)), y=known), first)
            return reading if own else self._read(view.with_y(known, first)), first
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
        if other.shapes != self._shapes:
            return False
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

    def _densities(self, reading: Reading, draws: np.ndarray) -> Densities:
        """All rows come from one pass, which is kept for the calls that follow."""
        kept = self._kept_densities
        if kept is None or kept[0] is not reading or not np.array_equal(kept[1], draws):
            found = reading.densities(self._points(draws), len(draws))
            kept = self._kept_densities = reading, np.array(draws), found
        return kept[2]

    def _points(self, draws: np.ndarray) -> Arrays:
        ends = np.cumsum([math.prod(shape) for shape in self._shapes.values()])
        parts = zip(self._shapes.items(), np.split(draws, ends[:-1], axis=1), strict=True)
        return {name: part.reshape(len(draws), *shape) for (name, shape), part in parts}


HIDDEN_LAGS = (
    "A built model may hold lags of y among its constants, so a forecast past lead 1 could see "
    "held-out values. If it has no lags, say so with independent_rows=True. Otherwise pass a "
    "function of the data, or keep to the ELPD without a gap."
)


def _drawing_obstacle(reading: Reading) -> str | None:
    for match in reading.matches:
        if match.potential:
            return (
                f"{match.name!r} is a bare log density, from which no forecast can be drawn. "
                "Observe y with a distribution that has one entry per row, or keep to the ELPD."
            )
    return None


def _lag_obstacle(reading: Reading) -> str | None:
    with reading.lock:
        reason = reading.program.lag_obstacle()
    if reason is None:
        return None
    return HIDDEN_LAGS if reading.built else f"Forecasts past lead 1 need simulated lags. {reason}"


def _warn_unless_converged(chains: np.ndarray, n_divergent: int) -> None:
    worst = float(r_hat(chains).max())
    if n_divergent or worst > _MAX_R_HAT:
        warnings.warn(
            f"Sampling had {n_divergent} divergences and an R-hat of up to {worst:.2f}. Raise "
            "n_warmup or the target acceptance, or reparameterise the model.",
            ConvergenceWarning,
            stacklevel=3,
        )
