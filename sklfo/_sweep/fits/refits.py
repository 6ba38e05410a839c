"""The fits of one sweep: making, checking and recording each."""

import math
from collections import deque
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sklfo._estimator.posterior import Posterior
from sklfo._estimator.prior_drift import count_served
from sklfo._estimator.wrappers import accepts_missing
from sklfo._sweep.evidence.maker import SampleMaker
from sklfo._sweep.fits.fitter import Fit, Fitter
from sklfo._sweep.outcome import FitRecord, Sweep
from sklfo._sweep.plan import DEPENDENT_WINDOW
from sklfo._sweep.weights.batch import Scores


class Refits:
    def __init__(self, fitter: Fitter, found: Sweep, first: Fit | None) -> None:
        """``first`` is the first fit, if the caller has made it already."""
        self._fitter, self._first, self.found, self.plan = fitter, first, found, fitter.plan
        self._early = deque[Fit](maxlen=4)  # made for a block's score, and perhaps due again soon
        self.cause = math.nan  # the Pareto k that calls for the next fit

    @property
    def closing(self) -> int:
        """The origin of a fit that follows all others."""
        if self._fitter.whole is not None:
            return self._fitter.series.n_steps
        at_reach = self.plan.asked or self.plan.method == "backward"
        return self.plan.reach if at_reach else int(self.plan.origins[-1])

    def fit(
        self,
        origin: int,
        near: Posterior | None = None,
        *,
        brief: bool = False,
        early: bool = False,
    ) -> Posterior:
        """Start from the draws of ``near`` if the estimator can; if ``brief``, with fewer draws."""
        fitter, found = self._fitter, self.found
        if made := [fit for fit in (self._first, *self._early) if fit and fit[0].origin == origin]:
            posterior, record = made[0]
        else:
            fitter = replace(fitter, start=near.capabilities.warm_start_) if near else fitter
            posterior, record = fitter.fit(origin, max(origin, self.plan.reach), brief=brief)
        if self.plan.moment_match and not found.fits:
            self._first = posterior, record  # the sweep may have to start afresh
        if early and not made:
            self._early.append((posterior, record))
        record.cause = self.cause
        if not (made and any(record is known for known in found.fits)):
            found.warm_start = posterior.capabilities.warm_start_
            found.fits.append(record)
            found.progress.advance(fits=1)
        if self.plan.method in ("backward", "combined") or _has_rows_to_score(posterior):
            _inspect(posterior, record, fitter)
        return posterior

    def fit_for(self, origins: np.ndarray, last: Posterior | None) -> Posterior | None:
        """The fit that scores the first of these origins; None if none has a value to score."""
        backward = self.plan.method == "backward"
        posterior = self.fit(self.closing if backward and last is None else int(origins[0]), last)
        if backward or _has_rows_to_score(posterior):
            return posterior
        self.found.batches.append(Scores.unflagged(origins, *np.full((4, len(origins)), np.nan)))
        return None

    def split_by_priors(self, posterior: Posterior, origins: np.ndarray) -> list[np.ndarray]:
        """The origins whose refits would have much the same priors as this fit, and the rest."""
        plan, count = self.plan, len(origins)
        if plan.k_threshold < np.inf:  # else there is no refitting
            count = count_served(posterior, origins, plan.window_start, plan.block, plan.overlap)
        return np.split(origins, [count])

    def maker_for(self, posterior: Posterior) -> SampleMaker:
        return SampleMaker(
            posterior, self.plan, self._fitter.seed, partial(self.fit, near=posterior, early=True)
        )

    def afresh(self, **changes: Any) -> "Refits":
        """Forget all but the fits, and go on with these changes to the plan."""
        vars(self.found).update(vars(Sweep(self.found.fits, progress=self.found.progress)))
        fitter = replace(self._fitter, plan=replace(self.plan, **changes))
        return Refits(fitter, self.found, self._first)


def _inspect(posterior: Posterior, record: FitRecord, fitter: Fitter) -> None:
    """The checks that need a fitted estimator."""
    plan, series = fitter.plan.asked or fitter.plan, fitter.series
    record.n_draws = posterior.count_draws()
    if (
        plan.slides
        and plan.reweights
        and posterior.origin < plan.origins[-1]
        and not posterior.independent
    ):
        raise ValueError(DEPENDENT_WINDOW)
    if not accepts_missing(fitter.estimator) and _has_rows_to_score(posterior):
        has_empty_steps = (np.diff(series.bounds[: plan.reach + 1]) == 0).any()
        hidden = plan.hides_steps and not posterior.capabilities.hides_rows
        record.misses_gaps = bool((hidden or has_empty_steps) and posterior.misses_gaps)


def _has_rows_to_score(posterior: Posterior) -> bool:
    counts = posterior.series.observed_before
    return counts[posterior.reach] > counts[posterior.origin]
