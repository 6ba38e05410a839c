"""The origins that a sweep visits in order to score those of its plan.

With Z(i) the evidence of the first i steps, a block's score is

    log Z(i + horizon) - log Z(i) = sum over its steps t of [log Z(t + 1) - log Z(t)].

So where the blocks leave no step out, a sweep may score each single step and add those scores up.
Neighbours then share one estimate of Z, and the errors cancel along the series.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sklfo._sweep.plan import Plan
from sklfo._sweep.timetable import Timetable


@dataclass(frozen=True, kw_only=True)
class Route(Timetable):
    plan: Plan
    by_step: bool  # whether it visits every single step, or else just the plan's origins

    @classmethod
    def direct(cls, plan: Plan) -> "Route":
        sizes = plan.horizon, plan.gap, plan.window, plan.spans
        return cls(plan.origins, *sizes, plan=plan, by_step=False)

    @classmethod
    def step_by_step(cls, plan: Plan, stop: int) -> "Route":
        """From the plan's first origin up to the step ``stop``."""
        return cls(np.arange(plan.origins[0], stop), plan=plan, by_step=True)

    def counts(self, origins: Any) -> np.ndarray:
        """How many times the score at each of these origins enters the plan's total."""
        if not self.by_step:
            return np.ones(np.shape(origins))
        first, stop = self.plan.blocks
        return np.searchsorted(first, origins, "right") - np.searchsorted(stop, origins, "right")
