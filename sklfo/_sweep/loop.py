"""The sweep: fit, walk until the weights give out, and fit again."""

from contextlib import closing
from dataclasses import dataclass, field, replace

import numpy as np

from sklfo._input.wrappers import accepts_missing
from sklfo._sweep.combined import Combiner
from sklfo._sweep.fitting import FitRecord, Fitter
from sklfo._sweep.metrics import Metrics
from sklfo._sweep.parallel import run_tasks
from sklfo._sweep.plan import DEPENDENT_WINDOW
from sklfo._sweep.posterior import Posterior
from sklfo._sweep.progress import Progress
from sklfo._sweep.walk import Scores, Stretch, walk

Fit = tuple[Posterior, FitRecord]


@dataclass
class Sweep:
    """What a sweep found. If ``error`` stopped it, this is what it had found by then."""

    fits: list[FitRecord] = field(default_factory=list)
    stretches: list[Stretch] = field(default_factory=list)
    mc_variance: float = 0.0
    error: Exception | None = None

    @property
    def n_origins(self) -> int:
        return sum(stretch.n_origins for stretch in self.stretches)

    def scores(self) -> Scores:
        """All scores, by ascending origin."""
        batches = [batch for stretch in self.stretches for batch in stretch.batches]
        columns = [np.concatenate(column) for column in zip(*batches, strict=True)]
        order = np.argsort(columns[0])
        return Scores(*(column[order] for column in columns))


def sweep(
    fitter: Fitter,
    *,
    first_fit: Fit | None = None,
    n_jobs: int | None = 1,
    progress: Progress | None = None,
) -> Sweep:
    """Score the plan's origins. An error is returned with the finished work, not raised."""
    found, progress = Sweep(), progress or Progress()
    try:
        if fitter.plan.method == "exact" and len(fitter.plan.origins) > 1:
            _fit_everywhere(fitter, found, n_jobs, progress)
        else:
            _fit_when_needed(fitter, found, first_fit, progress)
    except Exception as error:
        found.error = error
    return found


def _fit_everywhere(fitter: Fitter, found: Sweep, n_jobs: int | None, progress: Progress) -> None:
    singles = (
        (replace(fitter, plan=replace(fitter.plan, origins=origin)),)
        for origin in fitter.plan.origins[:, None]
    )
    with closing(run_tasks(sweep, singles, n_jobs)) as parts:
        for part in parts:
            found.fits += part.fits
            found.stretches += part.stretches
            found.mc_variance += part.mc_variance
            if part.error is not None:
                raise part.error
            progress.advance(origins=1, fits=1)


def _fit_when_needed(fitter: Fitter, found: Sweep, fit: Fit | None, progress: Progress) -> None:
    plan = fitter.plan
    backward = plan.method == "backward"
    combiner = Combiner(plan, fitter.seed) if plan.method == "combined" else None
    remaining = plan.origins[::-1] if backward else plan.origins
    # Combined scores a stretch again once the next fit is known, so its first pass is bare.
    first_pass = replace(plan, metrics=Metrics({})) if combiner else plan
    cause = float("nan")

    while len(remaining):
        origin = plan.reach if backward and not found.fits else int(remaining[0])
        posterior, record = fit or fitter.fit(origin, plan.reach)
        fit, record.cause = None, cause
        found.fits.append(record)
        progress.advance(fits=1)
        if not backward and not _has_rows_to_score(posterior):
            found.stretches.append(_unscored(remaining))
            break
        _inspect(posterior, record, fitter)
        if combiner:
            found.mc_variance += combiner.finish(posterior)

        stretch = Stretch()
        found.stretches.append(stretch)
        influence = walk(posterior, remaining, first_pass, fitter.seed, stretch, progress)
        remaining, cause = remaining[stretch.n_origins :], stretch.final_k
        if combiner:
            combiner.hold(posterior, stretch, influence)
        else:
            found.mc_variance += float(influence @ influence) / posterior.r_eff
    if combiner:
        found.mc_variance += combiner.finish(None)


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
        record.misses_gaps = bool((plan.hides_steps or has_empty_steps) and posterior.misses_gaps)


def _has_rows_to_score(posterior: Posterior) -> bool:
    counts = posterior.series.observed_before
    return counts[posterior.reach] > counts[posterior.origin]


def _unscored(origins: np.ndarray) -> Stretch:
    blank = np.full(len(origins), np.nan)
    scores = Scores.unflagged(origins, blank, blank, blank, blank)
    return Stretch([scores], n_origins=len(origins))
