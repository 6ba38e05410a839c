"""What a sweep is asked to do."""

from dataclasses import dataclass, field

from sklfo._sweep.metric_choice import Metrics
from sklfo._sweep.timetable import Timetable

METHODS = ("forward", "exact", "backward", "combined")
DEPENDENT_WINDOW = (
    "In this model rows depend on earlier rows, so under max_train_size each window starts the "
    "series afresh, and a fit on one window cannot be reused for the next. Use method='exact'."
)


@dataclass(frozen=True, kw_only=True)
class Plan(Timetable):
    """The origins to score, how, and what to measure there."""

    method: str = "forward"
    k_threshold: float = 0.7
    metrics: Metrics = field(default_factory=lambda: Metrics({}))
    moment_match: bool = False
    track_parameters: bool = False

    @property
    def reweights(self) -> bool:
        return self.method != "exact" and (len(self.origins) > 1 or self.method == "backward")

    @property
    def slides(self) -> bool:
        last = self.reach if self.method == "backward" else int(self.origins[-1])
        return self.window_start(last) > 0

    @property
    def may_refit(self) -> bool:
        return self.k_threshold < float("inf")

    def needs_rewind(self, serially_dependent: bool | None) -> bool:
        """Whether a later fit must forget its last rows, to forecast from an earlier origin."""
        return self.simulates or (self.hides_steps and serially_dependent is not False)

    @property
    def simulates(self) -> bool:
        return bool(self.metrics.from_draws or "elpd_simulated" in self.metrics.functions)

    @property
    def hides_steps(self) -> bool:
        marginal = self.metrics.has("elpd_marginal") or self.metrics.has("elpd_row")
        return self.gap > 0 or (self.horizon > 1 and marginal)
