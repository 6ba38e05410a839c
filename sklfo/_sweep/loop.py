"""The sweep that the scorer, the driver and the search share."""

from contextlib import closing
from dataclasses import replace

from sklfo._runtime.parallel import run_tasks
from sklfo._runtime.progress import Progress
from sklfo._sweep.algorithm import psis_lfo
from sklfo._sweep.combined import rescore_with_both_fits
from sklfo._sweep.fitting import Fit, Fitter
from sklfo._sweep.refits import Refits
from sklfo._sweep.stretch import Sweep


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
    origins = plan.origins[::-1] if plan.method == "backward" else plan.origins
    stretches = psis_lfo(origins, Refits(fitter, found, fit, progress))
    if plan.method == "combined":
        found.mc_variance = rescore_with_both_fits(stretches, plan, fitter.seed)
    else:
        for _, tally in stretches:
            found.mc_variance += tally.squared_error
