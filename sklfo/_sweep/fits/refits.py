"""The fits of one sweep: making, checking and recording each.

This is the one part of a sweep that keeps state, since a fit is too dear to be made twice.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sklfo._estimator.posterior import Posterior
from sklfo._estimator.prior_drift import count_served
from sklfo._estimator.wrappers import accepts_missing
from sklfo._runtime.progress import Progress
from sklfo._sweep.evidence.maker import SampleMaker
from sklfo._sweep.fits.fitter import Fit, Fitter
from sklfo._sweep.fits.workers import FitOrder, fits_in_order
from sklfo._sweep.outcome import FitRecord
from sklfo._sweep.plan import DEPENDENT_WINDOW
from sklfo._sweep.route import Route

_N_KEPT_AHEAD = 4  # fits that were made for a block's score, and may be due again soon
_BRIEF_COST = 0.25  # of a full fit's time, for the progress bar


class Refits:
    def __init__(
        self, fitter: Fitter, progress: Progress, n_jobs: int | None, first: Fit | None
    ) -> None:
        """``first`` is the first fit, if the caller has made it already."""
        self.fitter, self._progress, self._n_jobs = fitter, progress, n_jobs
        self.records = list[FitRecord]()  # in the order of fitting
        self.warm_start: Any = None  # of the last fit
        self._offered = {fit.record.origin: fit for fit in (first, fitter.given) if fit}
        self._kept, self._ahead = dict[int, Posterior](), deque[Posterior](maxlen=_N_KEPT_AHEAD)

    def at(self, origin: int, near: Posterior | None = None, *, keep: bool = False) -> Posterior:
        """A full fit, started from ``near`` if the estimator can. ``keep`` it for a later call."""
        if (posterior := self._known(origin)) is None:
            start = near.capabilities.warm_start_ if near else self.fitter.start
            fitter = replace(self.fitter, start=start)
            posterior = self._recorded(fitter.fit(origin, fitter.reach))
        if keep:
            self._kept[origin] = posterior
        return posterior

    def expect(self, orders: Sequence[FitOrder], instead_of: Sequence[FitOrder] = ()) -> None:
        """Tell the progress bar of fits that :meth:`side_by_side` will be asked for.

        ``instead_of`` are orders that it was told of before, and that will not be made after all.
        """
        new, old = (
            [_cost(order) for order in some if self._known(order.origin) is None]
            for some in (orders, instead_of)
        )
        self._progress.expect(len(new) - len(old), sum(new) - sum(old))

    def side_by_side(self, orders: Sequence[FitOrder]) -> Iterator[Posterior]:
        """These fits in turn. None starts from another of them, so workers can share them out."""
        known = {order.origin: self._known(order.origin) for order in orders}
        new = [order for order in orders if known[order.origin] is None]
        with closing(fits_in_order(self.fitter, new, self._n_jobs)) as fits:
            for order in orders:
                yield known[order.origin] or self._recorded(next(fits), _cost(order))

    def served_by(self, posterior: Posterior, origins: np.ndarray, route: Route) -> np.ndarray:
        """Those first origins whose refits would have much the same priors as this fit."""
        if not route.plan.may_refit:
            return origins
        overlap = route.plan.overlap
        return origins[: count_served(posterior, origins, route.window_start, route.block, overlap)]

    def maker_for(self, posterior: Posterior, **options: Any) -> SampleMaker:
        fit_at = partial(self._ahead_of, posterior)
        return SampleMaker(posterior, self.fitter.plan, self.fitter.seed, fit_at, **options)

    def _ahead_of(self, near: Posterior, origin: int) -> Posterior:
        if (posterior := self.at(origin, near)) not in self._ahead:
            self._ahead.append(posterior)
        return posterior

    def _known(self, origin: int) -> Posterior | None:
        if origin in self._offered:
            self._kept[origin] = self._recorded(self._offered.pop(origin))
        return self._kept.get(origin) or next((p for p in self._ahead if p.origin == origin), None)

    def _recorded(self, fit: Fit, cost: float = 0) -> Posterior:
        self.records.append(_inspected(fit, self.fitter))
        self.warm_start = fit.posterior.capabilities.warm_start_
        self._progress.advance(fits=1, cost=cost)
        return fit.posterior


def _cost(order: FitOrder) -> float:
    return _BRIEF_COST if order.brief else 1


def _inspected(fit: Fit, fitter: Fitter) -> FitRecord:
    """The fit's record, after the checks that need a fitted estimator."""
    (posterior, record), plan, series = fit, fitter.plan, fitter.series
    if not posterior.has_values_ahead:
        # Its draws can only be counted on the training rows.
        can_count = posterior.capabilities.has("train_log_likelihood") and plan.reweights
        return replace(record, n_draws=posterior.count_draws()) if can_count else record
    n_draws, misses_gaps = posterior.count_draws(), False
    is_reused = plan.reweights and posterior.origin < plan.origins[-1]
    if plan.slides and is_reused and not posterior.independent:
        raise ValueError(DEPENDENT_WINDOW)
    if not accepts_missing(fitter.estimator):
        has_empty_steps = (np.diff(series.bounds[: plan.reach + 1]) == 0).any()
        hidden = plan.hides_steps and not posterior.capabilities.hides_rows
        misses_gaps = bool((hidden or has_empty_steps) and posterior.misses_gaps)
    return replace(record, n_draws=n_draws, misses_gaps=misses_gaps)
