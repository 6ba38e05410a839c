"""Running one estimator on one data set, for ``cross_validate_lfo`` and the search alike.

:func:`prepare` makes every check that needs no fit, on every series, so that a fault in the last
series does not show only after hours of fits. :func:`evaluate` then sweeps each series and combines
the results. Series are keyed by name, and the name of a lone series is None.
"""

from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import pandas as pd

from sklfo._checks import check_choice, check_integer, check_threshold, listed
from sklfo._estimator.preparation import prepare_for_series, with_sampled_states
from sklfo._estimator.seeding import chosen_seed, series_seed, with_pinned_transformers
from sklfo._estimator.wrappers import require_protocol
from sklfo._input.reading import Data, read_series, require_any
from sklfo._input.series import TimeSeries
from sklfo._input.sizes.blocks import Blocks
from sklfo._results.combine import combine
from sklfo._results.result import LFOResult
from sklfo._run.assemble import assemble, with_problem
from sklfo._run.audit import audited
from sklfo._run.checks import (
    beyond_forward,
    check_against_data,
    check_capabilities,
    check_given_posterior,
)
from sklfo._runtime.cache import Cache, cached
from sklfo._runtime.fallbacks import recorded_fallbacks
from sklfo._runtime.parallel import run_tasks
from sklfo._runtime.progress import Progress
from sklfo._runtime.seeds import as_seed, fresh_seed
from sklfo._sweep.fits.fitter import Fitter
from sklfo._sweep.loop import sweep
from sklfo._sweep.metric_choice import Metrics
from sklfo._sweep.plan import METHODS, Plan

T = TypeVar("T")


class Splitter(Protocol):
    """What a run needs of its splitter."""

    horizon: Any
    block_size: int | None
    step: Any
    gap: Any
    max_train_size: Any

    def _blocks(self, times: pd.Index, why_undated: str | None) -> Blocks: ...


@dataclass(frozen=True)
class Settings:
    """A run's checked options, as ``cross_validate_lfo`` documents them."""

    cv: Splitter
    method: str
    k_threshold: float
    metrics: Metrics
    moment_match: bool
    audit: int
    random_state: Any
    memory: Cache | None
    track_parameters: bool = False
    on_error: str = "raise"
    posterior: Any = None

    def __post_init__(self) -> None:
        check_choice(self.method, "method", METHODS)
        check_threshold(self.k_threshold)
        check_choice(self.moment_match, "moment_match", (True, False))
        check_choice(self.track_parameters, "track_parameters", (True, False))
        check_choice(self.on_error, "on_error", ("raise", "skip"))
        check_integer(self.audit, "audit", 0)
        as_seed(self.random_state)

    def plan(self, series: TimeSeries) -> Plan:
        """Lay the splitter's origins and blocks out along one series."""
        blocks = self.cv._blocks(series.labels, series.why_undated)
        window = self.cv.max_train_size
        # With calendar spans the sizes vary between origins, and the plan gets the longest.
        if blocks.has_spans and window is not None:
            window = int((blocks.origins - blocks.starts).max())
        return Plan(
            blocks.origins,
            int((blocks.stops - blocks.firsts).max()),
            int((blocks.firsts - blocks.origins).max()),
            window,
            blocks if blocks.has_spans else None,
            method=self.method,
            k_threshold=self.k_threshold,
            metrics=self.metrics,
            moment_match=self.moment_match,
            track_parameters=self.track_parameters,
        )

    def read(self, X: Any, y: Any, groups: Any, series: Any, pooled: bool) -> Data:
        """The user's tables as a series for each model that is to be fitted."""
        return read_series(X, y, groups, series, skip=self.on_error == "skip", pooled=pooled)

    def skips(self, name: Any) -> bool:
        """Whether to go on without this series if it fails."""
        return self.on_error == "skip" and name is not None


@dataclass(frozen=True)
class Prepared:
    """A run that has passed its checks: a fitter for each series, and why others were skipped."""

    fitters: dict[Any, Fitter]
    skipped: dict[Any, str]

    @property
    def n_origins(self) -> int:
        return sum(len(fitter.plan.origins) for fitter in self.fitters.values())


def plans(data: Data, settings: Settings) -> tuple[dict[Any, Plan], dict[Any, str]]:
    """Each series' plan, and why others were skipped."""
    return _for_each(data, settings, lambda name: settings.plan(data[name]), data.skipped)


def prepare(estimator: Any, data: Data, settings: Settings) -> Prepared:
    """Make every check that needs no fit, and a fitter for each series."""
    require_protocol(estimator)
    if settings.posterior is not None:
        check_given_posterior(estimator, len(data))
    seed = chosen_seed(estimator, settings.random_state)
    with recorded_fallbacks() as seeding:
        if seed is None:  # an unseeded run keeps its seed in the cache too, so that it can resume
            seed = cached(settings.memory, "seed", fresh_seed)
    estimator = with_pinned_transformers(estimator, seed)
    planned, skipped = plans(data, settings)
    if any(map(beyond_forward, planned.values())):
        estimator = with_sampled_states(estimator)
    for plan in planned.values():
        check_capabilities(estimator, plan)

    def fitter(name: Any) -> Fitter:
        plan = planned[name]
        origin = plan.origins[0]
        with recorded_fallbacks() as fallbacks:
            informed, series = prepare_for_series(
                estimator,
                data[name],
                plan.window_start(origin),
                origin,
                plan.reach,
                check=lambda series: check_against_data(estimator, series, plan),
            )
            # Some obstacles show only once the estimator has seen the series.
            check_capabilities(informed, plan)
        series = replace(series, notes=(*series.notes, *seeding, *fallbacks))
        made = Fitter(informed, series, plan, series_seed(seed, name), settings.memory)
        return made if settings.posterior is None else made.with_posterior(settings.posterior)

    return Prepared(*_for_each(planned, settings, fitter, skipped))


