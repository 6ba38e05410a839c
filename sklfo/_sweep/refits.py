"""The fits of one sweep: making, checking and recording each."""

from dataclasses import replace

import numpy as np

from sklfo._estimator.posterior import Posterior
from sklfo._estimator.prior_drift import count_served
from sklfo._estimator.wrappers import accepts_missing
from sklfo._runtime.progress import Progress
from sklfo._sweep.batch import Scores
from sklfo._sweep.fitting import Fit, FitRecord, Fitter
from sklfo._sweep.metrics import Metrics
from sklfo._sweep.mover import Budget, Mover
from sklfo._sweep.plan import DEPENDENT_WINDOW
from sklfo._sweep.ratios import Ratios
from sklfo._sweep.stretch import Stretch, Sweep, Tally


class Refits:
    def __init__(self, fitter: Fitter, found: Sweep, given: Fit | None, progress: Progress) -> None:
        """``given`` is the first fit, if the caller has made it already."""
        self._fitter, self._found, self._given, self._progress = fitter, found, given, progress
        # Combined scores a stretch again once the next fit is known, so its first pass is bare.
        self._plan = fitter.plan
        if fitter.plan.method == "combined":
            self._plan = replace(fitter.plan, metrics=Metrics({}), track_parameters=False)
        self._budget = Budget()

    def fit_for(self, origins: np.ndarray) -> Posterior | None:
        """The fit that scores the first of these origins; None if none has a value to score."""
        plan, found = self._plan, self._found
        backward = plan.method == "backward"
        origin = plan.reach if backward and not found.fits else int(origins[0])
        posterior, record = self._given or self._fitter.fit(origin, plan.reach)
        self._given = None
        if found.stretches:
            record.cause = found.stretches[-1].final_k
        found.fits.append(record)
        self._progress.advance(fits=1)
        if not backward and not _has_rows_to_score(posterior):
            blank = np.full(len(origins), np.nan)
            found.stretches.append(Stretch())
            found.stretches[-1].append(Scores.unflagged(origins, blank, blank, blank, blank))
            return None
        _inspect(posterior, record, self._fitter)
        return posterior

    def split_by_priors(self, posterior: Posterior, origins: np.ndarray) -> list[np.ndarray]:
        """The origins whose refits would have much the same priors as this fit, and the rest."""
        plan, count = self._plan, len(origins)
        if plan.k_threshold < np.inf:  # else there is no refitting
            layout = {"gap": plan.gap, "horizon": plan.horizon}
            count = count_served(posterior, origins, plan.window_start, **layout)
        return np.split(origins, [count])

    def start_from(self, posterior: Posterior) -> tuple[Ratios, Tally]:
        """A new fit's ratios, and an empty tally for the origins that they will score."""
        plan, mover = self._plan, Mover(posterior, self._plan, self._budget, self._fitter.seed)
        tally = Tally(plan, self._fitter.seed, posterior.count_draws(), self._progress, mover)
        self._found.stretches.append(tally.stretch)
        return Ratios(posterior, plan, mover=mover if plan.moment_match else None), tally


def _inspect(posterior: Posterior, record: FitRecord, fitter: Fitter) -> None:
    """The checks that need a fitted estimator."""
    plan, series = fitter.plan, fitter.series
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
