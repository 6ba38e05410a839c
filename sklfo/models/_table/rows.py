"""Rows on a model's standard scale, with their places in time."""

from typing import NamedTuple

import numpy as np

from sklfo._numerics.autoregression import last_anchors


class Rows(NamedTuple):
    design: np.ndarray
    y: np.ndarray  # NaN where missing or yet to be forecast
    position: np.ndarray  # on the time axis
    ticks: np.ndarray  # on the grid of steps, not rounded
    steps: np.ndarray

    def take(self, rows: slice | np.ndarray) -> "Rows":
        return Rows(*(values[rows] for values in self))

    def observed(self) -> "Rows":
        missing = np.isnan(self.y)
        return self.take(~missing) if missing.any() else self

    def followed_by(self, later: "Rows") -> "Rows":
        return Rows(*(np.concatenate(pair) for pair in zip(self, later, strict=True)))

    def after_lead_in(self, order: int) -> "Rows":
        """The observed rows, after ``order`` rows before step 0 whose errors are zero."""
        zeros = np.zeros(order)
        lead_in = Rows(
            np.zeros((order, self.design.shape[1])), zeros, zeros, zeros, np.arange(-order, 0)
        )
        return lead_in.followed_by(self.observed())

    def relevant_from(self, step: int, order: int) -> "Rows | None":
        """The observed rows that bear on ``step`` and later; None if earlier ones would too."""
        count = int(np.searchsorted(self.steps, step))
        lookback = order
        while True:  # widening keeps the usual cost independent of the number of rows
            first = max(0, count - lookback)
            anchor = last_anchors(self.steps[first:count], order)[-1]
            if anchor >= 0:
                return self.take(slice(first + anchor - order, None))
            if first == 0:
                return None
            lookback *= 4

    def before(self, step: int) -> "Rows":
        return self.take(slice(0, int(np.searchsorted(self.steps, step))))
