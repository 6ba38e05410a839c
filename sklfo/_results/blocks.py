"""The steps that a result's origins predict, and how much they overlap."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class Predicted(NamedTuple):
    """For each origin of one series, its first predicted step and the one after its last."""

    firsts: np.ndarray
    stops: np.ndarray

    @classmethod
    def of(cls, pointwise: pd.DataFrame, layout: Any) -> "Predicted":
        """``layout`` has the ``gap`` and ``horizon`` that hold unless the table has its own."""
        firsts = pointwise.index.to_numpy() + np.asarray(pointwise.get("gap_steps", layout.gap))
        return cls(firsts, firsts + np.asarray(pointwise.get("horizon_steps", layout.horizon)))

    @property
    def lags(self) -> int:
        """The most later origins that predict some of the same steps as one origin."""
        return int((self.firsts.searchsorted(self.stops) - np.arange(len(self.firsts))).max()) - 1

    @property
    def repeats(self) -> float:
        """How many times a predicted step is predicted, on average, away from the ends."""
        lengths = (self.stops - self.firsts)[:-1]
        new = np.minimum(lengths, np.diff(self.firsts)).sum()
        return float(lengths.sum() / new) if new else 1.0
