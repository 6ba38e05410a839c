"""One estimator on one data set: checked first, then run. The driver and the search share it."""

from contextlib import closing
from dataclasses import dataclass
from typing import Any, Protocol

import joblib
import numpy as np

from sklfo._checks import check_choice, check_integer, check_threshold
from sklfo._estimator.seeding import chosen_seed, series_seed, with_pinned_transformers
from sklfo._estimator.whole_series import with_series_in_view
from sklfo._estimator.wrappers import accepts_missing, require_protocol
from sklfo._input.series import TimeSeries
from sklfo._results.result import LFOResult
from sklfo._run.assemble import assemble, combine, with_problem
from sklfo._run.audit import audited
from sklfo._run.checks import check_against_data, check_capabilities
from sklfo._runtime.cache import cached
from sklfo._runtime.parallel import run_tasks
from sklfo._runtime.progress import Progress
from sklfo._runtime.seeds import as_seed, fresh_seed
from sklfo._sweep.fitting import Fitter
from sklfo._sweep.loop import sweep
from sklfo._sweep.metrics import Metrics
from sklfo._sweep.plan import METHODS, Plan


class Layout(Protocol):
    """What a run needs of its splitter."""

    horizon: int
    block_size: int | None
    step: int
    gap: int
    max_train_size: int | None

    def origins(self, n_steps: int) -> np.ndarray: ...


@dataclass(frozen=True)
class Settings:
    cv: Layout
    method: str
    k_threshold: float
    metrics: Metrics
    moment_match: bool
    audit: int
    random_state: Any
    memory: joblib.Memory | None
    track_parameters: bool = False

    def __post_init__(self) -> None:
        check_choice(self.method, "method", METHODS)
        check_threshold(self.k_threshold)
        check_choice(self.moment_match, "moment_match", (True, False))
        check_choice(self.track_parameters, "track_parameters", (True, False))
        check_integer(self.audit, "audit", 0)
        as_seed(self.random_state)

    def plans(self, data: dict[Any, TimeSeries]) -> dict[Any, Plan]:
        cv, plans = self.cv, {}
        for name, series in data.items():
            try:
                origins = cv.origins(series.n_steps)
            except ValueError as error:
                raise in_series(error, name) from None
            layout = (origins, cv.horizon, cv.gap, cv.max_train_size)
            plans[name] = Plan(
                *layout,
                self.method,
                self.k_threshold,
                self.metrics,
                self.moment_match,
                self.track_parameters,
            )
        return plans


def prepare(estimator: Any, data: dict[Any, TimeSeries], settings: Settings) -> dict[Any, Fitter]:
    """Every check that needs no fit, for every series."""
    require_protocol(estimator)
    seed = chosen_seed(estimator, settings.random_state)
    if seed is None:  # an unseeded run keeps its seed in the cache too, so that it can resume
        seed = cached(settings.memory, "seed", fresh_seed)
    estimator = with_pinned_transformers(estimator, seed)
    fitters = {}
    for name, plan in settings.plans(data).items():
        check_capabilities(estimator, plan)
        try:
            series = data[name] if accepts_missing(estimator) else data[name].without_missing()
            check_against_data(estimator, series, plan)
            first = series.rows(plan.window_start(plan.origins[0]), plan.origins[0])
            informed = with_series_in_view(estimator, series, first)
            check_capabilities(informed, plan)
        except ValueError as error:
            raise in_series(error, name) from None
        fitters[name] = Fitter(informed, series, plan, series_seed(seed, name), settings.memory)
    return fitters


def evaluate(
    fitters: dict[Any, Fitter], settings: Settings, n_jobs: int | None, progress: Progress
) -> LFOResult:
    """Run every series. An error carries what was scored before it as ``partial_result``."""
    parts, error = {}, None
    if len(fitters) == 1:
        ((name, fitter),) = fitters.items()
        parts[name], error = _evaluate_series(fitter, settings, n_jobs, progress)
    else:
        tasks = ((fitter, settings, 1, Progress()) for fitter in fitters.values())
        with closing(run_tasks(_evaluate_series, tasks, n_jobs)) as outcomes:
            for name, (part, error) in zip(fitters, outcomes, strict=True):
                parts[name] = part
                if part is None or error is not None:
                    break
                progress.advance(len(part.pointwise), part.n_fits)

    scored = {key: part for key, part in parts.items() if part is not None}
    if error is None:
        return combine(scored)
    partial = combine(scored) if scored else None
    if partial is not None and name is not None:
        partial = with_problem(partial, f"The run stopped in series {name!r}.")
    vars(error)["partial_result"] = partial
    raise in_series(error, name)


def in_series(error: Exception, name: Any) -> Exception:
    if name is not None and len(error.args) == 1 and isinstance(error.args[0], str):
        error.args = (f"In series {name!r}: {error.args[0]}",)
    return error


def _evaluate_series(
    fitter: Fitter, settings: Settings, n_jobs: int | None, progress: Progress
) -> tuple[LFOResult | None, Exception | None]:
    found = sweep(fitter, n_jobs=n_jobs, progress=progress)
    if not any(fit.n_draws for fit in found.fits) or not found.n_origins:
        return None, found.error
    result = assemble(found, fitter.series, fitter.plan, settings.cv.step)
    if settings.audit and found.error is None:
        result = audited(result, found, fitter, settings.audit, n_jobs)
    return result, found.error
