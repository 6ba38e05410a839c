"""Checking reweighted scores against exact fits at a few origins.

Pareto k tells whether the weights are reliable, but not whether a refit would have been the same
model. The audit sees that too, since it really refits. With a the run's score at an origin, e the
exact one, and v_a and v_e their Monte Carlo variances, the two disagree if

    |a - e| > _MAX_STANDARD_ERRORS * sqrt(v_a + v_e) + _NEGLIGIBLE_PER_STEP * horizon.

The variances add because the two scores come from independent fits.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from sklfo._results.result import LFOResult
from sklfo._run.assemble import with_problem
from sklfo._sweep.fits.fitter import Fitter
from sklfo._sweep.loop import sweep
from sklfo._sweep.metric_choice import Metrics
from sklfo._sweep.outcome import Sweep

# Wide enough that chance seldom raises an alarm, although the standard errors are only estimates.
_MAX_STANDARD_ERRORS = 4
# In nats. With many draws, a harmless difference, as from a refitted scaler, can be significant.
_NEGLIGIBLE_PER_STEP = 0.02


def audited(
    result: LFOResult, found: Sweep, fitter: Fitter, n_fits: int, n_jobs: int | None
) -> LFOResult:
    """The result with the table of up to ``n_fits`` exact fits, and a warning if one disagrees."""
    scores = found.scored.scores()
    chosen = _farthest_from_fits(
        scores.origin, np.isfinite(scores.elpd), result.fit_origins, n_fits
    )
    table = pd.DataFrame(
        {"approximate": scores.elpd[chosen], "exact": np.nan, "difference": np.nan, "mcse": np.nan},
        index=pd.Index(scores.origin[chosen], name="origin"),
    )
    result = replace(result, audit=table)
    if not len(chosen):
        return result

    plan = replace(
        fitter.plan,
        origins=scores.origin[chosen],
        method="exact",
        metrics=Metrics({}),
        moment_match=False,
        track_parameters=False,
    )
    check = sweep(replace(fitter, plan=plan), n_jobs=n_jobs)
    result = replace(result, notes=list(dict.fromkeys([*result.notes, *check.notes])))
    if check.error is not None:
        return with_problem(replace(result, audit=None), f"The audit failed. {check.error}")
    exact = check.scored.scores()
    table["exact"] = exact.elpd
    table["difference"] = table["approximate"] - table["exact"]
    table["mcse"] = np.sqrt(exact.mc_variance + scores.mc_variance[chosen])
    for fit in [fit for fit in check.fits if fit.warnings][:1]:
        result = with_problem(
            result, f"The audit's fit at origin {fit.origin} warned: {fit.warnings[0]}"
        )

    by_chance, negligible = (
        _MAX_STANDARD_ERRORS * table["mcse"],
        _NEGLIGIBLE_PER_STEP * plan.horizon,
    )
    excess = table["difference"].abs() - by_chance - negligible
    if excess.max() <= 0:
        return result
    worst = table.loc[excess.idxmax()]
    return with_problem(
        result,
        f"The audit disagrees with the run at origin {worst.name}: an exact fit scores "
        f"{worst['exact']:.3f} and the reused fit {worst['approximate']:.3f}, with a Monte Carlo "
        f"error of {worst['mcse']:.3f}. The model may change with its training rows, as it does if "
        "knots or priors are taken from the data. Fix those in advance, or use method='exact'.",
    )


def _farthest_from_fits(
    origins: np.ndarray, eligible: np.ndarray, fit_origins: list[int], count: int
) -> np.ndarray:
    """Positions of up to ``count`` eligible origins, where errors have had longest to build up.

    Each origin starts with its distance from the fit that it was reweighted from. The farthest is
    chosen, and then counts as a fit on both its sides, which spreads the choices out. An origin
    that was fitted is never chosen.
    """
    fitted_at = np.sort(fit_origins)
    if fit_origins[0] > origins[0]:  # a backward sweep
        distance = fitted_at[np.searchsorted(fitted_at, origins)] - origins
    else:
        distance = origins - fitted_at[np.searchsorted(fitted_at, origins, side="right") - 1]
    distance = np.where(eligible, distance, 0)
    chosen: list[int] = []
    while len(chosen) < count and distance.max() > 0:
        chosen.append(int(distance.argmax()))
        distance = np.minimum(distance, np.abs(origins - origins[chosen[-1]]))
    return np.sort(np.array(chosen, dtype=int))
