"""What a sweep is asked to do."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from sklfo._input.series import TimeSeries
from sklfo._input.sizes.blocks import Blocks
from sklfo._sweep.metric_choice import Metrics

METHODS = ("forward", "exact", "backward", "combined")
DEPENDENT_WINDOW = (
    "In this model rows depend on earlier rows, so under max_train_size each window starts the "
    "series afresh, and a fit on one window cannot be reused for the next. Use method='exact'."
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
    track_parameters: bool = False
    asked: "Plan | None" = None  # if this one scores single steps, whose sums are that one's blocks
    # Calendar spans give each origin its own sizes. horizon, gap and window are then the longest.
    spans: Blocks | None = None

    def window_start(self, origin: int) -> int:
        """Between two origins, a calendar window stays where the earlier one left it."""
        if self.spans is not None:
            return int(self.spans.starts[self._place(origin)])
        return 0 if self.window is None else max(0, origin - self.window)

    def block(self, origin: Any) -> tuple[Any, Any]:
        """The first step that an origin predicts, and the one after the last."""
        if self.spans is not None:
            place = self._place(origin)
            return self.spans.firsts[place], self.spans.stops[place]
        return origin + self.gap, origin + self.gap + self.horizon

    def leads(self, origin: int) -> np.ndarray:
        """How many steps ahead each step of the origin's block is."""
        first, stop = self.block(origin)
        if self.spans is None or self.spans.numbers is None or self.spans.zeros is None:
            return np.arange(first, stop) - origin + 1
        return self.spans.numbers[first:stop] - self.spans.zeros[self._place(origin)]

    def _place(self, origin: Any) -> Any:
        assert self.spans is not None
        return np.maximum(self.spans.origins.searchsorted(origin, "right") - 1, 0)

    def has_origin(self, steps: np.ndarray) -> np.ndarray:
        return self.origins.take(np.searchsorted(self.origins, steps), mode="clip") == steps

    def has_values(self, series: TimeSeries, origins: np.ndarray) -> np.ndarray:
        """Whether y is known anywhere in each origin's block."""
        first, stop = self.block(origins)
        return series.observed_before[first] < series.observed_before[stop]

    def by_step(self, stop: int) -> "Plan":
        """The plan that scores every step up to ``stop`` on its own."""
        steps = np.arange(self.origins[0], stop)
        return replace(self, origins=steps, horizon=1, spans=None, asked=self)

    def counts(self, origins: Any) -> np.ndarray:
        """How many times the score at each of these origins enters the total."""
        if self.asked is None:
            return np.ones(np.shape(origins))
        first, stop = self.asked._blocks
        return np.searchsorted(first, origins, "right") - np.searchsorted(stop, origins, "right")

    @cached_property
    def _blocks(self) -> tuple[np.ndarray, np.ndarray]:
        return self.block(self.origins)

    @property
    def overlap(self) -> float:
        """In how many blocks a step lies, on average, or 1 if that is more."""
        first, stop = (self.asked or self)._blocks
        return max(1.0, (stop - first).sum() / (stop[-1] - first[0]))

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
    def chains(self) -> bool:
        """Whether to score by log evidences, which cancel only if the blocks leave out no step."""
        first, stop = self._blocks
        unbroken = (first == self.origins).all() and (first[1:] <= stop[:-1]).all()
        wanted = self.reweights and (self.moment_match or self.method == "combined")
        return bool(wanted and unbroken and not self.window_start(self.reach))

    @property
    def looks_back(self) -> bool:
        """Whether a later fit would have to be rewound, to forecast from an earlier origin."""
        return self.simulates or self.hides_steps

    @property
    def simulates(self) -> bool:
        return bool(self.metrics.from_draws or "elpd_simulated" in self.metrics.functions)

    @property
    def hides_steps(self) -> bool:
        marginal = self.metrics.has("elpd_marginal") or self.metrics.has("elpd_row")
        return self.gap > 0 or (self.horizon > 1 and marginal)
