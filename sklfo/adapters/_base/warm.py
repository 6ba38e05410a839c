"""Starting a refit where an earlier fit left off.

Fits at nearby origins have similar posteriors, so a *warm* fit takes its first points and its
metric from an earlier one. It is sampled in *legs*, each of which learns the metric anew from the
leg before, so that draws which are not kept still serve as warm-up. A *cold* fit, which starts as
the library does by itself, is the last resort.
"""

import math
from dataclasses import replace

import numpy as np

from sklfo._numerics.autocorrelation import slowest_time
from sklfo._numerics.evidence import MIN_DRAWS_PER_PARAMETER
from sklfo._numerics.moment_matching import Affine
from sklfo._runtime.fallbacks import report_fallback, reporting_errors
from sklfo._runtime.seeds import derive
from sklfo.adapters._base.chains import MAX_DENSE, Chains, RunChains, Sampling, WarmStart
from sklfo.adapters._base.convergence import are_frozen, are_lost, faults, warn_of

# The most warm-up steps of a warm chain, which has a metric already and tunes only its step size.
_WARM_STEPS, _BRIEF_STEPS = 120, 40
# The draws of a brief fit, in all chains together. ``starting_from`` in the protocol promises them.
_BRIEF_DRAWS = 1000
# With this many times the rows of the earlier fit, or as few, its metric is likely to be stale.
_FAR_RATIO = 1.5
# The target acceptance after a leg that failed with divergences. Smaller steps cost much less than
# a cold fit.
_CAREFUL_ACCEPTANCE = 0.95
# A step size from so short a warm-up is now and then too long, which gives a few divergences that
# say nothing of the model. A full fit is excused this share of them.
_EXCUSED_SHARE = 0.0025
# No leg is kept if it diverged in more than this share of its draws, and also this many times as
# often as the cold fit did.
_MAX_DIVERGENT_SHARE, _MAX_DIVERGENCE_RATIO = 0.05, 3

# The search for another mode runs cold chains for at most this many warm-up steps.
_COLD_TRIAL_STEPS = 40
# Such a chain has strayed if it ends this many times as far out as the farthest warm draw, where
# the log density is above this quantile of the warm draws'. The first condition passes over the
# edge of the known mode, and the second over chains that have not yet reached any mode.
_STRAY_DISTANCE = 1.5
_STRAY_QUANTILE = 0.01

# With no more draws for each parameter than this, the correlations are too noisy for a metric.
_MIN_DRAWS_FOR_CORRELATIONS = 3
# The autocorrelation time that tells how noisy they are is taken from this many first parameters.
_N_TIMED_PARAMETERS = 8

_FEW_DIVERGENCES = (
    "Some refits had a few divergences, as their short warm-up can cause. They were kept, since "
    "the chains were sound otherwise."
)


def converged_chains(
    sample: RunChains, sampling: Sampling, start: WarmStart | None, seed: int, n_rows: int
) -> tuple[Chains, WarmStart | None]:
    """Sample the posterior of ``n_rows`` rows. Return the chains, and a start for the next fit.

    The fit is cold if there is no ``start``, if the warm legs fail, or if they missed another mode.
    """
    if start is not None:
        is_far = abs(math.log((n_rows or 1) / (start.n_rows or n_rows or 1))) > math.log(_FAR_RATIO)
        chains = None
        # Samplers raise errors of many types when new rows rule the start out. The cold fit raises
        # any real fault.
        with reporting_errors("A refit could not start from an earlier fit, so it began cold."):
            chains = _warm_chains(sample, sampling, start, seed, is_far)
        if chains and (start.brief or not _has_other_mode(sample, sampling, chains, seed)):
            # Few draws cannot pass the usual checks. The sweep judges them by their scores instead.
            found = [] if start.brief else faults(chains, _EXCUSED_SHARE)
            warn_of(found)
            if chains.n_divergent and not found:
                report_fallback(_FEW_DIVERGENCES)
            return chains, summarised(chains, start, n_rows)
    return checked(sample(sampling, seed), n_rows)


def checked(chains: Chains, n_rows: int) -> tuple[Chains, WarmStart | None]:
    """Warn of a cold fit's faults. Return its chains, and a start for the next fit if they can."""
    warn_of(found := faults(chains))
    start = None if are_lost(chains) else summarised(chains, n_rows=n_rows)
    return chains, start and start._replace(is_troubled=bool(found))


