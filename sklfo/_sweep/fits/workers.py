"""Making several fits side by side, and bringing them back from the workers."""

from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import joblib

from sklfo._estimator.posterior import Posterior
from sklfo._estimator.stored_fit import with_users_model, without_users_model
from sklfo._estimator.wrappers import final_estimator
from sklfo._exceptions import FitError
from sklfo._runtime.fallbacks import recorded_fallbacks, report_fallback
from sklfo._runtime.fingerprint import users_classes
from sklfo._runtime.parallel import run_tasks
from sklfo._runtime.pickles import dumps, loads
from sklfo._sweep.fits.fitter import Fit, Fitter


class FitOrder(NamedTuple):
    origin: int
    brief: bool = False
    start: Any = None  # the warm_start_ of a nearby fit


def fits_in_order(
    fitter: Fitter, orders: Sequence[FitOrder], n_jobs: int | None
) -> Generator[Fit, None, None]:
    """The same fits whatever the workers. Each is made only once it is needed, if there are none.

    What the workers cannot do is done here. That includes a fit that fails, so that its error
    comes with its cause and traceback.
    """
    n_done = 0
    if len(orders) > 1 and joblib.effective_n_jobs(n_jobs) > 1:
        classes, portable = users_classes(fitter.estimator), replace(fitter, given=None, start=None)
        tasks = ((portable, order, fitter.reach, classes) for order in orders)
        try:
            with closing(run_tasks(_packed_fit, tasks, n_jobs)) as parcels:
                for order, parcel in zip(orders, parcels, strict=True):
                    if parcel is None:
                        break
                    yield _unpacked(fitter, order, loads(parcel, classes))
                    n_done += 1
        except Exception as error:  # noqa: BLE001
            # Pickling and joblib's backends raise errors of many types. The notes quote this one.
            report_fallback("The workers failed, so the fits were made one after another.", error)
    for order in orders[n_done:]:
        yield _fit(fitter, order, fitter.reach)


def _fit(fitter: Fitter, order: FitOrder, reach: int) -> Fit:
    return replace(fitter, start=order.start).fit(order.origin, reach, brief=order.brief)


def _packed_fit(
    fitter: Fitter, order: FitOrder, reach: int, classes: dict[str, Any]
) -> bytes | None:
    """None if the fit fails."""
    try:
        with recorded_fallbacks() as fallbacks:
            posterior, record = _fit(fitter, order, reach)
    except FitError:
        return None
    record = replace(record, notes=(*record.notes, *fallbacks))
    return dumps((without_users_model(posterior.model), posterior.draws, record), classes)


def _unpacked(fitter: Fitter, order: FitOrder, contents: Any) -> Fit:
    (model, draws, record), origin = contents, order.origin
    model = with_users_model(model, final_estimator(replace(fitter, start=None).unfitted(origin)))
    first = fitter.plan.window_start(origin)
    return Fit(Posterior(model, draws, fitter.series, first, origin, fitter.reach), record)
