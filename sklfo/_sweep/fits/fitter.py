"""Fitting a fresh clone at an origin."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import joblib

from sklfo._estimator.posterior import Posterior
from sklfo._estimator.preparation import with_series_in_view
from sklfo._estimator.seeding import clone_for_origin
from sklfo._estimator.stored_fit import Fitted, StoredFit
from sklfo._estimator.wrappers import (
    Unwrapped,
    capabilities_of,
    final_estimator,
    with_final_estimator,
)
from sklfo._exceptions import FitError
from sklfo._input.series import TimeSeries
from sklfo._input.tables import copy_table, take_rows
from sklfo._runtime.cache import cached
from sklfo._runtime.capture import recorded_warnings
from sklfo._runtime.fallbacks import recorded_fallbacks
from sklfo._sweep.outcome import FitRecord
from sklfo._sweep.plan import Plan

_TRANSFORMED_UNITS = "Tracked parameters are in the units of the transformed data."
_GIVEN = "The fit on all rows is the one given as posterior."
_HOLD_CONSTANTS = "__sklfo_with_constants_from__"
_ENTRY_FORMAT = 2  # part of the cache's key, so that entries in another layout are never read


class Fit(NamedTuple):
    posterior: Posterior
    record: FitRecord


@dataclass(frozen=True)
class Fitter:
    estimator: Any
    series: TimeSeries
    plan: Plan
    seed: int
    memory: joblib.Memory | None = None
    start: Any = None  # the warm_start_ of a nearby fit
    given: Fit | None = None  # the user's own fit on all rows

    @property
    def reach(self) -> int:
        """The first step that no fit is asked about. Any fit may be compared with the given one."""
        return self.plan.reach if self.given is None else self.series.n_steps

    def with_posterior(self, posterior: Any) -> "Fitter":
        """With the user's fit on all rows, which is checked now. The other fits start from it."""
        given = self.given_fit(posterior, self.series.n_steps)
        return replace(self, given=given, start=given.posterior.capabilities.warm_start_)

    def given_fit(self, posterior: Any, origin: int) -> Fit:
        """The user's draws as the fit on all steps before ``origin``, if they pass its checks."""
        holder = final_estimator(self.estimator).with_posterior(posterior)
        whole = replace(
            self,
            estimator=with_final_estimator(self.estimator, holder),
            plan=replace(self.plan, window=None, spans=None),
            memory=None,
        )
        try:
            fitted, record = whole.fit(origin, origin)
        except FitError as error:
            raise error.__cause__ or error from None
        return Fit(fitted, replace(record, notes=(*record.notes, _GIVEN)))

    def with_constants_held(self, *, has_first_fit: bool) -> "Fitter":
        """With the constants that a model takes from its rows fixed for all fits.

        X is known in advance, so those from X come from all rows, and those from y from the first
        fit's. A fit that was made beforehand has settled them: the user's on all rows, or, if
        ``has_first_fit``, the caller's at the first origin. Under a sliding window no two fits are
        ever compared, so each keeps its own.
        """
        able = capabilities_of(self.estimator)
        if self.plan.slides or not (self.plan.reweights and able.has(_HOLD_CONSTANTS)):
            return self
        first, every = (
            self.series.rows(0, n).stop for n in (self.plan.origins[0], self.series.n_steps)
        )
        counts = first if has_first_fit else every, every if self.given else first
        holder = getattr(final_estimator(self.estimator), _HOLD_CONSTANTS)(*counts)
        return replace(self, estimator=with_final_estimator(self.estimator, holder))

    def unfitted(self, origin: int, *, brief: bool = False) -> Any:
        """A clone that is ready for the fit at this origin. If ``brief``, it may draw less."""
        rows = self.series.rows(self.plan.window_start(origin), origin)
        estimator = clone_for_origin(self.estimator, self.seed, origin)
        estimator = with_series_in_view(estimator, self.series, rows)
        if self.start is None:
            return estimator
        warm = final_estimator(estimator).starting_from(self.start, brief=brief)
        return with_final_estimator(estimator, warm)

    def fit(self, origin: int, reach: int, *, brief: bool = False) -> Fit:
        if self.given is not None and origin == self.series.n_steps:
            return self.given
        first, estimator = self.plan.window_start(origin), self.unfitted(origin, brief=brief)
        rows = self.series.rows(first, origin)
        X, y = take_rows(self.series.X, rows), take_rows(self.series.y, rows)

        def compute() -> Fitted:
            try:
                with recorded_warnings() as warnings, recorded_fallbacks() as fallbacks:
                    estimator.fit(copy_table(X), y.copy())
                    model = Unwrapped.of(estimator)
                    return model, model.estimator.sample_posterior(), warnings, fallbacks
            except Exception as cause:
                error = FitError(
                    f"The fit at origin {origin}, on {len(y)} rows, failed with "
                    f"{type(cause).__name__}: {cause}"
                )
                error.origin = origin
                raise error from cause

        stored, key = StoredFit(estimator, self.series, first, origin), (estimator, X, y)
        model, draws, warnings, fallbacks = cached(
            self.memory, (_ENTRY_FORMAT, *key), compute, stored.pack, stored.unpack
        )
        posterior = Posterior(model, draws, self.series, first, origin, reach)
        record = self._record(posterior)
        return Fit(posterior, replace(record, warnings=warnings, notes=(*record.notes, *fallbacks)))

    def adopt(self, model: Unwrapped, draws: Any, origin: int) -> Fit:
        """A fit that the caller made. At origin 0, its training rows are not in the series."""
        first = self.plan.window_start(origin)
        posterior = Posterior(model, draws, self.series, first, origin, self.reach)
        posterior.has_unseen_training = origin == 0
        return Fit(posterior, self._record(posterior))

    def _record(self, posterior: Posterior) -> FitRecord:
        declared, model = posterior.capabilities, posterior.model
        notes = declared.notes
        if self.plan.track_parameters and (model.feature_transformers or model.target_transformers):
            notes += (_TRANSFORMED_UNITS,)
        return FitRecord(posterior.origin, [], declared.model_form_, notes, declared.movable)
