"""What a user should be told about a finished sweep."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sklfo._checks import listed
from sklfo._input.series import TimeSeries
from sklfo._numerics.psis import MIN_DRAWS, reliable_k
from sklfo._sweep.outcome import Sweep
from sklfo._sweep.plan import Plan

# The estimated bias of the total is warned of beyond this many Monte Carlo standard deviations.
# It then outweighs the noise, and runs with other seeds would agree without being right.
_MAX_BIAS = 1.5
# On fewer origins, a high share of fits says little and costs little.
_MIN_ORIGINS_TO_JUDGE_COST = 10
UNSEEN_GAPS = (
    "Time steps were left out, by a gap or by missing values, and the estimator may have taken "
    "the rows on either side for neighbours. Use rows without holes, or a model that takes NaN in "
    "y with no TransformedTargetRegressor around it. On an estimator of your own, set "
    "accepts_missing = True if it takes NaN, or detects_gaps_ = True if it reads the times in X."
)


class Problem(NamedTuple):
    """A warning for a result."""

    message: str  # empty if there is nothing to add to the result's printout
    spoils_result: bool = True  # whether the result is marked as unreliable


def diagnose(found: Sweep, series: TimeSeries, plan: Plan) -> Iterator[Problem]:
    """The problems with a sweep's fits, draws and scores, and with what it cost."""
    scores, method = found.scored.scores(), found.method
    warned = [fit for fit in found.fits if fit.warnings]
    if warned:
        yield Problem(
            f"{len(warned)} of {len(found.fits)} fits warned, at origins "
            f"{listed([fit.origin for fit in warned])}. The first said: {warned[0].warnings[0]}"
        )
    if any(fit.misses_gaps for fit in found.fits):
        yield Problem(UNSEEN_GAPS)
    forms = list(dict.fromkeys(fit.model_form for fit in found.fits if fit.model_form))
    if len(forms) > 1:
        yield Problem(
            f"The estimator was not the same model at every fit: it had {forms[0]}, then "
            f"{forms[1]}. Set that choice explicitly."
        )

    n_draws = min(fit.n_draws for fit in found.fits if fit.n_draws)
    # A threshold above the usual 0.7 is the user's choice, so only a shortage of draws is reported.
    limit = reliable_k(n_draws)
    if n_draws < MIN_DRAWS:
        yield Problem(f"{n_draws} draws are too few for a reliable score. Use 1,000 draws or more.")
    elif plan.reweights and limit < min(plan.k_threshold, 0.7):
        yield Problem(
            f"k_threshold={plan.k_threshold} is too lax for {n_draws} draws. Use 1,000 draws or "
            f"more, or k_threshold={np.floor(limit * 100) / 100}."
        )

    impossible = scores.origin[scores.elpd == -np.inf]
    if len(impossible):
        first, stop = plan.block(int(impossible[0]))
        # A block that follows a possible one can only have failed at its new, last step.
        step = stop - 1 if impossible[0] - 1 in scores.origin else first
        place = "at" if step == stop - 1 else f"in the {plan.horizon} steps from"
        yield Problem(
            f"The observation {place} {series.describe_step(step)} is impossible under every draw, "
            "so the ELPD is -inf. Check that value, or widen the model's support."
        )
    noisy = scores.origin[scores.out_of_reach]
    if len(noisy) and n_draws >= MIN_DRAWS:
        remedy = "Check the data there for an error or a change of level"
        remedy += "." if method == "combined" else ", and try method='combined'."
        if not all(fit.movable for fit in found.fits):
            remedy += (
                " sklfo can score such values if the estimator has log_prior, unconstrain_draws, "
                "constrain_draws and train_log_likelihood."
            )
        yield Problem(
            f"The values at origins {listed(noisy.tolist())} are so far from the forecasts that "
            "their scores rest on a few draws. These scores are probably too low, by more than "
            f"mcse says, and exact refits would not help. {remedy}"
        )
    if missed := found.scored.missed_modes:
        remedy = {
            "combined": "The fit there missed it too, so start its chains from more places.",
            "exact": "Use method='combined', which also has fits from after a block's start.",
        }.get(method, "Use method='exact', and check that the fits find that mode.")
        yield Problem(
            f"By origin {min(missed)} the posterior has a second mode that the draws miss, so the "
            f"scores may be far off. {remedy}"
        )
    if contradicted := found.scored.contradictions:
        yield Problem(
            f"The fit at origin {min(contradicted)} contradicts an earlier one, as if one of them "
            "had missed a second mode, so the scores may be far off. Compare fits from several "
            "seeds, and use method='exact'."
        )
    if found.scored.bias > _MAX_BIAS * math.sqrt(found.scored.mc_variance):
        remedy = "Use more draws, and blocks that leave out no time step."
        remedy = remedy if method == "combined" else "method='combined' has no such bias."
        message = (
            f"The total may be about {found.scored.bias:.1f} too low, because many scores rest on "
            f"a small share of the draws. {remedy}"
        )
        # The printout of a backward result tells of its own bias, which is upward.
        yield Problem("" if method == "backward" else message)
    sizes = [fit.n_draws for fit in found.fits]
    full_fits = sum(sizes) / max(sizes)  # a fit with fewer draws counts for less
    mostly_fitted = _MIN_ORIGINS_TO_JUDGE_COST <= len(scores.origin) < 2 * full_fits
    if plan.reweights and n_draws >= MIN_DRAWS and mostly_fitted:
        yield Problem(
            f"{len(found.fits)} fits were needed for {len(scores.origin)} origins, so PSIS saves "
            "little here. method='exact' costs about as much and runs in parallel"
            + ("." if method == "combined" else ", and method='combined' may need fewer."),
            spoils_result=False,
        )
