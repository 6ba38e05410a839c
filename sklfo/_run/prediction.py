"""Drawing the future of one series from one estimator, which is fitted on all its known rows.

This is a sweep's work at a single origin, so the estimator is prepared, checked and fitted by the
same code. :func:`prepare_prediction` needs no fit, and is called for every series and model before
any is fitted.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sklfo._estimator.posterior import Posterior
from sklfo._estimator.preparation import prepare_for_series
from sklfo._estimator.seeding import FORECAST
from sklfo._estimator.stability import require_transformable_targets
from sklfo._estimator.wrappers import accepts_missing, capabilities_of, transforms_features
from sklfo._exceptions import NeedsLaterRows
from sklfo._input.future.rows import known_steps, with_future, with_stand_ins
from sklfo._input.series import TimeSeries
from sklfo._run.checks import check_capabilities
from sklfo._run.diagnostics import UNSEEN_GAPS
from sklfo._runtime.fallbacks import recorded_fallbacks, report_fallback
from sklfo._runtime.seeds import derive
from sklfo._sweep.fits.fitter import Fit, Fitter
from sklfo._sweep.metric_choice import Metrics
from sklfo._sweep.plan import Plan

_REFITTED = (
    "The model must be fitted together with the rows that it forecasts, since it takes constants "
    "from X or its length, or is a Stan program with latent states. So posterior= could not serve, "
    "and it was fitted again."
)
_BUILT_ROWS = (
    "A built model can forecast only the rows that it was built with. Append the future rows to "
    "its data, with their regressors and with a typical value of y as a placeholder, and build it "
    "again. Then pass those rows here too, with NaN in y. No fit counts the placeholders."
)


@dataclass(frozen=True)
class Prediction:
    """A forecast that has passed its checks."""

    fitter: Fitter
    series: TimeSeries  # with all the known rows, and NaN in those to forecast
    has_stand_ins: bool  # whether the fitter's series has placeholders for y in the future rows

    @property
    def origin(self) -> int:
        return int(self.fitter.plan.origins[0])

    @property
    def reach(self) -> int:
        """The step after the last one to forecast."""
        return self.fitter.plan.reach


class Paths(NamedTuple):
    """One model's draws of the future, and what to tell the user about them."""

    draws: np.ndarray  # (n_draws, n_values), with the values of each future row side by side
    warnings: list[str]
    notes: list[str]


def prepare_prediction(
    estimator: Any, series: TimeSeries, horizon: int | None, seed: int, *, is_integer: bool
) -> Prediction:
    """Add the future rows, and make every check that needs no fit.

    A ``horizon`` of None stands for the steps that the series has after its last known y, or for
    one if it has none. ``is_integer`` says that the user gave y as integers.
    """
    able = capabilities_of(estimator)
    able.require("A forecast", "sample_predictive")
    needs_regressors = transforms_features(estimator) or not able.ignores_regressors
    origin, has_stand_ins = known_steps(series), not able.holds_own_y
    reach = max(series.n_steps, origin + 1) if horizon is None else origin + horizon
    if has_stand_ins:  # a model that holds its data must be shown all the rows that it has
        series = series.first_steps(reach)
    series = with_future(series, reach, needs_regressors=needs_regressors)
    if not (has_stand_ins or accepts_missing(estimator)):
        raise ValueError(
            "A built model cannot forecast from inside a TransformedTargetRegressor. Pass it "
            "alone, since sklfo finds the curve of y that it observes, or pass a function of the "
            "data."
        )
    shown = with_stand_ins(series, origin, is_integer=is_integer) if has_stand_ins else series
    # The plan of a metric of predictive draws meets the same obstacles as a forecast does.
    plan = Plan(np.array([origin]), reach - origin, method="exact", metrics=Metrics({"crps": None}))
    with recorded_fallbacks() as fallbacks:
        informed, shown = _prepared(estimator, shown, origin, reach)
        check_capabilities(informed, plan)
    shown = replace(shown, notes=(*shown.notes, *fallbacks))
    return Prediction(Fitter(informed, shown, plan, seed), series, has_stand_ins)


def _prepared(
    estimator: Any, series: TimeSeries, origin: int, reach: int
) -> tuple[Any, TimeSeries]:
    """``prepare_for_series``, with advice for a model that was built without the future rows."""
    check = partial(require_transformable_targets, estimator)
    is_built = capabilities_of(estimator).holds_own_y
    try:
        informed, series = prepare_for_series(estimator, series, 0, origin, reach, check=check)
    except ValueError as error:
        if is_built:  # a model that lacks those rows may not even be lined up with y
            error.args = (f"{error} {_BUILT_ROWS}",)
        raise
    if is_built and capabilities_of(informed).lacks_future_rows:
        raise ValueError(_BUILT_ROWS)
    return informed, series


def draw_paths(prediction: Prediction, posterior: Any) -> Paths:
    """Fit the model, or take the user's ``posterior`` if there is one, and simulate the future."""
    fitter, origin, reach = prediction.fitter, prediction.origin, prediction.reach
    series, seed = fitter.series, derive(fitter.seed, FORECAST, origin)

    def from_fit(fit: Fit) -> tuple[Fit, np.ndarray]:
        return fit, fit.posterior.predictive(origin, reach, seed)

    with recorded_fallbacks() as fallbacks:
        found = None
        if posterior is not None:
            try:
                found = from_fit(_given_fit(prediction, posterior))
            except NeedsLaterRows:
                report_fallback(_REFITTED)
        (fitted, record), draws = found or from_fit(fitter.fit(origin, reach))
        has_holes = not np.diff(series.bounds[: origin + 1]).all()
        unseen_gaps = [UNSEEN_GAPS] if has_holes and fitted.misses_gaps else []
    if not np.isfinite(draws).all():
        raise ValueError(
            "sample_predictive gave NaN or infinity in the forecast. Check the future rows of X "
            "for missing values, and that any target transform can invert every draw."
        )
    of_fit = [f"The fit warned: {message}" for message in record.warnings]
    doubts = [doubt for doubt in series.doubts if not any(doubt in one for one in of_fit)]
    return Paths(
        draws.reshape(len(draws), -1),
        [*of_fit, *doubts, *unseen_gaps],
        [*series.notes, *record.notes, *fallbacks],
    )


def _given_fit(prediction: Prediction, posterior: Any) -> Fit:
    """The user's fit, checked against the model on the known rows, for which they made it."""
    fitter, origin = prediction.fitter, prediction.origin
    series = fitter.series
    checked_on = series.first_steps(origin) if prediction.has_stand_ins else series
    given = replace(fitter, series=checked_on).given_fit(posterior, origin)
    model, draws = given.posterior.model, given.posterior.draws
    on_all_steps = Posterior(model, draws, series, 0, origin, prediction.reach)
    on_all_steps.n_draws = given.posterior.count_draws()
    return given._replace(posterior=on_all_steps)