def _warm_chains(
    sample: RunChains, full: Sampling, start: WarmStart, seed: int, is_far: bool
) -> Chains | None:
    """Sample legs until there are enough sound draws; None if the legs run out first.

    A brief fit needs only its first leg. A full fit far from its start has a first leg as short,
    so that most of its draws are taken with a metric that suits them. Either has three legs at
    most, and any other fit two.
    """
    # Even a brief fit needs enough draws to estimate its evidence (marginal likelihood) from.
    few = math.ceil(max(_BRIEF_DRAWS, MIN_DRAWS_PER_PARAMETER * len(start.mean)) / full.n_chains)
    wanted = min(few, full.length) if start.brief else full.length
    run, n_legs = replace(full, start=start, max_warmup=_WARM_STEPS), 2
    if start.brief or (is_far and 2 * few <= wanted):
        run, n_legs = replace(run, length=min(few, wanted), max_warmup=_BRIEF_STEPS), 3
    max_share = max(_MAX_DIVERGENT_SHARE, _MAX_DIVERGENCE_RATIO * start.divergent_share)
    # A fault that the cold fit had too, or that the sweep will judge, is not worth another leg.
    is_lenient = start.brief or start.is_troubled

    kept = None
    for n_left in reversed(range(n_legs)):
        leg = sample(run, derive(seed, n_left))
        share = leg.n_divergent / leg.n_draws
        # Where even the cold fit mixed badly, so short a leg has a high R-hat now and then by
        # chance. The user has been warned of that fit, and another would do no better.
        is_slow = start.is_troubled and leg.length <= few < full.length
        if share > max_share or (are_frozen if is_slow else are_lost)(leg):
            kept = None
        elif share > _EXCUSED_SHARE and not is_lenient:
            # The metric was good enough to outline the posterior, so its shape is the cause. If
            # smaller steps do not cope with that, neither will a cold fit, with its longer ones.
            kept, is_lenient = None, True
        else:
            kept = kept.followed_by(leg) if kept else leg
        if kept and kept.length == wanted:
            if is_lenient or not faults(kept, _EXCUSED_SHARE):
                return kept
            kept = None
        if kept is None and leg.n_divergent:
            run = replace(run, warm_acceptance=_CAREFUL_ACCEPTANCE)
        run = replace(
            run,
            start=summarised(leg, run.start) or run.start,
            length=wanted - (kept.length if kept else 0),
            max_warmup=_WARM_STEPS,
        )
    return None


def _has_other_mode(sample: RunChains, cold: Sampling, chains: Chains, seed: int) -> bool:
    """Whether short cold runs find a mode that the warm ``chains`` missed.

    Warm chains stay in the mode that they start in, although new rows may favour another. With d(x)
    the Mahalanobis distance of x from the warm draws' mean, and p the posterior density, a trial
    chain that ends at x is a *stray* if both

        d(x) > _STRAY_DISTANCE * (the greatest d of a warm draw)
        log p(x) > the _STRAY_QUANTILE quantile of log p over the warm draws.

    The answer is also True if the warm draws have a singular covariance, so that d is undefined.
    """
    if (known_mode := summarised(chains)) is None:
        return True
    radius = np.linalg.norm(known_mode.whitened(np.vstack(list(chains.points))), axis=1).max()
    min_log_density = np.quantile(np.asarray(chains.log_density), _STRAY_QUANTILE)

    def strays(trial: Sampling) -> np.ndarray:
        """The last points of those chains of a trial run that end as strays."""
        # One draw would do, but ArviZ warns of fewer draws than chains.
        found = sample(replace(trial, length=min(trial.n_chains, trial.length)), seed)
        far = (
            np.linalg.norm(known_mode.whitened(found.points[:, -1]), axis=1)
            > _STRAY_DISTANCE * radius
        )
        return found.points[far & (np.asarray(found.log_density)[:, -1] > min_log_density), -1]

    # A chain on its way to the known mode may pass through a region of high density. So each stray
    # is run on for longer, and counts only if it is then still a stray.
    onward = replace(cold, n_chains=1, max_warmup=_WARM_STEPS)
    return any(
        len(strays(replace(onward, start=known_mode._replace(points=point[None], mean=point))))
        for point in strays(replace(cold, max_warmup=_COLD_TRIAL_STEPS))
    )


def summarised(
    chains: Chains, earlier: WarmStart | None = None, n_rows: int | None = None
) -> WarmStart | None:
    """The chains as a start for a later run. None without log densities, or if they are singular.

    Let z be the draws, whitened by the ``earlier`` start that they came from, whose factor is F.
    The new factor is U diag(s) F, where s holds the standard deviations of z, and U.T @ U is their
    correlation matrix without the part that Monte Carlo noise could explain. So a few draws correct
    only what is clearly wrong in F. The variance of that noise is taken as (autocorrelation time) /
    (number of draws).
    """
    points = chains.points
    draws = points.reshape(-1, points.shape[2])
    mean, factor = draws.mean(axis=0), draws.std(axis=0)
    if chains.log_density is None or not (factor > 0).all():
        return None
    if len(mean) <= MAX_DENSE:
        z = earlier.whitened(draws) if earlier else draws
        spread, correlation = z.std(axis=0), np.eye(len(mean))
        try:
            noise = slowest_time(points[..., :_N_TIMED_PARAMETERS]) / len(draws)
            if len(draws) > _MIN_DRAWS_FOR_CORRELATIONS * len(mean):
                correlation = Affine.of((z - z.mean(axis=0)) / spread, noise=noise).factor
        except np.linalg.LinAlgError:
            return None
        factor = correlation * spread @ earlier.factor if earlier else correlation * spread
    last = points[:, -1].copy()
    if earlier:
        return earlier._replace(points=last, mean=mean, factor=factor, brief=False, n_rows=n_rows)
    return WarmStart(last, mean, factor, chains.n_divergent / len(draws), n_rows=n_rows)
