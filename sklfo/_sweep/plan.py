"""What a sweep is asked to do, and whether an estimator can do it."""

from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np

from sklfo._input.protocol import require_methods, takes_keyword
from sklfo._input.series import TimeSeries
from sklfo._input.stability import (
    require_reweightable,
    require_stable_transforms,
    require_transformable_targets,
)
from sklfo._input.wrappers import final_estimator
from sklfo._sweep.metrics import Metrics
from sklfo._sweep.outputs import require_room

METHODS = ("forward", "exact", "backward", "combined")
USE_EXACT = "; or use method='exact'"
DEPENDENT_WINDOW = (
    "max_train_size cannot be combined with PSIS when rows depend on earlier rows: an exact refit "
    "starts the series afresh at each window, which reweighting cannot imitate. Use method='exact'."
)


@dataclass(frozen=True)
class Plan:
    origins: np.ndarray
    horizon: int = 1
    gap: int = 0
    window: int | None = None
    method: str = "forward"
    k_threshold: float = 0.7
    metrics: Metrics = field(default_factory=lambda: Metrics({}))
    moment_match: bool = False

    def window_start(self, origin: int) -> int:
        return 0 if self.window is None else max(0, origin - self.window)

    def block(self, origin: Any) -> tuple[Any, Any]:
        """The first step that an origin predicts, and the one after the last."""
        return origin + self.gap, origin + self.gap + self.horizon

    @property
    def reach(self) -> int:
        return int(self.block(self.origins[-1])[1])

    @property
    def reweights(self) -> bool:
        return self.method != "exact" and (len(self.origins) > 1 or self.method == "backward")

    @property
    def slides(self) -> bool:
        last = self.reach if self.method == "backward" else int(self.origins[-1])
        return self.window_start(last) > 0

    @property
    def hides_steps(self) -> bool:
        return self.gap > 0 or (self.horizon > 1 and "elpd_marginal" in self.metrics.functions)


def check_capabilities(estimator: Any, plan: Plan) -> None:
    """Refuse, before any fit, a plan that this estimator cannot carry out rightly."""
    if plan.metrics.from_draws:
        require_methods(
            estimator, f"The metric {plan.metrics.from_draws[0]!r}", "sample_predictive"
        )
    if "elpd_simulated" in plan.metrics.functions:
        require_methods(estimator, "The metric 'elpd_simulated'", "simulated_log_likelihood")
    if plan.moment_match:
        if plan.method not in ("forward", "backward"):
            raise ValueError(
                f"moment_match=True needs method='forward' or 'backward'; got {plan.method!r}."
            )
        names = ("unconstrain_draws", "constrain_draws", "log_prior", "train_log_likelihood")
        require_methods(estimator, "moment_match=True", *names)
    if not plan.reweights:
        return

    require_reweightable(estimator)
    dependent = getattr(final_estimator(estimator), "serially_dependent", None)
    if plan.slides:
        if plan.method != "forward":
            raise ValueError(
                f"method={plan.method!r} cannot follow a sliding window (max_train_size). "
                "Use method='forward' or method='exact'."
            )
        if dependent:
            raise ValueError(DEPENDENT_WINDOW)
        require_methods(estimator, "max_train_size", "train_log_likelihood", alternative=USE_EXACT)
    if plan.method != "forward":
        require_methods(estimator, f"method={plan.method!r}", "train_log_likelihood")
        simulates = plan.metrics.from_draws or "elpd_simulated" in plan.metrics.functions
        if simulates or (plan.hides_steps and dependent is not False):
            purpose = f"method={plan.method!r} with forecast metrics or a gap"
            require_methods(estimator, purpose, "rewind", alternative=USE_EXACT)


def check_against_data(estimator: Any, series: TimeSeries, plan: Plan) -> None:
    """Refuse, before any fit, data that would stop the sweep halfway or mislead it."""
    origins, counts = plan.origins, series.observed_before
    if not (counts[plan.block(origins)[1]] > counts[plan.block(origins)[0]]).any():
        raise ValueError(
            "y is missing at every step that would be predicted. Lower min_train_size."
        )
    starts = 0 * origins if plan.window is None else np.maximum(origins - plan.window, 0)
    empty = origins[(counts[origins] == counts[starts]) & (origins[0] > 0)]
    if len(empty):
        raise ValueError(
            f"y is missing at every training step of origin {empty[0]}. Raise min_train_size"
            f"{' or max_train_size' if plan.window else ''}."
        )
    require_transformable_targets(estimator, series)
    if not plan.reweights:
        return
    final = final_estimator(estimator)
    n_draws = getattr(final, "n_draws", None)
    if isinstance(n_draws, Integral) and not takes_keyword(final.log_likelihood, "start"):
        rows = series.rows(origins[0], plan.reach)
        require_room(int(n_draws), rows.stop - rows.start, "log_likelihood", "the keyword start")
    sampled = origins[[0, len(origins) // 2, -1]]
    spans = [series.rows(plan.window_start(origin), origin) for origin in sampled]
    require_stable_transforms(estimator, series, spans)