def evaluate(
    prepared: Prepared, settings: Settings, n_jobs: int | None, progress: Progress
) -> LFOResult:
    """Run every series. An error carries what was scored before it as ``partial_result``."""
    parts, skipped = {}, dict(prepared.skipped)
    with closing(_outcomes(prepared.fitters, settings, n_jobs, progress)) as outcomes:
        for name, (part, error) in zip(prepared.fitters, outcomes, strict=True):
            if error is not None and settings.skips(name):
                skipped[name] = str(error)
                continue
            if part is not None:
                parts[name] = part
            if error is not None:
                vars(error)["partial_result"] = _stopped_in(name, prepared.fitters, parts, skipped)
                raise in_series(error, name)
    return total(parts, skipped)


def _stopped_in(
    name: Any, planned: Iterable[Any], parts: dict[Any, LFOResult], skipped: dict[Any, str]
) -> LFOResult | None:
    """What was scored before an error in the series ``name``; None if nothing was.

    Planned series without a score count as skipped, so that a comparison can say what it lacks.
    """
    if not parts:
        return None
    if name is None:  # a run of one series, whose result already says where it stopped
        return parts[None]
    reason = f"The run stopped in series {name!r}."
    unscored = {one: reason for one in planned if one not in parts and one not in skipped}
    return with_problem(total(parts, skipped | unscored), reason)


def total(parts: dict[Any, LFOResult], skipped: dict[Any, str]) -> LFOResult:
    """The combined result of the scored series, with a warning that names any skipped ones."""
    require_any(parts, skipped)
    result = combine(parts)
    if not skipped:
        return result
    name, reason = next(iter(skipped.items()))
    message = (
        f"{len(skipped)} of {len(skipped) + len(parts)} series were skipped and are not in the "
        f"totals: {listed([repr(one) for one in skipped])}. The reasons are in result.skipped. "
        f"For {name!r}: {reason}"
    )
    return replace(result, skipped=skipped, warnings=[*result.warnings, message])


def with_doubts(result: LFOResult, series: TimeSeries) -> LFOResult:
    """The result with the series' warnings about the input, unless a fit has given them already."""
    for doubt in series.doubts:
        if not any(doubt in message for message in result.warnings):
            result = with_problem(result, doubt)
    return result


def _for_each(
    names: Iterable[Any], settings: Settings, work: Callable[[Any], T], skipped: dict[Any, str]
) -> tuple[dict[Any, T], dict[Any, str]]:
    """``work(name)`` for each series, and ``skipped`` extended by those that it refused."""
    done, skipped = {}, dict(skipped)
    for name in names:
        try:
            done[name] = work(name)
        except ValueError as error:
            if not settings.skips(name):
                raise in_series(error, name) from error.__cause__
            skipped[name] = str(error)
    require_any(done, skipped)
    return done, skipped


def _outcomes(
    fitters: dict[Any, Fitter], settings: Settings, n_jobs: int | None, progress: Progress
) -> Generator[tuple[LFOResult | None, Exception | None], None, None]:
    """The outcome of :func:`_evaluate_series` for each series in turn, computed in parallel."""
    if len(fitters) == 1:  # the workers are left for its own fits
        yield _evaluate_series(next(iter(fitters.values())), settings, n_jobs, progress)
        return
    tasks = ((fitter, settings, 1, Progress()) for fitter in fitters.values())
    with closing(run_tasks(_evaluate_series, tasks, n_jobs)) as outcomes:
        for fitter, (part, error) in zip(fitters.values(), outcomes, strict=True):
            progress.advance(len(fitter.plan.origins), part.n_fits if part else 0)
            yield part, error


def in_series(error: Exception, name: Any, *, kind: str = "series") -> Exception:
    """The same error, with the series' name put before its message where that is possible."""
    if name is not None and len(error.args) == 1 and isinstance(error.args[0], str):
        error.args = (f"In {kind} {name!r}: {error.args[0]}",)
    return error


def _evaluate_series(
    fitter: Fitter, settings: Settings, n_jobs: int | None, progress: Progress
) -> tuple[LFOResult | None, Exception | None]:
    """One series' result, None if nothing was scored, and the error that stopped it, if any.

    The error is returned rather than raised so that the partial result comes back from a worker.
    """
    found = sweep(fitter, n_jobs=n_jobs, progress=progress)
    if not any(fit.n_draws for fit in found.fits) or not found.scored.n_origins:
        return None, found.error
    result = with_doubts(
        assemble(found, fitter.series, fitter.plan, settings.cv.step), fitter.series
    )
    if settings.audit and found.error is None:
        result = audited(result, found, fitter, settings.audit, n_jobs)
    return result, found.error
