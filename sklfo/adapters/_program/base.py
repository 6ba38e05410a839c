"""An estimator's hold on its model: reading it, declaring what it allows, and copying it."""

import copy
import uuid
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import cloudpickle
import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from sklfo._checks import check_choice, check_integer
from sklfo.adapters._chains import Start
from sklfo.adapters._program.arguments import Call, Convert, Rows, possible_calls
from sklfo.adapters._program.backend import Build
from sklfo.adapters._program.cache import shared
from sklfo.adapters._program.from_built import BuiltModel
from sklfo.adapters._program.from_function import read_function
from sklfo.adapters._program.given import Given
from sklfo.adapters._program.reading import Reading
from sklfo.adapters._program.view import View

HIDDEN_LAGS = (
    "A built model may hold lags of y among its constants, so a forecast past lead 1 could see "
    "held-out values. If it has no lags, say so with independent_rows=True. Otherwise pass a "
    "function of the data, or keep to the ELPD without a gap."
)


LAGS_AND_PATHS = (
    "Steps cannot be hidden from a model that has both lags of y and states without a filter. "
    "Leave out the gap and the metric 'elpd_marginal'."
)


class ProgramBase(BaseEstimator):
    """Its view is the series on which the model is built."""

    model: Any
    n_draws: int
    n_chains: int
    n_warmup: int
    random_state: Any
    target: str | Sequence[str] | None = None
    model_kwargs: dict[str, Any] | None = None
    independent_rows: bool = False
    n_particles: int = 64
    slow_fit = True

    _view: View | None = None
    _run: str | None = None  # estimators that have the same share their compiled programs
    _informed = False  # whether the view came from for_series, and so outlasts a fit or a clone
    _kept_reading: Reading | None = None
    _start: Start | None = None
    _given: Given | None = None

    # What a library must or may define.

    def _build(self, call: Call | None) -> Build:
        """The model that the call declares or, without one, the built model."""
        raise NotImplementedError

    def _sampler_options(self) -> dict[str, Any]:
        raise NotImplementedError

    def _is_built(self) -> bool:
        """Whether the model holds its data already."""
        raise NotImplementedError

    def _array_converter(self) -> Convert | None:
        """To the library's own arrays, for functions that cannot take NumPy's."""
        return None

    # Declarations. They are known once the model has been read.

    @property
    def serially_dependent(self) -> bool | None:
        """Whether a row's density depends on earlier rows. A built model's may, for all we know."""
        if self._view is None:
            return None
        return self._has_lags(self._reading) or self._reading.counts_rows

    @property
    def accepts_missing(self) -> bool:
        """A function with lags is given no NaN for a gap, unless it has been seen to take some."""
        return not self._informed or self.hides_rows or bool(np.isnan(self._rows.y).any())

    @property
    def hides_rows(self) -> bool:
        """Whether it takes NaN in y for the rows of a gap."""
        return self._view is not None and (
            self._reading.filtered or not self._has_lags(self._reading)
        )

    @property
    def forward_only_reason(self) -> str | None:
        """Why its draws can only be carried forward, if so."""
        states = self._reading.states if self._view else None
        return None if states is None else f"the model has latent states ({states.names})"

    @property
    def has_side_terms(self) -> bool:
        """Whether rows bring other data, which inform the posterior but are not scored."""
        return self._view is not None and bool(self._reading.layout.side)

    @property
    def reweighting_obstacle(self) -> str | None:
        """Why only exact refits can score the model, if so."""
        return self._reading.reweighting_obstacle if self._view else None

    @property
    def predictive_obstacle(self) -> str | None:
        """Why there are no predictive draws, if there are none."""
        if self._view is None:
            return None
        step, reading = self._view.largest_step(), self._reading
        linked = len(step) > 1 and self._has_lags(reading)
        return reading.draw_obstacle or (
            lag_obstacle(reading) if linked and not reading.apart(step) else None
        )

    @property
    def lag_obstacle(self) -> str | None:
        """Why predictive draws cannot go past lead 1, if they cannot."""
        return lag_obstacle(self._reading) if self._view and self._has_lags(self._reading) else None

    @property
    def gap_obstacle(self) -> str | None:
        """Why steps cannot be hidden from the model, if they cannot."""
        if self._view is None or not self._has_lags(self._reading):
            return None
        reading = self._reading
        if reading.filtered:
            return lag_obstacle(reading)
        if reading.built:
            return HIDDEN_LAGS
        return LAGS_AND_PATHS if reading.states else None

    @property
    def notes_(self) -> Sequence[str]:
        """How the model was read."""
        if self._view is None:
            return ()
        states = self._reading.states
        with self._reading.lock:
            return [*self._reading.notes, *([states.note()] if states else [])]

    # Copying and storing.

    def starting_from(self, start: Start | None, *, brief: bool = False) -> Self:
        """A copy whose ``fit`` begins where a fit with this ``warm_start_`` left off."""
        warm = copy.copy(self)
        warm._start = start and start._replace(brief=brief)
        return warm

    def with_posterior(self, posterior: Any) -> Self:
        """A copy whose ``fit`` checks these draws against the model, and takes them as its own."""
        holder = copy.copy(self)
        holder._given = Given.of(posterior)
        return holder

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The model is no estimator, even if it has a method of this name."""
        return super().get_params(deep=False)

    def set_params(self, **params: Any) -> Self:
        """``model__name`` sets one of ``model_kwargs``, so that a search can vary it."""
        nested = [key for key in params if key.startswith(("model__", "model_kwargs__"))]
        if fixed := {key.partition("__")[2]: params.pop(key) for key in nested}:
            params["model_kwargs"] = (params.get("model_kwargs", self.model_kwargs) or {}) | fixed
        if {"model", "target", "model_kwargs"} & set(params):
            self._informed, self._run = False, None
        return super().set_params(**params)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "draws_")

    def __sklearn_clone__(self) -> Self:
        """A model is never changed, so clones share it, and any program compiled from it."""
        params = self.get_params(deep=False)
        cloned = type(self)(
            **{k: v if k == "model" else copy.deepcopy(v) for k, v in params.items()}
        )
        cloned._start, cloned._given = self._start, self._given
        if self._informed:
            cloned._view, cloned._run, cloned._informed = self._view, self._run, True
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
            state["_view"] = View(rows, "", len(rows.y))
        if state.get("_view") and "_run" not in state:  # formats 1 and 2
            state["_run"] = uuid.uuid4().hex
            state["_view"] = replace(state["_view"], run=state["_run"])
        super().__setstate__(state)

    def _cache_identity(self) -> Any:
        """It keeps models apart in the cache. What proves an entry is its stored log densities."""
        if self._view is None:  # another estimator merely reaches it
            return self.get_params(deep=False)
        model = {"model": self._reading.signature, "model_kwargs": None}
        params = self.get_params(deep=False) | model
        return params, self._seen.key[1:], self._seen.first_row, self._start and tuple(self._start)

    def _fit_state(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k.endswith("_") or k == "_shapes"}

    def _with_fit(self, state: dict[str, Any]) -> Self:
        fitted = copy.copy(self)
        fitted.__dict__.update(state)
        return fitted

    # Shared steps.

    def _check_parameters(self) -> None:
        check_integer(self.n_chains, "n_chains", 1)
        check_integer(self.n_draws, "n_draws", self.n_chains)
        check_integer(self.n_warmup, "n_warmup", 0)
        check_integer(self.n_particles, "n_particles", 1, 1024)
        check_choice(self.independent_rows, "independent_rows", (True, False))
        if not isinstance(self.model_kwargs, dict | None):
            raise TypeError(f"model_kwargs must be a dict; got {self.model_kwargs!r}.")
        if self.model_kwargs and hasattr(self.model, "free_RVs"):
            raise TypeError(
                "A built pm.Model takes no model_kwargs. Pass a function that builds it."
            )

    def _has_lags(self, reading: Reading) -> bool:
        return reading.dependent and not (reading.built and self.independent_rows)

    def _new_run(self) -> str:
        if not (callable(self.model) or self._is_built()):
            raise TypeError(
                "model must be a function of the data or, in PyMC, a built pm.Model; got a "
                f"{type(self.model).__name__}. For Bambi, pass .backend.model after .build(). For "
                "NumPyro's SVI, MCMC or NUTS, pass the model function that you gave it: sklfo "
                "makes its own fits, by NUTS."
            )
        self._run = uuid.uuid4().hex
        return self._run

    def _built_model(self) -> BuiltModel:
        """An earlier run's program serves only for the same object with the very same graphs."""
        build = self._build(None)
        latest: list[BuiltModel] = shared(id(self.model), list)  # its model keeps that id taken
        if not (latest and type(build) is type(latest[0].build) and build.same_as(latest[0].build)):
            latest[:] = [BuiltModel(build)]
        return latest[0]

    def _read(self, view: View) -> Reading:
        if self._kept_reading and self._view and self._view.key == view.key:
            return self._kept_reading
        named = [self.target] if isinstance(self.target, str) else list(self.target or ())
        if self._is_built():
            return shared(view.run, self._built_model).read(view, named)
        fixed = self.model_kwargs or {}
        calls = possible_calls(self.model, view.rows, self._array_converter(), fixed)
        return shared(view.key, lambda: read_function([*calls], self._build, named, view.n_known))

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


def lag_obstacle(reading: Reading) -> str | None:
    with reading.lock:
        reason = reading.program.lag_obstacle()
    if reason is None:
        return None
    return HIDDEN_LAGS if reading.built else f"Forecasts past lead 1 need simulated lags. {reason}"
