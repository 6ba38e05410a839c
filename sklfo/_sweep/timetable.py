"""Where origins lie, and which time steps each of them knows and predicts."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sklfo._input.series import TimeSeries
from sklfo._input.sizes.blocks import Blocks


@dataclass(frozen=True)
class Timetable:
    origins: np.ndarray
    horizon: int = 1
    gap: int = 0
    window: int | None = None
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

    @cached_property
    def blocks(self) -> tuple[np.ndarray, np.ndarray]:
        """The first step of every origin's block, and the one after its last."""
        return self.block(self.origins)

    @property
    def overlap(self) -> float:
        """In how many blocks a step lies, on average, or 1 if that is more."""
        first, stop = self.blocks
        return max(1.0, (stop - first).sum() / (stop[-1] - first[0]))

    @property
    def reach(self) -> int:
        return int(self.block(self.origins[-1])[1])

    @property
    def is_unbroken(self) -> bool:
        """Whether every step from the first origin on is in a block, given all steps before it."""
        first, stop = self.blocks
        leaves_none_out = (first == self.origins).all() and (first[1:] <= stop[:-1]).all()
        return bool(leaves_none_out and not self.window_start(self.reach))
