"""What a sweep is asked to do."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sklfo._sweep.metrics import Metrics

METHODS = ("forward", "exact", "backward", "combined")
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
    track_parameters: bool = False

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
    def chains(self) -> bool:
        """Whether an origin's training steps and its block are a later origin's training steps."""
        step = int(self.origins[1] - self.origins[0]) if len(self.origins) > 1 else self.horizon
        return not (self.gap or self.window_start(self.reach) or self.horizon % step)

    @property
    def hides_steps(self) -> bool:
        return self.gap > 0 or (self.horizon > 1 and "elpd_marginal" in self.metrics.functions)
